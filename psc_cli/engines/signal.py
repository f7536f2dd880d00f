"""Which parts of the sky carry the pointing signal."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from psc_cli.engines.apparent import MeanBeam
from psc_cli.engines.forward import ForwardModel
from psc_cli.measures import geometry
from psc_cli.measures.units import ARCMIN, LIGHT_SPEED
from psc_cli.ms.subtables.metadata import Field
from psc_cli.sky.model import Part

_FREQUENCIES = 5  # sampled in each band
_BATCH = 1 << 16
_CANDIDATES = 50_000  # the brightest components of a part, among which sources are sought
_NULL = 0.01  # a source in a null of the power beam still shows at other frequencies


class Slopes(NamedTuple):
    """With s = I conj(E) dE/d(offset), in Jy per radian and averaged over the channels and hands.

    signed: (2,), the sum of s over the components, which is the paper's signal. power: (component,), the mean of |s|^2.
    """

    part: Part
    signed: np.ndarray
    power: np.ndarray
    flux: np.ndarray


@dataclass(frozen=True)
class SourceShare:
    """A component, its place east and north of the pointing centre, and its share of the information on pointing."""

    name: str
    flux_jy: float
    east_arcmin: float
    north_arcmin: float
    share: float


def beam_slopes(forward: ForwardModel, field: Field, angle: float) -> list[Slopes]:
    """The slopes of each part of a field's sky that the beams act on, for dishes turned by `angle`."""
    bands = forward.receivers()[0]
    picks = [np.flatnonzero(forward.ms.filter.channels[band.id]) for band in bands]
    sampled = [
        band.frequencies[channels[(np.arange(_FREQUENCIES) * 2 + 1) * len(channels) // (2 * _FREQUENCIES)]]
        for band, channels in zip(bands, picks, strict=True)
    ]
    by_part = []
    for part in (side.part for side in forward.sides(field, bands) if side.beamed):
        signed = np.zeros(2)
        power = np.zeros(len(part))
        flux = np.zeros(len(part))
        for start in range(0, len(part), _BATCH):
            some = slice(start, start + _BATCH)
            batch = part.take(some)
            l, m, n = field.pointing_axes @ batch.vectors().T
            for band, frequencies in zip(bands, sampled, strict=True):
                beam = forward.beams[band.id].voltages(*geometry.dish_frame(l, m, angle), frequencies, derivatives=True)
                fluxes = batch.flux(frequencies)
                slope = np.where(n > 0, fluxes, 0)[:, None, None] * beam[:, :, :1].conj() * beam[:, :, 1:]
                signed += slope.real.mean(axis=(0, 1)).sum(axis=-1) / len(bands)
                power[some] += (np.abs(slope) ** 2).mean(axis=(0, 1)).sum(axis=0) / len(bands)
                flux[some] += fluxes.mean(axis=0) / len(bands)
        by_part.append(Slopes(part, signed, power, flux))
    return by_part


def strongest_sources(slopes: list[Slopes], field: Field, count: int = 10) -> list[SourceShare]:
    """The components with the largest shares, taking each to be resolved from the others."""
    total = sum(part.power.sum() for part in slopes)
    sources = []
    for part, _, power, flux in slopes:
        best = np.argsort(-power)[:count]
        top = part.take(best)
        east, north = field.pointing_axes[:2] @ top.vectors().T / ARCMIN
        columns = top.labels(), flux[best], east, north, power[best] / (total or 1)
        sources += [SourceShare(*row) for row in zip(*(column.tolist() for column in columns), strict=True)]
    return sorted(sources, key=lambda source: -source.share)[:count]


class SourceGroup(NamedTuple):
    """Neighbouring components of one part of a sky, brightest first, and their apparent flux together."""

    part: int
    members: np.ndarray
    apparent: float


def group_sources(forward: ForwardModel, count: int) -> list[SourceGroup]:
    """The `count` apparently brightest sources. A source is the components within 1.5 resolution elements of one."""
    ms = forward.ms
    band = forward.ms.bands[len(forward.ms.bands) // 2]
    frequency = np.median(band.frequencies, keepdims=True)
    positions = ms.metadata.antennas.positions[ms.active]
    longest = 2 * np.linalg.norm(positions - positions.mean(axis=0), axis=1).max()
    radius = min(1.5 * LIGHT_SPEED / frequency[0] / max(longest, 1), forward.beams[band.id].fwhm(frequency[0]) / 20)
    groups = []
    for number, part in enumerate(forward.sky.parts):
        flux = part.flux(frequency)[0]
        index = np.argpartition(-np.abs(flux), min(_CANDIDATES, len(part) - 1))[:_CANDIDATES]
        vectors = part.take(index).vectors()
        seen = np.zeros(len(index))
        for field in (field for field in forward.fields.values() if forward.sky.sees(field.id, number)):
            power = MeanBeam(forward.beams[band.id], field.pointing_axes, np.zeros(1)).power(vectors, frequency)[0]
            seen = np.maximum(seen, np.maximum(power, _NULL) if forward.model.sky_flux == "intrinsic" else 1)
        apparent = flux[index] * seen
        for _ in range(count):
            if not apparent.any():
                break
            near = np.flatnonzero((vectors @ vectors[np.abs(apparent).argmax()] > np.cos(radius)) & (apparent != 0))
            near = near[np.argsort(-np.abs(apparent[near]), kind="stable")]
            groups.append(SourceGroup(number, index[near], float(np.abs(apparent[near].sum()))))
            apparent[near] = 0
    return sorted(groups, key=lambda group: -group.apparent)[:count]
