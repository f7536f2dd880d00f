"""How long each integration lasted, where INTERVAL cannot be believed."""

from typing import NamedTuple

import numpy as np
from casacore.tables import table as Table

from psc_cli.ms import index

_PROBED_INTEGRATIONS = 16


class Timing(NamedTuple):
    """`step` is the usual time between one baseline's samples, in seconds; `trusted` is whether INTERVAL suits it."""

    step: float
    trusted: bool

    def durations(self, intervals: np.ndarray) -> np.ndarray:
        """INTERVAL, or the step wherever that is impossible."""
        return np.where(self.trusted & (intervals > 0) & (intervals < np.inf), intervals, self.step)


def read_timing(table: Table, runs: np.ndarray, baselines: int) -> Timing:
    """Follow one baseline through the start of the longest scan, since baselines may differ in their times."""
    scan = max(index.grouped(runs, "field", "band", "scan"), key=len)
    count = _PROBED_INTEGRATIONS * baselines
    scan = scan[: np.searchsorted(np.cumsum(scan["count"]), count) + 1]
    with table.selectrows(index.Piece(scan, slice(0)).rows[:count]) as rows:
        first, second, times, intervals = (rows.getcol(name) for name in ("ANTENNA1", "ANTENNA2", "TIME", "INTERVAL"))
        exposure = rows.getcell("EXPOSURE", 0) if "EXPOSURE" in rows.colnames() else 0.0
    same_baseline = (first == first[0]) & (second == second[0])
    steps = np.diff(np.unique(times[same_baseline]))
    stated = float(np.median(intervals[same_baseline]))
    if not len(steps):
        return Timing(next(value for value in (stated, exposure, 1.0) if 0 < value < np.inf), True)
    step = float(np.median(steps))
    # A short INTERVAL is normal in data with gaps, so only an absurd one is set aside.
    return Timing(step, not (stated > 2 * step or 0 < stated < min(step / 100, 0.1)))
