"""What one interval says about the parameters that tie the intervals together, with its gains fitted and eliminated."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from psc_cli.engines.forward import ForwardModel
from psc_cli.solve import equations_kernel
from psc_cli.solve.equations import Equations, State
from psc_cli.solve.fit import Fit, derivative_rounding, freedom
from psc_cli.solve.kinds.protocol import Derivatives, Residuals
from psc_cli.solve.model_error import Scatter, dish_scatter
from psc_cli.solve.noise import Noise
from psc_cli.solve.optimiser import Normal, eliminate
from psc_cli.solve.solver import IntervalSolver
from psc_cli.solve.sweep import Loaded, Sweeper, Visitor


class Weighting(NamedTuple):
    """How an interval's samples count: the noise for robust weights, and the `variance` of a sample of unit weight."""

    noise: Noise | None
    variance: float


@dataclass(frozen=True)
class Linearised:
    """One interval at given dish parameters. Slopes and normal matrices are those of -chi-square / 2 on `weighting`.

    excess: chi-square for each of `freedom` complex samples. slope: (m,).
    normal: (m, m + k), with the dish parameters and with the shared kinds' directions; None unless it was asked for.
    """

    gains: np.ndarray
    weighting: Weighting
    excess: float
    freedom: float
    scatter: Scatter
    slope: np.ndarray
    normal: np.ndarray | None


class Gathering:
    """Sums what the shared kinds need over some intervals of one field. It is the `Visitor` of each one's last sweep.

    slopes: (size,) for each kind. normal: (k, k), among the directions of the kinds in `sizes`, which counts them.
    Without `sizes`, no normal matrix is made at all.
    surveys: for each kind that is `surveyed`, the results of `Derivatives.survey`.
    """

    def __init__(self, derivatives: dict[str, Derivatives], sizes: dict[str, int] | None, surveyed: list[str]) -> None:
        self.derivatives, self.sizes, self.is_renewing = derivatives, sizes or {}, sizes is not None
        self.columns = sum(self.sizes.values())
        self.slopes: dict[str, np.ndarray | float] = dict.fromkeys(derivatives, 0.0)
        self.surveys: dict[str, list[np.ndarray]] = {name: [] for name in surveyed}
        self.normal = np.zeros((self.columns, self.columns))

    def start(self, sweeper: Sweeper, state: State, variance: float) -> Visitor | None:
        self._sweeper, self._state, self._precision = sweeper, state, 2 / variance
        self._with_gains = np.zeros((*state.gains.shape[:2], 2, self.columns))
        self._with_dishes, self._among = np.zeros((len(state.shared), self.columns)), np.zeros_like(self.normal)
        return self if self.derivatives else None

    def visit(self, loaded: Loaded, model: np.ndarray, weight: np.ndarray) -> tuple:
        sweeper, chunk, gains = self._sweeper, loaded.chunk, self._state.gains[..., 0, 0]
        window_of = np.repeat(loaded.windows, np.diff(loaded.cells.edges))
        window_of = np.pad(window_of, (weight.shape[2] - len(window_of), 0))  # channels before the first have no weight
        slots = sweeper.interval.time_slots(chunk.times)[chunk.time_index]
        blocks = (slots[:, None, None] * sweeper.grid[1] + window_of) * 2 + loaded.targets[:, None]
        both = gains[blocks, chunk.antenna1[:, None, None]] * gains[blocks, chunk.antenna2[:, None, None]].conj()
        weight = weight * self._precision
        weighted = (weight * both.conj() * (loaded.samples.data - both * model[:, :, 0])).astype(np.complex64)
        forward, weight = sweeper.inputs.model, (weight * np.abs(both) ** 2).astype(np.float32)
        assert isinstance(forward, ForwardModel)
        names = tuple(chunk.band.correlations[k] for k in loaded.correlations)
        view = forward.view(chunk, sweeper.dish(self._state.shared), names, True)
        at = Residuals(chunk, view, model, weighted, weight, loaded.targets, sweeper.interval, window_of)
        slopes = {name: own.slope(at) for name, own in self.derivatives.items()}
        surveys = {name: self.derivatives[name].survey(at) for name in self.surveys}
        return slopes, surveys, self._products(at, blocks) if self.columns else None

    def _products(self, at: Residuals, blocks: np.ndarray) -> tuple:
        """Of the directions' columns with the gains' derivatives in some blocks, the dishes', and one another."""
        columns = np.concatenate(
            [self.derivatives[name].columns(at) for name in self.sizes], axis=-1, dtype=np.complex64
        )
        used, places = np.unique(blocks, return_inverse=True)
        with_gains, with_dishes = np.zeros((len(used), *self._with_gains.shape[1:])), np.zeros_like(self._with_dishes)
        rows = places.reshape(blocks.shape), at.chunk.antenna1, at.chunk.antenna2
        index, basis = self._sweeper.layout.shared_index[at.hands], self._sweeper.basis(at.model)
        equations_kernel.add_columns(*rows, index, basis, at.weight, columns, with_gains, with_dishes)
        among, root = np.zeros_like(self._among), np.sqrt(at.weight, dtype=float)[..., None]
        for part in columns.real, columns.imag:
            scaled = (part * root).reshape(-1, self.columns)
            among += scaled.T @ scaled
        return used, with_gains, with_dishes, among

    def merge(self, found: tuple) -> None:
        slopes, surveys, products = found
        for name, slope in slopes.items():
            self.slopes[name] = self.slopes[name] + slope
        for name, survey in surveys.items():
            self.surveys[name].append(survey)
        if products:
            used, with_gains, with_dishes, among = products
            self._with_gains[used] += with_gains
            self._with_dishes += with_dishes
            self._among += among

    def reduce(self, found: Fit) -> np.ndarray:
        """Eliminate the interval's gains. Adds to `normal`, and gives that of `Linearised`."""
        own, m, precision = found.normal, len(found.state.shared), self._precision
        matrix = found.reduced.matrix
        if self.columns:
            sizes = np.maximum(np.abs(found.state.gains[..., 0]), 1e-150)[..., None]
            with_gains = (self._with_gains / sizes)[:, :, : found.equations.layout.free] / precision
            cross = np.concatenate([own.cross, with_gains.reshape(*own.local_slope.shape, self.columns)], axis=2)
            with_dishes, among = self._with_dishes / precision, self._among / precision
            shared = np.block([[own.shared, with_dishes], [with_dishes.T, among]])
            matrix = eliminate(Normal(own.local, cross, shared, own.local_slope, np.zeros(len(shared)))).matrix
            self.normal += precision * matrix[m:, m:] * (np.diag(among) > 0)
        rows = matrix[:m] - np.eye(m, len(matrix)) * found.equations.prior[:, None]
        return precision * rows * (own.shared.diagonal() > found.equations.prior)[:, None]  # no data, no rounding

    def finish(self) -> None:
        for name, own in self.derivatives.items():
            self.slopes[name] = self.slopes[name] + own.finish()


