"""The parameters of a joint fit, and the model that they make. A client and its workers each build the same one."""

import hashlib
import threading
from typing import NamedTuple

import numpy as np

from psc_cli.ms.dataset import Chunk
from psc_cli.sky.refinement import Refinement
from psc_cli.solve.fitting.equations import Layout
from psc_cli.solve.intervals import Interval
from psc_cli.solve.joint.components import Components
from psc_cli.solve.joint.model import JointModel, ModelGradient
from psc_cli.solve.joint.parameters import IntervalParameters, PhaseSlopes, Place, Point, SharedParameters

Values = dict[str, np.ndarray]  # of the shared kinds, by name


class Vector(NamedTuple):
    """A number for every parameter but the gains.

    dishes: (interval, m), or (m,) for one interval alone. They are in units of their ranges.
    """

    dishes: np.ndarray
    shared: Values

    def plus(self, other: "Vector", factor: float = 1.0) -> "Vector":
        """This plus `factor` times the other."""
        shared = {name: values + factor * other.shared[name] for name, values in self.shared.items()}
        return Vector(self.dishes + factor * other.dishes, shared)

    def times(self, factor: float) -> "Vector":
        return Vector(factor * self.dishes, {name: factor * values for name, values in self.shared.items()})

    def dot(self, other: "Vector") -> float:
        shared = sum(values @ other.shared[name] for name, values in self.shared.items())
        return float(np.vdot(self.dishes, other.dishes) + shared)


class ModelState(NamedTuple):
    """The `values` of the shared kinds, the `point` that they make, and the `model` there."""

    values: Values
    point: Point
    model: JointModel

    def place(self, interval: Interval, chunk: Chunk, dish: np.ndarray, windows: np.ndarray) -> Place:
        """The parallel hands of a chunk, with the interval's own `dish` terms (antenna, hand, term)."""
        dish = (dish + self.point.dish[:, None])[None]
        for motion in self.point.motions:
            dish = dish + motion(interval, chunk)
        band = chunk.band
        names = tuple(band.correlations[k] for k in band.parallel)
        view = self.model.forward.view(chunk, dish[:, :, None], names)
        return Place(interval, chunk, view, band.hands[band.parallel, 0], windows, self.values)


class Problem:
    """Each of `intervals` has the m parameters of `layout`, of the kinds in `by_interval`. All have the `shared` ones.

    ranges: (m,), the change in each that remakes the beam.
    term_index: (hand, antenna, term of the model), the parameter behind each dish term; -1 if it is none of the m.
    slopes: any that the gains have.
    """

    def __init__(
        self,
        components: Components,
        layout: Layout,
        intervals: list[Interval],
        ranges: np.ndarray,
        by_interval: tuple[IntervalParameters, ...],
        shared: tuple[SharedParameters, ...],
        slopes: PhaseSlopes | None = None,
    ) -> None:
        self.components = components
        self.forward = components.forward
        self.layout = layout
        self.intervals = intervals
        self.ranges = ranges
        self.by_interval = by_interval
        self.shared = shared
        self.slopes = slopes
        self.fitted_terms = [self.forward.terms.index(term) for kind in by_interval for term in kind.terms]
        self.term_index = np.full((2, layout.antennas, len(self.forward.terms)), -1)
        self.term_index[..., self.fitted_terms] = layout.shared_index
        self._states: dict[bool, ModelState] = {}
        self._lock = threading.Lock()

    @property
    def needs_every_window(self) -> bool:
        """Whether the sample must hold every gain window."""
        return any(kind.by_window for kind in self.shared)

    def zeros(self) -> Vector:
        return self.no_gradient()._replace(dishes=np.zeros((len(self.intervals), len(self.ranges))))

    def no_gradient(self) -> Vector:
        """Zeros for one interval."""
        return Vector(np.zeros(len(self.ranges)), {kind.name: np.zeros(kind.size) for kind in self.shared})

    def point(self, values: Values, errors: Values | None = None) -> Point:
        """What those values of the shared kinds make of the model."""
        dish = np.zeros(self.term_index.shape[1:])
        point = Point(Refinement(1.0, []), dish, dish)
        for kind in self.shared:
            point = kind.place(values[kind.name], errors[kind.name] if errors else np.zeros(kind.size), point)
        return point

    def state(self, values: Values, *, for_faint: bool = False) -> ModelState:
        """All the tasks of a pass share its engines. The one that is only `for_faint` components lags behind."""
        key = fingerprint(values)
        with self._lock:
            latest = self._states.get(for_faint)
            if latest is None or fingerprint(latest.values) != key:
                point = self.point(values)
                model = JointModel(self.components, point.refinement, latest and latest.model)
                self._states[for_faint] = ModelState(values, point, model)
            return self._states[for_faint]

    def spread(self, dishes: np.ndarray) -> np.ndarray:
        """One interval's parameters (m,), as dish terms (antenna, hand, term) in their own units."""
        return np.append(dishes * self.ranges, 0)[self.term_index].swapaxes(0, 1)

    def gradient(self, gradient: ModelGradient, at: Place) -> Vector:
        """One chunk's part of the gradient, for its interval and for the shared kinds."""
        return Vector(
            self.dish_gradient(gradient.dish), {kind.name: kind.gradient(gradient, at) for kind in self.shared}
        )

    def dish_gradient(self, gradient: np.ndarray) -> np.ndarray:
        """The transpose of `spread`, for a `ModelGradient.dish`."""
        terms = gradient.sum(axis=0).swapaxes(0, 1)[..., self.fitted_terms]
        return np.bincount(self.layout.shared_index.ravel(), terms.ravel(), len(self.ranges)) * self.ranges


def fingerprint(values: Values) -> bytes:
    return hashlib.sha1(b"".join(array.tobytes() for array in values.values()), usedforsecurity=False).digest()
