"""The one loop that every solve goes through."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from psc_cli.beams.terms import ordered
from psc_cli.running.pool import Pool, progress
from psc_cli.sky.refinement import Refinement
from psc_cli.solutions.jones import GainChain
from psc_cli.solutions.summary import CORRELATION
from psc_cli.solutions.types import Effect, Layer, Learned, Solutions
from psc_cli.solve.absorbed import on_the_datas_scale, with_absorbed_offset
from psc_cli.solve.fitting.model_error import MODEL_ERRORS
from psc_cli.solve.footprint import reserved
from psc_cli.solve.joint.fit import JointFit
from psc_cli.solve.joint.parameters import ABSORBED, Point
from psc_cli.solve.joint.problem import Vector
from psc_cli.solve.joint.smoothing import Jump
from psc_cli.solve.outcome import Outcome
from psc_cli.solve.plan import Plan
from psc_cli.solve.tasks import Run, Solve, Task


@dataclass(frozen=True)
class Found:
    """Each interval's outcome, and the `plan` with any shared kinds fixed at the `point` that was found.

    stored: the dish terms that the shared kinds set. learned, jumps: what the priors made of the data.
    effects: how much each kind of error had spoilt the data. correlation: see `JointResult`.
    """

    plan: Plan
    outcomes: list[Outcome]
    point: Point | None = None
    stored: tuple[str, ...] = ()
    learned: list[Learned] = field(default_factory=list)
    jumps: list[Jump] = field(default_factory=list)
    is_settled: bool = True
    effects: list[Effect] = field(default_factory=list)
    correlation: float = 0.0

    def filled(self, blank: Solutions) -> Solutions:
        """`blank` with all that was solved."""
        gains = [outcome.gains for outcome in self.outcomes if outcome.gains]
        dishes = [outcome.dish for outcome in self.outcomes if outcome.dish]
        solutions = replace(blank, gains=Layer.join(gains) if gains else None)
        if not dishes:
            return solutions
        plan = self.plan
        layer = Layer.join(dishes)
        refinement = Refinement(1.0, [])
        is_apparent = plan.forward.model.sky_flux == "apparent"
        absorbed = ABSORBED if is_apparent else 0.0
        if self.point:
            absorbed = max(absorbed, self.point.absorbed)
            refinement = self.point.refinement
            layer = replace(layer, error=layer.error + self.point.dish_error[:, None])
            solutions = replace(solutions, factors=self.point.factors)
        slopes = [outcome.slopes for outcome in self.outcomes if outcome.slopes]
        if slopes:
            solutions = replace(solutions, factors=(*solutions.factors, slopes[0].join(slopes)))
        terms = ordered(self.stored, plan.fitted_terms)
        kept = [plan.forward.terms.index(term) for term in terms]
        layer = replace(layer, **{name: getattr(layer, name)[..., kept] for name in ("value", "error", "common_error")})
        fitted = layer
        if absorbed and refinement.beam_shift is None:
            layer = with_absorbed_offset(layer, absorbed * plan.ranges(plan.intervals[0])[0])
        refined = ordered(self.stored, *(kind.terms for kind in plan.by_interval if kind.is_learned))[2:]
        provenance = solutions.provenance | {CORRELATION: self._correlation(fitted, layer)}
        solutions = replace(solutions, dish=layer, terms=terms, refined_terms=refined, provenance=provenance)
        if refinement.changes_anything:
            solutions = replace(solutions, refinement=refinement)
        if is_apparent and refinement.changes_fluxes:
            return on_the_datas_scale(solutions, forward=plan.forward)
        return solutions

    def _correlation(self, fitted: Layer, widened: Layer) -> float:
        """Between the errors of two intervals' offsets. What errors of the model add to them does not average down."""
        independent = 1 - self.correlation
        inflation = np.median([outcome.inflation for outcome in self.outcomes if outcome.samples] or 1)
        if inflation > MODEL_ERRORS:
            independent /= inflation
        good = ~fitted.flag & (widened.error[..., 0] > 0)
        if good.any():
            independent *= np.median(fitted.error[good][:, :2] / widened.error[good][:, :2]) ** 2
        return float(1 - independent)


def run_here(plan: Plan, pool: Pool) -> Run:
    """Does a plan's tasks in this process, and keeps no journal."""
    return lambda tasks, label: progress(pool.drive(partial(plan.do, pool=pool), tasks), len(tasks), label)


def solve(plan: Plan, run: Run, pool: Pool, earlier: Solutions | None = None) -> Found:
    """Solve every interval: each on its own if nothing ties them together.

    `earlier` solutions of the same antennas are the place to start from, wherever they are close in time.
    """
    with reserved(plan, pool):
        if plan.joint:
            return _jointly(plan, run, pool, earlier)
        tasks: list[Task] = [Solve(*arguments) for arguments in zip(plan.intervals, plan.starts(earlier), strict=True)]
        return Found(plan, list(run(tasks, "solve")))


def _jointly(plan: Plan, run: Run, pool: Pool, earlier: Solutions | None) -> Found:
    assert plan.joint is not None
    problem = plan.joint.problem
    start = problem.zeros()
    if earlier:
        values = {kind.name: kind.start(earlier) for kind in problem.shared}
        start = Vector(plan.starts(earlier) / problem.ranges, values)
    result = JointFit(problem, start, plan.smooth, run, pool).solve()
    outcomes = list(run(result.tasks, "gains"))
    point = problem.point(result.values, result.errors)
    inputs = replace(
        plan.inputs, model=plan.forward.refined(point.refinement), factors=GainChain(plan.inputs.ms, point.factors)
    )
    stored = tuple(term for kind in problem.shared for term in kind.dish_terms)
    solved = replace(plan, inputs=inputs, joint=None)
    return Found(
        solved,
        outcomes,
        point,
        stored,
        result.learned,
        result.jumps,
        result.is_settled,
        result.effects,
        result.correlation,
    )
