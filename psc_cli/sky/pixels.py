"""The non-zero pixels of a model image, as a part of a sky model."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np


class Projection(Protocol):
    """Where the pixels lie."""

    def vectors(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """J2000 unit vectors (..., 3) towards pixels, counted from zero."""


@dataclass(frozen=True)
class Lattice:
    """Pixels evenly spaced in direction cosines (the SIN projection), which A-projection grids without resampling.

    Pixel (x, y) has cosines `origin + step * (x, y)` along the first two `axes`; the third is the tangent point.
    """

    axes: np.ndarray
    origin: np.ndarray
    step: np.ndarray

    def cosines(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """(..., 3) along `axes`."""
        l, m = np.broadcast_arrays(self.origin[0] + self.step[0] * x, self.origin[1] + self.step[1] * y)
        return np.stack([l, m, np.sqrt(np.maximum(1 - l * l - m * m, 0))], axis=-1)

    def vectors(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self.cosines(x, y) @ self.axes


@dataclass(frozen=True)
class Pixels:
    """Pixels (x, y) in one Stokes parameter, whose fluxes in Jy are `weights(frequencies) @ planes`.

    planes: float32 (plane, pixel): Taylor terms, or images at several frequencies.
    weights: from frequencies (channel,) to each plane's share (channel, plane).
    """

    projection: Projection
    x: np.ndarray
    y: np.ndarray
    planes: np.ndarray
    weights: Callable[[np.ndarray], np.ndarray]
    stokes: int = 0

    def __len__(self) -> int:
        return len(self.x)

    def labels(self) -> np.ndarray:
        return np.array([f"x{x}y{y}" for x, y in zip(self.x.tolist(), self.y.tolist(), strict=True)])

    def vectors(self) -> np.ndarray:
        return self.projection.vectors(self.x, self.y)

    def flux(self, frequencies: np.ndarray, stokes: int = 0) -> np.ndarray:
        return np.where(stokes == self.stokes, self.weights(frequencies), 0).astype(np.float32) @ self.planes

    def shines(self, stokes: int) -> np.ndarray:
        return np.broadcast_to(stokes == self.stokes, len(self))

    def ellipses(self) -> np.ndarray:
        return np.broadcast_to(0.0, (len(self), 3))

    def own_north(self) -> np.ndarray:
        return np.broadcast_to(False, len(self))

    def take(self, index: np.ndarray | slice) -> Self:
        return replace(self, x=self.x[index], y=self.y[index], planes=self.planes[:, index])
