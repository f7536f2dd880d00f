"""The kernel that reduces samples to the small sums that the optimiser works on."""

from typing import NamedTuple

import numpy as np

from psc_cli.kernels.jit import helper, kernel

BINS = 1024  # of a histogram of squared residuals: the top bits of a float32, so four to an octave
_BIN_SHIFT = 21


class GainCells(NamedTuple):
    """Where a chunk's samples go. A cell is one baseline and correlation over one slot of the gains' grid.

    group: for each row, its (time slot, baseline) along the first axis of the output; -1 to skip it.
    edges: the channels at which each frequency slot starts, and the last one ends.
    """

    group: np.ndarray
    edges: np.ndarray
    antenna1: np.ndarray
    antenna2: np.ndarray


@helper
def _robust_factor(squared: float, limit: float) -> float:
    return (limit / squared) ** 2 if squared > limit else 1.0


@kernel
def accumulate(
    cells: GainCells,
    data: np.ndarray,
    weight: np.ndarray,
    basis: np.ndarray,
    coefficients: np.ndarray,
    row_weight: np.ndarray,
    row_limit: np.ndarray,
    gram: np.ndarray,
    count: np.ndarray,
    histogram: np.ndarray,
) -> None:
    """Add sum w conj(b_i) b_j over each cell to the upper triangle of `gram`, where b is the basis and then the data.

    With x = weight |data - coefficients . basis|^2, w is weight * row_weight * min(1, row_limit / x)^2, the last
    factor being what `count` sums. Every x is tallied in `histogram` under both antennas.

    data, weight: (row, correlation, channel). basis: (row, correlation or 1, n, channel).
    coefficients: (group, slot, correlation, n). gram: (group, slot, correlation, n + 1, n + 1).
    count: (group, slot, correlation). histogram: (antenna, BINS).
    """
    size = basis.shape[2]
    channels = data.shape[2]
    real = np.empty((size + 1, channels))
    imaginary = np.empty((size + 1, channels))
    left_real = np.empty(channels)
    left_imaginary = np.empty(channels)
    w = np.empty(channels)
    excess = np.empty(channels, np.float32)
    bits = excess.view(np.uint32)
    for row in range(len(data)):
        group = cells.group[row]
        p = cells.antenna1[row]
        q = cells.antenna2[row]
        if group < 0:
            continue
        for k in range(data.shape[1]):
            which = k if basis.shape[1] > 1 else 0
            for i in range(size):
                for c in range(channels):
                    real[i, c] = basis[row, which, i, c].real
                    imaginary[i, c] = basis[row, which, i, c].imag
            for c in range(channels):
                real[size, c] = left_real[c] = data[row, k, c].real
                imaginary[size, c] = left_imaginary[c] = data[row, k, c].imag
            for slot in range(len(cells.edges) - 1):
                start = np.uint64(cells.edges[slot])
                stop = np.uint64(cells.edges[slot + 1])
                for i in range(size):
                    factor = coefficients[group, slot, k, i]
                    for c in range(start, stop):
                        left_real[c] -= factor.real * real[i, c] - factor.imag * imaginary[i, c]
                        left_imaginary[c] -= factor.real * imaginary[i, c] + factor.imag * real[i, c]
                kept = 0.0
                limit = row_limit[row]
                scale = row_weight[row]
                for c in range(start, stop):
                    x = weight[row, k, c] * (left_real[c] ** 2 + left_imaginary[c] ** 2)
                    taper = _robust_factor(x, limit)
                    excess[c] = x
                    w[c] = weight[row, k, c] * scale * taper
                    kept += taper if weight[row, k, c] > 0 else 0.0
                count[group, slot, k] += kept
                for i in range(size + 1):
                    for j in range(i, size + 1):
                        sum_real = sum_imaginary = 0.0
                        for c in range(start, stop):
                            sum_real += w[c] * (real[i, c] * real[j, c] + imaginary[i, c] * imaginary[j, c])
                            sum_imaginary += w[c] * (real[i, c] * imaginary[j, c] - imaginary[i, c] * real[j, c])
                        gram[group, slot, k, i, j] += complex(sum_real, sum_imaginary)
            for c in range(channels):
                if weight[row, k, c] > 0:
                    place = (bits[c] >> _BIN_SHIFT) & (BINS - 1)
                    histogram[p, place] += 1
                    histogram[q, place] += 1


@kernel
def weighted_residuals(
    cells: GainCells,
    blocks: np.ndarray,
    data: np.ndarray,
    weight: np.ndarray,
    model: np.ndarray,
    swept_gains: np.ndarray,
    gains: np.ndarray,
    row_weight: np.ndarray,
    row_limit: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """w conj(G) (data - G model) and w |G|^2, where G = g_p conj(g_q) for `gains` (block, antenna).

    w is the weight that `accumulate` gave each sample when it was called with the `swept_gains`.
    `blocks` is each sample's gain block. It, the data, the model and the results are (row, correlation, channel).
    """
    weighted = np.zeros(data.shape, np.complex64)
    effective = np.zeros(data.shape, np.float32)
    for row, k, channel in np.ndindex(data.shape):
        if cells.group[row] < 0 or weight[row, k, channel] == 0:
            continue
        p = cells.antenna1[row]
        q = cells.antenna2[row]
        block = blocks[row, k, channel]
        swept = data[row, k, channel] - swept_gains[block, p] * np.conj(swept_gains[block, q]) * model[row, k, channel]
        squared = weight[row, k, channel] * (swept.real**2 + swept.imag**2)
        w = weight[row, k, channel] * row_weight[row] * _robust_factor(squared, row_limit[row])
        both = gains[block, p] * np.conj(gains[block, q])
        weighted[row, k, channel] = w * np.conj(both) * (data[row, k, channel] - both * model[row, k, channel])
        effective[row, k, channel] = w * (both.real**2 + both.imag**2)
    return weighted, effective


@kernel
def add_cells(
    own_gram: np.ndarray,
    own_count: np.ndarray,
    times: np.ndarray,
    pairs: np.ndarray,
    windows: np.ndarray,
    targets: np.ndarray,
    gram: np.ndarray,
    count: np.ndarray,
) -> None:
    """Add the results of `accumulate` to whole Hermitian sums (time slot, frequency slot, correlation, baseline)."""
    for group, slot, k in np.ndindex(own_count.shape):
        t = times[group]
        w = windows[slot]
        h = targets[k]
        pair = pairs[group]
        count[t, w, h, pair] += own_count[group, slot, k]
        for i in range(gram.shape[4]):
            for j in range(i, gram.shape[4]):
                total = gram[t, w, h, pair, i, j] + own_gram[group, slot, k, i, j]
                gram[t, w, h, pair, j, i] = np.conj(total)
                gram[t, w, h, pair, i, j] = total


def bin_edges() -> np.ndarray:
    """The lower edge of each bin, and the upper edge of the last."""
    bits = np.minimum(np.arange(BINS + 1) << _BIN_SHIFT, 0x7F7FFFFF)  # the largest finite float32
    return bits.astype(np.uint32).view(np.float32).astype(float)
