"""What the joint fit needs from a kind of parameter.

Gains are fitted in every pass over the data. All other parameters belong either to each solution interval
(`IntervalParameters`), or to the whole observation (`SharedParameters`). `PhaseSlopes` go with the gains.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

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
    meaning: the cause of an `Effect`, in plain words.
    """

    name: str
    terms: tuple[str, ...]
    unit: str
    unit_size: float
    index: np.ndarray
    scales: np.ndarray
    is_learned: bool = False
    has_common: bool = True
    meaning: str = "the dishes' shapes"


def places(hands: int, dishes: int, terms: int) -> np.ndarray:
    """An `IntervalParameters.index` with every parameter apart."""
    return np.arange(hands * dishes * terms).reshape(hands, dishes, terms)


def offsets(hands: int, dishes: int) -> IntervalParameters:
    index = places(hands, dishes, 2)
    return IntervalParameters("offsets", POINTING_TERMS, "arcsec", ARCSEC, index, np.ones(dishes), meaning="pointing")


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


class PhaseSlopes(ABC):
    """A further phase of each gain, which is a slope times a rate that depends on the channel.

    Each antenna has one slope in each slot of the gains' grid. Their prior is learned, from its `widest`.
    """

    widest: float
    meaning: str

    @abstractmethod
    def rates(self, frequencies: np.ndarray, middles: np.ndarray) -> np.ndarray:
        """Radians for a unit slope at `frequencies`, in gain windows with those `middles`; all in Hz."""

    @abstractmethod
    def layer(self, slots: np.ndarray, values: np.ndarray, errors: np.ndarray) -> FactorLayer:
        """From slopes (slot, antenna), whose `errors` are infinite where they had no data."""

    @abstractmethod
    def learned(self, size: float) -> Learned:
        """The size of the prior."""

    def rates_in(self, interval: Interval, chunk: Chunk) -> np.ndarray:
        """Those of a chunk's channels."""
        middles = np.array([(window.low + window.high) / 2 for window in interval.gain_windows])
        channels = np.arange(len(chunk.band.frequencies))[chunk.channels]
        return self.rates(chunk.frequencies, middles[interval.windows_of(chunk.band.id, channels)])


class Setting(NamedTuple):
    """What a kind may look at as it makes its shared parameters. `refined` has the names of all the solve's kinds."""

    solve: PointingSolve
    refined: set[str]
    components: Components
    layout: Layout
    intervals: list[Interval]

    @property
    def band(self) -> tuple[float, float]:
        """The lowest and the highest frequency of the selected channels."""
        ms = self.components.forward.ms
        edges = np.array([ms.selected_edges(band) for band in ms.bands])
        return float(edges.min()), float(edges.max())

    @property
    def fwhm(self) -> float:
        """Of the beam in the middle of the first interval's window, in radians."""
        window = self.intervals[0].window
        return self.components.forward.beams[next(iter(window.channels))].fwhm((window.low + window.high) / 2)

    @property
    def channels(self) -> int:
        """How many distinct frequencies are selected."""
        return len(np.unique(self.components.forward.ms.selected_frequencies))

    @property
    def distances(self) -> np.ndarray:
        """(antenna,): metres from the middle of the array; NaN for an antenna without baselines."""
        positions = self.components.forward.ms.metadata.antennas.positions
        used = np.unique(self.layout.pairs)
        distances = np.full(len(positions), np.nan)
        distances[used] = np.linalg.norm(positions[used] - np.median(positions[used], axis=0), axis=1)
        return distances

    @property
    def is_inner(self) -> np.ndarray:
        """(antenna,): the half that lie nearest to the middle of the array."""
        return self.distances <= np.nanmedian(self.distances)

    @property
    def sees_hands_apart(self) -> bool:
        """Whether the data have both hands, each through its own feed alone."""
        forward = self.components.forward
        is_mixed = forward.model.derotated and any(band.feeds == "XY" for band in forward.ms.bands)
        return not is_mixed and all(len(band.parallel) == 2 for band in forward.ms.bands)

    @property
    def gains_span_channels(self) -> bool:
        """Whether any gain holds for more than one channel."""
        windows = (window for interval in self.intervals for window in interval.gain_windows)
        return any(some.stop - some.start > 1 for window in windows for some in window.channels.values())


@dataclass(frozen=True)
class Point:
    """What the shared parameters make of the model.

    dish, dish_error: (antenna, term), added to every interval's own parameters.
    factors: layers that multiply the visibilities.
    motions: each gives a further addition (time, antenna, hand, term) to the dishes. No table keeps those.
    absorbed: in beam widths, the most that refitted fluxes may hide of the array's mean offset.
    """

    refinement: Refinement
    dish: np.ndarray
    dish_error: np.ndarray
    factors: tuple[FactorLayer, ...] = ()
    motions: tuple[Callable[[Interval, Chunk], np.ndarray], ...] = ()
    absorbed: float = 0.0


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
    meaning: the cause of an `Effect`, in plain words; empty if it is no error of the instrument.
    is_nuisance: whether only its effect on the data matters, so that a fit may end while its values still trade.
    is_damped: whether it can move along curved valleys, so that its steps are damped; see `fit`.
    changes_responses: whether `change` gives any `ModelChange.responses`.
    """

    name: str
    size: int
    prior: Prior
    longest_step: float = np.inf
    dish_terms: tuple[str, ...] = ()
    by_window: bool = False
    meaning: str = ""
    is_nuisance: bool = False
    is_damped: bool = False
    changes_responses: bool = False

    @abstractmethod
    def place(self, values: np.ndarray, errors: np.ndarray, point: Point) -> Point:
        """The model with these values, whose uncertainties are `errors`."""

    @abstractmethod
    def change(self, step: np.ndarray, at: Place) -> ModelChange:
        """What a small `step` (size,) does to the model: the derivative of `place`."""

    @abstractmethod
    def gradient(self, gradient: ModelGradient, at: Place) -> np.ndarray:
        """The transpose of `change`: one chunk's part (size,) of the gradient."""

    def sampled(self, step: np.ndarray) -> np.ndarray:
        """As much of a step as the sample can stand for. This is a symmetric projection on the data's weights."""
        return step

    def unsampled(self, step: np.ndarray, product: np.ndarray) -> np.ndarray:
        """H times a `step`, given the `product` of the sample's H with its `sampled` part."""
        return product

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
        """The sizes of its prior. One of zero is not reported."""
        return []


class Terms(NamedTuple):
    """n real parameters that act on an antenna at one time. Parameter j adds its `factors` to field `fields[j]`.

    family: one of `engines.responses`, or GAIN for a factor on the response, or DISH for the model's dish terms.
    factors: complex (channel, hand, n). modes: (time mode,), by each of which all n are multiplied once more.
    """

    family: str
    fields: np.ndarray
    factors: np.ndarray
    modes: np.ndarray


GAIN = "gain"
DISH = "dish"


class DishParameters(SharedParameters):
    """Parameters (antenna, n) of which each antenna has its own. Their mean over the antennas stays zero.

    Those of one antenna trade strongly against one another, against its gains and against its offsets, but only weakly
    against another antenna's. So `dish_blocks` solves for all of one antenna's together.
    """

    @abstractmethod
    def terms(self, at: Place) -> Terms:
        """On a piece of the sample: an antenna's first parameters (time mode, term). Usually those are all."""

    def survey(self, jacobian: Any) -> np.ndarray | None:
        """If an antenna has more parameters than `terms`, the diagonal of H (antenna, parameter) for the others."""
        return None
