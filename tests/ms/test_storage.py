import json
import os
import shutil
import tempfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from casacore.tables import table

from psc_cli.ms import columns
from psc_cli.ms.dataset import open_set
from tests import builders
from tests.ms.oddities import compress, put_cell, worst_offset
from tests.reference import column, rms

NOBODY = 65534


@pytest.mark.warns("another program has put calibrated data")
def test_dysco_is_read_by_channel_but_never_written(psc, observed):
    ms = observed.ms
    compress(ms, "DATA", column(ms, "DATA"))
    compress(ms, "CORRECTED_DATA", 2 * column(ms, "DATA"))
    assert psc("solve-pointing", ms, *observed.model, "--spw=0:1~3").code == 0
    assert worst_offset(observed) < 4
    before, refusal = column(ms, "CORRECTED_DATA"), psc("apply", ms)
    assert (refusal.code, "compressed with Dysco" in refusal.err) == (1, True)
    np.testing.assert_array_equal(column(ms, "CORRECTED_DATA"), before)
    assert psc("apply", ms, "--column=OTHER").code == 0
    with table(str(ms), ack=False) as t:
        assert t.getdminfo("OTHER")["TYPE"] == "TiledColumnStMan"
    assert "DATA (read, Dysco), CORRECTED_DATA (Dysco), OTHER\n" in psc("inspect", ms).out


def test_a_reference_table_is_solved_and_keeps_its_own_solutions(psc, observed, tmp_path):
    view = tmp_path / "view.ms"
    with table(str(observed.ms), ack=False) as t, t.selectrows(range(36, 144)) as some:
        some.copy(str(view)).close()
    assert psc("solve-pointing", view, *observed.model).code == 0
    assert worst_offset(observed, view) < 4
    seen = json.loads(psc("inspect", view, "--json").out)
    assert (seen["storage"], seen["rows"], seen["tables"][0]["name"]) == ("reference", 108, "PSC_POINTING")
    assert psc("export", view, "--table=PSC_POINTING", "--to=casa", "--output", tmp_path / "cal.G").code == 0
    refusal = psc("apply", view)
    assert (refusal.code, f"columns belong to {observed.ms}" in refusal.err) == (1, True)
    with table(str(observed.ms), ack=False) as t:
        assert not {"CORRECTED_DATA", "PSC_POINTING"} & {*t.colnames(), *t.keywordnames()}
    assert psc("apply", observed.ms, "--pointing", view / "PSC_POINTING", "--mode=residual").code == 0
    assert rms(column(observed.ms, "CORRECTED_DATA")) < 2 * observed.noise


@pytest.fixture
def parts(observed):
    """Two halves of the observation, joined as whole.ms."""
    halves = [builders.reorder(observed.ms, np.arange(72) + 72 * k, f"part{k}.ms") for k in range(2)]
    with table(list(map(str, halves)), ack=False) as t:
        t.rename(str(observed.ms.parent / "whole.ms"))
    return observed.ms.parent / "whole.ms", *halves


def test_a_multi_part_set_is_solved_and_written(psc, observed, parts):
    whole, *halves = parts
    assert psc("solve-pointing", whole, *observed.model).code == 0
    assert worst_offset(observed, whole) < 4
    assert psc("apply", whole, "--mode=residual").code == 0
    for half in halves:
        assert 0 < rms(column(half, "CORRECTED_DATA")) < 2 * observed.noise
        assert "half written" not in psc("inspect", half).out
    assert "solved PSC_POINTING" in column(halves[0], "MESSAGE", "HISTORY")


@pytest.mark.parametrize("existing", [False, True])
def test_an_interrupted_write_is_marked_in_every_part_and_redone(psc, parts, existing):
    whole = parts[0]
    if existing:
        assert psc("predict", whole, "--sky=point").code == 0
    with pytest.raises(KeyError), open_set(whole, write=True) as opened, columns.writing(opened, "MODEL_DATA"):
        raise KeyError
    assert all("MODEL_DATA (half written)" in psc("inspect", path).out for path in parts)
    assert psc("predict", whole, "--sky=point:3", "--beam=none").code == 0
    np.testing.assert_allclose(column(whole, "MODEL_DATA"), 3, rtol=1e-6)
    assert not any("half written" in psc("inspect", path).out for path in parts)


def test_parts_that_number_their_fields_differently_are_refused(psc, parts):
    put_cell(parts[2], "FIELD", "PHASE_DIR", 0, np.array([[1.0, 0.5]]))
    assert "different FIELD tables" in psc("solve-di", parts[0], "--sky=point").err


@pytest.mark.parametrize("spelling", ["my data/a b.ms", "my data/a b.ms/", "link.ms", "my data/../link.ms/"])
def test_spaces_slashes_and_links_in_paths(psc, observed, tmp_path, monkeypatch, spelling):
    monkeypatch.chdir(tmp_path)
    Path("my data").mkdir()
    real = observed.ms.rename(tmp_path / "my data/a b.ms")
    Path("link.ms").symlink_to(real)
    assert psc("solve-pointing", spelling, *observed.model).code == 0
    assert psc("apply", spelling, "--mode=residual").code == 0
    assert "PSC_POINTING (gains, xel, el)" in psc("inspect", spelling).out
    Path("link.ms").unlink()
    moved = real.rename(tmp_path / "moved.ms")
    assert rms(column(moved, "CORRECTED_DATA")) < 2 * observed.noise
    with table(str(moved), ack=False) as t:
        assert t.getkeyword("PSC_POINTING") == f"Table: {moved}/PSC_POINTING"


@contextmanager
def unprivileged():
    """Permissions do not bind root."""
    root = os.geteuid() == 0
    if root:
        os.setresuid(NOBODY, NOBODY, 0)
    try:
        yield
    finally:
        if root:
            os.setresuid(0, 0, 0)


@pytest.mark.parametrize("locks", [True, False])
def test_a_read_only_set_is_solved_into_another_place(psc, observed, locks):
    for command in ["solve-pointing", *observed.model], ["inspect"], ["apply"]:  # loads what another user may not
        assert psc(command[0], observed.ms, *command[1:]).code == 0
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        folder.chmod(0o777)
        left_out = shutil.ignore_patterns(*[] if locks else ["table.lock"])
        ms, sky = shutil.copytree(observed.ms, folder / "obs.ms", ignore=left_out), shutil.copy(observed.sky.path, name)
        for entry in ms, *ms.rglob("*"), Path(sky):
            entry.chmod(0o555 if entry.is_dir() else 0o444)
        model = ["--sky", sky, *observed.model[2:]]
        with unprivileged():
            refusals = psc("solve-pointing", ms, *model), psc("apply", ms)
            solved, seen = psc("solve-pointing", ms, *model, "--output", folder / "out"), psc("inspect", ms)
        assert [(own.code, "is read-only" in own.err) for own in refusals] == [(1, True)] * 2
        assert (solved.code, "read-only" in seen.out) == (0, True)
        assert worst_offset(observed, ms, str(folder / "out")) < 4
