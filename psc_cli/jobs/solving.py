"""What every solve does: plan, solve each interval, write the table, and judge it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from psc_cli.engines.forward import ForwardModel
from psc_cli.errors import NothingToSolve, PscError, QualityError, UsageError
from psc_cli.execution import Pool, progress
from psc_cli.jobs.common import mapping
from psc_cli.ms.dataset import MeasurementSet
from psc_cli.ms.samples import SampleReader, default_column
from psc_cli.ms.selection import time_text
from psc_cli.options import GainSolve, Model, PointingSolve, Resources
from psc_cli.sky.load import Sky
from psc_cli.sky.refinement import Scales
from psc_cli.solutions import table
from psc_cli.solutions.binding import blank_solutions, gain_layers, load_gains
from psc_cli.solutions.records import model_record, portable
from psc_cli.solutions.summary import (
    AntennaOffsets,
    AntennaSquint,
    AntennaTerm,
    antenna_offsets,
    antenna_squints,
    antenna_terms,
    common_error,
)
from psc_cli.solutions.types import Layer, Learned, Solutions
from psc_cli.solve import loop
from psc_cli.solve.journal import Journal, fingerprint
from psc_cli.solve.kinds.choose import model_terms, refinements
from psc_cli.solve.loop import Found
from psc_cli.solve.plan import Plan, plan_gains, plan_pointing, require_dishes
from psc_cli.solve.tasks import Task
from psc_cli.solve.warnings import check_overlap, check_solution


@dataclass(frozen=True)
class Jumped:
    """A sudden change that smoothing has kept: of one antenna, or of all if that is None."""

    kind: str
    antenna: str | None
    time_utc: str


@dataclass(frozen=True)
class Solved:
    """What a solve found.

    solutions, flagged: how many were attempted, and how many of those are flagged.
    chi2_before, chi2_after: per degree of freedom, on the set's weights. For gains, `before` is with unit gains; for
    pointing, with nominal pointing and the best gains for it. None if no degree of freedom is left.
    outliers: the share of the samples that robust weighting took out.
    squints: empty unless the hands were solved apart. resumed: the intervals taken from an earlier run.
    shapes: empty unless terms besides the offsets were solved. priors: their sizes, as learned from the data.
    model_error_factor: by how much the model's own errors widen the error bars, as a median over the intervals.
    common_error_arcsec: likewise, the part of the offsets' uncertainty that all antennas share.
    """

    table: str
    beam: str | None
    intervals: int
    solutions: int
    flagged: int
    chi2_before: float | None
    chi2_after: float | None
    outliers: float
    antennas: list[AntennaOffsets]
    squints: list[AntennaSquint]
    refinement: Scales | None
    resumed: int
    shapes: list[AntennaTerm]
    refined_components: int
    priors: list[Learned]
    jumps: list[Jumped]
    model_error_factor: float
    common_error_arcsec: tuple[float, float] | None


@dataclass(frozen=True)
class Recipe:
    """A solve against a sky model, or against the column that `model` names."""

    model: Model | str
    solve: GainSolve | PointingSolve
    prior: tuple[Layer, ...]
    data_column: str

    def plan(self, ms: MeasurementSet, pool: Pool, sky: Sky | None = None) -> Plan:
        reader = SampleReader(ms, self.data_column)
        if isinstance(self.model, str):
            assert isinstance(self.solve, GainSolve)
            if not ms.has(self.model):
                raise PscError(f"{ms.path} has no {self.model}: give --sky, or fill the column with `psc predict`")
            ms.require(self.model)
            return plan_gains(reader, self.model, self.prior, self.solve)
        if isinstance(self.solve, GainSolve):
            return plan_gains(reader, ForwardModel(ms, self.model, pool, sky), self.prior, self.solve)
        require_dishes(ms)
        return plan_pointing(
            reader, ForwardModel(ms, self.model, pool, sky, model_terms(self.solve)), self.prior, self.solve
        )

    def open(self, ms: MeasurementSet, pool: Pool, plan: Plan | None = None) -> Callable[[Task], Any]:
        plan = plan or self.plan(ms, pool)
        refits_sky = isinstance(self.solve, PointingSolve) and "sky" in refinements(self.solve)
        if isinstance(plan.inputs.model, ForwardModel) and not refits_sky:
            plan.inputs.model.prepared()
        return partial(plan.do, pool=pool)


class SolveJob:
    """A solve whose table goes into the set under `name`, or else to `output`."""

    def __init__(
        self,
        ms: MeasurementSet,
        model: Model | str,
        solve: GainSolve | PointingSolve,
        name: str,
        output: str | Path | None,
        gains: Sequence[str],
        data_column: str | None,
    ) -> None:
        self.inside, self.path = output is None, table.destination(ms, name, output)
        if any(table.locate(ms.path, given).resolve() == self.path.resolve() for given in gains):
            raise UsageError(f"--gains {self.path.name} is the table that this solve replaces: choose another --name")
        self.recipe = Recipe(model, solve, gain_layers(load_gains(ms, gains)), default_column(ms, data_column))
        self.record: dict[str, Any] = {"data_column": self.recipe.data_column, "gains": list(gains)}
        self.record |= {"solve": asdict(solve), "selection": asdict(ms.selection)}
        self.warnings: list[str] = []
        self.resumed = 0

    def note_model(self, plan: Plan) -> None:
        """Record the model as it is before the solve, and warn if it misses the field."""
        model = plan.inputs.model
        if isinstance(model, str):
            self.record["model_column"] = model
        else:
            self.record |= {"model": model_record(model.model), "beam": model.beam_name}
            self.record["model_squint_arcsec"] = model.squint()
            self.warnings += check_overlap(model)

    def run(self, plan: Plan, pool: Pool, resources: Resources, resume: bool) -> tuple[Found, Solutions]:
        """Solve every interval, check the solutions, and write the table."""
        ms, recipe = plan.inputs.ms, self.recipe
        self.note_model(plan)
        if resources.scheduler and isinstance(recipe.model, Model):
            recipe = replace(recipe, model=portable(recipe.model))
        with (
            mapping(recipe, lambda: recipe.open(ms, pool, plan), ms, pool, resources) as mapped,
            self._journal(ms, resume) as journal,
        ):
            found = loop.solve(plan, lambda tasks, label: progress(journal.map(mapped, tasks), len(tasks), label), pool)
            self.resumed = journal.resumed
            solutions = self.checked(found, blank_solutions(ms), pool)
            table.write_solutions(self.path, solutions)
            if self.inside:
                self.link(ms)
        return found, solutions

    @contextmanager
    def _journal(self, ms: MeasurementSet, resume: bool) -> Iterator[Journal]:
        journal, finished = Journal(self.path, fingerprint(ms, self.record, self.recipe.prior), resume), False
        try:
            yield journal
            finished = True
        except NothingToSolve:
            finished = True
            raise
        finally:
            journal.close(finished=finished)

    def solutions(self, found: Found, blank: Solutions) -> Solutions:
        """What was found, with the record of how."""
        solutions = found.filled(blank)
        layer = solutions.dish or solutions.gains
        if layer is None or not layer.attempted.any():
            raise NothingToSolve(
                "nothing to solve: no interval has unflagged data and a model on baselines between 3 or more antennas; "
                "check the flags, the model and the selection"
            )
        made = {"warnings": self.warnings, "settled": found.is_settled, "priors": list(map(asdict, found.learned))}
        made["jumps"] = list(map(asdict, _jumps(found, solutions)))
        return replace(solutions, provenance=blank.provenance | self.record | made, prior_gains=self.recipe.prior)

    def checked(self, found: Found, blank: Solutions, pool: Pool) -> Solutions:
        """`solutions`, after every check that may warn."""
        solutions = self.solutions(found, blank)
        if solutions.dish:
            self.warnings.extend(check_solution(found, solutions, pool))  # the provenance holds this list
        return solutions

    def link(self, ms: MeasurementSet) -> None:
        """Make the written table a subtable of the set."""
        table.attach(ms, self.path)
        ms.add_history(f"solved {self.path.name}")

    def judge(self, found: Found, solutions: Solutions) -> Solved:
        """The summary, if the solutions pass the quality gate."""
        layer, solve = solutions.dish or solutions.gains, self.recipe.solve
        assert layer is not None
        attempted, flagged = int(layer.attempted.sum()), int(layer.failed.sum())
        if flagged > solve.max_flagged * attempted:
            remedy = (
                "use a longer --solint, --smooth or --tie-antennas"
                if solutions.dish
                else "use a longer --solint or --solbw"
            )
            raise QualityError(
                f"{flagged} of {attempted} solutions in {self.path} are flagged, more than --max-flagged "
                f"{solve.max_flagged:g} allows: the data do not constrain them; check the sky model, or {remedy}"
            )
        before, after, freedom, samples, outliers = np.sum(
            [(o.before, o.after, o.freedom, o.samples, o.outliers) for o in found.outcomes], axis=0
        ).tolist()
        return Solved(
            str(self.path),
            solutions.provenance.get("beam"),
            layer.intervals,
            attempted,
            flagged,
            before / (2 * freedom) if freedom else None,
            after / (2 * freedom) if freedom else None,
            outliers / samples,
            antenna_offsets(solutions, solutions.dish) if solutions.dish else [],
            antenna_squints(solutions, solutions.dish) if solutions.dish else [],
            solutions.refinement.scales() if solutions.refinement else None,
            self.resumed,
            antenna_terms(solutions, solutions.dish) if solutions.dish else [],
            solutions.refined_components,
            found.learned,
            _jumps(found, solutions),
            float(np.sqrt(np.median([own.inflation for own in found.outcomes if own.samples]))),
            common_error(solutions.dish) if solutions.dish else None,
        )


def _jumps(found: Found, solutions: Solutions) -> list[Jumped]:
    return [
        Jumped(
            kind,
            None if antenna is None else solutions.antennas[antenna],
            time_text(found.plan.intervals[k].gain_times[0, 0]),
        )
        for kind, antenna, k in found.jumps
    ]
