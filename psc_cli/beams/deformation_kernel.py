"""The far field of a sum of Zernike polynomials."""

import numpy as np

from psc_cli.kernels.jit import lean_kernel
from psc_cli.kernels.simd import HALF, fill_half, floor, load_half, lookup, product, smaller, sqrt, store


@lean_kernel
def add_far_fields(
    cubics: np.ndarray,
    scales: np.ndarray,
    coefficients: np.ndarray,
    antennas: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    centres: np.ndarray,
    basis: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add sum over n and m of c[n, m] 2 J_(n+1)(u) / u (cos or sin)(m angle) to each term of the diagonal of `out`.

    cubics: (n, step, 4), those radial functions against u in table steps; scales (channel,) gives steps per radian.
    coefficients: (antenna, channel, term, part, mode). Modes run over m, then n = m, m + 2, ..., then cos and sin.
    basis: scratch (mode + n, HALF). For the rest see `Request`.
    """
    orders = len(cubics)
    last = cubics.shape[1] - 1
    modes = coefficients.shape[4]
    for antenna in antennas:
        for channel in range(len(scales)):
            series = coefficients[antenna, channel]
            for hand in range(min(out.shape[2], 2)):
                cells = out[antenna, channel, hand]
                for k in range(0, x.shape[1], HALF):
                    dx = load_half(x, (antenna, k)) - centres[antenna, channel, hand, 0] + 1e-12
                    dy = load_half(y, (antenna, k)) - centres[antenna, channel, hand, 1]
                    distance = sqrt(dx * dx + dy * dy + 1e-30)
                    radius = smaller(distance * scales[channel], last)
                    step = floor(radius)
                    t = radius - step
                    for n in range(orders):
                        c0, c1, c2, c3 = lookup(cubics[n], step)
                        store(basis, (modes + n, 0), c0 + t * (c1 + t * (c2 + t * c3)))
                    turn = (dx / distance, dy / distance)
                    harmonic = (fill_half(1), fill_half(0))
                    mode = 0
                    for m in range(orders):
                        for n in range(m, orders, 2):
                            for side in range(2 if m else 1):
                                store(basis, (mode, 0), load_half(basis, (modes + n, 0)) * harmonic[side])
                                mode += 1
                        harmonic = product(harmonic, turn)
                    for term in range(len(series)):
                        r0 = load_half(cells, (term, 0, k))
                        i0 = load_half(cells, (term, 1, k))
                        r1 = i1 = fill_half(0)
                        for j in range(0, modes, 2):  # an even number; two sums keep the pipes busy
                            first = load_half(basis, (j, 0))
                            second = load_half(basis, (j + 1, 0))
                            r0 = r0 + first * series[term, 0, j]
                            i0 = i0 + first * series[term, 1, j]
                            r1 = r1 + second * series[term, 0, j + 1]
                            i1 = i1 + second * series[term, 1, j + 1]
                        store(cells, (term, 0, k), r0 + r1)
                        store(cells, (term, 1, k), i0 + i1)
