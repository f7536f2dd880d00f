"""A Gauss-Newton step, by preconditioned conjugate gradients (Nocedal & Wright 2006, algorithms 5.3 and 7.1).

The step s from a point x solves (H + P) s = g - P x, for the data's gradient g, their normal matrix H and the priors'
precision P. The dish parameters are eliminated exactly, and the iteration runs on the Schur complement.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from psc_cli.solve.joint.preconditioner import Preconditioner
from psc_cli.solve.joint.problem import Values, Vector

FORCING = 0.1  # the fraction of a step that may be left unsolved. The sample's own H is no more accurate than that
_MOST_ITERATIONS = 50

NormalProduct = Callable[[Values, Callable[[np.ndarray], np.ndarray]], tuple[Vector, Vector]]  # as the Jacobian's


class Step(NamedTuple):
    """A `vector`, H times it, and the number of `iterations` that it took."""

    vector: Vector
    normal_product: Vector
    iterations: int

    def plus(self, other: "Step") -> "Step":
        products = self.normal_product.plus(other.normal_product)
        return Step(self.vector.plus(other.vector), products, self.iterations + other.iterations)


def gauss_newton_step(
    point: Vector,
    gradient: Vector,
    normal_product: NormalProduct,
    preconditioner: Preconditioner,
    negligible: float,
    damping: Values,
) -> Step:
    """The iteration also ends once what is left would lower chi-square by less than `negligible`.

    `damping` is added to the diagonal of H + P, for any of the shared kinds.
    """
    solve = preconditioner.solver(damping)

    free = preconditioner.free

    def smoothed(rows: np.ndarray) -> np.ndarray:
        return preconditioner.smoothed(rows[..., None])[..., 0]

    def with_dishes(shared: Values, dishes_for: Callable[[np.ndarray], np.ndarray]) -> tuple[Vector, Vector]:
        """Dish parameters that are not free follow their prior, but do nothing to the data."""
        whole = []

        def free_dishes(rows: np.ndarray) -> np.ndarray:
            whole.append(dishes_for(np.where(free, rows, 0)))
            return np.where(free, whole[0], 0)

        product = normal_product(shared, free_dishes)[1]
        return Vector(whole[0], shared), product._replace(dishes=np.where(free, product.dishes, 0))

    def prior_product(values: Values) -> Vector:
        return _shared({kind.name: kind.prior.precision_times(values[kind.name]) for kind in preconditioner.kinds})

    # The first step is the exact one for the dishes alone. It leaves no residual in their rows, and no later one adds
    # any. That is just as well, since their P x is not to be had.
    right_hand_side = np.where(free, gradient.dishes, 0) + preconditioner.dish_product(point.dishes)
    step, step_product = with_dishes(point.times(0).shared, lambda _: smoothed(right_hand_side) - point.dishes)
    residual = _shared(gradient.shared).plus(prior_product(point.shared), -1).plus(_shared(step_product.shared), -1)

    direction = _shared(solve(residual.shared))
    remaining = residual.dot(direction)
    lowered = 0.0
    iterations = 0
    while remaining > 0 and iterations < _MOST_ITERATIONS:
        iterations += 1
        whole_direction, product = with_dishes(direction.shared, lambda rows: -smoothed(rows))
        reduced_product = _shared(product.shared).plus(prior_product(direction.shared))
        for name, diagonal in damping.items():
            reduced_product.shared[name] += diagonal * direction.shared[name]
        curvature = direction.dot(reduced_product)
        if not curvature > 0:  # only by rounding
            break
        length = remaining / curvature
        step = step.plus(whole_direction, length)
        step_product = step_product.plus(product, length)
        residual = residual.plus(reduced_product, -length)
        lowered += length * remaining
        solved = _shared(solve(residual.shared))
        earlier = remaining
        remaining = residual.dot(solved)
        if remaining < max(FORCING**2 * lowered, negligible):
            break
        direction = solved.plus(direction, remaining / earlier)
    return Step(step, step_product, iterations)


def _shared(values: Values) -> Vector:
    return Vector(np.zeros(0), values)
