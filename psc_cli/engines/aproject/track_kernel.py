"""Kernels between patches and samples. A track is one row's path through the grid as the frequency rises."""

from typing import Any, NamedTuple

import numpy as np

from psc_cli.beams.array import Screens
from psc_cli.engines.contract_kernel import Products, both_beams, contract, contract_plain, is_plain, screen
from psc_cli.engines.fringe_kernel import (
    FRINGE,
    NEXT_SPARE,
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
from psc_cli.kernels.jit import helper, lean_kernel
from psc_cli.kernels.simd import LANES, fill, load, product

KEY_BITS = 24  # of a patch's key, for each of x and y; the plane has the rest
KEY_OFFSET = 1 << (KEY_BITS - 1)


class Tracks(NamedTuple):
    """Track k is at uvw = frequency slope[k] + width shift[k], and makes up `share[k]` of output row `row[k]`.

    A row has several tracks if it is smeared over more cells than a patch has to spare. `rows` then has the smearing
    that is left for each, and `turns` (track, 2) the phase, for each Hz of frequency and of width, that the track
    would otherwise have where there is least smearing.
    """

    rows: Rows
    slope: np.ndarray
    shift: np.ndarray
    row: np.ndarray
    share: np.ndarray
    turns: np.ndarray


class Tile(NamedTuple):
    """The patches for some tracks over one run of channels.

    patch: (track - first, channel of the run), an index into `fluxes` (patch, term, part, direction).
    weights: (channel of the run, term). lmn: (3, direction). ones: (1, direction).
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
            slope = 0.0
            start = origin[axis]
            for k in range(3):
                slope += to_patch[axis, k] * tracks.slope[first + track, k]
                start += to_patch[axis, k] * tracks.shift[first + track, k] * run.width
            most = planes if axis == 2 else KEY_OFFSET
            for c in range(run.size):
                place = np.floor(start + slope * (run.first + c * run.step))
                place = min(max(place, -most), most - 1) if place == place else 0
                keys[track, c] = (keys[track, c] << KEY_BITS) + np.int64(place) + most


@helper
def _start(state: Any, tracks: Any, track: int, lmn: Any, run: Any) -> None:
    slope = triple(tracks.slope, track, run.first)
    shift = triple(tracks.shift, track, run.width)
    turns = tracks.turns[track, 0] * run.first + tracks.turns[track, 1] * run.width
    set_phasor(state, PHASOR, (slope[0] + shift[0], slope[1] + shift[1], slope[2] + shift[2]), lmn, turns)
    set_phasor(state, STEP, triple(tracks.slope, track, run.step), lmn, tracks.turns[track, 0] * run.step)
    if run.width:
        start_smearing(state, tracks.rows, track, lmn, run)


@helper
def _mix(fluxes: Any, weights: Any, out: Any) -> None:
    for k in range(0, out.shape[1], LANES):
        real = imaginary = fill(0)
        for term in range(len(weights)):
            real += load(fluxes, (term, 0, k)) * weights[term]
            imaginary += load(fluxes, (term, 1, k)) * weights[term]
        put(out, 0, k, (real, imaginary))


@helper
def _amplitude(state: Any, spare: int, tile: Any, patches: Any, fraction: float, run: Any, c: int) -> Any:
    """The fluxes in channel c of the run, and a factor on them. Call it for every channel in turn.

    If mixed from several terms, or smeared, they are in the rows from `spare`.
    """
    amplitude = tile.fluxes[patches[c], 0]
    scale = fraction * tile.weights[c, 0]
    scratch = state[spare : spare + 2]
    if tile.weights.shape[1] > 1:
        _mix(tile.fluxes[patches[c]], tile.weights[c], scratch)
        amplitude = scratch
        scale = fraction
    if run.width:
        smear(state, run, c, amplitude, scratch)
        amplitude = scratch
    return amplitude, scale


@lean_kernel
def degrid(
    tracks: Tracks,
    order: np.ndarray,
    tile: Tile,
    run: Run,
    at: int,
    beams: np.ndarray,
    screens: Screens,
    products: Products,
    state: np.ndarray,
    sums: np.ndarray,
    out: np.ndarray,
) -> None:
    """`sum_directions` over each sample's own patch, for the tracks in `order`."""
    plain = is_plain(beams, screens, products)
    last = run.size - 1
    for place, track in enumerate(order):
        _start(state, tracks, track, tile.lmn, run)
        p = tracks.rows.antenna1[track]
        q = tracks.rows.antenna2[track]
        fraction = tracks.share[track]
        patches = tile.patch[track - tile.first]
        cells = out[tracks.row[track]]
        if plain:
            next_track = order[min(place + 1, len(order) - 1)]
            for c in range(0, run.size, 2):
                lower = _amplitude(state, SPARE, tile, patches, fraction, run, c)
                upper = _amplitude(state, NEXT_SPARE, tile, patches, fraction, run, c + 1) if c < last else lower
                coming = patches[min(c + 3, last)] if c + 2 <= last else tile.patch[next_track - tile.first, 0]
                left = beams[p, c : c + 2]
                right = beams[q, c : c + 2]
                contract_plain(state, lower, upper, tile.fluxes[coming, 0], left, right, products, cells, at + c)
            continue
        for c in range(run.size):
            amplitude, scale = _amplitude(state, SPARE, tile, patches, fraction, run, c)
            emit(state, amplitude)
            screen(state, screens, p, q, c)
            rate = screens.rates[c]
            contract(state, beams[p, c], beams[q, c], screens.lm, rate, products, scale, sums, cells, at + c)


@helper
def _spread(state: Any, left: Any, right: Any, products: Any, values: Any, fluxes: Any, weights: Any) -> None:
    """Add weights[term] conj(FRINGE sum_k values[k] E_p conj(E_q)) to each term of `fluxes`."""
    for k in range(0, state.shape[1], LANES):
        real = imaginary = fill(0)
        for n in range(len(products.target)):
            i = products.first[n]
            j = products.second[n]
            value = (values[n].real, values[n].imag)
            if left.shape[2] == 2:
                beamed = product(both_beams(left, right, i, j, 0, 0, k), value)
            else:
                both = load(left, (i, 0, 0, k)) * load(right, (j, 0, 0, k))
                beamed = both * value[0], both * value[1]
            real = real + beamed[0]
            imaginary = imaginary + beamed[1]
        real, imaginary = product((real, imaginary), get(state, FRINGE, k))
        for term in range(len(weights)):
            old = get(fluxes[term], 0, k)
            put(fluxes[term], 0, k, (old[0] + real * weights[term], old[1] - imaginary * weights[term]))


@lean_kernel
def grid(
    tracks: Tracks,
    order: np.ndarray,
    tile: Tile,
    run: Run,
    at: int,
    beams: np.ndarray,
    screens: Screens,
    products: Products,
    state: np.ndarray,
    values: np.ndarray,
    data: np.ndarray,
) -> None:
    """The adjoint of `degrid`: add `data` (row, correlation, 1, channel) to the tile's fluxes."""
    rows = tracks.rows
    for track in order:
        _start(state, tracks, track, tile.lmn, run)
        for c in range(run.size):
            left = beams[rows.antenna1[track], c]
            right = beams[rows.antenna2[track], c]
            amplitude = tile.ones
            if run.width:
                amplitude = state[SPARE : SPARE + 1]
                smear(state, run, c, tile.ones, amplitude)
            emit(state, amplitude)
            screen(state, screens, rows.antenna1[track], rows.antenna2[track], c)
            for n, target in enumerate(products.target):
                values[n] = (
                    np.conj(data[tracks.row[track], target, 0, at + c]) * products.weight[n] * tracks.share[track]
                )
            _spread(
                state, left, right, products, values, tile.fluxes[tile.patch[track - tile.first, c]], tile.weights[c]
            )
