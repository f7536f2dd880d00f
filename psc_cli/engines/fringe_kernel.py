"""The fringes of one baseline towards a block of directions, stepped from one channel to the next.

They live in `state`, float32 (STATE_ROWS, direction), which is small enough to stay in the fastest cache.
An `amplitude` is float32 (part, direction): real, or real and imaginary.
"""

from typing import Any, NamedTuple

import numpy as np

from psc_cli.kernels.jit import helper
from psc_cli.kernels.simd import LANES, absolute, far_phasor, load, product, single, store

# Rows of `state`. A complex quantity takes two: real, then imaginary.
PHASOR = 0  # exp(2 pi i frequency delay)
STEP = 2  # what turns it to the next channel
SINE = 4  # a second phasor, whose imaginary part is the numerator of the smearing
SINE_STEP = 6
FRINGE = 8
EXPONENT = 10
SPARE = 11  # for the amplitudes of a channel
NEXT_SPARE = 13  # and of the next
STATE_ROWS = 15
# Columns of `Rows.response`.
# delay . lmn and drift . lmn of the directions in which there is least smearing.
LEAST_DELAY = 0
LEAST_DRIFT = 1
HANNING = 2  # the spacing of the channels that were Hanning smoothed, in the samples' own widths; or 0
KEPT = 3  # a factor on every source
_NEIGHBOURS = 4  # first antennas whose beams fit in a core's own cache together


class Rows(NamedTuple):
    """Baselines. `delay` (row, 3) is UVW in light seconds, and `drift` its change over the integration.

    response: (row, 4), what was done after correlation that changes the smearing; 0, 0, 0, 1 if nothing was.
    """

    antenna1: np.ndarray
    antenna2: np.ndarray
    delay: np.ndarray
    drift: np.ndarray
    response: np.ndarray


def cache_order(rows: Rows, bounds: np.ndarray) -> np.ndarray:
    """The rows, reordered between `bounds` so that a second antenna's beams serve several while they are cached."""
    times = np.repeat(np.arange(len(bounds) - 1), np.diff(bounds))
    return np.lexsort((rows.antenna2, rows.antenna1 // _NEIGHBOURS, times))


class Run(NamedTuple):
    """Evenly spaced channels of one width, in Hz. A `width` of zero turns smearing off."""

    first: float
    step: float
    width: float
    size: int


@helper
def triple(vectors: Any, row: int, scale: float) -> Any:
    return vectors[row, 0] * scale, vectors[row, 1] * scale, vectors[row, 2] * scale


@helper
def along(vector: Any, lmn: Any, k: int) -> Any:
    """The dot product of a triple with directions k onwards of `lmn` (3, direction)."""
    return vector[0] * load(lmn, (0, k)) + vector[1] * load(lmn, (1, k)) + vector[2] * load(lmn, (2, k))


@helper
def get(state: Any, row: int, k: int) -> Any:
    return load(state, (row, k)), load(state, (row + 1, k))


@helper
def put(state: Any, row: int, k: int, value: Any) -> None:
    store(state, (row, k), value[0])
    store(state, (row + 1, k), value[1])


@helper
def set_phasor(state: Any, row: int, uvw: Any, lmn: Any, turns: float) -> None:
    """exp(2 pi i (uvw . lmn - turns)), for a triple in wavelengths."""
    for k in range(0, lmn.shape[1], LANES):
        put(state, row, k, far_phasor(along(uvw, lmn, k) - turns))


@helper
def advance(state: Any, row: int, k: int) -> Any:
    """Turn the phasor in `row` by the one after it, and give its old value."""
    now = get(state, row, k)
    put(state, row, k, product(now, get(state, row + 2, k)))
    return now


@helper
def smearing_terms(rows: Any, row: int, lmn: Any, k: int, width: float, frequency: float) -> Any:
    """The smearing of directions k onwards at one frequency, as `scale * sin(2 pi turns)`. Gives scale and turns.

    The smearing is KEPT sinc(width t) cos^2(pi HANNING width t) sinc(frequency (drift . lmn - LEAST_DRIFT)),
    where t = delay . lmn - LEAST_DELAY. `turns` is half the argument of the second sinc, in float64.
    """
    least_delay = rows.response[row, LEAST_DELAY] * width / 2
    least_drift = rows.response[row, LEAST_DRIFT] * frequency / 2
    across = absolute(along(triple(rows.delay, row, width / 2), lmn, k) - least_delay) + 1e-9
    turns = absolute(along(triple(rows.drift, row, frequency / 2), lmn, k) - least_drift) + 1e-9
    scale = far_phasor(across)[1] / single(across * turns * (4 * np.pi**2 / rows.response[row, KEPT]))
    if rows.response[row, HANNING]:
        taper = far_phasor(across * rows.response[row, HANNING])[0]
        scale = scale * taper * taper
    return scale, turns


@helper
def smearing_phasors(rows: Any, row: int, lmn: Any, k: int, run: Any) -> Any:
    """A phasor whose imaginary part is the smearing in the run's first channel, and its step to the next channel.

    In later channels the imaginary part must be multiplied by the first frequency over their own.
    """
    scale, turns = smearing_terms(rows, row, lmn, k, run.width, run.first)
    cosine, sine = far_phasor(turns)
    return (cosine * scale, sine * scale), far_phasor(turns * (run.step / run.first))


@helper
def start_smearing(state: Any, rows: Any, row: int, lmn: Any, run: Any) -> None:
    """Prepare for `smear`, from the run's first channel on."""
    for k in range(0, lmn.shape[1], LANES):
        sine, step = smearing_phasors(rows, row, lmn, k, run)
        put(state, SINE, k, sine)
        put(state, SINE_STEP, k, step)


@helper
def smear(state: Any, run: Any, c: int, amplitude: Any, out: Any) -> None:
    """Set `out` to `amplitude` times the smearing of channel c. Call it for every channel in turn."""
    scale = np.float32(run.first / (run.first + c * run.step))
    for k in range(0, state.shape[1], LANES):
        factor = advance(state, SINE, k)[1] * scale
        store(out, (0, k), factor * load(amplitude, (0, k)))
        if len(amplitude) == 2:
            store(out, (1, k), factor * load(amplitude, (1, k)))


@helper
def emit(state: Any, amplitude: Any) -> None:
    """Set FRINGE to this channel's phasor times `amplitude`, and move on to the next channel."""
    if len(amplitude) == 2:
        for k in range(0, state.shape[1], LANES):
            put(state, FRINGE, k, product(advance(state, PHASOR, k), get(amplitude, 0, k)))
    else:
        for k in range(0, state.shape[1], LANES):
            real, imaginary = advance(state, PHASOR, k)
            size = load(amplitude, (0, k))
            put(state, FRINGE, k, (real * size, imaginary * size))
