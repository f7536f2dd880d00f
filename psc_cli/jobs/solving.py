"""What every solve does: plan, solve each interval, write the table, and judge it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from psc_cli import log
from psc_cli.engines.checks import check_model, warned
from psc_cli.engines.forward import ForwardModel, read_sky
from psc_cli.engines.instrument import with_the_sets_frames
from psc_cli.errors import NothingToSolve, PscError, QualityError, UsageError
from psc_cli.execution import Pool, progress
from psc_cli.jobs.common import mapping
from psc_cli.ms.dataset import MeasurementSet
from psc_cli.ms.fingerprint import Fingerprint
from psc_cli.ms.samples import SampleReader, default_column
from psc_cli.ms.selection import time_text
from psc_cli.ms.virtual import virtual_fields
from psc_cli.options import GainSolve, Model, PointingSolve, Resources
from psc_cli.sky.load import Sky
from psc_cli.sky.origin import with_origins
from psc_cli.sky.refinement import Scales
from psc_cli.solutions import table
from psc_cli.solutions.binding import blank_solutions
from psc_cli.solutions.calibration import load_calibration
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
from psc_cli.solve import gate, loop
from psc_cli.solve.journal import Journal, fingerprint
from psc_cli.solve.kinds.choose import model_terms, refinements
from psc_cli.solve.loop import Found
from psc_cli.solve.plan import Plan, plan_gains, plan_pointing, require_dishes
from psc_cli.solve.readings import COMPONENTS, Readings
from psc_cli.solve.tasks import Task
from psc_cli.solve.warnings import check_solution

_HANDS_MIXED = (
    "the data are corrected for parallactic angle, so XX and YY each mix both feeds' beams, and one offset is solved "
    "for the two: give --per-pol data from applycal(parang=False)"
)
_VIRTUAL = "field %s has a virtual model of CASA's, which psc cannot read: if MODEL_DATA is older, use usescratch=True"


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
    gains, flagged_gains: as `solutions` and `flagged`, which in a solve for pointing count only the offsets.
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
    gains: int
    flagged_gains: int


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
            if self.model == "MODEL_DATA" and (fields := virtual_fields(ms)):
                log.warning(_VIRTUAL, ",".join(map(str, fields)))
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
        column = default_column(ms, data_column)
        self.recipe = Recipe(model, solve, load_calibration(ms, column, gains).gains, column)
        self.record: dict[str, Any] = {"data_column": column, "gains": list(gains)}
        self.record |= {"solve": asdict(solve), "selection": asdict(ms.selection)}
        self.warnings: list[str] = []
        self.is_misread, self.resumed = False, 0
        self.kept: Path | None = None  # the good table that a failed one has not replaced

    def plan(self, ms: MeasurementSet, pool: Pool) -> Plan:
        """Settle how the model is to be read, check it, and record it as it is before the solve."""
        given = self.recipe.model
        if isinstance(given, str):
            self.record["model_column"] = given
            return self.recipe.plan(ms, pool)
        sky = self.settle(ms, pool)
        plan = self.recipe.plan(ms, pool, sky)
        self.record |= {"model": model_record(plan.forward.model), "beam": plan.forward.beam_name}
        self.record["model_squint_arcsec"] = plan.forward.squint()
        return plan

    def settle(self, ms: MeasurementSet, pool: Pool) -> Sky:
        """Let the files and the data decide what the model leaves open. Returns its sky."""
        given, solve = self.recipe.model, self.recipe.solve
        assert isinstance(given, Model)
        sky, model = read_sky(ms, given), with_the_sets_frames(with_origins(given), ms, self.recipe.data_column)
        plain = (
            replace(solve, per_pol=False, refine="", smooth=False, terms="")
            if isinstance(solve, PointingSolve)
            else solve
        )
        trial = replace(self.recipe, model=replace(model, engine="direct"), solve=plain)
        readings = Readings(trial.plan(ms, pool, sky.brightest(COMPONENTS, float(np.mean(ms.edges)))), pool)
        model = replace(readings.settled(given), engine=given.engine)
        misread = readings.misread_fluxes()
        self.warnings += check_model(ForwardModel(ms, model, pool, sky), names=False)
        self.warnings += warned(misread, readings.beam_upside_down())
        if isinstance(solve, PointingSolve) and solve.per_pol and model.derotated:
            self.warnings += warned(_HANDS_MIXED)
            solve = replace(solve, per_pol=False)
        self.recipe, self.is_misread = replace(self.recipe, model=model, solve=solve), bool(misread)
        return sky

    def run(self, plan: Plan, pool: Pool, resources: Resources, resume: bool) -> tuple[Found, Solutions]:
        """Solve every interval, check the solutions, and write the table."""
        ms, recipe = plan.inputs.ms, self.recipe
        if resources.scheduler and isinstance(recipe.model, Model):
            recipe = replace(recipe, model=portable(recipe.model))
        with (
            mapping(recipe, lambda: recipe.open(ms, pool, plan), ms, pool, resources) as mapped,
            self._journal(ms, resume) as journal,
        ):
            found = loop.solve(plan, lambda tasks, label: progress(journal.map(mapped, tasks), len(tasks), label), pool)
            self.resumed = journal.resumed
            solutions = self.checked(found, self.blank(ms), pool)
            self.write(solutions, resources.lock_seconds)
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

    def blank(self, ms: MeasurementSet) -> Solutions:
        """Solutions with no layers yet, which know the data that they are for."""
        return replace(blank_solutions(ms), fingerprint=Fingerprint.of(ms, self.recipe.data_column))

    def write(self, solutions: Solutions, timeout: float) -> None:
        """Solutions that fail the quality gate go beside a good table, and not over it."""
        beside = self.path.with_name(f"{self.path.name}_FAILED")
        if (
            solutions.provenance.get("failed")
            and _is_good(self.path)
            and (not beside.exists() or table.is_solution_table(beside))
        ):
            self.kept, self.path = self.path, beside
        table.write_solutions(self.path, solutions, timeout)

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
        made["failed"] = gate.failure(solutions, self.recipe.solve.max_flagged)
        return replace(solutions, provenance=blank.provenance | self.record | made, prior_gains=self.recipe.prior)

    def checked(self, found: Found, blank: Solutions, pool: Pool) -> Solutions:
        """`solutions`, after every check that may warn."""
        solutions = self.solutions(found, blank)
        if solutions.dish:  # the provenance holds this list
            self.warnings.extend(check_solution(found, solutions, pool, misread=self.is_misread))
        self.warnings.extend(warned(None if solutions.provenance["failed"] else gate.costly_gains(solutions)))
        return solutions

    def link(self, ms: MeasurementSet) -> None:
        """Make the written table a subtable of the set."""
        if not self.kept:
            table.attach(ms, self.path)
        ms.add_history(f"solved {self.path.name}")

    def judge(self, found: Found, solutions: Solutions) -> Solved:
        """The summary, if the solutions pass the quality gate."""
        layer = solutions.dish or solutions.gains
        assert layer is not None
        if failure := solutions.provenance["failed"]:
            raise QualityError(
                f"{failure}. They are in {self.path}{f', and {self.kept} is as it was' if self.kept else ''}"
            )
        before, after, freedom, samples, outliers = np.sum(
            [(o.before, o.after, o.freedom, o.samples, o.outliers) for o in found.outcomes], axis=0
        ).tolist()
        return Solved(
            str(self.path),
            solutions.provenance.get("beam"),
            layer.intervals,
            int(layer.attempted.sum()),
            int(layer.failed.sum()),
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
            int(solutions.gains.attempted.sum()) if solutions.gains else 0,
            int(solutions.gains.failed.sum()) if solutions.gains else 0,
        )


def _is_good(path: Path) -> bool:
    try:
        return not table.read_solutions(path).provenance.get("failed")
    except PscError:
        return False


def _jumps(found: Found, solutions: Solutions) -> list[Jumped]:
    return [
        Jumped(
            kind,
            None if antenna is None else solutions.antennas[antenna],
            time_text(found.plan.intervals[k].gain_times[0, 0]),
        )
        for kind, antenna, k in found.jumps
    ]
