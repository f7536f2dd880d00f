"""The forward model of one set: its sky, beams and geometry, behind one `predict`."""

import threading
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from psc_cli import geometry
from psc_cli.beams.array import ArrayBeam
from psc_cli.beams.choose import array_beam
from psc_cli.engines.apparent import MeanBeam, split_apparent
from psc_cli.engines.direct import DirectEngine
from psc_cli.engines.fringe_kernel import Rows
from psc_cli.engines.protocol import Engine, View
from psc_cli.errors import UsageError
from psc_cli.ms.dataset import Chunk, MeasurementSet
from psc_cli.ms.metadata import Band, Field
from psc_cli.options import Model
from psc_cli.sky import coordinates
from psc_cli.sky.load import load_sky
from psc_cli.sky.model import Part
from psc_cli.units import LIGHT_SPEED

_MEAN_ANGLES = 24


class Term(NamedTuple):
    """An engine, and whether the beams act on what it predicts."""

    engine: Engine
    beamed: bool


class ForwardModel:
    """Checks and loads everything at once, so that bad input is found before any work. Threads may share it."""

    def __init__(self, ms: MeasurementSet, model: Model) -> None:
        self.ms, self.model = ms, model
        self.sky = load_sky(model.sky)
        self.beams = {band.id: array_beam(model, ms.metadata, band, ms.active) for band in ms.bands}
        self.fields = {field.id: pointed(field, model.pointing_centre) for field in ms.fields}
        self._terms: dict[tuple[int, int | None], list[Term]] = {}
        self._building = threading.Lock()

    @property
    def components(self) -> int:
        return sum(map(len, self.sky.parts)) + bool(self.sky.central_flux)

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

    def parts(self, field: Field, band: Band) -> list[tuple[Part, bool]]:
        """The intrinsic sky of a field, each part with whether the beams act on it."""
        parts, beam = self.sky.for_field(field.phase_axes), self.beams[band.id]
        if self.model.sky_flux == "intrinsic" or beam.is_flat:
            return [(part, True) for part in parts]
        sides = (split_apparent(part, self.mean_beam(field, beam), band.frequencies) for part in parts)
        return [(side, beamed) for pair in sides for side, beamed in zip(pair, (True, False), strict=True) if len(side)]

    def _terms_for(self, field: Field, band: Band) -> list[Term]:
        key = field.id, band.id if self.model.sky_flux == "apparent" else None
        with self._building:
            if key not in self._terms:
                self._terms[key] = [Term(DirectEngine(part, field), beamed) for part, beamed in self.parts(field, band)]
            return self._terms[key]

    def view(self, chunk: Chunk, correlations: tuple[str, ...], dish: np.ndarray | None, derivatives: bool) -> View:
        """A chunk as the engines see it."""
        field, smearing = self.fields[chunk.field.id], self.model.smearing
        delay = chunk.uvw / LIGHT_SPEED
        drift = np.cross(field.phase_axes[:, 2], delay) * (geometry.EARTH_ROTATION * chunk.durations[:, None])
        return View(
            Rows(chunk.antenna1, chunk.antenna2, delay, drift),
            chunk.bounds,
            chunk.frequencies,
            chunk.band.widths[chunk.channels] * smearing,
            self.ms.metadata.antennas.dish_angles(chunk.times, field.pointing_axes),
            self.beams[chunk.band.id],
            dish,
            correlations,
            derivatives,
        )

    def predict(
        self,
        chunk: Chunk,
        dish: np.ndarray | None = None,
        *,
        correlations: tuple[str, ...] | None = None,
        derivatives: bool = False,
    ) -> np.ndarray:
        """Visibilities (row, correlation, term, channel); see `View` and `Engine.add`."""
        view = self.view(chunk, correlations or chunk.band.correlations, dish, derivatives)
        shape = len(chunk.rows), len(view.correlations), 1 + 4 * derivatives, len(view.frequencies)
        out = np.zeros(shape, np.complex64)
        for engine, beamed in self._terms_for(self.fields[chunk.field.id], chunk.band):
            engine.add(view if beamed else view._replace(beam=view.beam.flattened()), out)
        return out


def pointed(field: Field, centre: str | None) -> Field:
    """The field, with its pointing centre moved to `RA,DEC` if that is given."""
    if centre is None:
        return field
    try:
        return replace(field, pointing_axes=geometry.tangent_axes(*coordinates.direction(centre)))
    except ValueError as error:
        raise UsageError(f"cannot read --pointing-centre: {error}; write it like 08:13:59.0,+45.44.30") from None
