import numpy as np
import pytest

from psc_cli.jobs.inspect import inspect
from psc_cli.options import Model
from tests import builders
from tests.beams.samples import open_beam, write_zernike
from tests.reference import column, put

MEERKAT = {"layout": "meerkat", "direction": "60deg,-60deg"}


def beams(ms, **model):
    return [band.beam for band in inspect(ms, model=Model(**model)).bands]


@pytest.mark.parametrize(
    ("settings", "band"),
    [
        (MEERKAT | {"frequency": "816MHz", "bandwidth": "544MHz", "spws": 8}, "UHF band"),
        (MEERKAT | {"frequency": "1284MHz", "bandwidth": "856MHz", "spws": 8}, "L band"),
        (MEERKAT | {"frequency": "1000MHz", "bandwidth": "68MHz"}, "UHF band"),
        (MEERKAT | {"frequency": "1000MHz", "bandwidth": "107MHz"}, "L band"),
        (MEERKAT | {"frequency": "2187MHz", "bandwidth": "875MHz", "spws": 4}, "S band"),
        ({"frequency": "2.45GHz", "bandwidth": "1GHz", "spws": 16}, "S band"),
        ({"frequency": "1.55GHz", "bandwidth": "1GHz", "spws": 16}, "L band"),
        ({"frequency": "8.9GHz", "bandwidth": "2GHz", "spws": 16}, "X band"),
    ],
)
def test_every_window_gets_the_receiver_of_the_whole_set(tmp_path, caplog, settings, band):
    ms = builders.empty_set(tmp_path / "a.ms", **settings)
    assert all(band in name for name in beams(ms)) and not caplog.text
    if "layout" not in settings:
        assert all(f"feed {band[0]}" in name for name in beams(ms, beam="optics:vla"))


def test_names_and_times_part_two_receivers(tmp_path):
    ms = builders.empty_set(tmp_path / "a.ms", frequency="2GHz", bandwidth="40MHz", spws=2)
    put(ms, "NAME", ["EVLA_S#A0C0#0", "EVLA_L#B0D0#1"], "SPECTRAL_WINDOW")
    assert beams(ms) == ["vla (S band)", "vla (L band)"]
    ms = builders.empty_set(tmp_path / "b.ms", **MEERKAT, spws=4)
    put(ms, "CHAN_FREQ", np.add.outer([600e6, 950e6, 950e6, 1500e6], 12.5e6 * np.arange(4)), "SPECTRAL_WINDOW")
    put(ms, "TIME", column(ms, "TIME") + 600 * (column(ms, "DATA_DESC_ID") > 1))
    assert [name.split()[1] for name in beams(ms)] == ["(UHF", "(UHF", "(L", "(L"]


@pytest.mark.warns("L or UHF receiver")
def test_a_receiver_that_cannot_be_told_is_asked_for(tmp_path, caplog):
    ms = builders.empty_set(tmp_path / "a.ms", **MEERKAT, frequency="1GHz", bandwidth="10MHz")
    assert "UHF" in beams(ms, beam="meerkat:uhf")[0] and not caplog.text
    assert "L band" in beams(ms)[0] and "meerkat:UHF" in caplog.text


@pytest.mark.parametrize(
    ("megahertz", "diameter", "arcmin", "el"),
    [(2300, 13.5, 42.66, -0.15), (1500, 15, 50.27, 1.56), (2600, 15, 32.88, 0.52)],
)
def test_the_measured_widths_and_squints(megahertz, diameter, arcmin, el):
    at = np.array([megahertz * 1e6])
    beam = open_beam("meerkat", at[0], at[0], diameter)
    assert np.degrees([beam.fwhm(at)[0], beam.squint(at)[0, 1, 1]]) * 60 == pytest.approx([arcmin, el], abs=0.01)


def test_a_meerkat_plus_dish_is_known_by_its_name_too(tmp_path):
    ms = builders.empty_set(tmp_path / "a.ms", **MEERKAT)
    put(ms, "NAME", [*column(ms, "NAME", "ANTENNA")[:8], "e117"], "ANTENNA")
    assert beams(ms) == ["meerkat (L band, 13.5 m); meerkat+ (L band, 15 m)"]


@pytest.mark.warns("has a width of", "has a squint of")
@pytest.mark.parametrize(
    ("eta", "telescope", "squint", "said"),
    [
        (1.0, "EVLA", "none", []),
        (0.8, "EVLA", "none", ["width"]),
        (1.0, "EVLA", None, ["squint"]),
        (0.5, "GMRT", None, ["width"]),
    ],
)
def test_a_file_is_held_against_its_telescope(ms, caplog, eta, telescope, squint, said):
    terms = np.eye(2)[..., None] * np.eye(67)[[0, 66]].sum(axis=0)  # with the filler row of plumber's ALMA files
    put(ms, "TELESCOPE_NAME", [telescope], "OBSERVATION")
    beams(ms, beam=write_zernike(ms.parent / "z.csv", {1400: terms, 1600: terms}, eta=(eta,)), squint=squint)
    assert [word for word in ("width", "squint") if f"has a {word}" in caplog.text] == said
