"""Solved corrections to a sky model's fluxes, and to the beam's width."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields, replace
from typing import Any, Self

import numpy as np

from psc_cli.beams.aperture_errors import ApertureErrors
from psc_cli.errors import PscError
from psc_cli.sky.corrections import Corrections
from psc_cli.sky.model import Part, Rescaled
from psc_cli.sky.source_errors import SourceErrors


def name_of(part: Part, members: Sequence[int]) -> str:
    """A source is named after its first component."""
    return str(part.take(np.array(members[:1])).labels()[0])


@dataclass(frozen=True)
class RefinedSource:
    """Components `members` of part number `part` of a sky, with their flux multiplied by scale (f / reference)^index.

    `flux_jy` is their unrefined sum at the reference frequency. Errors are 1 sigma; a fixed index has none.
    """

    name: str
    part: int
    members: list[int]
    flux_jy: float
    scale: float = 1.0
    scale_error: float | None = None
    index: float = 0.0
    index_error: float | None = None


@dataclass(frozen=True)
class Scales:
    """`beam_scale` multiplies the width of every beam, and `rest_scale` the flux of whatever is not among `sources`.

    Neither has an error unless it was solved for.
    """

    reference_hz: float
    sources: list[RefinedSource]
    beam_scale: float = 1.0
    beam_scale_error: float | None = None
    rest_scale: float = 1.0
    rest_scale_error: float | None = None


@dataclass(frozen=True)
class Refinement(Scales):
    """Everything that a solve changed in the model: its `Scales`, and any corrections to single components.

    keeps_apparent: intrinsic fluxes make up for `beam_scale`, so that the sky appears as under the nominal beam.
    nominal_floor: whether the nominal beam decides which apparent components lie inside the beam, so that none passes
    in or out as `beam_scale` changes. Before format 4, the scaled beam did.
    whole_band: if given, each apparent component lies inside the beam at all frequencies or at none, as the beam
    between these two frequencies decides. It goes with any errors of the `apertures` or towards `bright` sources.
    beam_shift: radians east and north by which every beam is moved on the sky. It is no part of the offsets;
    `kinds.beam_shift` says why.
    """

    corrections: Corrections | None = None
    keeps_apparent: bool = False
    nominal_floor: bool = False
    whole_band: tuple[float, float] | None = None
    apertures: ApertureErrors | None = None
    bright: SourceErrors | None = None
    beam_shift: tuple[float, float] | None = None

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Self:
        """From `record`, which lacks the corrections and the errors: they are too many for JSON."""
        sources = [RefinedSource(**source) for source in record["sources"]]
        pairs: dict[str, Any] = {name: tuple(record[name]) for name in ("whole_band", "beam_shift") if record.get(name)}
        return replace(cls(**record), sources=sources, **pairs)

    def scales(self) -> Scales:
        return Scales(**{field.name: getattr(self, field.name) for field in fields(Scales)})

    @property
    def changes_fluxes(self) -> bool:
        return bool(self.sources or self.corrections)

    @property
    def changes_anything(self) -> bool:
        return bool(self.changes_fluxes or self.beam_scale_error or self.apertures or self.bright)

    def for_antennas(self, names: Sequence[str]) -> Self:
        """With the dishes' own errors in the order of those `names`. A dish that they lack gets none."""
        apertures = self.apertures
        if apertures and apertures.antennas:
            dishes = _reordered(apertures.dishes, apertures.antennas, names)
            apertures = replace(apertures, dishes=dishes, antennas=tuple(names))
        bright = self.bright
        if bright and bright.residuals is not None:
            residuals = _reordered(bright.residuals, bright.antennas, names)
            bright = replace(bright, residuals=residuals, antennas=tuple(names))
        return replace(self, apertures=apertures, bright=bright)

    def of_identical_dishes(self) -> Self:
        """What is left once the data are calibrated: the sky, and the beam that all dishes share."""
        apertures = self.apertures and self.apertures.of_the_array()
        return replace(self, apertures=apertures, bright=self.bright and self.bright.of_the_sky())

    def of_the_sky(self) -> Self:
        """Without what it says of the beams, and with the sky as it appears through them."""
        beam_scale = 1.0 if self.keeps_apparent else self.beam_scale
        apertures = None
        if self.apertures and not self.apertures.keeps_apparent:
            apertures = self.apertures.of_both_hands()
        return replace(self.of_identical_dishes(), beam_scale=beam_scale, apertures=apertures)

    def times(self, factor: float) -> Self:
        """With every flux multiplied by `factor`."""
        sources = [replace(source, scale=source.scale * factor) for source in self.sources]
        return replace(self, sources=sources, rest_scale=self.rest_scale * factor)

    def record(self) -> dict[str, Any]:
        settings = {
            name: getattr(self, name) for name in ("keeps_apparent", "nominal_floor", "whole_band", "beam_shift")
        }
        return asdict(self.scales()) | settings

    def check(self, parts: Sequence[Part]) -> None:
        """Refuse a sky whose components are numbered otherwise, as a catalogue is when cut around another centre."""
        if self.corrections:
            self.corrections.check(parts)
        for source in self.sources:
            part = parts[source.part] if source.part < len(parts) else None
            if part is None or max(source.members) >= len(part) or source.name != name_of(part, source.members):
                raise PscError(
                    f"refined source {source.name} is not in its place in the sky model: use the fields and the "
                    "--pointing-centre of the solve, or solve again"
                )

    def members(self, part: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The refined components of one part, with the scale and the index of each."""
        rows = [(member, s.scale, s.index) for s in self.sources if s.part == part for member in s.members]
        members, scale, index = np.array(rows, float).reshape(-1, 3).T
        return members.astype(int), scale, index

    def change(self, number: int, part: Part) -> "Change":
        """What must be added to `rest_scale` times part `number` to refine its sources."""
        members, scale, index = self.members(number)
        return Change(part.take(members), scale, index, self.reference_hz, self.rest_scale)


def _reordered(values: np.ndarray, names: Sequence[str], wanted: Sequence[str]) -> np.ndarray:
    """`values` (antenna, ...) of antennas with those `names`, for the `wanted` ones."""
    if tuple(names) == tuple(wanted):
        return values
    is_named = np.array(wanted)[:, None] == np.array(names)
    return np.tensordot(is_named / np.maximum(is_named.sum(axis=1, keepdims=True), 1), values, 1)


@dataclass(frozen=True)
class Change(Rescaled):
    """A `Part` with the flux of `part` times scale (f / reference)^index - `less`."""

    scale: np.ndarray
    index: np.ndarray
    reference: float
    less: float

    def flux(self, frequencies: np.ndarray, stokes: int = 0) -> np.ndarray:
        factor = self.scale * (frequencies[:, None] / self.reference) ** self.index
        return self.part.flux(frequencies, stokes) * (factor - self.less)

    def take(self, index: np.ndarray | slice) -> Self:
        return replace(self, part=self.part.take(index), scale=self.scale[index], index=self.index[index])
