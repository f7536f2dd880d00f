"""A joint fit is judged on samples that it has not seen, against gains alone with the same sky."""

import json

import numpy as np
import pytest

from psc_cli.errors import QualityError
from psc_cli.jobs.solve import solve_pointing
from psc_cli.options import PointingSolve
from psc_cli.solve.checks.validation import compared
from tests import builders
from tests.kinds import wild
from tests.kinds.wild import DISHES, NOISE
from tests.reference import column, put

SOLVE = PointingSolve("scan", refine="sky", smooth=True)


@pytest.fixture
def ms(tmp_path):
    return wild.track(tmp_path / "a.ms", channels=16)


def withheld_rows(ms):
    """Of sixteen integrations the ninth, and of its baselines an eighth."""
    time = np.unique(column(ms, "TIME"), return_inverse=True)[1]
    return (time == 8) & ((column(ms, "ANTENNA1") + column(ms, "ANTENNA2")) % 8 == 0)


def test_the_withheld_samples_do_not_move_the_fit(ms, rng):
    sky = wild.bright_sky(ms, rng, 8)
    builders.observe(ms, rng, sky.seen_by(ms, offsets=rng.normal(0, 20, (DISHES, 1, 2))), NOISE)
    solve_pointing(ms, sky.model(), PointingSolve("scan", smooth=True, robust=False), name="FIRST")
    put(ms, "DATA", column(ms, "DATA") + 3 * NOISE * withheld_rows(ms)[:, None, None])
    solve_pointing(ms, sky.model(), PointingSolve("scan", smooth=True, robust=False))
    assert np.array_equal(builders.offsets(ms)[0], builders.offsets(ms, "FIRST")[0])


def test_offsets_that_are_real_help_and_the_report_says_so(ms, rng, psc, tmp_path):
    sky = wild.bright_sky(ms, rng, 8)
    builders.observe(ms, rng, sky.seen_by(ms, offsets=rng.normal(0, 20, (DISHES, 1, 2))), NOISE)
    options = "--sky", sky.path, "--beam", "airy", "--no-smearing", "--solint", "scan", "--smooth", "--json"
    result = json.loads(psc("solve-pointing", ms, *options).out)
    assert result["validation"]["chi2_ratio"] < 0.1
    assert result["effects"][0]["cause"] == "pointing"
    assert "Helped: Yes. On " in psc("report", ms, "--output", tmp_path / "a.html").out


def test_the_refit_of_the_sky_gets_no_credit(ms, rng, psc, tmp_path):
    sky = wild.bright_sky(ms, rng, 8)
    builders.observe(ms, rng, sky.seen_by(ms), NOISE)
    text = (ms.parent / "sky.txt").read_text()
    (ms.parent / "sky.txt").write_text(text.replace("rad,1,", "rad,1.1,"))
    result = solve_pointing(ms, sky.model(), SOLVE)
    assert result.chi2_before > 100 * result.chi2_after
    assert result.validation.chi2_ratio == pytest.approx(1, abs=0.02)
    assert "Helped: Hardly." in psc("report", ms, "--output", tmp_path / "a.html").out


def test_a_solution_that_makes_unseen_data_worse_fails_its_gate(ms, rng, psc):
    """Only the samples that the fit sees have any offsets."""
    sky = wild.bright_sky(ms, rng, 8)
    mispointed = sky.seen_by(ms, offsets=rng.normal(0, 20, (DISHES, 1, 2)))
    is_unseen = np.unique(column(ms, "TIME"), return_inverse=True)[1] == 8
    builders.observe(ms, rng, np.where(is_unseen[:, None, None], sky.seen_by(ms), mispointed), NOISE)
    with pytest.raises(QualityError, match="make the data worse"):
        solve_pointing(ms, sky.model(), PointingSolve("all", smooth=True))
    assert "failed its quality gate" in psc("apply", ms).err


def test_the_standard_error_is_that_of_the_ratio_and_interference_does_not_decide(rng):
    def drawn():
        noise, added = rng.normal(size=(2, 60, 8, 2)) @ [1, 1j]
        noise[0, 0] = 1e4
        return compared([(np.abs(noise + 0.3 * added) ** 2, np.abs(noise) ** 2)])

    found = [drawn() for _ in range(200)]
    ratios = np.array([own.chi2_ratio for own in found])
    assert ratios.mean() == pytest.approx(1.09, abs=0.01)
    assert np.mean([own.error for own in found]) == pytest.approx(ratios.std(), rel=0.2)
