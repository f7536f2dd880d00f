import json

import numpy as np
import pytest
from scipy.special import j0

from psc_cli.jobs.apply import apply
from psc_cli.jobs.budget import budget
from psc_cli.jobs.predict import predict
from psc_cli.jobs.simulate import simulate
from psc_cli.jobs.solve import solve_pointing, solve_shape
from psc_cli.options import Errors, Observation, PointingSolve, Sensitivity
from psc_cli.solutions.table import read_solutions
from tests import builders
from tests.reference import C, column, rms

SETTINGS = builders.SMALL | {"antennas": 12, "duration": "20s"}
TERMS = "defocus,astigmatism,coma,width"


@pytest.fixture
def twelve(tmp_path):
    return builders.empty_set(tmp_path / "plan.ms", **SETTINGS)


def solved(twelve, name="PSC_SHAPE"):
    dish = read_solutions(twelve / name).dish
    assert not dish.flag.any()
    return dish.value[0, :, 0], dish.error[0, :, 0]


def test_defocus_from_an_explicit_aperture_sum_comes_back(twelve, rng):
    sky, true = builders.random_sky(twelve, rng), rng.normal(0, 5, 12)
    places, weights = np.polynomial.legendre.leggauss(24)

    def defocused(x, y, frequency, diameter):
        rings = j0(np.pi * 25 * frequency / C * np.hypot(x, y)[..., None] * np.sqrt((places + 1) / 2))
        return (rings * np.exp(-2e-3j * np.pi * frequency / C * 3**0.5 * true[:, None, None] * places)) @ weights / 2

    builders.observe(twelve, rng, sky.seen_by(twelve, beam=defocused), 2e-4)
    solve_shape(twelve, sky.model(), PointingSolve(terms="defocus"))
    value, error = solved(twelve)
    assert error[:, 2].max() < 0.5
    assert rms((value[:, 2] - true) / error[:, 2]) < 2.5


@pytest.mark.warns("times the noise, so errors in the models")
@pytest.mark.parametrize(("deformation", "engine"), [(0.15, "direct"), (0.0, "direct"), (0.15, "aproject")])
def test_terms_come_back_within_their_uncertainties(twelve, rng, deformation, engine):
    sky, out = builders.random_sky(twelve, rng), twelve.with_name("sim.ms")
    errors = Errors(
        "10Jy", drift="0arcsec", gain_amplitude=0.1, gain_phase="90deg", terms=TERMS, deformation=deformation
    )
    noise = simulate(out, Observation(**SETTINGS), errors, sky.model()).noise_jy
    solve_shape(out, sky.model(engine=engine), PointingSolve(terms=TERMS))
    (value, error), true = solved(out), solved(out, "PSC_TRUE_POINTING")[0]
    assert 0.3 < rms((value - true) / error) < 1.4
    apply(out, shape="PSC_SHAPE", mode="residual")
    assert rms(column(out, "CORRECTED_DATA").real) < 1.2 * noise
    predict(out, sky.model(), pointing="PSC_SHAPE", shape="PSC_SHAPE", gains=["PSC_SHAPE"])
    assert rms((column(out, "MODEL_DATA") - column(out, "DATA")).real) < noise
    if deformation:
        assert solve_pointing(out, sky.model(), PointingSolve(max_flagged=1)).chi2_after > 100
    else:
        expected = budget(out, sky.model(), PointingSolve(terms=TERMS), Sensitivity("10Jy")).free_gains.terms
        assert 0.7 < rms((value - value.mean(axis=0))[:, 2:] / list(expected.values())) < 1.4


def test_the_commands_know_a_shape_table(psc, observed, tmp_path):
    assert psc("solve-shape", observed.ms, *observed.model).code == 2
    done = psc("solve-shape", observed.ms, *observed.model, "--terms", "defocus,width")
    assert "defocus (mm)" in done.out
    header = psc("export", observed.ms, "--table", "PSC_SHAPE").out.partition("\n")[0]
    assert "flagged,bandwidth_hz,spw,defocus_mm,defocus_err_mm,width,width_err," in header
    page = json.loads(psc("report", observed.ms, "--table", "PSC_SHAPE", "--output", tmp_path / "a.html", "--json").out)
    assert "Aperture terms" in (tmp_path / "a.html").read_text()
    assert "shape" not in page["left_out"]
    psc("solve-pointing", observed.ms, *observed.model)
    assert "no aperture terms" in psc("apply", observed.ms, "--shape", "PSC_POINTING").err
