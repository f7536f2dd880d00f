import json

import numpy as np
import pytest
from matplotlib.image import imread

from tests import builders
from tests.beams.samples import SQUINT, write_cubes
from tests.ms.oddities import add_field, editing
from tests.ms.test_mounts import sky_angles
from tests.reference import column, put


def test_an_airy_beam_has_the_textbook_width(psc):
    result = json.loads(psc("inspect", "airy:25m", "--frequency", "2GHz", "--json").out)
    expected = np.degrees(1.029 * 0.149896 / 25) * 60
    assert result["kind"] == "beam"
    assert [result["fwhm_arcmin"], result["hands"][1]["fwhm_el_arcmin"]] == pytest.approx([expected] * 2, rel=1e-4)
    assert result["squint_xel_arcsec"] == result["leakage"] == 0


def test_the_vlas_squint_is_printed(psc):
    assert "hand R minus L: 96.3 arcsec in xel, -10.0 in el" in psc("inspect", "vla", "--frequency", "1.5GHz").out


def test_a_beam_file_is_measured_at_its_middle_and_drawn(psc, tmp_path):
    result = json.loads(psc("inspect", write_cubes(tmp_path), "--plot", tmp_path / "beam.png", "--json").out)
    assert [result["squint_xel_arcsec"], result["squint_el_arcsec"]] == pytest.approx(2 * SQUINT / 1.4, abs=0.02)
    right = result["hands"][0]
    widths = 30 * np.sqrt(2 * np.log(2) / np.array([1.4, 1.2]))
    assert [right["fwhm_xel_arcmin"], right["fwhm_el_arcmin"]] == pytest.approx(widths, rel=1e-4)
    assert result["leakage"] > 0.02
    assert imread(tmp_path / "beam.png").std() > 0.1


def test_a_sky_model_is_counted_and_weighed(psc, ms):
    sky = builders.sky_at(ms, [0.0, 0.0], [-3.0, 9.0], [3.0, 1.0])
    result = json.loads(psc("inspect", sky.path, "--frequency", "2.8GHz", "--json").out)
    assert (result["kind"], result["components"]) == ("sky", 2)
    assert result["total_flux_jy"] == pytest.approx(4 * 2**-0.7)
    assert [result["ra_deg"], result["dec_deg"]] == pytest.approx(np.degrees([sky.ra[0], sky.dec @ [0.75, 0.25]]))
    assert "2 components, 4 Jy at 1400 MHz\nAll within 9.0 arcmin" in psc("inspect", sky.path).out


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        (["absent.txt"], 1, "does not exist"),
        (["zernike:absent.csv"], 1, "does not exist"),
        (["none"], 2, "name a model"),
        (["sky.txt", "--plot", "a.png"], 2, "are for beams"),
        (["vla", "--plot", "a.doc"], 2, ".png"),
        (["optics:vla", "--frequency", "300MHz"], 1, "covers 1000 to 2000 MHz"),
    ],
)
def test_mistakes_get_one_message(psc, tmp_path, monkeypatch, arguments, code, message):
    monkeypatch.chdir(tmp_path)
    result = psc("inspect", *arguments)
    assert (result.code, result.out) == (code, "")
    assert message in result.err
    assert not list(tmp_path.iterdir())


def test_a_set_shows_what_will_be_used(psc, ms):
    result = json.loads(psc("inspect", ms, "--json").out)
    (field,), (band,) = result["fields"], result["bands"]
    assert (result["kind"], result["rows"], len(result["antennas"]), result["problems"]) == ("set", 144, 9, [])
    assert field["pointing_centre_deg"] == pytest.approx(np.degrees(column(ms, "DELAY_DIR", "FIELD")[0, 0]))
    parallactic, elevation = np.degrees(sky_angles(ms))
    assert np.mod(field["parallactic_deg"], 360) == pytest.approx([parallactic.min(), parallactic.max()], abs=0.05)
    assert field["elevation_deg"] == pytest.approx([elevation.min(), elevation.max()], abs=0.05)
    assert (band["correlations"], band["weights"], band["low_hz"]) == (["RR", "LL"], "WEIGHT", 1.4e9)
    assert band["fwhm_arcmin"] == pytest.approx(41.98 / 1.5, rel=0.02)


def test_a_set_is_shown_under_the_selection_and_the_beam(psc, ms):
    add_field(ms, "second", [2.0, 0.8], slice(108, None))
    options = ["--field=second", "--spw=0:2~3", "--antenna=0~3&", "--beam=gaussian:20arcmin@1.55GHz"]
    result = json.loads(psc("inspect", ms, *options, "--pointing-centre=115deg,46deg", "--json").out)
    (field,), (band,) = result["fields"], result["bands"]
    assert (field["id"], field["integrations"], band["channels"], len(result["antennas"])) == (1, 1, 2, 4)
    assert [*field["pointing_centre_deg"], band["fwhm_arcmin"]] == pytest.approx([115, 46, 20])
    assert field["phase_centre_deg"] == pytest.approx(np.degrees([2.0, 0.8]))


def test_stale_tables_and_half_written_columns_are_listed(psc, observed):
    ms = observed.ms
    assert psc("solve-di", ms, *observed.model).code == psc("apply", ms).code == 0
    assert "Solution tables: PSC_GAINS (gains)" in psc("inspect", ms).out
    put(ms, "CHAN_FREQ", column(ms, "CHAN_FREQ", "SPECTRAL_WINDOW") + 1e6, "SPECTRAL_WINDOW")
    with editing(ms) as t:
        t.putcolkeyword("CORRECTED_DATA", "PSC_INCOMPLETE", "new")
    result = psc("inspect", ms, "--data-column=CORRECTED_DATA")
    assert result.code == 0
    assert "CORRECTED_DATA (read, half written)" in result.out
    assert "Problem: PSC_GAINS is stale" in result.out


def test_a_solution_table_shows_its_contents_and_provenance(psc, observed):
    assert psc("solve-pointing", observed.ms, *observed.model, "--solint=20s", "--scan=1").code == 0
    result = json.loads(psc("inspect", observed.ms / "PSC_POINTING", "--json").out)
    layers = [(own["layer"], own["intervals"], own["solutions"]) for own in result["layers"]]
    assert (result["kind"], layers) == ("table", [("gains", 2, 36), ("dish", 2, 18)])
    np.testing.assert_allclose([own["mean"] for own in result["offsets"]], observed.offsets, atol=1.5)
    text = psc("inspect", observed.ms / "PSC_POINTING").out
    assert f"Sky: {observed.sky.path} (SHA-256 " in text
    assert "Selection: --scan 1" in text
