"""A batch of gain blocks at given dish parameters: their best gains, and the totals that outlive their sums."""

import operator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from psc_cli.running.lazy import unlocked_property
from psc_cli.solve.fitting import equations_kernel
from psc_cli.solve.fitting.equations import Equations, State
from psc_cli.solve.fitting.optimiser import Normal, Reduced, eliminate, minimise


class Totals(NamedTuple):
    """What blocks say with their gains eliminated. Those of an interval's batches add up.

    matrix, slope: the normal equations of the dish parameters (m,). scores: each `scored` baseline's part of it.
    misfit, kept: (baseline,), the weighted squared residual and the number of samples. power: the same of the data.
    gains: how many real parameters those have. votes: (m,), how many blocks have data on each dish parameter.
    """

    matrix: np.ndarray
    slope: np.ndarray
    scores: np.ndarray
    misfit: np.ndarray
    kept: np.ndarray
    power: float
    gains: int
    votes: np.ndarray

    def plus(self, other: "Totals") -> "Totals":
        return Totals._make(map(operator.add, self, other))

    @property
    def freedom(self) -> float:
        """The number of complex samples, less half the real parameters that they are spent on."""
        return float(self.kept.sum() - (self.gains + np.count_nonzero(self.votes)) / 2)


@dataclass(frozen=True)
class Blocks:
    """Equations, and the state of their blocks."""

    equations: Equations
    state: State

    @classmethod
    def fitted(cls, equations: Equations, start: State) -> tuple[Self, np.ndarray]:
        """With the best gains for the dish parameters of `start`; and by how much they lower each block's cost."""
        if not equations.layout.free:
            return cls(equations, start), np.zeros(len(start.gains))
        held = equations.held_at(start.shared)
        alone = State(start.gains, start.shared[:0])
        before = held.cost(alone)
        alone = held.relaxed(alone)
        blocks = cls(equations, State(alone.gains, start.shared))
        after = held.cost(alone)
        # With dish parameters the normal equations are needed anyway, and show whether that was enough.
        if (
            not len(start.shared)
            or (blocks.reduced.own * blocks.normal.local_slope).sum() > held.tolerance(after).sum()
        ):
            alone = minimise(held, alone)
            blocks = cls(equations, State(alone.gains, start.shared))
            after = held.cost(alone)
        return blocks, before - after

    @unlocked_property
    def normal(self) -> Normal:
        return self.equations.normal(self.state)

    @unlocked_property
    def reduced(self) -> Reduced:
        return eliminate(self.normal)

    @unlocked_property
    def present(self) -> np.ndarray:
        """Which antennas have data (block, antenna)."""
        return self.equations.layout.by_antenna(self.equations.sums.kept.sum(axis=1)) > 0

    def votes(self, voters: np.ndarray) -> np.ndarray:
        """How many of the `voters` (block, antenna) each dish parameter has."""
        index = self.equations.layout.block_index(len(voters))
        return np.bincount(index[voters].ravel(), minlength=len(self.state.shared))

    def totals(self) -> Totals:
        equations = self.equations
        layout = self.equations.layout
        gains, shared = self.state
        scores = np.zeros((len(layout.scored), len(shared)))
        matrix = np.zeros((0, 0))
        slope = np.zeros(0)
        if len(shared):
            model, products = equations.projections(self.state)
            coupling = np.ascontiguousarray(self.reduced.coupling).reshape(*gains.shape[:2], layout.free, len(shared))
            index = layout.block_index(len(gains))
            flat = gains.reshape(len(gains), -1)
            equations_kernel.add_scores(products, model, flat, layout.pairs, layout.scored, index, coupling, scores)
            matrix = self.reduced.matrix
            slope = self.reduced.slope
        count = self.present.sum() * layout.rank**2 * layout.free - self.present.any(axis=1).sum() * min(layout.free, 1)
        misfit = equations.misfit(self.state).sum(axis=0)
        kept = equations.sums.kept.sum(axis=(0, 1))
        return Totals(matrix, slope, scores, misfit, kept, equations.power.sum(), count, self.votes(self.present))
