"""`psc solve-pointing --follow`: solving each interval of a growing set as it completes."""

import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from psc_cli import log
from psc_cli.errors import LockedError, NothingToSolve, PscError, Stopped, UsageError
from psc_cli.measures.units import quantity, time_span
from psc_cli.ms import index
from psc_cli.ms.dataset import MeasurementSet, open_set
from psc_cli.ms.fingerprint import Fingerprint
from psc_cli.ms.watch import Watcher, next_time
from psc_cli.options import Model, PointingSolve, Resources, Selection
from psc_cli.running.guard import guarded
from psc_cli.running.pool import Pool, open_pool
from psc_cli.sky.load import Sky
from psc_cli.solutions.binding import blank_solutions
from psc_cli.solutions.exchange import text
from psc_cli.solutions.types import Solutions
from psc_cli.solve import loop
from psc_cli.solve.intervals import Interval, scans
from psc_cli.solve.job import Solved, SolveJob
from psc_cli.solve.loop import Found
from psc_cli.solve.outcome import Outcome
from psc_cli.solve.plan import Plan

_SHARED = "time_mjd_s", "interval_s", "field", "freq_hz", "bandwidth_hz", "spw"
_TRIES = 3
_Series = tuple[int, float]  # a field, and the low edge of a frequency window


@guarded()
def follow_pointing(
    path: str | Path,
    model: Model,
    solve: PointingSolve,
    emit: Callable[[dict[str, Any]], None],
    *,
    idle_timeout: str = "10min",
    on_stop: Callable[[], None] = lambda: None,
    name: str = "PSC_POINTING",
    output: str | Path | None = None,
    gains: Sequence[str] = (),
    data_column: str | None = None,
    selection: Selection = Selection(),
    resources: Resources = Resources(),
) -> Solved:
    """Solve each interval of a growing set as soon as it is complete. The table is written at the end.

    path: a Measurement Set.
    model: the sky and the beam.
    solve: the intervals and the flagging.
    emit: is called with each interval's offsets, in arcsec.
    idle_timeout: stop when no row has come for this long, such as `10min`. The unfinished interval is then solved too.
    on_stop: is called as soon as a signal to stop is noticed.
    name: the subtable to write.
    output: write the table at this path instead.
    gains: tables of gains to divide out first, by name or path. CASA's G, T and B tables will do.
    data_column: the column to read; DATA by default.
    selection: which of the data to use.
    resources: the threads, the memory, and how long to wait for a lock.
    """
    if solve.refine or solve.smooth or resources.scheduler:
        raise UsageError(
            "--follow solves each interval once, in this process: leave out --refine, --smooth and --scheduler"
        )
    idle = quantity(idle_timeout, "duration")
    watcher = Watcher(Path(path), selection)
    follower = _Follower(lambda ms: SolveJob(ms, model, solve, name, output, gains, data_column), watcher, emit)
    patience = resources.lock_seconds
    log.addFilter(once := _Once())
    try:
        with open_pool(resources) as pool:
            try:
                follower.catch_up(pool)
                while watcher.wait(idle):
                    follower.catch_up(pool)
                follower.catch_up(pool, final=True)
            except (Stopped, KeyboardInterrupt):
                on_stop()
                patience = 0
    finally:
        log.removeFilter(once)
    return follower.finish(patience)


def _coming(ms: MeasurementSet, horizon: float, *, every_field: bool) -> np.ndarray:
    """Runs that stand for the next integration: of the field that is being observed, or of any that may come back."""
    if not np.isfinite(horizon):
        return ms.runs[:0]
    by_field = index.grouped(ms.runs, "field")
    latest = np.concatenate([runs[runs["time"] == runs["time"][-1]] for runs in by_field])
    if not every_field:
        latest = latest[latest["time"] == ms.all_runs["time"].max()]
    latest["time"] = horizon
    return latest


def _open_ended(ms: MeasurementSet, column: str) -> Solutions:
    """Blank solutions for a set that is expected to gain data."""
    fingerprint = replace(Fingerprint.of(ms, column), spans=np.array([[0, np.inf]]))
    return replace(blank_solutions(ms), fingerprint=fingerprint)


class _Once(logging.Filter):
    """The set is opened again and again, and would repeat its warnings."""

    def __init__(self) -> None:
        super().__init__()
        self.seen: set[str] = set()

    def filter(self, record: logging.LogRecord) -> bool:
        new = record.getMessage() not in self.seen
        self.seen.add(record.getMessage())
        return new