def held_fit(
    sweeper: Sweeper,
    robust: bool,
    start: State,
    priors: np.ndarray,
    weighting: Weighting | None,
    gathering: Gathering | None = None,
) -> tuple[Fit, Weighting, float]:
    """The fit of the gains at the dish parameters of `start`, whose gains may be empty, with the number of samples.

    The dish parameters get Gaussian `priors` (m,), which matter only to the fit's covariance.
    """
    solver = IntervalSolver(sweeper.holding(start.shared), np.zeros(0), robust, weighting and weighting.noise)
    alone = solver.free_fit(None, start.gains if start.gains.size else None)
    variance = max(alone.variance, derivative_rounding(sweeper.layout, alone.equations.sums))
    # The last sweep's weights again: only on those is the gains' slope zero. What was left of it would swamp the
    # slope of any parameter that the gains nearly imitate.
    last, noise = solver.weighted_by
    weighting, state = weighting or Weighting(noise, variance), State(alone.state.gains, start.shared)
    visitor = gathering.start(sweeper, state, weighting.variance) if gathering else None
    sums, _ = sweeper.sweep(start.shared, last and State(last.gains, start.shared), noise, visitor)
    return Fit(Equations(sweeper.layout, sums, variance / 2 / priors**2), state, variance), weighting, solver.samples


def linearise(
    sweeper: Sweeper, robust: bool, start: State, ranges: np.ndarray, weighting: Weighting | None, gathering: Gathering
) -> Linearised:
    """Without a `weighting`, a new one is measured."""
    found, used, _ = held_fit(sweeper, robust, start, ranges, weighting, gathering)

    def summary() -> Linearised:
        slope = (found.normal.shared_slope + found.equations.prior * start.shared) * 2 / used.variance
        left = max(freedom(sweeper.layout, found.equations.sums), 0)
        own = Linearised(
            found.state.gains, used, found.variance / used.variance, left, dish_scatter(found), slope, None
        )
        return replace(own, normal=gathering.reduce(found)) if gathering.is_renewing else own

    return sweeper.pool.call(summary)
