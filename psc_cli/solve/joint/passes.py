"""The tasks of a joint fit that read the data. Each takes one interval, predicts it once and fits its gains.

A task's result depends on nothing but the task, so any worker may do it and a journal may stand in for it.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from psc_cli.ms.dataset import Chunk
from psc_cli.running.pool import Pool
from psc_cli.solutions.jones import GainChain
from psc_cli.solutions.types import FactorLayer
from psc_cli.solve.fitting.blocks import Blocks
from psc_cli.solve.fitting.equations import Equations
from psc_cli.solve.fitting.fit import Fit, derivative_rounding
from psc_cli.solve.fitting.optimiser import eliminate
from psc_cli.solve.fitting.parts import Parts
from psc_cli.solve.fitting.predictions import Store
from psc_cli.solve.fitting.solver import IntervalSolver
from psc_cli.solve.fitting.sweep import Inputs, Loaded
from psc_cli.solve.intervals import Interval
from psc_cli.solve.joint.parameters import Place
from psc_cli.solve.joint.problem import ModelState, Problem, Vector, fingerprint
from psc_cli.solve.joint.residuals import gain_blocks, residuals_of
from psc_cli.solve.joint.sample import Cells, CellWeights, group_sums
from psc_cli.solve.joint.slopes import SlopeEstimates, SlopeFit
from psc_cli.solve.outcome import Assessment, Judge, Outcome, Rules, Uncertainty, assess

_PART_SAMPLES = 1 << 21  # rows times channels whose gains are fitted together, so that their model stays in memory


class Position(NamedTuple):
    """An `interval` at a `point` of the fit. Faint components are predicted at the earlier point `faint`.

    slope_size: that of the prior on any slopes of the gains. If it is zero, none are fitted.
    """

    interval: Interval
    point: Vector
    faint: Vector
    slope_size: float = 0.0


class Measure(NamedTuple):
    """Take the gradient, and sum the weights in the `cells`. Gives a `Measurement`.

    Without cells, only the misfit is measured. Each of the `seeds` asks for a draw of the bootstrap.
    """

    position: Position
    cells: Cells | None = None
    seeds: tuple[int, ...] = ()


class Misfit(NamedTuple):
    """How well an interval is fitted.

    squared: (baseline,), the weighted squared residual, with outliers held down but no antenna weighted down.
    kept: (baseline,), the number of samples less the outliers.
    variance: that of a complex sample of unit weight, from the residuals, which have `freedom` complex degrees.
    """

    squared: np.ndarray
    kept: np.ndarray
    variance: float
    freedom: float


@dataclass(frozen=True)
class Measurement:
    """One interval at one point, with its gains fitted. The gradients are those of -chi-square / 2.

    They and the `weights` are on the set's own weights, which 2 / `misfit.variance` turns into inverse variances.
    flipped: (draw, m), the gradient for the dishes if each baseline's residuals get a random sign.
    """

    misfit: Misfit
    gradient: Vector
    flipped: np.ndarray
    weights: CellWeights | None
    slopes: tuple[SlopeEstimates, ...] = ()


class Conclude(NamedTuple):
    """Flag an interval's dishes, and fit its final gains. Gives an `Outcome`.

    gain_variance: (hand, antenna), what the dishes' uncertainty adds to the variance of ln(amplitude).
    before: the misfit of the model as it was given.
    """

    position: Position
    uncertainty: Uncertainty
    gain_variance: np.ndarray
    before: Misfit


class Passes:
    """Does those tasks for a `problem`, on the data of `inputs`. Threads may share it."""

    def __init__(self, problem: Problem, inputs: Inputs, rules: Rules) -> None:
        self.problem = problem
        self.inputs = inputs
        self.rules = rules
        self._layout = problem.layout.without_dishes()
        self._faint = Store(0)
        if problem.components.has_faint_rest:
            memory = problem.forward.pool.memory
            room = min(16 * sum(interval.samples for interval in problem.intervals), memory.room)
            memory.hold(self, room)
            self._faint = Store(room)

    def _place(self, interval: Interval, state: ModelState, dishes: np.ndarray, chunk: Chunk) -> Place:
        windows = interval.windows_of(chunk.band.id, np.arange(chunk.channels.start, chunk.channels.stop))
        return state.place(interval, chunk, self.problem.spread(dishes), windows)

    def _predicted(self, position: Position, state: ModelState, chunk: Chunk) -> np.ndarray:
        interval, point, faint, _ = position
        predicted = state.model.predict(chunk, self._place(interval, state, point.dishes, chunk).view)[:, :, 0]
        if self.problem.components.has_faint_rest:

            def faint_visibilities() -> np.ndarray:
                lagging = self.problem.state(faint.shared, for_faint=True)
                view = self._place(interval, lagging, faint.dishes, chunk).view
                return lagging.model.predict_rest(chunk, view)[:, :, 0]

            key = chunk.band.id, int(chunk.rows[0]), len(chunk.rows), chunk.channels.start, chunk.channels.stop
            version = fingerprint(faint.shared) + faint.dishes.tobytes()
            rest = self._faint.get(key, version, predicted.nbytes, faint_visibilities)
            predicted += np.float32(state.point.refinement.rest_scale) * rest
        return predicted

    def _gain_fits(self, position: Position, state: ModelState, pool: Pool) -> Iterator[tuple[Fit, SlopeFit | None]]:
        """The gains of the interval and any slopes, part by part. Each fit is closed when the next is asked for."""
        interval = position.interval
        state.model.prepared(interval.field)
        factors = GainChain(self.inputs.ms, state.point.factors)
        inputs = replace(self.inputs, factors=factors, model=partial(self._predicted, position, state))
        slots = len(interval.gain_times) * len(interval.gain_windows)
        for part, _ in interval.parts(max(1, _PART_SAMPLES * slots // interval.samples)):
            parts = Parts(inputs, self._layout, part, pool)
            solver = IntervalSolver(parts, np.zeros(0), self.rules.robust)
            if self.problem.slopes and position.slope_size:
                slopes = SlopeFit(self.problem.slopes, position.slope_size, solver)
                yield slopes.found, slopes
            else:
                yield solver.free_fit(), None
            parts.close()

    def measure(self, task: Measure, pool: Pool) -> Measurement:
        problem = self.problem
        state = problem.state(task.position.point.shared)
        signs = [random_signs(seed, problem.layout.antennas) for seed in task.seeds]
        weights = CellWeights.empty(task.cells, len(problem.layout.pairs)) if task.cells else None
        gradient = problem.no_gradient()
        flipped = np.zeros((len(signs), len(problem.ranges)))
        misfits = []
        estimates = []
        for fit, slopes in self._gain_fits(task.position, state, pool):
            misfits.append(_misfit(fit, _spent(slopes)))
            if slopes:
                estimates.append(slopes.estimates())
            if task.cells is None or weights is None:
                continue
            responses = [_gain_response(fit, draw_signs) for draw_signs in signs]
            visit = partial(self._adjoint, task, state, fit, slopes, list(zip(signs, responses, strict=True)))
            for loaded, own_gradient, own_flipped, sums in fit.parts.visit(fit.sweep.points, visit):
                gradient = gradient.plus(own_gradient)
                flipped += own_flipped
                weights.add(task.cells, loaded.chunk, loaded.groups[1][loaded.cells.group], loaded.targets, sums)
        return Measurement(_joined(misfits), gradient, flipped, weights, tuple(estimates))

    def _adjoint(
        self,
        task: Measure,
        state: ModelState,
        fit: Fit,
        slopes: SlopeFit | None,
        draws: list[tuple],
        loaded: Loaded,
        model: np.ndarray,
    ) -> tuple:
        """One chunk's part of a `Measurement`."""
        assert task.cells is not None
        chunk = loaded.chunk
        predicted = np.ascontiguousarray(model[:, :, 0])
        blocks = gain_blocks(loaded)[chunk.time_index] if draws else None
        weighted, weight = residuals_of(fit, loaded, predicted)
        if slopes:
            slopes.finish(loaded, predicted, weight, weighted)
            predicted = slopes.turned(loaded, predicted, -1)
            weighted = slopes.turned(loaded, weighted, -1)
        at = self._place(task.position.interval, state, task.position.point.dishes, chunk)
        gradient = self.problem.gradient(state.model.gradient(chunk, at.view, predicted, weighted), at)
        flipped = np.zeros((len(draws), len(self.problem.ranges)))
        first = chunk.antenna1[:, None, None]
        second = chunk.antenna2[:, None, None]
        for number, (signs, response) in enumerate(draws):
            taken = weight * predicted * (response[blocks, first] + response[blocks, second].conj())
            residual = signs[first, second] * weighted - taken
            flipped[number] = self.problem.dish_gradient(state.model.dish_gradient(chunk, at.view, residual))
        return loaded, gradient, flipped, group_sums(task.cells, chunk, weight)

    def conclude(self, task: Conclude, pool: Pool) -> Outcome:
        problem = self.problem
        interval, point, *_ = task.position
        state = problem.state(point.shared)
        row_weights: list[np.ndarray] = []
        layers: list[FactorLayer] = []

        def assessed(pinned: np.ndarray, nominal: np.ndarray) -> Assessment:
            dishes = np.where(pinned, 0, point.dishes)
            stored = replace(state.point, dish=np.where(nominal[:, None], 0, state.point.dish), motions=())
            position = task.position._replace(point=point._replace(dishes=dishes))
            row_weights.clear()
            layers.clear()
            parts = []
            for fit, slopes in self._gain_fits(position, state._replace(point=stored), pool):
                part = assess(fit, self.rules, task.gain_variance)
                parts.append(part._replace(freedom=max(part.freedom - _spent(slopes), 0)))
                if slopes:
                    layers.append(slopes.layer())
                row_weights.append(1 / _antenna_factors(fit))
            return Assessment.joined(dishes * problem.ranges, parts)

        none = np.zeros(len(problem.ranges), bool)
        exempt = none.copy()
        for kind in problem.by_interval:
            exempt[kind.index] = kind.is_learned
        judge = Judge(
            self.rules, problem.layout, interval, problem.ranges, exempt, problem.term_index, state.point.dish
        )
        outcome = judge.outcome(
            assessed(none, np.zeros(problem.layout.antennas, bool)), task.uncertainty, none, assessed
        )
        if layers:
            outcome = replace(outcome, slopes=layers[0].join(layers))
        return self._with_before(outcome, task.before, np.mean(row_weights, axis=0))

    def _with_before(self, outcome: Outcome, before: Misfit, weights: np.ndarray) -> Outcome:
        """Each baseline's misfit before the fit gets the `weights` that it has after it, so that the two compare."""
        assert outcome.dish is not None and outcome.dish.chi2 is not None
        squared, kept = self._layout.by_antenna(np.stack([before.squared * weights, before.kept]))
        chi2 = outcome.dish.chi2.copy()
        chi2[0, :, 0] = squared / np.maximum(2 * kept, 1e-300)
        total = squared.sum() / 2 * outcome.freedom / max(before.freedom, 1e-300)
        return replace(outcome, dish=replace(outcome.dish, chi2=chi2), before=float(total))


