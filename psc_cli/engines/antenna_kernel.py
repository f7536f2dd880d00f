"""The direct sum as a matrix product, where every fringe is one antenna's phasor times the conjugate of another's.

With A[p, s] = E_p(s) exp(2 pi i frequency delay_p . lmn_s), the visibilities of one time, channel and hand are
V = A diag(flux) A^H. That holds for unsmeared points if the UVW close: delay_pq = delay_p - delay_q.
"""

from typing import Any, NamedTuple

import numpy as np

from psc_cli.beams.array import Screens
from psc_cli.engines.contract_kernel import Products
from psc_cli.engines.direct_kernel import SourceBlock
from psc_cli.engines.fringe_kernel import PHASOR, STEP, Rows, Run, advance, get, put, set_phasor, triple
from psc_cli.kernels.jit import helper, lean_kernel
from psc_cli.kernels.simd import LANES, REGISTER, fill_register, load, load_register, prefetch, product, total

TILE = 4  # rows of the product that are summed together
SEEN = 4  # the row of an antenna's state that holds this channel's phasor times its screen
_LEAD = 2  # channels by which the output is fetched ahead of its use


class Stations(NamedTuple):
    """The antennas of one time: `members` (station,), each antenna's `place` among them, and `delay` (station, 3)."""

    members: np.ndarray
    place: np.ndarray
    delay: np.ndarray


class Scratch(NamedTuple):
    """`size` is the number of stations, rounded up to whole tiles.

    state: float32 (size, SEEN + 2, direction). matrices: complex64 (term of one antenna, size, size).
    left, right: float32 zeros (TILE or size, part, direction).
    """

    state: np.ndarray
    left: np.ndarray
    right: np.ndarray
    matrices: np.ndarray


@lean_kernel
def find_stations(rows: Rows, start: int, stop: int, stations: Stations) -> tuple[int, float]:
    """Fill `stations`, whose `place` starts as -1. Gives their number, and the most by which they miss a row."""
    count = 0
    is_done = False
    while not is_done:
        before = count
        unreached = -1
        for row in range(start, stop):
            p = rows.antenna1[row]
            q = rows.antenna2[row]
            if stations.place[p] < 0 and stations.place[q] < 0:
                unreached = p
            elif stations.place[p] < 0 or stations.place[q] < 0:
                new, old, sign = (p, q, 1.0) if stations.place[p] < 0 else (q, p, -1.0)
                for axis in range(3):
                    stations.delay[count, axis] = (
                        stations.delay[stations.place[old], axis] + sign * rows.delay[row, axis]
                    )
                stations.members[count] = new
                stations.place[new] = count
                count = count + 1
        is_done = unreached < 0
        if count == before and not is_done:  # another subarray, with an origin of its own
            stations.delay[count, :] = 0
            stations.members[count] = unreached
            stations.place[unreached] = count
            count = count + 1
    worst = 0.0
    for row in range(start, stop):
        p = stations.place[rows.antenna1[row]]
        q = stations.place[rows.antenna2[row]]
        for axis in range(3):
            worst = max(worst, abs(stations.delay[p, axis] - stations.delay[q, axis] - rows.delay[row, axis]))
    return count, worst


@helper
def _start(state: Any, stations: Any, lmn: Any, run: Any) -> None:
    for n in range(len(stations.members)):
        set_phasor(state[n], PHASOR, triple(stations.delay, n, run.first), lmn, 0.0)
        set_phasor(state[n], STEP, triple(stations.delay, n, run.step), lmn, 0.0)


@helper
def _turn(state: Any, stations: Any, screens: Any, c: int, count: int) -> None:
    """Set SEEN for channel c. Call it for every channel in turn."""
    for n, antenna in enumerate(stations.members):
        for k in range(0, count, LANES):
            phasor = advance(state[n], PHASOR, k)
            if len(screens.phasors):
                phasor = product(phasor, get(screens.phasors[antenna, c], 0, k))
            put(state[n], SEEN, k, phasor)


@helper
def _beamed(state: Any, beam: Any, k: int) -> Any:
    """SEEN times a `beam` (part, direction)."""
    seen = get(state, SEEN, k)
    if len(beam) == 2:
        return product(seen, get(beam, 0, k))
    return seen[0] * load(beam, (0, k)), seen[1] * load(beam, (0, k))


@helper
def _fill_right(scratch: Any, stations: Any, beams: Any, c: int, element: int) -> None:
    for n, antenna in enumerate(stations.members):
        for k in range(0, beams.shape[5], LANES):
            put(scratch.right[n], 0, k, _beamed(scratch.state[n], beams[antenna, c, element, 0], k))


@helper
def _register(rows: Any, row: int, k: int) -> Any:
    return load_register(rows, (row, 0, k)), load_register(rows, (row, 1, k))


@helper
def _add_product(sums: Any, a: Any, b: Any) -> Any:
    """sums + a conj(b)."""
    return sums[0] + a[0] * b[0] + a[1] * b[1], sums[1] + a[1] * b[0] - a[0] * b[1]


@helper
def _add_column(sums: Any, left: Any, k: int, b: Any) -> Any:
    return (
        _add_product(sums[0], _register(left, 0, k), b),
        _add_product(sums[1], _register(left, 1, k), b),
        _add_product(sums[2], _register(left, 2, k), b),
        _add_product(sums[3], _register(left, 3, k), b),
    )


