import json

import numpy as np
import pytest
from matplotlib.image import imread

from tests import builders
from tests.beams.samples import SQUINT, write_cubes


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
