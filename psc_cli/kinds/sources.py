"""`--refine sources`: towards the brightest sources, what is left of each antenna's gain, and each one's variation.

This is peeling, but for what the physical kinds have not explained. A residual is added to the voltage beam and does
not multiply it, so errors of the beam have one size everywhere, also beside a null. `sky.source_errors` has the
equation.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from psc_cli.engines import responses
from psc_cli.kinds import bright_sources
from psc_cli.kinds.base import Kind
from psc_cli.kinds.bright_sources import PickedSources
from psc_cli.measures import geometry
from psc_cli.measures.series import octaves, time_modes
from psc_cli.report.page import Section, Table
from psc_cli.sky.source_errors import SourceErrors
from psc_cli.solutions.types import Learned, Solutions
from psc_cli.solve.joint.parameters import Place, Point, Setting, SharedParameters, Terms
from psc_cli.solve.joint.prior import Prior
from psc_cli.solve.joint.response_parameters import EachDish, ResponseParameters, WholeArray, on_both_hands

if TYPE_CHECKING:
    from psc_cli.simulation.truth import Simulation

_DISH_MODES = 6  # in time: enough to follow a far field of the fourth order through half a turn of the dish
_ARRAY_MODES = 12  # for what all antennas share, which is measured far better
_NONE = 1e-7  # a prior that leaves no freedom
_FAINTEST_TEACHER = 0.1  # of the brightest source. Errors of the sky model count for more towards fainter ones
_TEACHERS = 4  # sources: one more than a gain and two offsets can fit
_WIDE_BAND = 1.5  # the ratio of frequencies from which a residual may be curved
_WIDEST = 0.5  # a source beyond the beam has a voltage of 1, and may have errors of that size
_FIRST_RESIDUAL = 0.002  # a tenth of the apertures' first prior, so that the physics comes first
_FIRST_FAR = 0.02  # as the apertures', so that a misfit far out does not bend the main lobe
_FIRST_VARIATION = 0.01
_SIMULATED_MODES = 3


class _Residuals(ResponseParameters):
    """Values (row, time mode, source, spectral term, real or imaginary) for the sources of those `numbers`."""

    longest_step = _WIDEST
    time_modes: int  # at most

    def __init__(self, setting: Setting, blank: SourceErrors, numbers: np.ndarray) -> None:
        self._blank = blank
        self._numbers = numbers
        self._antennas = setting.layout.antennas
        self.field_count = len(blank.sources)
        spectral_terms = min(3 if blank.band[1] > _WIDE_BAND * blank.band[0] else 2, setting.channels)
        self._shape = self.rows, min(self.time_modes, len(blank.knots)), len(numbers), spectral_terms, 2
        self.size = int(np.prod(self._shape))

    def place(self, values: np.ndarray, errors: np.ndarray, point: Point) -> Point:
        modes = min(_ARRAY_MODES, len(self._blank.knots))
        residuals = np.zeros((self._antennas, modes, self.field_count, self._shape[3]), complex)
        residuals[:, : self._shape[1], self._numbers] = values.reshape(self._shape) @ [1, 1j]
        if point.refinement.bright and point.refinement.bright.residuals is not None:
            residuals += point.refinement.bright.residuals
        return replace(point, refinement=bright_sources.with_errors(point.refinement, self._blank, residuals=residuals))

    def terms_at(self, at: Place, time: int, frequencies: np.ndarray) -> Terms:
        sources, spectral, parts = np.indices(self._shape[2:]).reshape(3, -1)
        factors = self._blank.spectra(frequencies, self._shape[3])[:, spectral] * 1j**parts
        modes = self._blank.modes(at.chunk.times[time], self._shape[1])
        return Terms(responses.SOURCES, self._numbers[sources], on_both_hands(factors), modes)


class SourceResiduals(_Residuals, EachDish):
    """Each antenna's. The data size a prior for each spectral term and octave of the time modes.

    Errors of a beam have one size across its main lobe, so the sources there share their priors. Only bright, compact
    ones teach those: towards an extended source, the residuals would take up whatever its model lacks, and grow.
    Further out, where beam models fail, each source has priors of its own.

    In the main lobe a residual that never changes cannot be told from the source's own structure, and would rub that
    out. The only errors of a dish that look so are round ones, which `--refine apertures` has if it is given.
    Without that, the compact sources keep such a residual.
    """

    name = "sources"
    meaning = "the gains towards the brightest sources"
    time_modes = _DISH_MODES

    def __init__(self, setting: Setting, picked: PickedSources) -> None:
        self.rows = setting.layout.antennas
        super().__init__(setting, picked.errors, np.arange(len(picked.errors.sources)))
        modes, sources, spectral, parts = np.indices(self._shape[1:]).reshape(4, -1)
        is_far = picked.is_far[sources]
        is_structure = ~is_far & (modes == 0) & ("apertures" in setting.refined or ~picked.is_compact[sources])
        owners = np.where(is_far, sources, -1)
        labels = np.column_stack([octaves(self._shape[1])[modes], owners, spectral, parts, is_structure])
        self.prior = Prior.grouped(labels, _WIDEST, _FIRST_RESIDUAL, self.rows)
        self._is_far = picked.is_far
        flux = picked.errors.sources.flux
        is_near = picked.is_compact & ~picked.is_far & (flux > _FAINTEST_TEACHER * flux.max())
        self.is_teaching = is_far | (is_near & (np.cumsum(is_near) <= _TEACHERS))[sources]
        self.is_inner = setting.is_inner
        if not is_near.any():
            self.prior.cap(np.tile(~is_far, self.rows), _FIRST_RESIDUAL)
        self.prior.cap(np.tile(is_structure, self.rows), _NONE)

    def learned(self) -> list[Learned]:
        sizes = 100 * np.sqrt(self.prior.detected_variances.reshape(self._shape)[0, :, :, 0].sum(axis=(0, 2)))
        places = ("in the main lobe", ~self._is_far), ("further out", self._is_far)
        return [
            Learned(self.name, f"beam errors {place}", sizes[is_there].max(), "%")
            for place, is_there in places
            if is_there.any()
        ]


class ArrayResiduals(_Residuals, WholeArray):
    """What all antennas share, towards the sources outside the main lobe. Near a null, no factor could do as much.

    A real part that never changes is a change of the flux, and is left to the sky if that is refitted.
    """

    name = "array sources"
    meaning = SourceResiduals.meaning
    time_modes = _ARRAY_MODES
    longest_step = _FIRST_FAR

    def __init__(self, setting: Setting, picked: PickedSources) -> None:
        super().__init__(setting, picked.errors, np.flatnonzero(picked.is_far))
        modes, sources, spectral, parts = np.indices(self._shape[1:]).reshape(4, -1)
        is_flux = (modes == 0) & (parts == 0) & ("sky" in setting.refined)
        self.prior = Prior.grouped(np.column_stack([sources, spectral, is_flux]), _WIDEST, _FIRST_FAR)
        self.prior.cap(is_flux, _NONE)
        self.prior.shapes = 1 / ((1 + spectral[None]) * np.sqrt(1 + modes))


class SourceVariation(WholeArray):
    """Values (time mode, source) of the compact sources in the main lobe, from mode 1 on: their mean is the sky's.

    Each source has a prior of its own, which is narrower for faster modes.
    """

    name = "variation"
    meaning = "the variation of the brightest sources"
    longest_step = _WIDEST

    def __init__(self, picked: PickedSources) -> None:
        self._blank = picked.errors
        self._numbers = np.flatnonzero(picked.is_compact & ~picked.is_far)
        self.field_count = len(picked.errors.sources)
        self._modes = min(_ARRAY_MODES, len(picked.errors.knots))
        modes, sources = np.indices((self._modes - 1, len(self._numbers))).reshape(2, -1)
        self.size = len(modes)
        self.prior = Prior.grouped(sources[:, None], _WIDEST, _FIRST_VARIATION)
        self.prior.shapes = 1 / (1 + modes[None])

    def place(self, values: np.ndarray, errors: np.ndarray, point: Point) -> Point:
        variation = np.zeros((self._modes, self.field_count))
        variation[1:, self._numbers] = values.reshape(-1, len(self._numbers))
        return replace(point, refinement=bright_sources.with_errors(point.refinement, self._blank, variation=variation))

    def terms_at(self, at: Place, time: int, frequencies: np.ndarray) -> Terms:
        """A voltage has half the change of the flux."""
        factors = np.full((len(frequencies), 2, len(self._numbers)), 0.5)
        modes = self._blank.modes(at.chunk.times[time], self._modes)[1:]
        return Terms(responses.BRIGHTNESS, self._numbers, factors, modes)

    def learned(self) -> list[Learned]:
        """That of the source which varies by most janskys."""
        sizes = np.sqrt(self.prior.detected_variances.reshape(-1, len(self._numbers)).sum(axis=0))
        most = int(np.argmax(sizes * self._blank.sources.flux[self._numbers]))
        part = f"variation of {self._blank.sources.names[self._numbers[most]]}"
        return [Learned(SourceResiduals.name, part, 100 * sizes[most], "%")]


def _errors(solutions: Solutions) -> SourceErrors | None:
    errors = solutions.refinement and solutions.refinement.bright
    return errors if errors and errors.residuals is not None else None


class SourceGains(Kind):
    """The residuals and the variation of `Refinement.bright`."""

    name = "sources"
    noun = "gains towards the brightest sources"

    def prior_meaning(self, part: str) -> str | None:
        if part.startswith("variation"):
            return f"the {part} in flux"
        return f"the remaining {part}, as a fraction of the beam's peak"

    def shared_parameters(self, setting: Setting) -> list[SharedParameters]:
        picked = bright_sources.pick_sources(setting)
        if picked is None:
            return []
        parameters: list[SharedParameters] = [SourceResiduals(setting, picked)]
        if picked.is_far.any():
            parameters.append(ArrayResiduals(setting, picked))
        if len(picked.errors.knots) > 1 and (picked.is_compact & ~picked.is_far).any():
            parameters.append(SourceVariation(picked))
        return parameters

    def record(self, solutions: Solutions) -> dict[str, Any] | None:
        errors = _errors(solutions)
        if errors is None:
            return None
        values = {"RESIDUALS": errors.residuals, "VARIATION": errors.variation}
        return bright_sources.common_record(errors) | {
            name: value for name, value in values.items() if value is not None
        }

    def with_record(self, solutions: Solutions, record: dict[str, Any]) -> Solutions:
        return bright_sources.with_record(solutions, record, "residuals", "variation")

    def export_rows(self, solutions: Solutions) -> Iterator[dict[str, Any]] | None:
        errors = _errors(solutions)
        return _rows(errors) if errors else None

    def inspect_phrases(self, solutions: Solutions) -> Iterator[str]:
        if errors := _errors(solutions):
            yield f"gains towards {len(errors.sources)} sources"

    def sections(self, solutions: Solutions) -> Iterator[Section]:
        errors = _errors(solutions)
        if errors is None:
            return
        assert errors.residuals is not None
        sources = errors.sources
        distances = np.degrees(np.linalg.norm(sources.vectors - sources.centres, axis=1)) * 60
        residuals = errors.residuals[errors.residuals.any(axis=(1, 2, 3))][..., 0]
        left = np.sqrt((np.abs(residuals) ** 2).sum(axis=(0, 1)) / max(len(residuals), 1))
        varies = _flux_factors(errors).std(axis=0)
        rows = [
            [name, f"{flux:.4g}", f"{distance:.1f}", f"{100 * error:.3f}", f"{100 * variation:.2f}"]
            for name, flux, distance, error, variation in zip(
                sources.names, sources.flux, distances, left, varies, strict=True
            )
        ]
        header = ["source", "apparent flux (Jy)", "off axis (arcmin)", "beam error (% of peak)", "variation (%)"]
        text = (
            "These sources have gains of their own, for whatever the beams leave unexplained. Both errors are rms "
            "values. Far from the axis, an error in the array's beam passes for variation."
        )
        yield Section("sources", "Bright sources", text, Table(header, rows))

    def simulate(self, truth: Solutions, simulation: Simulation) -> Solutions:
        """Residuals with that rms in each part, and a variation that is as large. Both change slowly."""
        blank = bright_sources.simulated_errors(truth, simulation.forward)
        size = simulation.errors.source_errors / np.sqrt(_SIMULATED_MODES)
        shape = len(truth.antennas), _SIMULATED_MODES, len(blank.sources), 1, 2
        residuals = simulation.dish_rng.normal(0, size, shape) @ [1, 1j]
        variation = simulation.dish_rng.normal(0, size, shape[1:3])
        variation[0] = 0
        values = {"residuals": residuals - residuals.mean(axis=0), "variation": variation}
        return replace(truth, refinement=bright_sources.with_errors(truth.refinement, blank, **values))


SOURCES = SourceGains()


def _flux_factors(errors: SourceErrors) -> np.ndarray:
    """(knot, source)."""
    if errors.variation is None:
        return np.ones((len(errors.knots), len(errors.sources)))
    return np.exp(time_modes(errors.knots, errors.knots, len(errors.variation)) @ errors.variation)


def _rows(errors: SourceErrors) -> Iterator[dict[str, Any]]:
    """One row for each interval, source and antenna, in the middle of the band."""
    middle = float(np.mean(errors.band))
    ra, dec = np.degrees(geometry.angles(errors.sources.vectors)).tolist()
    for time, factors in zip(errors.knots.tolist(), _flux_factors(errors).tolist(), strict=True):
        residuals = errors.residuals_at(time, np.array([middle]))[:, 0]
        for source, antenna in np.ndindex(len(errors.sources), len(errors.antennas)):
            yield {
                "time_mjd_s": time,
                "freq_hz": middle,
                "source": errors.sources.names[source],
                "ra_deg": ra[source] % 360,
                "dec_deg": dec[source],
                "antenna": errors.antennas[antenna],
                "residual_real": float(residuals[antenna, source].real),
                "residual_imag": float(residuals[antenna, source].imag),
                "flux_factor": factors[source],
            }
