"""Kernels between the image and the grids, and between the grids and their patches."""

from typing import Any, NamedTuple

import numpy as np

from psc_cli.engines.fringe_kernel import get, put
from psc_cli.kernels.jit import helper, lean_kernel
from psc_cli.kernels.simd import (
    HALF,
    LANES,
    REGISTER,
    far_phasor,
    fill_register,
    load,
    load_half,
    load_register,
    pad,
    product,
    sqrt,
    store,
)


@helper
def _screen_row(l: Any, m: float, centre: Any, w: float, out: Any) -> None:
    """`out` (part, x) is exp(2 pi i w curvature) along one row of pixels; see `Box.curvature`."""
    plane = (1 - centre[1] * m) / centre[2]
    for k in range(0, len(l), LANES):
        along = load(l, (k,))
        n = sqrt((1 - m * m) - along * along)
        put(out, 0, k, far_phasor((n - plane + along * (centre[0] / centre[2])) * w))


@lean_kernel
def screen_image(
    image: np.ndarray,
    l: np.ndarray,
    m: np.ndarray,
    centre: np.ndarray,
    w: float,
    scratch: np.ndarray,
    rows: np.ndarray,
    adjoint: bool,
) -> None:
    """Put `image` (y, x) times its w-screen into `rows` (y, padded x), with the middle pixel at x = 0.

    With `adjoint`, add the real part of the conjugate of that operation to `image`.
    """
    count = image.shape[1]
    size = rows.shape[1]
    for y in range(len(image)):
        _screen_row(l, m[y], centre, w, scratch)
        for start, stop, shift in (0, count // 2, size - count // 2), (count // 2, count, -(count // 2)):
            pixels = image[y, start:stop]
            cells = rows[y, start + shift : stop + shift]
            real = scratch[0, start:stop]
            imaginary = scratch[1, start:stop]
            if adjoint:
                for x in range(stop - start):
                    pixels[x] += cells[x].real * real[x] + cells[x].imag * imaginary[x]
            else:
                for x in range(stop - start):
                    cells[x] = complex(pixels[x] * real[x], pixels[x] * imaginary[x])


class Patches(NamedTuple):
    """What turns patches of the grids into the fluxes of equivalent directions.

    corners: (patch, 3): the first cell along x and along y, and the plane. Plane -1 - k is the conjugate of plane k.
    twiddles: exp(-2 pi i cell node) for 3 side cells, as a `real_matrix`. It repeats every 2 side cells.
    transposed: for each of those 2 side cells, the conjugate transpose of the `side` twiddles from it on, likewise.
    screens: (plane + planes, part, direction): the taper times exp(-2 pi i w curvature) / side^2.
    order: the node of each direction; empty if they are in their own order.
    """

    corners: np.ndarray
    twiddles: np.ndarray
    transposed: np.ndarray
    screens: np.ndarray
    order: np.ndarray


def real_matrix(values: np.ndarray) -> np.ndarray:
    """Complex (..., row, column) as float32 (..., row and part, part and column), which multiplies alike."""
    rows = [np.concatenate(parts, axis=-1) for parts in ((values.real, values.imag), (-values.imag, values.real))]
    return pad(np.stack(rows, axis=-2).reshape(*values.shape[:-2], -1, 2 * values.shape[-1]), np.float32)


@helper
def _four_rows(sums: Any, left: Any, at: int, vector: Any) -> Any:
    first = sums[0] + vector * left[at]
    second = sums[1] + vector * left[at + 1]
    return first, second, sums[2] + vector * left[at + 2], sums[3] + vector * left[at + 3]


@helper
def _multiply(left: Any, right: Any, out: Any) -> None:
    """out = left^T right, for complex `left` and `out` (row, part, column). Twice is a 2-D transform.

    `right` is a `real_matrix`, so that a row of both parts is a whole number of vectors.
    """
    side = len(out)
    for row in range(0, side, 8):
        for k in range(0, 2 * side, REGISTER):
            upper = lower = fill_register(0), fill_register(0), fill_register(0), fill_register(0)
            for j in range(side):
                for part in range(2):
                    vector = load_register(right, (2 * j + part, k))
                    factors = left[j, part, row:]
                    upper = _four_rows(upper, factors, 0, vector)
                    lower = _four_rows(lower, factors, 4, vector)
            for n in range(4):  # k runs on from the real part into the imaginary
                store(out, (row + n, 0, k), upper[n])
                store(out, (row + 4 + n, 0, k), lower[n])


@helper
def _copy_line(line: Any, sign: int, real: Any, imaginary: Any) -> None:
    """The first cells of `line`; conjugated and in reverse if `sign` is negative."""
    last = len(real) - 1
    for a in range(len(real)):
        cell = line[np.uint64(a if sign > 0 else last - a)]
        real[a] = cell.real
        imaginary[a] = np.float32(sign) * cell.imag


@helper
def _exchange(grids: Any, corner: Any, cells: Any, adjoint: bool) -> None:
    """Copy a patch of `grids` (plane, y, x) into `cells` (y, part, x) or, with `adjoint`, add it back."""
    sign, plane = (1, corner[2]) if corner[2] >= 0 else (-1, -1 - corner[2])
    height, width = grids.shape[1:]
    side = cells.shape[2]
    for b in range(side):
        line = grids[plane, sign * (corner[1] + b) % height]
        x = sign * corner[0] % width
        if not adjoint and side <= x <= width - side:  # no wrapping: the commonest case, and one that vectorises
            _copy_line(line[x:] if sign > 0 else line[x - side + 1 :], sign, cells[b, 0], cells[b, 1])
            continue
        for a in range(side):
            if adjoint:
                line[x] += complex(cells[b, 0, a], sign * cells[b, 1, a])
            else:
                cells[b, 0, a] = line[x].real
                cells[b, 1, a] = sign * line[x].imag
            x += sign
            x = 0 if x == width else width - 1 if x < 0 else x


@lean_kernel
def cut_patches(
    grids: np.ndarray, terms: np.ndarray, patches: Patches, work: np.ndarray, flat: np.ndarray, fluxes: tuple
) -> None:
    """Fill `fluxes` from those `terms` of `grids` (term, plane, y, x).

    They are arrays (patch, term, part, direction), each of which takes the next directions.
    `work` (2, side, part, side) and `flat` (2, part, direction) are scratch.
    """
    side = work.shape[1]
    ordered = flat[1 if len(patches.order) else 0]
    for number, corner in enumerate(patches.corners):
        screen = patches.screens[corner[2] + grids.shape[1]]
        for place, term in enumerate(terms):
            _exchange(grids[term], corner, work[0], False)
            _multiply(work[0], patches.twiddles[2 * (corner[1] % (2 * side)) :], work[1])
            _multiply(work[1], patches.twiddles[2 * (corner[0] % (2 * side)) :], work[0])
            for y in range(side):
                for part in range(2):
                    for x in range(0, side, HALF):
                        store(flat, (0, part, y * side + x), load_half(work, (0, y, part, x)))
            for k, node in enumerate(patches.order):
                ordered[0, k] = flat[0, 0, np.uint64(node)]
                ordered[1, k] = flat[0, 1, np.uint64(node)]
            first = 0
            for out in fluxes:
                for k in range(0, out.shape[3], LANES):
                    put(out[number, place], 0, k, product(get(ordered, 0, first + k), get(screen, 0, first + k)))
                first += out.shape[3]


@lean_kernel
def paste_patches(
    grids: np.ndarray, terms: np.ndarray, patches: Patches, work: np.ndarray, flat: np.ndarray, fluxes: tuple
) -> None:
    """The adjoint of `cut_patches`, for one array of `fluxes` with the directions in their own order."""
    side = work.shape[1]
    for number, corner in enumerate(patches.corners):
        screen = patches.screens[corner[2] + grids.shape[1]]
        for place, term in enumerate(terms):
            for k in range(0, flat.shape[2], LANES):
                real, imaginary = get(screen, 0, k)
                put(flat[0], 0, k, product(get(fluxes[0][number, place], 0, k), (real, 0.0 - imaginary)))
            for y in range(side):
                for part in range(2):
                    for x in range(0, side, HALF):
                        store(work, (0, y, part, x), load_half(flat, (0, part, y * side + x)))
            _multiply(work[0], patches.transposed[corner[1] % (2 * side)], work[1])
            _multiply(work[1], patches.transposed[corner[0] % (2 * side)], work[0])
            _exchange(grids[term], corner, work[0], True)
