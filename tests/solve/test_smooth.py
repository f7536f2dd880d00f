import numpy as np
import pytest

from psc_cli.jobs.solve import solve_pointing
from psc_cli.options import PointingSolve
from tests import builders
from tests.reference import column, put, rms

TIMES = 40
SMOOTH = PointingSolve("int", smooth=True, max_flagged=1)


@pytest.fixture
def track(tmp_path):
    return builders.empty_set(tmp_path / "a.ms", duration="200min", integration="5min", antennas=12, channels=2)


def drifting(ms, rng):
    return (
        rng.normal(0, 20, (12, 2))
        + 10 * builders.wander(ms, rng, 5000, 12, 2)
        + 10 * builders.wander(ms, rng, 5000, 1, 2)
    )


def observed(ms, rng, true, noise):
    sky = builders.random_sky(ms, rng)
    builders.observe(ms, rng, sky.seen_by(ms, offsets=true[:, :, None]), noise)
    return sky.model()


def misses(ms, true):
    solved, errors, flagged = builders.offsets(ms)
    assert not flagged.any()
    return solved.reshape(true.shape) - true, errors.reshape(true.shape)


@pytest.mark.warns("the offsets are mostly noise")
def test_short_intervals_cost_no_accuracy_and_the_sizes_are_learned(track, rng, caplog):
    true = drifting(track, rng)
    model = observed(track, rng, true, 0.05)
    solve_pointing(track, model, PointingSolve("int", max_error="1deg"))
    assert "mostly noise" in caplog.text and "--smooth" in caplog.text
    best = np.inf
    for length in 1, 4, 10, 20, 40:
        solve_pointing(track, model, PointingSolve(f"{5 * length}min", gain_solint="int", max_error="1deg"))
        best = min(best, rms(np.repeat(builders.offsets(track)[0].reshape(-1, 12, 2), length, axis=0) - true))
    caplog.clear()
    result = solve_pointing(track, model, SMOOTH)
    error, reported = misses(track, true)
    assert rms(error) < 0.9 * best
    assert 0.8 < rms(error / reported) < 1.25
    assert not result.jumps and not caplog.text
    learned = {prior.part: prior for prior in result.priors}
    assert 14 < learned["constant"].size < 28
    assert 6 < learned["drift"].size < 16 and 2000 < learned["drift"].time_scale_s < 12000
    assert 4 < learned["common drift"].size < 30


@pytest.mark.parametrize("antennas", [[5], list(range(12))], ids=["one dish", "all dishes"])
def test_a_jump_survives(track, rng, antennas):
    true = drifting(track, rng)
    true[23:, antennas] += 50, -40
    result = solve_pointing(track, observed(track, rng, true, 0.004), SMOOTH)
    error, reported = misses(track, true)
    assert [jump.antenna for jump in result.jumps] == [result.antennas[5].antenna if len(antennas) == 1 else None]
    assert abs(error / reported)[20:26, antennas].max() < 4
    assert 0.8 < rms(error / reported) < 1.25
    assert rms(error) < 2.5


@pytest.mark.warns("dominates")
def test_smoothing_gives_no_confident_answer_where_there_is_no_signal(track, rng):
    sky = builders.sky_at(track, [0.0], [0.0], [1.0])
    builders.observe(track, rng, sky.seen_by(track, offsets=drifting(track, rng)[:, :, None]), 0.01)
    solve_pointing(track, sky.model(), SMOOTH)
    assert builders.offsets(track)[2].all()


def test_gaps_hands_and_frequency_windows(track, rng):
    true = drifting(track, rng)
    model = observed(track, rng, true, 0.004)
    time = np.unique(column(track, "TIME"), return_inverse=True)[1]
    put(track, "FLAG_ROW", (time == 7) | ((time > 30) & (column(track, "ANTENNA1") == 0)))
    solve_pointing(track, model, PointingSolve("int", "100MHz", per_pol=True, smooth=True))
    solved, errors, flagged = (own.reshape(TIMES, 2, 12, 2, -1) for own in builders.offsets(track))
    missing = np.zeros(flagged.shape, bool)
    missing[7] = missing[31:, :, 0] = True
    np.testing.assert_array_equal(flagged, missing)
    assert 0.8 < rms(((solved - true[:, None, :, None]) / errors)[~flagged[..., 0]]) < 1.25


@pytest.mark.parametrize("drift", [0, 10])
def test_the_error_of_a_dishs_mean_is_true_after_smoothing(tmp_path, rng, drift):
    ms = builders.empty_set(tmp_path / "a.ms", antennas=20, duration="30min", integration="1min", channels=1)
    sky = builders.random_sky(ms, rng)
    offsets = rng.normal(0, 20, (20, 2)) + drift * builders.wander(ms, rng, 600, 20, 2)
    builders.observe(ms, rng, sky.seen_by(ms, offsets=offsets[:, :, None]), 0.01)
    rows = solve_pointing(ms, sky.model(), PointingSolve("int", smooth=True)).antennas
    weights = builders.offsets(ms)[1].reshape(offsets.shape) ** -2
    true = np.average(offsets, axis=0, weights=weights)
    misses = (np.array([row.mean for row in rows]) - true) / np.array([row.mean_error for row in rows])
    assert 0.7 < rms(misses) < 1.35
