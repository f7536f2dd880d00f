"""CASA tables, without CASA: scripts/check-casa holds the same conventions to the real program."""

import json
import shutil

import numpy as np
import pytest
from casacore.tables import makearrcoldesc, makescacoldesc, maketabdesc, table

from psc_cli.errors import PscError
from psc_cli.jobs.apply import apply
from psc_cli.jobs.export import export_casa
from psc_cli.jobs.solve import solve_di
from psc_cli.options import GainSolve, Model
from psc_cli.solutions.table import read_solutions
from tests import builders, reference
from tests.reference import column, put

POINT = Model(sky=("point",), beam="none")


@pytest.fixture
def noisy(tmp_path, rng):
    """Two windows and two scans of a point source, with gains that change every integration; one antenna drops out."""
    ms = builders.empty_set(tmp_path / "obs.ms", duration="120s", scans=2, spws=2)
    ones = np.ones_like(column(ms, "DATA"))
    gains = builders.random_gains(rng, 1, 9, 2) * (1 + 0.05 * rng.normal(size=(12, 9, 2)))
    builders.observe(ms, rng, reference.with_gains(ms, ones, gains), 0.01)
    out = ((column(ms, "ANTENNA1") == 3) | (column(ms, "ANTENNA2") == 3)) & (column(ms, "SCAN_NUMBER") == 2)
    put(ms, "FLAG", np.broadcast_to(out[:, None, None], ones.shape).copy())
    return ms


def caltable(ms, kind, times, gains, flag=False):
    """A table laid out as CASA does, of gains (time, antenna, channel, hand) for window 0."""
    path, count = ms.parent / f"cal.{kind}", gains.shape[1]
    cells = gains.reshape(-1, *gains.shape[2:])
    scalars = {"TIME": np.repeat(times, count), "ANTENNA1": np.tile(np.arange(count), len(times))}
    scalars |= {name: np.zeros(len(cells), int) for name in ("FIELD_ID", "SPECTRAL_WINDOW_ID")}
    scalars["INTERVAL"] = np.zeros(len(cells))
    columns = [makescacoldesc(name, values[0].item()) for name, values in scalars.items()]
    columns += [makearrcoldesc(name, like) for name, like in (("CPARAM", 0j), ("PARAMERR", 0.0), ("FLAG", False))]
    flags = np.broadcast_to(flag, gains.shape).reshape(cells.shape).copy()
    with table(str(path), maketabdesc(columns), nrow=len(cells), ack=False) as t:
        for name, values in (scalars | {"CPARAM": cells, "PARAMERR": np.full(cells.shape, 0.1), "FLAG": flags}).items():
            t.putcol(name, values)
        t.putinfo({"type": "Calibration", "subType": f"{kind} Jones", "readme": ""})
    for name in "ANTENNA", "FIELD", "SPECTRAL_WINDOW":
        shutil.copytree(ms / name, path / name)
    if gains.shape[2] == 1:  # as if solved on the first channel alone
        with table(f"{path}/SPECTRAL_WINDOW", readonly=False, ack=False) as t:
            for name in "CHAN_FREQ", "CHAN_WIDTH":
                t.putcell(name, 0, t.getcell(name, 0)[:1])
    return str(path)


def nearest_gains(ms, path):
    """Each visibility's g1 conj(g2) and flag, from the rows of a CASA table that are nearest in time."""
    time, spw, antenna, gain, flag = (
        column(path, name) for name in ("TIME", "SPECTRAL_WINDOW_ID", "ANTENNA1", "CPARAM", "FLAG")
    )
    apart = np.abs(column(ms, "TIME")[:, None] - time) + 1e9 * (column(ms, "DATA_DESC_ID")[:, None] != spw)
    p, q = ((apart + 1e9 * (column(ms, end)[:, None] != antenna)).argmin(axis=1) for end in ("ANTENNA1", "ANTENNA2"))
    shape = column(ms, "DATA").shape
    return np.broadcast_to(gain[p] * gain[q].conj(), shape), np.broadcast_to(flag[p] | flag[q], shape)


@pytest.mark.parametrize(("solbw", "kind"), [("spw", "G"), ("all", "G"), ("50MHz", "B")])
def test_an_exported_table_does_what_apply_does(noisy, tmp_path, solbw, kind):
    solve_di(noisy, POINT, GainSolve(solint="scan", solbw=solbw), name="FIRST")
    solve_di(noisy, POINT, GainSolve(solint="50s"), gains=["FIRST"])
    assert export_casa(noisy, tmp_path / "x", "PSC_GAINS") == kind
    assert set(column(tmp_path / "x", "NUM_CHAN", "SPECTRAL_WINDOW")) == {4 if kind == "B" else 1}
    assert len(column(tmp_path / "x", "TIME")) == 9 * 2 * 2 * 3
    put(noisy, "FLAG", np.zeros_like(column(noisy, "FLAG")))
    gain, flag = nearest_gains(noisy, tmp_path / "x")
    for name in "PSC_GAINS", str(tmp_path / "x"):
        apply(noisy, gains=[name])
        np.testing.assert_array_equal(column(noisy, "FLAG"), flag)
        np.testing.assert_allclose(column(noisy, "CORRECTED_DATA")[~flag], (column(noisy, "DATA") / gain)[~flag], 1e-5)
    assert 0 < flag.mean() < 0.2


