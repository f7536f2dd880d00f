"""Fitting all intervals at once, when shared parameters or a learned prior tie them together.

The optimiser is inexact Gauss-Newton with a backtracking line search (Nocedal & Wright 2006, chapters 3, 7 and 10). The
gradient is that of all the data and the normal matrix that of a sample (Pilanci & Wainwright 2016), so the fit ends
where one on all the data would. As in CLEAN, a major cycle makes one pass over the data, and the minor cycles that
find its step read none.

Errors that all beams share act strongly, and far from linearly, on a source beside a null. Their steps would wander
along curved valleys that change nothing else. So those are damped as in Levenberg-Marquardt, more firmly in each pass.
A step along such a valley may still make the fit worse, by an error that the next step mends. So the line search is
nonmonotone (Grippo, Lampariello & Lucidi 1986).

Nothing here reads the data, and the same results of the tasks always lead to the same next tasks. So a journal of
those results can resume the fit.
"""

from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from psc_cli import log
from psc_cli.running.pool import Countdown, Pool
from psc_cli.solutions.types import Effect, Learned
from psc_cli.solve.fitting.trust import LONGEST_STEP, SETTLED
from psc_cli.solve.intervals import Interval
from psc_cli.solve.joint.anderson import StepHistory
from psc_cli.solve.joint.parameters import DishParameters, SharedParameters
from psc_cli.solve.joint.passes import Conclude, Measure, Measurement, Misfit, Position
from psc_cli.solve.joint.problem import Problem, Values, Vector
from psc_cli.solve.joint.quadratic import Minimum, QuadraticModel, log_variance
from psc_cli.solve.joint.sample import SAMPLE_SIZE, Cells, plan_cells
from psc_cli.solve.joint.slopes import SlopeEstimates, learned_size
from psc_cli.solve.joint.smoothing import IntervalPrior, Jump
from psc_cli.solve.outcome import Uncertainty
from psc_cli.solve.tasks import Run, Task

MOST_PASSES = 30
NEAR = 1.0  # sigma from the minimum, in rms. So near, the residuals show the noise and the priors' sizes
_VARIANCE_TOLERANCE = 2 * SETTLED  # of a variance, for error bars that are right to a fraction SETTLED
_ROUGHLY_SETTLED = 0.3  # sigma, which adds 4% to an error. Errors of the beams multiply the offsets, and settle slowly
_REACH = NEAR / 2  # how far the fit may move before the normal matrix is out of date along its softest directions
_DAMPING_GROWTH = 3.0  # in each pass, from the precision of the priors themselves
_REMEMBERED = 2  # cycles, the worse of which a step must beat
_BACKTRACK = 0.25  # of a step that has made the fit worse
_THINNED_TIMES = 2  # of each interval, in the first stage of a long fit
_THINNING = 8  # the least factor by which that stage must have fewer data, for its passes to pay
_LAG_TRIAL_COST = 20  # two direct sums over the sample cost as much as a transform of data so many times its size
_MOST_DRAWS = 16  # of the bootstrap, in a pass; each is of one interval


@dataclass(frozen=True)
class JointResult:
    """Where a fit has ended: the `tasks` that give each interval's outcome, and the shared kinds' values and errors.

    correlation: that between the errors of a dish's offsets in two intervals.
    """

    tasks: list[Task]
    values: Values
    errors: Values
    learned: list[Learned]
    jumps: list[Jump]
    is_settled: bool
    effects: list[Effect]
    correlation: float = 0.0


class _MajorCycle(NamedTuple):
    """What a major cycle has made of its pass at a `start`: the `minimum` of its model.

    log_variance: of the residuals. inflation: the factor by which the model's own errors raise the variances.
    rise: the most that the step should raise `log_variance`. is_learned: whether the weights and priors have settled.
    """

    start: Vector
    minimum: Minimum
    log_variance: float
    inflation: float
    rise: float
    is_learned: bool


