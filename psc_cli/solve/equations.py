"""Gains and dish parameters as a least-squares problem on the sums of one interval."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from psc_cli.solve import equations_kernel
from psc_cli.solve.optimiser import Normal

GainMode = Literal["none", "phase", "diagonal", "full"]
_DIRECTIONS = {"none": [], "phase": [1j], "diagonal": [1j, 1], "full": [1j, 1]}  # relative to a gain's own phase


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
        model = layout.coefficients(
            State(np.ones((len(self.gram), layout.antennas, 1, 1), complex), shared), self.about
        )
        gram = np.empty((*self.kept.shape, 2, 2), complex)
        gram[..., 0, 0] = np.einsum("...i,...ij,...j", model, self.gram[..., :-1, :-1], model)
        gram[..., 0, 1] = np.einsum("...i,...i", model, self.gram[..., :-1, -1])
        gram[..., 1, 0], gram[..., 1, 1] = gram[..., 0, 1].conj(), self.gram[..., -1, -1]
        return Sums(gram, self.kept, self.about[:0])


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
    """The `Problem` of one interval.

    prior: (m,), the precision with which each shared parameter is held towards zero.
    restraint: likewise towards the linearisation point. It is the trust region, and vanishes as the steps settle.
    """

    layout: Layout
    sums: Sums
    prior: np.ndarray
    restraint: np.ndarray | float = 0.0

    def misfit(self, state: State) -> np.ndarray:
        """The weighted squared residual (block, baseline)."""
        return equations_kernel.costs(self.sums.gram, self.layout.coefficients(state, self.sums.about))

    def cost(self, state: State) -> np.ndarray:
        penalty = self.prior * state.shared**2 + self.restraint * (state.shared - self.sums.about) ** 2
        return self.misfit(state).sum(axis=1) + penalty.sum() / len(state.gains)

    def projections(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        """The model's coefficients, and the weighted product of the residual with the basis; each like the former."""
        model = self.layout.coefficients(state, self.sums.about)
        return model, equations_kernel.projections(self.sums.gram, model)

    def _units(self, gains: np.ndarray) -> np.ndarray:
        return np.exp(1j * np.angle(gains))[..., None] * np.array(_DIRECTIONS[self.layout.mode], complex)

    def normal(self, state: State) -> Normal:
        layout, blocks, m = self.layout, len(state.gains), len(state.shared)
        units, index = self._units(state.gains), layout.block_index(blocks)
        n = units[0].size
        upper, lower = np.zeros((blocks, n, n + m + 1)), np.zeros((m, m + 1))
        equations_kernel.add_normal(
            self.sums.gram,
            layout.coefficients(state, self.sums.about),
            state.gains,
            (state.shared - self.sums.about)[index],
            units,
            layout.pairs,
            index.reshape(blocks, index[0].size),
            upper,
            lower,
        )
        shared, slope = (
            lower[:, :-1] + np.diag(self.prior + self.restraint),
            lower[:, -1] - self.prior * state.shared,
        )
        slope -= self.restraint * (state.shared - self.sums.about)
        return Normal(upper[..., :n], upper[..., n:-1], shared, upper[..., -1], slope)

    def moved(self, state: State, local: np.ndarray, shared: np.ndarray) -> State:
        units = self._units(state.gains)
        gains = state.gains + (units * local.reshape(units.shape)).sum(axis=-1)
        return State(gains / np.abs(gains) if self.layout.mode == "phase" else gains, state.shared + shared)

    def finished(self, state: State, blocks: np.ndarray, descend: Callable[["Equations", State], State]) -> State:
        sums, gains = Sums(self.sums.gram[blocks], self.sums.kept[blocks], self.sums.about), state.gains.copy()
        gains[blocks] = descend(replace(self, sums=sums), State(gains[blocks], state.shared)).gains
        return State(gains, state.shared)
