"""What was done to the samples after correlation: a shift of their phase centre, and Hanning smoothing.

The engines predict what the correlator gave, C, and the set holds
V[c] = s P[c - 1] + (1 - 2 s) P[c] + s P[c + 1], where P = exp(2 pi i frequency delay . shift) C.
"""

from typing import NamedTuple, Self

import numpy as np

from psc_cli.ms.dataset import Chunk


class Response(NamedTuple):
    """`shift` (3,) is l, m and n - 1 of the correlator's phase centre, and `side` is s.

    frequencies: those that the engines must predict, with `margins` more below and above the samples' own.
    """

    shift: np.ndarray
    side: float
    frequencies: np.ndarray
    margins: tuple[int, int]

    @classmethod
    def of(cls, chunk: Chunk, shift: np.ndarray, side: float) -> Self | None:
        """None if nothing was done."""
        start, stop, every = chunk.channels.start, chunk.channels.stop, chunk.band.frequencies
        below, above = int(side > 0 and start > 0), int(side > 0 and stop < len(every))
        return cls(shift, side, every[start - below : stop + above], (below, above)) if side or shift.any() else None

    def recorded(self, delay: np.ndarray, correlated: np.ndarray) -> np.ndarray:
        """V (row, ..., channel) from C. A band's first and last channel are not smoothed."""
        values = correlated * self._phasors(delay, correlated.ndim) if self.shift.any() else correlated
        if self.side:
            values[..., 1:-1] += np.float32(self.side) * np.diff(values, 2)
        return np.ascontiguousarray(values[..., self.margins[0] : values.shape[-1] - self.margins[1]])

    def adjoint(self, delay: np.ndarray, recorded: np.ndarray) -> np.ndarray:
        """The adjoint of `recorded`."""
        still = [(0, 0)] * (recorded.ndim - 1)
        values = np.pad(recorded, [*still, self.margins])
        if self.side and values.shape[-1] > 2:
            values += np.float32(self.side) * np.diff(np.pad(values[..., 1:-1], [*still, (2, 2)]), 2)
        return values * self._phasors(delay, values.ndim).conj() if self.shift.any() else values

    def _phasors(self, delay: np.ndarray, axes: int) -> np.ndarray:
        phasors = np.exp(2j * np.pi * np.outer(delay @ self.shift, self.frequencies)).astype(np.complex64)
        return np.expand_dims(phasors, tuple(range(1, axes - 1)))
