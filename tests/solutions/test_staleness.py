"""Tables are used only on the data that they describe, and each gain only once."""

from dataclasses import replace

import numpy as np
import pytest

from psc_cli.solutions.table import read_solutions, write_solutions
from tests import builders
from tests.beams.samples import write_cubes
from tests.ms import oddities
from tests.reference import column, put, rms


@pytest.fixture
def solved(observed, psc):
    assert psc("solve-pointing", observed.ms, *observed.model).code == 0 == psc("apply", observed.ms).code
    return observed.ms


def without_fingerprint(ms):
    write_solutions(ms / "PSC_POINTING", replace(read_solutions(ms / "PSC_POINTING"), fingerprint=None))


CHANGES = {
    "calibrated": lambda ms: put(ms, "DATA", column(ms, "CORRECTED_DATA")),
    "slightly": lambda ms: put(ms, "DATA", column(ms, "DATA") * 1.0001),
    "smoothed": lambda ms: put(ms, "DATA", (column(ms, "DATA") + np.roll(column(ms, "DATA"), 1, axis=1)) / 2),
    "averaged": lambda ms: put(ms, "TIME", column(ms, "TIME") + 5),
    "concatenated": lambda ms: oddities.append(ms, 600),
}


@pytest.mark.warns("was solved on other values", "replacing CORRECTED_DATA")
@pytest.mark.parametrize("change", CHANGES)
def test_changed_data_make_a_table_stale_without_any_history(solved, psc, change):
    CHANGES[change](solved)
    for command in ["apply"], ["solve-di", "--sky", "point", "--gains", "PSC_POINTING"], ["export", "--to", "pointing"]:
        done = psc(command[0], solved, *command[1:])
        assert done.code == 1 and "PSC_POINTING is stale" in done.err
    by_path = psc("apply", solved, "--pointing", solved / "PSC_POINTING")
    assert by_path.code == 0 and ("applied twice" in by_path.err) == (change not in ("averaged", "concatenated"))


def test_flagging_reordering_and_filling_gaps_do_not(solved, psc, rng):
    data, flag = column(solved, "DATA"), rng.random(column(solved, "FLAG").shape) < 0.4
    put(solved, "DATA", np.where(flag, 0, data))
    put(solved, "FLAG", flag)
    oddities.append(solved, 40, FLAG=np.ones_like)
    oddities.record(solved, "split", datacolumn="corrected")
    done = psc("apply", builders.reorder(solved, rng.permutation(288)[:200]), "--column", "CORRECTED_DATA")
    assert (done.code, done.err) == (0, "")


@pytest.mark.warns("replacing CORRECTED_DATA")
def test_the_old_times_of_a_concatenated_set_can_be_selected(solved, psc):
    oddities.append(solved, 600, SCAN_NUMBER=lambda scans: scans + 1)
    assert psc("apply", solved, "--scan", "1").code == 0


@pytest.mark.warns("compression with Dysco")
def test_lossy_compression_is_only_warned_of(solved, psc):
    oddities.compress(solved, "DATA", column(solved, "DATA"))
    done = psc("apply", solved)
    assert done.code == 0 and "Dysco" in done.err


def test_a_table_follows_its_column_through_a_split(observed, psc):
    ms, data = observed.ms, column(observed.ms, "DATA")
    builders.add_column(ms, "CORRECTED_DATA", 2 * data)
    assert psc("solve-pointing", ms, *observed.model, "--data-column", "CORRECTED_DATA").code == 0
    put(ms, "DATA", 2 * data)
    oddities.remove(ms, "CORRECTED_DATA")
    assert psc("apply", ms, "--mode", "residual").code == 0
    assert rms(column(ms, "CORRECTED_DATA")) < 3 * observed.noise


