import numpy as np
import pytest

from psc_cli.ms.dataset import open_set
from psc_cli.solve.intervals import plan_intervals
from tests import builders
from tests.reference import column, put


@pytest.fixture
def ms(tmp_path, rng):
    path = builders.empty_set(tmp_path / "a.ms", antennas=3, duration="100s", scans=2, scan_gap="17s", spws=4)
    put(path, "TIME", column(path, "TIME") + np.repeat(rng.normal(0, 0.01, 10), 12))
    return path


@pytest.mark.parametrize(
    ("solint", "counts"), [(20.0, [2, 2, 1] * 2), (1.0, [1] * 10), ("int", [1] * 10), ("scan", [5, 5]), ("all", [10])]
)
def test_intervals_start_with_each_scan_despite_jitter(ms, solint, counts):
    with open_set(ms) as opened:
        intervals = plan_intervals(opened, solint, "all", solint, "spw")
    assert [len(np.unique(interval.runs["time"])) for interval in intervals] == counts


@pytest.mark.parametrize(
    ("solbw", "widths"), [("all", [200]), ("spw", [50] * 4), (100e6, [100] * 2), (170e6, [150, 50]), (25e6, [25] * 8)]
)
def test_a_bandwidth_joins_or_cuts_spectral_windows(ms, solbw, widths):
    with open_set(ms) as opened:
        intervals = plan_intervals(opened, "all", solbw, "all", "all")
    assert [round((interval.window.high - interval.window.low) / 1e6) for interval in intervals] == widths
