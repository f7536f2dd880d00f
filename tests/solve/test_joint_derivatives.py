"""The derivatives of a joint fit, for every kind of parameter and away from the nominal model."""

from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import pytest

from psc_cli import registry
from psc_cli.ms.dataset import open_set
from psc_cli.options import PointingSolve, Resources
from psc_cli.running.pool import open_pool
from psc_cli.solve.job import SolveJob
from psc_cli.solve.joint.jacobian import Jacobian, Surveyed
from psc_cli.solve.joint.model import ModelChange
from psc_cli.solve.joint.parameters import DishParameters
from psc_cli.solve.joint.passes import Measure, Position
from psc_cli.solve.joint.problem import Vector
from psc_cli.solve.joint.sample import plan_cells
from psc_cli.solve.joint.subspace import subspace_of
from tests import builders, reference
from tests.reference import column, put, rms

DISHES = 7
NUDGE = 0.1  # of a typical value
TYPICAL = {"turning": 1e-3, "beam shift": 2e-4}  # radians; any other parameter is typically 0.02 of its unit
# Delays are eliminated with the gains, so they have no columns in the Jacobian.
REFINEMENTS = [*(name for name in registry.names() if name != "delays"), "all", "flux,dishes,baselines"]

every_refinement = pytest.mark.parametrize("refine", REFINEMENTS)
both_fluxes = pytest.mark.parametrize("flux", ["intrinsic", "apparent"])


@pytest.fixture(scope="module")
def field(tmp_path_factory):
    """One interval in which the dishes turn, with uneven weights, flags, and some baselines stored in reverse."""
    rng = np.random.default_rng(5)
    track = {"antennas": DISHES, "duration": "30min", "integration": "10min", "hour_angle": 0, "bandwidth": "400MHz"}
    ms = builders.empty_set(tmp_path_factory.mktemp("field") / "a.ms", **track)
    first = column(ms, "ANTENNA1")
    second = column(ms, "ANTENNA2")
    is_reversed = (first + second) % 3 == 0
    put(ms, "UVW", column(ms, "UVW") * np.where(is_reversed, -1, 1)[:, None])
    put(ms, "ANTENNA1", np.where(is_reversed, second, first))
    put(ms, "ANTENNA2", np.where(is_reversed, first, second))
    sky = builders.random_sky(ms, rng, 12)
    gains = np.exp(rng.normal(size=(1, DISHES, 2, 2)) @ [0.05, 0.05j])
    builders.observe(ms, rng, reference.with_gains(ms, sky.seen_by(ms), gains), 0.1)
    put(ms, "WEIGHT", column(ms, "WEIGHT") * rng.uniform(0.3, 3, (len(first), 2)))
    put(ms, "FLAG", rng.random((len(first), 4, 2)) < 0.1)
    return SimpleNamespace(ms=ms, sky=sky)


@contextmanager
def planned(field, refine, flux, *, fit_gains=False, smearing=False):
    model = field.sky.model(sky_flux=flux, squint="60,-20", smearing=smearing)
    solve = PointingSolve("all", refine=refine, refine_sources=8, fit_gains=fit_gains, robust=False)
    with open_set(field.ms) as ms, open_pool(Resources(threads=1)) as pool:
        passes = SolveJob(ms, model, solve, "PSC_POINTING", None, (), None).recipe.plan(ms, pool).joint
        problem = passes.problem
        (interval,) = problem.intervals
        (cells,) = plan_cells([interval], len(problem.layout.pairs), every_window=problem.needs_every_window)

        def measure(point):
            own = point._replace(dishes=point.dishes[0])
            return passes.measure(Measure(Position(interval, own, own), cells), pool)

        def jacobian(point):
            return Jacobian(problem, point, [Surveyed(interval, cells, measure(point).weights, 1.0)], pool)

        chunk = ms.chunk(ms.pieces(1 << 20)[0])
        yield SimpleNamespace(problem=problem, measure=measure, jacobian=jacobian, chunk=chunk)


def typical(problem, rng):
    """Random values of all the parameters."""
    shared = {kind.name: TYPICAL.get(kind.name, 0.02) * rng.normal(size=kind.size) for kind in problem.shared}
    return Vector(0.02 * rng.normal(size=(1, len(problem.ranges))), shared)


