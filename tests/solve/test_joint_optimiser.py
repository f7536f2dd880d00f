"""The short cuts of a joint fit leave its answer alone, and its safeguards work."""

from types import SimpleNamespace

import numpy as np
import pytest

from psc_cli.jobs.solve import solve_pointing
from psc_cli.options import PointingSolve
from psc_cli.solutions.table import read_solutions
from psc_cli.solve.joint.anderson import StepHistory
from psc_cli.solve.joint.components import FAINT, Components
from psc_cli.solve.joint.fit import JointFit
from psc_cli.solve.joint.jacobian import Jacobian
from psc_cli.solve.joint.passes import Passes
from psc_cli.solve.joint.problem import Vector
from psc_cli.solve.joint.quadratic import Minimum
from psc_cli.solve.joint.step import Step
from tests import builders, reference
from tests.reference import ARCSEC, column, put, rms
from tests.solve.spies import instances

NOISE = 1e-3
DISHES = 10
SCANS = 3
SOURCES = 8
SAME = 0.2  # sigma, in rms: two fits each stop within a tenth of a sigma of the minimum


def observed(tmp_path, rng, integrations=2, channels=4, faint_jansky=0.0):
    """Eight sources seen with offsets and gains. The fluxes of the `wrong` model are a few per cent off.

    With `faint_jansky`, twenty such sources come too, which both models have right.
    """
    track = {"duration": f"{SCANS * 480}s", "integration": f"{480 / integrations}s", "scan_gap": "2h", "hour_angle": 0}
    ms = builders.empty_set(tmp_path / "a.ms", antennas=DISHES, scans=SCANS, channels=channels, **track)
    places = np.exp(2j * np.pi * (np.arange(SOURCES) + rng.random(SOURCES) / 2) / SOURCES) * rng.uniform(6, 15, SOURCES)
    jansky = rng.uniform(0.5, 1, SOURCES)
    factors = rng.normal(1, 0.03, SOURCES)
    if faint_jansky:
        places = np.append(places, rng.uniform(-12, 12, (20, 2)) @ [1, 1j])
        jansky = np.append(jansky, np.full(20, faint_jansky))
        factors = np.append(factors, np.ones(20))
    sky = builders.sky_at(ms, places.real, places.imag, jansky)
    wrong = builders.sky_at(ms, places.real, places.imag, jansky * factors, "wrong.txt")
    true = rng.normal(0, 20, (SCANS, DISHES, 2))
    gains = np.exp(rng.normal(size=(1, DISHES, 2, 2)) @ [0.05, 0.5j])
    seen = sky.seen_by(ms, offsets=np.repeat(true, integrations, axis=0)[:, :, None])
    builders.observe(ms, rng, reference.with_gains(ms, seen, gains), NOISE)
    return SimpleNamespace(ms=ms, sky=sky, wrong=wrong, true=true.reshape(-1, 2))


def solved(field, sky, refine):
    """A fit that has settled at the noise, and near to the truth."""
    result = solve_pointing(field.ms, sky.model(squint="none"), PointingSolve("scan", refine=refine))
    offsets, errors, flagged = builders.offsets(field.ms)
    assert read_solutions(field.ms / "PSC_POINTING").provenance["settled"]
    assert not flagged.any()
    assert result.chi2_after == pytest.approx(1, abs=0.1)
    assert rms((offsets - field.true) / errors) < 2
    return SimpleNamespace(offsets=offsets, errors=errors, own_error=builders.own_error(field.ms))


def sigmas_apart(found, expected):
    """The larger of that for the offsets, and that for their differences, whose errors may be far smaller."""
    moved = (found.offsets - expected.offsets).reshape(-1, DISHES, 2)
    apart = (moved - moved.mean(axis=1, keepdims=True)).reshape(-1, 2)
    return max(rms(moved.reshape(-1, 2) / expected.errors), rms(apart / expected.own_error))


def sample_size(jacobian):
    return sum(piece.weight.size for piece in jacobian.pieces)


@pytest.mark.parametrize(("refine", "channels"), [("sky", 8), ("flux,dishes", 4), ("sky", 4)])
def test_a_small_sample_ends_where_all_the_data_do(tmp_path, rng, monkeypatch, refine, channels):
    """The sample has two of each interval's six times, and at each that many of the sixteen `channels`."""
    field = observed(tmp_path, rng, integrations=6, channels=16)
    jacobians = instances(monkeypatch, Jacobian)
    monkeypatch.setattr("psc_cli.solve.joint.fit.MOST_PASSES", 10)
    monkeypatch.setattr("psc_cli.solve.withheld._FEWEST_TIMES", 1000)
    whole = solved(field, field.wrong, refine)
    assert sample_size(jacobians[-1]) == column(field.ms, "DATA").size
    size = SCANS * 2 * channels * DISHES * (DISHES - 1) // 2
    monkeypatch.setattr("psc_cli.solve.joint.sample.SAMPLE_SIZE", size)
    sampled = solved(field, field.wrong, refine)
    assert sample_size(jacobians[-1]) == 2 * size
    assert sigmas_apart(sampled, whole) < SAME
    assert abs(np.log(sampled.own_error / whole.own_error)) < 0.15


