"""The drift of the array's mean offset inside an interval, as far as it looks like an offset fixed on the sky.

A gradient of the fluxes is an offset that is fixed on the sky. Each interval's own offsets can undo it, but for the
small angle by which the dishes turn within the interval. That would measure the gradient precisely if the offsets were
truly constant. They drift, and a drift of a tenth of an arcsecond would pass for a gradient of several. So a fit of the
fluxes allows for that one pattern of drift, and then discards it.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from psc_cli.engines.protocol import sky_offsets
from psc_cli.ms.dataset import Chunk
from psc_cli.solve.intervals import Interval
from psc_cli.solve.joint.model import ModelChange, ModelGradient
from psc_cli.solve.joint.parameters import ABSORBED, Place, Point, Setting, SharedParameters
from psc_cli.solve.joint.prior import Prior

_HARMLESS = 1e-4  # beam widths: an offset so small that `apply` need not know of it
_DRIFT = 0.003  # beam widths: how far an array's mean offset usually drifts
_TIMES = 16  # that stand for an interval
_INTERVALS = 32  # that stand for the observation


class Turning(SharedParameters):
    """An offset east and north in radians, less its mean over each interval in the dish's frame.

    Over long intervals, discarding it would harm the data. It is then held firmly, and only widens the error bars.
    """

    name = "turning"
    size = 2

    def __init__(self, setting: Setting) -> None:
        self._forward = forward = setting.components.forward
        self._turns: dict[tuple, np.ndarray] = {}
        fwhm = setting.fwhm
        some = setting.intervals[:: 1 + len(setting.intervals) // _INTERVALS]
        turned = np.sqrt(np.mean([self._over(interval)[:, forward.ms.active[0]].var() for interval in some]))
        size = min(ABSORBED, _HARMLESS / max(turned, 1e-9))
        self.prior = Prior.fixed(2, size * fwhm, unfitted_variance=max(_DRIFT**2 - size**2, 0) * fwhm**2)

    def _at(self, field: int, times: np.ndarray) -> np.ndarray:
        """exp(i angle) of each dish (time, antenna)."""
        key = field, times.tobytes()
        if key not in self._turns:
            axes = self._forward.fields[field].pointing_axes
            self._turns[key] = np.exp(1j * self._forward.ms.metadata.antennas.dish_angles(times, axes))
        return self._turns[key]

    def _over(self, interval: Interval) -> np.ndarray:
        times = np.unique(interval.runs["time"])
        return self._at(interval.field, times[np.unique((2 * np.arange(_TIMES) + 1) * len(times) // (2 * _TIMES))])

    def _pattern(self, interval: Interval, chunk: Chunk) -> np.ndarray:
        """The dishes' offsets (time, antenna, axis of the dish, axis of the sky) for a unit value."""
        away = self._at(interval.field, chunk.times) - self._over(interval).mean(axis=0)
        return np.abs(away)[..., None, None] * sky_offsets(np.angle(away))

    def _motion(self, values: np.ndarray, interval: Interval, chunk: Chunk) -> np.ndarray:
        offsets = self._pattern(interval, chunk) @ values
        dish = np.zeros((*offsets.shape[:2], 2, len(self._forward.terms)))
        dish[..., :2] = offsets[:, :, None]
        return dish

    def place(self, values: np.ndarray, errors: np.ndarray, point: Point) -> Point:
        return replace(point, motions=(*point.motions, partial(self._motion, values)))

    def change(self, step: np.ndarray, at: Place) -> ModelChange:
        return ModelChange(dish=self._motion(step, at.interval, at.chunk))

    def gradient(self, gradient: ModelGradient, at: Place) -> np.ndarray:
        return np.einsum("tahd,tads->s", gradient.dish[..., :2], self._pattern(at.interval, at.chunk))
