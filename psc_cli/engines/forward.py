"""The forward model of one set: its sky, beams and geometry, behind one `predict`."""

import copy
import threading
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np

from psc_cli.beams.terms import POINTING_TERMS
from psc_cli.engines import together
from psc_cli.engines.apparent import (
    FLOOR,
    REFITTED_FLOOR,
    Attenuated,
    Compensated,
    Side,
    split_apparent,
    split_whole,
)
from psc_cli.engines.choose import summing_engine
from psc_cli.engines.instrument import Instrument
from psc_cli.engines.protocol import SourceView, View, aim, shifted
from psc_cli.engines.terms import Term, Terms, grid_bytes, plain_terms, sorted_terms, summed, with_derivatives
from psc_cli.errors import PscError
from psc_cli.ms.dataset import Chunk, MeasurementSet
from psc_cli.ms.subtables.metadata import Band, Field
from psc_cli.options import Model
from psc_cli.running.pool import Pool
from psc_cli.sky.load import Sky, load_sky, stored_bytes
from psc_cli.sky.model import Part
from psc_cli.sky.pixels import Pixels
from psc_cli.sky.refinement import Refinement

_READING = 3  # bytes at the peak, for each byte of a model's files
_SOURCE_BYTES = 500  # for a component of a list, with the copies that the engines make
_PIXEL_BYTES = 20  # the same for a pixel


def read_sky(ms: MeasurementSet, model: Model, pool: Pool) -> Sky:
    """A model's components, as the fields of this set see them."""
    fields = [together.pointed(field, model.pointing_centre) for field in ms.metadata.fields]
    field_skies = [(together.seen_by(model, key, fields), name) for key, name in model.field_skies.items()]
    size = sum(map(stored_bytes, model.skies))
    remedy = "use a smaller model"
    pool.memory.require(_READING * size, "reading the sky model", remedy)
    sky = load_sky(model.sky, field_skies, together.coverage(ms, model, fields), model.skip_bad_rows)
    held = sum(len(part) * (_PIXEL_BYTES if isinstance(part, Pixels) else _SOURCE_BYTES) for part in sky.parts)
    pool.memory.reserve(sky, held, "the sky model", remedy)
    return sky


