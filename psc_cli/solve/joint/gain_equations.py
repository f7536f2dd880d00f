"""The normal equations of the gains alone, linearised, and factorised so that other parameters can be rid of them.

A block is one slot of the gains' grid and one hand; blocks 2 k and 2 k + 1 are the hands of slot k. In a block each
antenna has a phase and the logarithm of an amplitude. It may also have a slope, which adds slope times a rate to its
phase in each channel. The two hands share the slope, and it has a prior.

Gradients and steps are (block, parameter, antenna, n), with the parameters in that order.
"""

import numpy as np

from psc_cli.solve.fitting.optimiser import damped

_GAUGE_DAMPING = 1e-12  # keeps a block's common phase finite, and is too slight to pass for information
_ROUNDING = 1e-9  # of what the data would say of a slope if the phases were known


class GainEquations:
    """From the `power` of `add_dish_products`. If that has three moments, the slopes' prior has that `precision`."""

    def __init__(self, power: np.ndarray, precision: float = 0.0) -> None:
        power = power + power.mT
        identity = np.eye(power.shape[-1])
        totals = power.sum(axis=-1, keepdims=True) * identity
        phases = totals - power
        matrices = np.stack([phases[:, 0], totals[:, 0] + power[:, 0]], axis=1)
        self._inverses = _inverse_factor(damped(matrices, _GAUGE_DAMPING))
        self._slope_inverses = None
        if power.shape[1] > 1:
            self._coupling = self._inverses[:, 0] @ phases[:, 1]
            reduced = phases[:, 2] - self._coupling.mT @ self._coupling + _ROUNDING * totals[:, 2]
            self.slope_information = _both_hands(reduced)  # (slot, antenna, antenna), without the prior
            self._slope_inverses = _inverse_factor(self.slope_information + precision * identity)

    def _whitened(self, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gains = self._inverses @ gradient[:, :2]
        if self._slope_inverses is None:
            return gains, gains[:0, 0]
        return gains, self._slope_inverses @ _both_hands(gradient[:, 2] - self._coupling.mT @ gains[:, 0])

    def whitened(self, gradient: np.ndarray) -> np.ndarray:
        """X (row, n), such that X^T X = gradient^T H^-1 gradient."""
        rows = [
            values.reshape(int(np.prod(values.shape[:-1])), values.shape[-1]) for values in self._whitened(gradient)
        ]
        return np.concatenate(rows)

    def step(self, gradient: np.ndarray) -> np.ndarray:
        """H^-1 gradient. Both hands' blocks get their slope."""
        gains, slopes = self._whitened(gradient)
        if self._slope_inverses is None:
            return self._inverses.mT @ gains
        slopes = np.repeat(self._slope_inverses.mT @ slopes, 2, axis=0)
        gains[:, 0] -= self._coupling @ slopes
        return np.concatenate([self._inverses.mT @ gains, slopes[:, None]], axis=1)

    def slope_variances(self, about: np.ndarray | None = None) -> np.ndarray:
        """(slot, antenna). They may be those `about` the mean of some antennas, which a mask of that shape picks."""
        factor = self._slope_inverses
        assert factor is not None
        if about is not None:
            weights = about / np.maximum(about.sum(axis=1, keepdims=True), 1)
            factor = factor - factor @ weights[..., None]
        return (factor**2).sum(axis=-2)


def _inverse_factor(matrices: np.ndarray) -> np.ndarray:
    """Only the inverse of a Cholesky factor keeps the products as exact as differences of them need."""
    return np.linalg.inv(np.linalg.cholesky(matrices))


def _both_hands(values: np.ndarray) -> np.ndarray:
    return values[::2] + values[1::2]
