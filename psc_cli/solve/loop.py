"""The one loop that every solve goes through."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import repeat

import numpy as np

from psc_cli.beams.terms import ordered
from psc_cli.execution import Pool, progress
from psc_cli.solutions.types import Layer, Learned, Solutions
from psc_cli.solve.kinds.dish import Jump
from psc_cli.solve.kinds.protocol import Point
from psc_cli.solve.outcome import Outcome
from psc_cli.solve.plan import Plan
from psc_cli.solve.tasks import Run, Solve, Task


@dataclass(frozen=True)
class Found:
    """Each interval's outcome, and the `plan` with any shared kinds fixed at the `point` that was found.

    stored: the dish terms that the shared kinds set. learned, jumps: what the priors made of the data.
    """

    plan: Plan
    outcomes: list[Outcome]
    point: Point | None = None
    stored: tuple[str, ...] = ()
    learned: list[Learned] = field(default_factory=list)
    jumps: list[Jump] = field(default_factory=list)
    is_settled: bool = True

    def filled(self, blank: Solutions) -> Solutions:
        """`blank` with all that was solved."""
        gains, dish = ([layer for own in self.outcomes if (layer := getattr(own, kind))] for kind in ("gains", "dish"))
        solutions = replace(blank, gains=Layer.join(gains) if gains else None)
        if dish:
            kinds, layer = self.plan.dish_kinds, Layer.join(dish)
            terms = ordered(self.stored, *(kind.terms for kind in kinds))
            refined = tuple(
                term for term in terms if term in self.stored or any(term in k.terms for k in kinds if k.is_learned)
            )
            if self.point:
                layer = replace(layer, error=layer.error + self.point.dish_error[:, None])
            kept = [self.plan.forward.terms.index(term) for term in terms]
            layer = replace(
                layer, **{name: getattr(layer, name)[..., kept] for name in ("value", "error", "common_error")}
            )
            solutions = replace(solutions, dish=layer, terms=terms, refined_terms=refined)
        if self.point:
            refinement = self.point.refinement
            is_refined = refinement.sources or refinement.corrections or refinement.beam_scale_error
            solutions = replace(
                solutions, refinement=refinement if is_refined else None, baselines=self.point.baselines
            )
        return solutions


def run_here(plan: Plan, pool: Pool) -> Run:
    """Does a plan's tasks in this process, and keeps no journal."""
    return lambda tasks, label: progress(pool.drive(partial(plan.do, pool=pool), tasks), len(tasks), label)


def solve(plan: Plan, run: Run, pool: Pool, starts: Sequence[np.ndarray | None] | None = None) -> Found:
    """Solve every interval: each on its own if nothing ties them together. `starts` are their first dish parameters."""
    if not plan.is_joint:
        tasks: list[Task] = [Solve(*own) for own in zip(plan.intervals, starts or repeat(None), strict=False)]
        return Found(plan, list(run(tasks, "solve")))
    from psc_cli.solve.joint import JointFit

    fit = JointFit(plan, pool, np.array(starts) if starts else None)
    fit.converge(run)
    tasks, errors = fit.conclusions()
    outcomes, values = list(run(tasks, "solve")), fit.values
    stored = tuple(term for kind in plan.shared_kinds for term in kind.stored_terms)
    return Found(
        plan.at(values), outcomes, plan.point(values, errors), stored, fit.learned(), fit.prior.jumps(), fit.is_settled
    )
