"""The memory that a solve needs however finely it cuts the data, so that one that cannot fit is refused at once."""

from collections.abc import Iterator
from contextlib import contextmanager

from psc_cli.running.pool import Pool
from psc_cli.solve.fitting.parts import slot_bytes
from psc_cli.solve.joint.sample import plan_cells
from psc_cli.solve.plan import Plan

_GAIN_BYTES = 160  # one element with its error, flag and chi-square; as fitted, as a layer, joined, and being written
_MATRICES = 16  # (m, m) for each interval of a joint fit: the normal matrix, and the smoother's steps
_CROSS_MATRICES = 4  # likewise (m, k)
_DIRECTIONS = 220  # about the largest k
_INTERVAL_MATRICES = 12  # (m, m) for an interval that is being solved; and six of its scores


def gain_slots(plan: Plan) -> int:
    """How many gains each antenna has, for each hand."""
    if not plan.layout.free:
        return 0
    return sum(len(interval.gain_times) * len(interval.gain_windows) for interval in plan.intervals)


def gain_bytes(plan: Plan) -> int:
    return _GAIN_BYTES * gain_slots(plan) * plan.layout.antennas * 2 * plan.layout.rank


def sample_size(plan: Plan) -> int:
    """The rows times channels of a joint fit's sample."""
    assert plan.joint is not None
    baselines = len(plan.layout.pairs)
    cells = plan_cells(plan.intervals, baselines, every_window=plan.joint.problem.needs_every_window)
    return baselines * sum(len(grid.times) * grid.channels for grid in cells)


def joint_bytes(plan: Plan) -> int:
    """A joint fit's matrices, and its sample: for each hand the derivatives, the weights and one more column."""
    assert plan.joint is not None
    m = plan.layout.shared_size
    directions = min(_DIRECTIONS, sum(kind.size for kind in plan.joint.problem.shared))
    matrices = 8 * len(plan.intervals) * m * (_MATRICES * m + _CROSS_MATRICES * directions)
    return matrices + sample_size(plan) * 2 * (8 * (2 + 2 * len(plan.forward.terms)) + 8)


@contextmanager
def reserved(plan: Plan, pool: Pool) -> Iterator[None]:
    """Hold the memory for the solutions, and for a joint fit."""
    layout = plan.layout
    memory = pool.memory
    m = layout.shared_size
    size = gain_bytes(plan)
    prefix = "--gain-" if m else "--"
    remedy = f"use a longer {prefix}solint or a wider {prefix}solbw"
    memory.require(size, f"{gain_slots(plan):,} gains for each antenna", remedy)
    if plan.joint:
        size += joint_bytes(plan)
        remedy = "use a longer --solint, or refine less"
        memory.require(size, f"fitting {len(plan.intervals):,} intervals together", remedy)
        least = sum(slot_bytes(layout.without_dishes())) + 8 * _INTERVAL_MATRICES * m * m
    else:
        least = sum(slot_bytes(layout)) + 8 * m * (_INTERVAL_MATRICES * m + 6 * len(layout.scored))
    at_once = min(pool.threads, len(plan.intervals))
    memory.require(size + least * at_once, f"solving for {layout.antennas} antennas", "use fewer --threads")
    release = memory.hold(plan, size)
    try:
        yield
    finally:
        release()
