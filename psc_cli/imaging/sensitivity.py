"""The mean beam of an image: how strongly each pixel was seen."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import RectBivariateSpline

from psc_cli.engines.aproject.layout import Box
from psc_cli.engines.instrument import Instrument
from psc_cli.engines.protocol import aim
from psc_cli.measures import geometry
from psc_cli.ms.dataset import Chunk
from psc_cli.ms.subtables.metadata import Field

_TIME_BINS = 24
_FREQUENCY_BINS = 32  # to the octave
_PER_BEAM = 10  # points across the narrowest beam at which the mean is evaluated
_MOST_POINTS = 160


@dataclass
class _Bin:
    """Weights (hand, antenna, antenna), and weighted sums of the time, the frequency and the dishes' parameters."""

    weights: np.ndarray
    time: float
    frequency: float
    dish: np.ndarray | float


class MeanBeamSum:
    """Gathers the weights of samples in bins of time and frequency, over which the beams hardly change."""

    def __init__(self, instrument: Instrument, field: Field) -> None:
        self.instrument = instrument
        self.field = field
        self.times = np.unique(instrument.ms.runs["time"])
        self.bins: dict[tuple[int, int, int, int], _Bin] = {}

    def tally(self, chunk: Chunk, weight: np.ndarray, dish: np.ndarray | None, plane: np.ndarray) -> dict:
        """The bins of a chunk with weights (row, parallel hand, channel), whose channels go to images `plane`."""
        count = len(self.instrument.ms.metadata.antennas)
        hands = chunk.band.hands[chunk.band.parallel, 0]
        moments = np.searchsorted(self.times, chunk.times) * _TIME_BINS // len(self.times)
        colours = np.stack([plane, np.floor(np.log2(chunk.frequencies) * _FREQUENCY_BINS).astype(int)], axis=1)
        pairs = chunk.antenna1 * count + chunk.antenna2
        bins = {}
        for colour in np.unique(colours, axis=0):
            channels = (colours == colour).all(axis=1)
            summed = weight[:, :, channels].sum(axis=2, dtype=float)
            for moment in np.unique(moments):
                times = np.flatnonzero(moments == moment)
                weights = np.zeros((2, count * count))
                rows = slice(chunk.bounds[times[0]], chunk.bounds[times[-1] + 1])
                for k, hand in enumerate(hands):
                    weights[hand] = np.bincount(pairs[rows], summed[rows, k], count * count)
                total = weights.sum()
                middle = np.flatnonzero(channels)[channels.sum() // 2]
                state = 0.0 if dish is None else dish[times % len(dish), :, middle % dish.shape[2]].mean(axis=0)
                means = chunk.times[times].mean(), chunk.frequencies[channels].mean(), state
                key = int(colour[0]), chunk.band.id, int(colour[1]), int(moment)
                bins[key] = _Bin(weights.reshape(2, count, count), total * means[0], total * means[1], total * means[2])
        return bins

    def merge(self, bins: dict) -> None:
        for key, sums in bins.items():
            old = self.bins.get(key)
            self.bins[key] = _Bin(*(vars(old)[name] + value for name, value in vars(sums).items())) if old else sums

    def beams(self, box: Box, planes: int) -> np.ndarray:
        """Float32 (plane, y, x): the root of the weighted mean of |E_p E_q|^2. Leakage is left out."""
        ms = self.instrument.ms
        size = box.shape[0]
        narrowest = min(self.instrument.beams[band.id].fwhm(band.frequencies.max()) for band in ms.bands)
        points = int(np.clip(_PER_BEAM * size * abs(box.lattice.step[0]) / narrowest, 16, _MOST_POINTS))
        coarse = np.linspace(0, size - 1, points)
        lm = aim(box.lattice.vectors(coarse, coarse[:, None]).reshape(-1, 3), self.field)[1]
        sums = np.zeros((planes, points * points))
        totals = np.zeros(planes)
        used = [(key, sums) for key, sums in self.bins.items() if sums.weights.any()]
        for (key, bin_sums), power in zip(
            used, self.instrument.pool.map(lambda entry: self._power(lm, *entry), used), strict=True
        ):
            sums[key[0]] += power[: points * points]
            totals[key[0]] += bin_sums.weights.sum()
        roots = np.sqrt(sums / np.maximum(totals, 1e-300)[:, None]).reshape(planes, points, points)
        fine = np.arange(size)
        return np.array([RectBivariateSpline(coarse, coarse, root)(fine, fine).clip(0) for root in roots], np.float32)

    def _power(self, lm: np.ndarray, key: tuple, sums: _Bin) -> np.ndarray:
        ms = self.instrument.ms
        beam = self.instrument.beams[key[1]]
        total = sums.weights.sum()
        angles = ms.metadata.antennas.dish_angles(np.array([sums.time / total]), self.field.pointing_axes)
        dish = sums.dish[:, None] / total if isinstance(sums.dish, np.ndarray) else None
        pose = beam.pose(np.array([sums.frequency / total]), dish)
        voltages = beam.sample(*geometry.dish_frame(lm[0], lm[1], angles[0, :, None].astype(np.float32)), pose)
        power = (voltages[ms.active, 0, :2, 0] ** 2).sum(axis=2).swapaxes(0, 1)
        return ((sums.weights[:, ms.active][:, :, ms.active] @ power) * power).sum(axis=(0, 1))
