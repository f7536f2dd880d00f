import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from casacore import tables

from psc_cli.errors import PscError
from psc_cli.measures import geometry
from psc_cli.measures.units import ARCSEC
from psc_cli.sky.coverage import Coverage
from psc_cli.sky.load import load_sky, read_parts
from tests.builders import cells

VIZIER = """\
#Title: an extract
NVSS\tRAJ2000\tDEJ2000\tS1.4\tl_MajAxis\tMajAxis\tl_MinAxis\tMinAxis\tPA
 \t"h:m:s"\t"d:m:s"\tmJy\t \tarcsec\t \tarcsec\tdeg
----\t---\t---\t---\t-\t---\t-\t---\t---
a\t12 30 00.0\t-00 30 00.0\t2000\t \t36\t \t18\t30
b\t01 00 00.0\t+45 00 00.0\t  50\t<\t60\t<\t40\t
"""
PYBDSF = """\
# Gaussian list for image.fits
# Reference frequency of the detection ("ch0") image: 1.40000e+09 Hz
# Equinox : 2000.0

# Gaus_id Isl_id RA DEC Total_flux Peak_flux Maj Min PA DC_Maj DC_Min DC_PA Spec_Indx
  0 0 187.5 -0.5 2.0  1.1 0.02 0.02 70 0.01 0.005 30 0.0
  1 1  15.0 45.0 0.05 0.04 0.01 0.01 10 0.0 0.0 10 nan
"""
CSV = 'Name,RA (deg),Dec,flux_mJy,major [arcmin],minor_arcsec,PA\n"a, b",187.5,-0.5,2e3,0.6,18,30\nb,15,45,50,,,\n'


def check(sky):
    np.testing.assert_allclose(np.degrees([sky.ra, sky.dec]), [[187.5, 15], [-0.5, 45]])
    np.testing.assert_allclose(sky.flux(np.array([1e9])), [[2, 0.05]])
    np.testing.assert_allclose(np.degrees(sky.shape), [[0.01, 0.005, 30], [0, 0, 0]])


def read(tmp_path, text):
    (tmp_path / "sky").write_text(text)
    return read_parts(tmp_path / "sky")[0]


@pytest.mark.warns("has no spectral indices")
@pytest.mark.parametrize("text", [VIZIER, VIZIER.replace("\t", ";"), PYBDSF, CSV, "My sources\n\n" + CSV.upper()])
def test_text_catalogues(tmp_path, text):
    check(read(tmp_path, text))


@pytest.mark.warns("has no spectral indices")
@pytest.mark.parametrize("form", ["fits", "votable", "ascii.ecsv"])
def test_tables_with_units(tmp_path, form):
    columns = {"RA": [187.5, 15], "DEC": [-0.5, 45], "Total_flux": [2000, 50], "DC_Maj": [36, np.nan]}
    table = Table(
        columns | {"DC_Min": [18.0, 0], "DC_PA": [30, 0]}, units=["deg", "deg", "mJy", *["arcsec"] * 2, "deg"]
    )
    table.write(tmp_path / "sky", format=form)
    check(read_parts(tmp_path / "sky")[0])
    table["RA"][1] = np.nan
    table.write(tmp_path / "bad", format=form)
    with pytest.raises(PscError, match=r"bad, (row 2|line \d+): RA is"):
        read_parts(tmp_path / "bad")


def test_spectra_and_polarisation(tmp_path):
    sky = read(tmp_path, "ra,dec,S1.4,polFlux,polPA,alpha\n1,2,1000,100,45,-1\n")
    np.testing.assert_allclose([sky.flux(np.array([2.8e9]), k)[0, 0] for k in range(4)], [0.5, 0, 0.05, 0], atol=1e-12)


