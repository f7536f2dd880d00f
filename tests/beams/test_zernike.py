import numpy as np
import pytest

from psc_cli.beams.formats.zernike import read_zernike, zernike
from psc_cli.errors import PscError
from tests.beams.samples import open_beam, random_terms, sampled, write_zernike, zernike_far_field
from tests.reference import C, airy


@pytest.mark.warns("beyond its range")
@pytest.mark.parametrize(("eta", "frequency", "options"), [((1.1,), 1400, ""), ((1.0, 1.2), 1.4e9, ",l=y,m=x")])
def test_the_beam_is_the_transform_of_the_polynomials(tmp_path, rng, eta, frequency, options):
    terms = random_terms(rng)
    beam = open_beam(write_zernike(tmp_path / "z.csv", {frequency: terms}, eta=eta) + options)
    x, y = rng.normal(0, 0.01, (2, 200))

    def exact(x, y):
        return zernike_far_field(terms, *((y, -x) if options else (x, y)), 1.45e9, 25 * np.resize(eta, 2))

    ours = sampled(beam, x, y, 1.45e9)[:, 0]
    for hand, centre in enumerate(beam.squint(np.array([1.45e9]))[0]):
        peak = exact(*centre)[hand, hand]
        np.testing.assert_allclose(ours[[hand, hand + 2]], exact(x, y)[hand, [hand, 1 - hand]] / peak, atol=1e-4)
        assert np.abs(exact(*(centre + rng.normal(0, 1e-5, (50, 2))).T)[hand, hand]).max() < abs(peak) * (1 + 1e-8)


def test_the_three_terms_that_plumber_defines_differently(tmp_path):
    terms = np.zeros((2, 2, 66))
    terms[0, 0, 23] = terms[0, 1, 39] = terms[1, 1, 53] = 1
    write_zernike(tmp_path / "z.csv", {1400: terms}, eta=())
    x, y = 0.6, 0.3
    field = zernike(read_zernike(tmp_path / "z.csv"), 2.0).apertures[0].field(x + np.array([0, 1e-3]), np.array([y]))
    r, angle = np.hypot(x, y), np.arctan2(x, y)
    expected = [
        (15 * r**6 - 20 * r**4 + 6 * r**2) * np.sin(2 * angle) + 80 * x**3 * y - 60 * x * y**5,
        (56 * r**8 - 105 * r**6 + 60 * r**4 - 10 * r**2) * np.sin(2 * angle) - 224 * x**7 * y,
        (9 * r**9 - 8 * r**7) * np.cos(7 * angle) - 504 * x**6 * y**3,
    ]
    np.testing.assert_allclose(field[[0, 0, 1], [0, 1, 1], 0, 0], expected)


@pytest.mark.warns("leaving out the plane")
def test_planes_are_interpolated_and_a_spoilt_one_is_left_out(tmp_path, caplog):
    planes = {frequency: np.zeros((2, 2, 3), complex) for frequency in (1300, 1400, 1500)}
    for terms, tilt in zip(planes.values(), (0.01, 0.6, 0.03), strict=True):
        terms[0, 0], terms[1, 1] = [1, -1j * tilt, 0], [1, 1j * tilt, 0]
    beam = open_beam(write_zernike(tmp_path / "z.csv", planes, eta=(1,)))
    assert "leaving out the plane at 1400 MHz" in caplog.text
    assert beam.elements == 2
    np.testing.assert_allclose(beam.squint(np.array([1.35e9]))[0, 0], [0.015 * C / 1.35e9 / np.pi / 25, 0], atol=1e-7)


@pytest.mark.warns("has no eta column")
def test_a_file_without_eta_takes_the_dishs_diameter_or_a_given_one(tmp_path, rng, caplog):
    spec = write_zernike(tmp_path / "z.csv", {1400: np.eye(2)[..., None]}, first=9, eta=())
    x, y = rng.normal(0, 0.01, (2, 50))
    for options, diameter in (",diameter=15m", 15), ("", 13.5):
        beam = open_beam(spec + options, 1.4e9, 1.4e9, 13.5, "XY")
        np.testing.assert_allclose(sampled(beam, x, y, 1.4e9)[0, 0], airy(x, y, 1.4e9, diameter), atol=1e-4)
        assert ("no eta column" in caplog.text) == (not options)


@pytest.mark.warns("has no eta column", "beyond its range")
@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("", "not a table"),
        ("5,1400,0,1,0\n8,1400,0,one,0", "line 3"),
        ("5,1400,0,1,0", "both hands"),
        ("5,1400,66,1,0\n8,1400,66,1,0", "ind outside"),
        ("5,1400,0,1,0\n8,1400,0,1,0\n5,1500,0,1,0", "lacks some rows"),
        ("5,0,0,1,0\n8,0,0,1,0", "positive"),
        ("5,1400,0,0,0\n8,1400,0,0,0", "no plane with a main lobe"),
        ("5,1400,0,nan,0\n8,1400,0,1,0", "no plane with a main lobe"),
    ],
)
def test_bad_files_are_refused(tmp_path, rows, message):
    (tmp_path / "z.csv").write_text(f"#stokes,freq,ind,real,imag\n{rows}")
    with pytest.raises(PscError, match=message):
        open_beam(f"zernike:{tmp_path}/z.csv")
