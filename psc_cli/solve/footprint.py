"""The memory that a solve needs however finely it cuts the data, so that one that cannot fit is refused at once."""

from collections.abc import Iterator
from contextlib import contextmanager

from psc_cli.beams.aperture_errors import MODES
from psc_cli.running.pool import Pool
from psc_cli.solve.fitting.parts import slot_bytes
from psc_cli.solve.joint.parameters import DishParameters
from psc_cli.solve.joint.patches import PATCHES
from psc_cli.solve.joint.sample import plan_cells
from psc_cli.solve.plan import Plan
from psc_cli.solve.refitting import ALWAYS_REFITTED

_GAIN_BYTES = 160  # one element with its error, flag and chi-square; as fitted, as a layer, joined, and being written
_MATRICES = 16  # (m, m) for each interval of a joint fit: the normal matrix, and the smoother's steps
_CROSS_MATRICES = 4  # likewise (m, k)
_DIRECTIONS = 220  # about the largest k
_INTERVAL_MATRICES = 12  # (m, m) for an interval that is being solved; and six of its scores
_BLOCK_MATRICES = 3  # (n, n) for each antenna: its block of the normal matrix, as summed and as kept, and the inverse
_BLOCK_CROSS_MATRICES = 6  # likewise (d, n), for each interval
_SMALL_TERMS = 32  # about the most that other kinds add to n
_ANTENNA_BYTES = 1_500_000  # the temporaries of one antenna's responses and their products, on two threads
_SPECTRA = 256  # frequencies at which a component keeps its derivatives for the array's aperture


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
    sample = sample_size(plan) * 2 * (8 * (2 + 2 * len(plan.forward.terms)) + 8)
    return matrices + sample + _response_bytes(plan)


def _response_bytes(plan: Plan) -> int:
    """What errors of the antennas' responses add: each antenna's block of the normal matrix, and the sample's patches.

    An antenna has n such parameters, and d in each interval.
    """
    assert plan.joint is not None
    if not plan.response_kinds:
        return 0
    problem = plan.joint.problem
    antennas = plan.layout.antennas
    sizes = [kind.size for kind in problem.shared if isinstance(kind, DishParameters) and kind.changes_responses]
    n = sum(sizes) // antennas + _SMALL_TERMS
    d = plan.layout.shared_size // antennas
    blocks = 8 * antennas * n * (_BLOCK_MATRICES * n + _BLOCK_CROSS_MATRICES * d * len(plan.intervals))
    patches = 8 * PATCHES * sample_size(plan)
    spectra = 8 * len(MODES) * _SPECTRA * min(len(problem.components), ALWAYS_REFITTED)
    return blocks + patches + spectra + _ANTENNA_BYTES * antennas


def required_bytes(plan: Plan, pool: Pool) -> int:
    """The memory for the solutions and for a joint fit. Raises `UsageError` if `--memory` does not leave enough."""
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
    return size


@contextmanager
def reserved(plan: Plan, pool: Pool) -> Iterator[None]:
    """Hold the `required_bytes`."""
    release = pool.memory.hold(plan, required_bytes(plan, pool))
    try:
        yield
    finally:
        release()
