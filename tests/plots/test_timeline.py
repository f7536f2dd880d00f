import numpy as np
import pytest
from matplotlib.figure import Figure

from psc_cli.plots.timeline import Timeline

NOON = 60370.5 * 86400  # 2024-03-01


@pytest.mark.parametrize("scans", [2, 4, 60])
def test_hours_between_scans_leave_most_of_the_axis_to_the_data(scans):
    start = NOON + 7200 * np.arange(scans)
    timeline = Timeline(start[::-1], start[::-1] + 120)
    widths = timeline(start + 120) - timeline(start)
    np.testing.assert_allclose(widths, widths[0])
    assert widths.sum() > 0.79
    assert (timeline(start[1:]) > timeline(start[:-1] + 120)).all()


def test_ticks_are_round_times_at_their_places():
    start = NOON + 100 + 30 * np.arange(60)
    panel = Figure().subplots()
    Timeline(start, start + 30).mark(panel, 2.5)
    assert [label.get_text() for label in panel.get_xticklabels()] == ["12:10", "12:20", "12:30"]
    np.testing.assert_allclose(panel.get_xticks(), np.array([500, 1100, 1700]) / 1800)
