"""The advice to refine the sky is given for wrong fluxes, and for no other error that leaves small residuals."""

import numpy as np
import pytest

from psc_cli.jobs.solve import solve_pointing
from psc_cli.options import PointingSolve
from tests import builders, reference

NOISE = 1e-3
DISHES = 20
SOURCES = 30


@pytest.mark.warns("errors in the fluxes of the sky model")
@pytest.mark.parametrize("fault", ["fluxes", "gains", "missing source"])
def test_only_wrong_fluxes_bring_the_advice(tmp_path, rng, monkeypatch, caplog, fault):
    monkeypatch.setattr("psc_cli.solve.checks.warnings.MODEL_ERRORS", 0)  # so that the test is always made
    monkeypatch.setattr("psc_cli.solve.checks.warnings._LOUD", np.inf)
    ms = builders.empty_set(tmp_path / "a.ms", antennas=DISHES, duration="200s")
    east, north = rng.uniform(-15, 15, (2, SOURCES))
    flux = rng.uniform(0.1, 1, SOURCES)
    listed = builders.sky_at(ms, east, north, flux)
    clean = listed.seen_by(ms)
    if fault == "fluxes":
        clean = builders.sky_at(ms, east, north, flux * rng.normal(1, 0.005, SOURCES), "true.txt").seen_by(ms)
    elif fault == "gains":
        gains = np.ones((20, DISHES, 2), complex)
        gains[8:12] = np.exp(1j * rng.normal(0, 0.4, (DISHES, 2)))
        clean = reference.with_gains(ms, clean, gains)
    else:
        clean += builders.sky_at(ms, [3.0], [-5.0], [0.01], "missing.txt").seen_by(ms)
    builders.observe(ms, rng, clean, NOISE)
    # Each piece is one integration, so that the changes of the gains do not cancel in the sample.
    monkeypatch.setattr("psc_cli.solve.checks.wrong_fluxes.PIECE_SAMPLES", 4 * DISHES * (DISHES - 1) // 2)
    solve_pointing(ms, listed.model(), PointingSolve("all", max_error="1deg"))
    assert ("errors in the fluxes" in caplog.text) == (fault == "fluxes")