def nudges(problem, rng):
    """A small step in each kind alone, by name."""
    step = typical(problem, rng).times(NUDGE)
    found = {}
    for kind in problem.by_interval:
        found[kind.name] = problem.zeros()
        found[kind.name].dishes[:, kind.index] = step.dishes[:, kind.index]
    for kind in problem.shared:
        found[kind.name] = problem.zeros()
        found[kind.name].shared[kind.name] = step.shared[kind.name]
    return found


def predicted(problem, point, chunk):
    """(row, correlation, channel), by the plain forward model and without the factors on the baselines."""
    placed = problem.point(point.shared)
    dish = (problem.spread(point.dishes[0]) + placed.dish[:, None])[None]
    for motion in placed.motions:
        dish = dish + motion(problem.intervals[0], chunk)
    return problem.forward.refined(placed.refinement).predict(chunk, dish[:, :, None])[:, :, 0].astype(complex)


def factors(problem, point, chunk):
    """(row, correlation, channel)."""
    found = np.ones((len(chunk.rows), 2, 1), complex)
    for layer in problem.point(point.shared).factors:
        if layer.kind == "bandpass":
            gains = layer.value[chunk.channels].transpose(1, 2, 0)
            found = found * gains[chunk.antenna1] * gains[chunk.antenna2].conj()
        else:
            found = found * layer.value[0, chunk.antenna1, chunk.antenna2, :, None]
    return found


def central_difference(problem, point, step, chunk):
    ahead, behind = (
        predicted(problem, own, chunk) * factors(problem, own, chunk)
        for own in (point.plus(step), point.plus(step, -1))
    )
    return (ahead - behind) / 2


def applied(problem, piece, step):
    """The change of a piece's visibilities, by the Jacobian."""
    change = ModelChange(dish=problem.spread(step.dishes[0])[None])
    for kind in problem.shared:
        change = change.plus(kind.change(step.shared[kind.name], piece.at))
    return piece.apply(change)


@every_refinement
@both_fluxes
def test_the_gradient_of_a_pass_matches_finite_differences_of_the_prediction(field, rng, refine, flux):
    weight = (column(field.ms, "WEIGHT")[:, None] * ~column(field.ms, "FLAG")).mT
    with planned(field, refine, flux, smearing=True) as case:
        problem = case.problem
        point = typical(problem, rng)
        gradient = case.measure(point).gradient
        model = predicted(problem, point, case.chunk) * factors(problem, point, case.chunk)
        weighted = weight * (column(field.ms, "DATA").mT - model)
        for name, step in nudges(problem, rng).items():
            change = central_difference(problem, point, step, case.chunk)
            expected = np.vdot(weighted, change).real
            size = max(abs(expected), np.linalg.norm(weighted * change))  # the terms of the sum may cancel
            assert abs(gradient.dot(step) - expected) < 3e-3 * size, name


@every_refinement
def test_with_free_gains_it_is_the_slope_of_the_least_chi_square(field, rng, refine):
    with planned(field, refine, "intrinsic", fit_gains=True) as case:
        point = typical(case.problem, rng)
        gradient = case.measure(point).gradient
        for name, nudge in nudges(case.problem, rng).items():
            step = nudge.times(0.3)  # chi-square curves more than the prediction does
            ahead = case.measure(point.plus(step)).misfit.squared.sum()
            behind = case.measure(point.plus(step, -1)).misfit.squared.sum()
            rounding = 1e-7 * ahead
            assert gradient.dot(step) == pytest.approx((behind - ahead) / 4, rel=0.01, abs=rounding), name


@every_refinement
@both_fluxes
def test_the_samples_jacobian_matches_finite_differences_of_the_prediction(field, rng, refine, flux):
    with planned(field, refine, flux) as case:
        problem = case.problem
        point = typical(problem, rng)
        piece = case.jacobian(point).pieces[0]
        chunk = piece.at.chunk
        for name, step in nudges(problem, rng).items():
            expected = central_difference(problem, point, step, chunk)
            found = applied(problem, piece, step) * factors(problem, point, chunk)
            is_lumped = any(kind.changes_responses for kind in problem.shared if kind.name == name)
            assert rms(found - expected) < (0.02 if is_lumped else 3e-3) * rms(expected), name


