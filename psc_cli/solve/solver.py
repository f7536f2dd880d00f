"""Fitting one interval: sweeps over the data and fits on their sums, in turn, until nothing moves."""

from dataclasses import replace
from functools import partial

import numpy as np

from psc_cli.solve.equations import State, Sums
from psc_cli.solve.fit import Fit, fit, rounding
from psc_cli.solve.kinds import gains
from psc_cli.solve.noise import Noise
from psc_cli.solve.sweep import Sweeper
from psc_cli.solve.trust import SETTLED, TrustRegion

_SWEEPS = 20
_FOLLOWING = 2  # sweeps of a fit that only follows a small change, and will be repeated


class IntervalSolver:
    """Fits the gains and the dish parameters of a sweeper's layout; `ranges` is as in `TrustRegion`.

    If `robust`, outliers are judged against `noise`: that which is given, or else that which the residuals show.
    """

    def __init__(self, sweeper: Sweeper, ranges: np.ndarray, robust: bool, noise: Noise | None = None) -> None:
        self.sweeper, self.layout, self.pool = sweeper, sweeper.layout, sweeper.pool
        self.trust, self.robust = TrustRegion(ranges), robust
        self.noise, self._measures_noise = noise, noise is None
        self.samples = 0.0
        self.weighted_by: tuple[State | None, Noise | None] = None, None  # the last sweep

    def free_fit(self, start: np.ndarray | None = None, start_gains: np.ndarray | None = None) -> Fit:
        """The best fit, from the dish parameters `start` or from zero, and from those gains or from none."""
        about = np.zeros(self.layout.shared_size) if start is None else start
        self.trust.derivatives_at = about
        if start_gains is None:
            return self._converged(self._first_fit(about))
        return self._converged(self._refit(State(start_gains, about)), None if self._measures_noise else _FOLLOWING)

    def pinned_fit(self, found: Fit, pinned: np.ndarray) -> Fit:
        """The best fit with those parameters at zero."""
        self.trust.pinned = pinned
        start = found.state._replace(shared=np.where(pinned, 0, found.state.shared))
        return self._converged(replace(found, state=start))

    def _sweep(self, about: np.ndarray, state: State | None, noise: Noise | None) -> tuple[Sums, np.ndarray]:
        sums, histogram = self.sweeper.sweep(about, state, noise, derivatives_at=self.trust.derivatives_at)
        self.samples, self.weighted_by = histogram.sum() / 2, (state, noise)
        return sums, histogram

    def _first_fit(self, about: np.ndarray) -> Fit:
        sums, histogram = self._sweep(about, None, None)
        amplitudes = Noise.measure(histogram, 0) if self.robust else None
        if amplitudes and amplitudes.has_gross_outliers(histogram):
            sums, _ = self._sweep(about, None, amplitudes)
        found = self.pool.call(lambda: self._fit(sums, State(gains.starting_gains(self.layout, sums), about)))
        if amplitudes and self._measures_noise:
            self.noise = Noise(found.variance, np.ones_like(amplitudes.bands), np.ones_like(amplitudes.antennas))
        return found

    def _refit(self, start: State, about: np.ndarray | None = None) -> Fit:
        """Sweep with the weights that `start` implies, and fit."""
        sums, histogram = self._sweep(start.shared if about is None else about, start, self.noise)
        if self.robust and self._measures_noise:
            self.noise = Noise.measure(histogram, rounding(sums))
        return self.pool.call(partial(self._fit, sums, start))

    def _fit(self, sums: Sums, start: State) -> Fit:
        trust = self.trust
        return trust.limited(
            lambda last, restraint: fit(
                self.layout, sums, last.state if last else start, trust.ranges, trust.pinned, restraint
            )
        )

    def _converged(self, found: Fit, sweeps: int | None = None) -> Fit:
        """Relinearise and reweight until neither changes the answer."""
        reweight, trust = self.robust, self.trust
        trust.restart()
        for _ in range((sweeps or _SWEEPS) if self.samples else 0):
            if trust.restraint.any() and not trust.is_left(found):
                found = self.pool.call(partial(trust.released, partial(self._fit, found.equations.sums, found.state)))
            relinearise, start, used = trust.is_left(found), found.state, self.noise
            if not (reweight or relinearise):
                break
            found = self._refit(start, trust.moved_to(found) if relinearise else found.equations.sums.about)
            if used and self.noise:
                reweight = not (self.noise.agrees(used) and self._stayed(found, start))
        return found

    def _stayed(self, found: Fit, start: State) -> bool:
        gained = (found.equations.cost(start) - found.equations.cost(found.state)) / (found.variance / 2)
        parameters = max(start.gains[0].size * self.layout.free + len(start.shared), 1)
        moved = np.abs(found.state.shared - start.shared) > 3 * SETTLED * found.shared_errors
        gained = gained.mean() if len(start.shared) else gained
        return bool(np.all(gained < (2 * SETTLED) ** 2 * parameters) and not moved[~self.trust.pinned].any())