class _Follower:
    """`start` makes the job once there are data. The set is opened afresh for each look, so none is kept."""

    def __init__(
        self, start: Callable[[MeasurementSet], SolveJob], watcher: Watcher, emit: Callable[[dict], None]
    ) -> None:
        self.start = start
        self.watcher = watcher
        self.emit = emit
        self.job: SolveJob | None = None
        self.blank: Solutions | None = None
        self.sky: Sky | None = None
        self.plan: Plan | None = None  # the latest
        self.checked: Solutions | None = None  # the whole table with its warnings, once the set has stopped growing
        self.solved: list[tuple[Interval, Outcome]] = []
        self.until: dict[_Series, float] = {}  # the last time that was solved
        self.latest: dict[_Series, Solutions] = {}  # and the solutions there

    def catch_up(self, pool: Pool, *, final: bool = False) -> None:
        """Solve what is complete. A read that crosses a flush may fail, and is then tried again."""
        for attempt in range(1, _TRIES + 1):
            try:
                with self.watcher.look() as ms:
                    if ms is not None and (final or len(ms.active) > 2):
                        self._solve(ms, pool, final)
                return
            except (PscError, RuntimeError) as error:
                if attempt == _TRIES or isinstance(error, UsageError):
                    raise
                time.sleep(0.2)

    def _solve(self, ms: MeasurementSet, pool: Pool, final: bool) -> None:
        noticed = time.monotonic()
        if self.job is None:
            job = self.start(ms)
            self.sky = job.plan(ms, pool).forward.sky
            self.job = job
        recipe = self.job.recipe
        everything = ms.runs
        horizon = np.inf if final else next_time(ms)
        if self.blank is None or final:
            self.blank = _open_ended(ms, recipe.data_column)
        if len(unfinished := self._unfinished(everything)):
            # With the next integration in the plan, an interval is complete if that does not fall in it.
            coming = _coming(ms, horizon, every_field=time_span(recipe.solve.solint) == "all")
            ms.runs = np.concatenate([unfinished, coming])
            self.plan = recipe.plan(ms, pool, self.sky)
            self.blank = replace(blank_solutions(ms), fingerprint=self.blank.fingerprint)
            self._solve_complete(self.plan, horizon, pool, noticed)
        if final and any(outcome.samples for _, outcome in self.solved):
            ms.runs = everything
            result = self._found(recipe.plan(ms, pool, self.sky))
            self.checked = self.job.checked(result, self.blank, pool)

    def _solve_complete(self, plan: Plan, horizon: float, pool: Pool, noticed: float) -> None:
        """Solve the new intervals that end before the `horizon`, each from the last solution of its series."""
        for interval in plan.intervals:
            series = (interval.field, interval.window.low)
            end = interval.runs["time"].max()
            if self.until.get(series, 0) < end < horizon:
                alone = replace(plan, intervals=[interval])
                result = loop.solve(alone, loop.run_here(alone, pool), pool, self.latest.get(series))
                self._report(interval, result.outcomes[0], time.monotonic() - noticed)

    def _unfinished(self, runs: np.ndarray) -> np.ndarray:
        """The whole of each scan that has data still to be solved."""
        waiting = [runs[:0]]
        for field_runs in index.grouped(runs, "field"):
            solved_until = [last for (field, _), last in self.until.items() if field == field_runs["field"][0]]
            waiting += [scan for scan in scans(field_runs) if scan["time"][-1] > min(solved_until, default=0)]
        return np.concatenate(waiting)

    def _found(self, plan: Plan) -> Found:
        intervals, outcomes = map(list, zip(*self.solved, strict=True))
        return Found(replace(plan, intervals=intervals), outcomes)

    def _report(self, interval: Interval, outcome: Outcome, seconds: float) -> None:
        assert outcome.dish is not None and self.blank is not None
        self.solved.append((interval, outcome))
        series = interval.field, interval.window.low
        self.until[series] = interval.runs["time"].max()
        self.latest[series] = replace(self.blank, dish=outcome.dish)
        rows = list(text.records(self.blank, outcome.dish, text.dish_columns(outcome.dish)))
        shared = {key: rows[0][key] for key in _SHARED}
        offsets = [{key: value for key, value in row.items() if key not in _SHARED} for row in rows]
        chi2 = outcome.after / outcome.freedom / 2 if outcome.freedom else None
        self.emit(shared | {"chi2": chi2, "latency_s": round(seconds, 3), "offsets": offsets})

    def finish(self, patience: float) -> Solved:
        if not (self.job and self.blank and self.plan and self.solved):
            raise NothingToSolve(
                f"no interval was completed: {self.watcher.problem or 'check that the writer flushes'}"
            )
        job = self.job
        result = self._found(self.plan)
        solutions = self.checked or job.solutions(result, self.blank)
        job.destination.write([replace(solutions, prior_gains=job.recipe.prior[0])], patience)
        try:
            if job.destination.is_inside:
                with open_set(self.watcher.path, write=True, timeout=patience) as ms:
                    job.destination.link([ms])
        except LockedError:
            log.warning(
                "the writer still holds the set, so %s is not linked as a subtable; psc finds it all the same",
                job.destination.paths[0].name,
            )
        return job.judge(result, solutions)