@helper
def _store_column(out: Any, column: int, sums: Any) -> None:
    out[0, column] = total(sums[0][0], sums[0][1])
    out[1, column] = total(sums[1][0], sums[1][1])
    out[2, column] = total(sums[2][0], sums[2][1])
    out[3, column] = total(sums[3][0], sums[3][1])


@helper
def _multiply(left: Any, right: Any, first: int, last: int, count: int, beams: Any, coming: Any, out: Any) -> None:
    """Columns `first` to `last` of left right^H, over `count` directions: two at once if the registers are wide.

    Meanwhile, the rows of `beams` that start at the TILE offsets in `coming` are fetched into the cache.
    """
    zero = (fill_register(0), fill_register(0))
    columns = 2 if REGISTER == LANES else 1
    for column in range(first, last, columns):
        one = other = zero, zero, zero, zero
        ahead = coming[(column - first) // columns % TILE]
        for k in range(0, count, REGISTER):
            prefetch(beams, ahead + k)
            one = _add_column(one, left, k, _register(right, column, k))
            if columns == 2:
                other = _add_column(other, left, k, _register(right, column + 1, k))
        _store_column(out, column, one)
        if columns == 2:
            _store_column(out, column + 1, other)


@helper
def _fill_left(scratch: Any, n: int, station: int, beam: Any, term: int, flux: Any, lm: Any) -> None:
    """Row n of `left`. `beam` (term, part, direction) is the station's, and has no screen terms."""
    left = scratch.left[n]
    right = scratch.right[station]
    for k in range(0, len(flux), LANES):
        real, imaginary = _beamed(scratch.state[station], beam[term], k) if 0 < term < len(beam) else get(right, 0, k)
        factor = load(flux, (k,)) if term < len(beam) else load(flux, (k,)) * load(lm, (term - len(beam), k))
        put(left, 0, k, (real * factor, imaginary * factor))


@helper
def _next_rows(members: Any, first: int, beams: Any, c: int, element: int, term: int) -> Any:
    """Where in `beams` a tile's stations have that term of the element or channel after this, counted in values."""
    last = len(members) - 1
    per_antenna, per_channel, per_element, per_term, _, size = beams.strides
    start = (c * per_channel + (element + 1) * per_element + term * per_term) // size
    return (
        start + members[first] * per_antenna // size,
        start + members[min(first + 1, last)] * per_antenna // size,
        start + members[min(first + 2, last)] * per_antenna // size,
        start + members[min(first + 3, last)] * per_antenna // size,
    )


@helper
def _fill_matrices(scratch: Any, stations: Any, beams: Any, c: int, element: int, flux: Any, lm: Any) -> None:
    """D diag(flux) A^H, where D is A, then its derivatives, and then for the screen terms l A and m A.

    Only the upper triangle is made of those that are Hermitian.
    """
    size = len(stations.members)
    _fill_right(scratch, stations, beams, c, element)
    for first in range(0, size, TILE):
        for term in range(len(scratch.matrices)):
            for station in range(first, min(first + TILE, size)):
                beam = beams[stations.members[station], c, element]
                _fill_left(scratch, station - first, station, beam, term, flux, lm)
            start = 0 if 0 < term < beams.shape[3] else first
            out = scratch.matrices[term, first : first + TILE]
            coming = _next_rows(stations.members, first, beams, c, element, term)
            _multiply(scratch.left, scratch.right, start, size, len(flux), beams, coming, out)


@helper
def _hermitian(matrix: Any, p: int, q: int) -> Any:
    return matrix[p, q] if p <= q else np.conj(matrix[q, p])


@lean_kernel
def sum_antennas(
    rows: Rows,
    order: np.ndarray,
    sky: SourceBlock,
    run: Run,
    at: int,
    beams: np.ndarray,
    screens: Screens,
    products: Products,
    stations: Stations,
    scratch: Scratch,
    out: np.ndarray,
) -> None:
    """`sum_directions`, for `products` that each pair an element with itself."""
    matrices = scratch.matrices
    sampled = beams.shape[3]
    second = out.shape[2] // 2
    _start(scratch.state, stations, sky.lmn, run)
    for c in range(run.size):
        _turn(scratch.state, stations, screens, c, beams.shape[5])
        for k, target in enumerate(products.target):
            if k == 0 or products.first[k] != products.first[k - 1]:
                _fill_matrices(scratch, stations, beams, c, products.first[k], sky.flux[at + c], screens.lm)
            weight = products.weight[k]
            turn = weight * np.complex64(1j * screens.rates[c])
            for row in order:
                p = stations.place[rows.antenna1[row]]
                q = stations.place[rows.antenna2[row]]
                cells = out[row, target]
                for term in range(len(cells)):
                    prefetch(cells[term], at + c + _LEAD)
                cells[0, at + c] += weight * _hermitian(matrices[0], p, q)
                for term in range(1, sampled):
                    cells[term, at + c] += weight * matrices[term, p, q]
                    cells[term + second, at + c] += weight * np.conj(matrices[term, q, p])
                for term in range(sampled, len(matrices)):
                    slope = turn * _hermitian(matrices[term], p, q)
                    cells[term, at + c] += slope
                    cells[term + second, at + c] -= slope
