from dataclasses import replace

import numpy as np
import pytest
from casacore.tables import table

from psc_cli.errors import PscError
from psc_cli.jobs.apply import apply
from psc_cli.jobs.solve import solve_di, solve_pointing
from psc_cli.solutions.table import read_solutions, write_solutions
from psc_cli.solutions.types import SLOT, Layer, Solutions
from tests.reference import column, put


def layer(rng, shape, dtype):
    slots = np.array([(0, 1, 10.0 * k, 10.0 * k + 10, 1e9, 2e9) for k in range(shape[0])], SLOT)
    return Layer(slots, rng.normal(size=shape).astype(dtype), rng.random(shape), rng.random(shape[:3]) < 0.3)


def test_a_table_reads_back_whole(tmp_path, rng):
    solutions = Solutions(("a", "b", "c"), "XY", (("f", 1.0, -0.5),), provenance={"made": ["by", 1]})
    gains, dish, prior = layer(rng, (4, 3, 2), complex), layer(rng, (2, 3, 1, 2), float), layer(rng, (1, 3, 4), complex)
    write_solutions(tmp_path / "t", replace(solutions, gains=gains, dish=dish, prior_gains=(prior,)))
    again = read_solutions(tmp_path / "t")
    assert replace(again, gains=None, dish=None, prior_gains=()) == solutions
    for ours, theirs in (gains, again.gains), (dish, again.dish), (prior, again.prior_gains[0]):
        for name in "slots", "value", "error", "flag":
            np.testing.assert_array_equal(getattr(theirs, name), getattr(ours, name))


def test_a_subtable_moves_with_its_set(observed):
    solve_pointing(observed.ms, observed.sky.model())
    moved = observed.ms.rename(observed.ms.with_name("moved.ms"))
    with table(str(moved), ack=False) as t:
        assert t.getkeyword("PSC_POINTING") == f"Table: {moved}/PSC_POINTING"
    assert apply(moved).tables == ["PSC_POINTING"]
    assert list(column(moved, "APPLICATION", "HISTORY")) == ["psc", "psc"]


def test_a_newer_format_is_refused(observed):
    solve_di(observed.ms, observed.sky.model())
    with table(str(observed.ms / "PSC_GAINS"), readonly=False, ack=False) as t:
        t.putkeyword("FORMAT_VERSION", 99)
    with pytest.raises(PscError, match="upgrade"):
        apply(observed.ms)


def test_a_stale_subtable_is_refused(observed):
    solve_di(observed.ms, observed.sky.model())
    put(observed.ms, "CHAN_FREQ", column(observed.ms, "CHAN_FREQ", "SPECTRAL_WINDOW") + 1e6, "SPECTRAL_WINDOW")
    with pytest.raises(PscError, match=r"stale.*spectral windows"):
        apply(observed.ms)


@pytest.mark.parametrize("where", [{"name": "ANTENNA"}, {"name": "MS_VERSION"}, {"name": "../x"}, {"output": "."}])
def test_nothing_but_a_solution_table_is_replaced(observed, where):
    with pytest.raises(PscError, match="--"):
        solve_di(observed.ms, observed.sky.model(), **where)
