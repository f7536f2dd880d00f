import json

import numpy as np
import pytest

from tests import builders
from tests.ms import oddities
from tests.reference import column, put


def deaden(ms, rng, antennas, rows=True):
    data = column(ms, "DATA")
    dead = np.any([oddities.on_antenna(ms, antenna) for antenna in antennas], axis=0) & rows
    data[dead] = 1e-3 * rng.normal(size=(*data[dead].shape, 2)) @ [1, 1j]
    put(ms, "DATA", data)


@pytest.mark.warns("times the noise, so errors in the models", "flagged gains will cost")
def test_flagged_gains_count_against_a_pointing_solve(observed, psc, rng):
    ms, solve = observed.ms, ("solve-pointing", observed.ms, *observed.model, "--gain-solint", "int", "--tie-antennas")
    deaden(ms, rng, [0, 1])
    done = json.loads(psc(*solve, "--json").out)
    assert (done["flagged"], done["flagged_gains"], done["gains"]) == (0, 16, 72)
    assert any("cost about 42% of the data" in line for line in done["warnings"])
    failed = psc(*solve, "--max-flagged", "0.2")
    assert failed.code == 3 and "solutions for the gains" in failed.err


@pytest.mark.warns("times the noise, so errors in the models")
@pytest.mark.parametrize("where", ["inside", "outside"])
def test_a_failed_solve_leaves_a_good_table_alone(observed, psc, tmp_path, where):
    path = observed.ms / "PSC_POINTING" if where == "inside" else tmp_path / "mine"
    solve = "solve-pointing", observed.ms, *observed.model, *["--output", path] * (where == "outside")
    assert psc(*solve).code == 0
    good = builders.exported(observed.ms, str(path))
    done = psc(*solve, "--max-error", "1mas")
    assert done.code == 3 and f"{path}_FAILED" in done.err
    assert builders.exported(observed.ms, str(path)) == good
    assert builders.offsets(observed.ms, f"{path}_FAILED")[2].all()


@pytest.mark.warns("times the noise, so errors in the models", "failed its quality gate")
def test_a_failed_table_is_applied_only_on_request(observed, psc):
    assert psc("solve-pointing", observed.ms, *observed.model, "--max-error", "1mas").code == 3
    refused, asked = psc("apply", observed.ms), psc("apply", observed.ms, "--pointing", "PSC_POINTING")
    assert refused.code == 1 and "--pointing PSC_POINTING" in refused.err
    assert asked.code == 0 and "failed its quality gate" in asked.err
