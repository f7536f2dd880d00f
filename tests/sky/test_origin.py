"""What a model's origin, form and band say about how to read it."""

import json

import numpy as np
import pytest
from astropy.table import Table

from psc_cli.engines.settling import settle
from psc_cli.ms.dataset import open_set
from psc_cli.options import Model
from psc_cli.sky.load import read_parts
from tests import builders
from tests.reference import ARCSEC, column, rms
from tests.sky import images

WSCLEAN = "Format = Name, Type, Ra, Dec, I, SpectralIndex, LogarithmicSI, ReferenceFrequency='{}'\n"
WSCLEAN += "s0c0,POINT,08:13:59.0,45.54.30.0,1,[{}],false,\n"


def reading(ms, model):
    """The kind of fluxes and the smearing that a model is settled to."""
    with open_set(ms) as opened:
        settled = settle(model, opened)
    return settled.sky_flux, settled.smearing


def made(folder, name, maker):
    if maker == "list":
        (folder / name).write_text(WSCLEAN.format(1.5e9, -0.7))
    elif maker == "image":
        images.as_casa(images.write(folder / "source.fits", images.point()), folder / name)
    else:
        images.write(folder / name, images.point(), ORIGIN=maker)
    return str(folder / name)


@pytest.mark.parametrize(
    ("name", "maker", "flux", "smearing"),
    [
        ("a-sources.txt", "list", "apparent", False),
        ("a-sources-pb.txt", "list", "intrinsic", False),
        ("renamed.txt", "list", "intrinsic", False),
        ("a-0000-model.fits", "WSClean", "apparent", False),
        ("a-model-fpb.fits", "WSClean", "intrinsic", False),
        ("a-model.fits", "someone", "intrinsic", True),
        ("a.model", "image", "apparent", False),
        ("a.model.tt0", "image", "apparent", False),
        ("a.model.pbcor", "image", "intrinsic", False),
        ("a.im", "image", "intrinsic", True),
        ("a.model.fits", "CASA 6.7", "apparent", False),
        ("a.model.tt0.fits", "psc 0.1", "intrinsic", True),
    ],
)
def test_the_origin_decides_what_is_not_given(ms, tmp_path, name, maker, flux, smearing):
    sky = (made(tmp_path, name, maker),)
    assert reading(ms, Model(sky=sky)) == (flux, smearing)
    assert reading(ms, Model(sky=sky, sky_flux="intrinsic", smearing=True)) == ("intrinsic", True)


@pytest.mark.warns("all are taken as intrinsic")
def test_models_of_two_kinds_are_warned_of(ms, tmp_path, caplog):
    sky = tuple(made(tmp_path, name, "list") for name in ("a-sources.txt", "b-sources-pb.txt"))
    assert reading(ms, Model(sky=sky))[0] == "intrinsic" and "models of one kind" in caplog.text


@pytest.mark.warns("the data fit intrinsic fluxes", "times the noise, so errors in the models")
def test_a_refined_list_says_what_it_is(observed, psc, tmp_path):
    options = "--sky-flux", "apparent", "--refine", "flux", "--refined-sky", tmp_path / "new.txt", "--max-flagged", "1"
    assert psc("solve-pointing", observed.ms, *observed.model, *options).code == 0
    assert reading(observed.ms, Model(sky=(str(tmp_path / "new.txt"),))) == ("apparent", False)


COMMANDS = (
    ["predict"],
    ["solve-di"],
    ["solve-pointing"],
    ["budget"],
    ["image", "--size", "32", "--cell", "9arcsec", "--out", "f"],
)


