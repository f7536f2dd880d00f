"""`--refine polarisation`: the bright sources' Q and U, or with circular feeds their V, as the parallel hands show it.

With linear feeds at position angle a, (XX - YY) / (XX + YY) = (Q cos 2a + U sin 2a) / I. With circular feeds,
(RR - LL) / (RR + LL) = V / I. Left out of the model, that would pass for an offset of all dishes, through the squint.

Data that were corrected for parallactic angle show a Q that does not turn, and HISTORY does not always say so. With
linear feeds, that fixed Q is therefore a third parameter. Without it, a large error of the beams would imitate it.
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
from psc_cli.report.page import Section, Table
from psc_cli.sky.source_errors import SourceErrors, seen_by_feeds
from psc_cli.solutions.types import Learned, Solutions
from psc_cli.solve.joint.parameters import Place, Point, Setting, SharedParameters, Terms
from psc_cli.solve.joint.prior import Prior
from psc_cli.solve.joint.response_parameters import WholeArray, on_both_hands

if TYPE_CHECKING:
    from psc_cli.ms.dataset import MeasurementSet
    from psc_cli.simulation.truth import Simulation

_SPECTRAL_TERMS = 4  # they follow a Faraday rotation of up to about two radians across the band
_WIDEST = 0.3
_FIRST = 0.03  # about that of extragalactic sources at decimetre wavelengths
_EXPORTED_FREQUENCIES = 9
_FIXED_Q = 2  # its place among the parameters


def _stokes_names(count: int) -> tuple[str, ...]:
    return ("V",) if count == 1 else ("Q", "U", "fixed Q")[:count]


def _has_linear_feeds(ms: MeasurementSet) -> bool:
    return ms.bands[0].feeds == "XY"


class SourcePolarisation(WholeArray):
    """Values (source, Stokes parameter, spectral term).

    All the sources share a prior for each spectral term. The fixed Q has priors of its own.
    """

    name = "polarisation"
    meaning = "the polarisation of the brightest sources"
    longest_step = _WIDEST

    def __init__(self, setting: Setting, blank: SourceErrors) -> None:
        self._blank = blank
        self.field_count = len(blank.sources)
        parameters = 3 if _has_linear_feeds(setting.components.forward.ms) else 1
        self._shape = self.field_count, parameters, min(_SPECTRAL_TERMS, setting.channels)
        self._sources, self._stokes, self._spectral = np.indices(self._shape).reshape(3, -1)
        self.size = len(self._sources)
        self.prior = Prior.grouped(np.column_stack([self._stokes == _FIXED_Q, self._spectral]), _WIDEST, _FIRST)

    def place(self, values: np.ndarray, errors: np.ndarray, point: Point) -> Point:
        fractions = values.reshape(self._shape)
        return replace(
            point, refinement=bright_sources.with_errors(point.refinement, self._blank, polarisation=fractions)
        )

    def terms_at(self, at: Place, time: int, frequencies: np.ndarray) -> Terms:
        """The derivatives of ln(voltage) = ln(1 +- fraction) / 2."""
        view = at.view.sources
        assert view is not None
        seen = seen_by_feeds(view.feed_angles[time], self._shape[1])
        factors = self._blank.spectra(frequencies, self._shape[2])[:, self._spectral] * seen[self._stokes] / 2
        fluxes = view.errors.hand_fluxes(view.feed_angles[time], frequencies)[..., self._sources]
        return Terms(responses.BRIGHTNESS, self._sources, on_both_hands(factors, -1) / fluxes, np.ones(1))

    def learned(self) -> list[Learned]:
        part = "V of the bright sources" if self._shape[1] == 1 else "Q and U of the bright sources"
        variances = self.prior.variances.reshape(self._shape)[0, :, 0]
        return [Learned(self.name, part, 100 * float(np.sqrt(variances.max())), "%")]


def _errors(solutions: Solutions) -> SourceErrors | None:
    errors = solutions.refinement and solutions.refinement.bright
    return errors if errors and errors.polarisation is not None else None


def _fractions(errors: SourceErrors, frequencies: np.ndarray) -> np.ndarray:
    """(source, Stokes parameter, frequency)."""
    assert errors.polarisation is not None
    return errors.polarisation @ errors.spectra(frequencies, errors.polarisation.shape[-1]).T


class Polarisation(Kind):
    """The polarisation of `Refinement.bright`. It is added to any that the sky model has."""

    name = "polarisation"
    noun = "polarisations of the brightest sources"

    def prior_meaning(self, part: str) -> str | None:
        return f"the Stokes {part}, as a fraction of I"

    def shared_parameters(self, setting: Setting) -> list[SharedParameters]:
        picked = bright_sources.pick_sources(setting) if setting.sees_hands_apart else None
        return [SourcePolarisation(setting, picked.errors)] if picked else []

    def record(self, solutions: Solutions) -> dict[str, Any] | None:
        errors = _errors(solutions)
        return bright_sources.common_record(errors) | {"POLARISATION": errors.polarisation} if errors else None

    def with_record(self, solutions: Solutions, record: dict[str, Any]) -> Solutions:
        return bright_sources.with_record(solutions, record, "polarisation")

    def export_rows(self, solutions: Solutions) -> Iterator[dict[str, Any]] | None:
        errors = _errors(solutions)
        return _rows(errors) if errors else None

    def inspect_phrases(self, solutions: Solutions) -> Iterator[str]:
        if errors := _errors(solutions):
            yield f"the polarisation of {len(errors.sources)} sources"

    def sections(self, solutions: Solutions) -> Iterator[Section]:
        errors = _errors(solutions)
        if errors is None:
            return
        middle = float(np.mean(errors.band))
        fractions = _fractions(errors, np.array([middle]))[..., 0]
        rows = [
            [name, *(f"{100 * x:.2f}" for x in values)]
            for name, values in zip(errors.sources.names, fractions, strict=True)
        ]
        header = ["source", *(f"{name} / I (%)" for name in _stokes_names(fractions.shape[1]))]
        text = (
            f"As the parallel hands show it at {middle / 1e6:.0f} MHz. It is fitted lest it bias the offsets, "
            "and stays in the data. Errors of the beam and of the gains are mixed into it, so it is not for science."
        )
        yield Section("polarisation", "Polarisation", text, Table(header, rows))

    def simulate(self, truth: Solutions, simulation: Simulation) -> Solutions:
        """The same at all frequencies, and only in the parallel hands."""
        blank = bright_sources.simulated_errors(truth, simulation.forward)
        shape = len(blank.sources), 2 if _has_linear_feeds(simulation.ms) else 1, 1
        fractions = simulation.dish_rng.normal(0, simulation.errors.polarisation, shape)
        return replace(truth, refinement=bright_sources.with_errors(truth.refinement, blank, polarisation=fractions))


POLARISATION = Polarisation()


def _rows(errors: SourceErrors) -> Iterator[dict[str, Any]]:
    """One row for each source, at a few frequencies across the band."""
    frequencies = np.linspace(*errors.band, _EXPORTED_FREQUENCIES)
    fractions = _fractions(errors, frequencies)
    ra, dec = np.degrees(geometry.angles(errors.sources.vectors)).tolist()
    names = [name.lower().replace(" ", "_") for name in _stokes_names(fractions.shape[1])]
    for source, number in np.ndindex(len(fractions), len(frequencies)):
        place = {"source": errors.sources.names[source], "ra_deg": ra[source] % 360, "dec_deg": dec[source]}
        values = {
            f"{name}_over_i": float(value) for name, value in zip(names, fractions[source, :, number], strict=True)
        }
        yield place | {"freq_hz": float(frequencies[number])} | values
