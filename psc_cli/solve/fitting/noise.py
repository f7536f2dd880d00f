"""The noise as the residuals show it, and the robust weights that follow from it."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from psc_cli.solve.fitting.sums_kernel import bin_edges

# A sample is down-weighted once its squared residual passes this many variances; Gaussian noise does so once in 8,000.
OUTLIER = 9.0
_MEDIAN_SCATTER = 1.44  # of the median of n exponential variates, times sqrt(n), relative to itself
_EDGES = bin_edges()


@dataclass(frozen=True)
class Noise:
    """The mean of weight |residual|^2: `level`, times the band's factor and those of the two antennas.

    The factors are 1 unless the residuals clearly say otherwise, so that correct weights stay as they are.
    """

    level: float
    bands: np.ndarray
    antennas: np.ndarray

    @classmethod
    def measure(cls, histogram: np.ndarray, floor: float) -> Self:
        """From a histogram (band, antenna, bin) of weight |residual|^2. The level is at least `floor`."""
        level = max(float(_variance(histogram.sum(axis=(0, 1)))), floor, 1e-300)
        by_band = histogram.sum(axis=1)
        band_levels = np.maximum(_variance(by_band), floor)
        bands = _shrunk(band_levels / level, by_band.sum(axis=-1) / 2)
        counts = histogram.sum(axis=-1)
        ratios = np.maximum(_variance(histogram), floor) / np.maximum(band_levels, 1e-300)[:, None]
        logs = (counts * np.log(np.maximum(ratios, 1e-30))).sum(axis=0) / np.maximum(counts.sum(axis=0), 1)
        return cls(level, bands, np.maximum(_shrunk(np.exp(logs), counts.sum(axis=0)), 1))

    def rows(self, band: int, antenna1: np.ndarray, antenna2: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each row, the factor on its weights, and the weight |residual|^2 at which outliers begin."""
        factor = self.bands[band] * self.antennas[antenna1] * self.antennas[antenna2]
        return 1 / factor, OUTLIER * self.level * factor

    def agrees(self, other: Self) -> bool:
        """Whether both would weight the data in much the same way."""
        ratios = np.concatenate([[self.level / other.level], self.bands / other.bands, self.antennas / other.antennas])
        return bool(np.all(np.abs(np.log(ratios)) < 0.2))

    def has_gross_outliers(self, histogram: np.ndarray) -> bool:
        """Whether any sample lies far beyond everything that noise or an ordinary sky would give."""
        return bool(histogram[..., _EDGES[:-1] > 100 * self.level].any())


def _variance(histogram: np.ndarray) -> np.ndarray:
    """The mean of exponential variates, from the median of each histogram (..., bin)."""
    below = np.cumsum(histogram, axis=-1)
    half = below[..., -1:] / 2
    place = (below >= half).argmax(axis=-1)[..., None]
    beyond = (np.take_along_axis(below, place, -1) - half) / np.maximum(np.take_along_axis(histogram, place, -1), 1)
    return (_EDGES[place + 1] - beyond * (_EDGES[place + 1] - _EDGES[place]))[..., 0] / np.log(2)


def _shrunk(ratios: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Ratios of variances, drawn towards 1 by three times their own scatter."""
    logs = np.where(counts > 0, np.log(np.maximum(ratios, 1e-30)), 0)
    margin = 3 * _MEDIAN_SCATTER / np.sqrt(np.maximum(counts, 1))
    return np.exp(np.sign(logs) * np.maximum(np.abs(logs) - margin, 0))