@pytest.mark.warns("replacing CORRECTED_DATA")
@pytest.mark.parametrize(
    ("program", "settings", "stale"),
    [
        ("split", {"datacolumn": '"corrected"'}, True),
        ("split", {"datacolumn": '"data"', "timebin": '"0s"'}, False),
        ("split", {"datacolumn": '"data"', "timebin": '"30s"'}, True),
        ("hanningsmooth", {}, True),
        ("flagdata", {"datacolumn": '"corrected"'}, False),
        ("applycal", {}, False),
        ("DP3", {"msout": "b.ms", "msin__datacolumn": "CORRECTED_DATA"}, True),
        ("DP3", {"msout": ".", "steps": "[mine]", "mine__type": "applycal"}, True),
        ("DP3", {"msout": ".", "steps": "[aoflag,count]"}, False),
        ("DP3", {"msout": ".", "steps": "[predict]", "msout__datacolumn": "MODEL_DATA"}, False),
    ],
)
def test_an_old_table_goes_by_history(solved, psc, program, settings, stale):
    without_fingerprint(solved)
    oddities.record(solved, program, **settings)
    assert ("is stale" in psc("apply", solved).err) == stale


def test_an_old_table_goes_by_its_times(solved, psc):
    without_fingerprint(solved)
    oddities.append(solved, 600)
    assert "gained data" in psc("apply", solved).err


@pytest.mark.parametrize("old", [False, True])
def test_two_tables_of_one_column_are_not_multiplied(solved, observed, psc, old):
    assert psc("solve-di", solved, *observed.model).code == 0
    if old:
        without_fingerprint(solved)
    both = "--gains", "PSC_GAINS", "--gains", "PSC_POINTING"
    for command in ["apply"], ["predict", *observed.model], ["solve-di", *observed.model, "--name", "MORE"]:
        done = psc(command[0], solved, *command[1:], *both)
        assert done.code == 1 and "applied twice" in done.err
    assert psc("solve-pointing", solved, *observed.model, *both[:2]).code == 0
    assert psc("apply", solved, *both[:2], "--pointing", "PSC_POINTING", "--mode", "residual").err == ""
    assert rms(column(solved, "CORRECTED_DATA")) < 2 * observed.noise


@pytest.mark.warns("would be applied twice")
def test_an_exported_copy_is_noticed_too(solved, psc):
    assert psc("export", solved, "--to", "casa", "--output", solved.parent / "a.G").code == 0
    assert "applied twice" in psc("apply", solved, "--gains", solved.parent / "a.G", "--pointing", "PSC_POINTING").err


@pytest.mark.warns("was solved on other values")
def test_a_chain_starts_from_its_first_tables_column(observed, psc):
    ms = observed.ms
    assert psc("solve-di", ms, *observed.model).code == 0 == psc("apply", ms).code
    assert psc("solve-pointing", ms, *observed.model, "--data-column", "CORRECTED_DATA").code == 0
    done = psc("apply", ms, "--gains", "PSC_GAINS", "--pointing", "PSC_POINTING", "--mode", "residual", "--column", "R")
    assert done.err == "" and rms(column(ms, "R")) < 2 * observed.noise
    again = psc(
        "solve-di", ms, *observed.model, "--gains", "PSC_GAINS", "--name", "B", "--data-column", "CORRECTED_DATA"
    )
    assert "applied twice" in again.err


@pytest.mark.warns("beyond its range", "mostly in the difference between the two polarisations")
@pytest.mark.parametrize("option", ["--beam", "--antenna-beams"])
def test_an_edited_beam_file_is_refused(observed, psc, tmp_path, option):
    spec = "ea01=" * (option != "--beam") + write_cubes(tmp_path)
    assert psc("solve-pointing", observed.ms, *observed.model, option, spec, "--max-flagged", "1").code == 0
    assert psc("apply", observed.ms).code == 0
    (tmp_path / "b_lr_im.fits").write_bytes((tmp_path / "b_lr_re.fits").read_bytes())
    assert "b_lr_im.fits has changed" in psc("apply", observed.ms).err
    assert psc("apply", observed.ms, option, spec).code == 0
