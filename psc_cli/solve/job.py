"""What every solve does: plan, solve each interval, write the table, and judge it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from psc_cli import log
from psc_cli.engines.checks import check_model, turning_removed, warned
from psc_cli.engines.forward import ForwardModel, read_sky
from psc_cli.engines.settling import has_linear_feeds, settle, with_absolute_paths
from psc_cli.errors import NothingToSolve, PscError, QualityError, UsageError
from psc_cli.ms.contents import default_column, passes_over_calibration
from psc_cli.ms.dataset import MeasurementSet
from psc_cli.ms.fingerprint import Fingerprint
from psc_cli.ms.selection import time_text
from psc_cli.ms.virtual import virtual_fields
from psc_cli.ms.working import mapping
from psc_cli.options import GainSolve, Model, PointingSolve, Resources, SettledModel
from psc_cli.running.journal import Journal, journal_path, read_header
from psc_cli.running.pool import Pool, progress
from psc_cli.sky.load import Sky
from psc_cli.sky.refinement import Scales
from psc_cli.solutions import hand_ratio, table
from psc_cli.solutions.binding import blank_solutions
from psc_cli.solutions.calibration import load_calibration
from psc_cli.solutions.destination import Destination
from psc_cli.solutions.horizon import site_record
from psc_cli.solutions.reader import CalibratedReader
from psc_cli.solutions.records import files_record, model_record
from psc_cli.solutions.sharing import shares
from psc_cli.solutions.summary import (
    AntennaOffsets,
    AntennaSquint,
    AntennaTerm,
    antenna_offsets,
    antenna_squints,
    antenna_terms,
    common_error,
)
from psc_cli.solutions.types import Effect, Layer, Learned, Solutions
from psc_cli.solve import loop
from psc_cli.solve.checks import gate
from psc_cli.solve.checks.advice import Advice
from psc_cli.solve.checks.readings import COMPONENTS, Readings
from psc_cli.solve.checks.validation import Validation, validate
from psc_cli.solve.checks.warnings import check_solution
from psc_cli.solve.choose import model_terms, named_kinds, refined_kinds, refinements
from psc_cli.solve.footprint import required_bytes
from psc_cli.solve.joint.components import apparent_strengths
from psc_cli.solve.loop import Found
from psc_cli.solve.plan import Plan, plan_gains, plan_pointing, require_dishes
from psc_cli.solve.refitting import ALWAYS_REFITTED, MOST_REFITTED, count_detected, with_limits
from psc_cli.solve.resuming import HEADER_TYPES, RESULT_TYPES, Decisions, journal_key
from psc_cli.solve.tasks import Task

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
    outliers: the fraction of the samples that robust weighting took out.
    squints: empty unless the hands were solved apart. resumed: the intervals taken from an earlier run.
    shapes: empty unless terms besides the offsets were solved. priors: their sizes, as learned from the data.
    model_error_factor: by how much the model's own errors widen the error bars, as a median over the intervals.
    common_error_arcsec: likewise, the part of the offsets' uncertainty that all antennas share.
    gains, flagged_gains: as `solutions` and `flagged`, which in a solve for pointing count only the offsets.
    tables: that of each set; `table` is the first.
    effects: of a joint fit, how much each kind of error had spoilt the data, largest first.
    validation: how it does on samples that it has not seen; None for other solves, and if the data were too few.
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
    tables: list[str]
    effects: list[Effect]
    validation: Validation | None


@dataclass(frozen=True)
class SolveRecipe:
    """A solve against a sky model, or against the column that `model` names. Each set has its `prior` gains."""

    model: SettledModel | str
    solve: GainSolve | PointingSolve
    prior: tuple[tuple[Layer, ...], ...]
    data_column: str

    def plan(self, ms: MeasurementSet, pool: Pool, sky: Sky | None = None) -> Plan:
        reader = CalibratedReader(ms, self.data_column, self.prior)
        if isinstance(self.model, str):
            assert isinstance(self.solve, GainSolve)
            for member in ms.members:
                if not member.has(self.model):
                    raise PscError(
                        f"{member.path} has no {self.model}: give --sky, or fill the column with `psc predict`"
                    )
                member.require(self.model)
                if self.model == "MODEL_DATA" and (fields := virtual_fields(member)):
                    log.warning(_VIRTUAL, ",".join(map(str, fields)))
            return plan_gains(reader, self.model, self.solve)
        if isinstance(self.solve, GainSolve):
            return plan_gains(reader, ForwardModel(ms, self.model, pool, sky), self.solve)
        require_dishes(ms)
        return plan_pointing(reader, ForwardModel(ms, self.model, pool, sky, model_terms(self.solve)), self.solve)

    def open(self, ms: MeasurementSet, pool: Pool, plan: Plan | None = None) -> Callable[[Task], Any]:
        plan = plan or self.plan(ms, pool)
        plan.prepare()
        return partial(plan.do, pool=pool)


class SolveJob:
    """A solve whose tables go to the `Destination` of that `name` and `output`.

    `given` is the model as the user gave it. That of the `recipe` is settled, and is final once `plan` has been called.
    """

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
        self.destination = Destination(ms.members, name, output)
        for member, path in zip(ms.members, self.destination.paths, strict=True):
            if any(table.locate(member.path, given).resolve() == path.resolve() for given in gains):
                raise UsageError(f"--gains {path.name} is the table that this solve replaces: choose another --name")
        column = default_column(ms, data_column, has_gains=bool(gains))
        prior = tuple(load_calibration(one_set, column, gains).gains for one_set in ms.members)
        self.given = model
        settled = model if isinstance(model, str) else settle(model, ms, column=column)
        self.recipe = SolveRecipe(settled, solve, prior, column)
        self.record: dict[str, Any] = {"data_column": column, "gains": list(gains)}
        self.record |= {"solve": asdict(solve), "selection": asdict(ms.selection)}
        self._options = dict(self.record)
        if passes_over_calibration(ms, data_column, has_gains=bool(gains)):
            self.record["passed_over_calibration"] = True
        self.decisions: Decisions | None = None
        self.warnings: list[str] = []
        self.resumed = 0
        if isinstance(settled, Model) and (problem := turning_removed(ms, column, settled)):
            if isinstance(solve, PointingSolve):
                raise PscError(problem)
            self.warnings += warned(problem)

    @property
    def model(self) -> SettledModel:
        """That of a solve against a sky model."""
        assert isinstance(self.recipe.model, SettledModel)
        return self.recipe.model

    @cached_property
    def _files(self) -> dict[str, Any]:
        return files_record(self.model)

    def key(self, ms: MeasurementSet, **more_options: Any) -> bytes:
        """The journal's key, from the data and from what the user asked for."""
        options = self._options | more_options
        if isinstance(self.given, str):
            options["model_column"] = self.given
        else:
            options["model"] = asdict(with_absolute_paths(self.given)) | self._files
        return journal_key(ms, options, self.recipe.prior)

    def earlier_decisions(self, ms: MeasurementSet, output: Path, **more_options: Any) -> Decisions | None:
        """Those of an unfinished run with the same `key`, if the journal beside `output` is of one."""
        if not journal_path(output).exists():
            return None
        return read_header(output, self.key(ms, **more_options), HEADER_TYPES)

    def adopt(self, decisions: Decisions) -> None:
        """Solve with that model from now on."""
        self.decisions = decisions
        self.recipe = replace(self.recipe, model=decisions.model)

    def plan(self, ms: MeasurementSet, pool: Pool, resume: bool = False) -> Plan:
        """Make the model final, check it, and record it as it is before the solve.

        With `resume`, it is the model of the unfinished run, if there is one.
        """
        if isinstance(self.given, str):
            self.record["model_column"] = self.given
            return self.recipe.plan(ms, pool)
        sky = read_sky(ms, self.model, pool)
        earlier = self.earlier_decisions(ms, self.destination.paths[0]) if resume else None
        decisions = earlier or self._decide(self.given, ms, pool, sky)
        self.adopt(decisions)
        self.warnings += check_model(ForwardModel(ms, self.model, pool, sky), names=False)
        self.warnings += warned(*decisions.warnings)
        solve = self.recipe.solve
        if isinstance(solve, PointingSolve) and solve.per_pol and self.model.derotated and has_linear_feeds(ms):
            self.warnings += warned(_HANDS_MIXED)
            self.recipe = replace(self.recipe, solve=replace(solve, per_pol=False))
        plan = self._plan_within_memory(ms, pool, sky)
        if isinstance(solve, PointingSolve):
            _warn_of_idle_kinds(plan, solve)
        self.record["model"] = model_record(self.model, self._files)
        self.record["beam"] = plan.forward.beam_name
        self.record["model_squint_arcsec"] = plan.forward.squint()
        return plan

    def _plan_within_memory(self, ms: MeasurementSet, pool: Pool, sky: Sky) -> Plan:
        """`--refine all` asks for whatever can be fitted, so it gives up its largest kinds if they would not fit."""
        plan = self.recipe.plan(ms, pool, sky)
        solve = self.recipe.solve
        if not isinstance(solve, PointingSolve):
            return plan
        optional = [name for name in plan.response_kinds if name not in named_kinds(solve)]
        if not optional:
            return plan
        try:
            required_bytes(plan, pool)
            return plan
        except UsageError as error:
            reason = str(error)
        del plan  # and with it, the memory that it holds
        kept = ",".join(sorted(refinements(solve) - set(optional)))
        self.recipe = replace(self.recipe, solve=replace(solve, refine=kept))
        plan = self.recipe.plan(ms, pool, sky)
        required_bytes(plan, pool)
        self.warnings += warned(f"--refine all leaves out {', '.join(optional)}. With them, {reason}")
        return plan

    @property
    def _refits_sky(self) -> bool:
        solve = self.recipe.solve
        return isinstance(solve, PointingSolve) and any(kind.refits_components for kind in refined_kinds(solve))

    def _decide(self, given: Model, ms: MeasurementSet, pool: Pool, sky: Sky) -> Decisions:
        """Let a sample of the data decide what the user left open, and choose how much of the sky may be refitted."""
        solve = self.recipe.solve
        if isinstance(solve, PointingSolve):
            solve = replace(solve, per_pol=False, refine="", smooth=False, terms="")
        trial = replace(self.recipe, model=replace(self.model, engine="direct"), solve=solve)
        middle = float(np.mean(ms.edges))
        brightest = sky.brightest(COMPONENTS, middle)
        fraction = brightest.power(middle) / (sky.power(middle) or 1)
        readings = Readings(trial.plan(ms, pool, brightest), pool, fraction)
        model = replace(readings.best_model(given), engine=given.engine)
        detected = MOST_REFITTED
        if self._refits_sky and readings.snr_per_sample and sum(map(len, sky.parts)) > ALWAYS_REFITTED:
            powers = np.concatenate(apparent_strengths(ForwardModel(ms, model, pool, sky), MOST_REFITTED))
            samples = sum(interval.samples for interval in readings.plan.intervals)
            detected = count_detected(powers, readings.snr_per_sample**2 * samples)
        model = with_limits(model, pool.memory, detected)
        misread = readings.misread_fluxes()
        warnings = tuple(filter(None, (misread, readings.beam_upside_down())))
        return Decisions(model, warnings, is_misread=bool(misread))

    def run(self, plan: Plan, pool: Pool, resources: Resources, resume: bool) -> tuple[Found, Solutions]:
        """Solve every interval, check the solutions, and write the table."""
        ms = plan.inputs.ms
        recipe = self.recipe
        with (
            mapping(recipe, lambda: recipe.open(ms, pool, plan), ms, pool, resources) as mapped,
            self._journal(ms, resume) as journal,
        ):
            result = loop.solve(
                plan, lambda tasks, label: progress(journal.map(mapped, tasks), len(tasks), label), pool
            )
            self.resumed = journal.resumed
            solutions = self.checked(result, blank_solutions(ms), pool)
            self.write(solutions, ms, resources.lock_seconds)
        return result, solutions

    @contextmanager
    def _journal(self, ms: MeasurementSet, resume: bool) -> Iterator[Journal]:
        solve = self.recipe.solve
        kinds = refined_kinds(solve) if isinstance(solve, PointingSolve) else []
        types = (*RESULT_TYPES, *HEADER_TYPES, *(kind.layer_type for kind in kinds if kind.layer_type))
        with Journal(self.destination.paths[0], self.key(ms), types, resume, self.decisions) as journal:
            try:
                yield journal
            except NothingToSolve:
                journal.discard()
                raise

    def write(self, solutions: Solutions, ms: MeasurementSet, timeout: float) -> None:
        """Give each set its table, which knows the data that it is for and the gains that those were given."""
        tables = []
        for member, part, prior in zip(ms.members, shares(solutions, ms), self.recipe.prior, strict=True):
            provenance = part.provenance
            if part.dish:
                provenance = provenance | {"site": site_record(member, self.model.pointing_centre)}
            fingerprint = Fingerprint.of(member, self.recipe.data_column)
            tables.append(replace(part, prior_gains=prior, fingerprint=fingerprint, provenance=provenance))
        self.destination.write(tables, timeout)
        self.destination.link(ms.members)

    def solutions(self, found: Found, blank: Solutions) -> Solutions:
        """What was found, with the record of how."""
        solutions = found.filled(blank)
        layer = solutions.dish or solutions.gains
        if layer is None or not layer.attempted.any():
            raise NothingToSolve(
                "nothing to solve: no interval has unflagged data and a model on baselines between 3 or more antennas; "
                "check the flags, the model and the selection"
            )
        results = {"warnings": self.warnings, "settled": found.is_settled, "priors": list(map(asdict, found.learned))}
        results["jumps"] = list(map(asdict, _jumps(found, solutions)))
        results["effects"] = list(map(asdict, found.effects))
        results[hand_ratio.KEY] = self._keeps_hand_ratio(found, solutions)
        solutions = replace(solutions, provenance=blank.provenance | solutions.provenance | self.record | results)
        solutions.provenance["failed"] = gate.failure(solutions, self.recipe.solve.max_flagged)
        return solutions

    def _keeps_hand_ratio(self, found: Found, solutions: Solutions) -> bool:
        """The data do if the sky's polarisation is unknown: it was refined, or an imager's model has none."""
        solve = self.recipe.solve
        if not isinstance(solve, PointingSolve) or solutions.gains is None:
            return False
        forward = found.plan.forward
        is_polarised = any(part.shines(stokes).any() for part in forward.sky.parts for stokes in (1, 2, 3))
        is_image = forward.model.sky_flux == "apparent" and not is_polarised
        is_unknown = is_image or "polarisation" in refinements(solve)
        return is_unknown and hand_ratio.could_be_the_skys(solutions.gains)

    def checked(self, found: Found, blank: Solutions, pool: Pool) -> Solutions:
        """`solutions`, after every check that may warn."""
        solutions = self.solutions(found, blank)
        if validation := validate(found, pool):
            solutions.provenance["validation"] = asdict(validation)
            solutions.provenance["failed"] = solutions.provenance["failed"] or validation.failure(Advice.on(solutions))
        if solutions.dish:  # the provenance holds this list
            is_misread = self.decisions is not None and self.decisions.is_misread
            self.warnings.extend(check_solution(found, solutions, pool, misread=is_misread))
        self.warnings.extend(warned(None if solutions.provenance["failed"] else gate.costly_gains(solutions)))
        return solutions

    def judge(self, found: Found, solutions: Solutions) -> Solved:
        """The summary, if the solutions pass the quality gate."""
        layer = solutions.dish or solutions.gains
        assert layer is not None
        paths = list(map(str, self.destination.paths))
        kept = self.destination.kept
        if failure := solutions.provenance["failed"]:
            message = f"{failure}. They are in {', '.join(paths)}"
            if kept:
                message += f", and {kept} is as it was"
            raise QualityError(message)
        before, after, freedom, samples, outliers = np.sum(
            [(o.before, o.after, o.freedom, o.samples, o.outliers) for o in found.outcomes], axis=0
        ).tolist()
        return Solved(
            paths[0],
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
            float(np.sqrt(np.median([outcome.inflation for outcome in found.outcomes if outcome.samples]))),
            common_error(solutions.dish) if solutions.dish else None,
            int(solutions.gains.attempted.sum()) if solutions.gains else 0,
            int(solutions.gains.failed.sum()) if solutions.gains else 0,
            paths,
            found.effects,
            Validation(**solutions.provenance["validation"]) if "validation" in solutions.provenance else None,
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


def _warn_of_idle_kinds(plan: Plan, solve: PointingSolve) -> None:
    """Only of those that the user has named: `all` asks for whatever can be fitted."""
    for kind in refined_kinds(solve):
        if kind.name in plan.idle_kinds and kind.name in named_kinds(solve):
            log.warning("--refine %s has no effect: these data and options leave no %s to fit", kind.name, kind.noun)
