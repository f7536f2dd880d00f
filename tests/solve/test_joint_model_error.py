"""The model's own errors widen the error bars of a joint fit, in whichever intervals they show."""

import numpy as np

from psc_cli.jobs.solve import solve_pointing
from psc_cli.options import PointingSolve
from tests import builders
from tests.reference import column, rms

SLACK = 1.5


def test_errors_that_the_first_interval_lacks_still_count(tmp_path, rng):
    settings = {"antennas": 20, "duration": "360s", "scans": 6, "scan_gap": "40min", "hour_angle": 0}
    ms = builders.empty_set(tmp_path / "a.ms", bandwidth="20MHz", **settings)
    sky = builders.random_sky(ms, rng)
    true = rng.normal(0, 20, (6, 20, 2))
    seen = sky.seen_by(ms, offsets=np.repeat(true, 6, axis=0)[:, :, None])
    faint = builders.sky_at(ms, *rng.uniform(-15, 15, (2, 60)), np.full(60, 2.5e-4), "faint.txt")
    scans = column(ms, "SCAN_NUMBER")
    is_later = scans > scans.min()
    seen[is_later] += faint.seen_by(ms)[is_later]
    builders.observe(ms, rng, seen, 1e-3)
    result = solve_pointing(ms, sky.model(), PointingSolve("scan", smooth=True))
    solved, errors, _ = builders.offsets(ms)
    deviations = (solved.reshape(true.shape) - true) / errors.reshape(true.shape)
    assert result.model_error_factor > 3 / SLACK
    # With a factor of 1 this rms is 5, and with the baselines as the clusters of a sandwich estimator it is 1.4.
    assert 1 / SLACK < rms(deviations[1:]) < 1.5 * SLACK