def test_prior_gains_can_be_left_out(psc, noisy, tmp_path):
    solve_di(noisy, POINT, GainSolve(solbw="50MHz"), name="FIRST")
    solve_di(noisy, POINT, gains=["FIRST"])
    command = "export", noisy, "--table", "PSC_GAINS", "--to", "casa", "--output", tmp_path / "x", "--json"
    assert json.loads(psc(*command).out)["casa_kind"] == "B"
    assert json.loads(psc(*command, "--no-prior").out)["casa_kind"] == "G"
    own = read_solutions(noisy / "PSC_GAINS").gains
    np.testing.assert_allclose(column(tmp_path / "x", "CPARAM")[:9, 0], own.value[0], 1e-6)
    np.testing.assert_allclose(column(tmp_path / "x", "PARAMERR")[:9, 0], own.error[0], 1e-6)


def test_full_jones_gains_are_refused(tmp_path):
    ms = builders.empty_set(tmp_path / "obs.ms", correlations=4)
    put(ms, "DATA", np.ones_like(column(ms, "DATA")) * [1, 0, 0, 1])
    solve_di(ms, POINT, GainSolve(gain_type="full"))
    with pytest.raises(PscError, match="full-Jones"):
        export_casa(ms, tmp_path / "x", "PSC_GAINS")
    assert not (tmp_path / "x").exists()


def test_only_an_earlier_export_is_replaced(noisy, rng):
    solve_di(noisy, POINT)
    for taken in noisy, caltable(noisy, "G", [0.0], builders.random_gains(rng, 1, 9, 1, 2)):
        with pytest.raises(PscError, match="choose another --output"):
            export_casa(noisy, taken, "PSC_GAINS")


@pytest.mark.warns("flagged for want of a good gain")
@pytest.mark.parametrize(
    ("kind", "delays", "shape"),
    [
        ("G", [2, 24], (1, 2)),
        ("T", [2, 24], (1, 1)),
        ("G", [1e5], (1, 2)),
        ("B", [1e5], (4, 2)),
        ("B", [-9e3, 9030], (4, 2)),
    ],
)
def test_casa_gains_are_applied(ms, rng, kind, delays, shape):
    builders.observe(ms, rng, column(ms, "DATA"), 1.0)
    gains = builders.random_gains(rng, len(delays), 9, *shape)
    path = caltable(ms, kind, column(ms, "TIME")[0] + np.array(delays), gains, np.abs(gains) < 0.8)
    apply(ms, gains=[path])
    gain, flag = nearest_gains(ms, path)
    np.testing.assert_array_equal(column(ms, "FLAG"), flag)
    np.testing.assert_allclose(column(ms, "CORRECTED_DATA")[~flag], (column(ms, "DATA") / gain)[~flag], 1e-5)
    assert 0 < flag.mean() < 0.7


@pytest.mark.warns("flagged for want of a good gain")
def test_gains_that_vary_do_not_reach_across_a_gap(ms, rng):
    path = caltable(ms, "G", column(ms, "TIME")[0] + np.array([-9e3, 9e3]), builders.random_gains(rng, 2, 9, 1, 2))
    result = apply(ms, gains=[path])
    assert result.flagged == result.visibilities


def test_a_solve_keeps_casa_gains_matched_by_antenna_name(ms, rng):
    gains = builders.random_gains(rng, 1, 9, 2)
    builders.observe(ms, rng, reference.with_gains(ms, np.ones_like(column(ms, "DATA")), gains), 1e-4)
    path = caltable(ms, "G", column(ms, "TIME")[:1], gains[:, ::-1, None])
    put(path, "NAME", column(ms, "NAME", "ANTENNA")[::-1], "ANTENNA")
    solve_di(ms, POINT, gains=[path])
    np.testing.assert_allclose(read_solutions(ms / "PSC_GAINS").gains.value, 1, atol=1e-3)
    shutil.rmtree(path)
    apply(ms)
    np.testing.assert_allclose(column(ms, "CORRECTED_DATA"), 1, atol=2e-3)


@pytest.mark.parametrize("kind", ["K", "Df"])
def test_other_kinds_are_refused_by_name(ms, rng, kind):
    with pytest.raises(PscError, match=f"'{kind} Jones'"):
        apply(ms, gains=[caltable(ms, kind, [0.0], builders.random_gains(rng, 1, 9, 1, 2))])


@pytest.mark.warns("flagged for want of a good gain")
def test_a_stale_table_is_accepted_by_its_absolute_path(noisy):
    solve_di(noisy, POINT)
    put(noisy, "NAME", ["new", *column(noisy, "NAME", "ANTENNA")[1:]], "ANTENNA")
    with pytest.raises(PscError, match="is stale"):
        apply(noisy)
    result = apply(noisy, gains=[str(noisy / "PSC_GAINS")])
    assert 0 < result.flagged < result.visibilities / 4
