"""The kernel behind `SampledBeam`."""

from typing import Any

import numpy as np

from psc_cli.kernels.jit import helper, kernel
from psc_cli.kernels.simd import HALF, fill_half, floor, larger, load, load_half, lookup, smaller, store

_BLOCK = 128  # directions whose intermediate sums stay in the first-level cache


@helper
def _locate(position: Any, half: int) -> tuple[Any, Any]:
    """The first of the four nodes around a position counted from the table's middle, and the fraction of a step."""
    position = smaller(larger(position, 1 - half), half - 2)
    whole = floor(position)
    return whole + (half - 1), position - whole


@helper
def _weights(t: Any) -> tuple[Any, Any, Any, Any]:
    s = 1.0 - t
    return s * s * s * (1 / 6), 2 / 3 + t * t * (0.5 * t - 1.0), 2 / 3 + s * s * (0.5 * s - 1.0), t * t * t * (1 / 6)


@helper
def _slopes(t: Any, scale: float) -> tuple[Any, Any, Any, Any]:
    s = 1.0 - t
    return s * s * (-0.5 * scale), t * (1.5 * t - 2.0) * scale, s * (2.0 - 1.5 * s) * scale, t * t * (0.5 * scale)


@helper
def _mix(weights: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    return weights[0] * a + weights[1] * b + weights[2] * c + weights[3] * d


@helper
def _column(table: np.ndarray, row: int, k: int) -> tuple[Any, Any, Any, Any]:
    return table[row, k], table[row + 1, k], table[row + 2, k], table[row + 3, k]


@helper
def _finish(sums: np.ndarray, rows: Any, weights: Any, out: np.ndarray, where: Any, leakage: bool) -> None:
    """Sum along x for half a vector of directions, and write one term of one row of the Jones matrix."""
    antenna, channel, hand, term, k = where
    a = lookup(sums, rows)
    b = lookup(sums, rows + 1)
    c = lookup(sums, rows + 2)
    d = lookup(sums, rows + 3)
    store(out, (antenna, channel, hand, term, 0, k), _mix(weights, a[0], b[0], c[0], d[0]))
    if out.shape[4] > 1:
        store(out, (antenna, channel, hand, term, 1, k), _mix(weights, a[1], b[1], c[1], d[1]))
    if leakage:
        store(out, (antenna, channel, hand + 2, term, 0, k), _mix(weights, a[2], b[2], c[2], d[2]))
        if out.shape[4] > 1:
            store(out, (antenna, channel, hand + 2, term, 1, k), _mix(weights, a[3], b[3], c[3], d[3]))


@helper
def _patch(table: np.ndarray, at: int, stride: int) -> tuple[Any, Any, Any, Any]:
    """Four rows of four neighbouring nodes; each row fills one vector."""
    far = at + 2 * stride
    return load(table, (at,)), load(table, (at + stride,)), load(table, (far,)), load(table, (far + stride,))


@kernel
def sample_planes(
    lower: np.ndarray,
    upper: np.ndarray,
    channels: np.ndarray,
    fractions: np.ndarray,
    scales: np.ndarray,
    leakage: bool,
    antennas: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    centres: np.ndarray,
    out: np.ndarray,
) -> None:
    """Cubic B-splines through two frequency planes, blended, for the `channels` that lie between them.

    lower, upper: float32 coefficients (hand, y, x, 4): the real and imaginary parts of that hand's diagonal element,
    then of its leakage. They are square, centred on the middle node, and zero in the outer four.
    shares (channel,) is the weight of `upper`, and scales (channel,) nodes per radian. For the rest see `Request`.
    """
    half = lower.shape[1] // 2
    stride = 4 * lower.shape[2]
    derivatives = out.shape[3] > 1
    lanes = 4 * np.arange(HALF).astype(np.float32)
    nodes = np.empty(_BLOCK, np.float32)
    across = np.empty(_BLOCK, np.float32)
    along = np.empty((8, _BLOCK), np.float32)
    sums = np.empty((4 * _BLOCK, 4), np.float32)
    rises = np.empty((4 * _BLOCK, 4), np.float32)
    for channel in channels:
        fraction = fractions[channel]
        scale = scales[channel]
        for hand in range(2):
            first = lower[hand].ravel()
            second = upper[hand].ravel()
            for start in range(0, x.shape[1], _BLOCK):
                count = min(_BLOCK, x.shape[1] - start)
                for antenna in antennas:  # innermost, as the antennas read nearly the same nodes
                    x0 = fill_half(centres[antenna, channel, hand, 0])
                    y0 = fill_half(centres[antenna, channel, hand, 1])
                    for k in range(0, count, HALF):
                        column, tx = _locate((load_half(x, (antenna, start + k)) - x0) * scale, half)
                        row, ty = _locate((load_half(y, (antenna, start + k)) - y0) * scale, half)
                        store(nodes, (k,), row * stride + column * 4)
                        store(across, (k,), tx)
                        weights = _weights(ty) + _slopes(ty, -scale)
                        for n in range(8):
                            store(along, (n, k), weights[n])
                    for k in range(count):
                        at = int(nodes[k])
                        a, b, c, d = _patch(first, at, stride)
                        if fraction:
                            e, f, g, h = _patch(second, at, stride)
                            a = a + fraction * (e - a)
                            b = b + fraction * (f - b)
                            c = c + fraction * (g - c)
                            d = d + fraction * (h - d)
                        store(sums, (4 * k, 0), _mix(_column(along, 0, k), a, b, c, d))
                        if derivatives:
                            store(rises, (4 * k, 0), _mix(_column(along, 4, k), a, b, c, d))
                    for k in range(0, count, HALF):
                        tx = load_half(across, (k,))
                        rows = load_half(lanes, (0,)) + 4 * k
                        at = start + k
                        _finish(sums, rows, _weights(tx), out, (antenna, channel, hand, 0, at), leakage)
                        if derivatives:
                            _finish(sums, rows, _slopes(tx, -scale), out, (antenna, channel, hand, 1, at), leakage)
                            _finish(rises, rows, _weights(tx), out, (antenna, channel, hand, 2, at), leakage)
