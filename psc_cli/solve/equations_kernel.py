"""The measurement equation of a cell, and its normal equations.

The model of correlation (a, b) on baseline (p, q) is a combination of the cell's basis vectors:

    V = sum over i, j, t of  G_p[a, i] conj(G_q[b, j]) d_t basis[i, j, t],    d = (1, shift of p, shift of q).

Diagonal gains are 1 x 1 matrices, each hand in a block of its own; full Jones matrices are 2 x 2.
"""

from typing import Any

import numpy as np

from psc_cli.jit import helper, kernel


@helper
def _factor(shifts: Any, block: int, p: int, q: int, t: int) -> float:
    terms = shifts.shape[2]
    return 1.0 if t == 0 else shifts[block, p, t - 1] if t <= terms else shifts[block, q, t - 1 - terms]


@kernel
def coefficients(gains: np.ndarray, shifts: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """(block, correlation, baseline, n), from gains (block, antenna, e, e) and shifts (block, antenna, term)."""
    e, width = gains.shape[2], 1 + 2 * shifts.shape[2]
    out = np.empty((len(gains), e * e, len(pairs), e * e * width), np.complex128)
    for block in range(len(gains)):
        for k in range(e * e):
            for pair in range(len(pairs)):
                p, q = pairs[pair, 0], pairs[pair, 1]
                for m in range(e * e):
                    both = gains[block, p, k // e, m // e] * np.conj(gains[block, q, k % e, m % e])
                    for t in range(width):
                        out[block, k, pair, m * width + t] = both * _factor(shifts, block, p, q, t)
    return out


@kernel
def costs(gram: np.ndarray, model: np.ndarray) -> np.ndarray:
    """The weighted squared residual (block, baseline), for coefficients `model`."""
    n = model.shape[3]
    out = np.zeros((gram.shape[0], gram.shape[2]))
    for block in range(gram.shape[0]):
        for k in range(gram.shape[1]):
            for pair in range(gram.shape[2]):
                cost = gram[block, k, pair, n, n].real
                for i in range(n):
                    row = -2 * gram[block, k, pair, i, n]
                    for j in range(n):
                        row += gram[block, k, pair, i, j] * model[block, k, pair, j]
                    cost += (np.conj(model[block, k, pair, i]) * row).real
                out[block, pair] += cost
    return out


@kernel
def projections(gram: np.ndarray, model: np.ndarray) -> np.ndarray:
    """Sum w conj(basis) residual (block, correlation, baseline, n), for coefficients `model`."""
    n, out = model.shape[3], np.empty_like(model)
    for block, k, pair in np.ndindex(gram.shape[:3]):
        for i in range(n):
            out[block, k, pair, i] = gram[block, k, pair, i, n]
            for j in range(n):
                out[block, k, pair, i] -= gram[block, k, pair, i, j] * model[block, k, pair, j]
    return out


@helper
def _jacobian(gains: Any, shifts: Any, units: Any, block: int, k: int, p: int, q: int, out: Any, places: Any) -> None:
    """Rows of d(coefficients)/d(parameter), and each parameter's place in the block's [gains, shifts]."""
    antennas, e, free, terms = gains.shape[1], gains.shape[2], units.shape[4], shifts.shape[2]
    a, b, width = k // e, k % e, 1 + 2 * terms
    out[:] = 0
    for m in range(e * e):
        i, j = m // e, m % e
        left, right = gains[block, p, a, i], np.conj(gains[block, q, b, j])
        for f in range(free):
            first, second = i * free + f, (e + j) * free + f
            places[first], places[second] = ((p * e + a) * e + i) * free + f, ((q * e + b) * e + j) * free + f
            for t in range(width):
                factor = _factor(shifts, block, p, q, t)
                out[first, m * width + t] = units[block, p, a, i, f] * right * factor
                out[second, m * width + t] = left * np.conj(units[block, q, b, j, f]) * factor
        for t in range(2 * terms):
            out[2 * e * free + t, m * width + 1 + t] = left * right
            places[2 * e * free + t] = antennas * e * e * free + (p * terms + t if t < terms else (q - 1) * terms + t)


@kernel
def add_normal(
    gram: np.ndarray,
    model: np.ndarray,
    gains: np.ndarray,
    shifts: np.ndarray,
    units: np.ndarray,
    pairs: np.ndarray,
    shared_index: np.ndarray,
    upper: np.ndarray,
    lower: np.ndarray,
) -> None:
    """Add Re(J^H G J) and Re(J^H (b - G c)) of every cell.

    units (block, antenna, e, e, free) are the directions in which each gain may move. shared_index (block, antenna *
    term) says which shared parameter each shift is. upper (block, n, n + m + 1) is [local, cross, slope], and
    lower (m, m + 1) is [shared, slope].
    """
    size, local = model.shape[3], upper.shape[1]
    count = 2 * gains.shape[2] * units.shape[4] + 2 * shifts.shape[2]
    jacobian, weighted = np.empty((count, size), np.complex128), np.empty((count + 1, size), np.complex128)
    places = np.full(count + 1, upper.shape[2] - 1)
    for block in range(gram.shape[0]):
        for k in range(gram.shape[1]):
            for pair in range(gram.shape[2]):
                if gram[block, k, pair, size, size] == 0:
                    continue
                _jacobian(gains, shifts, units, block, k, pairs[pair, 0], pairs[pair, 1], jacobian, places)
                weighted[:] = 0
                for x in range(count):
                    if places[x] >= local:
                        places[x] = local + shared_index[block, places[x] - local]
                    for j in range(size):
                        if jacobian[x, j] != 0:
                            for i in range(size):
                                weighted[x, i] += gram[block, k, pair, i, j] * jacobian[x, j]
                for i in range(size):
                    weighted[count, i] = gram[block, k, pair, i, size]
                    for j in range(size):
                        weighted[count, i] -= gram[block, k, pair, i, j] * model[block, k, pair, j]
                for x in range(count):
                    for y in range(count + 1):
                        if places[x] >= local > places[y]:
                            continue
                        value = 0.0
                        for i in range(size):
                            value += (
                                jacobian[x, i].real * weighted[y, i].real + jacobian[x, i].imag * weighted[y, i].imag
                            )
                        if places[x] < local:
                            upper[block, places[x], places[y]] += value
                        else:
                            lower[places[x] - local, places[y] - local] += value


@kernel
def add_columns(
    blocks: np.ndarray,
    antenna1: np.ndarray,
    antenna2: np.ndarray,
    shared_index: np.ndarray,
    basis: np.ndarray,
    weight: np.ndarray,
    columns: np.ndarray,
    with_gains: np.ndarray,
    with_shared: np.ndarray,
) -> None:
    """Add Re(J^H w column) for further derivatives `columns` (row, correlation, channel, k), and diagonal gains.

    J is the derivative for a gain's phase and the logarithm of its amplitude in `with_gains` (block, antenna, 2, k),
    and for the shared parameters in `with_shared` (m, k). basis is (row, correlation, n, channel), blocks and weight
    are (row, correlation, channel), and shared_index is (correlation, antenna, term).
    """
    terms, count = shared_index.shape[2], columns.shape[3]
    real, imaginary = np.empty(count), np.empty(count)
    for row, k, c in np.ndindex(weight.shape):
        if weight[row, k, c] == 0:
            continue
        for j in range(count):
            real[j], imaginary[j] = columns[row, k, c, j].real, columns[row, k, c, j].imag
        w, value = np.float64(weight[row, k, c]), basis[row, k, 0, c]
        for end in range(2):
            antenna, sign = (antenna1[row], w) if end == 0 else (antenna2[row], -w)
            phase, amplitude = with_gains[blocks[row, k, c], antenna, 0], with_gains[blocks[row, k, c], antenna, 1]
            for j in range(count):
                phase[j] += sign * (value.real * imaginary[j] - value.imag * real[j])
                amplitude[j] += w * (value.real * real[j] + value.imag * imaginary[j])
            for term in range(terms):
                slope, out = basis[row, k, 1 + end * terms + term, c], with_shared[shared_index[k, antenna, term]]
                for j in range(count):
                    out[j] += w * (slope.real * real[j] + slope.imag * imaginary[j])