@pytest.mark.warns(
    "suggests apparent fluxes",
    "cannot be trusted from",
    "does not overlap field",
    "flagged gains will cost",
    "times the noise, so errors in the models",
    "dominates",
)
@pytest.mark.parametrize("command", COMMANDS, ids=lambda command: command[0])
def test_every_command_makes_the_same_checks(observed, psc, tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    for name, text, options, said in (
        ("a-sources.txt", WSCLEAN.format(1.5e9, -0.7), [], "taken as apparent"),
        ("a-sources.txt", WSCLEAN.format(1.5e9, -0.7), ["--sky-flux", "intrinsic"], "give --sky-flux apparent"),
        ("uhf.txt", WSCLEAN.format(8e8, -0.7), [], "made around 800 MHz"),
        ("narrow.txt", WSCLEAN.format(1.3e9, "1,900"), [], "grow 41 times"),
        ("far.txt", WSCLEAN.format(1.5e9, -0.7).replace("45.54", "48.54"), [], "does not overlap"),
    ):
        (tmp_path / name).write_text(text)
        assert said in psc(command[0], observed.ms, *command[1:], "--sky", name, *options).err


@pytest.mark.warns("do not hold at this frequency")
def test_inspect_keeps_to_a_polynomials_band(psc, tmp_path):
    (tmp_path / "a.txt").write_text(WSCLEAN.format(816e6, "-0.7,0.6,-8,20,-90"))
    summary = json.loads(psc("inspect", tmp_path / "a.txt", "--json").out)
    assert (summary["frequency_hz"], summary["total_flux_jy"]) == (816e6, 1)
    assert "do not hold" in psc("inspect", tmp_path / "a.txt", "--frequency", "1.4GHz").err


def test_a_facet_beam_series_is_one_model(tmp_path):
    for k, channel in enumerate(("0000", "0001", "MFS")):
        images.write(tmp_path / f"a-{channel}-model-fpb.fits", images.point(1 + k), CRVAL3=1e9 + k * 1e8)
    for name in "a-0001-model-fpb.fits", "a-*-model-fpb.fits":
        (part,) = read_parts(tmp_path / name)
        assert part.flux(np.array([1e9, 1.1e9]))[:, 0].tolist() == [1, 2]


@pytest.mark.warns("has no spectral indices")
@pytest.mark.parametrize("ending", ["fits", "csv", "vot"])
def test_aegean_sizes_lose_each_sources_beam(tmp_path, ending):
    row = {"island": 1, "source": 0, "ra": 123.4, "dec": 45.7, "peak_flux": 1.0, "int_flux": 2.0, "a": 13.0, "b": 10.0}
    rows = [row | {"pa": 30.0, "psf_a": size, "psf_b": size, "psf_pa": 0.0} for size in (5.0, 8.0)]
    Table(rows).write(tmp_path / f"a.{ending}", format={"vot": "votable"}.get(ending))
    (part,) = read_parts(tmp_path / f"a.{ending}")
    assert part.stokes[:, 0].tolist() == [2, 2]
    np.testing.assert_allclose(part.shape[:, :2] / ARCSEC, np.sqrt([[144, 75], [105, 36]]))
    np.testing.assert_allclose(part.shape[:, 2], np.radians(30))


@pytest.mark.parametrize(
    ("cells", "degrees"),
    [
        ("2, -1.3", np.degrees([2, -1.3])),
        ("114.6, 1.3", [114.6, 1.3]),
        ("7.5h, 1.3deg", [112.5, 1.3]),
        ("07:30, 0.5", [112.5, np.degrees(0.5)]),
    ],
)
def test_bbs_positions_are_read_as_dp3_reads_them(tmp_path, cells, degrees):
    (tmp_path / "a.txt").write_text(
        f"Format = Name, Ra, Dec, I, Q, U, ReferenceFrequency, RotationMeasure\na, {cells}, 1, 0.1, 0.2, 1.4e9, 30"
    )
    (part,) = read_parts(tmp_path / "a.txt")
    np.testing.assert_allclose(np.degrees([part.ra[0], part.dec[0]]), degrees)
    # DP3 6.6 gives Q = 0.084 and U = 0.207 here.
    assert [part.flux(np.array([1.38e9]), k)[0, 0] for k in (1, 2)] == pytest.approx([0.084, 0.207], abs=1e-3)


@pytest.mark.parametrize("keys", [["0=a", "0=b"], ["0=a", "target=b", "*=a"], ["0=a", "0=a", "0=b"], "config"])
def test_a_field_sees_each_of_its_models_once(ms, psc, tmp_path, monkeypatch, keys):
    monkeypatch.chdir(tmp_path)
    for name, flux in ("a", 1.0), ("b", 2.0):
        builders.sky_at(ms, [0.0], [0.0], [flux], name)
    (tmp_path / "c.toml").write_text('[field-skies]\n"0" = ["a", "b"]')
    options = ["--config", "c.toml"] if keys == "config" else [word for key in keys for word in ("--field-skies", key)]
    assert psc("predict", ms, *options, "--beam", "none").code == 0
    expected = 3 * (column(ms, "CHAN_FREQ", "SPECTRAL_WINDOW")[0, :, None] / 1.4e9) ** -0.7
    assert rms(column(ms, "MODEL_DATA") - expected) < 1e-5


def test_an_antenna_has_one_beam(ms, psc):
    assert (
        psc("predict", ms, "--sky", "point", "--antenna-beams", "ea01=none", "--antenna-beams", "ea01=airy").code == 2
    )


@pytest.mark.parametrize(
    "text",
    ["# SAGECAL\nP1 8 13 59 45 44 30 1 0 0 0 -0.7 0 0 0 0 1.4e9", "P1 8 13 59 45 44 30 1 0 0 0 -0.7 0 0 0 0 0 0 1.4e9"],
)
def test_a_sagecal_list_is_named(psc, tmp_path, text):
    (tmp_path / "a.lsm").write_text(text)
    assert "is a SAGECal sky model" in psc("inspect", tmp_path / "a.lsm").err


def test_a_casa_layout_is_read_or_named(psc, tmp_path):
    rows = "".join(f"-1601{k}00.0 -5042000.0 3554800.0 25. p{k}\n" for k in range(4))
    simulate = "simulate", tmp_path / "a.ms", "--duration", "10s", "--layout", tmp_path / "x.cfg"
    (tmp_path / "x.cfg").write_text(f"# observatory=VLA\n# coordsys=UTM\n{rows}")
    assert "CASA layout in UTM" in psc(*simulate).err
    (tmp_path / "x.cfg").write_text(f"# observatory=VLA\n# coordsys=XYZ\n{rows}")
    assert psc(*simulate).code == 0 and column(tmp_path / "a.ms", "POSITION", "ANTENNA")[3, 0] == -1601300
