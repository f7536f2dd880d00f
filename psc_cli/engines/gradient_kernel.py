"""The adjoint of the direct sum, for every kind of parameter at once.

With A_p = E_p times antenna p's phase screen, and the fringe K_pq of one direction with its smearing,

    L = Re sum over rows of conj(data_pq) flux K_pq A_p conj(A_q).

One pass over the rows gathers each antenna's back-projection

    B_p = sum over q of conj(data_pq) K_pq conj(A_q),

to which a row with p as its second antenna adds the conjugate. Then dL = flux Re sum_p B_p dA_p for any change of the
antennas, and dL/dflux = Re sum_p B_p A_p / 2. So the cost of the pass does not grow with the number of dish terms.

The directions are taken one vector at a time. `responses` holds their A and their B, as float32
(antenna, channel of the run, element, A or B, part, LANES). The inner loops address it as a flat array, since the
arithmetic on six indices would cost more than that on the vectors.
"""

from typing import Any, NamedTuple

import numpy as np

from psc_cli.beams.array import Screens
from psc_cli.engines.antenna_kernel import Stations
from psc_cli.engines.contract_kernel import Products
from psc_cli.engines.direct_kernel import SourceBlock, gaussian_exponent
from psc_cli.engines.fringe_kernel import Rows, Run, along, get, put, smearing_phasors, triple
from psc_cli.kernels.jit import helper, lean_kernel
from psc_cli.kernels.simd import (
    LANES,
    broadcast,
    far_phasor,
    fill,
    halvings,
    load,
    load_complex,
    product,
    store,
    store_complex,
)

PROJECTION = 2 * LANES  # how far B lies beyond its A
RESPONSE_SIZE = 4 * LANES  # of both


class GradientSums(NamedTuple):
    """Where the gradient is added.

    dish: float32 (antenna, hand, term, LANES), to be summed over its last axis. With no terms, none is taken.
    flux: float32 (channel of the run, direction).
    projections: float32 (channel of the run, 3, antenna, hand, direction), or empty if they are not wanted. With
    G = flux B screen, so that dL = Re sum G dE, the three are Re G, Im G and Re(G E).
    """

    dish: np.ndarray
    flux: np.ndarray
    projections: np.ndarray


@helper
def _beam(beam: Any, term: int, k: int) -> Any:
    """One term of a real or complex `beam` (term, part, direction)."""
    if beam.shape[1] == 2:
        return get(beam[term], 0, k)
    return load(beam, (term, 0, k)), fill(0)


@helper
def fill_responses(antennas: Any, beams: Any, screens: Any, k: int, responses: Any) -> None:
    """Set the `antennas`' A towards directions k onwards, and their B to zero."""
    for antenna in antennas:
        for channel in range(beams.shape[1]):
            for element in range(beams.shape[2]):
                response = _beam(beams[antenna, channel, element], 0, k)
                if len(screens.phasors):
                    response = product(response, get(screens.phasors[antenna, channel], 0, k))
                put(responses[antenna, channel, element, 0], 0, 0, response)
                put(responses[antenna, channel, element, 1], 0, 0, (fill(0), fill(0)))


@helper
def _add(array: Any, index: Any, vector: Any) -> None:
    store(array, index, load(array, index) + vector)


@helper
def add_gradient(antennas: Any, beams: Any, screens: Any, flux: Any, k: int, responses: Any, sums: Any) -> None:
    """Turn the B of directions k onwards into their part of the gradient.

    flux: (channel of the run, direction). If `sums` has more dish terms than the beams, they are those of the screens.
    """
    sampled = beams.shape[3] - 1
    for antenna in antennas:
        for channel in range(beams.shape[1]):
            brightness = load(flux, (channel, k))
            for element in range(beams.shape[2]):
                beam = beams[antenna, channel, element]
                dish = sums.dish[antenna, element % 2]
                projection = get(responses[antenna, channel, element, 1], 0, 0)
                if len(screens.phasors):
                    projection = product(projection, get(screens.phasors[antenna, channel], 0, k))
                real, imaginary = product(projection, _beam(beam, 0, k))
                _add(sums.flux, (channel, k), real * 0.5)
                if len(sums.projections) and element < 2:
                    store(sums.projections, (channel, 0, antenna, element, k), projection[0] * brightness)
                    store(sums.projections, (channel, 1, antenna, element, k), projection[1] * brightness)
                    store(sums.projections, (channel, 2, antenna, element, k), real * brightness)
                for term in range(sampled):
                    _add(dish, (term, 0), product(projection, _beam(beam, 1 + term, k))[0] * brightness)
                for term in range(sampled, len(dish)):
                    phase = load(screens.lm, (term - sampled, k)) * screens.rates[channel]
                    _add(dish, (term, 0), 0.0 - imaginary * brightness * phase)