def test_long_intervals_start_thinned_and_end_at_the_same_answer(tmp_path, rng, monkeypatch, caplog):
    field = observed(tmp_path, rng, integrations=16)
    caplog.set_level("DEBUG", "psc")
    staged = solved(field, field.wrong, "flux")
    assert "thinned pass" in caplog.text
    caplog.clear()
    monkeypatch.setattr("psc_cli.solve.joint.fit._THINNING", np.inf)
    plain = solved(field, field.wrong, "flux")
    assert "thinned pass" not in caplog.text
    assert sigmas_apart(staged, plain) < SAME
    assert rms(np.log(staged.errors / plain.errors)) < 0.05


@pytest.mark.parametrize(
    ("refine", "jansky", "is_faint"), [("sky", 0.03, True), ("dishes", 0.03, True), ("dishes", 0.15, False)]
)
def test_a_rest_that_is_not_refitted_ends_where_the_full_fit_does(tmp_path, rng, monkeypatch, refine, jansky, is_faint):
    """With `sky`, a bright rest would leave a fit with other parameters, and so with another answer."""
    field = observed(tmp_path, rng, faint_jansky=jansky)
    components = instances(monkeypatch, Components)
    whole = solved(field, field.sky, refine)
    assert not components[-1].has_rest
    only_the_bright_are_refitted(monkeypatch)
    partial = solved(field, field.sky, refine)
    assert components[-1].left_out == 20
    assert components[-1].has_faint_rest == is_faint
    assert sigmas_apart(partial, whole) < SAME + (np.sqrt(FAINT) if is_faint else 0)  # it has no derivatives


def only_the_bright_are_refitted(monkeypatch):
    monkeypatch.setattr("psc_cli.solve.refitting.ALWAYS_REFITTED", SOURCES)
    monkeypatch.setattr("psc_cli.solve.refitting.MOST_REFITTED", SOURCES)


def test_the_sample_shows_how_far_a_lagging_rest_moves_the_offsets(tmp_path, rng, monkeypatch):
    field = observed(tmp_path, rng, faint_jansky=0.03)
    only_the_bright_are_refitted(monkeypatch)
    fresh = solved(field, field.sky, "sky")
    fits = instances(monkeypatch, JointFit)
    expected = []

    def never_renewed(fit, *_):
        expected.append(fit._model.lag_bias(fit.point, fit._faint, fit._prior) * fit.problem.ranges / ARCSEC)
        return 0.0

    monkeypatch.setattr(JointFit, "_faint_error", never_renewed)
    solve_pointing(field.ms, field.sky.model(squint="none"), PointingSolve("scan", refine="sky"))
    assert not fits[-1]._faint.dishes.any()

    def about_the_mean(offsets):
        by_scan = offsets.reshape(SCANS, DISHES, 2)
        return by_scan - by_scan.mean(axis=1, keepdims=True)

    moved = about_the_mean(builders.offsets(field.ms)[0] - fresh.offsets)
    assert rms(moved - about_the_mean(expected[-1])) < 0.3 * rms(moved)


def test_a_rest_whose_lag_does_no_harm_is_predicted_once(tmp_path, rng, monkeypatch):
    field = observed(tmp_path, rng, channels=16, faint_jansky=0.0005)
    only_the_bright_are_refitted(monkeypatch)
    fits = instances(monkeypatch, JointFit)
    renewed = solved(field, field.sky, "sky")
    assert fits[-1]._faint.dishes.any()
    monkeypatch.setattr("psc_cli.solve.joint.fit._LAG_TRIAL_COST", 0)
    lagging = solved(field, field.sky, "sky")
    assert not fits[-1]._faint.dishes.any()
    assert sigmas_apart(lagging, renewed) < SAME


def with_best_gains(ms, model):
    """The model times the gains of each scan and hand that fit the data best, by alternating least squares."""
    data = column(ms, "DATA")
    weight = column(ms, "WEIGHT")[:, None] * ~column(ms, "FLAG")
    scan = np.unique(column(ms, "SCAN_NUMBER"), return_inverse=True)[1]
    first = column(ms, "ANTENNA1")
    second = column(ms, "ANTENNA2")
    cross = np.zeros((SCANS, DISHES, DISHES, 2), complex)
    power = np.zeros((SCANS, DISHES, DISHES, 2))
    np.add.at(cross, (scan, first, second), (weight * data * model.conj()).sum(axis=1))
    np.add.at(power, (scan, first, second), (weight * abs(model) ** 2).sum(axis=1))
    cross = cross + cross.swapaxes(1, 2).conj()
    power = power + power.swapaxes(1, 2)
    gains = np.ones((SCANS, DISHES, 2), complex)
    for _ in range(200):
        best = np.einsum("spqh,sqh->sph", cross, gains) / np.einsum("spqh,sqh->sph", power, abs(gains) ** 2)
        gains = (gains + best) / 2
    return model * (gains[scan, first] * gains[scan, second].conj())[:, None]


