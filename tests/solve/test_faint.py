"""Faint components go without derivatives and are predicted once, and the offsets stay those of the exact fit."""

from pathlib import Path

import numpy as np
import pytest

from psc_cli.engines.forward import ForwardModel
from psc_cli.imaging.fits import write_image
from psc_cli.jobs.solve import solve_pointing
from psc_cli.measures import geometry
from psc_cli.ms.working import working_on
from psc_cli.options import Model, PointingSolve, Resources, Selection
from psc_cli.sky.load import load_sky
from psc_cli.sky.pixels import Lattice
from psc_cli.solve.fitting import solver
from tests import builders, reference
from tests.reference import ARCSEC, column, put, rms

COUNT = 400


@pytest.fixture
def ms(tmp_path):
    return builders.empty_set(tmp_path / "a.ms", duration="120s")


def steep_sky(ms, rng, *first):
    """A power law of fluxes, after any sources (east, north, Jy) that are given."""
    sources = np.column_stack([rng.uniform(-20, 20, (COUNT, 2)), np.arange(1, COUNT + 1) ** -1.2])
    return builders.sky_at(ms, *np.vstack([*first, sources]).T)


def bright_count(ms, sky):
    with working_on(ms, Selection(), Resources(), write=False) as (opened, pool):
        terms = ForwardModel(opened, sky.model(), pool).sorted_by_brightness().engines(opened.fields[0])[0]
    return sum(len(block.part) for term in terms if not term.is_faint for block in term.engine._blocks)


@pytest.mark.parametrize("head_start", [True, False])
def test_the_offsets_are_within_a_tenth_of_a_sigma(ms, rng, monkeypatch, head_start):
    sky, true = steep_sky(ms, rng), rng.normal(0, 100, (9, 2))
    builders.observe(ms, rng, sky.seen_by(ms, offsets=true[:, None]), 1e-3)
    assert bright_count(ms, sky) < 0.6 * COUNT
    monkeypatch.setattr("psc_cli.solve.plan._FEWEST_COMPONENTS", 0 if head_start else np.inf)
    solve_pointing(ms, sky.model(), PointingSolve(solint="all"))
    monkeypatch.setattr("psc_cli.engines.faint._FEWEST", np.inf)
    solve_pointing(ms, sky.model(), PointingSolve(solint="all"), name="EXACT")
    (quick, errors, _), (exact, exact_errors, _) = builders.offsets(ms), builders.offsets(ms, "EXACT")
    assert 0 < rms((quick - exact) / exact_errors) < 0.1 and rms((exact - true) / exact_errors) < 1.5
    np.testing.assert_allclose(errors, exact_errors, rtol=0.05)


def test_faint_components_are_predicted_about_once(ms, rng, monkeypatch):
    sky = steep_sky(ms, rng)
    builders.observe(ms, rng, sky.seen_by(ms, offsets=rng.normal(0, 30, (9, 1, 2))), 1e-3)
    rows, predict = [], ForwardModel.predict

    def counted(model, chunk, *rest, **settings):
        rows.append(len(chunk.rows) * bool(settings.get("faint")))
        assert not (settings.get("faint") and settings["derivatives"])
        return predict(model, chunk, *rest, **settings)

    monkeypatch.setattr(ForwardModel, "predict", counted)
    monkeypatch.setattr("psc_cli.solve.job.Readings.misread_fluxes", lambda _: None)
    monkeypatch.setattr("psc_cli.solve.checks.readings._INTERVALS", 0)
    solve_pointing(ms, sky.model(), PointingSolve(solint="all"))
    assert 1 <= sum(rows) / (12 * 36) < 1.5


def test_a_dominant_source_does_not_make_the_others_faint(ms):
    """The gains take up its signal, so the information is in the rest."""
    alone, beside = (bright_count(ms, steep_sky(ms, np.random.default_rng(1), *own)) for own in ([], [[10, 5, 1000]]))
    assert beside > 0.5 * alone > 10


def test_faint_components_that_add_up_to_a_bright_ones_flux_count(ms, rng):
    """Together they have under 0.3% of the power, but 4% of each source's signal."""
    places = np.tile(rng.uniform(-20, 20, (20, 2)), (21, 1))
    flux = np.append(np.ones(20), 0.04 * np.repeat(0.5 ** np.arange(1, 21), 20))
    assert 30 < bright_count(ms, builders.sky_at(ms, *places.T, flux)) < 100


def predictions(monkeypatch):
    """The number of rows in each prediction that has no derivatives and is not of faint components."""
    rows, predict = [], ForwardModel.predict

    def counted(model, chunk, *rest, **settings):
        rows.append(len(chunk.rows) * (not settings.get("faint") and not settings.get("derivatives")))
        return predict(model, chunk, *rest, **settings)

    monkeypatch.setattr(ForwardModel, "predict", counted)
    monkeypatch.setattr("psc_cli.solve.checks.readings._INTERVALS", 0)
    monkeypatch.setattr("psc_cli.solve.job.check_solution", lambda *_, **__: [])
    return rows


