"""The sum over directions that both engines end with: fringes times the two antennas' beams."""

from typing import Any, NamedTuple

import numpy as np

from psc_cli.jit import helper
from psc_cli.simd import HALF, LANES, fill, fill_half, load, load_half, product, total


class Products(NamedTuple):
    """Correlation `target[k]` receives `weight[k]` times the sum of fringe E_p[first[k]] conj(E_q[second[k]])."""

    first: np.ndarray
    second: np.ndarray
    target: np.ndarray
    weight: np.ndarray


@helper
def _real_value(fringes: Any, beams: Any, f: int, c: int, p: int, q: int, i: int, j: int, sums: Any) -> None:
    real = imaginary = fill(0)
    for k in range(0, beams.shape[5], LANES):
        both = load(beams, (p, c, i, 0, 0, k)) * load(beams, (q, c, j, 0, 0, k))
        real += both * load(fringes, (f, 0, k))
        imaginary += both * load(fringes, (f, 1, k))
    sums[0] = total(real, imaginary)


@helper
def _real_slopes(fringes: Any, beams: Any, f: int, c: int, p: int, q: int, i: int, j: int, sums: Any) -> None:
    vr = vi = pxr = pxi = pyr = pyi = qxr = qxi = qyr = qyi = fill_half(0)
    for k in range(0, beams.shape[5], HALF):
        real, imaginary = load_half(fringes, (f, 0, k)), load_half(fringes, (f, 1, k))
        ep, eq = load_half(beams, (p, c, i, 0, 0, k)), load_half(beams, (q, c, j, 0, 0, k))
        ar, ai = real * eq, imaginary * eq
        dx, dy = load_half(beams, (p, c, i, 1, 0, k)), load_half(beams, (p, c, i, 2, 0, k))
        vr, vi = vr + ar * ep, vi + ai * ep
        pxr, pxi, pyr, pyi = pxr + ar * dx, pxi + ai * dx, pyr + ar * dy, pyi + ai * dy
        ar, ai = real * ep, imaginary * ep
        dx, dy = load_half(beams, (q, c, j, 1, 0, k)), load_half(beams, (q, c, j, 2, 0, k))
        qxr, qxi, qyr, qyi = qxr + ar * dx, qxi + ai * dx, qyr + ar * dy, qyi + ai * dy
    sums[0], sums[1], sums[2] = total(vr, vi), total(pxr, pxi), total(pyr, pyi)
    sums[3], sums[4] = total(qxr, qxi), total(qyr, qyi)


@helper
def _complex(fringes: Any, beams: Any, f: int, c: int, p: int, q: int, i: int, j: int, sums: Any) -> None:
    terms = beams.shape[3]
    for term in range(2 * terms - 1):
        left, right = (term, 0) if term < terms else (0, term - terms + 1)
        real = imaginary = fill(0)
        for k in range(0, beams.shape[5], LANES):
            pr, pi = load(beams, (p, c, i, left, 0, k)), load(beams, (p, c, i, left, 1, k))
            qr, qi = load(beams, (q, c, j, right, 0, k)), load(beams, (q, c, j, right, 1, k))
            ar, ai = product(pr * qr + pi * qi, pi * qr - pr * qi, load(fringes, (f, 0, k)), load(fringes, (f, 1, k)))
            real, imaginary = real + ar, imaginary + ai
        sums[term] = total(real, imaginary)


@helper
def contract(
    fringes: Any,
    beams: Any,
    products: Any,
    p: int,
    q: int,
    start: int,
    stop: int,
    sums: Any,
    out: Any,
    row: int,
    at: int,
) -> None:
    """Add one row's channels `start` to `stop` of a tile, whose first channel is `at`, to `out`.

    fringes: float32 (channel - start, part, direction).
    beams: float32 (antenna, channel, element, term, part, direction); a real beam has one term or three.
    out: complex64 (row, correlation, term, channel): the value, then derivatives for antenna p, then for q.
    sums: complex64 scratch, one for each term of `out`.
    """
    for c in range(start, stop):
        for k in range(len(products.target)):
            i, j = products.first[k], products.second[k]
            if k == 0 or i != products.first[k - 1] or j != products.second[k - 1]:
                if beams.shape[4] == 2:
                    _complex(fringes, beams, c - start, c, p, q, i, j, sums)
                elif beams.shape[3] == 1:
                    _real_value(fringes, beams, c - start, c, p, q, i, j, sums)
                else:
                    _real_slopes(fringes, beams, c - start, c, p, q, i, j, sums)
            for term in range(len(sums)):
                out[row, products.target[k], term, at + c] += products.weight[k] * sums[term]
