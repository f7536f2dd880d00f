"""The samples that a joint fit is not shown, so that they can judge it.

They are an eighth of the baselines in a few integrations: at most 1 / 128 of the data, once there are 16 integrations.
"""

from collections.abc import Sequence

import numpy as np

from psc_cli.ms.dataset import Chunk
from psc_cli.ms.samples import SampleReader, Samples
from psc_cli.solve.intervals import Interval

_BASELINE_STRIDE = 8
_TIME_STRIDE = 16
_MOST_TIMES = 16
_FEWEST_TIMES = 8  # in all: with fewer, even one integration's would cost more than 1% in the error bars
_FEWEST_ANTENNAS = 10  # whose withheld baselines are enough for a standard error


def withheld_times(intervals: Sequence[Interval], antennas: int) -> np.ndarray:
    """Evenly spread through the `intervals`. There are none if the data are too few to spare any."""
    times = np.unique(np.concatenate([interval.runs["time"] for interval in intervals]))
    if len(times) < _FEWEST_TIMES or antennas < _FEWEST_ANTENNAS:
        return times[:0]
    count = int(np.clip(len(times) // _TIME_STRIDE, 1, _MOST_TIMES))
    return times[(2 * np.arange(count) + 1) * len(times) // (2 * count)]


class WithholdingReader(SampleReader):
    """Gives no weight to some baselines at the rising `times`. Each antenna loses as many, and others at each time."""

    def __init__(self, reader: SampleReader, times: np.ndarray) -> None:
        self.ms = reader.ms
        self.column = reader.column
        self.whole = reader
        self.times = times

    def withholds(self, chunk: Chunk) -> np.ndarray:
        """Which rows."""
        turns = np.searchsorted(self.times, chunk.times)[chunk.time_index]
        is_chosen = (chunk.antenna1 + chunk.antenna2 + turns) % _BASELINE_STRIDE == 0
        return is_chosen & np.isin(chunk.times, self.times)[chunk.time_index]

    def read(self, chunk: Chunk, correlations: np.ndarray) -> Samples:
        samples = self.whole.read(chunk, correlations)
        samples.weight[self.withholds(chunk)] = 0
        return samples

    def read_model(self, column: str, chunk: Chunk, correlations: np.ndarray) -> np.ndarray:
        return self.whole.read_model(column, chunk, correlations)
