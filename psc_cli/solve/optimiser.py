"""Levenberg-Marquardt for least squares with many independent blocks of parameters and one shared set."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from psc_cli.execution import checkpoint

State = TypeVar("State")

_FEW_BLOCKS = 32
_LEAST_DAMPING = 1e-10  # keeps the unmeasurable directions, such as a common phase, from drifting


class Normal(NamedTuple):
    """Gauss-Newton normal equations [[local, cross], [cross^T, shared]] step = [local_slope, shared_slope].

    Shapes: local (block, n, n), cross (block, n, m), shared (m, m), local_slope (block, n), shared_slope (m,).
    """

    local: np.ndarray
    cross: np.ndarray
    shared: np.ndarray
    local_slope: np.ndarray
    shared_slope: np.ndarray


class Problem(Protocol[State]):
    """What the optimiser needs to know."""

    def cost(self, state: State) -> np.ndarray:
        """The sum of squares (block,)."""

    def normal(self, state: State) -> Normal: ...

    def moved(self, state: State, local: np.ndarray, shared: np.ndarray) -> State:
        """The state after a step."""

    def finished(self, state: State, blocks: np.ndarray, descend: Callable[["Problem[State]", State], State]) -> State:
        """The state after `descend` on those blocks alone. It is called only if there are no shared parameters."""


class Reduced(NamedTuple):
    """Normal equations with the blocks eliminated (the Schur complement).

    A block's step is `own - coupling @ shared_step`, where `matrix @ shared_step = slope`.
    """

    matrix: np.ndarray
    slope: np.ndarray
    own: np.ndarray
    coupling: np.ndarray


def damped(matrix: np.ndarray, damping: np.ndarray | float) -> np.ndarray:
    """Matrices (..., n, n) with their diagonals raised by a share of themselves. An empty row gets a 1."""
    out, index = matrix.copy(), np.arange(matrix.shape[-1])
    diagonal = out[..., index, index]
    out[..., index, index] = np.where(diagonal > 0, diagonal * (1 + np.asarray(damping)[..., None]), 1)
    return out


def eliminate(normal: Normal, damping: np.ndarray | float = 1e-14) -> Reduced:
    """Eliminate the blocks, each with its own damping. The default is too slight to pass for information."""
    sides = np.concatenate([normal.local_slope[..., None], normal.cross], axis=2)
    solved = np.linalg.solve(damped(normal.local, damping), sides)
    rows = normal.local_slope.size
    removed = normal.cross.reshape(rows, len(normal.shared)).T @ solved.reshape(rows, sides.shape[2])
    matrix = damped(normal.shared, np.max(damping)) - removed[:, 1:]
    return Reduced(matrix, normal.shared_slope - removed[:, 0], solved[..., 0], solved[..., 1:])


def minimise(problem: Problem[State], state: State, tolerance: np.ndarray, iterations: int = 60) -> State:
    """Descend until a step would gain less than `tolerance` (block,).

    Without shared parameters each block is a problem of its own, with its own damping.
    """
    cost, damping = problem.cost(state), np.full(len(tolerance), 1e-6)
    normal = problem.normal(state)
    coupled = len(normal.shared) > 0
    for left in range(iterations - 1, -1, -1):
        checkpoint()
        reduced = eliminate(normal, damping)
        shared = np.linalg.solve(reduced.matrix, reduced.slope)
        local = reduced.own - reduced.coupling @ shared
        expected = (local * normal.local_slope).sum(axis=1)
        trial = problem.moved(state, local, shared)
        trial_cost = problem.cost(trial)
        better, settled = trial_cost <= cost, expected <= tolerance
        if coupled:
            better[:] = trial_cost.sum() <= cost.sum()
            settled[:] = expected.sum() + shared @ normal.shared_slope <= tolerance.mean()
        if better.any():
            state = trial if better.all() else problem.moved(state, local * better[:, None], shared)
            cost = np.where(better, trial_cost, cost)
        if settled.all():
            break
        if settled.sum() > max(_FEW_BLOCKS, 0.75 * len(settled)):  # the stragglers go on alone
            return problem.finished(state, ~settled, partial(minimise, tolerance=tolerance[~settled], iterations=left))
        damping = np.where(better, np.maximum(damping / 10, _LEAST_DAMPING), np.maximum(damping * 10, 1e-3))
        if better.any():
            normal = problem.normal(state)
    return state
