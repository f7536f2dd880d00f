"""Offsets, arranged by night. A night is a stretch of observing in which the same errors persist."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

_PAUSE = 6 * 3600.0  # seconds. A longer one within an input starts another night
_LEAST_ERROR = 0.01  # arcsec, for inputs that state none


@dataclass(frozen=True)
class Night:
    """The offsets of some `antennas` (dish,), by name, at some moments.

    times: (moment,), MJD seconds. azimuth, elevation: (moment,), radians.
    offsets: (dish, moment, axis), arcsec. variances: like those, without what all dishes share; infinite without data.
    common_variance: that of the array's mean offset, as the solve stated it.
    """

    antennas: np.ndarray
    times: np.ndarray
    azimuth: np.ndarray
    elevation: np.ndarray
    offsets: np.ndarray
    variances: np.ndarray
    common_variance: float

    @property
    def present(self) -> np.ndarray:
        """(dish, moment): where there is an offset."""
        return np.isfinite(self.variances[..., 0])

    def points(self) -> tuple[np.ndarray, np.ndarray]:
        """The dish and the moment of each offset."""
        dish, moment = np.nonzero(self.present)
        return dish, moment

    def overlaps(self, other: "Night") -> bool:
        """Whether the two have a dish in common, and their times overlap."""
        is_simultaneous = self.times[0] <= other.times[-1] and other.times[0] <= self.times[-1]
        return bool(is_simultaneous and np.isin(self.antennas, other.antennas).any())


def arrange(inputs: Iterable[np.ndarray]) -> list[Night]:
    """From the `inputs.POINT`s of each input, in order of time.

    Inputs of one observation, such as its spectral windows, become one night, so that its errors count once.
    """
    nights = []
    for points in inputs:
        times = np.unique(points["time"])
        starts = times[np.diff(times, prepend=-np.inf) > _PAUSE]
        numbers = np.searchsorted(starts, points["time"], "right") - 1
        nights += [_from_points(points[numbers == number]) for number in range(len(starts))]
    joined: list[Night] = []
    latest_end = -np.inf
    for night in sorted(nights, key=lambda night: night.times[0]):
        earlier = reversed(range(len(joined))) if night.times[0] <= latest_end else ()
        partner = next((number for number in earlier if joined[number].overlaps(night)), None)
        if partner is None:
            joined.append(night)
        else:
            joined[partner] = _joined(joined[partner], night)
        latest_end = max(latest_end, night.times[-1])
    return joined


def _from_points(points: np.ndarray) -> Night:
    private = np.maximum(points["error"] ** 2 - points["common_error"] ** 2, _LEAST_ERROR**2)
    moments = np.column_stack([points["time"], np.radians(points["azimuth"]), np.radians(points["elevation"])])
    common_variance = float(np.median(points["common_error"] ** 2))
    return _averaged(points["antenna"], moments, points["offset"], private, common_variance)


def _joined(first: Night, second: Night) -> Night:
    columns = []
    for night in first, second:
        dish, moment = night.points()
        moments = np.column_stack([night.times, night.azimuth, night.elevation])[moment]
        columns.append((night.antennas[dish], moments, night.offsets[dish, moment], night.variances[dish, moment]))
    antennas, moments, offsets, variances = map(np.concatenate, zip(*columns, strict=True))
    return _averaged(antennas, moments, offsets, variances, max(first.common_variance, second.common_variance))


def _averaged(
    antennas: np.ndarray, moments: np.ndarray, offsets: np.ndarray, variances: np.ndarray, common_variance: float
) -> Night:
    """Points of one dish and moment, as of several hands or frequencies, give their weighted mean.

    Each row of `moments` (point, 3) is a time, an azimuth and an elevation.
    """
    names, dish = np.unique(antennas, return_inverse=True)
    order = np.lexsort(moments.T[::-1])
    is_new = np.append(True, np.diff(moments[order], axis=0).any(axis=1))
    moment = np.empty(len(order), int)
    moment[order] = np.cumsum(is_new) - 1
    times, azimuth, elevation = moments[order[is_new]].T

    def summed(values: np.ndarray) -> np.ndarray:
        cells = dish * len(times) + moment
        sums = [np.bincount(cells, column, len(names) * len(times)) for column in values.T]
        return np.stack(sums, axis=-1).reshape(len(names), len(times), 2)

    weights = summed(1 / variances)
    mean_variances = np.divide(1, weights, out=np.full(weights.shape, np.inf), where=weights > 0)
    means = np.divide(summed(offsets / variances), weights, out=np.zeros(weights.shape), where=weights > 0)
    return Night(names, times, azimuth, elevation, means, mean_variances, common_variance)
