"""Gaussian priors over time, solved in a time that is linear in the number of intervals.

The parameters of interval t are x_t = loading (constant_t + drift_t) + white noise. Each constant changes only by
jumps. Each drift is a Matern process of order 3/2, whose value and slope make a Markov state. The data enter as
exp(-x_t . H_t x_t / 2 + b_t . x_t), so H_t may be singular. The backward pass is the modified Bryson-Frazier
smoother, which inverts no covariance of the state.

Every array may have further leading axes after that of time, over which independent series are solved at once.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from psc_cli.kernels.jit import kernel
from psc_cli.running.pool import checkpoint

_STIFF = 1e6  # a prior variance over a posterior one. The usual update's relative error is 1e-16 times its square


class Process(NamedTuple):
    """A prior on m parameters, made of c components. All but `time_scale` are variances.

    loading: (m, c). white: (..., m). constant, drift, time_scale: (..., c). jumps: (time, ..., c).
    """

    loading: np.ndarray
    white: np.ndarray
    constant: np.ndarray
    drift: np.ndarray
    time_scale: np.ndarray
    jumps: np.ndarray


class _FilterStep(NamedTuple):
    """What the forward pass keeps of one interval.

    transition: (..., c, 2, 2), of each drift's value and slope since the last interval.
    covariance: (..., m, m), of x before its data. cross: (..., 3 c, m), of the state with x.
    shrink: (I + H covariance)^-1. precision: shrink H, that of the innovation.
    is_stiff: whether the data shrink some variance so much that the slower, stable forms of the updates are needed.
    """

    transition: np.ndarray
    covariance: np.ndarray
    cross: np.ndarray
    shrink: np.ndarray
    precision: np.ndarray
    is_stiff: bool


def _transition(elapsed: np.ndarray) -> np.ndarray:
    """For times (...) in units of the time scale: (..., 2, 2), acting on a value and a slope of equal variance."""
    z = np.sqrt(3) * elapsed
    return np.exp(-z)[..., None, None] * np.stack([np.stack([1 + z, z], -1), np.stack([-z, 1 - z], -1)], -2)


def _advanced(transition: np.ndarray, state: np.ndarray) -> np.ndarray:
    """The transition applied to the rows of `state` (..., 3 c, n): constants, then values, then slopes."""
    out = np.array(state, order="C")
    count = state.shape[-2] // 3
    drifts = out[..., count:, :].reshape(*out.shape[:-2], 2, count, out.shape[-1]).swapaxes(-2, -3)
    drifts[:] = transition @ drifts
    return out


def _advance_covariance(transition: np.ndarray, covariance: np.ndarray) -> None:
    """Make a contiguous `covariance` P (..., 3 c, 3 c) into T P T^T, with any asymmetry from rounding taken out."""
    count = math.prod(covariance.shape[:-2])
    size = covariance.shape[-1]
    _sandwich(np.ascontiguousarray(transition).reshape(count, size // 3, 2, 2), covariance.reshape(count, size, size))


@kernel
def _sandwich(transition: np.ndarray, matrices: np.ndarray) -> None:
    """In place, for `transition` (n, c, 2, 2) and `matrices` (n, 3 c, 3 c)."""
    count = transition.shape[1]
    for n, matrix in enumerate(matrices):
        t = transition[n]
        for k in range(count):
            values = matrix[count + k]
            slopes = matrix[2 * count + k]
            for j in range(len(matrix)):
                value = values[j]
                slope = slopes[j]
                values[j] = t[k, 0, 0] * value + t[k, 0, 1] * slope
                slopes[j] = t[k, 1, 0] * value + t[k, 1, 1] * slope
        for i in range(len(matrix)):
            values = matrix[i, count : 2 * count]
            slopes = matrix[i, 2 * count :]
            for k in range(count):
                value = values[k]
                slope = slopes[k]
                values[k] = t[k, 0, 0] * value + t[k, 0, 1] * slope
                slopes[k] = t[k, 1, 0] * value + t[k, 1, 1] * slope
            for j in range(i):
                matrix[i, j] = matrix[j, i] = (matrix[i, j] + matrix[j, i]) / 2


class Smoother:
    """The posterior of a `Process` at `times` (time, ...), given the `information` H (time, ..., m, m)."""

    def __init__(self, process: Process, times: np.ndarray, information: np.ndarray) -> None:
        m, c = process.loading.shape
        self._observe = np.hstack([process.loading, process.loading, np.zeros((m, c))])
        self._batch = np.broadcast_shapes(information.shape[1:-2], *(array.shape[:-1] for array in process[1:5]))
        drift, time_scale = (np.broadcast_to(array, (*self._batch, c)) for array in (process.drift, process.time_scale))
        variances = np.concatenate([np.broadcast_to(process.constant, drift.shape), drift, drift], axis=-1)
        state = np.ascontiguousarray(variances[..., None] * np.eye(3 * c))
        self._steps = []
        diagonal = np.arange(c)
        white = process.white[..., None] * np.eye(m)
        identity = np.eye(m)
        pairs = np.stack([c + diagonal, 2 * c + diagonal], axis=1)
        elapsed = np.diff(times, axis=0, prepend=times[:1])
        transitions = _transition(np.array([step[..., None] / time_scale for step in elapsed]))
        renewals = drift[..., None, None] * (np.eye(2) - transitions @ transitions.mT)
        for transition, renewed, jumps, data in zip(transitions, renewals, process.jumps, information, strict=True):
            checkpoint()
            _advance_covariance(transition, state)
            state[..., pairs[:, :, None], pairs[:, None]] += renewed
            state[..., diagonal, diagonal] += jumps
            cross = (state[..., :c] + state[..., c : 2 * c]) @ process.loading.T
            covariance = process.loading @ (cross[..., :c, :] + cross[..., c : 2 * c, :]) + white
            shrink = np.linalg.inv(identity + data @ covariance)
            precision = shrink @ data
            is_stiff = bool(np.max(covariance, initial=0) * np.max(data, initial=0) > _STIFF)
            step = _FilterStep(transition, covariance, cross, shrink, precision, is_stiff)
            if is_stiff:
                state = self._joseph_update(state, step, data, white)
            else:
                state -= cross @ precision @ cross.mT
            self._steps.append(step)

    def _joseph_update(self, state: np.ndarray, step: _FilterStep, data: np.ndarray, white: np.ndarray) -> np.ndarray:
        """The state's covariance after a step: (I - K O) P (I - K O)^T + K (white + H^-1) K^T, where x = O state.

        The rounding of the gain K enters only at second order, where the usual difference would lose all its digits.
        """
        shrunk = step.cross @ step.shrink
        gain = shrunk @ data
        kept = np.eye(state.shape[-1]) - gain @ self._observe
        return kept @ state @ kept.mT + gain @ white @ gain.mT + gain @ shrunk.mT

    def _forward(self, right_hand_sides: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each interval, x as the earlier ones predict it, and the innovation times its precision."""
        mean = np.zeros((*self._batch, self._observe.shape[1], right_hand_sides.shape[-1]))
        for step, right_hand_side in zip(self._steps, right_hand_sides, strict=True):
            mean = _advanced(step.transition, mean)
            predicted = self._observe @ mean
            surprise = step.shrink @ right_hand_side - step.precision @ predicted
            mean += step.cross @ surprise
            yield predicted, surprise

    def _backward(self, right_hand_sides: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """From the last interval to the first: the posterior mean of x, and the score for a change of the state."""
        score = np.zeros((*self._batch, self._observe.shape[1], right_hand_sides.shape[-1]))
        for step, (predicted, surprise) in zip(
            self._steps[::-1], list(self._forward(right_hand_sides))[::-1], strict=True
        ):
            later = step.cross.mT @ score
            score = score + self._observe.T @ (surprise - step.precision @ later)
            yield predicted + step.covariance @ surprise + step.shrink.mT @ later, score
            score = _advanced(step.transition.mT, score)

    def _backward_covariances(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Likewise: the posterior covariance of x, and the covariance of the score, which the next overwrites."""
        c = self._observe.shape[1] // 3
        loading = self._observe[:, :c]
        seen = slice(c), slice(c, 2 * c)  # the constants and the values are observed
        spread = np.zeros((*self._batch, 3 * c, 3 * c))
        for step in self._steps[::-1]:
            checkpoint()
            reached = spread @ step.cross
            loaded = step.precision @ loading
            later = step.cross.mT @ reached
            if step.is_stiff:
                shrunk = step.cross @ step.shrink
                posterior = step.shrink.mT @ step.covariance - shrunk.mT @ spread @ shrunk
            else:
                posterior = step.shrink.mT @ (step.covariance - later @ step.shrink)
            leak = reached @ loaded
            gained = (loading.T + loaded.mT @ later) @ loaded
            for rows in seen:
                spread[..., rows] -= leak
                spread[..., rows, :] -= leak.mT
                for columns in seen:
                    spread[..., rows, columns] += gained
            yield posterior, spread
            _advance_covariance(step.transition.mT, spread)

    def solve(self, right_hand_sides: np.ndarray) -> np.ndarray:
        """(H + prior precision)^-1 b, for each of n vectors b: (time, ..., m, n)."""
        return np.array([mean for mean, _ in self._backward(right_hand_sides)][::-1])

    def covariances(self) -> np.ndarray:
        """Of each interval's parameters: (time, ..., m, m)."""
        return np.array([covariance for covariance, _ in self._backward_covariances()][::-1])

    def evidence(self, information: np.ndarray, estimates: np.ndarray) -> np.ndarray:
        """The log likelihood (...) of the prior, less a constant, given each interval's own `estimates` of x."""
        total = np.zeros(self._batch)
        estimates = estimates[..., None]
        passed = zip(self._steps, estimates, self._forward(information @ estimates), strict=True)
        for step, estimate, (predicted, surprise) in passed:
            total += np.linalg.slogdet(step.shrink)[1] - ((estimate - predicted) * surprise).sum(axis=(-2, -1))
        return total / 2

    def jump_gains(self, right_hand_sides: np.ndarray) -> np.ndarray:
        """What chi-square (time, ...) would gain if the constants were free to jump just before each interval."""
        c = self._observe.shape[1] // 3
        gains = []
        for (_, score), (_, spread) in zip(self._backward(right_hand_sides), self._backward_covariances(), strict=True):
            of_constants = score[..., :c, :]
            gains.append(
                (of_constants * np.linalg.solve(spread[..., :c, :c] + np.eye(c), of_constants)).sum(axis=(-2, -1))
            )
        return np.array(gains[::-1])
