"""Least squares with many blocks of parameters: Levenberg-Marquardt in each, and their elimination."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from psc_cli.running.pool import checkpoint

State = TypeVar("State")

_FEW_BLOCKS = 8
_LEAST_DAMPING = 1e-10  # keeps the unmeasurable directions, such as a common phase, from drifting


class Normal(NamedTuple):
    """Gauss-Newton normal equations [[local, cross], [cross^T, shared]] step = [local_slope, shared_slope].

    Shapes: local (block, n, n), cross (block, n, m), shared (m, m), local_slope (block, n), shared_slope (m,).
    A block's parameters are coupled only to those a multiple of `stride` away.
    """

    local: np.ndarray
    cross: np.ndarray
    shared: np.ndarray
    local_slope: np.ndarray
    shared_slope: np.ndarray
    stride: int = 1

    def solved(self, right_hand_sides: np.ndarray, damping: np.ndarray | float = 1e-14) -> np.ndarray:
        """local^-1 right_hand_sides (block, n, k). The default damping is too slight to pass for information."""
        out = np.empty_like(right_hand_sides)
        for rows in (slice(start, None, self.stride) for start in range(self.stride)):
            out[:, rows] = np.linalg.solve(damped(self.local[:, rows, rows], damping), right_hand_sides[:, rows])
        return out


class LeastSquares(Protocol[State]):
    """Independent blocks, with no shared parameters."""

    def cost(self, state: State) -> np.ndarray:
        """The sum of squares (block,)."""

    def normal(self, state: State) -> Normal: ...

    def tolerance(self, cost: np.ndarray) -> np.ndarray:
        """The gain (block,) that no longer matters."""

    def moved(self, state: State, local: np.ndarray) -> State:
        """The state after a step."""

    def finished(self, state: State, blocks: np.ndarray, descend: Callable[["LeastSquares", State], State]) -> State:
        """The state after `descend` on those blocks alone."""


class Reduced(NamedTuple):
    """Normal equations with the blocks eliminated (the Schur complement).

    A block's step is `own - coupling @ shared_step`, where `matrix @ shared_step = slope`.
    """

    matrix: np.ndarray
    slope: np.ndarray
    own: np.ndarray
    coupling: np.ndarray


def damped(matrix: np.ndarray, damping: np.ndarray | float) -> np.ndarray:
    """Matrices (..., n, n) with their diagonals raised by a fraction of themselves. An empty row gets a 1."""
    out = matrix.copy()
    index = np.arange(matrix.shape[-1])
    diagonal = out[..., index, index]
    out[..., index, index] = np.where(diagonal > 0, diagonal * (1 + np.asarray(damping)[..., None]), 1)
    return out


def eliminate(normal: Normal, damping: np.ndarray | float = 1e-14) -> Reduced:
    """Eliminate the blocks, each with its own damping."""
    right_hand_sides = np.concatenate([normal.local_slope[..., None], normal.cross], axis=2)
    solved = normal.solved(right_hand_sides, damping)
    rows = normal.local_slope.size
    removed = normal.cross.reshape(rows, len(normal.shared)).T @ solved.reshape(rows, right_hand_sides.shape[2])
    matrix = normal.shared + np.max(damping) * np.diag(normal.shared.diagonal()) - removed[:, 1:]
    return Reduced(matrix, normal.shared_slope - removed[:, 0], solved[..., 0], solved[..., 1:])


def minimise(problem: LeastSquares[State], state: State, iterations: int = 60) -> State:
    """Descend in each block, with a damping of its own, until a step would gain less than the problem's tolerance."""
    cost = problem.cost(state)
    normal = problem.normal(state)
    damping = np.full(len(cost), 1e-6)
    for left in range(iterations - 1, -1, -1):
        checkpoint()
        step = eliminate(normal, damping).own
        trial = problem.moved(state, step)
        trial_cost = problem.cost(trial)
        better = trial_cost <= cost
        settled = (step * normal.local_slope).sum(axis=1) <= problem.tolerance(cost)
        if better.any():
            state = trial if better.all() else problem.moved(state, step * better[:, None])
            cost = np.where(better, trial_cost, cost)
        if settled.all():
            break
        if settled.sum() > max(_FEW_BLOCKS, 0.75 * len(settled)):  # the stragglers go on alone
            return problem.finished(state, ~settled, partial(minimise, iterations=left))
        damping = np.where(better, np.maximum(damping / 10, _LEAST_DAMPING), np.maximum(damping * 10, 1e-3))
        if better.any():
            normal = problem.normal(state)
    return state
