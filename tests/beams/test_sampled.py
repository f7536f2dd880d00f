import numpy as np
import pytest

from psc_cli.beams.aperture import far_field, grid
from psc_cli.beams.choose import absolute_spec
from psc_cli.errors import PscError, UsageError
from psc_cli.jobs.predict import predict
from psc_cli.jobs.solve import solve_pointing
from psc_cli.sky.formats.lists.bbs_write import format_bbs
from psc_cli.sky.model import Sources
from tests import builders, reference
from tests.beams import samples
from tests.beams.samples import SQUINT, lopsided, open_beam, sampled
from tests.engines.test_direct import forward
from tests.reference import ARCSEC, column, put, rms


@pytest.fixture(scope="module")
def cubes(tmp_path_factory):
    return samples.write_cubes(tmp_path_factory.mktemp("cubes"))


@pytest.fixture
def four(tmp_path):
    return builders.empty_set(tmp_path / "four.ms", correlations=4, frequency="1.4GHz")


def test_a_polarised_sky_through_full_jones_matrices(four, cubes, rng):
    sky, stokes = builders.random_sky(four, rng, 150), rng.normal(size=(150, 4))
    plain = Sources.points(sky.ra, sky.dec, sky.jansky)
    (four.parent / "sky.txt").write_text(format_bbs(Sources(**vars(plain) | {"stokes": stokes})))
    i, q, u, v = stokes.T
    brightness = np.transpose([[i + v, q + 1j * u], [q - 1j * u, i - v]], (2, 0, 1))
    predict(four, sky.model(beam=cubes))
    expected = reference.visibilities(four, sky.ra, sky.dec, lambda _: brightness, beam=lopsided, squint=SQUINT)
    assert rms(column(four, "MODEL_DATA") - expected) < 5e-5 * rms(expected)


def test_without_leakage_and_with_the_users_squint(four, cubes, rng):
    sky = builders.random_sky(four, rng)
    predict(four, sky.model(beam=f"{cubes},noleakage", squint="-30,80"))
    expected = sky.seen_by(four, beam=lambda *where: lopsided(*where) * np.eye(2), squint=(-30, 80))
    assert rms(column(four, "MODEL_DATA") - expected) < 5e-5 * rms(expected)


def test_an_array_of_complex_and_real_beams(four, cubes, rng):
    def mixed(x, y, frequency, diameter):
        airy = reference.airy(x, y, frequency, diameter)[..., None, None] * np.eye(2)
        return np.where((diameter == 18)[..., None, None], airy, lopsided(x, y, frequency))

    put(four, "DISH_DIAMETER", np.array([18.0] * 3 + [25.0] * 6), "ANTENNA")
    sky = builders.random_sky(four, rng)
    predict(four, sky.model(beam=cubes, antenna_beams={"ea0*": "airy"}, squint="none"))
    expected = sky.seen_by(four, beam=mixed)
    assert rms(column(four, "MODEL_DATA") - expected) < 5e-5 * rms(expected)


def test_derivatives_match_finite_differences(four, cubes, rng):
    sky, offsets = builders.random_sky(four, rng), rng.normal(0, 60, (1, 9, 1, 2))
    terms = forward(four, sky.model(beam=cubes), offsets, derivatives=True) * ARCSEC
    first, second = ((column(four, name) == 4)[:, None, None] for name in ("ANTENNA1", "ANTENNA2"))
    for axis in 0, 1:
        nudge = np.zeros_like(offsets)
        nudge[0, 4, 0, axis] = 0.5
        up, down = (sky.seen_by(four, beam=lopsided, squint=SQUINT, offsets=offsets + step) for step in (nudge, -nudge))
        assert rms(first * terms[1 + axis] + second * terms[3 + axis] - (up - down)) < 2e-4 * rms(up - down)