@helper
def add_both_ends(weighted: Any, flat: Any, first: int, second: int) -> None:
    """Add one baseline's part of B, for the A that start at `first` and `second`. `weighted` is conj(data) K."""
    real, imaginary = weighted
    first_real, first_imaginary = load_complex(flat, first)
    second_real, second_imaginary = load_complex(flat, second)
    sum_real, sum_imaginary = load_complex(flat, first + PROJECTION)
    sum_real = sum_real + real * second_real + imaginary * second_imaginary
    sum_imaginary = sum_imaginary + imaginary * second_real - real * second_imaginary
    store_complex(flat, first + PROJECTION, (sum_real, sum_imaginary))
    sum_real, sum_imaginary = load_complex(flat, second + PROJECTION)
    sum_real = sum_real + real * first_real - imaginary * first_imaginary
    sum_imaginary = sum_imaginary - imaginary * first_real - real * first_imaginary
    store_complex(flat, second + PROJECTION, (sum_real, sum_imaginary))


@helper
def _project_row(
    rows: Any, row: int, sky: Any, k: int, run: Any, products: Any, values: Any, responses: Any, flat: Any
) -> None:
    """`values` is that row's (channel of the run, product, part), flattened."""
    channel_size = responses.shape[2] * RESPONSE_SIZE
    first = rows.antenna1[row] * responses.shape[1] * channel_size
    second = rows.antenna2[row] * responses.shape[1] * channel_size
    uvw = triple(rows.delay, row, run.first)
    phasor = far_phasor(along(uvw, sky.lmn, k))
    step = far_phasor(along(triple(rows.delay, row, run.step), sky.lmn, k))
    sine = phasor
    sine_step = step
    exponent = fill(0)
    if run.width:
        sine, sine_step = smearing_phasors(rows, row, sky.lmn, k, run)
    if len(sky.tapers):
        exponent = gaussian_exponent(uvw, sky.tapers, k)
    ratio_step = np.float32(run.step / run.first)
    at = 0
    for channel in range(run.size):
        real, imaginary = phasor
        phasor = product(phasor, step)
        if run.width:
            smearing = sine[1] * (np.float32(1) / (np.float32(1) + np.float32(channel) * ratio_step))
            sine = product(sine, sine_step)
            real = real * smearing
            imaginary = imaginary * smearing
        if len(sky.tapers):
            resolved = halvings(exponent * (np.float32(1) + np.float32(channel) * ratio_step) ** 2)
            real = real * resolved
            imaginary = imaginary * resolved
        for n in range(len(products.first)):
            weighted = product((real, imaginary), (broadcast(values, (at,)), broadcast(values, (at + 1,))))
            first_element = first + products.first[n] * RESPONSE_SIZE
            add_both_ends(weighted, flat, first_element, second + products.second[n] * RESPONSE_SIZE)
            at += 2
        first += channel_size
        second += channel_size


@lean_kernel
def direct_gradient(
    rows: Rows,
    order: np.ndarray,
    sky: SourceBlock,
    run: Run,
    at: int,
    beams: np.ndarray,
    screens: Screens,
    products: Products,
    antennas: np.ndarray,
    values: np.ndarray,
    responses: np.ndarray,
    flat: np.ndarray,
    sums: GradientSums,
) -> None:
    """The adjoint of `sum_directions`, which describes the first arguments.

    antennas: those on the rows. responses: scratch, and `flat` the same as a flat array.
    values: conj(data) times each product's weight, as float32 (row in `order`, channel, product and part).
    """
    flux = sky.flux[at : at + run.size]
    for k in range(0, sky.lmn.shape[1], LANES):
        fill_responses(antennas, beams, screens, k, responses)
        for number, row in enumerate(order):
            _project_row(rows, row, sky, k, run, products, values[number], responses, flat)
        add_gradient(antennas, beams, screens, flux, k, responses, sums)