@every_refinement
@both_fluxes
def test_the_samples_jacobian_has_its_transpose(field, rng, refine, flux):
    with planned(field, refine, flux) as case:
        problem = case.problem
        pieces = case.jacobian(typical(problem, rng)).pieces
        assert len(pieces) == 3
        for piece in pieces:
            data = (rng.normal(size=(*piece.weight.shape, 2)) @ [1, 1j]).astype(np.complex64)
            gradient = problem.gradient(piece.transposed(data, fluxes=True), piece.at)
            for name, step in nudges(problem, rng).items():
                change = applied(problem, piece, step).astype(complex)
                assert abs(gradient.dot(step) - np.vdot(data, change).real) < 1e-4 * np.linalg.norm(change), name


def without_gains(pieces, change):
    """What a least-squares fit of the gains leaves of a `change` of each piece, on the roots of the weights."""
    design = []
    for piece in pieces:
        first, second = (np.eye(DISHES)[own][:, None, None, None] for own in piece.incidence[:2])
        by_hand = (np.sqrt(piece.weight) * piece.predicted)[..., None, None] * np.eye(2)[:, None, :, None]
        columns = np.concatenate([by_hand * (first + second), 1j * by_hand * (first - second)], axis=-1)
        slopes = (columns[..., DISHES:].sum(axis=-2) * piece.incidence.rates[:, None]).reshape(piece.weight.size, -1)
        design.append(np.hstack([columns.reshape(piece.weight.size, -1), slopes]))
    weighted = np.concatenate(
        [(np.sqrt(piece.weight) * own).ravel() for piece, own in zip(pieces, change, strict=True)]
    )
    matrix = np.concatenate([np.concatenate(design).real, np.concatenate(design).imag])
    values = np.concatenate([weighted.real, weighted.imag])
    return values - matrix @ np.linalg.lstsq(matrix, values, rcond=1e-9)[0]


def normal_product(jacobian, vector):
    return jacobian.normal_product(vector.shared, lambda _: vector.dishes)[1]


def step_along(problem, subspaces, rng):
    """A random step within the subspaces, and its coordinates: those of the dishes, and then of each direction."""
    step = typical(problem, rng)
    for kind in problem.shared:
        if kind not in subspaces:
            step.shared[kind.name][:] = 0
    coordinates = [step.dishes[0]]
    for kind, subspace in subspaces.items():
        along = rng.normal(size=subspace.vectors.shape[1])
        along *= rms(step.shared[kind.name]) / rms(subspace.vectors @ along)
        step.shared[kind.name] = subspace.vectors @ along
        coordinates.append(along)
    return step, np.concatenate(coordinates)


@every_refinement
def test_the_normal_matrix_is_that_of_the_jacobian_with_the_gains_eliminated(field, rng, refine):
    with planned(field, refine, "apparent", fit_gains=True) as case:
        problem = case.problem
        jacobian = case.jacobian(typical(problem, rng))
        subspaces = {
            kind: subspace_of(kind, jacobian) for kind in problem.shared if not isinstance(kind, DishParameters)
        }
        directions = sum(subspace.vectors.shape[1] for subspace in subspaces.values())
        normals = jacobian.normals([subspace.columns for subspace in subspaces.values()], directions)
        steps, coordinates = zip(*(step_along(problem, subspaces, rng) for _ in range(3)), strict=True)
        pieces = jacobian.pieces
        left = np.array([without_gains(pieces, [applied(problem, piece, step) for piece in pieces]) for step in steps])
        products = [[first.dot(normal_product(jacobian, second)) for second in steps] for first in steps]
    expected = left @ left.T
    matrix = np.block([[normals.dishes[0], normals.cross[0]], [normals.cross[0].T, normals.shared]])
    explicit = coordinates @ matrix @ np.transpose(coordinates)
    assert rms(products - expected) < 1e-4 * rms(expected)
    assert rms(explicit - expected) < 1e-4 * rms(expected)
