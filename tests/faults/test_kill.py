"""SIGKILL before every change that psc makes to a set. With PSC_EVERY_CALL=1 and cc, before casacore's too."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from psc_cli.solutions.table import locate, solution_names
from tests import builders
from tests.faults.scenes import MODEL, contents, fingerprints, history, same, scene

HERE = Path(__file__).parent
EVERY_CALL = bool(os.environ.get("PSC_EVERY_CALL"))
PREDICT, POINT = ["predict", "obs.ms", *MODEL], ["predict", "obs.ms", "--sky", "point"]
SOLVE, APPLY = ["solve-di", "obs.ms", *MODEL], ["apply", "obs.ms"]
OTHER_SOLVE = [*SOLVE, "--solint", "20s"]


def case(name, before, command, quick=False, **settings):
    skip = pytest.mark.skipif(not (quick or EVERY_CALL), reason="set PSC_EVERY_CALL=1")
    return pytest.param(before, command, settings, id=name, marks=skip)


def killed_copies(folder, command, exchange):
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"} | ({} if exchange else {"NO_EXCHANGE": "1"})
    if EVERY_CALL:
        environment["LD_PRELOAD"] = str(folder.parent / "every_call.so")
        subprocess.run(["cc", "-shared", "-fPIC", "-o", environment["LD_PRELOAD"], HERE / "every_call.c"], check=True)
    arguments = [sys.executable, HERE / "killer.py", folder, *command, "-q", "--threads", "1"]
    count = int(subprocess.run(arguments, env=environment, check=True, stdout=subprocess.PIPE, timeout=900).stdout)
    return [Path(f"{folder}-{number}") for number in range(1, count + 1)]


def state_of(ms):
    """Equal for kills that left the same bytes outside the hidden scratch folders, and the same such folders."""
    files = {path.relative_to(ms): digest for path, digest in fingerprints(ms).items()}
    return frozenset(path.parts[0][:11] if str(path)[0] == "." else (path, digest) for path, digest in files.items())


def solutions(ms):
    return {name: contents(locate(ms, name))[0] for name in solution_names(ms)}


@pytest.mark.warns("flagged gains will cost", "flagged for want of a good gain", "the offsets are mostly noise")
@pytest.mark.parametrize(
    ("before", "command", "settings"),
    [
        case("new column", [], PREDICT, quick=True),
        case("new column, unequal windows", [], PREDICT, unequal=True),
        case("new column, part", [], [*PREDICT, "--spw", "1"], unequal=True),
        case("new column, lost lock file", [], PREDICT, lockless=True),
        case("old column", [POINT], PREDICT),
        case("old column, unequal windows", [POINT], PREDICT, quick=True, unequal=True),
        case("old column, untiled", [], PREDICT, untiled=True),
        case("half-made column", [], PREDICT, quick=True, half_made=True),
        case("flags", [SOLVE], APPLY, quick=True, spws=1),
        case("flags, unequal windows", [SOLVE], APPLY, unequal=True),
        case("flags undone", [SOLVE, APPLY], [*APPLY, "--undo-flags"]),
        case("new table", [SOLVE], ["solve-pointing", "obs.ms", *MODEL]),
        case("old table", [OTHER_SOLVE], SOLVE),
        case("old table, no atomic exchange", [OTHER_SOLVE], SOLVE, quick=True, exchange=False),
    ],
)
def test_a_kill_loses_nothing_and_a_second_run_finishes(tmp_path, rng, psc, monkeypatch, before, command, settings):
    ms = scene(tmp_path, rng, settings.get("unequal", False), spws=settings.get("spws", 2))
    monkeypatch.chdir(ms.parent)
    assert all(psc(*step).code == 0 for step in before)
    if settings.get("untiled"):
        builders.add_column(ms, "MODEL_DATA", builders.column(ms, "DATA"))
    if settings.get("half_made"):
        with builders.table(str(ms), readonly=False, ack=False) as table:
            table.renamecol("SKY", "MODEL_DATA")
            table.putcolkeyword("MODEL_DATA", "PSC_INCOMPLETE", "new")
    old, old_tables, old_rows = contents(ms)[0], solutions(ms), history(ms)
    if settings.get("lockless"):
        (ms / "table.lock").unlink()
    *victims, finished = killed_copies(ms.parent, command, settings.get("exchange", True))
    (new, marks), new_tables = contents(finished / "obs.ms"), solutions(finished / "obs.ms")
    assert len(victims) > 3 and not marks and history(finished / "obs.ms") == old_rows + 1
    assert command[0] != "apply" or (new["FLAG"] != old["FLAG"]).any()

    for folder in {state_of(folder / "obs.ms"): folder for folder in victims}.values():
        monkeypatch.chdir(folder)
        ms = folder / "obs.ms"
        now, marks = contents(ms)
        assert old.keys() - now.keys() <= {"MODEL_DATA"} and marks <= {"MODEL_DATA", "CORRECTED_DATA"}, folder
        for name in now.keys() - marks - {"FLAG", "PSC_FLAG_ADDED"}:
            assert any(np.array_equal(now[name], state.get(name)) for state in (old, new)), (folder, name)
        assert np.array_equal(*(state["FLAG"] & ~state.get("PSC_FLAG_ADDED", np.False_) for state in (now, old))), (
            folder
        )
        for name in marks:
            assert "half written" in psc("solve-di", ms, "--model-column", name).err
        tables = solutions(ms)
        assert old_tables.keys() <= tables.keys(), folder
        for name, table in tables.items():
            assert same(table, new_tables[name]) or same(table, old_tables[name]), folder
        if "exchange" in settings:
            assert psc(*APPLY, "--spw", "9").code != 0  # any writer puts a displaced table back
            assert (ms / "PSC_GAINS").is_dir() and (ms / "HISTORY").is_dir()
        rows = history(ms)
        assert rows in (old_rows, old_rows + 1), folder

        assert psc(*command, "--lock-timeout", "0s", "--threads", "1").code == 0, folder
        now, marks = contents(ms)
        assert same(now, new) and not marks and history(ms) == rows + 1, folder
        assert all(same(table, new_tables[name]) for name, table in solutions(ms).items()), folder
        assert not list(ms.rglob(".*")), folder
