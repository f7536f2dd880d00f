import numpy as np
import pytest

from psc_cli.errors import NothingToSolve
from psc_cli.jobs.pointing_model import pointing_model
from psc_cli.pointing_model.inputs import read_points
from psc_cli.pointing_model.nights import arrange
from psc_cli.pointing_model.posterior import Posterior, Priors
from psc_cli.pointing_model.terms import TERMS, design_matrix
from psc_cli.pointing_model.tracks import NightlyTracks
from tests.pointing_model.nights import USUAL, misses, on_the_sky, random_models, size, write_nights
from tests.reference import rms


def changed(result):
    return {dish.name: [change.time_utc[:10] for change in dish.changes] for dish in result.antennas if dish.changes}


def date(night):
    return str(np.datetime64("1858-11-17") + np.timedelta64(int(5.2e9 + 86400 * night - 3 * 3600), "s"))[:10]


def test_every_term_is_katpoints(rng):
    azimuth, elevation = rng.uniform([0, 0.2], [2 * np.pi, 1.5], (30, 2)).T
    matrix = design_matrix(list(TERMS), azimuth, elevation)
    for column, name in enumerate(TERMS):
        expected = on_the_sky(np.eye(22)[int(name[1:]) - 1], azimuth, elevation)
        np.testing.assert_allclose(matrix[..., column].T, expected, atol=1e-9)


def test_the_posterior_is_that_of_one_dense_gaussian(tmp_path, rng):
    models = random_models(rng, 3, 3)
    models[1, 2] = np.nan
    nights = arrange(map(read_points, write_nights(tmp_path, rng, models, points=5, wild=0)))
    terms = "P1", "P5", "P7"
    array_nightly, dish_nightly = np.array([900.0, 100, 25]), np.array([16.0, 4, 1])
    priors = Priors(400, np.array([100.0, 200, 300]), array_nightly, dish_nightly, np.zeros(8), [[], [], []])
    posterior = Posterior(NightlyTracks(nights, terms), priors)

    rows = []
    for number, night in enumerate(nights):
        design = design_matrix(terms, night.azimuth, night.elevation)
        polynomials = np.polynomial.legendre.legvander(np.linspace(-1, 1, 5), 2)
        for dish, moment, axis in np.ndindex(night.offsets.shape):
            offset = night.offsets[dish, moment, axis]
            rows.append(
                (number, int(night.antennas[dish][1:]), axis, offset, *design[moment, axis], *polynomials[moment])
            )
    rows = np.array(rows)
    same_night, same_dish, same_axis = (rows[:, k, None] == rows[:, k] for k in range(3))
    design, polynomials = rows[:, 4:7], rows[:, 7:]
    covariance = design @ design.T * (400 + same_dish * priors.dish_terms[rows[:, 1].astype(int)]) + 4 * np.eye(
        len(rows)
    )
    covariance += same_night * same_axis * (polynomials * array_nightly @ polynomials.T)
    covariance += same_night * same_axis * same_dish * (polynomials * dish_nightly @ polynomials.T)
    with_dish_1 = design.T * (400 + 200 * (rows[:, 1] == 1))
    weights = posterior.membership[1]
    np.testing.assert_allclose(weights @ posterior.blocks, with_dish_1 @ np.linalg.solve(covariance, rows[:, 3]))
    expected = 600 * np.eye(3) - with_dish_1 @ np.linalg.solve(covariance, with_dish_1.T)
    np.testing.assert_allclose(posterior.covariance_of(weights), expected, atol=1e-6)


def test_the_errors_over_the_sky_are_true_with_dishes_that_come_and_go(tmp_path):
    own, shared = [], []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        models = random_models(rng, 12, 12)
        true = models[0].copy()
        models[rng.random(models.shape[:2]) < 0.3] = np.nan
        result = pointing_model(write_nights(tmp_path, rng, models))
        missed = misses(result, true)
        own.append(size(missed - missed.mean(axis=0)) / rms(np.array([d.own_error_arcsec for d in result.antennas])))
        shared.append(size(missed.mean(axis=0)) / result.shared_error_arcsec)
        assert not changed(result) and size(missed - missed.mean(axis=0)) < 5
    assert 0.8 < rms(np.array(own)) < 1.2 and 0.6 < rms(np.array(shared)) < 1.4


def test_changes_are_dated_and_a_model_is_that_of_the_dish_as_it_is_now(tmp_path, rng):
    models = random_models(rng, 30, 10)
    models[12:, 2, 6] += 1800
    models[8:, 5, 0] -= 70
    models[20:, 5] += USUAL * rng.normal(0, 40, 22)
    bad_night = np.zeros((30, 10))
    bad_night[15, 7] = 150
    result = pointing_model(write_nights(tmp_path, rng, models, extra=bad_night))
    assert changed(result) == {"m002": [date(12)], "m005": [date(8), date(20)]}
    (change,) = result.antennas[2].changes
    assert change.size_arcsec == pytest.approx(1800, abs=10) and change.nights == 18
    assert change.terms["P7"].arcsec == pytest.approx(1800, abs=4 * change.terms["P7"].error_arcsec)
    assert result.antennas[7].bad_nights == 1 and max(dish.rms_arcsec for dish in result.antennas) < 10
    missed = misses(result, models[-1])
    assert max(map(size, missed - np.median(missed, axis=0))) < 6


def test_new_models_that_were_installed_on_every_dish_are_followed(tmp_path, rng):
    models = random_models(rng, 24, 8)
    models[14:] = models[14:].mean(axis=1, keepdims=True)
    result = pointing_model(write_nights(tmp_path, rng, models))
    missed = misses(result, models[-1])
    assert len(changed(result)) >= 7 and size(missed - missed.mean(axis=0)) < 5


def test_a_single_dish_that_changes(tmp_path, rng):
    models = random_models(rng, 30, 1)
    models[18:, 0, 3] += 400
    assert changed(pointing_model(write_nights(tmp_path, rng, models))) == {"m000": [date(18)]}


@pytest.mark.warns("too little of the sky")
def test_one_track_gives_a_model_whose_error_is_true(tmp_path, rng, caplog):
    models = random_models(rng, 1, 30)
    result = pointing_model(write_nights(tmp_path, rng, models, hours=4, declinations=[-70]))
    missed = misses(result, models[0])
    assert size(missed - missed.mean(axis=0)) == pytest.approx(result.antennas[0].own_error_arcsec, rel=0.35)
    assert "add fields at other declinations" in caplog.text


@pytest.mark.warns("no model is fitted for m003")
def test_offsets_in_one_direction_cannot_constrain_a_model(tmp_path, rng):
    models = random_models(rng, 10, 4)
    (tmp_path / "short").mkdir()
    short = write_nights(tmp_path / "short", rng, models[:1], hours=0.2)
    with pytest.raises(NothingToSolve, match="cannot constrain a pointing model"):
        pointing_model(short)
    models[:, 3] = np.nan
    result = pointing_model([*short, *write_nights(tmp_path, rng, models)[1:]])
    assert [dish.name for dish in result.antennas] == ["m000", "m001", "m002"]


def test_a_night_that_is_given_twice_counts_once(tmp_path, rng):
    paths = write_nights(tmp_path, rng, random_models(rng, 10, 5))
    once = pointing_model(paths)
    (tmp_path / "all.csv").write_text(
        "\n".join(path.read_text().split("\n", k > 0)[-1] for k, path in enumerate(paths))
    )
    twice = pointing_model([*paths, tmp_path / "all.csv"])
    assert twice.nights == 10 and twice.shared_error_arcsec == pytest.approx(once.shared_error_arcsec, rel=0.02)
