import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import AltAz, EarthLocation, SkyCoord
from astropy.time import Time

from psc_cli.errors import PscError
from psc_cli.jobs.export import export_text
from psc_cli.jobs.pointing_model import pointing_model
from psc_cli.jobs.solve import solve_pointing
from psc_cli.options import PointingSolve
from psc_cli.pointing_model.inputs import read_points
from psc_cli.pointing_model.model_file import format_models, read_models
from psc_cli.solutions.table import read_solutions, write_solutions
from tests import builders
from tests.pointing_model.nights import HEADER, USUAL, katpoint, on_the_sky, random_models, size, write_nights
from tests.reference import ARCSEC, column, put


def horizon(ms):
    """Azimuth and elevation of the field at each time, by astropy."""
    site = EarthLocation.from_geocentric(*column(ms, "POSITION", "ANTENNA").mean(axis=0), unit="m")
    frame = AltAz(obstime=Time(np.unique(column(ms, "TIME")) / 86400, format="mjd"), location=site)
    seen = SkyCoord(*column(ms, "DELAY_DIR", "FIELD")[0, 0] * u.rad).transform_to(frame)
    return seen.az.rad, seen.alt.rad


def test_from_wrong_models_through_visibilities_to_right_ones(tmp_path, rng):
    """A dish that is commanded with the model in use points wherever the right model would give that command."""
    right = USUAL * rng.normal(0, 300, (9, 22)) * ARCSEC
    wrong = USUAL * rng.normal(0, 25, (9, 22))
    wrong -= wrong.mean(axis=0)
    in_use = [katpoint.PointingModel(model) for model in right + wrong * ARCSEC]
    inputs = []
    for night, declination in enumerate([-15, 5, 25, 50, 70]):
        track = {"duration": "9min", "integration": "1min", "scans": 9, "scan_gap": "50min", "hour_angle": 0}
        ms = builders.empty_set(tmp_path / f"{night}.ms", direction=f"120deg,{declination}deg", channels=1, **track)
        for name in "TIME", "TIME_CENTROID":
            put(ms, name, column(ms, name) + 86164.0905 * night)
        azimuth, elevation = horizon(ms)
        offsets = []
        for used, model in zip(in_use, right, strict=True):
            pointed = katpoint.PointingModel(model).reverse(*used.apply(azimuth, elevation))
            offsets.append([(pointed[0] - azimuth) * np.cos(elevation), pointed[1] - elevation])
        sky = builders.random_sky(ms, rng, 10, 16)
        builders.observe(ms, rng, sky.seen_by(ms, offsets=np.transpose(offsets, (2, 0, 1))[:, :, None] / ARCSEC), 3e-4)
        solve_pointing(ms, sky.model(), PointingSolve("int"))
        inputs.append(ms)
    inputs[1] = shutil.move(inputs[1] / "PSC_POINTING", tmp_path / "table")
    (tmp_path / "2.csv").write_text(export_text(inputs[2]))
    inputs[2] = tmp_path / "2.csv"
    names = column(inputs[0], "NAME", "ANTENNA")
    lines = [f"{name} {model.description}\n" for name, model in zip(names, in_use, strict=True)]
    (tmp_path / "old.txt").write_text("".join(lines) + "spare 0:01:00.0\n")

    assert pointing_model(inputs, in_use=tmp_path / "old.txt", output=tmp_path / "new.txt").nights == 5
    new = dict(line.split(" ", 1) for line in (tmp_path / "new.txt").read_text().splitlines())
    left = np.array([list(katpoint.PointingModel(new[name]).values()) for name in names]) - right
    directions = rng.uniform([0, 0.4], [2 * np.pi, 1.3], (200, 2)).T
    assert size(np.array([on_the_sky(model, *directions) for model in wrong])) > 30
    assert size(np.array([on_the_sky(model / ARCSEC, *directions) for model in left])) < 1.5
    assert new["spare"] == "0:01:00.00"


@pytest.mark.parametrize("seed", range(5))
def test_model_files_agree_with_katpoint(tmp_path, seed):
    rng = np.random.default_rng(seed)
    model = rng.normal(size=22) * 10.0 ** rng.uniform(-6, -1, 22) * (rng.random(22) < 0.7)
    text = format_models({"a": model})
    np.testing.assert_allclose(list(katpoint.PointingModel(text[2:]).values()), model, atol=0.006 * ARCSEC)
    description = katpoint.PointingModel(model).description
    (tmp_path / "a.txt").write_text(f"# models\na {description}\nb, {description.replace(' ', ', ')}\n")
    for found in read_models(tmp_path / "a.txt").values():
        np.testing.assert_allclose(found, model, atol=0.06 * ARCSEC)


