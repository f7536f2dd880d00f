"""An interval whose sums do not fit in memory is solved in parts, with the same result."""

from pathlib import Path

import numpy as np
import pytest

from psc_cli.jobs.solve import solve_di, solve_pointing
from psc_cli.options import GainSolve, PointingSolve
from psc_cli.running.memory import Memory
from psc_cli.solutions.table import read_solutions
from psc_cli.solve.fitting.sweep import Sweeper
from tests import builders

FINE = {"solint": "all", "gain_solint": "int", "gain_solbw": "spw"}


@pytest.fixture
def observed(tmp_path, rng):
    ms = builders.empty_set(tmp_path / "a.ms", duration="50s", spws=3)
    sky = builders.random_sky(ms, rng)
    builders.observe(ms, rng, sky.seen_by(ms, offsets=rng.normal(0, 40, (9, 1, 2))), 0.01)
    return ms, sky.model()


def solved(summary):
    return read_solutions(Path(summary.table))


def in_parts(monkeypatch, room):
    """Gives the set that collects the first block of each part that is swept."""
    starts, sums = set(), Sweeper.sums
    monkeypatch.setattr(Memory, "room", room)
    monkeypatch.setattr(
        Sweeper, "sums", lambda own, part, *rest: starts.add(part.blocks.start) or sums(own, part, *rest)
    )
    return starts


def assert_alike(ours, theirs):
    assert np.array_equal(ours.slots, theirs.slots) and np.array_equal(ours.flag, theirs.flag)
    assert (abs(ours.value - theirs.value) <= 0.02 * theirs.error).all()
    np.testing.assert_allclose(ours.error, theirs.error, rtol=0.01)


@pytest.mark.parametrize("room", [1, 4e5], ids=["by frequency", "by time"])
@pytest.mark.parametrize("refine", ["", "sky,baselines"])
def test_offsets_and_gains_do_not_depend_on_the_parts(observed, monkeypatch, room, refine):
    solve = PointingSolve(refine=refine, **FINE)
    whole = solved(solve_pointing(*observed, solve))
    starts = in_parts(monkeypatch, room)
    parted = solved(solve_pointing(*observed, solve))
    assert len(starts) > 1
    assert_alike(parted.dish, whole.dish)
    assert_alike(parted.gains, whole.gains)


def test_gains_alone_do_not_either(observed, monkeypatch):
    whole = solved(solve_di(*observed, GainSolve(solbw="spw")))
    starts = in_parts(monkeypatch, 1)
    assert_alike(solved(solve_di(*observed, GainSolve(solbw="spw"))).gains, whole.gains)
    assert len(starts) == 3
