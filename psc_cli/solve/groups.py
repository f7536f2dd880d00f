"""The groups into which the fields of a mosaic fall.

Each field has gains of its own, so only the components that two fields both see can tie their flux scales and their
positions together. A group is a set of fields that are tied so, directly or through others.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from psc_cli.engines.forward import ForwardModel
from psc_cli.solve.joint.components import band_at

# Of a field's power: a hundredth in amplitude. To ignore so little leaves a hundredth of the error in a model's scale.
_SHARED = 1e-4


class FieldGroup(NamedTuple):
    """The ids of some fields, and the numbers of the components that those see more strongly than other groups do."""

    fields: list[int]
    components: np.ndarray


def apparent_powers(forward: ForwardModel, fields: Sequence[int], parts: np.ndarray, members: np.ndarray) -> np.ndarray:
    """The squared apparent flux (field, component) of `members[k]` of the sky's part `parts[k]`, over the band."""
    frequencies = np.quantile(forward.ms.selected_frequencies, [1 / 6, 1 / 2, 5 / 6])
    powers = np.zeros((len(fields), len(members)), np.float32)
    for number in np.unique(parts).tolist():
        in_part = np.flatnonzero(parts == number)
        for row, field in enumerate(fields):
            near = forward.sky.near(field, number)
            seen = in_part if near is None else in_part[near[members[in_part]]]
            if not len(seen):
                continue
            part = forward.sky.parts[number].take(members[seen])
            flux = part.flux(frequencies)
            if forward.model.sky_flux == "intrinsic":
                flux = flux * mean_power(forward, field, part.vectors(), frequencies)
            powers[row, seen] = (flux**2).mean(axis=0)
    return powers


def mean_power(forward: ForwardModel, field: int, vectors: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """A field's mean power beam (frequency, direction), towards unit `vectors` (direction, 3)."""
    bands = np.array([band_at(forward, frequency) for frequency in frequencies])
    power = np.empty((len(frequencies), len(vectors)))
    for band in np.unique(bands):
        mean = forward.mean_beam(forward.fields[field], forward.beams[band])
        power[bands == band] = mean.power(vectors, frequencies[bands == band])
    return power


def field_groups(fields: Sequence[int], powers: np.ndarray, least: float = _SHARED) -> list[FieldGroup]:
    """The groups of `fields` that see components with those `powers` (field, component).

    Two fields are tied if they share a fraction `least` of the fainter one's power. Every component is in one group.
    A field that sees none of them is in no group, unless no field sees any.
    """
    totals = powers.sum(axis=1)
    if not totals.any():
        return [FieldGroup(list(fields), np.arange(powers.shape[1]))]
    # The information on the ratio of two fields' scales, with each component's own flux eliminated.
    shared = (powers / np.maximum(powers.sum(axis=0), np.finfo(powers.dtype).tiny)) @ powers.T
    labels = np.arange(len(fields))
    for first, second in np.argwhere(shared > least * np.minimum.outer(totals, totals)):
        labels[labels == labels[second]] = labels[first]
    rows = [np.flatnonzero(labels == label).tolist() for label in np.unique(labels[totals > 0])]
    owners = np.argmax([powers[group].sum(axis=0) for group in rows], axis=0)
    groups = [FieldGroup([fields[row] for row in group], np.flatnonzero(owners == k)) for k, group in enumerate(rows)]
    return [group for group in groups if len(group.components)]
