"""The beams and geometry of one set."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from psc_cli import log
from psc_cli.beams.array import ArrayBeam
from psc_cli.beams.choose import array_beam
from psc_cli.beams.terms import POINTING_TERMS, WIDTH, paths_of
from psc_cli.engines import rephasing, together
from psc_cli.engines.apparent import MeanBeam
from psc_cli.engines.aproject.survey import Survey
from psc_cli.engines.fringe_kernel import Rows
from psc_cli.engines.protocol import View, baselines
from psc_cli.engines.settling import settle
from psc_cli.engines.together import pointed
from psc_cli.errors import PscError, UsageError
from psc_cli.measures.units import ARCSEC
from psc_cli.ms.dataset import Chunk, MeasurementSet
from psc_cli.ms.hanning import hanning_spacings
from psc_cli.ms.subtables.metadata import Band, Field
from psc_cli.options import Model, SettledModel
from psc_cli.running.pool import Pool
from psc_cli.sky.refinement import Refinement

_FEED_SPREAD = np.radians(5)  # the most by which one feed may differ from the angle that stands for them all


class Instrument:
    """The beams and geometry of a set: everything in a forward model but the sky.

    A `SettledModel` is taken as it is. Any other is settled first, without a table.
    """

    def __init__(self, ms: MeasurementSet, model: Model, pool: Pool, terms: tuple[str, ...] = POINTING_TERMS) -> None:
        if not isinstance(model, SettledModel):
            model = settle(model, ms)
        self.ms = ms
        self.model: SettledModel = model
        self.pool = pool
        self.beams = {band.id: array_beam(model, ms.metadata, band, ms.active) for band in ms.bands}
        self.terms = terms
        if terms != POINTING_TERMS:
            self.beams = {band.id: _shaped(self.beams[band.id], terms, band) for band in ms.bands}
        self.fields = {field.id: pointed(field, model.pointing_centre) for field in ms.fields}
        self._hanning = hanning_spacings(ms) if model.smearing else {}
        self._check()

    def _check(self) -> None:
        """Refuse geometry that the model needs and the set does not give."""
        metadata = self.ms.metadata
        used = self.ms.selected_antennas
        for field in self.fields.values():
            field.require_fixed()
        if metadata.is_aperture_array and self.model.beam.lower() == "auto":
            log.warning("psc has no beam for an aperture array, and uses none: the sky model must be the apparent one")
        if self.model.parang or self.model.derotated or not all(beam.is_flat for beam in self.beams.values()):
            metadata.antennas.require_angles(used)
            lost = [metadata.antennas.names[k] for k in used if k in metadata.antennas.placeholders]
            if lost and len(metadata.antennas.placeholders) < len(metadata.antennas):
                log.warning("%s: no position in ANTENNA, so taking the middle of the array", ", ".join(lost))
        if self.model.parang:
            for field, band in product(self.fields.values(), self.ms.bands):
                if np.median(self.feed_angles(together.mean_times(self.ms, field), field, band)[1]) > _FEED_SPREAD:
                    raise PscError(
                        f"--parang turns all the feeds by one angle, and in field {field.id} they differ by more than "
                        f"{np.degrees(_FEED_SPREAD):g} degrees: correct the data for that, and leave it out"
                    )

    def refine_beams(self, refinement: Refinement) -> None:
        """Give the beams its width and its apertures, which must be in the order of this set's antennas."""
        self.beams = {
            band: replace(beam, stretch=refinement.beam_scale, errors=refinement.apertures)
            for band, beam in self.beams.items()
        }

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
        """The power beam averaged over every time at which the field was observed, in any set of a solve."""
        known = together.known_field(self.model, field)
        angles = self.model.together["angles"][known] if self.model.together and known is not None else []
        return MeanBeam(beam, field.pointing_axes, np.array(angles) if angles else together.mean_angles(self.ms, field))

    def survey(self, field: Field, bands: Sequence[Band], *, beamed: bool = True, smeared: bool = True) -> Survey:
        beams = tuple(self.beams[band.id] if beamed else self.beams[band.id].flattened() for band in bands)
        return Survey(self.ms, field, tuple(bands), beams, smeared and self.model.smearing, self.pool)

    def view(
        self,
        chunk: Chunk,
        dish: np.ndarray | None,
        correlations: tuple[str, ...] | None = None,
        derivatives: bool = False,
    ) -> View:
        """A chunk as the engines see it."""
        field = self.fields[chunk.field.id]
        derotated = self.model.derotated and chunk.band.feeds != "I"
        turning = self.model.parang or derotated
        delay, drift = baselines(chunk.uvw, chunk.durations, field)
        centre = rephasing.first_centre(chunk.field, field)
        hanning = self._hanning.get(chunk.band.id, 0.0)
        response = rephasing.response(chunk, delay, drift, centre, self.model.smearing_shares, hanning)
        widths = chunk.band.widths[chunk.channels]
        return View(
            Rows(chunk.antenna1, chunk.antenna2, delay, drift, response),
            chunk.bounds,
            chunk.frequencies,
            widths if self.model.smearing else np.zeros_like(widths),
            self.ms.metadata.antennas.dish_angles(chunk.times, field.pointing_axes),
            self.beams[chunk.band.id],
            dish,
            correlations or chunk.band.correlations,
            derivatives,
            self.feed_angles(chunk.times, field, chunk.band)[0] if turning else np.zeros(len(chunk.times)),
            derotated,
        )

    def feed_angles(self, times: np.ndarray, field: Field, band: Band) -> tuple[np.ndarray, np.ndarray]:
        """At each time, the mean angle of the selected antennas' feeds, and the furthest that one is from it."""
        angles = self.ms.metadata.antennas.feed_angles(times, field.pointing_axes, band.spw)
        turns = np.exp(2j * angles[:, self.ms.selected_antennas])
        mean = turns.mean(axis=1)
        return np.angle(mean) / 2, np.abs(np.angle(turns * mean.conj()[:, None])).max(axis=1) / 2


def _shaped(beam: ArrayBeam, terms: tuple[str, ...], band: Band) -> ArrayBeam:
    if (paths_of(terms) or WIDTH in terms) and any(kind.is_flat for kind in beam.kinds()):
        raise UsageError("with --beam none there is no aperture to deform: choose a beam")
    if not paths_of(terms):
        return replace(beam, terms=terms)
    from psc_cli.beams.shaped import ShapedBeam

    shaped = ShapedBeam(beam.groups, beam.count, beam.squint, beam.stretch, terms, float(band.frequencies.mean()))
    shaped.ranges(shaped.frequency)  # refuses terms that these beams cannot have
    return shaped
