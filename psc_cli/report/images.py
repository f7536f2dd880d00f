"""The residual images of a report, for which the visibilities are read."""

from dataclasses import replace

from psc_cli.engines.forward import ForwardModel
from psc_cli.errors import PscError
from psc_cli.imaging.cutouts import Cutouts, Explanation, residual_cutouts
from psc_cli.options import PointingSolve
from psc_cli.report.subject import Subject
from psc_cli.solutions.binding import load_for
from psc_cli.solutions.dishes import Dishes
from psc_cli.solutions.jones import GainChain
from psc_cli.solutions.reader import CalibratedReader
from psc_cli.solutions.records import matching_refinement
from psc_cli.solutions.table import locate
from psc_cli.solutions.types import Layer, Solutions
from psc_cli.solve import loop
from psc_cli.solve.plan import plan_gains


def before_and_after(subject: Subject, given: ForwardModel) -> Cutouts:
    """Of the first solved field. `given` is the model as the solve was given it, and the selection is narrowed.

    Both have the refined sky, so that its refit counts for neither.
    """
    ms = subject.ms
    name = subject.path.name
    is_own = subject.path.parent.samefile(ms.path) and locate(ms.path, name).samefile(subject.path)
    solutions = load_for(ms, name if is_own else str(subject.path))  # by name, a stale table is refused
    dish = solutions.require_dish(name)
    if not len(solved := dish.slots["field"][~dish.flag.all(axis=(1, 2))]):
        raise PscError("every offset is flagged")
    ms.select(replace(ms.selection, field=str(solved[0])))
    ms.require(solutions.data_column)
    shaped = ForwardModel(ms, given.model, given.pool, given.sky, solutions.terms)
    refined = shaped.refined(matching_refinement(solutions, given.model))
    nominal = ForwardModel(ms, given.model, given.pool, given.sky).refined(refined.refinement.of_the_sky())
    reader = CalibratedReader(ms, solutions.data_column, [solutions.prior_gains])
    before = Explanation(GainChain(ms, _gains_alone(reader, nominal, solutions)), nominal, Dishes())
    after = Explanation(GainChain(ms, solutions.own_gains), refined, Dishes.solved(dish, solutions.terms))
    return residual_cutouts(reader, before, after)


def _gains_alone(reader: CalibratedReader, model: ForwardModel, solutions: Solutions) -> list[Layer]:
    """The best gains for nominal dishes, on the table's own intervals. The table's would make "before" look worse."""
    if solutions.gains is None or "solve" not in solutions.provenance:
        return [solutions.gains] if solutions.gains else []
    plan = plan_gains(reader, model, PointingSolve(**solutions.provenance["solve"]).gains_alone())
    result = loop.solve(plan, loop.run_here(plan, model.pool), model.pool)
    return [Layer.join([outcome.gains for outcome in result.outcomes if outcome.gains])]
