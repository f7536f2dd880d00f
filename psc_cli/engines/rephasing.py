"""Smearing in data whose phase centre was moved after correlation.

The correlator smeared them about its own centre, at d from the phase centre. If they were then averaged n times, that
smeared them about the new one. To second order, the two are the smearing about the share s = 1 / n^2 of d, times a
loss for every source like that of one at sqrt(s (1 - s)) d. Frequency and time each have their own s.
"""

import numpy as np

from psc_cli.measures.units import ARCSEC
from psc_cli.ms.dataset import Chunk
from psc_cli.ms.subtables.metadata import Field

Shares = tuple[float, float]


def is_rephased(field: Field) -> bool:
    return bool(np.linalg.norm(field.pointing_axes[2] - field.phase_axes[2]) > ARCSEC)


def first_centre(field: Field, pointed: Field) -> np.ndarray:
    """d, as l, m and n - 1: DELAY_DIR or, if that has moved with the phase centre, where the dishes pointed."""
    return field.phase_axes @ (field if is_rephased(field) else pointed).pointing_axes[2] - [0, 0, 1]


def response(
    chunk: Chunk, delay: np.ndarray, drift: np.ndarray, centre: np.ndarray, fractions: Shares, hanning: float
) -> np.ndarray:
    """`Rows.response`, for d = `centre`."""
    fraction = np.array(fractions)
    towards = np.stack([delay @ centre, drift @ centre], axis=1)
    kept = np.ones(len(delay))
    if (loss := np.sqrt(fraction * (1 - fraction))).any():
        extents = chunk.band.widths.mean(), chunk.band.frequencies.mean()
        kept = np.sinc(np.clip(towards * loss * extents, -0.99, 0.99)).prod(axis=1)
    return np.column_stack([towards * fraction, np.full(len(delay), hanning), kept])
