"""A Gauss-Newton step, by preconditioned conjugate gradients (Nocedal & Wright 2006, algorithms 5.3 and 7.1).

The step s from a point x solves (H + P) s = g - P x, for the data's gradient g, their normal matrix H and the priors'
precision P.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from psc_cli.solve.joint.preconditioner import Preconditioner
from psc_cli.solve.joint.problem import Vector

FORCING = 0.1  # the fraction of a step that may be left unsolved. The sample's own H is no more accurate than that
_MOST_ITERATIONS = 50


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
    normal_product: Callable[[Vector], Vector],
    preconditioner: Preconditioner,
    negligible: float,
) -> Step:
    """The iteration also ends once what is left would lower chi-square by less than `negligible`."""

    def free_only(vector: Vector) -> Vector:
        return vector._replace(dishes=np.where(preconditioner.free, vector.dishes, 0))

    def product(vector: Vector) -> Vector:
        return free_only(normal_product(free_only(vector)))

    # The first step is the exact one for the dishes alone. It leaves no residual in their rows, which is just as well,
    # since their P x is not to be had.
    right_hand_side = free_only(gradient).dishes + preconditioner.dish_product(point.dishes)
    dishes = preconditioner.smoothed(right_hand_side[..., None])[..., 0] - point.dishes
    step = Vector(dishes, point.times(0).shared)
    step_product = product(step)
    residual = Vector(np.zeros_like(dishes), {})
    for space in preconditioner.spaces:
        name = space.kind.name
        prior_product = space.kind.prior.precision_times(point.shared[name])
        residual.shared[name] = gradient.shared[name] - prior_product - step_product.shared[name]

    direction, direction_prior_product = preconditioner.solve(residual)
    remaining = residual.dot(direction)
    lowered = 0.0
    iterations = 0
    while remaining > 0 and iterations < _MOST_ITERATIONS:
        iterations += 1
        direction_product = product(direction)
        whole_product = direction_product.plus(direction_prior_product)
        curvature = direction.dot(whole_product)
        if not curvature > 0:  # only by rounding
            break
        length = remaining / curvature
        step = step.plus(direction, length)
        step_product = step_product.plus(direction_product, length)
        residual = residual.plus(whole_product, -length)
        lowered += length * remaining
        solved, solved_prior_product = preconditioner.solve(residual)
        earlier = remaining
        remaining = residual.dot(solved)
        if remaining < max(FORCING**2 * lowered, negligible):
            break
        direction = solved.plus(direction, remaining / earlier)
        direction_prior_product = solved_prior_product.plus(direction_prior_product, remaining / earlier)
    return Step(step, step_product, iterations)
