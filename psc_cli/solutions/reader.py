"""The data that a job works on: a column of one set or several, less the gains that each set was given."""

from collections.abc import Sequence

import numpy as np

from psc_cli.ms.dataset import Chunk, MeasurementSet
from psc_cli.ms.samples import SampleReader, Samples
from psc_cli.solutions.jones import GainChain
from psc_cli.solutions.types import Layer

Given = Sequence[Sequence[Layer]]  # for each set, in its own numbering


class CalibratedReader(SampleReader):
    """Reads each chunk from its own set, which has weights and gains of its own."""

    def __init__(self, ms: MeasurementSet, column: str, gains: Given) -> None:
        self.ms = ms
        self.column = column
        self._readers = [SampleReader(member, column) for member in ms.members]
        self._chains = [GainChain(member, layers) for member, layers in zip(ms.members, gains, strict=True)]

    def read(self, chunk: Chunk, correlations: np.ndarray) -> Samples:
        number, home_chunk = chunk.home
        return self._chains[number].calibrated(self._readers[number], home_chunk, correlations)

    def read_model(self, column: str, chunk: Chunk, correlations: np.ndarray) -> np.ndarray:
        number, home_chunk = chunk.home
        return self._readers[number].read_model(column, home_chunk, correlations)
