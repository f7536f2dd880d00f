import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from psc_cli.errors import PscError
from psc_cli.sky.load import read_parts
from tests.sky.images import as_casa, write

BEAM = {"BUNIT": "JY/BEAM", "BMAJ": 0.2, "BMIN": 0.2, "BPA": 0.0}
WSCLEAN = BEAM | {"ORIGIN": "WSClean"}

WHITE = np.random.default_rng(3).normal(size=(64, 64))
NOISE = gaussian_filter(WHITE, 1.5)
POINTS = np.zeros((64, 64))
POINTS[20, 30], POINTS[40, 11] = 1, -0.1
BLOBS = gaussian_filter(POINTS, 2)


@pytest.mark.parametrize(
    ("name", "data", "cards"),
    [
        ("a-image.fits", POINTS, WSCLEAN),
        ("a.fits", POINTS, BEAM),
        ("a.fits", BLOBS + 1e-10 * WHITE, WSCLEAN),
        ("a-model.fits", BLOBS + 1, WSCLEAN),
        ("a.fits", BLOBS, {"BUNIT": "JY/BEAM", "BMAJ": 0.0}),
        ("a.fits", NOISE, BEAM | {"BUNIT": "Jy/pixel"}),
        ("a.fits", WHITE, {"BUNIT": None}),
    ],
)
def test_models_are_read_as_jansky_per_pixel(tmp_path, name, data, cards):
    (part,) = read_parts(write(tmp_path / name, data, **cards))
    np.testing.assert_array_equal(part.planes[0], data[data != 0].astype(np.float32))


@pytest.mark.parametrize(
    ("name", "data", "cards", "reason"),
    [
        ("a-image.fits", BLOBS + 1e-4 * NOISE, WSCLEAN, "is a restored image.*noise"),
        ("a-model.fits", BLOBS + 1e-4 * NOISE, WSCLEAN, "restored.*noise"),
        ("a-image.fits", BLOBS, WSCLEAN, "is a restored image.*named"),
        ("a.fits", BLOBS + 1, WSCLEAN, "restoring beam"),
        ("a.fits", BLOBS, BEAM, "restoring beam"),
        ("a.fits", BLOBS, {"BUNIT": "JY/BEAM", "HISTORY": "AIPS   CLEAN BMAJ=  3.8889E-04"}, "restoring beam"),
        ("a-dirty.fits", NOISE, WSCLEAN | {"BMAJ": 0.0}, "is a dirty image"),
        ("a.residual.tt0.fits", NOISE, {"BUNIT": None}, "is a residual image"),
        ("a.pb.fits", BLOBS + 1, {"BUNIT": None}, "is a primary beam"),
    ],
)
def test_other_products_are_refused(tmp_path, name, data, cards, reason):
    with pytest.raises(PscError, match=reason):
        read_parts(write(tmp_path / name, data, **cards))


def test_a_restored_casa_image_is_refused(tmp_path):
    with pytest.raises(PscError, match="restoring beam"):
        read_parts(as_casa(write(tmp_path / "a.fits", BLOBS[None, None], **BEAM), tmp_path / "a.im"))