class JointFit:
    """Fits a `problem` from the point `start`. `run` does its tasks."""

    def __init__(self, problem: Problem, start: Vector, smooth: bool, run: Run, pool: Pool) -> None:
        self.problem = problem
        self.point = start
        self._run = run
        self._pool = pool
        self._prior = IntervalPrior(problem.by_interval, problem.intervals, smooth)
        self._faint = problem.zeros()  # the point at which the faint components are predicted
        self._lag_fraction: float | None = None  # see `_faint_error`
        self._slope_size = problem.slopes.widest if problem.slopes else 0.0  # of their prior
        self._slopes_changed = 0.0  # the fraction of them that is measured, since the quadratic model was made
        self._slopes: list[SlopeEstimates] = []  # of the last pass
        self._freedom = 0.0  # likewise, in complex samples
        self._before: list[Misfit] = []
        self._model: QuadraticModel | None = None
        self._moved = 0.0  # sigma, since that was made
        self._latest: _MajorCycle | None = None

    def solve(self) -> JointResult:
        """Long observations are fitted first on a few integrations of each interval."""
        intervals = self.problem.intervals
        thinned = [interval.thinned(_THINNED_TIMES) for interval in intervals]
        is_long = sum(interval.samples for interval in intervals) >= _THINNING * sum(
            interval.samples for interval in thinned
        )
        # Otherwise the first pass is of the model as it was given.
        if is_long or self.problem.slopes or self.point.dot(self.point) > 0:
            nominal = [
                position._replace(slope_size=0.0) for position in self._positions(intervals, self.problem.zeros())
            ]
            self._before = [
                measurement.misfit
                for measurement in self._run([Measure(position) for position in nominal], "before the fit")
            ]
            self._faint = self.point
        if is_long:
            self._converge(thinned, NEAR, "thinned pass")
        is_bilinear = any(kind.changes_responses for kind in self.problem.shared)
        is_settled = self._converge(intervals, _ROUGHLY_SETTLED if is_bilinear else SETTLED, "pass")
        return self._result(is_settled)

    def _converge(self, intervals: list[Interval], tolerance: float, label: str) -> bool:
        """Step until the point is within `tolerance` sigma of the minimum for those data. Gives whether it is."""
        problem = self.problem
        cells = plan_cells(intervals, len(problem.layout.pairs), every_window=problem.needs_every_window)
        countdown = Countdown()
        self._model = None
        last: _MajorCycle | None = None
        history = StepHistory()
        recent: deque[float] = deque(maxlen=_REMEMBERED)
        for number in range(1, 1 + MOST_PASSES):
            name = f"{label} {number}"
            learns = last is None or not last.is_learned
            measured = self._measure(intervals, cells, name, with_bootstrap=learns)
            if not any(measurement.misfit.kept.any() for measurement in measured):
                return True
            if last and log_variance(measured) > max(recent) + last.rise:
                log.debug("%s: a variance of %.4g, so the step is shortened", name, np.exp(log_variance(measured)))
                is_faint_here = self._faint is self.point
                self.point = last.start.plus(self.point.plus(last.start, -1), _BACKTRACK)
                if is_faint_here:
                    self._faint = self.point
                continue
            self._latest = last = self._cycle(intervals, cells, measured, last, _DAMPING_GROWTH ** (number - 1))
            recent.append(last.log_variance)
            progress = history.advance(self.point, last.minimum, is_new_objective=learns)
            self.point = self.point.plus(self._bounded(progress.step))
            self._moved += progress.distance
            log.debug("%s: a step of %.3g sigma leaves about %.2g", name, progress.distance, progress.left)
            faint_error = self._faint_error(last, intervals, max(progress.left, tolerance))
            if last.is_learned and max(progress.left, faint_error) < tolerance:
                return True
            if faint_error > max(progress.left, tolerance):
                self._faint = self.point
            countdown.report(
                f"{name} moved the fit by {progress.distance:.2g} sigma", 1 + progress.passes_to(tolerance)
            )
        return False

    def _positions(self, intervals: list[Interval], point: Vector) -> list[Position]:
        return [
            Position(interval, point._replace(dishes=dishes), self._faint._replace(dishes=faint), self._slope_size)
            for interval, dishes, faint in zip(intervals, point.dishes, self._faint.dishes, strict=True)
        ]

    def _measure(
        self, intervals: list[Interval], cells: list[Cells], label: str, *, with_bootstrap: bool
    ) -> list[Measurement]:
        """A pass over the data. Every pass has the same draws, so that the factor for model errors can settle."""
        seeds: list[list[int]] = [[] for _ in intervals]
        if with_bootstrap:
            # So many parameters give that factor to a fraction SETTLED / 2.
            wanted = int(np.ceil(8 / SETTLED**2 / len(self.problem.ranges)))
            draws = min(max(wanted, len(intervals)), _MOST_DRAWS)
            for seed in range(draws):
                seeds[(2 * seed + 1) * len(intervals) // (2 * draws)].append(seed)
        positions = self._positions(intervals, self.point)
        tasks: list[Task] = [Measure(*arguments) for arguments in zip(positions, cells, map(tuple, seeds), strict=True)]
        measured = list(self._run(tasks, label))
        self._freedom = sum(measurement.misfit.freedom for measurement in measured)
        self._slopes = [estimates for measurement in measured for estimates in measurement.slopes]
        self._before = self._before or [measurement.misfit for measurement in measured]
        return measured

    def _cycle(
        self,
        intervals: list[Interval],
        cells: list[Cells],
        measured: list[Measurement],
        last: _MajorCycle | None,
        damping: float,
    ) -> _MajorCycle:
        """The step from a pass. The weights and the priors are learned anew until two passes agree on them."""
        model = self._model
        is_noisier = model is None or model.noise_change(measured) > _VARIANCE_TOLERANCE
        inflation = last.inflation if last else 1.0
        is_outdated = self._moved > _REACH or self._slopes_changed > _VARIANCE_TOLERANCE
        if model is None or is_noisier or is_outdated or model.understates_weights(measured):
            self._model = model = None  # or two would be held at once
            slope_size = self._slope_size or np.inf
            model = QuadraticModel(self.problem, self.point, intervals, cells, measured, self._pool, slope_size)
            self._model = model
            self._moved = 0.0
            self._slopes_changed = 0.0
            model.reweight(measured, inflation)
        learns = last is None or not last.is_learned
        if learns:
            inflation = model.inflation(measured)
            model.reweight(measured, inflation)
        gradient = model.gradient(measured)
        minimum = model.minimum(self.point, gradient, self._prior, learn=learns, damping=damping)
        step = minimum.step
        variance = np.exp(log_variance(measured))
        log.debug("variance %.4g; %d minor cycles; model errors x %.3g", variance, step.iterations, np.sqrt(inflation))
        is_learned = False
        if last and not is_noisier:
            change = log_variance(measured) - last.log_variance + np.log(inflation / last.inflation)
            is_learned = minimum.priors_settled and abs(change) < _VARIANCE_TOLERANCE
        if learns and self.problem.slopes:
            self._slope_size, change = learned_size(self.problem.slopes, self._slope_size, self._slopes)
            self._slopes_changed += change
            is_learned &= change < _VARIANCE_TOLERANCE
        # The model predicts a change of curvature / 2 - gradient . step, and may err by half of the first term.
        curvature = step.vector.dot(step.normal_product)
        rise = max(0.75 * curvature - gradient.dot(step.vector), 0) * inflation / max(self._freedom, 1) + SETTLED**2
        return _MajorCycle(self.point, minimum, log_variance(measured), inflation, rise, is_learned)

    def _bounded(self, step: Vector) -> Vector:
        """No parameter moves further than the linear model reaches."""
        shared = {
            kind.name: step.shared[kind.name].clip(-kind.longest_step, kind.longest_step)
            for kind in self.problem.shared
        }
        return Vector(step.dishes.clip(-LONGEST_STEP, LONGEST_STEP), shared)

    def _faint_error(self, cycle: _MajorCycle, intervals: list[Interval], allowed: float) -> float:
        """By how many sigma the fit may move if the faint components are predicted afresh.

        The bound is reached only if their signal has the pattern of the bright ones'. Where it is more than `allowed`
        and the data are many, the sample shows how much of it is real.
        """
        components = self.problem.components
        if not components.has_faint_rest:
            return 0.0
        variances = cycle.minimum.variances.dishes
        moved = np.mean((self.point.dishes - self._faint.dishes) ** 2 / variances)
        bound = float(np.sqrt(moved * components.rest_fraction))
        if bound > NEAR:  # the residuals would show so much, whatever its pattern
            return bound
        is_large = sum(interval.samples for interval in intervals) > _LAG_TRIAL_COST * SAMPLE_SIZE
        if self._lag_fraction is None and self._model and is_large and bound > allowed:
            bias = self._model.lag_bias(self.point, self._faint, self._prior)
            if bias is not None:
                self._lag_fraction = float(np.sqrt(np.mean(bias**2 / variances))) / bound
                log.debug("the faint components' lag has %.2g of its bound of %.2g sigma", self._lag_fraction, bound)
        return bound if self._lag_fraction is None else bound * self._lag_fraction

    def _result(self, is_settled: bool) -> JointResult:
        """A fit that has not settled is unsure of its last step."""
        problem = self.problem
        layout = problem.layout
        ranges = problem.ranges
        positions = self._positions(problem.intervals, self.point)
        values = self.point.shared
        cycle = self._latest
        tasks: list[Task] = []
        if cycle is None or self._model is None:  # there are no data
            unknown = Uncertainty.of(layout, np.diag(ranges**2), ranges, ranges, 1.0)
            for position, before in zip(positions, self._before, strict=True):
                tasks.append(Conclude(position, unknown, np.zeros((2, layout.antennas)), before))
            return JointResult(tasks, values, values, [], [], is_settled, [])
        last_step = self.point.dishes - cycle.start.dishes
        posterior = self._model.posterior(self._prior)
        for number, (position, before) in enumerate(zip(positions, self._before, strict=True)):
            covariance = posterior.covariance(number)
            if not is_settled:
                covariance += np.outer(last_step[number], last_step[number])
            response = self._model.normals.gain_response[number]
            gain_variance = ((response @ covariance) * response).sum(axis=-1)
            covariance *= ranges * ranges[:, None]
            errors = np.sqrt(np.abs(covariance.diagonal()))
            uncertainty = Uncertainty.of(layout, covariance, errors, ranges, cycle.inflation)
            tasks.append(Conclude(position, uncertainty, gain_variance, before))
        variances = posterior.shared_variances(widened=True)
        shared_errors = {
            kind.name: np.sqrt(self._persisting(kind, variances[kind.name], cycle.inflation)) for kind in problem.shared
        }
        learned = self._prior.learned(ranges)
        learned += [size for kind in problem.shared for size in kind.learned() if size.size > 0]
        if problem.slopes:
            learned.append(problem.slopes.learned(self._slope_size))
        correlation = posterior.correlation(problem.by_interval[0].index.ravel())
        effects = self._effects(self._model)
        return JointResult(tasks, values, shared_errors, learned, self._prior.jumps(), is_settled, effects, correlation)

    def _persisting(self, kind: SharedParameters, variances: np.ndarray, inflation: float) -> np.ndarray:
        """A kind's `variances`, if the model's own errors do not average down from one interval to the next.

        The `inflation` is measured within the intervals. What the model lacks of a bright source stays on the same
        baselines for hours, and passes for a constant error of their dishes. No variance grows beyond its prior's.
        """
        if not isinstance(kind, DishParameters):
            return variances
        factor = (1 + (inflation - 1) * len(self.problem.intervals)) / inflation
        return np.maximum(variances, np.minimum(factor * variances, kind.prior.variances))

    def _effects(self, model: QuadraticModel) -> list[Effect]:
        chi_squares = model.chi_squares(self.point)
        if self.problem.slopes:
            chi_squares[self.problem.slopes.meaning] += sum(estimates.chi_square for estimates in self._slopes)
        samples = 2 * max(self._freedom, 1)
        effects = [
            Effect(cause, float(np.sqrt(max(chi_square, 0) / samples))) for cause, chi_square in chi_squares.items()
        ]
        return sorted(effects, key=lambda effect: -effect.rms_over_residuals)
