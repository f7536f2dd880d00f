"""Series in frequency and in time, in which smooth quantities are expanded."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Legendre:
    """The first `terms` Legendre polynomials from `low` to `high` Hz. Beyond, each keeps its last value."""

    terms: int
    low: float
    high: float

    def __call__(self, frequencies: np.ndarray) -> np.ndarray:
        """(frequency, term)."""
        fraction = (np.asarray(frequencies, float) - self.low) / max(self.high - self.low, 1e-9)
        return np.polynomial.legendre.legvander(2 * fraction.clip(0, 1) - 1, self.terms - 1)


def cosines(places: np.ndarray, length: int, count: int) -> np.ndarray:
    """The first `count` modes of the discrete cosine transform of `length` points: (place, mode), each of unit rms.

    Mode k is sqrt(2) cos(pi k (place + 1/2) / length), and mode 0 is 1.
    """
    orders = np.arange(count)
    return np.where(orders > 0, np.sqrt(2), 1) * np.cos(np.pi * np.outer(places + 0.5, orders) / length)


def time_modes(times: np.ndarray, knots: np.ndarray, count: int) -> np.ndarray:
    """`cosines` (time, mode) of the place among rising `knots`. So a gap in the observation takes up no modes."""
    return cosines(np.interp(times, knots, np.arange(len(knots))), len(knots), count)


def octaves(count: int) -> np.ndarray:
    """The octave of each of `count` modes: 0 for mode 0, 1 for mode 1, 2 for modes 2 and 3, 3 for 4 to 7 and so on."""
    return np.frexp(np.arange(count))[1]
