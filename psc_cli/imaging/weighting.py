"""Natural, uniform and Briggs weights."""

import numpy as np

from psc_cli.errors import UsageError
from psc_cli.measures.units import LIGHT_SPEED
from psc_cli.ms.dataset import Chunk


class ImagingWeights:
    """Imaging weights on WSClean's uv cells. Unless they are natural, `count` must first see all the data."""

    def __init__(self, spec: str, size: int, cell: float) -> None:
        self.kind, _, number = spec.lower().partition(":")
        try:
            self.robustness = float(number or 0)
        except ValueError:
            self.robustness = np.nan
        largest = 5 if self.kind == "briggs" else 0
        if self.kind not in ("natural", "uniform", "briggs") or not abs(self.robustness) <= largest:
            raise UsageError(
                f"cannot read --weight '{spec}': give natural, uniform, or briggs with a robustness, as in briggs:-0.5"
            )
        self.size = size
        self.field = size * cell
        self._density = np.zeros(size * size if self.kind != "natural" else 0)
        self._softening = 0.0

    def cells(self, chunk: Chunk) -> np.ndarray:
        """Each sample's cell (row, channel), or -1 if its fringes are finer than the pixels can hold."""
        upper = np.nan_to_num(chunk.uvw[:, :2], posinf=0, neginf=0) * np.where(chunk.uvw[:, 1:2] < 0, -1, 1)
        u, v = np.floor(upper.T[..., None] * (chunk.frequencies * self.field / LIGHT_SPEED)).astype(int)
        half = self.size // 2
        return np.where((u >= -half) & (u < half) & (v < half), v * self.size + u + half, -1)

    def count(self, cells: np.ndarray, weight: np.ndarray) -> None:
        """Add natural weights (row, correlation, channel) to the density."""
        np.add.at(self._density, cells[cells >= 0], weight.sum(axis=1, dtype=float)[cells >= 0])

    def finish(self) -> None:
        """Call once everything is counted."""
        mean = float(self._density @ self._density) / max(self._density.sum(), 1e-300)
        self._softening = mean / (5 * 10**-self.robustness) ** 2 if self.kind == "briggs" else 0.0

    def factors(self, cells: np.ndarray) -> np.ndarray:
        """What the natural weights are multiplied by (row, channel)."""
        if self.kind == "natural":
            return (cells >= 0).astype(np.float32)
        density = self._density[cells] + self._softening
        return np.divide(1, density, out=np.zeros_like(density), where=(cells >= 0) & (density > 0)).astype(np.float32)
