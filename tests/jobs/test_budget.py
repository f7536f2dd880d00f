import numpy as np
import pytest

from psc_cli.errors import UsageError
from psc_cli.jobs.budget import PRESETS, budget
from psc_cli.jobs.solve import solve_pointing
from psc_cli.options import PointingSolve, Sensitivity
from tests import builders, reference
from tests.reference import ARCSEC


def test_the_vla_preset_has_the_papers_sefd():
    result = budget(PRESETS["vla"])
    assert round(result.sefd_jy) == 358
    assert result.known_gains.xel_arcsec < result.free_gains.xel_arcsec < 60


@pytest.mark.warns("dominates")
@pytest.mark.parametrize("fit_gains", [False, True])
def test_the_bound_is_the_scatter_of_repeated_solves(ms, rng, fit_gains):
    sky = builders.sky_at(ms, [14.0, -5, 3], [2.0, 12, -9], [2.0, 0.3, 0.2])
    expected = budget(ms, sky.model(), sensitivity=Sensitivity("100Jy"))
    model, solved = sky.seen_by(ms), []
    for _ in range(60):
        builders.observe(ms, rng, model, 100 / np.sqrt(2 * 50e6 * 10))
        solve_pointing(ms, sky.model(), PointingSolve(fit_gains=fit_gains))
        solved.append(builders.offsets(ms)[0])
    bound = expected.free_gains if fit_gains else expected.known_gains
    np.testing.assert_allclose(
        np.median(np.std(solved, axis=0), axis=0), [bound.xel_arcsec, bound.el_arcsec], rtol=0.15
    )
    assert bound.shortest_interval_s == pytest.approx(40 * (max(bound.xel_arcsec, bound.el_arcsec) / 5) ** 2)


def test_the_papers_signal_cancels_across_the_beam_and_the_bound_does_not(ms):
    one = budget(ms, builders.sky_at(ms, [0.0], [12.0], [1.0]).model())
    frequencies, radius = reference.column(ms, "CHAN_FREQ", "SPECTRAL_WINDOW")[0], 720 * ARCSEC
    power = [reference.airy(radius + step * ARCSEC, 0, frequencies, 25) ** 2 for step in (-2.5, 2.5)]
    signal = np.mean((power[0] - power[1]) / 2 * (frequencies / 1.4e9) ** -0.7)
    assert one.paper_snr == pytest.approx(signal / one.sefd_jy * np.sqrt(200e6 * 40 * 8), rel=0.02)
    four = budget(ms, builders.sky_at(ms, [0.0, 0, 12, -12, 0], [12.0, -12, 0, 0, 0], [1.0] * 5).model())
    assert four.paper_snr < 0.02 * one.paper_snr
    assert four.free_gains.xel_arcsec < 5
    assert [round(source.share, 2) for source in four.sources] == [0.25] * 4 + [0]


def test_a_central_source_is_reported_as_unconstrained(ms):
    result = budget(ms, builders.sky_at(ms, [0.0], [0.0], [10.0]).model())
    assert result.known_gains.xel_arcsec is None
    assert result.free_gains.shortest_interval_s is None


def test_a_sky_for_one_field_is_the_whole_sky(ms):
    sky = builders.sky_at(ms, [0.0], [12.0], [1.0])
    own = sky.model(sky=(), field_skies={"0": sky.model().sky[0]})
    assert budget(ms, own).paper_snr == pytest.approx(budget(ms, sky.model()).paper_snr)


def test_a_refits_cost_grows_with_the_data_and_its_memory_does_not(tmp_path, rng):
    costs = []
    for name, duration in ("short.ms", "10min"), ("middle.ms", "55min"), ("long.ms", "100min"):
        ms = builders.empty_set(tmp_path / name, duration=duration)
        model = builders.random_sky(ms, rng, 30).model()
        costs.append(budget(ms, model, PointingSolve("all"), Sensitivity("100Jy")).refit)
    short, _, long = costs
    assert short.refitted == long.refitted == 30
    growth = np.diff([cost.processor_seconds for cost in costs])
    assert growth[0] > 0 and growth[1] == pytest.approx(growth[0], rel=0.1)
    assert long.memory_bytes == pytest.approx(short.memory_bytes, rel=0.05)


def test_the_budget_knows_how_many_components_a_refit_takes(ms, rng, monkeypatch):
    monkeypatch.setattr("psc_cli.solve.refitting.ALWAYS_REFITTED", 2)
    monkeypatch.setattr("psc_cli.solve.job.ALWAYS_REFITTED", 2)
    east, north = rng.uniform(-10, 10, (2, 40))
    sky = builders.sky_at(ms, east, north, np.repeat([1, 1e-5], [7, 33]))
    builders.observe(ms, rng, sky.seen_by(ms), 100 / np.sqrt(2 * 50e6 * 10))
    expected = budget(ms, sky.model(), sensitivity=Sensitivity("100Jy")).refit
    solved = solve_pointing(ms, sky.model(smearing=None), PointingSolve(refine="sky", max_flagged=1))
    assert expected.refitted == solved.refined_components == 7


def test_a_budget_is_given_even_if_a_refit_would_be_refused(ms, rng, monkeypatch, caplog):
    def refuse(*_):
        raise UsageError("too little memory")

    monkeypatch.setattr("psc_cli.jobs.budget.refit_cost", refuse)
    caplog.set_level("INFO", "psc")
    result = budget(ms, builders.random_sky(ms, rng).model(), sensitivity=Sensitivity("100Jy"))
    assert result.refit is None
    assert result.free_gains.xel_arcsec > 0
    assert "would be refused: too little memory" in caplog.text
