"""Sets to break, and ways to look at them afterwards."""

import hashlib
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
from casacore.tables import table

from psc_cli.cli.main import execute
from tests import builders

ROOT = Path(__file__).parents[2]
PSC = [sys.executable, "-m", "psc_cli"]
MODEL = ["--sky", "../sky.txt", "--beam", "airy"]


def scene(folder, rng, unequal=False, **settings):
    """`folder/scene/obs.ms` holding `folder/sky.txt` and noise. Antenna 3 is dead, so `apply` has flags to set."""
    (folder / "scene").mkdir()
    ms = builders.empty_set(folder / "scene/obs.ms", **{"spws": 2} | settings)
    sky = Path(builders.random_sky(ms, rng).path).rename(folder / "sky.txt")
    if unequal:
        builders.narrow_second_window(ms, 3)
    assert execute(["predict", str(ms), "--sky", str(sky), "--beam", "airy", "--column", "SKY", "-q"]) == 0
    with table(str(ms), readonly=False, ack=False) as t:
        for band in range(settings.get("spws", 2)):
            with t.selectrows(np.flatnonzero(t.getcol("DATA_DESC_ID") == band)) as rows:
                values = rows.getcol("SKY")
                values[(rows.getcol("ANTENNA1") == 3) | (rows.getcol("ANTENNA2") == 3)] = 0
                rows.putcol("DATA", values + 0.01 * (rng.normal(size=(*values.shape, 2)) @ [1, 1j]))
                rows.putcol("FLAG", rng.random(values.shape) < 0.05)
    return ms


def run(*arguments, **settings):
    return subprocess.run([*PSC, *map(str, arguments)], capture_output=True, text=True, timeout=300, **settings)


def contents(path):
    """Every defined cell of a table as plain casacore reads it, flattened by column, and the marked columns."""
    with table(str(path), ack=False) as t:
        bands = t.getcol("DATA_DESC_ID") if "DATA_DESC_ID" in t.colnames() else np.arange(t.nrows())
        runs = np.split(np.arange(t.nrows()), np.flatnonzero(np.diff(bands)) + 1)
        columns = {}
        for name in t.colnames():
            if t.isscalarcol(name):
                columns[name] = np.asarray(t.getcol(name))
            else:
                cells = [t.getcol(name, run[0], len(run)) for run in runs if t.iscelldefined(name, run[0])]
                columns[name] = np.concatenate(
                    [np.ravel(c["array"] if isinstance(c, dict) else c) for c in cells] or [[]]
                )
        return columns, {name for name in t.colnames() if "PSC_INCOMPLETE" in t.colkeywordnames(name)}


def same(first, second):
    return first.keys() == second.keys() and all(np.array_equal(first[name], second[name]) for name in first)


def history(ms):
    return len(contents(ms / "HISTORY")[0]["MESSAGE"])


def fingerprints(folder):
    """Every file under a folder, with a hash of its bytes."""
    return {
        Path(parent, name): hashlib.sha256(Path(parent, name).read_bytes()).digest()
        for parent, _, names in os.walk(folder)
        for name in names
        if Path(parent, name).exists()
    }
