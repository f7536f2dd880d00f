import shutil
import subprocess

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from psc_cli.errors import PscError
from psc_cli.jobs.demo import demo
from psc_cli.jobs.simulate import simulate
from psc_cli.options import Errors, Observation, Resources
from tests import builders, reference
from tests.reference import column, rms

SMALL = Observation(**builders.SMALL)


def test_the_stored_truth_explains_the_data(ms, rng):
    sky, out = builders.random_sky(ms, rng), ms.with_name("sim.ms")
    made = simulate(
        out, SMALL, Errors("10Jy", gain_amplitude=0.1, gain_phase="60deg", gain_interval="int"), sky.model()
    )
    offsets = builders.offsets(out, "PSC_TRUE_POINTING")[0].reshape(4, 9, 1, 2)
    gains = builders.gains(out, "PSC_TRUE_GAINS")[0].reshape(4, 9, 2)
    left = column(out, "DATA") - reference.with_gains(out, sky.seen_by(out, offsets=offsets), gains)
    assert made.noise_jy == pytest.approx(10 / np.sqrt(1e9))
    assert rms(left.real) == pytest.approx(made.noise_jy, rel=0.1)
    np.testing.assert_allclose(column(out, "WEIGHT"), made.noise_jy**-2, rtol=1e-6)


def test_the_seed_alone_fixes_the_result(tmp_path):
    for name, seed, threads in ("a", 1, 1), ("b", 1, 2), ("c", 2, 1):
        simulate(tmp_path / f"{name}.ms", SMALL, Errors(seed=seed), resources=Resources(threads))
    a, b, c = (column(tmp_path / f"{name}.ms", "DATA") for name in "abc")
    assert (a == b).all()
    assert (a != c).all()


def test_a_real_set_is_never_overwritten(ms):
    with pytest.raises(PscError, match="not a simulation"):
        simulate(ms, SMALL, overwrite=True)


@pytest.mark.skipif(not shutil.which("wsclean"), reason="needs WSClean")
@pytest.mark.parametrize("layout", ["vla-d", "meerkat"])
def test_wsclean_finds_a_source_where_it_was_put(tmp_path, layout):
    settings = builders.SMALL | {"layout": layout, "antennas": 20, "direction": "30deg,-10deg"}
    sky = builders.sky_at(builders.empty_set(tmp_path / "a.ms", **settings), [3.0], [-5.0], [1.0])
    simulate(tmp_path / "sim.ms", Observation(**settings), model=sky.model(beam="none"))
    line = "wsclean -quiet -size 256 256 -scale 4asec -weight natural -name sim sim.ms"
    subprocess.run(line.split(), cwd=tmp_path, check=True, capture_output=True)
    image, header = fits.getdata(tmp_path / "sim-dirty.fits", header=True)
    y, x = np.unravel_index(image.argmax(), image.shape[2:])
    found = WCS(header, fix=False).celestial.pixel_to_world_values(x, y)
    np.testing.assert_allclose(found, np.degrees([sky.ra[0], sky.dec[0]]), atol=4 / 3600)
    assert image.max() == pytest.approx(0.95, abs=0.1)


def test_the_demo_reaches_the_noise(tmp_path):
    result = demo(tmp_path)
    assert result.error_rms_arcsec == pytest.approx(result.reported_rms_arcsec, rel=0.1)
    assert result.effect_after_jy < result.effect_before_jy / 2
    assert result.residual_after_jy < result.noise_jy < result.residual_before_jy
    assert f"{result.error_rms_arcsec:.3g} arcsec rms" in (tmp_path / "report.html").read_text()
