"""Anderson acceleration (Walker & Ni 2011) of a joint fit's steps, and the measure of how far the fit has to go.

The sample's normal matrix is not quite that of all the data, and Gauss-Newton leaves out the curvature of the model.
So along some directions every step is too long or too short. The steps from the last few points show by how much: if
they change linearly with the point, the combination whose step is shortest lies nearest to the minimum.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from psc_cli.solve.joint.problem import Vector
from psc_cli.solve.joint.quadratic import Minimum
from psc_cli.solve.joint.step import FORCING, Step

_DEPTH = 5  # points
_SLOWEST = 0.5  # the factor by which accelerated steps are taken to shrink, unless they are seen to do better


class Advance(NamedTuple):
    """The `step` to take, and its length `distance` in sigma. After it about `left` remains, shrinking by `factor`."""

    step: Vector
    distance: float
    left: float
    factor: float

    def passes_to(self, tolerance: float) -> float:
        """About how many more passes that takes."""
        return max(1.0, float(np.log(tolerance / max(self.left, tolerance)) / np.log(self.factor)))


class StepHistory:
    """The last few points of a fit, each with the Gauss-Newton step from it."""

    def __init__(self) -> None:
        self._history: deque[tuple[Vector, Step]] = deque(maxlen=_DEPTH)
        self._distance = 0.0

    def advance(self, point: Vector, minimum: Minimum, *, is_new_objective: bool) -> Advance:
        """With new weights or priors, only the last step is used, and only to shorten one that turns back on it."""
        while is_new_objective and len(self._history) > 1:
            self._history.popleft()
        self._history.append((point, minimum.step))
        products = self._products([step for _, step in self._history], minimum)
        weights = _shortest(products.sum(axis=0))
        if is_new_objective and weights.min() < 0:
            weights = np.eye(len(weights))[-1]
        step = point.times(-1)
        for weight, (start, earlier_step) in zip(weights, self._history, strict=True):
            step = step.plus(start.plus(earlier_step.vector), weight)
        if is_new_objective and len(self._history) > 1:
            self._history.popleft()
        distance = float(np.sqrt(products[:, -1, -1].max()))
        factor = float(np.clip(distance / self._distance, FORCING, _SLOWEST)) if self._distance else _SLOWEST
        self._distance = distance
        shortest = np.sqrt(np.abs(weights @ products @ weights).max())
        return Advance(step, distance, float(shortest * factor / (1 - factor)), factor)

    def _products(self, steps: list[Step], minimum: Minimum) -> np.ndarray:
        """The steps' products with one another (measure, step, step), each as a mean of squared sigmas.

        The first measure is the change of chi-square for each measured parameter. That would hide a move of a few,
        such as the array's mean offset. So the others are the mean over the dishes, and that over each shared kind.
        """
        fitted = np.array([[first.vector.dot(second.normal_product) for first in steps] for second in steps])
        measures = [(fitted + fitted.T) / 2 / max(minimum.measured, 1)]
        scaled = [np.array([(step.vector.dishes / np.sqrt(minimum.variances.dishes)).ravel() for step in steps])]
        for name, variances in minimum.variances.shared.items():
            scaled.append(np.array([step.vector.shared[name] / np.sqrt(variances) for step in steps]))
        return np.array(measures + [moves @ moves.T / moves.shape[1] for moves in scaled])


def _shortest(products: np.ndarray) -> np.ndarray:
    """The weights, which sum to 1, of the shortest combination of vectors with those `products`."""
    lengths = np.sqrt(np.maximum(products.diagonal(), 1e-200))
    cosines = products / lengths / lengths[:, None] + FORCING**2 * np.eye(len(lengths))  # steps are no more exact
    weights = np.linalg.solve(cosines, lengths.min() / lengths) / lengths
    return weights / weights.sum()
