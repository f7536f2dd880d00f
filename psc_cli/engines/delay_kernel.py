"""The kernels of the delay engine.

On one baseline a component is a wave across the channels, of delay t = delay . lmn, with an amplitude that changes only
slowly. Interpolating the amplitudes between NODES frequencies f_n gives

    V(f) = sum over n of L_n(f) sum over components of c_n exp(2 pi i (f - middle) t),
    c_n = flux(f_n) A_p(f_n) conj(A_q(f_n)) smearing(f_n) exp(2 pi i middle t),

where L_n are Lagrange polynomials. The inner sum is a non-uniform FFT (Barnett, Magland & af Klinteberg 2019): each
component is spread over a few cells of a grid of delays, and one FFT gives all the channels.

A vector's lanes are the two hands times the NODES frequencies. So `flux` is here float32 (component, LANES), and
`responses` (see `gradient_kernel`) is (antenna, component, A or B, part, LANES), with no B in a prediction.
It is empty in a prediction where every A is 1.
The `grid` of delays is (cell, part, LANES). It, the `responses` and the `table` come to the inner loops as flat arrays.
"""

from typing import Any, NamedTuple

import numpy as np

from psc_cli.beams.array import Screens
from psc_cli.engines.contract_kernel import Products
from psc_cli.engines.direct_kernel import SourceBlock, gaussian_exponent
from psc_cli.engines.fringe_kernel import Rows, along, smearing_terms, triple
from psc_cli.engines.gradient_kernel import RESPONSE_SIZE, GradientSums, add_both_ends, add_gradient, fill_responses
from psc_cli.kernels.jit import helper, lean_kernel
from psc_cli.kernels.simd import (
    HALF,
    LANES,
    broadcast,
    far_phasor,
    fill,
    floor,
    halvings,
    load,
    load_complex,
    load_half,
    product,
    single,
    store,
    store_complex,
    total,
)

NODES = HALF
FEWEST_TAPS = 3
MOST_TAPS = 7
POWERS = 8  # in the polynomial of a tap
_BATCH = 4 * LANES  # components
_CELL_SIZE = 2 * LANES
# Where each row starts in the `table` that holds what a baseline makes of the components of a batch.
_PHASOR = 0  # two rows: exp(2 pi i middle t), times the smearing across a channel
_SERIES = 2 * _BATCH  # four rows: the coefficients of `DelayTransform.powers` in the smearing over an integration
_EXPONENT = 6 * _BATCH
_CELL = 7 * _BATCH  # where in the grid its first tap lies
_TAPS = 8 * _BATCH
TABLE_SIZE = _TAPS + MOST_TAPS * _BATCH


class DelayTransform(NamedTuple):
    """From a grid of delays to a run of evenly spaced channels. All arrays but the indices are float32.

    middle, step, width: in Hz. The middle is that of channel `len(weights) // 2`; a width of zero turns smearing off.
    taps: (tap, power), each tap's weight as a polynomial in the distance from the first cell, highest power first.
    weights: (channel, LANES), L_n over the transform of the taps.
    powers: (5, LANES). With x = f_n / middle - 1, they are x^j / (1 + x) for j up to 3, and (1 + x)^2.
    twiddles: (cell / 2, part), exp(2 pi i j / cells). places: (channel,), where the FFT leaves each channel.
    """

    middle: float
    step: float
    width: float
    taps: np.ndarray
    weights: np.ndarray
    powers: np.ndarray
    twiddles: np.ndarray
    places: np.ndarray


@lean_kernel
def to_lanes(
    antennas: np.ndarray, beams: np.ndarray, screens: Screens, start: int, vector: np.ndarray, responses: np.ndarray
) -> None:
    """Set the A from component `start` on. `vector` is scratch for those of `gradient_kernel`."""
    for k in range(0, beams.shape[5], LANES):
        fill_responses(antennas, beams, screens, k, vector)
        for antenna in antennas:
            for node, hand, part in np.ndindex(NODES, 2, 2):
                lane = hand * NODES + node
                for j in range(LANES):
                    responses[antenna, start + k + j, 0, part, lane] = vector[antenna, node, hand, 0, part, j]


