"""Tables of earlier formats, with what the versions that wrote them exported and applied.

Format 1 is from commit d43ac8c, with prior gains and refined fluxes. Format 2 is from 79ff5e6, with refined spectra and
widths, and MeerKAT's y axis upwards.
"""

import csv
import shutil
from pathlib import Path

import numpy as np

from psc_cli.jobs.apply import apply
from tests import builders
from tests.reference import column, put

FIXTURE = Path(__file__).with_name("format1")


def test_a_table_of_format_1_opens_whole(tmp_path, monkeypatch, psc):
    monkeypatch.chdir(shutil.copytree(FIXTURE, tmp_path / "here"))
    ms, then = builders.empty_set("obs.ms", antennas=6, duration="20s"), np.load("visibilities.npz")
    put(ms, "DATA", then["data"])
    shutil.move("PSC_POINTING", ms)
    apply(ms)
    np.testing.assert_allclose(column(ms, "CORRECTED_DATA"), then["corrected"], atol=1e-5)
    old = list(csv.DictReader(Path("offsets.csv").read_text().splitlines()))
    added = {"xel_common_err_arcsec": "", "el_common_err_arcsec": ""}
    assert [list(row.items()) for row in builders.exported(ms)] == [list((row | added).items()) for row in old]
    assert "6 fluxes" in psc("inspect", ms / "PSC_POINTING").out
    assert psc("report", ms).code == 0


def test_a_table_of_format_2_opens_whole_and_keeps_its_beam(tmp_path, monkeypatch, psc):
    monkeypatch.chdir(shutil.copytree(FIXTURE.with_name("format2"), tmp_path / "here"))
    ms = builders.empty_set("obs.ms", layout="meerkat", direction="60deg,-60deg", antennas=6, duration="20s")
    put(ms, "DATA", (then := np.load("visibilities.npz"))["data"])
    shutil.move("PSC_POINTING", ms)
    assert psc("apply", ms, "--mode", "residual").err == ""
    np.testing.assert_allclose(column(ms, "CORRECTED_DATA"), then["residual"], atol=1e-5)
    assert builders.exported(ms) == list(csv.DictReader(Path("offsets.csv").read_text().splitlines()))
    put(ms, "DISH_DIAMETER", np.full(6, 15.0), "ANTENNA")
    assert "has the better meerkat+" in psc("apply", ms).err
