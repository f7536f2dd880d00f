"""How the planes of a model image add up at a frequency: each class is a `Pixels.weights`."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Taylor:
    """CASA's Taylor terms: plane k is multiplied by (frequency / reference - 1)^k. One term is a flat spectrum."""

    terms: int = 1
    reference: float = 1.0

    def __call__(self, frequencies: np.ndarray) -> np.ndarray:
        return np.vander(np.asarray(frequencies, float) / self.reference - 1, self.terms, increasing=True)


@dataclass(frozen=True)
class Sampled:
    """Straight lines between two or more planes at rising frequencies.

    The outer lines go on for half a spacing, to the edge of the band that was imaged. Beyond that the flux is held.
    """

    frequencies: tuple[float, ...]

    def __call__(self, frequencies: np.ndarray) -> np.ndarray:
        nodes = np.array(self.frequencies)
        wanted = np.asarray(frequencies, float)
        below = np.clip(np.searchsorted(nodes, wanted) - 1, 0, len(nodes) - 2)
        fraction = np.clip((wanted - nodes[below]) / np.diff(nodes)[below], -0.5, 1.5)
        weights = np.zeros((len(wanted), len(nodes)))
        rows = np.arange(len(wanted))
        weights[rows, below] = 1 - fraction
        weights[rows, below + 1] = fraction
        return weights