@lean_kernel
def from_lanes(
    antennas: np.ndarray,
    beams: np.ndarray,
    screens: Screens,
    flux: np.ndarray,
    start: int,
    vector: np.ndarray,
    responses: np.ndarray,
    sums: GradientSums,
) -> None:
    """`add_gradient` for the B from component `start` on. `flux` is (node, component of the beams)."""
    for k in range(0, beams.shape[5], LANES):
        for antenna in antennas:
            for node, hand, part in np.ndindex(NODES, 2, 2):
                lane = hand * NODES + node
                for j in range(LANES):
                    vector[antenna, node, hand, 1, part, j] = responses[antenna, start + k + j, 1, part, lane]
        add_gradient(antennas, beams, screens, flux, k, vector, sums)


@helper
def _tabulate(rows: Any, row: int, sky: Any, start: int, stop: int, transform: Any, table: Any) -> None:
    """Fill the `table` for one baseline and the components from `start` to `stop`.

    With a = 2 pi turns, the smearing over an integration is sin(a (1 + x)) / (a (1 + x)), here as a series in x.
    """
    cells = 2 * len(transform.twiddles)
    count = len(transform.taps)
    uvw = triple(rows.delay, row, transform.middle)
    for k in range(start, stop, LANES):
        j = k - start
        turns = along(uvw, sky.lmn, k)
        real, imaginary = far_phasor(turns)
        if transform.width:
            scale, drift = smearing_terms(rows, row, sky.lmn, k, transform.width, transform.middle)
            cosine, sine = far_phasor(drift)
            angle = single(drift) * (2 * np.pi)
            real = real * scale
            imaginary = imaginary * scale
            store(table, (_SERIES + j,), sine)
            store(table, (_SERIES + _BATCH + j,), cosine * angle)
            store(table, (_SERIES + 2 * _BATCH + j,), sine * angle * angle * (-1 / 2))
            store(table, (_SERIES + 3 * _BATCH + j,), cosine * angle * angle * angle * (-1 / 6))
        store(table, (_PHASOR + j,), real)
        store(table, (_PHASOR + _BATCH + j,), imaginary)
        if len(sky.tapers):
            store(table, (_EXPONENT + j,), gaussian_exponent(uvw, sky.tapers, k))
        edge = turns * (transform.step / transform.middle) + (1 - count / 2) / cells
        edge = (edge - floor(edge)) * cells
        first = floor(edge)
        store(table, (_CELL + j,), single(first) * _CELL_SIZE)
        distance = single(edge - first) * 2.0 - 1.0
        squared = distance * distance
        for tap in range((count + 1) // 2):  # the kernel is even, so a tap and its mirror image share their terms
            odd = broadcast(transform.taps, (tap, 0))
            even = broadcast(transform.taps, (tap, 1))
            for power in range(2, POWERS, 2):
                odd = odd * squared + broadcast(transform.taps, (tap, power))
                even = even * squared + broadcast(transform.taps, (tap, power + 1))
            store(table, (_TAPS + tap * _BATCH + j,), odd * distance + even)
            store(table, (_TAPS + (count - 1 - tap) * _BATCH + j,), even - odd * distance)


@helper
def _fringe(amplitude: Any, is_smeared: bool, is_resolved: bool, powers: Any, table: Any, j: int) -> Any:
    """`amplitude` times the phasor, the smearing and a Gaussian's own visibility of component j, at each node."""
    if is_smeared:
        series = powers[0] * broadcast(table, (_SERIES + j,))
        series += powers[1] * broadcast(table, (_SERIES + _BATCH + j,))
        series += powers[2] * broadcast(table, (_SERIES + 2 * _BATCH + j,))
        series += powers[3] * broadcast(table, (_SERIES + 3 * _BATCH + j,))
        amplitude = amplitude * series
    if is_resolved:
        amplitude = amplitude * halvings(powers[4] * broadcast(table, (_EXPONENT + j,)))
    return amplitude * broadcast(table, (_PHASOR + j,)), amplitude * broadcast(table, (_PHASOR + _BATCH + j,))


@helper
def _powers(transform: Any) -> Any:
    powers = transform.powers
    return load(powers, (0, 0)), load(powers, (1, 0)), load(powers, (2, 0)), load(powers, (3, 0)), load(powers, (4, 0))


@helper
def _fft(grid: Any, twiddles: Any) -> None:
    """X_j = sum over cells g of grid_g exp(2 pi i j g / cells), in place and in bit-reversed order."""
    cells = 2 * len(twiddles)
    half = cells // 2
    while half:
        for j in range(half):
            turn = j * (len(twiddles) // half)
            twiddle = broadcast(twiddles, (turn, 0)), broadcast(twiddles, (turn, 1))
            for at in range(j * _CELL_SIZE, cells * _CELL_SIZE, 2 * half * _CELL_SIZE):
                low = load_complex(grid, at)
                high = load_complex(grid, at + half * _CELL_SIZE)
                store_complex(grid, at, (low[0] + high[0], low[1] + high[1]))
                store_complex(grid, at + half * _CELL_SIZE, product((low[0] - high[0], low[1] - high[1]), twiddle))
        half //= 2


@helper
def _transposed_fft(grid: Any, twiddles: Any) -> None:
    """The transpose of `_fft`: the same sum, from bit-reversed order."""
    cells = 2 * len(twiddles)
    half = 1
    while half < cells:
        for j in range(half):
            turn = j * (len(twiddles) // half)
            twiddle = broadcast(twiddles, (turn, 0)), broadcast(twiddles, (turn, 1))
            for at in range(j * _CELL_SIZE, cells * _CELL_SIZE, 2 * half * _CELL_SIZE):
                low = load_complex(grid, at)
                high = product(load_complex(grid, at + half * _CELL_SIZE), twiddle)
                store_complex(grid, at, (low[0] + high[0], low[1] + high[1]))
                store_complex(grid, at + half * _CELL_SIZE, (low[0] - high[0], low[1] - high[1]))
        half *= 2


@helper
def _add_to_cell(grid: Any, at: int, value: Any, weight: Any) -> None:
    real, imaginary = load_complex(grid, at)
    store_complex(grid, at, (real + value[0] * weight, imaginary + value[1] * weight))


@helper
def _spread(rows: Any, row: int, sky: Any, transform: Any, responses: Any, table: Any, grid: Any) -> None:
    count = sky.lmn.shape[1]
    first = rows.antenna1[row] * count * 2 * LANES
    second = rows.antenna2[row] * count * 2 * LANES
    powers = _powers(transform)
    taps = len(transform.taps)
    for start in range(0, count, _BATCH):
        stop = min(start + _BATCH, count)
        _tabulate(rows, row, sky, start, stop, transform, table)
        for j in range(stop - start):
            value = _fringe(load(sky.flux, (start + j, 0)), transform.width > 0, len(sky.tapers) > 0, powers, table, j)
            if len(responses):
                real, imaginary = load_complex(responses, second)
                value = product(product(load_complex(responses, first), (real, 0.0 - imaginary)), value)
            cell = np.int64(table[_CELL + j])
            for tap in range(MOST_TAPS):  # a fixed number, so that the loop is unrolled
                if tap >= FEWEST_TAPS and tap == taps:
                    break
                _add_to_cell(grid, cell + tap * _CELL_SIZE, value, broadcast(table, (_TAPS + tap * _BATCH + j,)))
            first += 2 * LANES
            second += 2 * LANES


@lean_kernel
def sum_delays(
    rows: Rows,
    order: np.ndarray,
    sky: SourceBlock,
    transform: DelayTransform,
    at: int,
    responses: np.ndarray,
    products: Products,
    table: np.ndarray,
    grid: np.ndarray,
    out: np.ndarray,
) -> None:
    """`sum_directions` for the channels from `at` on, without derivatives. Each product pairs a hand with itself.

    table, grid: float32 scratch. The grid has MOST_TAPS cells more than the FFT, for taps that wrap around.
    """
    size = 2 * len(transform.twiddles) * _CELL_SIZE
    for row in order:
        grid[:] = 0
        _spread(rows, row, sky, transform, responses, table, grid)
        for cell in range(size, len(grid), _CELL_SIZE):
            _add_to_cell(grid, cell - size, load_complex(grid, cell), fill(1))
        _fft(grid, transform.twiddles)
        for n in range(len(products.target)):
            cells = out[row, products.target[n], 0, at:]
            lane = products.first[n] * NODES
            for channel, place in enumerate(transform.places):
                weights = load_half(transform.weights, (channel, 0))
                real = load_half(grid, (place * _CELL_SIZE + lane,))
                imaginary = load_half(grid, (place * _CELL_SIZE + LANES + lane,))
                cells[channel] += products.weight[n] * total(real * weights, imaginary * weights)


@helper
def _gather(rows: Any, row: int, sky: Any, transform: Any, responses: Any, table: Any, grid: Any) -> None:
    count = sky.lmn.shape[1]
    first = rows.antenna1[row] * count * RESPONSE_SIZE
    second = rows.antenna2[row] * count * RESPONSE_SIZE
    powers = _powers(transform)
    taps = len(transform.taps)
    for start in range(0, count, _BATCH):
        stop = min(start + _BATCH, count)
        _tabulate(rows, row, sky, start, stop, transform, table)
        for j in range(stop - start):
            real = fill(0)
            imaginary = fill(0)
            cell = np.int64(table[_CELL + j])
            for tap in range(MOST_TAPS):
                if tap >= FEWEST_TAPS and tap == taps:
                    break
                value = load_complex(grid, cell + tap * _CELL_SIZE)
                weight = broadcast(table, (_TAPS + tap * _BATCH + j,))
                real += value[0] * weight
                imaginary += value[1] * weight
            fringe = _fringe(fill(1), transform.width > 0, len(sky.tapers) > 0, powers, table, j)
            add_both_ends(product((real, imaginary), fringe), responses, first, second)
            first += RESPONSE_SIZE
            second += RESPONSE_SIZE


@lean_kernel
def project_delays(
    rows: Rows,
    order: np.ndarray,
    sky: SourceBlock,
    transform: DelayTransform,
    at: int,
    responses: np.ndarray,
    products: Products,
    table: np.ndarray,
    grid: np.ndarray,
    data: np.ndarray,
) -> None:
    """The adjoint of `sum_delays`: add to each B, from complex64 `data` (row, correlation, channel)."""
    size = 2 * len(transform.twiddles) * _CELL_SIZE
    for row in order:
        grid[:] = 0
        for n in range(len(products.target)):
            values = data[row, products.target[n], at:]
            for channel, place in enumerate(transform.places):
                weights = load_half(transform.weights, (channel, 0))
                value = np.conj(values[channel]) * products.weight[n]
                real = place * _CELL_SIZE + products.first[n] * NODES
                store(grid, (real,), load_half(grid, (real,)) + weights * value.real)
                store(grid, (real + LANES,), load_half(grid, (real + LANES,)) + weights * value.imag)
        _transposed_fft(grid, transform.twiddles)
        for cell in range(size, len(grid), _CELL_SIZE):
            store_complex(grid, cell, load_complex(grid, cell - size))
        _gather(rows, row, sky, transform, responses, table, grid)
