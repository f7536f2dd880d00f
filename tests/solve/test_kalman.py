"""The smoother against the dense algebra of a Gaussian process."""

import numpy as np
import pytest
from scipy.linalg import block_diag

from psc_cli.solve.joint.kalman import Process, Smoother

TIMES, M, C = 7, 4, 3


def dense_prior(process, times):
    lag = np.sqrt(3) * abs(times[:, None] - times)[..., None] / process.time_scale
    earlier = np.minimum.outer(np.arange(TIMES), np.arange(TIMES))
    each = process.constant + process.drift * (1 + lag) * np.exp(-lag) + np.cumsum(process.jumps, axis=0)[earlier]
    prior = np.einsum("ic,stc,jc->sitj", process.loading, each, process.loading).reshape(TIMES * M, -1)
    return prior + np.diag(np.tile(process.white, TIMES))


@pytest.fixture(params=range(4))
def case(request):
    rng = np.random.default_rng(request.param)
    jumps = rng.random((TIMES, C)) * (rng.random((TIMES, C)) < 0.2)
    process = Process(
        rng.normal(size=(M, C)), rng.random(M) * [1, 0, 1, 0], *rng.random((2, C)), rng.uniform(1, 30, C), jumps
    )
    times = np.cumsum(rng.choice([0, 0.1, 3, 40], TIMES))
    roots = rng.normal(size=(TIMES, M, M - 1)) * (rng.random((TIMES, 1, 1)) < 0.8)  # singular, and some empty
    return process, times, roots @ roots.mT, rng.normal(size=(TIMES, M))


def test_means_and_covariances(case):
    process, times, information, estimates = case
    prior, smoother = dense_prior(process, times), Smoother(process, times, information)
    posterior = prior @ np.linalg.inv(np.eye(TIMES * M) + block_diag(*information) @ prior)
    np.testing.assert_allclose(smoother.solve(estimates[..., None]).ravel(), posterior @ estimates.ravel(), atol=1e-9)
    blocks = np.einsum("titj->tij", posterior.reshape(TIMES, M, TIMES, M))
    np.testing.assert_allclose(smoother.covariances(), blocks, atol=1e-9)


def test_the_evidence(case):
    process, times, information, estimates = case
    data = block_diag(*information)
    shrink = np.linalg.inv(np.eye(TIMES * M) + data @ dense_prior(process, times))
    expected = (np.linalg.slogdet(shrink)[1] - estimates.ravel() @ shrink @ data @ estimates.ravel()) / 2
    assert Smoother(process, times, information).evidence(information, estimates) == pytest.approx(expected)


def test_the_gain_of_a_jump_is_that_of_allowing_it(case):
    process, times, information, estimates = case
    data, sides = block_diag(*information), information @ estimates[..., None]

    def misfit(jumps):
        prior = dense_prior(process._replace(jumps=jumps), times)
        return estimates.ravel() @ np.linalg.solve(np.eye(TIMES * M) + data @ prior, sides.ravel())

    expected = [misfit(process.jumps) - misfit(process.jumps + row[:, None]) for row in np.eye(TIMES)]
    np.testing.assert_allclose(Smoother(process, times, information).jump_gains(sides), expected, atol=1e-8)


def test_precise_data_under_a_wide_common_prior_keep_their_digits(rng):
    """Nine dishes that hardly differ, and a common offset of which nothing is known. None changes in time."""
    dishes, times, own, common = 9, 3, 1e-9, 1.0
    roots = rng.normal(size=(times, dishes, 2 * dishes))
    information = 1e8 * roots @ roots.mT
    loading = np.column_stack([np.eye(dishes), np.ones(dishes)])
    constant = np.append(np.full(dishes, own), common)
    process = Process(
        loading, np.zeros(dishes), constant, 0 * constant, np.ones(dishes + 1), np.zeros((times, dishes + 1))
    )
    prior_precision = (np.eye(dishes) - common / (own + dishes * common)) / own
    expected = np.linalg.inv(information.sum(axis=0) + prior_precision)
    for covariance in Smoother(process, np.arange(times, dtype=float), information).covariances():
        np.testing.assert_allclose(covariance, expected, atol=0.02 * expected.max())
