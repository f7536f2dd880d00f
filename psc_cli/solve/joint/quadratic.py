"""The quadratic model of a joint fit about one point, and the minor cycles that find its minimum."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from psc_cli.running.pool import Pool
from psc_cli.solve.fitting.model_error import Scatter, bootstrap_scatter
from psc_cli.solve.fitting.trust import SETTLED, constrained
from psc_cli.solve.intervals import Interval
from psc_cli.solve.joint.dish_blocks import dish_blocks
from psc_cli.solve.joint.jacobian import Jacobian, Surveyed
from psc_cli.solve.joint.parameters import DishParameters
from psc_cli.solve.joint.passes import Measurement
from psc_cli.solve.joint.preconditioner import CoarseSpace, Preconditioner
from psc_cli.solve.joint.problem import Problem, Values, Vector
from psc_cli.solve.joint.sample import Cells
from psc_cli.solve.joint.smoothing import IntervalPrior
from psc_cli.solve.joint.step import Step, gauss_newton_step
from psc_cli.solve.joint.subspace import subspace_of

_MOST_UPDATES = 6  # of the priors, between two passes


class Minimum(NamedTuple):
    """Where a quadratic model is least.

    step: the way there. variances: of each parameter that is no nuisance.
    measured: how many parameters' worth the data decide.
    priors_settled: whether the last update of the priors has hardly changed the uncertainties.
    """

    step: Step
    variances: Vector
    measured: float
    priors_settled: bool


class QuadraticModel:
    """The normal matrix of a `problem` at a `point`, on the sample that a pass has `measured` in the `cells`.

    It serves later passes too, for as long as the point and the weights hardly change. It keeps each interval's
    weights in the same ratio to the others', and `reweight` sets one `scale` on them all.
    """

    def __init__(
        self,
        problem: Problem,
        point: Vector,
        intervals: Sequence[Interval],
        cells: Sequence[Cells],
        measured: Sequence[Measurement],
        pool: Pool,
        slope_size: float = np.inf,
    ) -> None:
        self.problem = problem
        self._precisions = np.array([2 / measurement.misfit.variance for measurement in measured])
        self._baseline_weights = _baseline_weights(measured)
        surveyed = [
            Surveyed(interval, own_cells, measurement.weights, precision)
            for interval, own_cells, measurement, precision in zip(
                intervals, cells, measured, self._precisions, strict=True
            )
            if measurement.weights
        ]
        jacobian = Jacobian(problem, point, surveyed, pool, slope_size)
        of_dishes = [kind for kind in problem.shared if isinstance(kind, DishParameters)]
        others = [kind for kind in problem.shared if not isinstance(kind, DishParameters)]
        subspaces = [subspace_of(kind, jacobian) for kind in others]
        directions = sum(subspace.vectors.shape[1] for subspace in subspaces)
        self.normals = jacobian.normals([subspace.columns for subspace in subspaces], directions)
        self._spaces = [CoarseSpace(kind, subspace) for kind, subspace in zip(others, subspaces, strict=True)]
        self._blocks = dish_blocks(jacobian, of_dishes) if of_dishes else None
        self._jacobian = jacobian if of_dishes or any(subspace.blocks for subspace in subspaces) else None
        self._preconditioner: Preconditioner | None = None
        self._has_offsets = bool(point.dishes.any())  # if not, no shared kind can change how they act
        self.scale = 1.0

    def _excess(self, measured: Sequence[Measurement]) -> np.ndarray:
        """Each interval's variance, over that which its weights stand for."""
        return np.array([measurement.misfit.variance for measurement in measured]) * self._precisions / 2

    def noise_change(self, measured: Sequence[Measurement]) -> float:
        """The rms of the logarithm of that excess."""
        return float(np.sqrt(np.average(np.log(self._excess(measured)) ** 2, weights=_freedoms(measured))))

    def understates_weights(self, measured: Sequence[Measurement]) -> bool:
        """Whether any baseline's weight has doubled, as when it stops being an outlier. Steps would then diverge."""
        pairs = zip(_baseline_weights(measured), self._baseline_weights, strict=True)
        return any((later > 2 * earlier).any() for later, earlier in pairs)

    def inflation(self, measured: Sequence[Measurement]) -> float:
        """The factor by which the model's own errors raise the variances, from a pass with a bootstrap."""
        terms = self.problem.layout.shared_index.shape[2]
        scatters = [Scatter()]
        for measurement, excess, information in zip(measured, self._excess(measured), self.normals.dishes, strict=True):
            if len(measurement.flipped):
                gradients = 2 / measurement.misfit.variance * measurement.flipped
                baselines = int(np.count_nonzero(measurement.misfit.kept))
                scatters.append(bootstrap_scatter(gradients, information / excess, terms, baselines))
        return Scatter(*np.sum(scatters, axis=0)).inflation

    def reweight(self, measured: Sequence[Measurement], inflation: float) -> None:
        """Make the weights the inverse variances, with the model's own errors allowed for."""
        self.scale = 1 / (inflation * float(np.average(self._excess(measured), weights=_freedoms(measured))))
        self._preconditioner = None

    def gradient(self, measured: Sequence[Measurement]) -> Vector:
        """That of ln(likelihood), on those weights."""
        gradient = self.problem.zeros()
        for number, (measurement, precision) in enumerate(zip(measured, self.scale * self._precisions, strict=True)):
            gradient.dishes[number] = precision * measurement.gradient.dishes
            for name, values in measurement.gradient.shared.items():
                gradient.shared[name] += precision * values
        return gradient

    def lag_bias(self, point: Vector, faint: Vector, prior: IntervalPrior) -> np.ndarray | None:
        """How far the dishes err if the faint rest is predicted at `faint`. None if the sample has not been kept."""
        if self._jacobian is None:
            return None
        gradient = self.scale * self._jacobian.lag_gradient(point.dishes, faint)
        return self._constrained(prior).smoothed(gradient[..., None])[..., 0]

    def chi_squares(self, point: Vector) -> dict[str, float]:
        """By each kind's `meaning`, what its values at the `point` do to the data that gains cannot undo."""
        by_meaning: dict[str, float] = defaultdict(float)
        for interval_kind in self.problem.by_interval:
            dishes = np.zeros_like(point.dishes)
            dishes[:, interval_kind.index] = point.dishes[:, interval_kind.index]
            by_meaning[interval_kind.meaning] += np.einsum("ti,tij,tj", dishes, self.normals.dishes, dishes)
        for kind in self.problem.shared:
            if kind.meaning and self._jacobian:
                by_meaning[kind.meaning] += self._jacobian.chi_square(kind, point.shared[kind.name])
        return by_meaning

    def posterior(self, prior: IntervalPrior) -> Preconditioner:
        """With data for all the dishes."""
        self._preconditioner = None
        return Preconditioner(
            self.normals, self.scale, prior, self._spaces, self._blocks, np.ones(self.normals.dishes.shape[:2], bool)
        )

    def _constrained(self, prior: IntervalPrior) -> Preconditioner:
        """With data only for the dishes that those constrain. It is kept until the priors or the weights change."""
        if self._preconditioner is None:
            whole = self.posterior(prior)
            free = constrained(self.problem.layout, np.sqrt(whole.own_variances)) | ~self.normals.dishes.any(axis=-1)
            if free.all():
                self._preconditioner = whole
            else:
                del whole
                self._preconditioner = Preconditioner(self.normals, self.scale, prior, self._spaces, self._blocks, free)
        return self._preconditioner

    def minimum(
        self, point: Vector, gradient: Vector, prior: IntervalPrior, *, learn: bool, damping: float = 0.0
    ) -> Minimum:
        """To `learn` the priors, updates of them take turns with the steps. That needs no new pass.

        A damped kind's whole step has `damping` times the precision of its prior against it.
        """
        step = Step(self.problem.zeros(), self.problem.zeros(), 0)
        earlier = None
        for _ in range(_MOST_UPDATES if learn else 1):
            here = point.plus(step.vector)
            gradient_here = gradient.plus(step.normal_product, -1)
            if learn:
                self._learn(here, gradient_here, prior)
            preconditioner = self._constrained(prior)
            diagonals = {kind.name: damping / kind.prior.variances for kind in self.problem.shared if kind.is_damped}
            for name, diagonal in diagonals.items():
                gradient_here.shared[name] -= diagonal * step.vector.shared[name]
            step = step.plus(self._step(here, gradient_here, preconditioner, prior.smooth, diagonals))
            shared = preconditioner.shared_variances(widened=True)
            wanted = {kind.name: shared[kind.name] for kind in self.problem.shared if not kind.is_nuisance}
            variances = Vector(preconditioner.dish_variances, wanted)
            minimum = Minimum(step, variances, preconditioner.measured, priors_settled=not learn)
            del preconditioner
            if earlier and _uncertainty_change(earlier, minimum) < SETTLED:
                return minimum._replace(priors_settled=True)
            earlier = minimum
        return minimum

    def _learn(self, point: Vector, gradient: Vector, prior: IntervalPrior) -> None:
        """A shared kind learns from a point that a step has reached, so not from the first."""
        if self._preconditioner is not None:
            variances = self._preconditioner.shared_variances()
            for kind in self.problem.shared:
                kind.learn(point.shared[kind.name], variances[kind.name])
        self._preconditioner = None
        prior.learn(self.scale * self.normals.dishes, point.dishes, gradient.dishes)

    def _step(
        self, point: Vector, gradient: Vector, preconditioner: Preconditioner, smooth: bool, damping: Values
    ) -> Step:
        if smooth and self._has_offsets:
            offsets = preconditioner.measured_dishes[self.problem.by_interval[0].index].sum()
            shared = {
                kind.name: gradient.shared[kind.name] + kind.evidence_gradient(offsets) for kind in self.problem.shared
            }
            gradient = gradient._replace(shared=shared)

        def product(shared: Values, dishes: Callable[[np.ndarray], np.ndarray]) -> tuple[Vector, Vector]:
            if self._jacobian is None:
                return preconditioner.normal_product(shared, dishes)
            vector, unscaled = self._jacobian.normal_product(shared, lambda rows: dishes(self.scale * rows))
            return vector, unscaled.times(self.scale)

        negligible = (SETTLED / 3) ** 2 * preconditioner.measured
        return gauss_newton_step(point, gradient, product, preconditioner, negligible, damping)


def _uncertainty_change(earlier: Minimum, later: Minimum) -> float:
    """The fraction by which the dishes' error bars have changed in rms, or the root of the number measured if more."""
    dishes = np.sqrt(np.mean(np.log(later.variances.dishes / earlier.variances.dishes) ** 2))
    return float(max(dishes, abs(np.log((1 + later.measured) / (1 + earlier.measured)))) / 2)


def _baseline_weights(measured: Sequence[Measurement]) -> list[np.ndarray]:
    """For each interval, (baseline, hand, group of channels)."""
    return [measurement.weights.weight.sum(axis=0) for measurement in measured if measurement.weights]


def _freedoms(measured: Sequence[Measurement]) -> np.ndarray:
    """Weights for a mean over the intervals."""
    return np.array([measurement.misfit.freedom + 1e-9 for measurement in measured])


def log_variance(measured: Sequence[Measurement]) -> float:
    """The mean over the samples of the logarithm of the residuals' variance."""
    return float(
        np.average([np.log(measurement.misfit.variance) for measurement in measured], weights=_freedoms(measured))
    )
