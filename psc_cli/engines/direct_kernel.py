"""The direct engine's kernels."""

from typing import Any, NamedTuple

import numpy as np

from psc_cli.beams.array import Screens
from psc_cli.engines.contract_kernel import Products, contract, contract_plain, is_plain, screen
from psc_cli.engines.fringe_kernel import (
    EXPONENT,
    NEXT_SPARE,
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
from psc_cli.kernels.jit import helper, lean_kernel
from psc_cli.kernels.simd import LANES, halvings, load, single, store


class SourceBlock(NamedTuple):
    """A block of components.

    lmn: (3, direction): l, m and n - 1.
    tapers: (2, 3, direction), or empty for points. A Gaussian's visibility is 2 ** -|tapers . uvw|^2, in wavelengths.
    flux: float32 (channel of the chunk, direction).
    """

    lmn: np.ndarray
    tapers: np.ndarray
    flux: np.ndarray


@helper
def gaussian_exponent(uvw: Any, tapers: Any, k: int) -> Any:
    """|tapers . uvw|^2 of directions k onwards, for a triple in wavelengths; see `SourceBlock`."""
    major = along(uvw, tapers[0], k)
    minor = along(uvw, tapers[1], k)
    return single(major * major + minor * minor)


@helper
def _start_gaussians(exponents: Any, uvw: Any, tapers: Any) -> None:
    for k in range(0, len(exponents), LANES):
        store(exponents, (k,), gaussian_exponent(uvw, tapers, k))


@helper
def _resolve(exponents: Any, scale: float, amplitude: Any, out: Any) -> None:
    for k in range(0, len(exponents), LANES):
        store(out, (0, k), halvings(load(exponents, (k,)) * scale) * load(amplitude, (0, k)))


@helper
def _start(state: Any, rows: Any, row: int, sky: Any, run: Any) -> None:
    uvw = triple(rows.delay, row, run.first)
    set_phasor(state, PHASOR, uvw, sky.lmn, 0.0)
    set_phasor(state, STEP, triple(rows.delay, row, run.step), sky.lmn, 0.0)
    if len(sky.tapers):
        _start_gaussians(state[EXPONENT], uvw, sky.tapers)
    if run.width:
        start_smearing(state, rows, row, sky.lmn, run)


@helper
def _amplitude(state: Any, spare: int, sky: Any, run: Any, at: int, c: int) -> Any:
    """The flux in channel c of the run, and a factor on it. Call it for every channel in turn.

    If resolved or smeared, it is in row `spare`.
    """
    amplitude = sky.flux[at + c : at + c + 1]
    scratch = state[spare : spare + 1]
    if len(sky.tapers):
        _resolve(state[EXPONENT], (1 + c * run.step / run.first) ** 2, amplitude, scratch)
        amplitude = scratch
    if run.width:
        smear(state, run, c, amplitude, scratch)
        amplitude = scratch
    return amplitude, np.float32(1)


@lean_kernel
def sum_directions(
    rows: Rows,
    order: np.ndarray,
    sky: SourceBlock,
    run: Run,
    at: int,
    beams: np.ndarray,
    screens: Screens,
    products: Products,
    state: np.ndarray,
    sums: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add sum_s flux_s E_p conj(E_q) exp(2 pi i frequency delay . lmn_s) to `out`, for the rows in `order`.

    The rows share one time, and `run` is the channels from `at` onwards. `state` and `sums` are scratch.
    beams: (antenna, channel of the run, element, term, part, direction). out: (row, correlation, term, channel).
    """
    plain = is_plain(beams, screens, products)
    for row in order:
        _start(state, rows, row, sky, run)
        p = rows.antenna1[row]
        q = rows.antenna2[row]
        if plain:
            for c in range(0, run.size, 2):
                lower = _amplitude(state, SPARE, sky, run, at, c)
                upper = _amplitude(state, NEXT_SPARE, sky, run, at, c + 1) if c + 1 < run.size else lower
                left = beams[p, c : c + 2]
                right = beams[q, c : c + 2]
                contract_plain(state, lower, upper, lower[0], left, right, products, out[row], at + c)
            continue
        for c in range(run.size):
            amplitude, scale = _amplitude(state, SPARE, sky, run, at, c)
            emit(state, amplitude)
            screen(state, screens, p, q, c)
            rate = screens.rates[c]
            contract(state, beams[p, c], beams[q, c], screens.lm, rate, products, scale, sums, out[row], at + c)
