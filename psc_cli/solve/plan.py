"""A whole solve: its inputs, its intervals, and how to solve one of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from psc_cli.engines.forward import ForwardModel
from psc_cli.errors import PscError, UsageError
from psc_cli.execution import Pool
from psc_cli.ms.dataset import MeasurementSet
from psc_cli.ms.samples import SampleReader
from psc_cli.ms.selection import find_antenna
from psc_cli.options import GainSolve, PointingSolve
from psc_cli.solutions.jones import GainChain
from psc_cli.solutions.types import Layer
from psc_cli.solve.equations import GainMode, Layout
from psc_cli.solve.intervals import Interval, Span, plan_intervals
from psc_cli.solve.refiner import Refiner, Refining
from psc_cli.solve.solver import IntervalSolver, Outcome, Rules
from psc_cli.solve.sweep import Inputs
from psc_cli.units import frequency_span, quantity, time_span

_MOST_CELLS = 500_000  # in one solve for gains alone; more are shared out by frequency


class Task(NamedTuple):
    """An interval to solve, the dish parameters to start from, and the refinements so far."""

    interval: Interval
    start: np.ndarray | None = None
    refining: Refining | None = None


@dataclass(frozen=True)
class Plan:
    """Intervals do not depend on one another, so they may be solved in any order, or at once."""

    inputs: Inputs
    layout: Layout
    rules: Rules
    intervals: list[Interval]

    def ranges(self, interval: Interval) -> np.ndarray:
        """For each dish parameter, the size of a change that remakes the beam."""
        model, window = self.inputs.model, interval.window
        if isinstance(model, str) or not self.layout.shared_size:
            return np.zeros(0)
        return model.beams[next(iter(window.channels))].ranges((window.low + window.high) / 2)

    def solver(self, interval: Interval, pool: Pool) -> IntervalSolver:
        return IntervalSolver(self.inputs, self.layout, self.rules, interval, self.ranges(interval), pool)

    def with_model(self, model: ForwardModel) -> "Plan":
        return replace(self, inputs=replace(self.inputs, model=model))

    def solve(self, task: Task, pool: Pool) -> Outcome:
        model = self.inputs.model
        if task.refining is None or isinstance(model, str):
            return self.solver(task.interval, pool).solve(task.start)
        model = model.refined(task.refining.refinement)
        return self.with_model(model).solver(task.interval, pool).solve(task.start, Refiner(model, task.refining))


def plan_gains(reader: SampleReader, model: ForwardModel | str, prior: Sequence[Layer], solve: GainSolve) -> Plan:
    """A solve for gains alone."""
    ms, solint = reader.ms, time_span(solve.solint)
    if solve.gain_type == "full" and any(len(band.correlations) != 4 for band in ms.bands):
        raise PscError("full-Jones gains need all four correlations: use --gain-type diagonal with these data")
    layout = _layout(ms, solve.gain_type, np.zeros((2, len(ms.metadata.antennas), 0), np.int64))
    most = max(1, _MOST_CELLS // (len(layout.pairs) * 2 * layout.rank**3))
    whole = plan_intervals(ms, solint, "all", solint, frequency_span(solve.solbw))
    rules = Rules(solve.robust, solve.min_snr, _reference_order(ms, solve.refant))
    parts = [part for interval in whole for part in interval.by_frequency(most)]
    return Plan(Inputs(ms, reader, GainChain(ms, prior), model), layout, rules, parts)


def require_dishes(ms: MeasurementSet) -> None:
    """Refuse an array that has no pointing to solve for."""
    if ms.metadata.is_aperture_array:
        raise PscError(
            f"{ms.metadata.telescope or 'this'} is an aperture array, with no dishes whose pointing could be solved: "
            "use solve-di with --beam none"
        )


def plan_pointing(reader: SampleReader, model: ForwardModel, prior: Sequence[Layer], solve: PointingSolve) -> Plan:
    """A solve for offsets, and for gains with them."""
    ms, solint, solbw = reader.ms, time_span(solve.solint), frequency_span(solve.solbw)
    require_dishes(ms)
    if any(beam.is_flat for beam in model.beams.values()):
        raise UsageError("with --beam none, pointing has no effect to solve for: choose a beam")
    if solve.per_pol and any(band.feeds == "I" for band in ms.bands):
        raise PscError("--per-pol needs the hands apart, and these data hold Stokes I alone: leave it out")
    gain_solint: Span = time_span(solve.gain_solint) if solve.gain_solint and solve.fit_gains else solint
    if _length(gain_solint) > _length(solint):
        raise UsageError(f"--gain-solint {solve.gain_solint} is longer than --solint {solve.solint}: shorten it")
    gain_solbw = frequency_span(solve.gain_solbw) if solve.fit_gains else "all"
    count, terms = len(ms.metadata.antennas), len(model.terms)
    if terms > 2 and (solve.per_pol or solbw != "all"):
        raise UsageError("a dish has one shape for both hands and all frequencies: leave out --per-pol and --solbw")
    hands, antennas = (2 if solve.per_pol else 1), (1 if solve.tie_antennas else count)
    index = np.broadcast_to(
        np.arange(hands * antennas * terms).reshape(hands, antennas, terms), (2, count, terms)
    ).copy()
    limit = quantity(solve.max_error, "angle") if solve.max_error else None
    return Plan(
        Inputs(ms, reader, GainChain(ms, prior), model),
        _layout(ms, "diagonal" if solve.fit_gains else "none", index),
        Rules(solve.robust, solve.min_snr, _reference_order(ms, solve.refant), limit),
        plan_intervals(ms, solint, solbw, gain_solint, gain_solbw),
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
