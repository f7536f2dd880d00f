"""Pieces of a fringe that both engines need: delays and smearing."""

from typing import Any, NamedTuple

import numpy as np

from psc_cli.jit import helper
from psc_cli.simd import LANES, absolute, far_phasor, load, product, single, store


class Rows(NamedTuple):
    """Baselines. `delay` (row, 3) is UVW in light seconds, and `drift` its change over the integration."""

    antenna1: np.ndarray
    antenna2: np.ndarray
    delay: np.ndarray
    drift: np.ndarray


class Run(NamedTuple):
    """Evenly spaced channels of one width, in Hz. A `width` of zero turns smearing off."""

    first: float
    step: float
    width: float
    size: int


@helper
def along(vectors: Any, row: int, lmn: Any, k: int) -> Any:
    """The dot product of one of `vectors` (row, 3) with directions k onwards of `lmn` (3, direction)."""
    return (
        vectors[row, 0] * load(lmn, (0, k)) + vectors[row, 1] * load(lmn, (1, k)) + vectors[row, 2] * load(lmn, (2, k))
    )


@helper
def smear(fringes: Any, rows: Any, row: int, lmn: Any, first: float, step: float, width: float, count: int) -> None:
    """Multiply fringes (channel, part, direction) by sinc(width delay) sinc(frequency drift).

    The channels lie at `first + step * (0 ... count - 1)`.
    """
    for k in range(0, lmn.shape[1], LANES):
        across = absolute(along(rows.delay, row, lmn, k)) * (width / 2) + 1e-9  # half the turns across a channel
        drift = absolute(along(rows.drift, row, lmn, k)) * 0.5 + 1e-9 / first
        scale = far_phasor(across)[1] / single(across * drift * (4 * np.pi**2 * first))
        cosine, sine = far_phasor(drift * first)
        cosine, sine = cosine * scale, sine * scale
        step_cosine, step_sine = far_phasor(drift * step)
        for c in range(count):
            factor = sine * (first / (first + c * step))
            store(fringes, (c, 0, k), load(fringes, (c, 0, k)) * factor)
            store(fringes, (c, 1, k), load(fringes, (c, 1, k)) * factor)
            cosine, sine = product(cosine, sine, step_cosine, step_sine)
