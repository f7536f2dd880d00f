"""`--refine sources`: towards the brightest sources, what is left of each antenna's gain, and each one's variation.

This is peeling, but for what the physical kinds have not explained. A residual is added to the voltage beam and does
not multiply it, so errors of the beam have one size everywhere, also beside a null. `sky.source_errors` has the equation.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from psc_cli.engines import responses
from psc_cli.kinds import bright_sources
from psc_cli.kinds.base import Kind
from psc_cli.measures import geometry
from psc_cli.measures.series import octaves, time_modes
from psc_cli.report.page import Section, Table
from psc_cli.sky.source_errors import SourceErrors
from psc_cli.solutions.types import Learned, Solutions
from psc_cli.solve.joint.parameters import Place, Point, Setting, SharedParameters, Terms
from psc_cli.solve.joint.prior import Prior
from psc_cli.solve.joint.response_parameters import EachDish, WholeArray, on_both_hands

if TYPE_CHECKING:
    from psc_cli.simulation.truth import Simulation

_RESIDUAL_MODES = 6  # in time: enough to follow a far field of the fourth order through half a turn of the dish
_VARIATION_MODES = 12
_WIDE_BAND = 1.5  # the ratio of frequencies from which a residual may be curved
_WIDEST = 0.5  # a source beyond the beam has a voltage of 1, and may have errors of that size
_FIRST_RESIDUAL = 0.002  # a tenth of the apertures' first prior, so that the physics comes first
_FIRST_VARIATION = 0.01
_SIMULATED_MODES = 3


class SourceResiduals(EachDish):
    """Values (antenna, time mode, source, spectral term, real or imaginary).

    The data size a prior for each source, spectral term and octave of the time modes. So a source that the beams
    explain gets no freedom, and one that they do not gets as much and as fast as it needs.
    """

    name = "sources"
    meaning = "what is left of the gains towards the brightest sources"
    longest_step = _WIDEST

    def __init__(self, setting: Setting, blank: SourceErrors) -> None:
        self._blank = blank
        self.rows = setting.layout.antennas
        self.field_count = len(blank.sources)
        spectral_terms = min(3 if blank.band[1] > _WIDE_BAND * blank.band[0] else 2, setting.channels)
        self._shape = self.rows, min(_RESIDUAL_MODES, len(blank.knots)), self.field_count, spectral_terms, 2
        self.size = int(np.prod(self._shape))
        modes, sources, spectral, _ = np.indices(self._shape[1:]).reshape(4, -1)
        labels = np.column_stack([octaves(self._shape[1])[modes], sources, spectral])
        self.prior = Prior.grouped(labels, _WIDEST, _FIRST_RESIDUAL, self.rows)

    def place(self, values: np.ndarray, errors: np.ndarray, point: Point) -> Point:
        residuals = values.reshape(self._shape) @ [1, 1j]
        return replace(point, refinement=bright_sources.with_errors(point.refinement, self._blank, residuals=residuals))

    def terms_at(self, at: Place, time: int, frequencies: np.ndarray) -> Terms:
        sources, spectral, parts = np.indices(self._shape[2:]).reshape(3, -1)
        factors = self._blank.spectra(frequencies, self._shape[3])[:, spectral] * 1j**parts
        modes = self._blank.modes(at.chunk.times[time], self._shape[1])
        return Terms(responses.SOURCES, sources, on_both_hands(factors), modes)

    def learned(self) -> list[Learned]:
        by_source = self.prior.variances.reshape(self._shape)[0, :, :, 0].sum(axis=(0, 2))
        name = self._blank.sources.names[by_source.argmax()]
        return [Learned(self.name, f"largest beam error (towards {name})", 100 * np.sqrt(by_source.max()), "%")]


class SourceVariation(WholeArray):
    """Values (time mode, source), from mode 1 on: the mean flux is the sky's. Faster modes have narrower priors."""

    name = "variation"
    meaning = "the variation of the brightest sources"
    longest_step = _WIDEST

    def __init__(self, blank: SourceErrors) -> None:
        self._blank = blank
        self.field_count = len(blank.sources)
        self._modes = min(_VARIATION_MODES, len(blank.knots))
        modes, sources = np.indices((self._modes - 1, self.field_count)).reshape(2, -1)
        self.size = len(modes)
        self.prior = Prior.grouped(sources[:, None], _WIDEST, _FIRST_VARIATION)
        self.prior.shapes = 1 / (1 + modes[None])

    def place(self, values: np.ndarray, errors: np.ndarray, point: Point) -> Point:
        variation = np.pad(values.reshape(-1, self.field_count), [(1, 0), (0, 0)])
        return replace(point, refinement=bright_sources.with_errors(point.refinement, self._blank, variation=variation))

    def terms_at(self, at: Place, time: int, frequencies: np.ndarray) -> Terms:
        factors = np.full((len(frequencies), 2, self.field_count), 0.5)
        modes = self._blank.modes(at.chunk.times[time], self._modes)[1:]
        return Terms(responses.BRIGHTNESS, np.arange(self.field_count), factors, modes)

    def learned(self) -> list[Learned]:
        by_source = self.prior.variances.reshape(-1, self.field_count).sum(axis=0)
        most = int(np.argmax(by_source * self._blank.sources.flux**2))
        part = f"variation of {self._blank.sources.names[most]}"
        return [Learned(SourceResiduals.name, part, 100 * np.sqrt(by_source[most]), "%")]


def _errors(solutions: Solutions) -> SourceErrors | None:
    errors = solutions.refinement and solutions.refinement.bright
    return errors if errors and errors.residuals is not None else None


class SourceGains(Kind):
    """The residuals and the variation of `Refinement.bright`."""

    name = "sources"
    noun = "gains towards the brightest sources"

    def shared_parameters(self, setting: Setting) -> list[SharedParameters]:
        blank = bright_sources.blank_errors(setting)
        if blank is None:
            return []
        if len(blank.knots) == 1:
            return [SourceResiduals(setting, blank)]
        return [SourceResiduals(setting, blank), SourceVariation(blank)]

    def record(self, solutions: Solutions) -> dict[str, Any] | None:
        errors = _errors(solutions)
        if errors is None:
            return None
        values = {"RESIDUALS": errors.residuals, "VARIATION": errors.variation}
        return bright_sources.common_record(errors) | {name: own for name, own in values.items() if own is not None}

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
