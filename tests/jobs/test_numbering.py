"""Intervals and look-ups go by time, frequency and antenna, whatever the numbers and names are."""

import shutil

import numpy as np
import pytest

from psc_cli.jobs.follow import follow_pointing
from psc_cli.jobs.solve import solve_pointing
from psc_cli.ms.dataset import open_set
from psc_cli.options import PointingSolve
from psc_cli.solutions.lookup import across_subarrays
from psc_cli.solutions.types import SLOT, Layer
from psc_cli.solve.intervals import split_time
from tests import builders, reference
from tests.ms import oddities
from tests.reference import column, put

POINT = "--sky", "point", "--beam", "none"


def of_a_point(ms, rng, times=1):
    gains = builders.random_gains(rng, times, len(column(ms, "NAME", "ANTENNA")), 2)
    builders.observe(ms, rng, reference.with_gains(ms, np.ones_like(column(ms, "DATA")), gains), 1e-3)
    return ms


def is_calibrated(ms, rows=slice(None)):
    return not column(ms, "FLAG")[rows].any() and np.abs(column(ms, "CORRECTED_DATA")[rows] - 1).max() < 0.02


@pytest.mark.parametrize(
    ("numbers", "pause", "span", "counts"),
    [
        (range(12), 0, 50.0, [5, 5, 2]),
        (range(12), 0, "scan", [12]),
        (range(12), 30, "scan", [6, 6]),
        (np.arange(12) // 2, 0, 50.0, [4, 4, 4]),
        (np.arange(12) // 6, 0, 40.0, [4, 2, 4, 2]),
        ([1, 2] * 6, 0, 40.0, [4, 4, 4]),
        ([1] * 12, 600, "scan", [6, 6]),
        ([1, 1, 1, 2, 2, 2] * 2, 600, "scan", [3, 3, 3, 3]),
    ],
)
def test_scan_numbers_only_suggest_where_intervals_start(tmp_path, numbers, pause, span, counts):
    ms = builders.empty_set(tmp_path / "a.ms", antennas=3, duration="120s", scans=2, scan_gap=f"{pause}s")
    put(ms, "SCAN_NUMBER", np.repeat(numbers, 3))
    with open_set(ms) as opened:
        assert list(map(len, split_time(opened.runs, span))) == counts


@pytest.mark.parametrize(
    ("key", "lag", "solint"), [("SCAN_NUMBER", 0, "1min"), ("OBSERVATION_ID", 3, "int"), ("SCAN_NUMBER", 13, "20s")]
)
def test_subarrays(ms, rng, psc, key, lag, solint):
    ms = builders.reorder(
        of_a_point(ms, rng), np.flatnonzero((column(ms, "ANTENNA1") < 4) == (column(ms, "ANTENNA2") < 4))
    )
    second = column(ms, "ANTENNA1") >= 4
    put(ms, key, column(ms, key) + second)
    put(ms, "TIME", column(ms, "TIME") + lag * second)
    assert psc("solve-di", ms, *POINT, "--solint", solint).code == 0 == psc("apply", ms).code
    assert is_calibrated(ms)


def test_an_old_table_of_subarrays_has_slots_that_overlap():
    slots = np.array([(0, 0, start, end, 1, 2) for start, end in ((0, 10), (2, 12), (12, 20))], SLOT)
    present = np.array([[1, 0], [0, 1], [1, 0]], bool)[..., None]
    layer = across_subarrays(
        Layer(slots, present * np.arange(1.0, 4)[:, None, None], np.where(present, 1, np.inf), ~present)
    )
    assert layer.value[..., 0].tolist() == [[1, 2], [1, 2], [3, 0]] and layer.flag.sum() == 1


@pytest.mark.parametrize("solbw", ["spw", "100MHz"])
def test_windows_that_share_out_the_baselines_share_their_gains(tmp_path, rng, psc, solbw):
    ms = builders.empty_set(tmp_path / "a.ms", spws=6)
    for name in "CHAN_FREQ", "CHAN_WIDTH":
        put(
            ms,
            name,
            column(builders.empty_set(tmp_path / name), name, "SPECTRAL_WINDOW").repeat(6, 0),
            "SPECTRAL_WINDOW",
        )
    own = (column(ms, "ANTENNA1") + 2 * column(ms, "ANTENNA2")) % 6 == column(ms, "DATA_DESC_ID")
    shared = builders.reorder(of_a_point(ms, rng), np.flatnonzero(own))
    for path, windows in (shared, {"-1"}), (ms, set("012345")):
        assert psc("solve-di", path, *POINT, "--solbw", solbw).code == 0 == psc("apply", path).code
        assert is_calibrated(path) and {row["spw"] for row in builders.exported(path, "PSC_GAINS")} == windows


@pytest.mark.parametrize(("first", "last"), [(0, 3), (0, 1), (1, 3), (2, 2)])
def test_casas_combined_windows_serve_those_that_were_combined(tmp_path, rng, psc, first, last):
    ms, path = of_a_point(builders.empty_set(tmp_path / "a.ms", spws=4), rng), tmp_path / "a.G"
    assert (
        psc("solve-di", ms, *POINT).code
        == 0
        == psc("export", ms, "--table", "PSC_GAINS", "--to", "casa", "--output", path).code
    )
    with oddities.editing(path) as t:
        t.removerows(np.flatnonzero(t.getcol("SPECTRAL_WINDOW_ID") != first))
    middle = column(ms, "CHAN_FREQ", "SPECTRAL_WINDOW")[first : last + 1].mean()
    oddities.put_cell(path, "SPECTRAL_WINDOW", "CHAN_FREQ", first, np.array([middle]))
    assert psc("apply", ms, "--gains", path).code == 0
    served = (column(ms, "DATA_DESC_ID") >= first) & (column(ms, "DATA_DESC_ID") <= last)
    assert is_calibrated(ms, served)
    np.testing.assert_array_equal(column(ms, "CORRECTED_DATA")[~served], column(ms, "DATA")[~served])


def test_a_casa_table_may_have_its_antennas_at_different_times(ms, rng, psc):
    path = of_a_point(ms, rng).parent / "a.G"
    assert (
        psc("solve-di", ms, *POINT).code
        == 0
        == psc("export", ms, "--table", "PSC_GAINS", "--to", "casa", "--output", path).code
    )
    put(path, "TIME", column(path, "TIME") + column(path, "ANTENNA1"))
    put(path, "INTERVAL", 0 * column(path, "INTERVAL"))
    assert psc("apply", ms, "--gains", path).code == 0 and is_calibrated(ms)


def test_renumbered_windows_that_overlap_are_told_apart_by_frequency(tmp_path, rng, psc):
    ms = builders.empty_set(tmp_path / "a.ms", spws=2)
    frequencies = column(ms, "CHAN_FREQ", "SPECTRAL_WINDOW")
    put(ms, "CHAN_FREQ", frequencies[0] + [[0], [5e6]], "SPECTRAL_WINDOW")
    builders.observe(ms, rng, np.ones((288, 4, 2)) * (1 + column(ms, "DATA_DESC_ID"))[:, None, None], 1e-3)
    assert psc("solve-di", ms, *POINT, "--output", tmp_path / "g").code == 0
    put(ms, "CHAN_FREQ", column(ms, "CHAN_FREQ", "SPECTRAL_WINDOW")[::-1], "SPECTRAL_WINDOW")
    put(ms, "DATA_DESC_ID", 1 - column(ms, "DATA_DESC_ID"))
    assert psc("apply", ms, "--gains", tmp_path / "g").code == 0 and is_calibrated(ms)


def test_a_moved_antenna_keeps_its_name(tmp_path, rng, psc):
    before = builders.empty_set(tmp_path / "before.ms", scans=2)
    builders.observe(
        before,
        rng,
        reference.with_gains(before, np.ones((144, 4, 2)), builders.random_gains(rng, 2, 9, 2).repeat(2, 0)),
        1e-3,
    )
    ms, later = shutil.copytree(before, tmp_path / "moved.ms"), column(before, "SCAN_NUMBER") == 2
    with oddities.editing(ms, "ANTENNA") as t:
        t.copyrows(t, startrowin=2, nrow=1)
    for end in "ANTENNA1", "ANTENNA2":
        put(ms, end, np.where(later & (column(ms, end) == 2), 9, column(ms, end)))
    for source, target in (before, ms), (ms, before):
        assert psc("solve-di", source, *POINT, "--refant", "ea07", "--antenna-beams", "ea07=none").code == 0
        assert psc("apply", target, "--gains", source / "PSC_GAINS").code == 0 and is_calibrated(target)
    rows = [row for row in builders.exported(ms, "PSC_GAINS") if "ea07" in row["antenna"] and row["flagged"] == "false"]
    assert len(rows) == 4 and all(abs(float(row["phase_deg"])) < 1e-9 for row in rows)


def test_a_table_needs_only_its_own_windows_feeds(tmp_path, rng, psc):
    ms = builders.empty_set(tmp_path / "a.ms", spws=2)
    sky = builders.random_sky(ms, rng)
    builders.observe(ms, rng, sky.seen_by(ms), 1e-3)
    with oddities.editing(ms, "POLARIZATION") as t:
        t.copyrows(t, nrow=1)
        t.putcell("CORR_TYPE", 1, np.array([9, 12], np.int32))
    put(ms, "POLARIZATION_ID", np.array([1, 0]), "DATA_DESCRIPTION")
    assert (
        psc("solve-pointing", ms, "--sky", sky.path, "--beam", "airy", "--spw", "1").code == 0 == psc("apply", ms).code
    )
    assert " RR " in psc("export", ms, "--to", "ddfacet").out
    put(ms, "POLARIZATION_ID", np.array([0, 1]), "DATA_DESCRIPTION")
    assert "is for RL feeds" in psc("apply", ms, "--pointing", ms / "PSC_POINTING").err


@pytest.mark.parametrize("solint", ["all", "scan", "10s"])
def test_following_fields_that_alternate(tmp_path, rng, solint):
    ms = builders.empty_set(tmp_path / "a.ms", duration="80s", scans=4, scan_gap="20s")
    sky = builders.random_sky(ms, rng)
    builders.observe(ms, rng, sky.seen_by(ms), 1e-3)
    oddities.add_field(ms, "other", column(ms, "PHASE_DIR", "FIELD")[0, 0], column(ms, "SCAN_NUMBER") % 2 == 0)
    solve_pointing(ms, sky.model(), PointingSolve(solint), name="BATCH")
    follow_pointing(ms, sky.model(), PointingSolve(solint), lambda line: None, idle_timeout="0.1s")
    batch, live = (
        {(r["field"], r["time_mjd_s"], r["interval_s"]) for r in builders.exported(ms, name)}
        for name in ("BATCH", "PSC_POINTING")
    )
    assert live == batch
