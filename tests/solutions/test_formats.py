"""Tables of earlier formats, with what the versions that wrote them exported and applied.

Format 1 is from commit d43ac8c, with prior gains and refined fluxes. Format 2 is from 79ff5e6, with refined spectra and
widths, and MeerKAT's y axis upwards. Format 3 is from c3a8337, solved with `--refine all,baselines --smooth`.
Format 4 is from b11693b, solved likewise against apparent fluxes, and has a factor on the whole sky.
Each names its sky model by a relative path, so that it can be used from any folder.
"""

import csv
import shutil
from pathlib import Path

import numpy as np
import pytest

from psc_cli.jobs.apply import apply
from psc_cli.jobs.predict import predict
from psc_cli.options import Model
from tests import builders
from tests.reference import column, put

FIXTURE = Path(__file__).with_name("format1")


def assert_begins_with(rows, old):
    """Every old column keeps its place and its values. New ones may follow."""
    assert [list(row.items())[: len(old[0])] for row in rows] == [list(row.items()) for row in old]


def test_a_table_of_format_1_opens_whole(tmp_path, monkeypatch, psc):
    monkeypatch.chdir(shutil.copytree(FIXTURE, tmp_path / "here"))
    ms, then = builders.empty_set("obs.ms", antennas=6, duration="20s"), np.load("visibilities.npz")
    put(ms, "DATA", then["data"])
    shutil.move("PSC_POINTING", ms)
    apply(ms)
    np.testing.assert_allclose(column(ms, "CORRECTED_DATA"), then["corrected"], atol=1e-5)
    old = list(csv.DictReader(Path("offsets.csv").read_text().splitlines()))
    added = {"xel_common_err_arcsec": "", "el_common_err_arcsec": ""}
    assert_begins_with(builders.exported(ms), [row | added for row in old])
    assert "6 fluxes" in psc("inspect", ms / "PSC_POINTING").out
    assert psc("report", ms).code == 0


@pytest.mark.warns("has the better meerkat+")
def test_a_table_of_format_2_opens_whole_and_keeps_its_beam(tmp_path, monkeypatch, psc):
    monkeypatch.chdir(shutil.copytree(FIXTURE.with_name("format2"), tmp_path / "here"))
    ms = builders.empty_set("obs.ms", layout="meerkat", direction="60deg,-60deg", antennas=6, duration="20s")
    put(ms, "DATA", (then := np.load("visibilities.npz"))["data"])
    shutil.move("PSC_POINTING", ms)
    assert psc("apply", ms, "--mode", "residual").err == ""
    np.testing.assert_allclose(column(ms, "CORRECTED_DATA"), then["residual"], atol=1e-5)
    assert_begins_with(builders.exported(ms), list(csv.DictReader(Path("offsets.csv").read_text().splitlines())))
    put(ms, "DISH_DIAMETER", np.full(6, 15.0), "ANTENNA")
    assert "has the better meerkat+" in psc("apply", ms).err


MODELS = {
    "format3": Model(("sky.txt",), beam="airy"),
    "format4": Model(("sky.txt",), sky_flux="apparent", beam="airy", smearing=False),
}


@pytest.fixture(params=MODELS)
def version(request):
    return request.param


@pytest.fixture
def solved(version, tmp_path, monkeypatch):
    """The set that the table of format 3 or 4 was solved on, with that table in it."""
    monkeypatch.chdir(shutil.copytree(FIXTURE.with_name(version), tmp_path / "here"))
    ms = builders.empty_set("obs.ms", antennas=7, duration="3h", integration="1h")
    put(ms, "DATA", np.load("visibilities.npz")["data"])
    shutil.move("PSC_POINTING", ms)
    return ms


def test_a_table_of_format_3_or_4_opens_whole(solved, psc):
    for name, part in ("offsets", None), ("gains", "gains"), ("baselines", "baselines"):
        old = list(csv.DictReader(Path(f"{name}.csv").read_text().splitlines()))
        new = builders.exported(solved, part=part)
        assert [list(row.items())[: len(old[0])] for row in new] == [list(row.items()) for row in old]
    assert "the spectra of 8 components" in psc("inspect", solved / "PSC_POINTING").out
    reported = psc("report", solved)
    assert reported.code == 0
    assert "left out" not in reported.err


@pytest.mark.parametrize("mode", ["correct", "apparent", "residual"])
def test_a_table_of_format_3_or_4_is_applied_as_it_was(solved, psc, mode):
    assert psc("apply", solved, "--mode", mode).err == ""
    np.testing.assert_allclose(column(solved, "CORRECTED_DATA"), np.load("visibilities.npz")[mode], atol=1e-5)


def test_a_table_of_format_3_or_4_predicts_what_it_did(solved, version):
    predict(solved, MODELS[version], pointing="PSC_POINTING", gains=["PSC_POINTING"])
    np.testing.assert_allclose(column(solved, "MODEL_DATA"), np.load("visibilities.npz")["predicted"], atol=1e-5)
