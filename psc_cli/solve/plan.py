"""A whole solve: its inputs, its parameters and its intervals, and how to do each of its tasks."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from psc_cli import log
from psc_cli.beams.terms import POINTING_TERMS, parse_terms
from psc_cli.engines.forward import ForwardModel
from psc_cli.errors import PscError, UsageError
from psc_cli.measures.units import frequency_span, quantity, time_span
from psc_cli.ms.dataset import MeasurementSet
from psc_cli.ms.samples import SampleReader
from psc_cli.ms.selection import find_antenna
from psc_cli.options import GainSolve, PointingSolve
from psc_cli.running.pool import Pool
from psc_cli.solutions.jones import GainChain
from psc_cli.solutions.types import Solutions
from psc_cli.solve import choose
from psc_cli.solve.fitting.equations import GainMode, Layout
from psc_cli.solve.fitting.noise import Noise
from psc_cli.solve.fitting.parts import Parts
from psc_cli.solve.fitting.solver import IntervalSolver
from psc_cli.solve.fitting.sweep import Inputs
from psc_cli.solve.intervals import Interval, Span, plan_intervals
from psc_cli.solve.joint.components import Components
from psc_cli.solve.joint.parameters import (
    IntervalParameters,
    Setting,
    SharedParameters,
    aperture_term,
    numbered,
    offsets,
)
from psc_cli.solve.joint.passes import Measure, Measurement, Passes
from psc_cli.solve.joint.problem import Problem
from psc_cli.solve.outcome import Judge, Outcome, Rules, Uncertainty, assess
from psc_cli.solve.refitting import ALWAYS_REFITTED, MOST_REFITTED
from psc_cli.solve.tasks import Solve, Task
from psc_cli.solve.withheld import WithholdingReader, withheld_times

_MOST_CELLS = 500_000  # in one solve for gains alone; more are shared out by frequency
_THINNING = 12  # a head start fits one integration in so many
_FEWEST_INTEGRATIONS = 8  # for one to be worth its time
_FEWEST_COMPONENTS = 200  # likewise
_KNOWN = 0.01  # of its range: a parameter that the head start leaves less certain stays where it was


@dataclass(frozen=True)
class Plan:
    """Tasks do not depend on one another, so they may be done in any order, or at once.

    by_interval: the kinds of the dish parameters in `layout`.
    joint: the passes of the joint fit, if anything ties the intervals together. smooth: whether their prior does.
    idle_kinds: the names of the refined kinds for which the data and the options leave nothing to fit.
    response_kinds: the names of those that fit errors of the antennas' responses.
    """

    inputs: Inputs
    layout: Layout
    rules: Rules
    intervals: list[Interval]
    by_interval: tuple[IntervalParameters, ...] = ()
    joint: Passes | None = None
    smooth: bool = False
    idle_kinds: tuple[str, ...] = ()
    response_kinds: tuple[str, ...] = ()

    @property
    def fitted_terms(self) -> list[str]:
        """The dish terms of `layout`, in its order."""
        return [term for kind in self.by_interval for term in kind.terms]

    @property
    def forward(self) -> ForwardModel:
        assert isinstance(self.inputs.model, ForwardModel)
        return self.inputs.model

    def ranges(self, interval: Interval) -> np.ndarray:
        """For each dish parameter (m,), the size of a change that remakes the beam."""
        ranges = np.zeros(self.layout.shared_size)
        window = interval.window
        if len(ranges):
            beam = self.forward.beams[next(iter(window.channels))]
            ranges[self.layout.shared_index] = beam.ranges((window.low + window.high) / 2)[
                [self.forward.terms.index(term) for term in self.fitted_terms]
            ]
        return ranges

    def starts(self, earlier: Solutions | None) -> np.ndarray:
        """The dish parameters (interval, m) of the nearest `earlier` solution at the same frequency, or zeros."""
        starts = np.zeros((len(self.intervals), self.layout.shared_size))
        dish = earlier and earlier.dish
        if not (earlier and dish and starts.size):
            return starts
        terms = self.fitted_terms
        times = dish.times
        for start, interval in zip(starts, self.intervals, strict=True):
            if len(in_window := np.flatnonzero(dish.slots["low"] == interval.window.low)):
                nearest = dish.value[in_window[np.abs(times[in_window] - interval.runs["time"].mean()).argmin()]]
                for k, term in enumerate(terms):
                    if term in earlier.terms:
                        start[self.layout.shared_index[..., k]] = nearest[..., earlier.terms.index(term)].T
        return starts

    def parts(self, interval: Interval, pool: Pool) -> Parts:
        if isinstance(self.inputs.model, ForwardModel):
            self.inputs.model.prepared(interval.field)  # its grids have first call on the memory
        return Parts(self.inputs, self.layout, interval, pool)

    def solver(self, interval: Interval, pool: Pool, noise: Noise | None = None) -> IntervalSolver:
        ranges = self.ranges(interval)
        limit = self.rules.limit(ranges) if len(ranges) else np.inf
        return IntervalSolver(self.parts(interval, pool), ranges, self.rules.robust, noise, limit)

    def with_model(self, model: ForwardModel) -> "Plan":
        return replace(self, inputs=replace(self.inputs, model=model))

    def prepare(self) -> None:
        """Build the first field's engines now, so that a grid that cannot fit is refused before any work."""
        if self.joint:
            problem = self.joint.problem
            problem.state(problem.zeros().shared).model.prepared(self.intervals[0].field)
        elif isinstance(self.inputs.model, ForwardModel):
            self.inputs.model.prepared()

    def do(self, task: Task, pool: Pool) -> Outcome | Measurement:
        if isinstance(task, Solve):
            return self._solve(task, pool)
        assert self.joint is not None
        if isinstance(task, Measure):
            return self.joint.measure(task, pool)
        return self.joint.conclude(task, pool)

    def _head_start(self, task: Solve, pool: Pool) -> np.ndarray:
        """Where a few of the integrations put the dishes, so that one prediction of the rest may be enough."""
        solver = self.solver(task.interval.thinned(round(task.interval.integrations / _THINNING)), pool)
        rough = solver.rough_fit(task.start)
        return np.where(rough.shared_errors < _KNOWN * solver.trust.ranges, rough.state.shared, task.start)

    def _solve(self, task: Solve, pool: Pool) -> Outcome:
        is_long = task.interval.integrations >= _FEWEST_INTEGRATIONS
        is_costly = self.by_interval and is_long and self.forward.components >= _FEWEST_COMPONENTS
        start = self._head_start(task, pool) if is_costly else task.start
        solver = self.solver(task.interval, pool)
        free = solver.fit_from_nearby(start) if is_costly else solver.free_fit(start)
        ranges = solver.trust.ranges
        uncertainty = None
        unsettled = np.zeros(0, bool)
        if self.by_interval:
            inflation = free.scatter.inflation
            errors = free.shared_errors * np.sqrt(inflation)
            uncertainty = Uncertainty.of(self.layout, free.covariance * inflation, errors, ranges, inflation)
            unsettled = solver.trust.unsettled(free, errors)
        index = self.layout.shared_index
        exempt = np.zeros(len(ranges), bool)
        judge = Judge(self.rules, self.layout, task.interval, ranges, exempt, index, np.zeros(index.shape[1:]))
        return judge.outcome(
            assess(free, self.rules),
            uncertainty,
            unsettled,
            lambda pinned, _: assess(solver.pinned_fit(free, pinned), self.rules),
        )


