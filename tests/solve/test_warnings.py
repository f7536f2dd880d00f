import shutil

import numpy as np
import pytest

from psc_cli.errors import QualityError
from psc_cli.jobs.solve import solve_pointing
from psc_cli.options import PointingSolve
from tests import builders, reference
from tests.reference import column, put


@pytest.fixture
def warnings(caplog):
    def solve(ms, model):
        caplog.clear()
        solve_pointing(ms, model, PointingSolve(max_flagged=1))
        return caplog.text

    return solve


def test_a_good_solve_has_no_warning_whatever_the_scale_of_the_weights(observed, warnings):
    put(observed.ms, "WEIGHT", column(observed.ms, "WEIGHT") * 1e4)
    assert warnings(observed.ms, observed.sky.model()) == ""


@pytest.mark.warns("times the noise, so errors in the models")
def test_residuals_above_the_noise(observed, warnings):
    put(observed.ms, "WEIGHT", column(observed.ms, "WEIGHT") / 1e4)
    text = warnings(observed.ms, observed.sky.model(beam="airy:24m"))
    assert "times the noise" in text
    assert "--sky-flux" not in text


@pytest.mark.warns(
    "the data fit intrinsic fluxes", "times the noise, so errors in the models", "the data fit apparent fluxes"
)
def test_the_other_reading_of_the_fluxes(observed, warnings, rng):
    assert "give --sky-flux intrinsic" in warnings(observed.ms, observed.sky.model(sky_flux="apparent"))
    flat = observed.sky.seen_by(observed.ms, beam=lambda x, *_: np.ones_like(x))
    builders.observe(observed.ms, rng, flat, 1e-3)
    assert "give --sky-flux apparent" in warnings(observed.ms, observed.sky.model())
    assert warnings(observed.ms, observed.sky.model(sky_flux="apparent")) == ""


@pytest.mark.warns("suggests apparent fluxes")
def test_a_name_that_suggests_the_other_reading_counts_unless_the_data_refute_it(observed, warnings, rng):
    named = observed.sky.model(sky=(shutil.copy(observed.sky.path, str(observed.ms.with_name("x-sources.txt"))),))
    assert warnings(observed.ms, named) == ""
    builders.observe(observed.ms, rng, observed.sky.seen_by(observed.ms), 2.0)
    assert "x-sources.txt suggests apparent" in warnings(observed.ms, named)


@pytest.mark.warns("does not overlap field", "flagged gains will cost")
def test_a_model_of_another_field(observed, warnings):
    far = builders.sky_at(observed.ms, [100.0, 110.0], [0.0, 50.0], [1.0, 1.0], "far.txt")
    assert "does not overlap" in warnings(observed.ms, far.model())


@pytest.mark.warns("dominates")
@pytest.mark.parametrize(("others", "dominated"), [(0.002, True), (3.0, False)])
def test_one_dominant_source(ms, rng, warnings, others, dominated):
    sky = builders.sky_at(ms, [10.0, -8, 0], [0.0, 7, -9], [5.0, others, others])
    builders.observe(ms, rng, sky.seen_by(ms), 0.01)
    assert ("one source (s0" in warnings(ms, sky.model())) == dominated


@pytest.mark.warns("stays fixed on the sky")
@pytest.mark.parametrize("on_sky", [True, False])
def test_a_mean_offset_that_is_fixed_on_the_sky(tmp_path, rng, warnings, on_sky):
    ms = builders.empty_set(tmp_path / "a.ms", duration="100s", scans=5, scan_gap="90min", hour_angle=0)
    sky, centre = builders.random_sky(ms, rng), column(ms, "DELAY_DIR", "FIELD")
    put(ms, "DELAY_DIR", centre + np.array([0, 15 * reference.ARCSEC]) * on_sky, "FIELD")
    builders.observe(ms, rng, sky.seen_by(ms, offsets=rng.normal(25, 10, (9, 1, 2))), 1e-3)
    put(ms, "DELAY_DIR", centre, "FIELD")
    text = warnings(ms, sky.model())
    assert ("stays fixed on the sky" in text) == on_sky
    assert ("has 15." in text or "has 14." in text) == on_sky


@pytest.mark.parametrize("motion", ["jump", "drift"])
def test_a_motion_of_all_the_dishes_is_not_blamed_on_the_sky(tmp_path, rng, warnings, motion):
    ms = builders.empty_set(tmp_path / "a.ms", duration="200min", integration="10min", hour_angle=0)
    sky, progress = builders.random_sky(ms, rng), np.linspace(-1, 1, 20)
    common = 20 * (np.sign(progress) if motion == "jump" else progress)
    builders.observe(ms, rng, sky.seen_by(ms, offsets=common[:, None, None, None]), 0.02)
    assert warnings(ms, sky.model()) == ""


@pytest.mark.warns("times the noise")
def test_no_warning_advises_what_is_already_on(observed, caplog):
    solve = PointingSolve("all", gain_solint="int", tie_antennas=True, smooth=True, max_error="0.001arcsec")
    with pytest.raises(QualityError, match=r"constrain them; use a better sky model\."):
        solve_pointing(observed.ms, observed.sky.model(), solve)
    assert "times the noise" in caplog.text and "--refine all" in caplog.text
    assert not any(option in caplog.text for option in ("solint", "--smooth", "--tie-antennas"))
