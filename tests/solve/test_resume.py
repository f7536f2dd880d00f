import subprocess
import sys

import numpy as np
import pytest

from psc_cli.errors import UsageError
from psc_cli.jobs.solve import solve_pointing
from psc_cli.options import PointingSolve, Resources
from psc_cli.solutions.table import read_solutions
from psc_cli.solve.job import SolveJob
from tests import builders
from tests.reference import column, put

# Runs psc, and kills it as soon as it has recorded a given number of intervals after the journal's key and header.
KILLED = """
import os, signal, sys
from psc_cli.cli.main import execute
from psc_cli.running.journal import Journal

append, left = Journal._append, [int(sys.argv[1]) + 2]
def dying(self, record):
    append(self, record)
    left[0] -= 1
    if not left[0]:
        os.kill(os.getpid(), signal.SIGKILL)
Journal._append = dying
execute(sys.argv[2:])
"""


def killed(observed, after, *options):
    line = [
        sys.executable,
        "-c",
        KILLED,
        after,
        "solve-pointing",
        observed.ms,
        *observed.model,
        "--solint",
        "int",
        *options,
    ]
    assert subprocess.run(list(map(str, line))).returncode == -9
    return observed.ms / ".PSC_POINTING.psc-resume"


@pytest.mark.parametrize(("refine", "after"), [("", 3), ("flux", 6), ("all,baselines", 11)])
def test_a_killed_solve_resumes_to_the_uninterrupted_result(observed, refine, after):
    solve = PointingSolve("int", refine=refine)
    solve_pointing(observed.ms, observed.sky.model(), solve, name="WHOLE")
    journal = killed(observed, after, "--refine", refine)
    journal.write_bytes(journal.read_bytes()[:-5])  # the last record is torn
    assert solve_pointing(observed.ms, observed.sky.model(), solve, resume=True).resumed == after - 1
    assert builders.exported(observed.ms) == builders.exported(observed.ms, "WHOLE")
    assert builders.exported(observed.ms, part="gains") == builders.exported(observed.ms, "WHOLE", "gains")
    assert not journal.exists()


def test_other_options_or_changed_data_start_afresh(observed):
    journal = killed(observed, 2)
    saved = journal.read_bytes()
    assert (
        solve_pointing(observed.ms, observed.sky.model(), PointingSolve("int", robust=False), resume=True).resumed == 0
    )
    for changed in False, True:
        journal.write_bytes(saved)
        if changed:
            put(observed.ms, "FLAG", np.arange(144)[:, None, None] % 7 == column(observed.ms, "FLAG"))
        result = solve_pointing(observed.ms, observed.sky.model(), PointingSolve("int"), resume=True)
        assert result.resumed == (0 if changed else 2)


def interrupted(monkeypatch, *arguments, **settings):
    """Stop a solve for pointing just before it writes its table."""

    def stop(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(SolveJob, "write", stop)
        with pytest.raises(KeyboardInterrupt):
            solve_pointing(*arguments, **settings)


@pytest.mark.parametrize("later", [Resources(threads=1, memory="900MB"), Resources(threads=2)])
def test_other_resources_resume_with_the_same_components(observed, monkeypatch, later):
    monkeypatch.setattr("psc_cli.solve.refitting.BYTES_EACH", 1e6)
    first = Resources(threads=1, memory="340MB")
    arguments = (observed.ms, observed.sky.model(), PointingSolve("20s", refine="sky"))
    assert solve_pointing(*arguments, name="WHOLE", resources=first).refined_components == 10
    interrupted(monkeypatch, *arguments, resources=first)
    result = solve_pointing(*arguments, resume=True, resources=later)
    assert result.resumed > 0
    assert result.refined_components == 10
    assert read_solutions(observed.ms / "PSC_POINTING").provenance["model"]["refitted"] == 10
    np.testing.assert_allclose(builders.offsets(observed.ms)[0], builders.offsets(observed.ms, "WHOLE")[0], atol=1e-6)
    assert solve_pointing(*arguments, resume=True, resources=later).refined_components == 20


@pytest.mark.warns(
    "the data fit intrinsic fluxes", "times the noise, so errors in the models", "the offsets are mostly noise"
)
@pytest.mark.parametrize("sky_flux", ["intrinsic", "apparent"])
def test_a_resumed_solve_keeps_what_the_data_decided_and_its_warnings(observed, monkeypatch, caplog, sky_flux):
    arguments = (observed.ms, observed.sky.model(smearing=None, sky_flux=sky_flux), PointingSolve(max_flagged=1))
    solve_pointing(*arguments, name="WHOLE")
    interrupted(monkeypatch, *arguments)
    monkeypatch.delattr("psc_cli.solve.job.Readings")
    caplog.clear()
    assert solve_pointing(*arguments, resume=True).resumed == 1
    provenance = read_solutions(observed.ms / "PSC_POINTING").provenance
    assert provenance == read_solutions(observed.ms / "WHOLE").provenance
    if sky_flux == "intrinsic":
        assert provenance["model"]["smearing"] is False  # where the file's origin says to smear
    else:
        assert "give --sky-flux intrinsic" in caplog.text


def test_a_refused_option_leaves_the_journal_alone(observed, monkeypatch):
    interrupted(monkeypatch, observed.ms, observed.sky.model())
    with pytest.raises(UsageError, match="--refine"):
        solve_pointing(observed.ms, observed.sky.model(), PointingSolve(refine="nonsense"), resume=True)
    assert solve_pointing(observed.ms, observed.sky.model(), resume=True).resumed == 1


@pytest.mark.warns("times the noise, so errors in the models")
@pytest.mark.parametrize("changed", ["sky", "dishes"])
def test_an_edited_sky_or_other_dishes_start_afresh(observed, monkeypatch, changed):
    arguments = (observed.ms, observed.sky.model(), PointingSolve(max_flagged=1))
    interrupted(monkeypatch, *arguments)
    if changed == "sky":
        with open(observed.sky.path, "a") as file:
            file.write("\n# edited")
    else:
        put(observed.ms, "DISH_DIAMETER", np.full(9, 24.9), "ANTENNA")
    assert solve_pointing(*arguments, resume=True).resumed == 0