class ForwardModel(Instrument):
    """A sky seen through an instrument. Threads may share it.

    A field's engines are built when they are first needed, and the oldest are let go if grids leave too little memory.
    """

    _differentiates = False

    def __init__(
        self,
        ms: MeasurementSet,
        model: Model,
        pool: Pool,
        sky: Sky | None = None,
        terms: tuple[str, ...] = POINTING_TERMS,
    ) -> None:
        super().__init__(ms, model, pool, terms)
        self.sky = sky or read_sky(ms, self.model, pool)
        self.refinement = Refinement(1.0, [])
        for field in self.fields.values():
            if not self.sky.for_field(field.id, field.phase_axes):
                raise PscError(
                    f"field {field.id} ({field.name}) has no sky model: give it one, or leave it out with --field"
                )
        self.floor = FLOOR
        self._is_static = False
        self._sorts = False
        self._terms: dict[int, Terms] = {}
        self._changes: dict[int, Terms] = {}
        self._building = threading.Lock()

    @property
    def components(self) -> int:
        return sum(map(len, self.sky.parts)) + bool(self.sky.central_flux)

    @property
    def _is_compensated(self) -> bool:
        apertures = self.refinement.apertures
        keeps_apparent = self.refinement.keeps_apparent or (apertures and apertures.keeps_apparent)
        return self.model.sky_flux == "intrinsic" and bool(keeps_apparent)

    def prepared(self, field: int | None = None) -> Self:
        """Build a field's engines now, by default the first's, so that a grid that cannot fit is refused early."""
        self._terms_for(next(iter(self.fields)) if field is None else field)
        return self

    def refined(self, refinement: Refinement | None) -> Self:
        """This model with other refinements.

        The two share their grids, and changes to the flux of sources are summed directly. Corrections to single
        components may touch every one, as does a wider beam under apparent fluxes, so those need engines of their own.
        """
        other = copy.copy(self)
        refinement = refinement or Refinement(1.0, [])
        refinement.check(self.sky.parts)
        other.refinement = refinement.for_antennas(self.ms.metadata.antennas.names)
        other.refine_beams(other.refinement)
        other._changes = {}
        follows = self.model.sky_flux == "apparent" or self.refinement.keeps_apparent or other.refinement.keeps_apparent
        widened = follows and other.refinement.beam_scale != self.refinement.beam_scale
        has_errors = self.refinement.whole_band or refinement.whole_band
        if widened or has_errors or other.refinement.corrections is not self.refinement.corrections:
            other.floor = REFITTED_FLOOR if other.refinement.corrections else FLOOR
            other._terms = {}
        return other

    def of_identical_dishes(self) -> Self:
        """This model with `Refinement.of_identical_dishes`. The two share their engines."""
        other = copy.copy(self)
        other.refinement = self.refinement.of_identical_dishes()
        other.refine_beams(other.refinement)
        return other

    def view(
        self,
        chunk: Chunk,
        dish: np.ndarray | None,
        correlations: tuple[str, ...] | None = None,
        derivatives: bool = False,
    ) -> View:
        view = super().view(chunk, dish, correlations, derivatives)
        if self.refinement.beam_shift and not self._is_static:
            view = view._replace(dish=shifted(dish, view.angles, self.refinement.beam_shift))
        bright = self.refinement.bright
        if bright is None:
            return view
        field = self.fields[chunk.field.id]
        angles = np.zeros(len(chunk.times))
        if bright.polarisation is not None:
            angles = self.feed_angles(chunk.times, field, chunk.band)[0]
        return view._replace(sources=SourceView(bright, field.pointing_axes, chunk.times, angles))

    def sorted_by_brightness(self, sorts: bool = True) -> Self:
        """This model with engines of their own for the `faint` components, wherever that saves time."""
        if sorts == self._sorts:
            return self
        other = copy.copy(self)
        other._sorts = sorts
        other._terms = {}
        other._changes = {}
        return other

    def differentiated(self) -> Self:
        """This model with the engines that are fastest if every prediction has all its derivatives."""
        other = copy.copy(self)
        other._differentiates = True
        other._terms = {}
        return other

    def with_sky(self, sky: Sky, accuracy: float) -> Self:
        """Another sky through the same instrument, predicted to that accuracy."""
        other = copy.copy(self)
        other.sky = sky
        other.model = replace(self.model, accuracy=accuracy)
        other._terms = {}
        other._changes = {}
        return other

    def terms_of(self, chunk: Chunk) -> list[Term]:
        """The engines that predict a chunk, but for any changes to the flux of sources."""
        return self._terms_for(chunk.field.id)[0][chunk.band.id]

    def has_faint(self, field: int) -> bool:
        """Whether `predict` has anything `faint` to give."""
        return any(term.is_faint for terms in self._terms_for(field)[0].values() for term in terms)

    def omits_derivatives(self, field: int) -> bool:
        by_band = self._terms_for(field)[0]
        return any(term.is_faint or term.is_partly_faint for terms in by_band.values() for term in terms)

    def static(self) -> Self:
        """This sky through one mean beam, fixed on the sky and the same for every dish and hand."""
        other = self.of_identical_dishes()
        other._is_static = True
        other._terms = {}
        other._changes = {}
        return other

    def receivers(self) -> list[list[Band]]:
        """The bands, grouped by the fluxes that they are predicted from: each beam has a mean of its own."""
        groups: dict[str, list[Band]] = {}
        converted = (self.model.sky_flux == "apparent") != self._is_static or self._is_compensated
        converted |= bool(self.refinement.whole_band or self.refinement.beam_shift)
        for band in self.ms.bands:
            groups.setdefault(self.beams[band.id].name if converted else "", []).append(band)
        return list(groups.values())

    def sides(self, field: Field, bands: Sequence[Band], given: Sequence[Part] | None = None) -> list[Side]:
        """A field's sky (or the `given` parts) in one of `receivers`, as the engines take it."""
        parts = self.sky.for_field(field.id, field.phase_axes, self.refinement.corrections) if given is None else given
        beam = self.beams[bands[0].id]
        if beam.is_flat:
            return [Side(part, True) for part in parts]
        is_as_given = self.model.sky_flux == "apparent" and not (
            self.refinement.whole_band or self.refinement.beam_shift
        )
        if self._is_static and is_as_given:
            return [Side(part, False) for part in parts]
        sides = self._intrinsic_sides(field, bands, parts)
        if not self._is_static:
            return sides
        seen = replace(self.mean_beam(field, beam), shift=self.refinement.beam_shift or (0.0, 0.0))
        return [Side(Attenuated(side.part, seen), False) if side.beamed else side for side in sides]

    def _intrinsic_sides(self, field: Field, bands: Sequence[Band], parts: Sequence[Part]) -> list[Side]:
        """The fluxes that the beams are to act on, and any apparent ones that lie beyond them."""
        beam = self.beams[bands[0].id]
        if self._is_compensated:
            stretch = 1.0 if self.refinement.keeps_apparent else beam.stretch
            means = [self.mean_beam(field, variant) for variant in (replace(beam, stretch=stretch, errors=None), beam)]
            return [Side(Compensated(part, *means), True) for part in parts]
        if self.model.sky_flux == "intrinsic":
            return [Side(part, True) for part in parts]
        mean = self.mean_beam(field, beam)
        nominal = replace(mean, beam=replace(beam, stretch=1.0, errors=None))
        if self.refinement.whole_band:
            return [side for part in parts for side in split_whole(part, mean, nominal, self.refinement.whole_band)]
        frequencies = np.concatenate([band.frequencies for band in bands])
        deciding = nominal if self.refinement.nominal_floor else mean
        return [side for part in parts for side in split_apparent(part, mean, deciding, frequencies, self.floor)]

    def engines(self, field: Field, given: Sequence[Part] | None = None, *, direct: bool = False) -> Terms:
        """Engines for the field's sky or for the `given` parts; if `direct`, none has a grid."""
        by_band: Terms = {}
        model = replace(self.model, engine="direct") if direct else self.model
        for bands in self.receivers():
            sides = self.sides(field, bands, given)
            surveys = partial(self.survey, field, bands)
            sides, near_sources = self._apart_from_sources(field, sides)
            if given is None and self._sorts:
                terms = sorted_terms(sides, surveys, model)
            elif given is None and self._differentiates:
                terms = plain_terms(sides, with_derivatives(surveys), model)
            else:
                terms = plain_terms(sides, surveys, model)
            for part, beamed, _ in near_sources:
                terms.append(Term(summing_engine(part, surveys(beamed=beamed), model), beamed))
            by_band |= {band.id: terms for band in bands}
        return by_band

    def _apart_from_sources(self, field: Field, sides: list[Side]) -> tuple[list[Side], list[Side]]:
        """The components that may go on a grid, and those of the bright sources that have errors of their own."""
        if self.refinement.bright is None:
            return sides, []
        others = []
        near = []
        for part, beamed, _ in sides:
            lm = aim(part.vectors(), field)[1][:, : len(part)]
            is_near = self.refinement.bright.sources.owners(field.pointing_axes, lm) >= 0
            others.append(Side(part.take(~is_near), beamed))
            near.append(Side(part.take(is_near), beamed))
        return [side for side in others if len(side.part)], [side for side in near if len(side.part)]

    def _terms_for(self, number: int) -> tuple[Terms, Terms]:
        """The engines of a field's sky, and those of the changes to its sources."""
        with self._building:
            if number not in self._terms:
                while self._terms and 2 * max(map(grid_bytes, self._terms.values())) > self.pool.memory.free:
                    del self._terms[next(iter(self._terms))]
                self._terms[number] = self.engines(self.fields[number])
            if number not in self._changes:
                refined = sorted({s.part for s in self.refinement.sources if self.sky.sees(number, s.part)})
                changes = [self.refinement.change(part, self.sky.parts[part]) for part in refined]
                self._changes[number] = self.engines(self.fields[number], changes, direct=True)
            return self._terms[number], self._changes[number]

    def predict(
        self,
        chunk: Chunk,
        dish: np.ndarray | None = None,
        *,
        correlations: tuple[str, ...] | None = None,
        derivatives: bool = False,
        faint: bool | None = None,
    ) -> np.ndarray:
        """Visibilities (row, correlation, term, channel); see `View` and `Engine.add`.

        They are of the `faint` components, of the others, or by default of all.
        """
        sky, changes = (
            [term for term in terms[chunk.band.id] if faint in (None, term.is_faint)]
            for terms in self._terms_for(chunk.field.id)
        )
        view = self.view(chunk, dish, correlations, derivatives)
        out = summed(sky, view)
        if changes or self.refinement.rest_scale != 1:
            out *= np.float32(self.refinement.rest_scale)
            out += summed(changes, view)
        return out