@pytest.mark.warns("has no spectral indices")
def test_aips_tables_are_deconvolved(tmp_path):
    def covariance(major, minor, angle):
        axes = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
        return axes.T @ np.diag([major**2, minor**2]) @ axes

    beam = covariance(50, 40, np.radians(-20))
    squares, axes = np.linalg.eigh(covariance(30, 12, 0.6) + beam)
    minor, major = np.sqrt(squares) / 3600
    row = {"RA(2000)": 10, "DEC(2000)": 20, "PEAK INT": 1.0, "MAJOR AX": major, "MINOR AX": minor}
    table = fits.table_to_hdu(Table([row | {"POSANGLE": np.degrees(np.arctan2(axes[1, 1], axes[0, 1]))}]))
    table.header.update(EXTNAME="AIPS VL", BM_MAJOR=50 / 3600, BM_MINOR=40 / 3600, BM_PA=-20)
    fits.HDUList([fits.PrimaryHDU(np.zeros((5, 5)), fits.Header({"EPOCH": 1950})), table]).writeto(tmp_path / "a.gz")
    (sky,) = read_parts(tmp_path / "a.gz")
    np.testing.assert_allclose(sky.shape[0], [30 * ARCSEC, 12 * ARCSEC, 0.6])
    np.testing.assert_allclose(sky.stokes[0, 0], np.sqrt(squares.prod() / np.linalg.det(beam)))


@pytest.mark.warns("has no spectral indices")
@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("ra,dec,flux\n1,2,3\n", "flux has no unit"),
        ("ra,dec,flux [K]\n1,2,3\n", "'K'"),
        ("ra,dec,mag\n1,2,3\n", "no column of fluxes"),
        ("ra,dec,I,I\n1,2,3,4\n", "two columns"),
        ("ra,dec,I,alpha\n1,2,3,-0.7\n", "line 2: a spectral index needs"),
        ("ra,dec,I,Q\n1,2,3,0\n1,2,3\n", "line 3: it has fewer cells"),
        (PYBDSF.replace("2000.0", "1950.0"), "1950"),
        ("<VOTABLE><RESOURCE>", "not a valid VOTable"),
    ],
)
def test_what_would_be_a_guess_is_refused(tmp_path, text, cause):
    with pytest.raises(PscError, match=cause):
        read(tmp_path, text)


@pytest.mark.warns("are taken as points")
def test_fitted_sizes_are_not_taken_for_true_ones(tmp_path, psc):
    assert not read(tmp_path, PYBDSF.replace("DC_", "X_")).shape.any()
    assert "taken as points" in psc("inspect", tmp_path / "sky").err


@pytest.mark.warns("has no spectral indices")
def test_each_field_sees_its_own_sources_and_their_numbers_hold(tmp_path):
    (tmp_path / "sky").write_text("name,ra,dec,I\nedge,0,1.5,1\nfar,180,0,1\nb,90,0.5,1\na,0,0,1\n")
    centres = geometry.unit_vectors(np.radians([0, 90, 270]), np.zeros(3))
    wide, narrow = (load_sky([str(tmp_path / "sky")], (), Coverage(centres, np.radians(size))) for size in (2, 1))
    assert (wide.parts[0].names.tolist(), narrow.parts[0].names.tolist()) == (["a", "b", "edge"], ["a", "b"])
    seen = [[part.names.tolist() for part in wide.for_field(field, np.eye(3))] for field in range(3)]
    assert seen == [[["a", "edge"]], [["b"]], []]
    with pytest.raises(PscError, match="no source within 1 degrees"):
        load_sky([str(tmp_path / "sky")], (), Coverage(centres[2:], np.radians(1)))


@pytest.mark.warns("has no spectral indices")
def test_a_prediction_leaves_out_the_far_sky(ms, tmp_path, psc):
    with tables.table(str(ms / "FIELD"), ack=False) as field:
        ra, dec = np.degrees(field.getcell("PHASE_DIR", 0)[0])
    (tmp_path / "sky").write_text(f"ra,dec,I\n{ra},{dec - 30},100\n{ra},{dec},2\n")
    done = psc("predict", ms, "--sky", tmp_path / "sky", "--beam", "none")
    assert done.code == 0 and "cut 1 of 2 sources" in done.err
    np.testing.assert_allclose(np.array(cells(ms, "MODEL_DATA"))[..., 0], 2, atol=1e-4)
