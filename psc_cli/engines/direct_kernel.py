"""The direct engine's kernel."""

from typing import Any, NamedTuple

import numpy as np

from psc_cli.engines.contract_kernel import Products, contract
from psc_cli.engines.fringe_kernel import Rows, Run, along, smear
from psc_cli.jit import helper, kernel
from psc_cli.simd import LANES, far_phasor, halvings, load, product, single, store


class Directions(NamedTuple):
    """A block of components.

    lmn: (3, direction): l, m and n - 1.
    tapers: (2, 3, direction), or empty for points. A Gaussian's visibility is 2 ** -|tapers . uvw|^2, in wavelengths.
    flux: float32 (channel of the chunk, direction).
    """

    lmn: np.ndarray
    tapers: np.ndarray
    flux: np.ndarray


@helper
def _point_fringes(fringes: Any, rows: Any, row: int, sky: Any, run: Any, at: int) -> None:
    for k in range(0, sky.lmn.shape[1], LANES):
        delay = along(rows.delay, row, sky.lmn, k)
        real, imaginary = far_phasor(delay * run.first)
        step_real, step_imaginary = far_phasor(delay * run.step)
        for c in range(run.size):
            flux = load(sky.flux, (at + c, k))
            store(fringes, (c, 0, k), real * flux)
            store(fringes, (c, 1, k), imaginary * flux)
            real, imaginary = product(real, imaginary, step_real, step_imaginary)


@helper
def _resolve(fringes: Any, rows: Any, row: int, major: Any, minor: Any, run: Any) -> None:
    for k in range(0, major.shape[1], LANES):
        a, b = along(rows.delay, row, major, k), along(rows.delay, row, minor, k)
        exponent = single((a * a + b * b) * run.first**2)
        for c in range(run.size):
            factor = halvings(exponent * (1 + c * run.step / run.first) ** 2)
            store(fringes, (c, 0, k), load(fringes, (c, 0, k)) * factor)
            store(fringes, (c, 1, k), load(fringes, (c, 1, k)) * factor)


@kernel
def sum_directions(
    rows: Rows,
    start: int,
    stop: int,
    sky: Directions,
    run: Run,
    at: int,
    beams: np.ndarray,
    products: Products,
    fringes: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add sum_s flux_s E_p conj(E_q) exp(2 pi i frequency delay . lmn_s) to `out`, for rows `start` to `stop`.

    The rows share one time; `run` is the channels from `at` onwards. `fringes` is scratch. See `contract` for shapes.
    """
    sums = np.empty(out.shape[2], np.complex64)
    for row in range(start, stop):
        _point_fringes(fringes, rows, row, sky, run, at)
        if len(sky.tapers):
            _resolve(fringes, rows, row, sky.tapers[0], sky.tapers[1], run)
        if run.width:
            smear(fringes, rows, row, sky.lmn, run.first, run.step, run.width, run.size)
        contract(fringes, beams, products, rows.antenna1[row], rows.antenna2[row], 0, run.size, sums, out, row, at)