@pytest.mark.parametrize("is_linear", [True, False])
def test_the_data_are_predicted_again_only_if_that_would_move_the_offsets(ms, rng, monkeypatch, is_linear):
    """Errors of second order cancel over many sources, but not over a few near the axis."""
    few = [] if is_linear else [[0, 0, 300], [2, 0, 100], [0, 2, 100]]
    sky = builders.sky_at(ms, *np.vstack([*few, np.column_stack([rng.uniform(-20, 20, (COUNT, 2)), [0.02] * COUNT])]).T)
    builders.observe(ms, rng, sky.seen_by(ms, offsets=rng.normal(0, 7, (9, 1, 2))), 0.008)
    monkeypatch.setattr("psc_cli.solve.plan._KNOWN", 0)  # no head start
    monkeypatch.setattr("psc_cli.engines.faint._FEWEST", np.inf)
    rows = predictions(monkeypatch)
    solve_pointing(ms, sky.model(), PointingSolve(solint="all"))
    assert (sum(rows) < 12 * 36) == is_linear
    rows.clear()
    monkeypatch.setattr("psc_cli.solve.fitting.trust._MARGIN", np.inf)
    solve_pointing(ms, sky.model(), PointingSolve(solint="all"), name="EXACT")
    (quick, _, _), (exact, errors, _) = builders.offsets(ms), builders.offsets(ms, "EXACT")
    assert sum(rows) >= 12 * 36 and np.abs((quick - exact) / errors).max() < 0.1


def test_an_integration_without_an_antenna_says_nothing_of_its_bias(ms, rng, monkeypatch):
    sky = steep_sky(ms, rng)
    builders.observe(ms, rng, sky.seen_by(ms, offsets=rng.normal(0, 20, (9, 1, 2))), 1e-4)
    flags, times = column(ms, "FLAG"), column(ms, "TIME")
    flags[(times == np.unique(times)[6]) & (column(ms, "ANTENNA1") == 0)] = True
    put(ms, "FLAG", flags)
    found, measure = [], solver.linearisation_bias
    monkeypatch.setattr(solver, "linearisation_bias", lambda fit: (found.append(measure(fit)), found[-1])[1])
    monkeypatch.setattr("psc_cli.solve.plan._KNOWN", 0)
    solve_pointing(ms, sky.model(), PointingSolve(solint="all"))
    assert np.isinf(found[0]).tolist() == [True] * 2 + [False] * 16


def gridded(ms, rng, monkeypatch, *bright):
    """A wide image of noise, with any pixels (x, y, Jy); and the gridder that a solve takes for it."""
    image, step = rng.normal(0, 1e-2, (128, 128)), np.array([-48, 48]) * ARCSEC
    for x, y, flux in bright:
        image[y, x] = flux
    monkeypatch.setattr("psc_cli.engines.aproject.faint._FEWEST_SAMPLES", 0)
    model = Model(
        (str(ms.parent / "dense.fits"),), beam="airy", sky_flux="intrinsic", smearing=False, engine="aproject"
    )
    with working_on(ms, Selection(), Resources(), write=False) as (opened, pool):
        write_image(
            Path(model.sky[0]), image, Lattice(opened.fields[0].phase_axes, -64 * step, step), opened, "JY/PIXEL"
        )
        return model, ForwardModel(opened, model, pool).sorted_by_brightness().omits_derivatives(0)


@pytest.mark.parametrize(
    ("bright", "omits"), [((), True), ([(64, 64, 300)], False), ([(5, 9, 3e3), (120, 70, 3e3)], False)]
)
def test_a_grids_faint_directions_go_without_derivatives(ms, rng, monkeypatch, bright, omits):
    """Unless a source far out has much of the signal, or one that the gains take up spills into them."""
    model, is_sorted = gridded(ms, rng, monkeypatch, *bright)
    assert is_sorted == omits
    if omits:
        (pixels,) = load_sky(model.sky).parts
        flux, true = pixels.planes[0], rng.normal(0, 30, (9, 1, 2))
        data = reference.visibilities(ms, *geometry.angles(pixels.vectors()), lambda _: flux, offsets=true)
        builders.observe(ms, rng, data, 1e-3)
        solve_pointing(ms, model, PointingSolve(solint="all"))
        monkeypatch.setattr("psc_cli.engines.aproject.faint._FEWEST_SAMPLES", np.inf)
        solve_pointing(ms, model, PointingSolve(solint="all"), name="EXACT")
        (quick, errors, _), (exact, exact_errors, _) = builders.offsets(ms), builders.offsets(ms, "EXACT")
        assert 0 < rms((quick - exact) / exact_errors) < 0.1 and rms((exact - true[:, 0]) / exact_errors) < 1.5
        np.testing.assert_allclose(errors, exact_errors, rtol=0.05)
