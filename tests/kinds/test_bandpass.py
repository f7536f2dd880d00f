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


@pytest.mark.parametrize("groups_at_a_time", [16, 8, 4])
def test_a_sample_of_few_channels_does_not_take_ripples_for_gains_or_delays(
    tmp_path, rng, monkeypatch, caplog, groups_at_a_time
):
    """In a sample, a staircase looks like a delay, and a ripple with the period of its channels like a gain."""
    scans, times, baselines = 4, 2, DISHES * (DISHES - 1) // 2
    monkeypatch.setattr("psc_cli.solve.joint.sample.SAMPLE_SIZE", scans * times * baselines * groups_at_a_time)
    monkeypatch.setattr("psc_cli.solve.joint.fit.MOST_PASSES", 8)
    ms = wild.track(tmp_path / "a.ms", channels=128, scans=scans, duration="80s")
    sky = wild.bright_sky(ms, rng, 8)
    logs = rng.normal(0, 0.01, (DISHES, 128, 2, 2)) @ [1, 1j]
    delays = rng.normal(0, 0.1e-9, (scans * times, DISHES, 1, 1))
    gains = np.exp(logs - logs.mean(axis=0) + 2j * np.pi * delays * wild.frequencies(ms)[:, None])
    builders.observe(ms, rng, wild.with_channel_gains(ms, sky.seen_by(ms, offsets=[20, -10]), gains), NOISE)
    solve_pointing(ms, sky.model(), PointingSolve("scan", gain_solint="int", refine="bandpass,delays"))
    assert "had not settled" not in caplog.text
    assert wild.residual(ms) < 1.02
