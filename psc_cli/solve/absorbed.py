"""What an imager's model has absorbed of the data that it was made from."""

from dataclasses import replace

import numpy as np

from psc_cli import log
from psc_cli.engines.forward import ForwardModel
from psc_cli.sky.refinement import Refinement
from psc_cli.solutions.types import Layer, Solutions
from psc_cli.solve.groups import FieldGroup, apparent_powers, field_groups

_DECORRELATION = 0.05  # the most by which a model and its data may differ in flux scale, and still count as calibrated
_SHARED = 0.01  # of a field's power. Components with a tenth of its amplitude are too faint to set its flux scale
_FREQUENCIES = 64  # at which corrections are fitted to the model's spectra


def with_absorbed_offset(dish: Layer, most: float) -> Layer:
    """The errors widened by the array's mean offset on the sky, which such a model holds and no fit against it shows.

    It is taken to be as large as what is left of the mean offset, plus what the dishes' scatter would give their mean,
    but no more than `most` radians.
    """
    good = ~dish.flag.max(axis=2)
    counts = good.sum(axis=1)
    values = np.where(good[..., None], dish.value[..., :2].mean(axis=2), 0)
    if not counts.any() or dish.common_error is None:
        return dish
    values = values[counts > 0]
    good = good[counts > 0]
    counts = counts[counts > 0, None]
    means = values.sum(axis=1) / counts
    scatter = ((values - means[:, None]) ** 2 * good[..., None]).sum(axis=1) / counts**2
    added = np.zeros(dish.value.shape[-1])
    added[:2] = min(np.sqrt(np.mean(means**2 + scatter)), most)
    return replace(dish, error=np.hypot(dish.error, added), common_error=np.hypot(dish.common_error, added))


def on_the_datas_scale(
    solutions: Solutions, within: float = _DECORRELATION, forward: ForwardModel | None = None
) -> Solutions:
    """Move the geometric mean of the gains' amplitudes into any refined fluxes, if its square is `within` that of 1.

    A model made from data with phase errors comes out a few percent faint, and gains would pass that on to the data.
    A larger difference means that the data are not on a flux scale yet, and they then take the model's.

    Given the `forward` model, each of a mosaic's `field_groups` has a mean of its own. Whatever was not refined has
    only one factor: that of the fields which see nothing else if there are any, and otherwise the mean of all.
    """
    gains = solutions.gains
    refinement = solutions.refinement
    if gains is None or gains.flag.all():
        return solutions
    fields = gains.slots["field"]
    solved = np.unique(fields[~gains.flag.all(axis=(1, 2))]).tolist()
    groups = []
    if forward and refinement and len(solved) > 1:
        powers = apparent_powers(forward, solved, *_refined_components(refinement))
        groups = field_groups(solved, powers, _SHARED)
    owners = np.full(len(fields), len(groups))  # of each slot. The fields in no group come last
    for number, group in enumerate(groups):
        owners[np.isin(fields, group.fields)] = number
    counts = np.bincount(owners, (~gains.flag).sum(axis=(1, 2)), len(groups) + 1)
    factors = np.ones(len(counts))
    used = np.flatnonzero(counts).tolist()
    for number in used:
        factors[number] = _moved_factor(gains.take(owners == number), within, is_part=len(used) > 1)
    if not counts[-1]:
        factors[-1] = np.prod(factors ** (counts / counts.sum()))
    amplitudes = np.sqrt(factors)[owners, None, None]
    gains = replace(
        gains,
        value=(gains.value / amplitudes).astype(gains.value.dtype),
        error=(gains.error / amplitudes).astype(gains.error.dtype),
    )
    if forward and refinement and (factors != factors[-1]).any():
        refinement = _scaled_by_group(refinement, forward, groups, factors[:-1] / factors[-1])
    return replace(solutions, gains=gains, refinement=refinement and refinement.times(float(factors[-1])))


def _moved_factor(gains: Layer, within: float, *, is_part: bool) -> float:
    """The square of the geometric mean of the amplitudes, or 1 if it is not `within` that of 1."""
    factor = float(np.exp(2 * np.log(np.abs(gains.value[~gains.flag])).mean()))
    if abs(np.log(factor)) <= within:
        return factor
    which = f" of field {','.join(map(str, np.unique(gains.slots['field'])))}" if is_part else ""
    log.info("the data%s are %.3g times as bright as the model, and take the model's flux scale", which, factor)
    return 1.0


def _refined_components(refinement: Refinement) -> tuple[np.ndarray, np.ndarray]:
    """The part and the member (component,) of each that has a correction, or else of each source's in turn."""
    if refinement.corrections:
        return refinement.corrections.parts, refinement.corrections.members
    pairs = np.array([(source.part, member) for source in refinement.sources for member in source.members])
    return pairs[:, 0], pairs[:, 1]


def _scaled_by_group(
    refinement: Refinement, forward: ForwardModel, groups: list[FieldGroup], factors: np.ndarray
) -> Refinement:
    """With each group's refined components multiplied by its one of the `factors` (group,)."""
    parts, members = _refined_components(refinement)
    scales = np.ones(len(members))
    for group, factor in zip(groups, factors, strict=True):
        scales[group.components] = factor
    corrections = refinement.corrections
    if not corrections:
        starts = np.cumsum([0, *(len(source.members) for source in refinement.sources[:-1])])
        sources = [
            replace(source, scale=source.scale * float(scale))
            for source, scale in zip(refinement.sources, scales[starts], strict=True)
        ]
        return replace(refinement, sources=sources)
    channels = np.unique(forward.ms.selected_frequencies)
    frequencies = channels[np.unique(np.linspace(0, len(channels) - 1, _FREQUENCIES).round().astype(int))]
    fitting = np.linalg.pinv(corrections.spectrum(frequencies))
    coefficients = corrections.coefficients * scales
    for number in np.unique(parts).tolist():
        in_part = parts == number
        stated = forward.sky.parts[number].take(members[in_part]).flux(frequencies)
        coefficients[:, in_part] += fitting @ stated * (scales[in_part] - 1)
    return replace(refinement, corrections=replace(corrections, coefficients=coefficients))
