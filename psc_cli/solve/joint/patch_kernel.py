"""The visibilities of a few patches of sky, to first order in a change d of the antennas' responses A towards them.

    dV_pq = sum over the patches of U_pq (d_p conj(A_q) + A_p conj(d_q))

unbeamed: U, float32 (row, channel, part, patch). responses, changes: float32 (antenna, channel, correlation, part,
patch). The patches fill whole vectors. Visibilities are complex64 (row, correlation, channel).
"""

from typing import Any

import numpy as np

from psc_cli.engines.fringe_kernel import get, put
from psc_cli.kernels.jit import helper, lean_kernel
from psc_cli.kernels.simd import LANES, fill, product, total


@helper
def _conjugate(value: Any) -> Any:
    return value[0], 0.0 - value[1]


@helper
def _plus(first: Any, second: Any) -> Any:
    return first[0] + second[0], first[1] + second[1]


@lean_kernel
def add_patch_changes(
    antenna1: np.ndarray,
    antenna2: np.ndarray,
    unbeamed: np.ndarray,
    responses: np.ndarray,
    changes: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add dV to `out`."""
    for row, k, channel in np.ndindex(out.shape):
        p = antenna1[row]
        q = antenna2[row]
        sums = fill(0), fill(0)
        for j in range(0, unbeamed.shape[3], LANES):
            first = product(get(changes[p, channel, k], 0, j), _conjugate(get(responses[q, channel, k], 0, j)))
            second = product(get(responses[p, channel, k], 0, j), _conjugate(get(changes[q, channel, k], 0, j)))
            sums = _plus(sums, product(get(unbeamed[row, channel], 0, j), _plus(first, second)))
        out[row, k, channel] += total(sums[0], sums[1])


@lean_kernel
def add_patch_gradient(
    antenna1: np.ndarray,
    antenna2: np.ndarray,
    unbeamed: np.ndarray,
    responses: np.ndarray,
    weighted: np.ndarray,
    out: np.ndarray,
) -> None:
    """The adjoint: add G, in the shape of the changes, to `out`. Then Re sum conj(weighted) dV = Re sum conj(G) d."""
    for row, k, channel in np.ndindex(weighted.shape):
        p = antenna1[row]
        q = antenna2[row]
        value = fill(weighted[row, k, channel].real), fill(weighted[row, k, channel].imag)
        first = out[p, channel, k]
        second = out[q, channel, k]
        for j in range(0, unbeamed.shape[3], LANES):
            both = product(value, _conjugate(get(unbeamed[row, channel], 0, j)))
            put(first, 0, j, _plus(get(first, 0, j), product(both, get(responses[q, channel, k], 0, j))))
            put(second, 0, j, _plus(get(second, 0, j), product(_conjugate(both), get(responses[p, channel, k], 0, j))))