@pytest.mark.parametrize(("integrations", "fit_gains"), [(2, False), (2, True), (16, True)])
def test_chi_square_before_is_that_of_the_model_as_it_was_given(tmp_path, rng, integrations, fit_gains):
    field = observed(tmp_path, rng, integrations)
    ms = field.ms
    if not fit_gains:
        offsets = np.repeat(field.true.reshape(SCANS, DISHES, 1, 2), integrations, axis=0)
        builders.observe(ms, rng, field.sky.seen_by(ms, offsets=offsets), NOISE)
    is_flagged = rng.random(column(ms, "FLAG").shape) < 0.1
    put(ms, "FLAG", is_flagged)
    model = field.wrong.seen_by(ms)
    freedom = 2 * np.count_nonzero(~is_flagged)
    if fit_gains:
        model = with_best_gains(ms, model)
        freedom -= SCANS * 2 * (2 * DISHES - 1)
    expected = (abs(column(ms, "DATA") - model)[~is_flagged] ** 2).sum() / NOISE**2 / freedom
    solve = PointingSolve("scan", refine="sky", fit_gains=fit_gains, robust=False)
    result = solve_pointing(ms, field.wrong.model(squint="none"), solve)
    assert result.chi2_before == pytest.approx(expected, rel=2e-3)
    assert result.chi2_after == pytest.approx(1, abs=0.1)
    assert result.chi2_before > 100


def as_vector(values):
    return Vector(values[None, :4], {"sky": values[4:]})


def as_array(vector):
    return np.append(vector.dishes, vector.shared["sky"])


@pytest.fixture
def linear(rng):
    """A quadratic, and a normal matrix by which some steps are 2.5 times too long and some five times too short."""
    root = rng.normal(size=(8, 8)) + 4 * np.eye(8)
    normal = root @ root.T
    wrong = root / [2.5, 2.5, 1, 1, 1, 1, 0.2, 0.2] @ root.T
    best = 100 * rng.normal(size=8)
    variances = np.linalg.inv(normal).diagonal()

    def minimum(point):
        step = np.linalg.solve(wrong, normal @ (best - as_array(point)))
        return Minimum(Step(as_vector(step), as_vector(wrong @ step), 1), as_vector(variances), 8.0, True)

    def sigmas_left(point):
        return rms((as_array(point) - best) / np.sqrt(variances))

    return SimpleNamespace(start=as_vector(np.zeros(8)), minimum=minimum, sigmas_left=sigmas_left)


def test_accelerated_steps_reach_a_minimum_that_plain_ones_run_away_from(linear):
    history = StepHistory()
    accelerated = linear.start
    plain = linear.start
    for _ in range(20):
        advance = history.advance(accelerated, linear.minimum(accelerated), is_new_objective=False)
        accelerated = accelerated.plus(advance.step)
        plain = plain.plus(linear.minimum(plain).step.vector)
    assert linear.sigmas_left(plain) > linear.sigmas_left(linear.start) > 100
    assert linear.sigmas_left(accelerated) < 0.1
    assert advance.left < 0.1


def test_a_step_that_makes_the_fit_worse_is_shortened(tmp_path, rng, monkeypatch):
    field = observed(tmp_path, rng)
    expected = solved(field, field.wrong, "sky")
    advance = StepHistory.advance
    measure = Passes.measure
    factors = iter([5.0])
    passes = []

    def too_long_at_first(*arguments, **settings):
        found = advance(*arguments, **settings)
        return found._replace(step=found.step.times(next(factors, 1.0)))

    def recorded(self, task, pool):
        found = measure(self, task, pool)
        if task.position.interval is self.problem.intervals[0]:
            passes.append(SimpleNamespace(point=as_array(task.position.point), chi2=found.misfit.squared.sum()))
        return found

    monkeypatch.setattr(StepHistory, "advance", too_long_at_first)
    monkeypatch.setattr(Passes, "measure", recorded)
    found = solved(field, field.wrong, "sky")
    start, too_far, shortened = passes[:3]
    assert too_far.chi2 > start.chi2 > shortened.chi2
    fractions = (shortened.point - start.point) / (too_far.point - start.point)
    assert 0 < fractions[0] <= 0.5
    np.testing.assert_allclose(fractions, fractions[0], rtol=1e-9)
    assert sigmas_apart(found, expected) < SAME


def test_a_step_that_beats_the_last_cycle_but_one_is_kept(tmp_path, rng, monkeypatch):
    """The second step goes half of the way back to the start. A monotone line search would shorten it."""
    field = observed(tmp_path, rng)
    expected = solved(field, field.wrong, "sky")
    advance = StepHistory.advance
    starts = []

    def halfway_back_at_the_second(history, point, *arguments, **settings):
        found = advance(history, point, *arguments, **settings)
        starts.append(point)
        if len(starts) == 2:
            return found._replace(step=starts[0].plus(point, -1).times(0.5))
        return found

    monkeypatch.setattr(StepHistory, "advance", halfway_back_at_the_second)
    found = solved(field, field.wrong, "sky")
    first, second, third = (as_array(start) for start in starts[:3])
    np.testing.assert_allclose(third, (first + second) / 2, rtol=1e-9, atol=1e-12)
    assert sigmas_apart(found, expected) < SAME
