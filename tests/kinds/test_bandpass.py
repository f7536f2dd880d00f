"""`--refine bandpass`."""

import numpy as np
import pytest

from psc_cli.jobs.solve import solve_pointing
from psc_cli.options import PointingSolve
from tests import builders
from tests.kinds import wild
from tests.kinds.wild import DISHES, NOISE
from tests.reference import rms


def solved(tmp_path, rng, logs, flagged=(), **settings):
    """The result, and the error (antenna, channel, hand) of ln(bandpass), less each antenna's mean, which is a gain."""
    ms = wild.track(tmp_path / "a.ms", channels=logs.shape[1], scans=4, duration="40s")
    sky = wild.bright_sky(ms, rng, 8)
    logs = logs - logs.mean(axis=0)
    builders.observe(ms, rng, wild.with_channel_gains(ms, sky.seen_by(ms, offsets=[20, -10]), np.exp(logs)), NOISE)
    wild.flag_channels(ms, list(flagged))
    result = solve_pointing(ms, sky.model(), PointingSolve("scan", refine="bandpass", **settings))
    rows = builders.exported(ms, part="bandpass")
    found = np.array([np.log(float(row["amplitude"])) + 1j * np.radians(float(row["phase_deg"])) for row in rows])
    missed = np.delete(found.reshape(-1, DISHES, 2).swapaxes(0, 1) - logs, list(flagged), axis=1)
    assert wild.residual(ms) < 1.02
    return result, missed - missed.mean(axis=1, keepdims=True)


@pytest.mark.parametrize(("channels", "flagged"), [(6, ()), (64, ()), (64, [*range(8, 31), *range(33, 64, 4), 34, 35])])
def test_a_rough_bandpass_comes_back_also_between_flagged_channels(tmp_path, rng, channels, flagged):
    logs = rng.normal(0, 0.01, (DISHES, channels, 2, 2)) @ [1, 1j]
    result, missed = solved(tmp_path, rng, logs, flagged)
    assert rms(missed) < 3e-4
    assert wild.learned(result, "bandpass")[0] == pytest.approx(1, rel=0.35)


def test_a_smooth_bandpass_is_measured_far_better_than_single_channels_could(tmp_path, rng):
    shape = np.cos(np.pi * (np.arange(64) + 0.5) / 64)[:, None]
    smooth = solved(tmp_path, rng, rng.normal(0, 0.01, (DISHES, 1, 2)) * shape)[1]
    (tmp_path / "rough").mkdir()
    rough = solved(tmp_path / "rough", rng, rng.normal(0, 0.01, (DISHES, 64, 2, 2)) @ [1, 1j])[1]
    assert rms(smooth) < 0.4 * rms(rough)
