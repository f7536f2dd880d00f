"""Each safeguard of the solver, on a case that goes wrong without it."""

import numpy as np
import pytest

from psc_cli.jobs.solve import solve_pointing
from psc_cli.options import PointingSolve
from tests import builders
from tests.reference import rms

BARE = {"fit_gains": False, "robust": False, "max_flagged": 1}


@pytest.fixture
def snapshot(tmp_path):
    return builders.empty_set(tmp_path / "a.ms", duration="10s")


def near_the_axis(ms, seed, scatter, brightness=1.0):
    """Sources where the beam is nearly flat, so that Gauss-Newton steps are far too long."""
    rng = np.random.default_rng(seed)
    sky, true = (
        builders.sky_at(ms, *rng.uniform(-3, 3, (2, 4)), np.ones(4)),
        rng.normal(0, scatter, (9, 2)).clip(-700, 700),
    )
    builders.observe(ms, rng, sky.seen_by(ms, offsets=true[:, None]) * brightness, 1e-3)
    return sky.model(), true


@pytest.mark.parametrize("smooth", [False, True], ids=["alone", "jointly"])
def test_limited_steps_find_large_offsets(snapshot, smooth):
    model, true = near_the_axis(snapshot, 8, 300)
    solve_pointing(snapshot, model, PointingSolve(smooth=smooth, **BARE))
    solved, _, flagged = builders.offsets(snapshot)
    assert not flagged.any() and abs(solved - true).max() < 5


@pytest.mark.warns("had not settled", "times the noise, so errors in the models")
def test_a_joint_step_goes_no_further_than_the_linear_model_reaches(ms, rng, monkeypatch):
    sky = builders.random_sky(ms, rng)
    builders.observe(ms, rng, sky.seen_by(ms, offsets=[0, 450]), 1e-3)
    monkeypatch.setattr("psc_cli.solve.joint.fit.MOST_PASSES", 1)
    solve_pointing(ms, sky.model(), PointingSolve(smooth=True, max_error="1deg", **BARE))
    np.testing.assert_allclose(builders.offsets(ms)[0][:, 1], 255, atol=5)  # 0.15 of the beam's width


@pytest.mark.warns("times the noise, so errors in the models", "dominates")
def test_unconstrained_offsets_do_not_wander_off_to_explain_a_wrong_flux(snapshot):
    rng = np.random.default_rng(0)
    sky = builders.sky_at(snapshot, *rng.uniform(-1, 1, (2, 4)), np.ones(4))
    builders.observe(snapshot, rng, 0.9 * sky.seen_by(snapshot), 0.03)
    solve_pointing(snapshot, sky.model(), PointingSolve(**BARE))
    assert builders.offsets(snapshot)[2].all()


@pytest.mark.warns(
    "the data fit apparent fluxes", "times the noise, so errors in the models", "the offsets are mostly noise"
)
def test_steps_that_turn_back_are_restrained_until_they_settle(snapshot):
    """No offset makes the sources brighter, so the residuals stay large, and plain steps swing about the minimum."""
    solve_pointing(snapshot, near_the_axis(snapshot, 0, 20, 1.05)[0], PointingSolve(max_error="1deg", **BARE))
    assert not builders.offsets(snapshot)[2].any()


@pytest.mark.warns("times the noise, so errors in the models")
def test_an_offset_that_has_not_settled_is_flagged(ms, rng, monkeypatch):
    sky, true = builders.random_sky(ms, rng), rng.normal(0, 2, (9, 2))
    true[3] = 0, 700
    builders.observe(ms, rng, sky.seen_by(ms, offsets=true[:, None]), 1e-3)
    monkeypatch.setattr("psc_cli.solve.fitting.solver._SWEEPS", 1)
    solve_pointing(ms, sky.model(), PointingSolve(**BARE))
    assert builders.offsets(ms)[2][3]


@pytest.mark.warns("had not settled", "times the noise, so errors in the models")
def test_a_joint_fit_that_has_not_settled_says_so_and_is_unsure(ms, rng, monkeypatch, caplog):
    sky, true = builders.random_sky(ms, rng), rng.normal(0, 100, (9, 2))
    builders.observe(ms, rng, sky.seen_by(ms, offsets=true[:, None]), 1e-3)
    monkeypatch.setattr("psc_cli.solve.joint.fit.MOST_PASSES", 1)
    solve_pointing(ms, sky.model(), PointingSolve(smooth=True, max_error="1deg", **BARE))
    solved, errors, _ = builders.offsets(ms)
    assert "had not settled" in caplog.text
    assert (errors >= abs(solved)).all() and rms(solved) > 30  # the one step was from zero
    assert rms((solved - true) / errors) < 1.5


@pytest.mark.parametrize("factor", [5, 150])
def test_a_step_that_makes_the_fit_much_worse_is_taken_back(ms, rng, monkeypatch, factor):
    from psc_cli.solve.joint.fit import JointFit

    sky, true = builders.random_sky(ms, rng), rng.normal(0, 20, (9, 2))
    builders.observe(ms, rng, sky.seen_by(ms, offsets=true[:, None]), 1e-3)
    bounded = JointFit._bounded
    log_variances = []

    def faulty(fit, wanted):
        log_variances.append(fit._latest.log_variance)
        return bounded(fit, wanted).times(factor if len(log_variances) == 1 else 1)

    monkeypatch.setattr(JointFit, "_bounded", faulty)
    solve_pointing(ms, sky.model(), PointingSolve(smooth=True))
    assert np.exp(max(log_variances) - log_variances[0]) <= 1.1
    assert abs(builders.offsets(ms)[0] - true).max() < 3


@pytest.mark.warns("times the noise, so errors in the models")
def test_a_fit_that_will_be_flagged_anyway_ends_early(snapshot, monkeypatch):
    from psc_cli.solve.fitting.trust import TrustRegion

    model, moves, moved_to = near_the_axis(snapshot, 0, 20, 1.05)[0], [], TrustRegion.moved_to
    monkeypatch.setattr("psc_cli.solve.checks.readings._INTERVALS", 0)
    monkeypatch.setattr(TrustRegion, "moved_to", lambda *own: moves.append(1) or moved_to(*own))
    solve_pointing(snapshot, model, PointingSolve(max_error="1arcsec", **BARE))
    assert builders.offsets(snapshot)[2].all() and len(moves) <= 6
