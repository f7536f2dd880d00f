"""Kernels between patches and samples. A track is one row's path through the grid as the frequency rises."""

from typing import Any, NamedTuple

import numpy as np

from psc_cli.engines.contract_kernel import Products, both_beams, contract, contract_plain, is_plain
from psc_cli.engines.fringe_kernel import (
    FRINGE,
    PHASOR,
    SPARE,
    STEP,
    Rows,
    Run,
    emit,
    get,
    put,
    set_phasor,
    smear,
    start_smearing,
    triple,
)
from psc_cli.jit import helper, lean_kernel
from psc_cli.simd import LANES, fill, load, product

KEY_BITS = 24  # of a patch's key, for each of x and y; the plane has the rest
KEY_OFFSET = 1 << (KEY_BITS - 1)


class Tracks(NamedTuple):
    """Track k is at uvw = frequency slope[k] + width shift[k], and makes up `share[k]` of output row `row[k]`.

    A row has several tracks if it is smeared over more cells than a patch has to spare. `rows` then has the smearing
    that is left for each.
    """

    rows: Rows
    slope: np.ndarray
    shift: np.ndarray
    row: np.ndarray
    share: np.ndarray


class Tile(NamedTuple):
    """The patches for some tracks over one run of channels.

    patch: (track - first, channel of the run), an index into `fluxes` (patch, term, part, direction).
    weights: (channel of the run, term). lmn: (3, direction). ones: (direction,).
    """

    first: int
    patch: np.ndarray
    fluxes: np.ndarray
    weights: np.ndarray
    lmn: np.ndarray
    ones: np.ndarray


@lean_kernel
def patch_keys(
    tracks: Tracks, first: int, run: Run, to_patch: np.ndarray, origin: np.ndarray, planes: int, keys: np.ndarray
) -> None:
    """Name the patch of each sample (track - first, channel): floor(to_patch uvw + origin) along x, y and w."""
    for track in range(len(keys)):
        keys[track, :] = 0
        for axis in range(2, -1, -1):
            slope, start = 0.0, origin[axis]
            for k in range(3):
                slope += to_patch[axis, k] * tracks.slope[first + track, k]
                start += to_patch[axis, k] * tracks.shift[first + track, k] * run.width
            most = planes if axis == 2 else KEY_OFFSET
            for c in range(run.size):
                place = np.floor(start + slope * (run.first + c * run.step))
                place = min(max(place, -most), most - 1) if place == place else 0
                keys[track, c] = (keys[track, c] << KEY_BITS) + np.int64(place) + most


@helper
def _position(tracks: Any, track: int, run: Any, c: int) -> Any:
    slope, shift = triple(tracks.slope, track, run.first + c * run.step), triple(tracks.shift, track, run.width)
    return slope[0] + shift[0], slope[1] + shift[1], slope[2] + shift[2]


@helper
def _scale(state: Any, row: int, factors: Any) -> None:
    for k in range(0, state.shape[1], LANES):
        put(state, row, k, product(get(state, row, k), get(factors, 0, k)))


@helper
def _mix(state: Any, fluxes: Any, weights: Any) -> None:
    for k in range(0, state.shape[1], LANES):
        real = imaginary = fill(0)
        for term in range(len(weights)):
            real += load(fluxes, (term, 0, k)) * weights[term]
            imaginary += load(fluxes, (term, 1, k)) * weights[term]
        put(state, FRINGE, k, product(get(state, FRINGE, k), (real, imaginary)))


@lean_kernel
def degrid(
    tracks: Tracks,
    start: int,
    stop: int,
    tile: Tile,
    run: Run,
    at: int,
    beams: np.ndarray,
    products: Products,
    state: np.ndarray,
    sums: np.ndarray,
    out: np.ndarray,
) -> None:
    """`sum_directions` over each sample's own patch, for tracks `start` to `stop`."""
    single = tile.weights.shape[1] == 1  # then a patch's fluxes can ride on the phasor
    plain, rows = single and is_plain(beams, products), tracks.rows
    for track in range(start, stop):
        set_phasor(state, STEP, triple(tracks.slope, track, run.step), tile.lmn)
        if run.width:
            start_smearing(state, rows, track, tile.lmn, run)
        patches, cells = tile.patch[track - tile.first], out[tracks.row[track]]
        for c in range(run.size):
            amplitude, left, right = tile.ones, beams[rows.antenna1[track], c], beams[rows.antenna2[track], c]
            if c == 0 or (single and patches[c] != patches[c - 1]):
                set_phasor(state, PHASOR, _position(tracks, track, run, c), tile.lmn)
                if single:
                    _scale(state, PHASOR, tile.fluxes[patches[c], 0])
            if run.width:
                smear(state, run, c, amplitude, state[SPARE])
                amplitude = state[SPARE]
            scale = tracks.share[track] * (tile.weights[c, 0] if single else np.float32(1))
            if plain:
                contract_plain(state, amplitude, left, right, products, scale, cells, at + c)
                continue
            emit(state, amplitude)
            if not single:
                _mix(state, tile.fluxes[patches[c]], tile.weights[c])
            contract(state, left, right, products, scale, sums, cells, at + c)


@helper
def _spread(state: Any, left: Any, right: Any, products: Any, values: Any, fluxes: Any, weights: Any) -> None:
    """Add weights[term] conj(FRINGE sum_k values[k] E_p conj(E_q)) to each term of `fluxes`."""
    for k in range(0, state.shape[1], LANES):
        real = imaginary = fill(0)
        for n in range(len(products.target)):
            i, j, value = products.first[n], products.second[n], (values[n].real, values[n].imag)
            if left.shape[2] == 2:
                own = product(both_beams(left, right, i, j, 0, 0, k), value)
            else:
                both = load(left, (i, 0, 0, k)) * load(right, (j, 0, 0, k))
                own = both * value[0], both * value[1]
            real, imaginary = real + own[0], imaginary + own[1]
        real, imaginary = product((real, imaginary), get(state, FRINGE, k))
        for term in range(len(weights)):
            old = get(fluxes[term], 0, k)
            put(fluxes[term], 0, k, (old[0] + real * weights[term], old[1] - imaginary * weights[term]))


@lean_kernel
def grid(
    tracks: Tracks,
    start: int,
    stop: int,
    tile: Tile,
    run: Run,
    at: int,
    beams: np.ndarray,
    products: Products,
    state: np.ndarray,
    values: np.ndarray,
    data: np.ndarray,
) -> None:
    """The adjoint of `degrid`: add `data` (row, correlation, 1, channel) to the tile's fluxes."""
    rows = tracks.rows
    for track in range(start, stop):
        set_phasor(state, PHASOR, _position(tracks, track, run, 0), tile.lmn)
        set_phasor(state, STEP, triple(tracks.slope, track, run.step), tile.lmn)
        if run.width:
            start_smearing(state, rows, track, tile.lmn, run)
        for c in range(run.size):
            amplitude, left, right = tile.ones, beams[rows.antenna1[track], c], beams[rows.antenna2[track], c]
            if run.width:
                smear(state, run, c, amplitude, state[SPARE])
                amplitude = state[SPARE]
            emit(state, amplitude)
            for n, target in enumerate(products.target):
                values[n] = (
                    np.conj(data[tracks.row[track], target, 0, at + c]) * products.weight[n] * tracks.share[track]
                )
            _spread(
                state, left, right, products, values, tile.fluxes[tile.patch[track - tile.first, c]], tile.weights[c]
            )
