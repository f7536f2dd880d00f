"""Gains and dish parameters as a least-squares problem on the sums of one interval."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from psc_cli.running.lazy import unlocked_property
from psc_cli.solve.fitting import equations_kernel
from psc_cli.solve.fitting.optimiser import Normal

GainMode = Literal["none", "phase", "diagonal", "full"]
_DIRECTIONS = {"none": [], "phase": [1j], "diagonal": [1j, 1], "full": [1j, 1]}  # relative to a gain's own phase
_CLOSE = 1e-3  # of a sample's variance: a step that gains less moves the gains by under a twentieth of a sigma
_MOST_SCORED = 2500
_ROUNDING = 1e-14  # of a sum of squares in float64


class State(NamedTuple):
    """Gains (block, antenna, e, e), and the dish parameters (m,) that the blocks share."""

    gains: np.ndarray
    shared: np.ndarray


class Sums(NamedTuple):
    """Everything that the fit needs from the data.

    gram: (block, correlation, baseline, n + 1, n + 1), Hermitian: the basis and, last, the data.
    kept: (block, correlation, baseline), the number of samples less the outliers.
    about: the linearisation point, the dish parameters (m,) at which the basis was evaluated.
    """

    gram: np.ndarray
    kept: np.ndarray
    about: np.ndarray

    def held_at(self, layout: "Layout", shared: np.ndarray) -> "Sums":
        """The sums for diagonal gains alone, with the linear model taken at those dish parameters."""
        if not len(shared):
            return self
        shifts = (shared - self.about)[layout.block_index(len(self.gram))]
        return Sums(equations_kernel.held(self.gram, shifts, layout.pairs), self.kept, self.about[:0])

    def take(self, blocks: np.ndarray | slice) -> "Sums":
        return Sums(self.gram[blocks], self.kept[blocks], self.about)


@dataclass(frozen=True)
class Layout:
    """How an interval's parameters are arranged.

    A block is one slot of the gains' grid and one hand, or both hands for full Jones matrices.
    pairs: (baseline, 2). shared_index: (hand, antenna, term), the shared parameter behind each dish parameter.
    """

    mode: GainMode
    antennas: int
    pairs: np.ndarray
    shared_index: np.ndarray

    @property
    def rank(self) -> int:
        """The size e of a block's Jones matrices."""
        return 2 if self.mode == "full" else 1

    @property
    def free(self) -> int:
        """Real parameters for each element of a gain."""
        return len(_DIRECTIONS[self.mode])

    @property
    def shared_size(self) -> int:
        return int(self.shared_index.max(initial=-1)) + 1

    @property
    def basis_size(self) -> int:
        """How many basis vectors a cell has."""
        return self.rank**2 * (1 + 2 * self.shared_index.shape[2])

    @property
    def scored(self) -> np.ndarray:
        """The baselines from which the model's errors are judged: all, unless their scores would fill the memory."""
        return np.arange(0, len(self.pairs), 1 + len(self.pairs) // _MOST_SCORED)

    def without_dishes(self) -> "Layout":
        """The same gains, with every dish parameter held fixed."""
        return replace(self, shared_index=np.zeros((2, self.antennas, 0), np.int64))

    def block_index(self, blocks: int) -> np.ndarray:
        """`shared_index` for each block."""
        return self.shared_index[np.arange(blocks) % 2]

    def coefficients(self, state: State, about: np.ndarray) -> np.ndarray:
        """The model of each cell in terms of its basis."""
        shifts = (state.shared - about)[self.block_index(len(state.gains))]
        return equations_kernel.coefficients(state.gains, shifts, self.pairs)

    def by_antenna(self, values: np.ndarray) -> np.ndarray:
        """Sum (block, baseline) over each antenna's baselines."""
        places = (np.arange(len(values))[:, None, None] * self.antennas + self.pairs).ravel()
        totals = np.bincount(places, np.repeat(values.ravel(), 2), len(values) * self.antennas)
        return totals.reshape(len(values), self.antennas)


@dataclass(frozen=True)
class Equations:
    """The least-squares problem on some blocks' sums. Without dish parameters it is a `LeastSquares`."""

    layout: Layout
    sums: Sums

    def held_at(self, shared: np.ndarray) -> "Equations":
        return Equations(self.layout.without_dishes(), self.sums.held_at(self.layout, shared))

    def misfit(self, state: State) -> np.ndarray:
        """The weighted squared residual (block, baseline)."""
        return equations_kernel.costs(self.sums.gram, self.layout.coefficients(state, self.sums.about))

    def cost(self, state: State) -> np.ndarray:
        return self.misfit(state).sum(axis=1)

    @unlocked_property
    def _counts(self) -> np.ndarray:
        return np.maximum(self.sums.kept.sum(axis=(1, 2)), 1)

    @unlocked_property
    def power(self) -> np.ndarray:
        """The weighted squared data (block,)."""
        return self.sums.gram[..., -1, -1].real.sum(axis=(1, 2))

    def tolerance(self, cost: np.ndarray) -> np.ndarray:
        return _CLOSE * cost.clip(0) / self._counts + _ROUNDING * self.power

    def projections(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        """The model's coefficients, and the weighted product of the residual with the basis; each like the former."""
        model = self.layout.coefficients(state, self.sums.about)
        return model, equations_kernel.projections(self.sums.gram, model)

    def _units(self, gains: np.ndarray) -> np.ndarray:
        return np.exp(1j * np.angle(gains))[..., None] * np.array(_DIRECTIONS[self.layout.mode], complex)

    def normal(self, state: State) -> Normal:
        layout = self.layout
        blocks = len(state.gains)
        m = len(state.shared)
        units = self._units(state.gains)
        index = layout.block_index(blocks)
        n = units[0].size
        upper = np.zeros((blocks, n, n + m + 1))
        lower = np.zeros((m, m + 1))
        gram = self.sums.gram
        pairs = layout.pairs
        if layout.rank == 2:
            equations_kernel.add_full_normal(gram, self.projections(state)[1], state.gains, units, pairs, upper)
        else:
            gains = state.gains.reshape(blocks, -1)
            shifts = (state.shared - self.sums.about)[index]
            units = units.reshape(*gains.shape, layout.free)
            equations_kernel.add_normal(gram, gains, shifts, units, pairs, index, upper, lower)
        stride = 2 if layout.mode == "diagonal" else 1  # phases and amplitudes move the model at right angles
        return Normal(upper[..., :n], upper[..., n:-1], lower[:, :-1], upper[..., -1], lower[:, -1], stride)

    def moved(self, state: State, local: np.ndarray) -> State:
        units = self._units(state.gains)
        gains = state.gains + (units * local.reshape(units.shape)).sum(axis=-1)
        return State(gains / np.abs(gains) if self.layout.mode == "phase" else gains, state.shared)

    def relaxed(self, state: State) -> State:
        """The state after cheap steps that cannot raise the cost. Usually they leave nothing to do."""
        layout = self.layout
        gains = state.gains.copy()
        if layout.rank == 1 and layout.free:
            stop = self.cost(state), _CLOSE / 30 / self._counts
            equations_kernel.relax(
                self.sums.gram, layout.pairs, layout.mode == "phase", *stop, gains.reshape(len(gains), -1)
            )
        return State(gains, state.shared)

    def finished(self, state: State, blocks: np.ndarray, descend: Callable[["Equations", State], State]) -> State:
        gains = state.gains.copy()
        gains[blocks] = descend(replace(self, sums=self.sums.take(blocks)), State(gains[blocks], state.shared)).gains
        return State(gains, state.shared)
