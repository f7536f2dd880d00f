import json

import numpy as np
import pytest

from psc_cli.ms.dataset import open_set
from tests import builders
from tests.ms.oddities import compress, editing, put_cell, remove, worst_offset
from tests.reference import column, put, rms


def placeholders(ms):
    with editing(ms, "ANTENNA") as t:
        t.addrows(3)
        t.putcell("NAME", 9, t.getcell("NAME", 0))


def unplaced(ms):
    for name, value in ("POSITION", np.zeros(3)), ("MOUNT", ""), ("DISH_DIAMETER", 0.0):
        put_cell(ms, "ANTENNA", name, 4, value)


def lost_uvw(ms):
    uvw = column(ms, "UVW")
    uvw[3], uvw[50, 1] = np.nan, np.inf
    put(ms, "UVW", uvw)


def double_precision(ms):
    data = column(ms, "DATA")
    remove(ms, "DATA")
    builders.add_column(ms, "DATA", data, "dcomplex")
    builders.add_column(ms, "CORRECTED_DATA", data, "dcomplex")
    builders.add_column(ms, "WEIGHT_SPECTRUM", np.ones(data.shape), "double")


def swapped_antennas(ms):
    first, second, uvw, data = (column(ms, name) for name in ("ANTENNA1", "ANTENNA2", "UVW", "DATA"))
    for name, values in ("ANTENNA1", second), ("ANTENNA2", first), ("UVW", -uvw), ("DATA", data.conj()):
        put(ms, name, values)


def left_hand_first(ms):
    put(ms, "CORR_TYPE", np.array([[8, 5]]), "POLARIZATION")
    put(ms, "DATA", column(ms, "DATA")[..., ::-1])


def descending_channels(ms):
    put(ms, "CHAN_FREQ", column(ms, "CHAN_FREQ", "SPECTRAL_WINDOW")[:, ::-1], "SPECTRAL_WINDOW")
    put(ms, "CHAN_WIDTH", -column(ms, "CHAN_WIDTH", "SPECTRAL_WINDOW"), "SPECTRAL_WINDOW")
    put(ms, "DATA", column(ms, "DATA")[:, ::-1])


ODDITIES = {
    "placeholders": placeholders,
    "no position": unplaced,
    "duplicate names": lambda ms: put(ms, "NAME", ["same"] * 9, "ANTENNA"),
    "zero INTERVAL": lambda ms: put(ms, "INTERVAL", np.zeros(144)),
    "zero CHAN_WIDTH": lambda ms: put(ms, "CHAN_WIDTH", np.zeros((1, 4)), "SPECTRAL_WINDOW"),
    "zero weights": lambda ms: put(ms, "WEIGHT", np.zeros((144, 2))),
    "non-finite UVW": lost_uvw,
    "no flags or weights": lambda ms: remove(ms, "FLAG", "FLAG_ROW", "WEIGHT"),
    "no DELAY_DIR": lambda ms: remove(ms, "DELAY_DIR", subtable="FIELD"),
    "double precision": double_precision,
    "swapped antennas": swapped_antennas,
    "LL before RR": left_hand_first,
    "descending channels": descending_channels,
    "Dysco": lambda ms: compress(ms, "DATA", column(ms, "DATA")),
}


@pytest.mark.warns("using equal weights", "no position in ANTENNA", "far from the time step")
@pytest.mark.parametrize("oddity", ODDITIES)
def test_every_command_copes(psc, observed, tmp_path, oddity):
    ms = observed.ms
    ODDITIES[oddity](ms)
    assert json.loads(psc("inspect", ms, "--json").out)["problems"] == []
    assert psc("solve-pointing", ms, *observed.model).code == 0
    assert worst_offset(observed) < 4
    assert psc("apply", ms, "--mode=residual").code == 0
    assert rms(column(ms, "CORRECTED_DATA")[np.isfinite(column(ms, "UVW")).all(axis=1)]) < 2 * observed.noise
    made = psc("image", ms, *observed.model, "--size=32", "--cell=15arcsec", "--out", tmp_path / "a", "--json")
    assert 0 < json.loads(made.out)["rms_jy"] < observed.noise
    assert psc("budget", ms, "--sky", observed.sky.path, "--json").code == 0


def test_a_real_antenna_keeps_the_name_that_a_placeholder_shares(ms):
    name = column(ms, "NAME", "ANTENNA")[0]
    placeholders(ms)
    with open_set(ms) as opened:
        assert [opened.metadata.antennas.names[k] for k in (0, 9, 10)] == [name, f"{name}#9", "#10"]


