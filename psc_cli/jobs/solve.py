"""`psc solve-di` and `psc solve-pointing`."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from psc_cli.engines.forward import ForwardModel
from psc_cli.errors import PscError, QualityError, UsageError
from psc_cli.execution import Pool, progress
from psc_cli.files import check_destination, write_text
from psc_cli.jobs.common import model_record, working_on
from psc_cli.ms.dataset import MeasurementSet
from psc_cli.ms.samples import SampleReader
from psc_cli.options import GainSolve, Model, PointingSolve, Resources, Selection
from psc_cli.sky.bbs import format_bbs
from psc_cli.sky.refined_list import refined_list
from psc_cli.sky.refinement import Refinement
from psc_cli.solutions import table
from psc_cli.solutions.binding import blank_solutions, gain_layers, load_gains
from psc_cli.solutions.summary import AntennaOffsets, AntennaSquint, antenna_offsets, antenna_squints
from psc_cli.solutions.types import Layer, Solutions
from psc_cli.solve.plan import Plan, Task, plan_gains, plan_pointing
from psc_cli.solve.refine import refine, start_refining
from psc_cli.solve.solver import Outcome
from psc_cli.solve.warnings import check_overlap, check_solution


@dataclass(frozen=True)
class Solved:
    """What a solve found.

    solutions, flagged: how many were attempted, and how many of those are flagged.
    chi2_before, chi2_after: per degree of freedom, on the set's weights. For gains, `before` is with unit gains; for
    pointing, with nominal pointing and the best gains for it. None if no degree of freedom is left.
    outliers: the share of the samples that robust weighting took out.
    squints: empty unless the hands were solved apart.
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
    refinement: Refinement | None


def solve_di(
    path: str | Path,
    model: Model | str = "MODEL_DATA",
    solve: GainSolve = GainSolve(),
    *,
    name: str = "PSC_GAINS",
    output: str | Path | None = None,
    gains: Sequence[str] = (),
    data_column: str | None = None,
    selection: Selection = Selection(),
    resources: Resources = Resources(),
) -> Solved:
    """Solve for direction-independent gains against a sky model, or against the column that `model` names."""
    with working_on(path, selection, resources, write=output is None) as (ms, pool):
        job = _Job(ms, name, output, gains, data_column)
        if isinstance(model, str):
            if not ms.has(model):
                raise PscError(f"{ms.path} has no {model}: give --sky, or fill the column with `psc predict`")
            ms.require(model)
        plan = plan_gains(
            job.reader, model if isinstance(model, str) else ForwardModel(ms, model, pool).prepared(), job.prior, solve
        )
        return job.finish(plan, list(_solve_all(plan, pool, [Task(i) for i in plan.intervals], "solve")), solve, pool)


def solve_pointing(
    path: str | Path,
    model: Model,
    solve: PointingSolve = PointingSolve(),
    *,
    name: str = "PSC_POINTING",
    refined_sky: str | Path | None = None,
    output: str | Path | None = None,
    gains: Sequence[str] = (),
    data_column: str | None = None,
    selection: Selection = Selection(),
    resources: Resources = Resources(),
) -> Solved:
    """Solve for each dish's pointing offsets, and for the gains that remain after `gains`.

    `refined_sky` is where to write the sky model with its refined fluxes, as a source list.
    """
    if refined_sky is not None:
        if "flux" not in solve.refine.lower():
            raise UsageError("--refined-sky needs fluxes to write: add --refine flux")
        if any(Path(refined_sky).resolve() == Path(given).resolve() for given in model.sky):
            raise UsageError("--refined-sky would replace the model that `apply` needs: choose another name")
        check_destination(Path(refined_sky))
    with working_on(path, selection, resources, write=output is None) as (ms, pool):
        job = _Job(ms, name, output, gains, data_column)
        forward = ForwardModel(ms, model, pool)
        plan, refining = plan_pointing(job.reader, forward, job.prior, solve), start_refining(forward, solve)
        job.warnings += check_overlap(forward.prepared())
        if refining:
            outcomes, job.refinement = refine(refining, plan, partial(_solve_all, plan, pool), pool)
        else:
            outcomes = list(_solve_all(plan, pool, [Task(interval) for interval in plan.intervals], "solve"))
        result = job.finish(plan, outcomes, solve, pool)
        if refined_sky is not None and job.refinement:
            low, high = min(band.edges()[0] for band in ms.bands), max(band.edges()[1] for band in ms.bands)
            write_text(Path(refined_sky), format_bbs(refined_list(forward.sky.parts, job.refinement, low, high)))
        return result


