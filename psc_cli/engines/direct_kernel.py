"""The direct engine's kernel."""

from typing import Any, NamedTuple

import numpy as np

from psc_cli.engines.contract_kernel import Products, contract, contract_plain, is_plain
from psc_cli.engines.fringe_kernel import (
    EXPONENT,
    PHASOR,
    SPARE,
    STEP,
    Rows,
    Run,
    along,
    emit,
    set_phasor,
    smear,
    start_smearing,
    triple,
)
from psc_cli.jit import helper, lean_kernel
from psc_cli.simd import LANES, halvings, load, single, store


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
def _start_gaussians(exponents: Any, uvw: Any, major: Any, minor: Any) -> None:
    for k in range(0, len(exponents), LANES):
        a, b = along(uvw, major, k), along(uvw, minor, k)
        store(exponents, (k,), single(a * a + b * b))


@helper
def _resolve(exponents: Any, scale: float, amplitude: Any, out: Any) -> None:
    for k in range(0, len(exponents), LANES):
        store(out, (0, k), halvings(load(exponents, (k,)) * scale) * load(amplitude, (0, k)))


@lean_kernel
def sum_directions(
    rows: Rows,
    start: int,
    stop: int,
    sky: Directions,
    run: Run,
    at: int,
    beams: np.ndarray,
    products: Products,
    state: np.ndarray,
    sums: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add sum_s flux_s E_p conj(E_q) exp(2 pi i frequency delay . lmn_s) to `out`, for rows `start` to `stop`.

    The rows share one time, and `run` is the channels from `at` onwards. `state` and `sums` are scratch.
    beams: (antenna, channel of the run, element, term, part, direction). out: (row, correlation, term, channel).
    """
    plain, scaled, exponents = is_plain(beams, products), state[SPARE : SPARE + 1], state[EXPONENT]
    for row in range(start, stop):
        uvw = triple(rows.delay, row, run.first)
        set_phasor(state, PHASOR, uvw, sky.lmn)
        set_phasor(state, STEP, triple(rows.delay, row, run.step), sky.lmn)
        if len(sky.tapers):
            _start_gaussians(exponents, uvw, sky.tapers[0], sky.tapers[1])
        if run.width:
            start_smearing(state, rows, row, sky.lmn, run)
        for c in range(run.size):
            amplitude, left, right = (
                sky.flux[at + c : at + c + 1],
                beams[rows.antenna1[row], c],
                beams[rows.antenna2[row], c],
            )
            if len(sky.tapers):
                _resolve(exponents, (1 + c * run.step / run.first) ** 2, amplitude, scaled)
                amplitude = scaled
            if run.width:
                smeared = state[SPARE : SPARE + len(amplitude)]
                smear(state, run, c, amplitude, smeared)
                amplitude = smeared
            if plain:
                contract_plain(state, amplitude, amplitude, left, right, products, np.float32(1), out[row], at + c)
            else:
                emit(state, amplitude)
                contract(state, left, right, products, np.float32(1), sums, out[row], at + c)
