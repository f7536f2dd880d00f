"""A table of format 1, with what commit d43ac8c exported and applied from it. It has prior gains and refined fluxes."""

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
