"""`--refine sources`."""

import numpy as np
import pytest

from psc_cli.jobs.apply import apply
from psc_cli.jobs.export import export_h5parm
from psc_cli.jobs.predict import predict
from psc_cli.jobs.solve import solve_pointing
from psc_cli.options import PointingSolve
from tests import builders, reference
from tests.kinds import wild
from tests.kinds.wild import DISHES, NOISE, SCANS
from tests.reference import column, rms

SOLVE = PointingSolve("scan", refine="sources", smooth=True)
SCAN = np.repeat(np.arange(SCANS), 2)
SLOW = np.cos(np.pi * (SCAN + 0.5) / SCANS)  # (time,)


def with_residuals(residuals, factors=1.0):
    """Airy beams, plus `residuals` and times `factors`, which broadcast to (time, antenna, source)."""
    return lambda x, y, frequency, diameter: (reference.airy(x, y, frequency, diameter) + residuals) * factors


@pytest.fixture(scope="module")
def peeled(tmp_path_factory):
    """The brightest source has gains of its own, the second varies, and the last lies beside the first null."""
    rng = np.random.default_rng(3)
    ms = wild.track(tmp_path_factory.mktemp("peeled") / "a.ms")
    east, north = rng.uniform(-18, 18, (2, 18))
    east[[0, 1, -1]], north[[0, 1, -1]] = (4, -12, 0), (3, 8, 38)
    sky = builders.sky_at(ms, east, north, np.r_[1.0, 0.8, rng.uniform(0.05, 0.15, 15), 5])
    residuals = np.zeros((len(SCAN), DISHES, 18), complex)
    for source in 0, -1:
        constant, changing = rng.normal(0, 0.01, (2, DISHES, 2)) @ [1, 1j]
        residuals[..., source] = constant - constant.mean() + np.outer(SLOW, changing - changing.mean())
    factors = np.ones((len(SCAN), 1, 18))
    factors[:, 0, 1] = np.exp(0.03 * SLOW / 2)
    clean = sky.seen_by(ms, beam=with_residuals(residuals, factors))
    builders.observe(ms, rng, clean, NOISE)
    result = solve_pointing(ms, sky.model(), SOLVE)
    return ms, sky, residuals, clean, result


def exported(ms, source, key):
    """(scan, antenna)."""
    rows = [row for row in builders.exported(ms, part="sources") if row["source"] == source]
    return np.array([float(row[key]) for row in rows]).reshape(SCANS, DISHES)


def test_residuals_beside_a_null_and_a_sources_variation_come_back(peeled):
    ms, _, residuals, _, _ = peeled
    found = exported(ms, "s17", "residual_real") + 1j * exported(ms, "s17", "residual_imag")
    assert rms(found - residuals[::2, :, -1]) < 0.25 * rms(residuals[..., -1])
    assert rms(exported(ms, "s1", "flux_factor")[:, 0] - np.exp(0.03 * SLOW[::2])) < 3e-3
    assert wild.residual(ms) < 1.02


def test_apply_removes_them_and_leaves_the_sky(peeled):
    ms, sky, _, clean, _ = peeled
    apply(ms)
    ideal = sky.seen_by(ms)
    assert rms(column(ms, "CORRECTED_DATA") - ideal) < 2.5 * NOISE < 0.3 * rms(clean - ideal)


@pytest.mark.parametrize("engine", ["direct", "aproject"])
def test_predict_gives_them_with_either_engine(peeled, engine):
    ms, sky, _, clean, _ = peeled
    predict(ms, sky.model(engine=engine), pointing="PSC_POINTING", gains=["PSC_POINTING"])
    assert rms(column(ms, "MODEL_DATA") - clean) < 0.7 * NOISE


def test_an_h5parm_has_them_in_the_facet_of_that_source(peeled, tmp_path):
    h5py = pytest.importorskip("h5py")
    ms, sky, residuals, _, _ = peeled
    ra, dec = np.degrees([sky.ra[-1], sky.dec[-1]])
    corners = f"{ra - 1},{dec - 1},{ra + 1},{dec - 1},{ra},{dec + 1}"
    (tmp_path / "f.reg").write_text(f"fk5\npolygon({corners})\npoint({ra:.8f},{dec:.8f})\n")
    export_h5parm(ms, tmp_path / "a.h5", facets=tmp_path / "f.reg")
    with h5py.File(tmp_path / "a.h5") as file:
        amplitude, phase = (file[f"sol000/{name}000/val"][0, 0, :, 0, 0] for name in ("amplitude", "phase"))
    found = amplitude * np.exp(1j * phase)
    assert rms(found - found.mean() - residuals[0, :, -1]) < 0.3 * rms(residuals[0, :, -1])


@pytest.mark.warns("times the noise, so errors in the models")
def test_they_leave_a_part_of_what_the_model_of_an_extended_source_lacks(tmp_path, rng):
    """A fifth of a bright galaxy is missing. Gains alone leave 70% of that, and residuals that it teaches 12%."""
    ms = wild.track(tmp_path / "a.ms")
    east = np.r_[4, -12, 9, rng.normal(-3, 1.0, 50)]
    north = np.r_[3, 8, -14, rng.normal(-6, 1.0, 50)]
    jansky = np.r_[1.0, 0.7, 0.8, np.full(50, 0.01)]
    sky = builders.sky_at(ms, east, north, jansky)
    builders.observe(ms, rng, sky.seen_by(ms), NOISE)
    model = builders.sky_at(ms, east[:-10], north[:-10], jansky[:-10], "model.txt")
    solve_pointing(ms, model.model(), SOLVE)
    apply(ms, mode="residual")
    missing = sky.seen_by(ms) - model.seen_by(ms)
    assert np.vdot(missing, column(ms, "CORRECTED_DATA")).real > 0.3 * np.vdot(missing, missing).real