@helper
def _add_conjugate_product(sums: Any, matrix: Any, at: int, response: Any) -> Any:
    """sums + matrix[at] conj(response), for a complex `matrix` as a flat float32 array."""
    real = broadcast(matrix, (at,))
    imaginary = broadcast(matrix, (at + 1,))
    return (
        sums[0] + real * response[0] + imaginary * response[1],
        sums[1] + imaginary * response[0] - real * response[1],
    )


@helper
def _multiply(matrix: Any, count: int, is_triangular: bool, seen: Any, out: Any) -> None:
    """out_p = sum over q of matrix[q, p] conj(seen_q), four stations at a time. `count` is a multiple of four."""
    for p in range(0, count, 4):
        first = second = third = fourth = fill(0), fill(0)
        for q in range(p if is_triangular else 0, count):
            response = load_complex(seen, 2 * LANES * q)
            at = 2 * (q * count + p)
            first = _add_conjugate_product(first, matrix, at, response)
            second = _add_conjugate_product(second, matrix, at + 2, response)
            third = _add_conjugate_product(third, matrix, at + 4, response)
            fourth = _add_conjugate_product(fourth, matrix, at + 6, response)
        store_complex(out, 2 * LANES * p, first)
        store_complex(out, 2 * LANES * (p + 1), second)
        store_complex(out, 2 * LANES * (p + 2), third)
        store_complex(out, 2 * LANES * (p + 3), fourth)


@lean_kernel
def matrix_gradient(
    sky: SourceBlock,
    run: Run,
    at: int,
    beams: np.ndarray,
    screens: Screens,
    stations: Stations,
    matrices: np.ndarray,
    responses: np.ndarray,
    scratch: np.ndarray,
    sums: GradientSums,
) -> None:
    """`direct_gradient` where each fringe is a product of two stations' phasors; see `antenna_kernel`.

    matrices: float32 (channel, element, q and p and part), what multiplies conj(A_q) in B_p, but for the fringe. If
    `sums` has no dish terms, each pair of stations is there once, with q > p and at twice its weight.
    scratch: float32 zeros (4, station and part and LANES), with the stations rounded up to a multiple of four.
    """
    phasors = scratch[0]
    steps = scratch[1]
    seen = scratch[2]
    multiplied = scratch[3]
    flux = sky.flux[at : at + run.size]
    for k in range(0, sky.lmn.shape[1], LANES):
        fill_responses(stations.members, beams, screens, k, responses)
        for n in range(len(stations.members)):
            store_complex(phasors, 2 * LANES * n, far_phasor(along(triple(stations.delay, n, run.first), sky.lmn, k)))
            store_complex(steps, 2 * LANES * n, far_phasor(along(triple(stations.delay, n, run.step), sky.lmn, k)))
        for channel in range(run.size):
            for element in range(beams.shape[2]):
                for n, antenna in enumerate(stations.members):
                    response = get(responses[antenna, channel, element, 0], 0, 0)
                    store_complex(seen, 2 * LANES * n, product(response, load_complex(phasors, 2 * LANES * n)))
                _multiply(matrices[channel, element], len(seen) // (2 * LANES), not sums.dish.size, seen, multiplied)
                for n, antenna in enumerate(stations.members):
                    projection = product(load_complex(multiplied, 2 * LANES * n), load_complex(phasors, 2 * LANES * n))
                    put(responses[antenna, channel, element, 1], 0, 0, projection)
            for place in range(0, 2 * LANES * len(stations.members), 2 * LANES):
                store_complex(phasors, place, product(load_complex(phasors, place), load_complex(steps, place)))
        add_gradient(stations.members, beams, screens, flux, k, responses, sums)


@lean_kernel
def fill_matrices(
    rows: Rows,
    order: np.ndarray,
    products: Products,
    place: np.ndarray,
    data: np.ndarray,
    both_ways: bool,
    out: np.ndarray,
) -> None:
    """The `matrices` of `matrix_gradient`, as complex zeros (channel, element, q, p), from a run's `data`."""
    for row in order:
        p = place[rows.antenna1[row]]
        q = place[rows.antenna2[row]]
        for n, element in enumerate(products.first):
            for channel in range(len(out)):
                value = np.conj(data[row, products.target[n], channel]) * products.weight[n]
                if both_ways:
                    out[channel, element, q, p] += value
                    out[channel, element, p, q] += np.conj(value)
                elif q >= p:
                    out[channel, element, q, p] += 2 * value
                else:
                    out[channel, element, p, q] += 2 * np.conj(value)