def test_an_array_with_no_positions_has_no_beam(psc, ms):
    put(ms, "POSITION", np.zeros((9, 3)), "ANTENNA")
    assert "no antenna has a position" in psc("predict", ms, "--sky=point").err
    assert psc("predict", ms, "--sky=point", "--beam=none").code == 0


@pytest.mark.warns("far from the time step")
@pytest.mark.parametrize(("stated", "used"), [(0, 10), (-1, 10), (np.nan, 10), (0.04, 10), (600, 10), (1, 1)])
def test_an_impossible_interval_gives_way_to_the_time_step(ms, stated, used):
    put(ms, "INTERVAL", np.full(144, float(stated)))
    with open_set(ms) as opened:
        assert {*opened.runs["interval"], *opened.chunk(opened.pieces(1 << 20)[0]).durations} == {used}


def test_baselines_with_their_own_times_make_one_integration(psc, observed):
    ms = observed.ms
    put(ms, "TIME", column(ms, "TIME") + np.arange(144) % 36 * 0.01)
    with open_set(ms) as opened:
        assert set(opened.runs["interval"]) == {10}
    assert json.loads(psc("solve-di", ms, *observed.model, "--solint=int", "--json").out)["intervals"] == 4
    assert json.loads(psc("budget", ms, "--json").out)["interval_s"] == pytest.approx(40, abs=0.5)


def test_baselines_that_never_close_give_flagged_gains(psc, observed):
    star = builders.reorder(observed.ms, np.flatnonzero(column(observed.ms, "ANTENNA1") == 0))
    assert psc("solve-di", star, *observed.model, "--min-snr=0").code == 3
    gains, snr, flags = builders.gains(star)
    assert (flags.all(), snr.max() < 1e-6, set(gains)) == (True, True, {1})


@pytest.mark.parametrize("channels", [1, 4])
def test_a_zero_channel_width_is_worked_out(tmp_path, channels):
    ms = builders.empty_set(tmp_path / "obs.ms", channels=channels)
    put(ms, "CHAN_WIDTH", np.zeros((1, channels)), "SPECTRAL_WINDOW")
    with open_set(ms) as opened:
        assert opened.bands[0].edges() == pytest.approx((1.4e9, 1.6e9))


@pytest.mark.warns("flagged for want of a good gain")
def test_apply_adds_a_missing_flag_column(psc, observed):
    ms = observed.ms
    assert psc("solve-di", ms, *observed.model, "--antenna=0~7&").code == 0
    remove(ms, "FLAG")
    assert psc("apply", ms).code == 0
    np.testing.assert_array_equal(column(ms, "FLAG").all(axis=(1, 2)), column(ms, "ANTENNA2") == 8)


def test_stokes_i_alone_is_solved_and_corrected(psc, tmp_path, rng):
    ms = builders.empty_set(tmp_path / "obs.ms", correlations=1)
    sky, offsets = builders.random_sky(ms, rng), rng.uniform(-30, 30, (9, 2))
    builders.observe(ms, rng, sky.seen_by(ms, offsets=offsets[:, None]), 1e-4)
    ideal = sky.seen_by(ms)
    put(ms, "CORR_TYPE", np.array([[1]]), "POLARIZATION")
    assert psc("solve-pointing", ms, "--sky", sky.path, "--beam=airy", "--no-smearing").code == 0
    assert np.abs(builders.offsets(ms)[0] - offsets).max() < 0.3
    assert psc("apply", ms).code == 0
    assert rms(column(ms, "CORRECTED_DATA") - ideal) < 3e-4


def single_dish(ms):
    remove(ms, "DATA")
    builders.add_column(ms, "FLOAT_DATA", np.ones((144, 4, 2)), "float")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (single_dish, "FLOAT_DATA, a single dish's"),
        (lambda ms: remove(ms, "INTERVAL"), "lacks the column INTERVAL"),
        (lambda ms: put(ms, "FIELD_ID", np.full(144, 3)), "rows that its FIELD table lacks"),
        (lambda ms: put(ms, "SPECTRAL_WINDOW_ID", [5], "DATA_DESCRIPTION"), "refers to a spectral window"),
        (lambda ms: put(ms, "CHAN_FREQ", np.zeros((1, 4)), "SPECTRAL_WINDOW"), "frequencies of zero"),
        (lambda ms: put(ms, "CORR_TYPE", np.array([[1, 4]]), "POLARIZATION"), "other than circular, linear or"),
    ],
)
def test_what_cannot_work_is_refused_by_its_cause(psc, ms, change, cause):
    change(ms)
    refusal = psc("solve-di", ms, "--sky=point")
    assert (refusal.code, cause in refusal.err) == (1, True)
