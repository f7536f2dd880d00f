"""The trust region of one interval's dish parameters.

The sums hold a model that is linear about one point, so they are trusted only near it. Steps are restrained by a
penalty on the distance from that point, and the model is evaluated afresh when the fit has moved too far.
"""

from functools import partial

import numpy as np

from psc_cli.solve.fitting.equations import Layout
from psc_cli.solve.fitting.fit import Fit
from psc_cli.solve.fitting.predictions import Points

SETTLED = 0.1  # sigma
LONGEST_STEP = 0.15  # of a parameter's range
STALE = 0.02  # of a parameter's range: the furthest from where they were taken that derivatives are used
UNCONSTRAINED = 0.2  # of its range: an offset that is less certain is left at its linearisation point
_CURVATURE = 5.0  # a linear model taken over a shift d errs by this times d^2 / range, for a source near the axis
_MARGIN = 3.0  # on an error of the linear model that was measured
_LEAST_SHARE = 0.02  # the least that such an error counts for, as a fraction of its bound
_PINNED = 1e-6  # of its range
_TRIES = 8
_FAINT_REACH = 12.0  # sigma: the furthest that any parameter may be from where the faint components were predicted
_MOST_SLACK = 25.0  # in variance: before a step, offsets that are not yet fitted pass for errors of the model


def constrained(layout: Layout, errors: np.ndarray) -> np.ndarray:
    """Which parameters belong to dishes whose offsets the data constrain; `errors` (..., m) are in ranges.

    The others stay where they are: they would wander off to where the model fits its own errors.
    """
    index = layout.shared_index
    result = np.zeros(errors.shape, bool)
    good = (errors[..., index[..., :2]] <= UNCONSTRAINED).all(axis=-1)
    for *interval, hand, antenna in np.argwhere(good):
        result[(*interval, index[hand, antenna])] = True
    return result


def _faint_is_stale(fit: Fit, shared: np.ndarray) -> bool:
    if not fit.parts.sweeper.omits_derivatives:
        return False
    errors = fit.shared_errors * np.sqrt(fit.scatter.inflation)
    return bool((np.abs(shared - fit.sweep.points.faint) > _FAINT_REACH * errors).any())


class TrustRegion:
    """`ranges` (m,) is the change in each parameter that remakes the beam. The `pinned` are held at zero.

    `restraint` is the precision with which each parameter is held towards the linearisation point. It vanishes as
    the steps settle.
    """

    def __init__(self, ranges: np.ndarray) -> None:
        self.ranges = ranges
        self.pinned = np.zeros(len(ranges), bool)
        self.restart()

    @property
    def widths(self) -> np.ndarray:
        """Those of `Fit`."""
        return self.ranges * np.where(self.pinned, _PINNED, 1)

    def restart(self) -> None:
        self.restraint, self._last_step = np.zeros((2, len(self.ranges)))
        self._curvature = np.full(len(self.ranges), _CURVATURE)

    def calibrate(self, fit: Fit, bias: np.ndarray) -> None:
        """Until the next linearisation point, go by the `bias` (m,) that the linear model was measured to cause."""
        fraction = _MARGIN * bias / np.maximum(self._linear_error(fit, fit.state.shared), 1e-300)
        self._curvature = self._curvature * fraction.clip(_LEAST_SHARE, 1)

    def _linear_error(self, fit: Fit, shared: np.ndarray) -> np.ndarray:
        shift, stale = (np.abs(shared - point) for point in fit.sweep.points[:2])
        return self._curvature * shift * np.maximum(shift, stale) / self.ranges

    def step(self, fit: Fit) -> tuple[np.ndarray, float]:
        """The Gauss-Newton step, and its gain in chi-square.

        A restraint under which it stays in the linear model would hold the fit short of the minimum, and is eased.
        """
        for easing in range(_TRIES, -1, -1):
            change, gain = self._limited(fit)
            if not self.restraint.any() or self.is_left(fit, change):
                break
            self.restraint = self.restraint / 4 if easing > 1 else np.zeros_like(self.restraint)
        return change, gain

    def _limited(self, fit: Fit) -> tuple[np.ndarray, float]:
        shift = fit.state.shared - fit.sweep.about
        precision = fit.shared_errors**-2
        restraint = self.restraint
        if fit.layout.shared_index.shape[2] > 2:
            # A phase term that all dishes share shows only at second order, where Gauss-Newton steps are wild. This
            # stands in for the curvature that they leave out. It is negligible where the data have any say.
            restraint = restraint + 1 / (fit.conditional_errors * self.ranges)
        free = constrained(fit.layout, fit.shared_errors / self.ranges) & ~self.pinned
        change = 0 * shift
        for _ in range(_TRIES):
            slope = fit.slope - restraint * shift
            matrix = (fit.precision + np.diag(restraint))[free][:, free]
            change[free] = fit.parts.pool.call(partial(np.linalg.solve, matrix, slope[free]))
            excess = free * np.abs(shift + change) / (LONGEST_STEP * self.ranges)
            if not (excess > 1.2).any():
                break
            restraint = np.maximum(restraint, excess * (restraint + precision) - precision)
        return change, float(change @ slope)

    def is_left(self, fit: Fit, change: np.ndarray | float = 0.0, *, strictly: bool = False) -> bool:
        """Whether any parameter is too far for the linear model, after that `change`.

        Unless `strictly`, the model's own errors make room: a wrong model is not worth following closely.
        """
        if not len(self.ranges):
            return False
        shared = fit.state.shared + change
        errors = np.where(self.pinned, self.ranges, np.minimum(fit.shared_errors, 3 * fit.conditional_errors))
        slack = 1 if strictly else np.sqrt(min(fit.scatter.inflation, _MOST_SLACK))
        outside = self._linear_error(fit, shared) > SETTLED * slack * np.minimum(errors, 0.05 * self.ranges)
        outside |= np.abs(shared - fit.sweep.points.derivatives) > STALE * slack * self.ranges
        return bool(outside.any() or _faint_is_stale(fit, shared))

    def moved_to(self, fit: Fit) -> Points:
        """The next linearisation point. Derivatives and faint components cost most, and hold further.

        With large residuals Gauss-Newton steps overshoot, so a parameter that turns back is restrained more firmly.
        """
        shared = fit.state.shared
        about, derivatives, faint = fit.sweep.points
        step = shared - about
        self._curvature = np.full(len(shared), _CURVATURE)
        turned_back = step * self._last_step < -0.3 * self._last_step**2
        firmer = 3 * self.restraint + fit.conditional_errors**-2 / 3
        self.restraint = np.where(turned_back, firmer, self.restraint / 2)
        self._last_step = step
        is_stale = (np.abs(shared - derivatives) > STALE * self.ranges).any()
        return Points(shared, shared if is_stale else derivatives, shared if _faint_is_stale(fit, shared) else faint)

    def unsettled(self, fit: Fit, errors: np.ndarray) -> np.ndarray:
        """Which parameters are still so far from the linearisation point that its error exceeds `errors`."""
        return self._curvature * (fit.state.shared - fit.sweep.about) ** 2 / self.ranges > errors