def _solve_all(plan: Plan, pool: Pool, tasks: list[Task], label: str) -> Iterable[Outcome]:
    return progress(pool.drive(lambda task: plan.solve(task, pool), tasks), len(tasks), label)


class _Job:
    """What comes before and after any solve."""

    def __init__(
        self, ms: MeasurementSet, name: str, output: str | Path | None, gains: Sequence[str], data_column: str | None
    ) -> None:
        self.ms, self.inside, self.path = ms, output is None, table.destination(ms, name, output)
        if any(table.locate(ms.path, given).resolve() == self.path.resolve() for given in gains):
            raise UsageError(f"--gains {self.path.name} is the table that this solve replaces: choose another --name")
        self.reader = SampleReader.noting_default(ms, data_column)
        self.gains, self.prior = list(gains), gain_layers(load_gains(ms, gains))
        self.warnings: list[str] = []
        self.refinement: Refinement | None = None

    def finish(self, plan: Plan, outcomes: list[Outcome], solve: GainSolve | PointingSolve, pool: Pool) -> Solved:
        """Write the table, and judge it."""
        solutions = self._solutions(plan, outcomes, solve)
        layer = solutions.dish or solutions.gains
        assert layer is not None
        attempted, flagged = int(layer.attempted.sum()), int((layer.flag & layer.attempted).sum())
        if not attempted:
            raise PscError(
                "nothing to solve: no interval has unflagged data and a model on baselines between 3 or more antennas; "
                "check the flags, the model and the selection"
            )
        if solutions.dish:
            self.warnings += check_solution(plan, solutions, outcomes, pool)
        table.write_solutions(
            self.path, replace(solutions, provenance=solutions.provenance | {"warnings": self.warnings})
        )
        if self.inside:
            table.attach(self.ms, self.path)
            self.ms.add_history(f"solved {self.path.name}")
        if flagged > solve.max_flagged * attempted:
            remedy = (
                "use a longer --solint, or --tie-antennas" if solutions.dish else "use a longer --solint or --solbw"
            )
            raise QualityError(
                f"{flagged} of {attempted} solutions in {self.path} are flagged, more than --max-flagged "
                f"{solve.max_flagged:g} allows: the data do not constrain them; check the sky model, or {remedy}"
            )
        before, after, freedom, samples, outliers = np.sum(
            [(o.before, o.after, o.freedom, o.samples, o.outliers) for o in outcomes], axis=0
        ).tolist()
        return Solved(
            str(self.path),
            solutions.provenance.get("beam"),
            len(np.unique(layer.slots[["field", "start"]])),
            attempted,
            flagged,
            before / (2 * freedom) if freedom else None,
            after / (2 * freedom) if freedom else None,
            outliers / samples,
            antenna_offsets(solutions, solutions.dish) if solutions.dish else [],
            antenna_squints(solutions, solutions.dish) if solutions.dish else [],
            self.refinement,
        )

    def _solutions(self, plan: Plan, outcomes: list[Outcome], solve: GainSolve | PointingSolve) -> Solutions:
        model = plan.inputs.model
        against: dict[str, Any] = (
            {"model_column": model}
            if isinstance(model, str)
            else {"model": model_record(model.model), "beam": model.beam_name, "model_squint_arcsec": model.squint()}
        )
        how = {"solve": asdict(solve), "selection": asdict(self.ms.selection), "gains": self.gains}
        gains, dish = ([layer for o in outcomes if (layer := getattr(o, kind))] for kind in ("gains", "dish"))
        return replace(
            blank_solutions(self.ms, data_column=self.reader.column, **against, **how),
            gains=Layer.join(gains) if gains else None,
            dish=Layer.join(dish) if dish else None,
            prior_gains=self.prior,
            refinement=self.refinement,
        )
