"""The trust region of one interval's dish parameters.

The sums hold a model that is linear about one point, so they are trusted only near it. Steps are restrained by a
penalty on the distance from that point, and the model is evaluated afresh when the fit has moved too far.
"""

from collections.abc import Callable

import numpy as np

from psc_cli.solve.equations import Layout
from psc_cli.solve.fit import Fit

SETTLED = 0.1  # sigma
LONGEST_STEP = 0.15  # of a parameter's range
STALE = 0.02  # of a parameter's range: the furthest from where they were taken that derivatives are used
UNCONSTRAINED = 0.2  # of its range: an offset that is less certain is left at its linearisation point
_CURVATURE = 5.0  # a linear model taken over a shift d errs by this times d^2 / range, for a source near the axis


def constrained(layout: Layout, errors: np.ndarray) -> np.ndarray:
    """Which parameters belong to dishes whose offsets the data constrain; `errors` (..., m) are in ranges.

    The model is never evaluated anew for the others: they would wander off to where it fits its own errors.
    """
    index, result = layout.shared_index, np.zeros(errors.shape, bool)
    good = (errors[..., index[..., :2]] <= UNCONSTRAINED).all(axis=-1)
    for *interval, hand, antenna in np.argwhere(good):
        result[(*interval, index[hand, antenna])] = True
    return result


class TrustRegion:
    """`ranges` (m,) is the change in each parameter that remakes the beam. The `pinned` are held at zero.

    `derivatives_at` is where the derivatives were last taken, and `restraint` is that of `fit`.
    """

    def __init__(self, ranges: np.ndarray) -> None:
        self.ranges, self.pinned = ranges, np.zeros(len(ranges), bool)
        self.derivatives_at, self.restraint, self._last_step = np.zeros((3, len(ranges)))

    def restart(self) -> None:
        self.restraint, self._last_step = np.zeros((2, len(self.ranges)))

    def _movable(self, found: Fit) -> np.ndarray:
        return constrained(found.equations.layout, found.shared_errors / self.ranges) | self.pinned

    def limited(self, fit: Callable[[Fit | None, np.ndarray], Fit]) -> Fit:
        """`fit(earlier fit, restraint)`, restrained until its step is within reach of the linear model."""
        found, restraint = fit(None, self.restraint), self.restraint
        for _ in range(4 if len(self.ranges) else 0):
            step = np.abs(found.state.shared - found.equations.sums.about)
            excess = self._movable(found) * step / (LONGEST_STEP * self.ranges)
            if not (excess > 1.2).any():
                break
            precision = found.shared_errors**-2
            restraint = np.maximum(restraint, excess * (restraint + precision) - precision)
            found = fit(found, restraint)
        return found

    def is_left(self, found: Fit) -> bool:
        """Whether any parameter has moved too far for the linear model."""
        if not len(self.ranges):
            return False
        shift, stale = (np.abs(found.state.shared - own) for own in (found.equations.sums.about, self.derivatives_at))
        errors = np.where(self.pinned, self.ranges, np.minimum(found.shared_errors, 3 * found.conditional_errors))
        wrong = _CURVATURE * shift * np.maximum(shift, stale) / self.ranges
        outside = (wrong > SETTLED * np.minimum(errors, 0.05 * self.ranges)) | (stale > STALE * self.ranges)
        return bool((outside & self._movable(found)).any())

    def moved_to(self, found: Fit) -> np.ndarray:
        """The next linearisation point.

        With large residuals Gauss-Newton steps overshoot, so a parameter that turns back is restrained more firmly.
        """
        about = found.equations.sums.about
        step = (found.state.shared - about) * self._movable(found)
        turned_back = step * self._last_step < -0.3 * self._last_step**2
        firmer = 3 * self.restraint + found.conditional_errors**-2 / 3
        self.restraint, self._last_step = np.where(turned_back, firmer, self.restraint / 2), step
        if (np.abs(about + step - self.derivatives_at) > STALE * self.ranges).any():
            self.derivatives_at = about + step  # derivatives cost twice the model, and hold further
        return about + step

    def released(self, fit: Callable[[], Fit]) -> Fit:
        """`fit` without the restraint, which would hold it short of the minimum. Some stays if that goes too far."""
        restraint, self.restraint = self.restraint, 0 * self.restraint
        free = fit()
        if self.is_left(free):
            self.restraint = restraint / 4
        return free

    def unsettled(self, found: Fit, errors: np.ndarray) -> np.ndarray:
        """Which parameters are still so far from the linearisation point that its error exceeds `errors`."""
        return _CURVATURE * (found.state.shared - found.equations.sums.about) ** 2 / self.ranges > errors
