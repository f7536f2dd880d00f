"""The measurement equation of a cell, and its normal equations.

The model of correlation (a, b) on baseline (p, q) is a combination of the cell's basis vectors:

    V = sum over i, j, t of  G_p[a, i] conj(G_q[b, j]) d_t basis[i, j, t],    d = (1, shift of p, shift of q).

Diagonal gains are 1 x 1 matrices, each hand in a block of its own; full Jones matrices are 2 x 2.
"""

from typing import Any

import numpy as np

from psc_cli.kernels.jit import helper, kernel

_TURNS = 30


@helper
def _factor(shifts: Any, block: int, p: int, q: int, t: int) -> float:
    terms = shifts.shape[2]
    return 1.0 if t == 0 else shifts[block, p, t - 1] if t <= terms else shifts[block, q, t - 1 - terms]


@kernel
def coefficients(gains: np.ndarray, shifts: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """(block, correlation, baseline, n), from gains (block, antenna, e, e) and shifts (block, antenna, term)."""
    e = gains.shape[2]
    width = 1 + 2 * shifts.shape[2]
    out = np.empty((len(gains), e * e, len(pairs), e * e * width), np.complex128)
    for block in range(len(gains)):
        for k in range(e * e):
            for pair in range(len(pairs)):
                p = pairs[pair, 0]
                q = pairs[pair, 1]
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
    n = model.shape[3]
    out = np.empty_like(model)
    for block, k, pair in np.ndindex(gram.shape[:3]):
        for i in range(n):
            out[block, k, pair, i] = gram[block, k, pair, i, n]
            for j in range(n):
                out[block, k, pair, i] -= gram[block, k, pair, i, j] * model[block, k, pair, j]
    return out


@kernel
def add_normal(
    gram: np.ndarray,
    gains: np.ndarray,
    shifts: np.ndarray,
    units: np.ndarray,
    pairs: np.ndarray,
    shared_index: np.ndarray,
    upper: np.ndarray,
    lower: np.ndarray,
) -> None:
    """Add Re(J^H G J) and Re(J^H (b - G c)) of every cell, for diagonal gains (block, antenna).

    units (block, antenna, free) are the directions in which each gain may move. shared_index (block, antenna, term)
    says which shared parameter each shift is. upper (block, n, n + m + 1) is [local, cross, slope], and
    lower (m, m + 1) is [shared, slope].
    """
    free = units.shape[2]
    terms = shifts.shape[2]
    local = upper.shape[1]
    size = 1 + 2 * terms
    factors = np.ones(size)
    columns = np.zeros(size, np.int64)
    with_model = np.empty(size, np.complex128)  # sum w conj(basis) model, for unit gains
    moves = np.empty(2 * free, np.complex128)
    rows = np.empty(2 * free, np.int64)
    for block in range(len(gram)):
        for pair in range(len(pairs)):
            if gram[block, 0, pair, size, size] == 0:
                continue
            p = pairs[pair, 0]
            q = pairs[pair, 1]
            left = gains[block, p]
            right = np.conj(gains[block, q])
            both = left * right
            for t in range(terms):
                factors[1 + t] = shifts[block, p, t]
                factors[1 + terms + t] = shifts[block, q, t]
                columns[1 + t] = shared_index[block, p, t]
                columns[1 + terms + t] = shared_index[block, q, t]
            for f in range(free):
                moves[f] = units[block, p, f] * right
                moves[free + f] = left * np.conj(units[block, q, f])
                rows[f] = p * free + f
                rows[free + f] = q * free + f
            power = 0.0
            gradient = 0j
            for i in range(size):
                total = 0j
                for j in range(size):
                    total += gram[block, 0, pair, i, j] * factors[j]
                with_model[i] = total
                residual = gram[block, 0, pair, i, size] - both * total
                power += factors[i] * total.real
                gradient += factors[i] * residual
                if i:
                    lower[columns[i], -1] += _dot(both, residual)
                    for j in range(1, size):
                        lower[columns[i], columns[j]] += _dot(both, both) * gram[block, 0, pair, i, j].real
            for x in range(2 * free):
                upper[block, rows[x], -1] += _dot(moves[x], gradient)
                for y in range(2 * free):
                    upper[block, rows[x], rows[y]] += _dot(moves[x], moves[y]) * power
                for i in range(1, size):
                    upper[block, rows[x], local + columns[i]] += _dot(moves[x] * with_model[i], both)


@helper
def _dot(a: complex, b: complex) -> float:
    return a.real * b.real + a.imag * b.imag


@kernel
def add_full_normal(
    gram: np.ndarray, residuals: np.ndarray, gains: np.ndarray, units: np.ndarray, pairs: np.ndarray, upper: np.ndarray
) -> None:
    """`add_normal` for Jones matrices, which have no shared parameters. `residuals` are the `projections`."""
    jacobian = np.empty((8, 4), np.complex128)
    weighted = np.empty((8, 4), np.complex128)
    places = np.empty(8, np.int64)
    for block, k, pair in np.ndindex(gram.shape[:3]):
        if gram[block, k, pair, 4, 4] == 0:
            continue
        p = pairs[pair, 0]
        q = pairs[pair, 1]
        a = k // 2
        b = k % 2
        jacobian[:] = 0
        weighted[:] = 0
        for i, j, f in np.ndindex(2, 2, 2):
            first = 2 * i + f
            second = 4 + 2 * j + f
            places[first] = 8 * p + 4 * a + 2 * i + f
            places[second] = 8 * q + 4 * b + 2 * j + f
            jacobian[first, 2 * i + j] = units[block, p, a, i, f] * np.conj(gains[block, q, b, j])
            jacobian[second, 2 * i + j] = gains[block, p, a, i] * np.conj(units[block, q, b, j, f])
        for x, j in np.ndindex(8, 4):
            if jacobian[x, j] != 0:
                for i in range(4):
                    weighted[x, i] += gram[block, k, pair, i, j] * jacobian[x, j]
        for x, i in np.ndindex(8, 4):
            if jacobian[x, i] != 0:
                upper[block, places[x], -1] += _dot(jacobian[x, i], residuals[block, k, pair, i])
                for y in range(8):
                    upper[block, places[x], places[y]] += _dot(jacobian[x, i], weighted[y, i])


@kernel
def held(gram: np.ndarray, shifts: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """The sums (block, 1, baseline, 2, 2) of the one model that the basis makes at those shifts, and of the data."""
    size = 1 + 2 * shifts.shape[2]
    out = np.empty((len(gram), 1, len(pairs), 2, 2), np.complex128)
    factors = np.empty(size)
    for block, pair in np.ndindex(len(gram), len(pairs)):
        power = 0.0
        cross = 0j
        for i in range(size):
            factors[i] = _factor(shifts, block, pairs[pair, 0], pairs[pair, 1], i)
        for i in range(size):
            cross += factors[i] * gram[block, 0, pair, i, size]
            for j in range(size):
                power += factors[i] * factors[j] * gram[block, 0, pair, i, j].real
        out[block, 0, pair, 0, 0] = power
        out[block, 0, pair, 0, 1] = cross
        out[block, 0, pair, 1, 0] = np.conj(cross)
        out[block, 0, pair, 1, 1] = gram[block, 0, pair, size, size]
    return out


@kernel
def relax(
    gram: np.ndarray, pairs: np.ndarray, phases_only: bool, cost: np.ndarray, fraction: np.ndarray, gains: np.ndarray
) -> None:
    """Improve diagonal `gains` (block, antenna) in place on `held` sums, one antenna at a time:

        g_p = sum_q C_pq g_q / sum_q P_pq |g_q|^2,    C = sum w conj(model) data,    P = sum w |model|^2.

    No such step raises a block's `cost`. It is left once a turn of all antennas gains less than its `fraction` of that.
    """
    count = gains.shape[1]
    real = np.zeros((count, count))
    imaginary = np.zeros((count, count))
    power = np.zeros((count, count))
    x = np.empty(count)
    y = np.empty(count)
    for block in range(len(gram)):
        real[:] = 0
        imaginary[:] = 0
        power[:] = 0
        left = cost[block]
        x[:] = gains[block].real
        y[:] = gains[block].imag
        for pair, end in np.ndindex(len(pairs), 2):
            i = pairs[pair, end]
            j = pairs[pair, 1 - end]
            cross = gram[block, 0, pair, end, 1 - end]
            real[i, j] += cross.real
            imaginary[i, j] += cross.imag
            power[i, j] += gram[block, 0, pair, 0, 0].real
        for _ in range(_TURNS):
            gained = 0.0
            for p in range(count):
                a = b = below = 0.0
                for q in range(count):
                    a += real[p, q] * x[q] - imaginary[p, q] * y[q]
                    b += real[p, q] * y[q] + imaginary[p, q] * x[q]
                    below += power[p, q] * (x[q] ** 2 + y[q] ** 2)
                if below > 0 and a * a + b * b > 0:
                    scale = np.sqrt(a * a + b * b) if phases_only else below
                    gained += scale * ((a / scale - x[p]) ** 2 + (b / scale - y[p]) ** 2)
                    x[p] = a / scale
                    y[p] = b / scale
            left -= gained
            if gained <= fraction[block] * left:
                break
        for p in range(count):
            gains[block, p] = complex(x[p], y[p])


@kernel
def add_scores(
    products: np.ndarray,
    model: np.ndarray,
    gains: np.ndarray,
    pairs: np.ndarray,
    scored: np.ndarray,
    shared_index: np.ndarray,
    coupling: np.ndarray,
    scores: np.ndarray,
) -> None:
    """Add each `scored` baseline's part (baseline, m) of the shared parameters' slope, with diagonal gains eliminated.

    products: the `projections` for coefficients `model`. coupling: (block, antenna, free, m); see `Reduced`.
    """
    terms = shared_index.shape[2]
    for row, block in np.ndindex(len(scored), len(gains)):
        pair = scored[row]
        along = 0j
        for i in range(model.shape[3]):
            along += np.conj(model[block, 0, pair, i]) * products[block, 0, pair, i]
        for end in range(2):
            antenna = pairs[pair, end]
            for t in range(terms):
                score = _dot(model[block, 0, pair, 0], products[block, 0, pair, 1 + end * terms + t])
                scores[row, shared_index[block, antenna, t]] += score
            if coupling.shape[2]:
                size = max(np.abs(gains[block, antenna]), 1e-150)
                phase = (1 - 2 * end) * along.imag / size
                amplitude = along.real / size
                for j in range(scores.shape[1]):
                    scores[row, j] -= (
                        phase * coupling[block, antenna, 0, j] + amplitude * coupling[block, antenna, 1, j]
                    )
