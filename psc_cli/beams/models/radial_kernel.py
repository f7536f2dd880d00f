"""The kernel behind `RadialBeam`.

The profile is a set of overlapping pieces, each a polynomial in t = (r^2 - middle) scale for |t| <= 1. A direction lies
at nearly the same radius for every dish, hand and channel, so its piece is looked up once, and again only when some
direction has left its own.
"""

from typing import Any

import numpy as np

from psc_cli.kernels.jit import helper, lean_kernel
from psc_cli.kernels.simd import HALF, LANES, fill, larger, load, load_half, lookup, rint, smaller, sqrt, store, total

DEGREE = 7
# A piece's columns after its coefficients, of which the constant is first.
MIDDLE = DEGREE + 1
SCALE = DEGREE + 2
COLUMNS = 12  # in whole groups of four, for `lookup`


@helper
def _choose(pieces: Any, x: Any, y: Any, frame: Any, chosen: Any) -> None:
    """Copy the piece that is centred nearest to each direction into `chosen` (column, direction)."""
    x0, y0, sx, sy = frame
    for k in range(0, len(x), HALF):
        dx = (x0 - load_half(x, (k,))) * sx
        dy = (y0 - load_half(y, (k,))) * sy
        nearest = rint(smaller(sqrt(dx * dx + dy * dy), pieces.shape[1] - 1))
        for group in range(len(pieces)):
            columns = lookup(pieces[group], nearest)
            for column in range(4):
                store(chosen, (4 * group + column, k), columns[column])


@helper
def _evaluate(chosen: Any, last: int, x: Any, y: Any, frame: Any, out: Any) -> bool:
    """Fill `out` (term, part, direction). Gives whether every direction lay within its piece."""
    x0, y0, sx, sy = frame
    furthest = fill(1)
    for k in range(0, len(x), LANES):
        dx = (x0 - load(x, (k,))) * sx
        dy = (y0 - load(y, (k,))) * sy
        t = (smaller(dx * dx + dy * dy, last * last) - load(chosen, (MIDDLE, k))) * load(chosen, (SCALE, k))
        furthest = larger(t * t, furthest)
        slope = load(chosen, (DEGREE, k))
        value = slope * t + load(chosen, (DEGREE - 1, k))
        if len(out) > 1:
            for power in range(DEGREE - 2, -1, -1):
                slope = slope * t + value
                value = value * t + load(chosen, (power, k))
            slope = slope * load(chosen, (SCALE, k))
            store(out, (1, 0, k), slope * dx * (sx + sx))
            store(out, (2, 0, k), slope * dy * (sy + sy))
        else:
            for power in range(DEGREE - 2, -1, -1):
                value = value * t + load(chosen, (power, k))
        store(out, (0, 0, k), value)
    return total(furthest, furthest).real < LANES + 0.01


@lean_kernel
def sample_radial(
    pieces: np.ndarray,
    scales: np.ndarray,
    antennas: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    centres: np.ndarray,
    chosen: np.ndarray,
    out: np.ndarray,
) -> None:
    """E = f(r) with r^2 = ((x - x0) sx)^2 + ((y - y0) sy)^2, and dE/dx0 and dE/dy0 if `out` has three terms or more.

    pieces: (group, piece, 4), where piece n is centred on r = n. scales: (channel, hand, 2), sx and sy.
    chosen: float32 scratch (COLUMNS, direction). For the rest see `Request`.
    """
    last = pieces.shape[1] - 1
    has_chosen = False
    for channel in range(len(scales)):
        for antenna in antennas:
            for hand in range(min(out.shape[2], 2)):
                centre = centres[antenna, channel, hand]
                scale = scales[channel, hand]
                element = out[antenna, channel, hand]
                frame = centre[0], centre[1], scale[0], scale[1]
                if not has_chosen or not _evaluate(chosen, last, x[antenna], y[antenna], frame, element):
                    _choose(pieces, x[antenna], y[antenna], frame, chosen)
                    _evaluate(chosen, last, x[antenna], y[antenna], frame, element)
                    has_chosen = True