def _antenna_factors(fit: Fit) -> np.ndarray:
    """By how much robust weighting has raised the variance of each baseline (baseline,), for its antennas' sake."""
    noise = fit.sweep.noise
    if noise is None:
        return np.ones(len(fit.layout.pairs))
    return noise.antennas[fit.layout.pairs].prod(axis=1)


def _spent(slopes: SlopeFit | None) -> float:
    """The complex degrees of freedom that fitting them has used up."""
    return slopes.measured() / 2 if slopes else 0.0


def _misfit(fit: Fit, spent: float) -> Misfit:
    totals = fit.totals
    freedom = max(totals.freedom - spent, 0)
    variance = fit.variance * totals.freedom / freedom if freedom >= 1 else fit.variance
    variance = max(variance, derivative_rounding(fit.layout, totals))
    return Misfit(totals.misfit.clip(0) * _antenna_factors(fit), totals.kept, variance, freedom)


def _joined(misfits: list[Misfit]) -> Misfit:
    squared, kept, variances, freedoms = (np.array(values) for values in zip(*misfits, strict=True))
    variance = np.average(variances, weights=freedoms + 1e-9)
    return Misfit(squared.sum(axis=0), kept.sum(axis=0), float(variance), float(freedoms.sum()))


def random_signs(seed: int, antennas: int) -> np.ndarray:
    """Float32 (antenna, antenna), and symmetric."""
    signs = np.random.default_rng(seed).choice(np.array([-1, 1], np.float32), (antennas, antennas))
    return np.triu(signs) + np.triu(signs, 1).T


def _gain_response(fit: Fit, signs: np.ndarray) -> np.ndarray:
    """To first order, the change of ln(gain) (block, antenna) if each baseline's residuals were given those signs."""
    layout = fit.layout
    if not layout.free:
        return np.zeros(fit.state.gains.shape[:2], np.complex64)

    def response(blocks: Blocks) -> np.ndarray:
        sums = blocks.equations.sums
        gains = blocks.state.gains[:, :, 0, 0]
        first, second = layout.pairs.T
        fitted = gains[:, first] * gains[:, second].conj() * sums.gram[:, 0, :, 0, 0]
        gram = sums.gram.copy()
        gram[:, 0, :, 0, 1] = fitted + signs[first, second] * (gram[:, 0, :, 0, 1] - fitted)
        step = eliminate(Equations(layout, sums._replace(gram=gram)).normal(blocks.state), 1e-10).own
        return (step[:, 1::2] + 1j * step[:, ::2]) / np.maximum(np.abs(gains), 1e-150)

    return np.concatenate(list(fit.map(response))).astype(np.complex64)
