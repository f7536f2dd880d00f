"""`--refine ionosphere`: a phase gradient across the field, or tilt, for each antenna and interval.

An antenna's phase is (tilt_east l + tilt_north m) 1 GHz / frequency, with l and m in degrees from the pointing centre.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from psc_cli.beams.terms import ScreenTerm
from psc_cli.kinds.base import Kind
from psc_cli.report.page import Plate
from psc_cli.solve.joint.parameters import IntervalParameters, places

if TYPE_CHECKING:
    from psc_cli.ms.dataset import MeasurementSet
    from psc_cli.report.subject import Subject
    from psc_cli.simulation.truth import Simulation
    from psc_cli.solutions.types import Solutions

_KOLMOGOROV = 5 / 3  # the power of distance with which the variance of a phase difference grows
_WIDEST = 30  # times a typical antenna's prior
_REFERENCE_DISTANCE = 2000  # metres between the antennas whose difference `simulate --ionosphere` gives
_PERIODS = 1800, 7200  # seconds, between which those of the simulated screen lie


def tilt_rates(frequencies: np.ndarray) -> np.ndarray:
    """Radians of phase for one unit of tilt, one radian from the pointing centre, at `frequencies` in Hz."""
    return np.degrees(1e9 / frequencies)


class Ionosphere(Kind):
    """The tilts east and north, in radians a degree at 1 GHz."""

    name = "ionosphere"
    noun = "ionospheric tilts"
    terms = ScreenTerm("tilt_east", "rad_per_deg", tilt_rates), ScreenTerm("tilt_north", "rad_per_deg", tilt_rates)

    def prior_meaning(self, part: str) -> str | None:
        meanings = {
            "constant": "the ionosphere's phase gradient over each antenna: its fixed part",
            "drift": "the ionosphere's phase gradient over each antenna: its drift",
            "scatter": "the ionosphere's phase gradient over each antenna",
        }
        return meanings.get(part)

    def interval_parameters(self, ms: MeasurementSet) -> list[IntervalParameters]:
        """Only differences between antennas count, and they grow with distance. So outlying ones get wider priors."""
        positions = ms.metadata.antennas.positions
        distances = np.linalg.norm(positions[:, None] - positions[ms.selected_antennas], axis=-1)
        variances = ((distances + 1) ** _KOLMOGOROV).mean(axis=1)
        scales = np.sqrt(variances / np.median(variances[ms.selected_antennas])).clip(max=_WIDEST)
        index = places(1, len(positions), 2)
        unit = "rad/deg at 1 GHz"
        return [
            IntervalParameters(
                self.name,
                self.term_names,
                unit,
                1.0,
                index,
                scales,
                is_learned=True,
                has_common=False,
                meaning="the ionosphere",
            )
        ]

    def plates(self, subject: Subject) -> Iterator[Plate]:
        """The truth is not drawn, since it changes with time."""
        from psc_cli.plots.shape import aperture_terms

        if subject.tracks and self.term_names[0] in subject.solutions.refined_terms:
            text = (
                "The phase gradient across the field at 1 GHz. An antenna's intervals lie side by side, earliest "
                "first. Only differences between antennas have meaning."
            )
            figure = aperture_terms(subject.tracks, list(self.term_names), true_terms=())
            yield Plate("ionosphere", "Ionosphere", text, figure)

    def simulate(self, truth: Solutions, simulation: Simulation) -> Solutions:
        assert truth.dish is not None
        positions = simulation.ms.metadata.antennas.positions
        tilts = simulation.errors.ionosphere * _random_tilts(positions, truth.dish.times, simulation.dish_rng)
        return truth.with_terms(self.term_names, tilts)


IONOSPHERE = Ionosphere()


def _random_tilts(positions: np.ndarray, times: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Gradients (time, antenna, 2) whose mean squared difference is (distance / 2 km)^(5/3), by Kolmogorov's law.

    `positions` (antenna, 3) are in metres and `times` in seconds. Each principal component is a sine wave in time.
    """
    count = len(positions)
    distances = np.linalg.norm(positions[:, None] - positions, axis=-1)
    structure = (distances / _REFERENCE_DISTANCE) ** _KOLMOGOROV
    centring = np.eye(count) - 1 / count
    variances, axes = np.linalg.eigh(-centring @ structure @ centring / 2)
    periods = rng.uniform(*_PERIODS, (count, 2))
    turns = np.divide.outer(times - times[0], periods) + rng.random((count, 2))
    return axes * np.sqrt(2 * variances.clip(0)) @ np.sin(2 * np.pi * turns)