def test_the_exported_directions_are_astropys_with_or_without_a_record_of_the_site(observed):
    ms = observed.ms
    solve_pointing(ms, observed.sky.model(), PointingSolve("int"))
    rows = builders.exported(ms)
    assert list(rows[0])[-2:] == ["azimuth_deg", "elevation_deg"]
    found = np.array([[float(row[name]) for row in rows[::9]] for name in ("azimuth_deg", "elevation_deg")])
    np.testing.assert_allclose(found, np.degrees(horizon(ms)), atol=0.02)
    table = read_solutions(ms / "PSC_POINTING")
    del table.provenance["site"]
    for path in ms / "PSC_POINTING", ms.with_name("away"):
        write_solutions(path, table)
    assert builders.exported(ms) == rows
    with pytest.raises(PscError, match="does not say where its dishes pointed"):
        pointing_model(ms.with_name("away"))
    put(ms, "MOUNT", ["EQUATORIAL"] * 9, "ANTENNA")
    assert builders.exported(ms)[0]["azimuth_deg"] == ""


@pytest.mark.warns("is left out")
def test_what_says_nothing_of_a_dish_is_left_out(observed, tmp_path):
    ms = observed.ms
    solve_pointing(ms, observed.sky.model(), PointingSolve(per_pol=True))
    table = read_solutions(ms / "PSC_POINTING")
    table.dish.flag[0, 4, 1] = True
    write_solutions(ms / "PSC_POINTING", table)
    (tmp_path / "a.csv").write_text(export_text(ms))
    assert len(read_points(ms)) == len(read_points(tmp_path / "a.csv")) == 16
    for made in {"failed": "too many"}, {"solve": {"tie_antennas": True}}:
        write_solutions(ms / "PSC_POINTING", replace(table, provenance=table.provenance | made))
        assert len(read_points(ms)) == 0


def test_the_printed_table_the_json_and_the_page(tmp_path, rng, psc):
    models = random_models(rng, 12, 6)
    models[7:, 1, 6] += 120
    paths = write_nights(tmp_path, rng, models)
    assert "m001 moved by 1" in psc("pointing-model", *paths, "--report", tmp_path / "a.html").out
    page = (tmp_path / "a.html").read_text()
    assert page.count("<img") == 6 and page.index("m001 moved by") < page.index("<img")
    dish = json.loads(psc("pointing-model", *paths, "--terms", "p7,P1", "--json").out)["antennas"][1]
    assert list(dish["terms"]) == ["P1", "P7"] and set(dish["terms"]["P1"]) == {"arcsec", "error_arcsec"}


@pytest.mark.parametrize(
    ("line", "code", "words"),
    [
        ("absent.csv", 1, "there is no absent.csv"),
        ("old.csv", 1, "has no column azimuth_deg: export the offsets again"),
        ("torn.csv", 1, "torn.csv cannot be read"),
        (".", 1, "is a folder"),
        ("NIGHTS --terms P12", 2, "cable wrap"),
        ("NIGHTS --terms IA", 2, "cannot read --terms"),
        ("NIGHTS --output new.txt", 2, "give --in-use and --output together"),
        ("NIGHTS --in-use models.txt --output models.txt", 2, "which this run reads"),
        ("NIGHTS --in-use old.csv --output new.txt", 1, "line 1 is not a pointing model"),
        ("NIGHTS --in-use models.txt --output new.txt", 1, "names none of the antennas"),
        ("NIGHTS --report a.png", 2, "ends in .html"),
    ],
)
def test_bad_input_is_explained(tmp_path, rng, psc, monkeypatch, line, code, words):
    monkeypatch.chdir(tmp_path)
    nights = write_nights(tmp_path, rng, random_models(rng, 10, 3))
    (tmp_path / "old.csv").write_text("time_mjd_s,antenna,xel_arcsec\n")
    (tmp_path / "torn.csv").write_text(f"{HEADER}\n5e9,m000,10")
    (tmp_path / "models.txt").write_text("ea01 0:01:00\n")
    done = psc("pointing-model", *(part for word in line.split() for part in (nights if word == "NIGHTS" else [word])))
    assert (done.code, words in done.err) == (code, True), done.err
    assert not (tmp_path / "new.txt").exists()
