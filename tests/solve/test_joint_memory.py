"""The kinds of `--refine` that need the most memory, under a limit that cannot hold them."""

import pytest

from psc_cli.errors import UsageError
from psc_cli.jobs.solve import solve_pointing
from psc_cli.options import PointingSolve, Resources
from psc_cli.solutions.table import read_solutions
from tests import builders
from tests.kinds import wild
from tests.kinds.wild import DISHES, NOISE

TIGHT = Resources(threads=1, memory="360MB")


@pytest.fixture
def observed(tmp_path, rng):
    """A set and its sky model."""
    ms = wild.track(tmp_path / "a.ms")
    sky = wild.bright_sky(ms, rng, 8)
    builders.observe(ms, rng, sky.seen_by(ms, offsets=rng.normal(0, 20, (1, DISHES, 1, 2))), NOISE)
    return ms, sky.model()


@pytest.mark.warns("leaves out")
def test_all_leaves_out_what_would_not_fit_and_says_what_would(observed, caplog):
    ms, model = observed
    solve = PointingSolve("scan", refine="all")
    solve_pointing(ms, model, solve, resources=TIGHT)
    assert "--refine all leaves out apertures, sources, polarisation" in caplog.text
    assert read_solutions(ms / "PSC_POINTING").refinement.apertures is None
    assert wild.residual(ms) < 1.02

    advised = caplog.text.split("give --memory ")[1].split()[0]
    caplog.clear()
    solve_pointing(ms, model, solve, resources=Resources(threads=1, memory=advised))
    assert "leaves out" not in caplog.text
    assert read_solutions(ms / "PSC_POINTING").refinement.apertures is not None


def test_kinds_that_are_named_are_refused_instead(observed):
    ms, model = observed
    with pytest.raises(UsageError, match="give --memory"):
        solve_pointing(ms, model, PointingSolve("scan", refine="apertures,sources"), resources=TIGHT)
    assert not (ms / "PSC_POINTING").exists()
