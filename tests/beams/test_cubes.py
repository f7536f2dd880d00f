import numpy as np
import pytest
from astropy.io import fits

from psc_cli.errors import PscError
from tests.beams.samples import ARCMIN, SQUINT, lopsided, open_beam, sampled, write_cubes
from tests.reference import ARCSEC


@pytest.mark.parametrize(
    ("layout", "options"),
    [
        ({"names": ("X", "Y"), "signs": (1, 1)}, ""),
        ({"names": ("px", "py"), "feeds": "xy", "swap": True}, ""),
        ({"names": ("AZ", "EL"), "signs": (1, -1)}, ",l=-az,m=-EL"),
    ],
)
def test_axes_lie_as_each_convention_says(tmp_path, rng, layout, options):
    beam = open_beam(write_cubes(tmp_path, **layout) + options)
    x, y = rng.normal(0, 5e-3, (2, 100))
    expected = lopsided(x, y, 1.33e9)[:, [0, 1, 0, 1], [0, 1, 1, 0]].T
    np.testing.assert_allclose(sampled(beam, x, y, 1.33e9, squint=np.zeros(2))[:, 0], expected, atol=1e-5)
    np.testing.assert_allclose(beam.squint(np.array([1e9]))[0] / ARCSEC, [SQUINT, -SQUINT], atol=0.02)


def test_a_small_cube_fades_smoothly_at_its_edge(tmp_path):
    x = np.linspace(0, 45, 2000) * ARCMIN
    value, slope, _ = sampled(open_beam(write_cubes(tmp_path, extent=40)), x, 0 * x, 1.4e9, squint=np.zeros(2))[0]
    inner = x < 25 * ARCMIN
    np.testing.assert_allclose(value[inner], lopsided(x, 0 * x, 1.4e9)[inner, 0, 0], atol=1e-4)
    assert np.abs(value[x > 40 * ARCMIN]).max() < 3e-4
    assert np.abs(np.gradient(value, x) + slope)[1:].max() < 1e-3 * np.abs(slope).max()


@pytest.mark.warns("from its axis")
def test_a_wrong_reference_pixel_is_noticed_and_can_be_undone(tmp_path, caplog):
    spec = write_cubes(tmp_path, shift=0.5)
    assert open_beam(f"{spec},recentre").squint(np.array([1.4e9]))[0, 0] / ARCSEC == pytest.approx(SQUINT / 1.4, 1e-3)
    assert not caplog.text
    open_beam(spec)
    assert "peaks 85 arcsec from its axis" in caplog.text


@pytest.mark.warns("leaving out the plane")
def test_listed_frequencies_and_a_blank_plane(tmp_path, caplog):
    spec = write_cubes(tmp_path)
    for path in tmp_path.iterdir():
        with fits.open(path, "update") as file:
            file[0].header.update(CDELT3=1.0, GFREQ1=1300, GFREQ2=1310, GFREQ3=1500)
            file[0].data[1] = np.nan
    assert [plane.frequency for plane in open_beam(spec).planes.values()] == [1.3e9, 1.5e9]
    assert "leaving out the plane at 1310 MHz" in caplog.text


@pytest.mark.filterwarnings("ignore:File may have been truncated")
def test_bad_files_are_refused(tmp_path):
    spec = write_cubes(tmp_path)
    with pytest.raises(PscError, match="has the axes L, M, FREQ"):
        open_beam(f"{spec},l=X")
    fits.setval(tmp_path / "b_lr_im.fits", "CDELT1", value=0.1)
    with pytest.raises(PscError, match="different axes"):
        open_beam(spec)
    (tmp_path / "b_rl_re.fits").write_bytes((tmp_path / "b_rl_re.fits").read_bytes()[:9000])
    with pytest.raises(PscError, match="not a complete FITS image"):
        open_beam(spec)
    (tmp_path / "b_rl_re.fits").unlink()
    with pytest.raises(PscError, match="noleakage"):
        open_beam(spec)
    assert open_beam(f"{spec},noleakage").elements == 2
