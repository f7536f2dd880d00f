"""The beams and geometry of one set."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from psc_cli import geometry
from psc_cli.beams.array import ArrayBeam
from psc_cli.beams.choose import array_beam
from psc_cli.engines.apparent import MeanBeam
from psc_cli.engines.aproject.survey import Survey
from psc_cli.engines.fringe_kernel import Rows
from psc_cli.engines.protocol import View, baselines
from psc_cli.errors import UsageError
from psc_cli.execution import Pool
from psc_cli.ms.dataset import Chunk, MeasurementSet
from psc_cli.ms.metadata import Band, Field
from psc_cli.options import Model
from psc_cli.sky import coordinates
from psc_cli.units import ARCSEC

_MEAN_ANGLES = 24


class Instrument:
    """The beams and geometry of a set: everything in a forward model but the sky."""

    def __init__(self, ms: MeasurementSet, model: Model, pool: Pool) -> None:
        self.ms, self.model, self.pool = ms, model, pool
        self.beams = {band.id: array_beam(model, ms.metadata, band, ms.active) for band in ms.bands}
        self.fields = {field.id: pointed(field, model.pointing_centre) for field in ms.fields}

    @property
    def beam_name(self) -> str:
        return "; ".join(dict.fromkeys(beam.name for beam in self.beams.values()))

    def squint(self) -> list[float]:
        """The first hand's centre minus the second's in arcsec, averaged over the antennas and channels."""
        centres = [
            self.beams[band.id].pose(band.frequencies).centres[self.ms.active].mean(axis=0) for band in self.ms.bands
        ]
        first, second = np.concatenate(centres).mean(axis=0, dtype=float)
        return ((first - second) / ARCSEC).tolist()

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
            self._feed_angles(chunk, field) if self.model.parang else np.zeros(len(chunk.times)),
        )

    def _feed_angles(self, chunk: Chunk, field: Field) -> np.ndarray:
        angles = self.ms.metadata.antennas.feed_angles(chunk.times, field.pointing_axes, chunk.band.feeds)
        return np.angle(np.exp(2j * angles[:, self.ms.active]).mean(axis=1)) / 2


def pointed(field: Field, centre: str | None) -> Field:
    """The field, with its pointing centre moved to `RA,DEC` if that is given."""
    if centre is None:
        return field
    try:
        return replace(field, pointing_axes=geometry.tangent_axes(*coordinates.direction(centre)))
    except ValueError as error:
        raise UsageError(f"cannot read --pointing-centre: {error}; write it like 08:13:59.0,+45.44.30") from None
