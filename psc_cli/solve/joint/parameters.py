"""What the joint fit needs from a kind of parameter.

Gains are fitted in every pass over the data. All other parameters belong either to each solution interval
(`IntervalParameters`), or to the whole observation (`SharedParameters`).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from psc_cli.beams.terms import POINTING_TERMS, UNITS
from psc_cli.engines.protocol import View
from psc_cli.measures.units import ARCSEC
from psc_cli.ms.dataset import Chunk
from psc_cli.options import PointingSolve
from psc_cli.sky.refinement import Refinement
from psc_cli.solutions.types import FactorLayer, Learned, Solutions
from psc_cli.solve.fitting.equations import Layout
from psc_cli.solve.intervals import Interval
from psc_cli.solve.joint.components import Components
from psc_cli.solve.joint.model import ModelChange, ModelGradient
from psc_cli.solve.joint.prior import Prior

ABSORBED = 0.015  # beam widths: the array's mean offset that a model made from the same data may have absorbed


@dataclass(frozen=True)
class IntervalParameters:
    """Dish `terms` that each interval has, and that share a prior. One of `unit` is `unit_size` in their own units.

    index: (hand, dish, term), each parameter's place among the interval's. An axis of length 1 is tied together.
    scales: (dish,), the relative size of each dish's prior.
    is_learned: whether the prior's size comes from the data even without smoothing. Such terms are never flagged.
    has_common: whether a change of all dishes alike does anything. If not, the prior fixes that gauge.
    """

    name: str
    terms: tuple[str, ...]
    unit: str
    unit_size: float
    index: np.ndarray
    scales: np.ndarray
    is_learned: bool = False
    has_common: bool = True


def places(hands: int, dishes: int, terms: int) -> np.ndarray:
    """An `IntervalParameters.index` with every parameter apart."""
    return np.arange(hands * dishes * terms).reshape(hands, dishes, terms)


def offsets(hands: int, dishes: int) -> IntervalParameters:
    return IntervalParameters("offsets", POINTING_TERMS, "arcsec", ARCSEC, places(hands, dishes, 2), np.ones(dishes))


def aperture_term(term: str, dishes: int) -> IntervalParameters:
    return IntervalParameters(term, (term,), UNITS[term], 1.0, places(1, dishes, 1), np.ones(dishes))


def numbered(kinds: Sequence[IntervalParameters], antennas: int) -> tuple[tuple[IntervalParameters, ...], np.ndarray]:
    """The kinds with their parameters one after another, and `Layout.shared_index`."""
    placed = []
    start = 0
    for kind in kinds:
        placed.append(replace(kind, index=kind.index + start))
        start += kind.index.size
    spread = [np.broadcast_to(kind.index, (2, antennas, len(kind.terms))) for kind in placed]
    return tuple(placed), np.ascontiguousarray(np.concatenate(spread, axis=2))


class Setting(NamedTuple):
    """What a kind may look at as it makes its shared parameters. `refined` has the names of all the solve's kinds."""

    solve: PointingSolve
    refined: set[str]
    components: Components
    layout: Layout
    intervals: list[Interval]


@dataclass(frozen=True)
class Point:
    """What the shared parameters make of the model.

    dish, dish_error: (antenna, term), added to every interval's own parameters.
    factors: layers that multiply the visibilities.
    motions: each gives a further addition (time, antenna, hand, term) to the dishes. No table keeps those.
    """

    refinement: Refinement
    dish: np.ndarray
    dish_error: np.ndarray
    factors: tuple[FactorLayer, ...] = ()
    motions: tuple[Callable[[Interval, Chunk], np.ndarray], ...] = ()


class Place(NamedTuple):
    """The samples of one chunk of an `interval`, and the `values` (by name) at which the model is linearised.

    hands: (correlation,). windows: (channel,), the index of each channel's among the interval's gain windows.
    """

    interval: Interval
    chunk: Chunk
    view: View
    hands: np.ndarray
    windows: np.ndarray
    values: dict[str, np.ndarray]


class SharedParameters(ABC):
    """`size` parameters that hold for the whole observation, and start at zero.

    longest_step: how far any of them may move before the linear model fails.
    dish_terms: the dish terms that `place` sets, which the table then keeps.
    by_window: whether each gain window has values of its own, so that a sample of the data must hold every window.
    """

    name: str
    size: int
    prior: Prior
    longest_step: float = np.inf
    dish_terms: tuple[str, ...] = ()
    by_window: bool = False

    @abstractmethod
    def place(self, values: np.ndarray, errors: np.ndarray, point: Point) -> Point:
        """The model with these values, whose uncertainties are `errors`."""

    @abstractmethod
    def change(self, step: np.ndarray, at: Place) -> ModelChange:
        """What a small `step` (size,) does to the model: the derivative of `place`."""

    @abstractmethod
    def gradient(self, gradient: ModelGradient, at: Place) -> np.ndarray:
        """The transpose of `change`: one chunk's part (size,) of the gradient."""

    def learn(self, mean: np.ndarray, variance: np.ndarray) -> None:
        """Adjust the prior to each parameter's posterior `mean` and `variance`."""
        self.prior.learn(mean, variance)

    def evidence_gradient(self, measured_offsets: float) -> np.ndarray | float:
        """What integrating over that many well-measured offsets, under a learned prior, adds to the gradient."""
        return 0.0

    def start(self, earlier: Solutions) -> np.ndarray:
        """The values that come closest to solutions of the same data and model."""
        return np.zeros(self.size)

    def learned(self) -> list[Learned]:
        """The sizes of its prior."""
        return []
