"""`--refine delays`."""

import numpy as np
import pytest

from psc_cli.jobs.predict import predict
from psc_cli.jobs.solve import solve_pointing
from psc_cli.options import PointingSolve
from tests import builders
from tests.kinds import wild
from tests.kinds.wild import DISHES, NOISE
from tests.reference import column, rms

TIMES = 2 * wild.SCANS
SOLVE = PointingSolve("scan", gain_solint="int", refine="delays")


def observed(tmp_path, rng, nanoseconds, **settings):
    ms = wild.track(tmp_path / "a.ms", **{"channels": 8} | settings)
    sky = wild.bright_sky(ms, rng)
    delays = rng.normal(0, nanoseconds, (TIMES, DISHES))
    delays -= delays.mean(axis=1, keepdims=True)
    gains = np.exp(2e-9j * np.pi * delays[..., None, None] * wild.frequencies(ms)[:, None])
    clean = wild.with_channel_gains(ms, sky.seen_by(ms, offsets=[20, -10]), gains)
    builders.observe(ms, rng, clean, NOISE)
    return ms, sky, delays, clean


@pytest.mark.parametrize("nanoseconds", [0.02, 0.8])
def test_delays_come_back_with_their_sign_and_honest_errors(tmp_path, rng, nanoseconds):
    ms, sky, delays, clean = observed(tmp_path, rng, nanoseconds)
    result = solve_pointing(ms, sky.model(), SOLVE)
    rows = builders.exported(ms, part="delays")
    found, errors = (np.array([float(row[key]) for row in rows]) for key in ("delay_ns", "delay_err_ns"))
    assert rms(errors) < 3e-4
    assert 0.75 < rms((found - delays.ravel()) / errors) < 1.3
    assert wild.learned(result, "delays") == [pytest.approx(nanoseconds, rel=0.2)]
    assert wild.residual(ms) < 1.02
    predict(ms, sky.model(), pointing="PSC_POINTING", gains=["PSC_POINTING"])
    assert rms(column(ms, "MODEL_DATA") - clean) < 0.5 * NOISE


def test_their_effect_is_what_they_add_to_the_data_that_gains_cannot_undo(tmp_path, rng):
    ms, sky, delays, clean = observed(tmp_path, rng, 0.05)
    effects = {own.cause: own.rms_over_residuals for own in solve_pointing(ms, sky.model(), SOLVE).effects}
    from_middle = wild.frequencies(ms) - wild.frequencies(ms).mean()
    undone = wild.with_channel_gains(ms, clean, np.exp(-2e-9j * np.pi * delays[..., None, None] * from_middle[:, None]))
    assert effects["the antennas' delays"] == pytest.approx(rms(clean - undone) / np.sqrt(2) / NOISE, rel=0.1)


def test_each_gain_window_has_a_delay_of_its_own(tmp_path, rng):
    ms, sky, delays, _ = observed(tmp_path, rng, 0.1)
    solve_pointing(ms, sky.model(), PointingSolve("scan", gain_solint="int", gain_solbw="100MHz", refine="delays"))
    found = np.array([float(row["delay_ns"]) for row in builders.exported(ms, part="delays")]).reshape(TIMES, 2, DISHES)
    assert rms(found - delays[:, None]) < 1e-3
    assert wild.residual(ms) < 1.02


def test_without_delays_the_prior_shrinks_and_the_offsets_lose_nothing(tmp_path, rng):
    ms, sky, _, _ = observed(tmp_path, rng, 0.0)
    solve_pointing(ms, sky.model(), PointingSolve("scan", gain_solint="int", refine="beam"), name="PLAIN")
    result = solve_pointing(ms, sky.model(), PointingSolve("scan", gain_solint="int", refine="beam,delays"))
    plain, errors, _ = builders.offsets(ms, "PLAIN")
    assert wild.learned(result, "delays")[0] < 1e-4
    assert rms((builders.offsets(ms)[0] - plain) / errors) < 0.15
