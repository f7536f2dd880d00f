import numpy as np
import pytest

from psc_cli.solve.equations import Equations, Layout, State, Sums
from psc_cli.solve.optimiser import eliminate


def problem(rng, mode, terms):
    rank, pairs = 1 + (mode == "full"), np.array([[0, 1], [2, 0], [1, 2], [1, 3], [3, 2]])
    layout = Layout(mode, 4, pairs, np.arange(8 * terms).reshape(2, 4, terms))
    vectors = rng.normal(size=(4, rank**2, 5, 30, rank**2 * (1 + 2 * terms) + 1, 2)) @ [1, 1j]
    sums = Sums(vectors.conj().swapaxes(-1, -2) @ vectors, np.full((4, rank**2, 5), 30.0), rng.normal(size=8 * terms))
    gains = rng.normal(size=(4, 4, rank, rank, 2)) @ [1, 1j]
    state = State(gains / abs(gains) if mode == "phase" else gains, rng.normal(size=8 * terms))
    return Equations(layout, sums, rng.random(8 * terms)), state


@pytest.mark.parametrize(("mode", "terms"), [("none", 2), ("phase", 0), ("diagonal", 2), ("diagonal", 3), ("full", 0)])
def test_the_slope_is_the_gradient_of_the_cost(rng, mode, terms):
    equations, state = problem(rng, mode, terms)
    normal = equations.normal(state)
    local, shared = (1e-6 * rng.normal(size=slope.shape) for slope in (normal.local_slope, normal.shared_slope))
    ahead, behind = (equations.cost(equations.moved(state, sign * local, sign * shared)).sum() for sign in (1, -1))
    assert (behind - ahead) / 4 == pytest.approx(
        (local * normal.local_slope).sum() + shared @ normal.shared_slope, rel=1e-5
    )


def test_eliminating_the_blocks_solves_the_whole_system(rng):
    equations, state = problem(rng, "diagonal", 2)
    normal = equations.normal(state)
    whole = np.zeros((48, 48))
    for block in range(4):
        own = slice(8 * block, 8 * block + 8)
        whole[own, own], whole[own, 32:], whole[32:, own] = (
            normal.local[block],
            normal.cross[block],
            normal.cross[block].T,
        )
    whole[32:, 32:] = normal.shared
    expected = np.linalg.solve(
        whole + 0.01 * np.diag(np.diag(whole)), np.append(normal.local_slope, normal.shared_slope)
    )
    reduced = eliminate(normal, 0.01)
    shared = np.linalg.solve(reduced.matrix, reduced.slope)
    np.testing.assert_allclose(np.append(reduced.own - reduced.coupling @ shared, shared), expected, rtol=1e-8)
