"""Multiplying visibilities by gains, and dividing them out."""

from collections.abc import Sequence

import numpy as np

from psc_cli import registry
from psc_cli.errors import PscError
from psc_cli.kernels.jit import kernel
from psc_cli.ms.dataset import Chunk, MeasurementSet
from psc_cli.ms.samples import SampleReader, Samples
from psc_cli.solutions.lookup import Interpolation, Lookup
from psc_cli.solutions.types import FactorLayer, Layer


def as_matrices(elements: np.ndarray) -> np.ndarray:
    """Jones matrices (..., 2, 2) from elements 00, 11 and, if there are four, 01, 10."""
    matrices = np.zeros((*elements.shape[:-1], 4), elements.dtype)
    matrices[..., [0, 3, 1, 2][: elements.shape[-1]]] = elements
    return matrices.reshape(*elements.shape[:-1], 2, 2)


class GainChain:
    """Layers of gains J1, J2, ..., which together turn a model M into J1 J2 ... M ... J2^H J1^H.

    Any `FactorLayer` among the layers multiplies M first.
    """

    def __init__(
        self, ms: MeasurementSet, layers: Sequence[Layer], interpolation: Interpolation = Interpolation()
    ) -> None:
        gains = [layer for layer in layers if not isinstance(layer, FactorLayer)]
        further = [layer for layer in layers if isinstance(layer, FactorLayer)]
        self.lookups = [Lookup(layer, interpolation) for layer in gains]
        kinds = [(registry.load(layer.kind), Lookup(layer, interpolation)) for layer in further]
        self._further = [(kind, lookup) for kind, lookup in kinds if not kind.is_per_antenna]
        self._further_gains = [(kind, lookup) for kind, lookup in kinds if kind.is_per_antenna]
        self.is_full = any(layer.value.shape[-1] == 4 for layer in gains)
        if self.is_full and any(len(band.correlations) != 4 for band in ms.bands):
            raise PscError("full-Jones gains need all four correlations: use diagonal gains with these data")
        for lookup in self.lookups:
            if not any(lookup.covers(field.id, band) for field in ms.fields for band in ms.bands):
                raise PscError("the gains cover none of the selected frequencies: use a table from the same band")

    def __bool__(self) -> bool:
        return bool(self.lookups or self._further or self._further_gains)

    def transform(
        self, chunk: Chunk, hands: np.ndarray, values: np.ndarray, *, invert: bool, weight: np.ndarray | None = None
    ) -> np.ndarray:
        """Corrupt (or, with `invert`, correct) `values` (row, correlation, channel) in place, and their `weight`.

        `hands` (correlation, 2) names the correlations. A flagged gain counts as unity. Returns which samples had one.
        """
        flagged = np.zeros(values.shape, bool)
        if self._further and not invert:
            values *= self._factors(chunk, hands)
        if self.lookups or self._further_gains:
            jones, bad = self.matrices(chunk, invert=invert)
            rows = chunk.time_index, chunk.antenna1, chunk.antenna2
            scaled = np.zeros((0, 0, 0), np.float32) if weight is None else weight
            _sandwich(jones, bad, *rows, hands, self.is_full, values, scaled, flagged)
        if self._further and invert:
            factors = self._factors(chunk, hands)
            values /= factors
            if weight is not None:
                weight *= np.abs(factors) ** 2
        return flagged

    def _factors(self, chunk: Chunk, hands: np.ndarray) -> np.ndarray:
        """The product of the further layers' factors (row, correlation, channel)."""
        factors = np.ones((len(chunk.rows), len(hands), len(chunk.frequencies)), np.complex64)
        for kind, lookup in self._further:
            factors *= kind.factors(lookup, chunk, hands)
        return factors

    def calibrated(self, reader: SampleReader, chunk: Chunk, correlations: np.ndarray) -> Samples:
        """Read those correlations, with the gains divided out. Samples under a flagged gain lose their weight."""
        if not self:
            return reader.read(chunk, correlations)
        needed = np.arange(4) if self.is_full else correlations
        samples = reader.read(chunk, needed)
        self.transform(chunk, chunk.band.hands[needed], samples.data, invert=True, weight=samples.weight)
        return Samples(*(np.ascontiguousarray(part[:, correlations]) for part in samples)) if self.is_full else samples

    def matrices(self, chunk: Chunk, *, invert: bool) -> tuple[np.ndarray, np.ndarray]:
        """The product of the antennas' gains (time, antenna, channel or 1, 2, 2), and its flags (..., hand)."""
        jones = np.eye(2, dtype=complex)
        bad = np.zeros(2, bool)
        for lookup in self.lookups:
            value, flag = lookup.at(chunk)
            flag = flag | ~np.isfinite(value)
            flag[..., :2] |= value[..., :2] == 0
            if self.is_full:
                flag = np.broadcast_to(flag.any(axis=-1, keepdims=True), flag.shape)
            unity = np.array([1, 1, 0, 0][: value.shape[-1]])
            matrices = as_matrices(np.where(flag, unity, value))
            jones = jones @ matrices if self.is_full else jones * matrices
            bad = bad | flag[..., :2]
        for kind, lookup in self._further_gains:
            jones = jones * kind.gains(lookup, chunk)[..., None, :]
        shape = np.broadcast_shapes(jones.shape[:-2], (len(chunk.times), 1, 1))
        jones = np.broadcast_to(jones, (*shape, 2, 2))
        bad = np.broadcast_to(bad, (*shape, 2))
        if invert:
            adjugate = jones[..., ::-1, ::-1].swapaxes(-1, -2) * [[1, -1], [-1, 1]]
            determinant = jones[..., 0, 0] * jones[..., 1, 1] - jones[..., 0, 1] * jones[..., 1, 0]
            bad = bad | (determinant == 0)[..., None]
            jones = adjugate / np.where(determinant == 0, 1, determinant)[..., None, None]
        return np.array(jones, np.complex64, order="C"), np.array(bad, order="C")


@kernel
def _sandwich(
    jones: np.ndarray,
    bad: np.ndarray,
    times: np.ndarray,
    antenna1: np.ndarray,
    antenna2: np.ndarray,
    hands: np.ndarray,
    mixing: bool,
    values: np.ndarray,
    weight: np.ndarray,
    flagged: np.ndarray,
) -> None:
    """V <- J_p V J_q^H, with jones (time, antenna, channel or 1, 2, 2). Variances follow, unless `weight` is empty."""
    count = len(hands)
    stride = 1 if jones.shape[2] > 1 else 0
    old = np.empty(count, np.complex64)
    variance = np.ones(count, np.float32)
    for row in range(len(values)):
        t = times[row]
        p = antenna1[row]
        q = antenna2[row]
        for c in range(values.shape[2]):
            w = c * stride
            for k in range(count):
                old[k] = values[row, k, c]
                if len(weight):
                    variance[k] = 1 / weight[row, k, c]
            for k in range(count):
                a = hands[k, 0]
                b = hands[k, 1]
                value = np.complex64(0)
                spread = np.float32(0)
                for j in range(0 if mixing else k, count if mixing else k + 1):
                    factor = jones[t, p, w, a, hands[j, 0]] * np.conj(jones[t, q, w, b, hands[j, 1]])
                    if factor != 0:
                        value += factor * old[j]
                        spread += (factor.real**2 + factor.imag**2) * variance[j]
                values[row, k, c] = value
                flagged[row, k, c] = bad[t, p, w, a] | bad[t, q, w, b]
                if len(weight):
                    weight[row, k, c] = 0 if flagged[row, k, c] else 1 / spread
