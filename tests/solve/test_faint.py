"""Faint components go without derivatives and are predicted once, and the offsets stay those of the exact fit."""

import numpy as np
import pytest

from psc_cli.engines.forward import ForwardModel
from psc_cli.jobs.common import working_on
from psc_cli.jobs.solve import solve_pointing
from psc_cli.options import PointingSolve, Resources, Selection
from tests import builders
from tests.reference import rms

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
    return sum(term.engine._count for term in terms if not term.is_faint)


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
    monkeypatch.setattr("psc_cli.jobs.solving.Readings.misread_fluxes", lambda _: None)
    monkeypatch.setattr("psc_cli.solve.readings._INTERVALS", 0)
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
