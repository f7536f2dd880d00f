import numpy as np
import pytest

from psc_cli.jobs.solve import solve_di, solve_pointing
from psc_cli.options import GainSolve, PointingSolve
from tests import builders, reference
from tests.reference import column, rms


@pytest.fixture
def track(tmp_path):
    return builders.empty_set(tmp_path / "a.ms", antennas=20, duration="240s", scans=4, hour_angle=0, bandwidth="20MHz")


@pytest.mark.parametrize("smooth", [False, True])
def test_the_error_bars_allow_for_sources_that_the_model_lacks(track, rng, smooth):
    sky, true = builders.random_sky(track, rng), rng.normal(0, 20, (20, 2))
    faint = builders.sky_at(track, *rng.uniform(-15, 15, (2, 60)), np.full(60, 2.5e-4), "faint.txt")
    builders.observe(track, rng, sky.seen_by(track, offsets=true[:, None]) + faint.seen_by(track), 1e-3)
    result = solve_pointing(track, sky.model(), PointingSolve("scan", smooth=smooth))
    solved, errors, _ = builders.offsets(track)
    assert result.model_error_factor > 2.5
    assert 0.7 < rms((solved.reshape(4, 20, 2) - true) / errors.reshape(4, 20, 2)) < 1.4


def test_noise_alone_widens_nothing_and_the_common_part_is_that_of_the_mean(tmp_path, rng):
    ms = builders.empty_set(tmp_path / "a.ms", duration="600s", channels=2)
    sky = builders.random_sky(ms, rng)
    builders.observe(ms, rng, sky.seen_by(ms), 1e-3)
    assert solve_pointing(ms, sky.model(), PointingSolve("int")).model_error_factor == 1
    rows = builders.exported(ms)
    common = np.array([[float(row[f"{axis}_common_err_arcsec"]) for axis in ("xel", "el")] for row in rows[::9]])
    assert 0.85 < rms(builders.offsets(ms)[0].reshape(60, 9, 2).mean(axis=1) / common) < 1.15


def test_the_errors_of_gains_allow_for_closure_errors(track, rng):
    sky, gains = builders.sky_at(track, [0.0], [0.0], [1.0]), builders.random_gains(rng, 1, 20, 2)
    factors = (
        1 + (rng.normal(0, 0.02, (20, 20, 1, 2, 2)) @ [1, 1j])[column(track, "ANTENNA1"), column(track, "ANTENNA2")]
    )
    builders.observe(track, rng, reference.with_gains(track, sky.seen_by(track) * factors, gains), 0.01)
    solve_di(track, sky.model(), GainSolve(solint="all"))
    solved, snr, _ = builders.gains(track)
    assert 0.7 < rms((abs(solved) - abs(gains).ravel()) * snr / abs(solved)) < 1.4


def test_the_mean_offset_that_an_apparent_model_has_absorbed_is_in_the_error_bars(track, rng):
    sky, true = builders.random_sky(track, rng, radius=12), rng.normal([8, -8], 20, (20, 1, 2))
    x, y = reference.dish_coordinates(
        sky.ra,
        sky.dec,
        column(track, "DELAY_DIR", "FIELD")[0, 0],
        np.unique(column(track, "TIME")),
        column(track, "POSITION", "ANTENNA"),
    )
    x, y = x - true[..., 0] * reference.ARCSEC, y - true[..., 1] * reference.ARCSEC
    flux = lambda f: sky.flux(f) / (reference.airy(x, y, f, 25) ** 2).mean(axis=(0, 1))  # noqa: E731
    builders.observe(track, rng, reference.visibilities(track, sky.ra, sky.dec, flux, offsets=true), 1e-3)
    result = solve_pointing(track, sky.model(sky_flux="apparent"), PointingSolve("scan"))
    solved, errors, _ = builders.offsets(track)
    missed = solved.reshape(4, 20, 2) - true[:, 0]
    assert rms(missed) > 10 * rms(missed - missed.mean(axis=1, keepdims=True))
    assert rms(missed / errors.reshape(4, 20, 2)) < 2
    assert min(result.common_error_arcsec) > 0.9 * np.median(errors)


@pytest.mark.warns("times the noise, so errors in the models")
@pytest.mark.parametrize("wrong", [False, True])
def test_a_large_arrays_model_errors_are_judged_from_some_baselines(tmp_path, rng, monkeypatch, wrong):
    ms = builders.empty_set(tmp_path / "a.ms", antennas=27)
    sky = builders.random_sky(ms, rng)
    missing = builders.sky_at(ms, *rng.uniform(-20, 20, (2, 20)), np.full(20, 2e-3 * wrong), "missing.txt")
    builders.observe(ms, rng, sky.seen_by(ms) + missing.seen_by(ms), 1e-3)
    every = solve_pointing(ms, sky.model()).model_error_factor
    monkeypatch.setattr("psc_cli.solve.fitting.equations._MOST_SCORED", 120)
    assert solve_pointing(ms, sky.model()).model_error_factor == pytest.approx(every, rel=0.25)
    assert (every > 1.5) == wrong


@pytest.mark.warns("times the noise, so errors in the models")
def test_structure_that_the_model_lacks_does_not_pass_for_widths(tmp_path, rng):
    """Each source has four companions of 1%, a fraction of an arcminute away. All the beams have one width."""
    ms = builders.empty_set(tmp_path / "a.ms", antennas=14, duration="160s", scans=8, scan_gap="50min", hour_angle=0)
    east, north = rng.uniform(-15, 15, (2, 8))
    jansky = rng.uniform(0.2, 1, 8)
    model = builders.sky_at(ms, east, north, jansky)
    around = np.tile([east, north], 4) + rng.normal(0, 0.3, (2, 32))
    companions = builders.sky_at(ms, *around, 0.01 * np.tile(jansky, 4), "companions.txt")
    builders.observe(ms, rng, model.seen_by(ms) + companions.seen_by(ms), 1e-3)
    solve_pointing(ms, model.model(), PointingSolve("scan", refine="sky,dishes", smooth=True))
    sigmas = [float(row["width"]) / float(row["width_err"]) for row in builders.exported(ms)[:14]]
    assert rms(np.array(sigmas)) < 1.5
