"""What `--smooth` ties together, and what it must not."""

import numpy as np

from psc_cli.jobs.solve import solve_pointing
from psc_cli.options import PointingSolve
from tests import builders
from tests.reference import column, rms


def test_a_gap_in_time_loosens_the_tie(tmp_path, rng):
    """The dishes hardly move in a scan of a minute, and forget where they were in the hour before the next."""
    ms = builders.empty_set(tmp_path / "a.ms", antennas=12, channels=2, duration="6min", scans=6, scan_gap="1h")
    sky = builders.random_sky(ms, rng)
    true = 15 * builders.wander(ms, rng, 1800, 12, 2)
    builders.observe(ms, rng, sky.seen_by(ms, offsets=true[:, :, None]), 0.01)
    solve_pointing(ms, sky.model(), PointingSolve("scan", gain_solint="int"))
    by_scan = np.repeat(builders.offsets(ms)[0].reshape(6, 12, 2), 6, axis=0)
    result = solve_pointing(ms, sky.model(), PointingSolve("int", smooth=True))
    smoothed = builders.offsets(ms)[0].reshape(true.shape)
    assert rms(smoothed - true) < 1.15 * rms(by_scan - true)
    assert not result.jumps


def test_each_frequency_window_has_its_own_series(tmp_path, rng):
    ms = builders.empty_set(tmp_path / "a.ms", antennas=12, channels=2, spws=2, duration="60min", integration="5min")
    sky = builders.random_sky(ms, rng)
    true = rng.normal(0, 25, (2, 12, 2))  # (window, antenna, axis)
    lower, upper = (sky.seen_by(ms, offsets=offsets[:, None]) for offsets in true)
    is_lower = column(ms, "DATA_DESC_ID") == 0
    builders.observe(ms, rng, np.where(is_lower[:, None, None], lower, upper), 0.01)
    solve_pointing(ms, sky.model(), PointingSolve("int", solbw="spw"))
    unsmoothed = builders.offsets(ms)[0].reshape(12, 2, 12, 2)
    solve_pointing(ms, sky.model(), PointingSolve("int", solbw="spw", smooth=True))
    smoothed = builders.offsets(ms)[0].reshape(12, 2, 12, 2)
    # The mean of each window's twelve intervals would leave 0.29 of the noise.
    assert rms(smoothed - true) < 0.5 * rms(unsmoothed - true)