def plan_gains(reader: SampleReader, model: ForwardModel | str, solve: GainSolve) -> Plan:
    """A solve for gains alone."""
    ms = reader.ms
    solint = time_span(solve.solint)
    if solve.gain_type == "full" and any(len(band.correlations) != 4 for band in ms.bands):
        raise PscError("full-Jones gains need all four correlations: use --gain-type diagonal with these data")
    layout = _layout(ms, solve.gain_type, np.zeros((2, len(ms.metadata.antennas), 0), np.int64))
    most = max(1, _MOST_CELLS // (len(layout.pairs) * 2 * layout.rank**3))
    whole = plan_intervals(ms, solint, "all", solint, frequency_span(solve.solbw))
    rules = Rules(solve.robust, solve.min_snr, _reference_order(ms, solve.refant))
    parts = [part for interval in whole for part in interval.by_frequency(most)]
    inputs = Inputs(ms, reader, GainChain(ms, ()), model)
    return Plan(inputs, layout, rules, parts)


def require_dishes(ms: MeasurementSet) -> None:
    """Refuse an array that has no pointing to solve for."""
    if ms.metadata.is_aperture_array:
        raise PscError(
            f"{ms.metadata.telescope or 'this'} is an aperture array, with no dishes whose pointing could be solved: "
            "use solve-di with --beam none"
        )


def plan_pointing(reader: SampleReader, model: ForwardModel, solve: PointingSolve) -> Plan:
    """A solve for offsets, and for whatever else `solve` asks for. The model must have `choose.model_terms`."""
    ms = reader.ms
    solint = time_span(solve.solint)
    solbw = frequency_span(solve.solbw)
    require_dishes(ms)
    if any(beam.is_flat for beam in model.beams.values()):
        raise UsageError("with --beam none, pointing has no effect to solve for: choose a beam")
    if solve.per_pol and any(band.feeds == "I" for band in ms.bands):
        raise PscError("--per-pol needs the hands apart, and these data hold Stokes I alone: leave it out")
    gain_solint: Span = time_span(solve.gain_solint) if solve.gain_solint and solve.fit_gains else solint
    if _length(gain_solint) > _length(solint):
        raise UsageError(f"--gain-solint {solve.gain_solint} is longer than --solint {solve.solint}: shorten it")
    gain_solbw = frequency_span(solve.gain_solbw) if solve.fit_gains else "all"
    if solve.terms.strip(" ,") and (solve.per_pol or solbw != "all"):
        raise UsageError("a dish has one shape for both hands and all frequencies: leave out --per-pol and --solbw")
    count = len(ms.metadata.antennas)
    dishes = 1 if solve.tie_antennas else count
    kinds = choose.refined_kinds(solve)
    by_interval, index = numbered(
        [
            offsets(2 if solve.per_pol else 1, dishes),
            *(aperture_term(term, dishes) for term in parse_terms(solve.terms)[2:]),
            *(parameters for kind in kinds for parameters in kind.interval_parameters(ms)),
        ],
        count,
    )
    layout = _layout(ms, "diagonal" if solve.fit_gains else "none", index)
    limit = quantity(solve.max_error, "angle") if solve.max_error else None
    rules = Rules(solve.robust, solve.min_snr, _reference_order(ms, solve.refant), limit)
    intervals = plan_intervals(ms, solint, solbw, gain_solint, gain_solbw)
    plan = Plan(Inputs(ms, reader, GainChain(ms, ()), model), layout, rules, intervals, by_interval)
    if kinds or solve.smooth:
        return _jointly(plan, solve)
    return plan.with_model(model.sorted_by_brightness() if model.terms == POINTING_TERMS else model.differentiated())


def _fitted(kind: Any, setting: Setting) -> list[SharedParameters]:
    """A `Kind`'s shared parameters. Errors of the responses have derivatives only on the `Components`."""
    parameters = kind.shared_parameters(setting)
    if any(group.changes_responses for group in parameters) and not setting.components.dominate:
        log.info("the %s are not fitted: most of the sky's power is outside the refitted components", kind.noun)
        return []
    return parameters


def _jointly(plan: Plan, solve: PointingSolve) -> Plan:
    """The plan as a joint fit of what `solve` refines."""
    times = withheld_times(plan.intervals, len(np.unique(plan.layout.pairs)))
    if len(times):
        plan = replace(plan, inputs=replace(plan.inputs, reader=WithholdingReader(plan.inputs.reader, times)))
    count = plan.forward.model.refitted or MOST_REFITTED
    if not any(kind.refits_components for kind in choose.refined_kinds(solve)):
        count = min(count, ALWAYS_REFITTED)
    components = Components(plan.forward, count)
    setting = Setting(solve, choose.refinements(solve), components, plan.layout, plan.intervals)
    shared: list[SharedParameters] = []
    slopes = None
    idle = []
    of_responses = []
    for kind in choose.refined_kinds(solve):
        parameters = _fitted(kind, setting)
        phase_slopes = kind.phase_slopes(setting)
        if not (parameters or phase_slopes or kind.interval_parameters(plan.inputs.ms)):
            idle.append(kind.name)
        if any(group.changes_responses for group in parameters):
            of_responses.append(kind.name)
        shared += parameters
        slopes = slopes or phase_slopes
    ranges = plan.ranges(plan.intervals[len(plan.intervals) // 2])
    problem = Problem(components, plan.layout, plan.intervals, ranges, plan.by_interval, tuple(shared), slopes)
    passes = Passes(problem, plan.inputs, plan.rules)
    return replace(
        plan, joint=passes, smooth=bool(solve.smooth), idle_kinds=tuple(idle), response_kinds=tuple(of_responses)
    )


def _length(span: Span) -> float:
    return {"int": 0.0, "scan": 1e30, "all": np.inf}[span] if isinstance(span, str) else span


def _layout(ms: MeasurementSet, mode: GainMode, shared_index: np.ndarray) -> Layout:
    first, second = ms.pairs.T
    pairs = ms.pairs[(first != second) & ms.filter.baselines[first, second]].astype(np.int64)
    if (count := len(np.unique(pairs))) < 3:
        raise PscError(f"a solve needs baselines between 3 or more antennas, and these data have {count}: select more")
    return Layout(mode, len(ms.metadata.antennas), pairs, shared_index)


def _reference_order(ms: MeasurementSet, refant: str | None) -> np.ndarray:
    """The named antenna first, then the others by their distance from the middle of the array."""
    antennas = ms.metadata.antennas
    distance = np.linalg.norm(antennas.positions - np.median(antennas.positions[ms.active], axis=0), axis=1)
    if refant is not None:
        distance[find_antenna(refant, antennas)] = -1
    return np.argsort(distance, kind="stable")
