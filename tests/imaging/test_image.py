import shutil
import subprocess

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from psc_cli.errors import PscError, UsageError
from psc_cli.jobs.image import image
from psc_cli.jobs.solve import solve_pointing
from psc_cli.options import Imaging, Model
from tests import builders, reference
from tests.reference import C, column, put, rms


def test_the_dirty_image_is_the_explicit_sum_at_its_own_coordinates(ms, rng, tmp_path):
    builders.observe(ms, rng, np.zeros((144, 4, 2)), 1)
    put(ms, "WEIGHT", rng.uniform(0.5, 2, (144, 2)))
    made = image(ms, tmp_path / "a", Imaging(128, "15arcsec"), Model(beam="none"))
    x, y = rng.integers(0, 128, (2, 50))
    ra, dec = np.radians(WCS(fits.getheader(made.image), fix=False).celestial.pixel_to_world_values(x, y))
    l, m, n = reference.cosines(ra, dec, *column(ms, "PHASE_DIR", "FIELD")[0, 0])
    turns = (column(ms, "UVW") @ [l, m, n - 1])[:, None] * column(ms, "CHAN_FREQ", "SPECTRAL_WINDOW")[0][:, None] / C
    weight = np.repeat(column(ms, "WEIGHT")[:, None], 4, axis=1)
    for file, values in (made.image, column(ms, "DATA")), (made.psf, 1):
        exact = np.einsum("rc,rcp->p", (weight * values).sum(axis=2), np.exp(-2j * np.pi * turns)).real / weight.sum()
        assert rms(fits.getdata(file)[0, 0, y, x] - exact) < 1e-4 * rms(exact)


def test_a_source_appears_at_its_flux_times_the_mean_beam(ms, tmp_path):
    wcs = WCS(fits.getheader(image(ms, tmp_path / "a", Imaging(128, "15arcsec")).image), fix=False).celestial
    place = np.radians(wcs.pixel_to_world_values([20], [100]))
    put(ms, "DATA", reference.visibilities(ms, *place, lambda _: np.array([3.0]), squint=(70, 0)))
    made = image(ms, tmp_path / "a", Imaging(128, "15arcsec", "briggs:0"), Model(beam="airy", squint="70,0"))
    dirty, beam = (fits.getdata(file)[0, 0, 100, 20] for file in (made.image, made.beam))
    assert 0.3 < beam < 0.7
    assert dirty / beam == pytest.approx(3, rel=1e-3)


def test_solved_pointing_and_gains_leave_a_residual_of_noise(observed, tmp_path):
    imaging, model = Imaging(128, "15arcsec"), observed.sky.model()
    solve_pointing(observed.ms, model)
    best, gains_only = (
        image(observed.ms, tmp_path / "a", imaging, model, gains=names) for names in ([], ["PSC_POINTING"])
    )
    assert best.image.endswith("a-residual.fits")
    assert 0.6 < best.rms_jy / (observed.noise / np.sqrt(144 * 8)) < 1.1  # the fit takes some of the noise
    assert gains_only.rms_jy > 5 * best.rms_jy


@pytest.mark.skipif(not shutil.which("wsclean"), reason="needs WSClean")
@pytest.mark.parametrize("weight", ["natural", "uniform", "briggs:-0.5"])
def test_wsclean_makes_the_same_image(tmp_path, rng, weight):
    ms = builders.empty_set(tmp_path / "a.ms", antennas=27, duration="20min", integration="1min")
    builders.observe(ms, rng, builders.random_sky(ms, rng, radius=12).seen_by(ms), 0.1)
    line = "wsclean -quiet -size 256 256 -scale 8asec -use-wgridder -no-small-inversion -padding 1 -name w "
    line += f"-weighting-rank-filter 0 -weight {weight.replace(':', ' ')} a.ms"
    subprocess.run(line.split(), cwd=tmp_path, check=True, capture_output=True)
    ours = fits.getdata(image(ms, tmp_path / "a", Imaging(256, "8arcsec", weight), Model(beam="none")).image)
    assert rms(ours - fits.getdata(tmp_path / "w-dirty.fits")) < 2e-4 * rms(ours)


def test_bad_requests(ms, tmp_path):
    with pytest.raises(UsageError, match="briggs"):
        image(ms, tmp_path / "a", Imaging(64, "8arcsec", "robust"))
    with pytest.raises(PscError, match="17 degrees"):
        image(ms, tmp_path / "a", Imaging(64, "1deg"))
    put(ms, "FLAG_ROW", np.ones(144, bool))
    with pytest.raises(PscError, match="no unflagged data"):
        image(ms, tmp_path / "a", Imaging(64, "8arcsec"))
