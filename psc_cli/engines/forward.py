"""The forward model of one set: its sky, beams and geometry, behind one `predict`."""

import threading
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from psc_cli import geometry
from psc_cli.beams.array import ArrayBeam
from psc_cli.beams.choose import array_beam
from psc_cli.engines.apparent import MeanBeam, split_apparent
from psc_cli.engines.aproject.survey import Survey
from psc_cli.engines.choose import make_engines
from psc_cli.engines.fringe_kernel import Rows
from psc_cli.engines.protocol import Engine, View, baselines
from psc_cli.errors import UsageError
from psc_cli.execution import Pool
from psc_cli.ms.dataset import Chunk, MeasurementSet
from psc_cli.ms.metadata import Band, Field
from psc_cli.options import Model
from psc_cli.sky import coordinates
from psc_cli.sky.load import Sky, load_sky
from psc_cli.sky.model import Part

_MEAN_ANGLES = 24


class Term(NamedTuple):
    """An engine, and whether the beams act on what it predicts."""

    engine: Engine
    beamed: bool


class Instrument:
    """The beams and geometry of a set: everything in a forward model but the sky."""

    def __init__(self, ms: MeasurementSet, model: Model, pool: Pool) -> None:
        self.ms, self.model, self.pool = ms, model, pool
        self.beams = {band.id: array_beam(model, ms.metadata, band, ms.active) for band in ms.bands}
        self.fields = {field.id: pointed(field, model.pointing_centre) for field in ms.fields}

    @property
    def beam_name(self) -> str:
        return "; ".join(dict.fromkeys(beam.name for beam in self.beams.values()))

    def mean_beam(self, field: Field, beam: ArrayBeam) -> MeanBeam:
        """The power beam averaged over every time at which the field was observed."""
        times = self.ms.field_times(field.id)
        count = min(len(times), _MEAN_ANGLES)
        times = times[((np.arange(count) + 0.5) * len(times) / count).astype(int)]
        angles = self.ms.metadata.antennas.dish_angles(times, field.pointing_axes)[:, self.ms.active[0]]
        return MeanBeam(beam, field.pointing_axes, angles)

    def survey(self, field: Field, bands: Sequence[Band], *, beamed: bool = True) -> Survey:
        beams = tuple(self.beams[band.id] if beamed else self.beams[band.id].flattened() for band in bands)
        return Survey(self.ms, field, tuple(bands), beams, self.model.smearing, self.pool)

    def view(
        self,
        chunk: Chunk,
        dish: np.ndarray | None,
        correlations: tuple[str, ...] | None = None,
        derivatives: bool = False,
    ) -> View:
        """A chunk as the engines see it."""
        field = self.fields[chunk.field.id]
        return View(
            Rows(chunk.antenna1, chunk.antenna2, *baselines(chunk.uvw, chunk.durations, field)),
            chunk.bounds,
            chunk.frequencies,
            chunk.band.widths[chunk.channels] * self.model.smearing,
            self.ms.metadata.antennas.dish_angles(chunk.times, field.pointing_axes),
            self.beams[chunk.band.id],
            dish,
            correlations or chunk.band.correlations,
            derivatives,
        )


class ForwardModel(Instrument):
    """A sky seen through an instrument. Threads may share it.

    A field's engines are built when they are first needed, and the oldest are let go if grids leave too little memory.
    """

    def __init__(self, ms: MeasurementSet, model: Model, pool: Pool, sky: Sky | None = None) -> None:
        super().__init__(ms, model, pool)
        self.sky = sky or load_sky(model.sky)
        self._terms: dict[int, dict[int, list[Term]]] = {}
        self._building = threading.Lock()

    @property
    def components(self) -> int:
        return sum(map(len, self.sky.parts)) + bool(self.sky.central_flux)

    def prepared(self) -> Self:
        """Build the first field's engines now, so that a grid that cannot fit is refused before any work."""
        self._terms_for(next(iter(self.fields)))
        return self

    def receivers(self) -> list[list[Band]]:
        """The bands, grouped by the intrinsic sky that they see: an apparent model implies another for each beam."""
        groups: dict[str, list[Band]] = {}
        for band in self.ms.bands:
            groups.setdefault(self.beams[band.id].name * (self.model.sky_flux == "apparent"), []).append(band)
        return list(groups.values())

    def parts(self, field: Field, bands: Sequence[Band]) -> list[tuple[Part, bool]]:
        """The intrinsic sky of a field in one of `receivers`, each part with whether the beams act on it."""
        parts, beam = self.sky.for_field(field.phase_axes), self.beams[bands[0].id]
        if self.model.sky_flux == "intrinsic" or beam.is_flat:
            return [(part, True) for part in parts]
        frequencies = np.concatenate([band.frequencies for band in bands])
        sides = (split_apparent(part, self.mean_beam(field, beam), frequencies) for part in parts)
        return [(side, beamed) for pair in sides for side, beamed in zip(pair, (True, False), strict=True) if len(side)]

    def _terms_for(self, number: int) -> dict[int, list[Term]]:
        with self._building:
            if number not in self._terms:
                held = {own: _grid_bytes(terms) for own, terms in self._terms.items()}
                while held and 2 * max(held.values()) > self.pool.grid_memory:
                    oldest = next(iter(held))
                    self.pool.grid_memory += held.pop(oldest)
                    del self._terms[oldest]
                self._terms[number] = self._build(self.fields[number])
            return self._terms[number]

    def _build(self, field: Field) -> dict[int, list[Term]]:
        by_band: dict[int, list[Term]] = {}
        for bands in self.receivers():
            terms = [
                Term(engine, beamed)
                for part, beamed in self.parts(field, bands)
                for engine in make_engines(part, self.survey(field, bands, beamed=beamed), self.model)
            ]
            by_band |= {band.id: terms for band in bands}
        return by_band

    def predict(
        self,
        chunk: Chunk,
        dish: np.ndarray | None = None,
        *,
        correlations: tuple[str, ...] | None = None,
        derivatives: bool = False,
    ) -> np.ndarray:
        """Visibilities (row, correlation, term, channel); see `View` and `Engine.add`."""
        view = self.view(chunk, dish, correlations, derivatives)
        shape = len(chunk.rows), len(view.correlations), 1 + 4 * derivatives, len(view.frequencies)
        out = np.zeros(shape, np.complex64)
        for engine, beamed in self._terms_for(chunk.field.id)[chunk.band.id]:
            engine.add(view if beamed else view._replace(beam=view.beam.flattened()), out)
        return out


def _grid_bytes(by_band: dict[int, list[Term]]) -> int:
    return sum({id(term.engine): term.engine.grid_bytes for terms in by_band.values() for term in terms}.values())


def pointed(field: Field, centre: str | None) -> Field:
    """The field, with its pointing centre moved to `RA,DEC` if that is given."""
    if centre is None:
        return field
    try:
        return replace(field, pointing_axes=geometry.tangent_axes(*coordinates.direction(centre)))
    except ValueError as error:
        raise UsageError(f"cannot read --pointing-centre: {error}; write it like 08:13:59.0,+45.44.30") from None
