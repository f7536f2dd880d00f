"""Whether the array's mean offset turns with the sky, as an error of the sky model would make it do."""

import numpy as np

from psc_cli.measures import geometry
from psc_cli.measures.units import ARCSEC
from psc_cli.solutions.types import Layer

_LEAST_TURN = 0.1  # radians rms, by which the dishes must turn to tell their frame from the sky's
_SIGNIFICANT = 5  # sigma
_EXPLAINED = 0.7  # of the variance


def offset_on_the_sky(dish: Layer, angles: np.ndarray) -> float:
    """The length in radians of a vector fixed on the sky that explains how the array's mean offset changes.

    `angles` (slot,) are those of the dishes on the sky. The length is 0 if no such vector explains the changes, or if
    a jump or a steady drift of all the dishes does so as well.
    """
    weight = np.where(dish.flag, 0, np.maximum(dish.error[..., :2], 1e-12).mean(axis=-1) ** -2)
    east, north = (np.stack(geometry.dish_frame(l, m, angles), axis=-1)[:, None, None] for l, m in np.eye(2))
    design = np.column_stack([_changes_of_the_mean(axis, weight).ravel() for axis in (east, north)])
    changes = _changes_of_the_mean(dish.value[..., :2], weight)
    leverage = np.sqrt((design**2).sum() / 2)
    if leverage < _LEAST_TURN * np.sqrt(len(angles)):
        return 0.0
    vector = np.linalg.lstsq(design, changes.ravel(), rcond=None)[0]
    size = float(np.hypot(*vector))
    unexplained = ((changes.ravel() - design @ vector) ** 2).sum()
    variance = max(unexplained / (changes.size - 4), np.mean(1 / weight.sum(axis=(1, 2))))
    is_significant = size > max(_SIGNIFICANT * np.sqrt(variance) / leverage, ARCSEC)
    explains = unexplained < (1 - _EXPLAINED) * (changes**2).sum()
    beats_the_dishes = _left_by_the_dishes(changes, dish.times) > unexplained + _SIGNIFICANT**2 * variance
    return size if is_significant and explains and beats_the_dishes else 0.0


def _changes_of_the_mean(offsets: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The array's mean (slot, axis) of `offsets` (slot, antenna, hand, axis), each dish's less its own constant."""
    weight = weight[..., None]
    constants = (offsets * weight).sum(axis=0) / np.maximum(weight.sum(axis=0), 1e-300)
    return ((offsets - constants) * weight).sum(axis=(1, 2)) / weight.sum(axis=(1, 2))


def _left_by_the_dishes(changes: np.ndarray, times: np.ndarray) -> float:
    """The sum of squares of `changes` (slot, axis) that is left by one jump or by a steady drift, whichever is less."""
    changes = changes[np.argsort(times)] - changes.mean(axis=0)
    times = np.sort(times) - times.mean()
    by_drift = ((times @ changes) ** 2).sum() / max(times @ times, 1e-300)
    before = np.arange(1, len(times))
    by_jump = (np.cumsum(changes, axis=0)[:-1] ** 2).sum(axis=1) * len(times) / (before * (len(times) - before))
    return float((changes**2).sum() - max(by_drift, by_jump.max()))
