import itertools
import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits
from casacore.images import image

from psc_cli.errors import PscError
from psc_cli.sky.load import describe, read_parts
from tests.sky.images import SKY, SPECTRUM, STOKES, as_casa, painted, point, write

FREQUENCIES = [1e9, 1.2e9, 1.4e9]


@pytest.fixture
def cube():
    """I, Q and V, but no U."""
    rng = np.random.default_rng(1)
    data = rng.normal(size=(4, 3, 12, 16)) * (rng.random((4, 3, 12, 16)) < 0.05)
    data[2] = 0
    return data.astype(np.float32)


@pytest.mark.parametrize("casa", [False, True])
def test_every_axis_order(tmp_path, cube, casa):
    plain = read_parts(write(tmp_path / "plain.fits", cube))
    for order in itertools.permutations([1, 2, 3, 4]):
        cards = {
            key[:-1] + str(order.index(int(key[-1])) + 1): value
            for key, value in (SKY | SPECTRUM | STOKES).items()
            if key != "BUNIT"
        }
        path = write(tmp_path / "a.fits", cube.transpose([4 - axis for axis in order[::-1]]), **cards)
        parts = read_parts(as_casa(path, tmp_path / "a.im") if casa else path)
        assert [part.stokes for part in parts] == [0, 1, 3]
        for part, other in zip(parts, plain, strict=True):
            assert (part.x.dtype, part.y.dtype, part.planes.dtype) == (np.int32, np.int32, np.float32)
            assert len(part) == cube[part.stokes].any(axis=0).sum()
            moments = (one.flux(np.array(FREQUENCIES), one.stokes) @ one.vectors() for one in (part, other))
            np.testing.assert_allclose(*moments, atol=1e-9)
    np.testing.assert_array_equal(painted(plain, FREQUENCIES), cube)


@pytest.mark.parametrize("cards", [{}, dict.fromkeys(SPECTRUM | STOKES)])
def test_a_gzipped_plane_with_blanks_under_any_name(tmp_path, cards):
    data = point(2000.0)[0, 0].astype(float)
    data[0, :2] = np.nan, np.inf
    (part,) = read_parts(write(tmp_path / "a.fits.gz", data, BUNIT="mJy/pixel", **cards).rename(tmp_path / "sky.txt"))
    assert (part.x.tolist(), part.y.tolist()) == ([3], [7])
    np.testing.assert_allclose(part.flux(np.array([1e8, 1e10])), 2, rtol=1e-6)


def test_scaled_integers_in_an_extension(tmp_path):
    unit = fits.ImageHDU(point(3)[0, 0].astype(np.int16), fits.Header(SKY))
    unit.header["BSCALE"] = 0.5
    fits.HDUList([fits.PrimaryHDU(), unit]).writeto(tmp_path / "a.fits")
    assert read_parts(tmp_path / "a.fits")[0].planes.tolist() == [[1.5]]


@pytest.mark.parametrize(
    ("fluxes", "cards"),
    [
        ([4, 2, 3], {}),
        ([3, 2, 4], {"CRVAL3": 1.4, "CDELT3": -0.2, "CUNIT3": "GHz"}),
        ([4, np.nan, 2, np.nan, 3], {"CDELT3": 1e8}),
        ([3, 2, 4], {"CTYPE3": "VRAD", "CRVAL3": 0.0, "CDELT3": 299792458 / 7, "RESTFRQ": 1.4e9}),
    ],
)
def test_a_cube_is_interpolated_then_extended_then_held(tmp_path, fluxes, cards):
    data = np.concatenate([point() * flux for flux in fluxes], axis=1)
    (part,) = read_parts(write(tmp_path / "a.fits", data, **cards))
    found = part.flux(np.array([0.1, 0.9, 1, 1.05, 1.2, 1.4, 1.45, 9]) * 1e9)[:, 0]
    np.testing.assert_allclose(found, [5, 5, 4, 3.5, 2, 3, 3.25, 3.5], rtol=1e-6)


@pytest.mark.parametrize(("first", "stokes"), [(-1.0, 3), (-5.0, 1)])
def test_parallel_hands_become_stokes_parameters(tmp_path, first, stokes):
    parts = read_parts(write(tmp_path / "a.fits", np.concatenate([point(3), point(1)]), CRVAL4=first, CDELT4=-1.0))
    assert {part.stokes: part.planes.item() for part in parts} == {0: 2, stokes: 1}


def test_a_masked_casa_image_without_lock_files(tmp_path):
    path = as_casa(write(tmp_path / "a.fits", point(2) + point(5, x=9)), tmp_path / "a.im")
    unmasked = describe(str(path))
    image(str(path)).putmask(point(x=9) > 0)
    masked = describe(str(path))
    for lock in path.rglob("table.lock"):
        lock.unlink()
    (path / "logtable" / "table.info").write_text("changed")
    (part,) = read_parts(path)
    assert (part.x.tolist(), part.planes.tolist()) == ([3], [[2]])
    assert describe(str(path)) == masked != unmasked


@pytest.mark.parametrize(
    ("data", "cards", "reason"),
    [
        (point(0), {}, "has no flux"),
        (point() * np.nan, {}, "has no flux"),
        (point(), {"BUNIT": "K"}, "is in 'K'"),
        (point(), {"CRVAL4": -3.0}, "polarisations RL"),
        (np.ones((2, 12, 16)), {"CTYPE3": "TIME"}, "neither frequency nor Stokes"),
        (np.ones((2, 12, 16)), {"CTYPE3": "VRAD"}, "does not give the frequency"),
    ],
)
def test_unusable_images_are_refused(tmp_path, data, cards, reason):
    with pytest.raises(PscError, match=reason):
        read_parts(write(tmp_path / "a.fits", data, **cards))


@pytest.mark.parametrize("name", ["a.fits", "a.fits.gz"])
@pytest.mark.parametrize("share", [0.002, 0.1, 0.6])
def test_a_file_cut_short_is_refused(tmp_path, name, share):
    path = write(tmp_path / name, np.random.default_rng(2).random((40, 40)))
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(PscError, match=r"cut short|no complete image"):
        read_parts(path)


def test_a_plain_image_needs_no_slow_imports(tmp_path):
    code = "import sys; from psc_cli.sky.load import load_sky; load_sky(sys.argv[1:]); print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code, write(tmp_path / "a.fits", point())], text=True)
    assert not {"astropy.wcs", "astropy.coordinates", "scipy"} & set(modules.split())
