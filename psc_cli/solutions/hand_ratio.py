"""The ratio of the two hands' amplitudes that all antennas share, which gains take from a polarised sky.

If the sky's brightest source has Q and the model has none, gains fit the XX of the model to the XX of the data, and
likewise YY. Dividing them out would take that Q from the source, and give its opposite to all others. Circular feeds
do the same to V. Data that are already calibrated know that ratio better than such a model does, so they keep it.
"""

from collections.abc import Sequence

import numpy as np

from psc_cli.ms.dataset import Chunk, MeasurementSet
from psc_cli.solutions.jones import GainChain
from psc_cli.solutions.lookup import Interpolation
from psc_cli.solutions.types import Layer, Solutions

KEY = "keeps_hand_ratio"  # in a table's provenance
_MOST_POLARISED = 0.2  # a fraction that whole fields do not reach, so a larger one is the instrument's


def _polarised_fraction(gains: np.ndarray, flag: np.ndarray) -> np.ndarray:
    """q, such that (1 + q) / (1 - q) is the array's mean ratio of power, for `gains` (any, antenna, ..., hand)."""
    is_good = ~flag.max(axis=-1)
    amplitudes = np.abs(np.where(is_good[..., None], gains, 1))
    logs = np.log(amplitudes[..., 0] / amplitudes[..., 1])
    return np.tanh(logs.sum(axis=1) / np.maximum(is_good.sum(axis=1), 1))


def could_be_the_skys(gains: Layer) -> bool:
    """Whether the ratio of these diagonal gains is as near to 1 as in data that have been calibrated before."""
    has_both = ~gains.flag.max(axis=-1).min(axis=1)
    fractions = _polarised_fraction(gains.value, gains.flag)[has_both]
    return bool(len(fractions) and np.median(np.abs(fractions)) < _MOST_POLARISED)


def layers_to_keep(tables: Sequence[Solutions]) -> tuple[Layer, ...]:
    """The layers of those tables whose ratio is to stay in the data."""
    return tuple(layer for table in tables if table.provenance.get(KEY) for layer in table.own_gains)


class HandRatio:
    """That of some `layers`, which have been divided out of the data."""

    def __init__(self, ms: MeasurementSet, layers: Sequence[Layer], interpolation: Interpolation) -> None:
        self._chain = GainChain(ms, layers, interpolation) if layers else None

    def restore(self, chunk: Chunk, values: np.ndarray) -> None:
        """Multiply the hands of `values` (row, correlation, channel) by 1 + q and 1 - q. That leaves their mean."""
        if self._chain is None:
            return
        jones, flag = self._chain.matrices(chunk, invert=False)
        fraction = _polarised_fraction(np.einsum("...ii->...i", jones), flag)
        voltages = np.sqrt(1 + fraction[:, None] * [[1], [-1]])
        first, second = chunk.band.hands.T
        values *= (voltages[:, first] * voltages[:, second]).astype(np.float32)[chunk.time_index]