def test_pointing_is_solved_through_a_complex_beam(four, cubes, rng):
    sky, true = builders.random_sky(four, rng), rng.uniform(-40, 40, (9, 2))
    seen = sky.seen_by(four, beam=lopsided, squint=SQUINT, offsets=true[:, None])
    builders.observe(four, rng, reference.with_gains(four, seen, builders.random_gains(rng, 1, 9, 2)), 3e-4)
    solve_pointing(four, sky.model(beam=cubes))
    solved, errors, flagged = builders.offsets(four)
    assert not flagged.any()
    assert errors.max() < 0.5
    assert 0.5 < rms((solved - true) / errors) < 1.5


def test_a_stretch_widens_the_beam_about_each_centre(cubes, rng):
    x, y = rng.normal(0, 5e-3, (2, 50))
    wide = sampled(open_beam(cubes), x, y, 1.4e9, squint=np.zeros(2), stretch=1.1)
    np.testing.assert_allclose(wide[1, 0], lopsided(x / 1.1, y / 1.1, 1.4e9)[:, 1, 1], atol=1e-5)


@pytest.mark.parametrize("kind", ["zernike", "optics"])
def test_tables_are_the_far_field_of_the_aperture_to_a_millionth(tmp_path, rng, kind):
    planes = {1300: samples.random_terms(rng), 1500: samples.random_terms(rng)}
    beam = open_beam(samples.write_zernike(tmp_path / "z.csv", planes) if kind == "zernike" else "optics:vla")
    frequency, axis = 1.37e9, grid(beam.source.apertures[0].size)
    x, y = (rng.uniform(-1, 1, (2, 60)) ** 3 * 6 * beam.fwhm(np.array([frequency]))).astype(np.float32).astype(float)
    exact = far_field(beam.aperture(axis, axis, frequency), axis, axis, x * frequency, y * frequency)
    ours = sampled(beam, np.tile(x, 60), np.repeat(y, 60), frequency, squint=np.zeros(2))[:, 0]
    assert np.abs(ours - exact[[0, 1, 0, 1], [0, 1, 1, 0]].reshape(4, -1)[: len(ours)]).max() < 1e-6


def test_far_directions_are_dark(cubes):
    assert not sampled(open_beam(cubes), np.array([1e3, -0.2, 0, np.nan]), np.array([1e3, 0, -5, 0]), 1.4e9).any()


@pytest.mark.warns("beyond its range")
def test_frequencies_and_feeds_are_checked(cubes, caplog):
    beyond = open_beam(cubes, 1.6e9, 1.7e9)
    assert "covers 1300 to 1500 MHz, not 1600 to 1700 MHz" in caplog.text
    assert beyond.squint(np.array([1.7e9]))[0, 0] / ARCSEC == pytest.approx(SQUINT / 1.7, abs=0.01)
    with pytest.raises(PscError, match="use a beam for that band"):
        open_beam(cubes, 2e9, 3e9)
    with pytest.raises(PscError, match="RL feeds, but the data have XY"):
        open_beam(cubes, feeds="XY")


def test_bands_and_dishes_share_the_tables(cubes):
    assert open_beam(cubes, 1.3e9, 1.4e9).planes[1] is open_beam(cubes, 1.4e9, 1.5e9, diameter=18).planes[1]


@pytest.mark.parametrize("spec", ["fits:", "fits:beam__.fits", "optics:vla,l=x", "zernike:z.csv,leaky", "fits:a,l"])
def test_bad_specs_are_usage_errors(spec):
    with pytest.raises(UsageError):
        open_beam(spec)


def test_absolute_specs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "dish.toml").touch()
    assert absolute_spec("fits:a,b_$(corr).fits,l=-X,recentre") == f"fits:{tmp_path}/a,b_$(corr).fits,l=-X,recentre"
    assert absolute_spec("optics:dish.toml") == f"optics:{tmp_path}/dish.toml"
    assert [absolute_spec(spec) for spec in ("optics:vla", "airy:25m")] == ["optics:vla", "airy:25m"]
