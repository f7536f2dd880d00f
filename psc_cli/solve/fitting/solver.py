"""Fitting one interval: sweeps over the data and steps on their sums, in turn, until nothing moves that matters."""

import numpy as np

from psc_cli.solve.fitting.equations import State
from psc_cli.solve.fitting.fit import Fit, rounding
from psc_cli.solve.fitting.linearity import linearisation_bias
from psc_cli.solve.fitting.noise import Noise
from psc_cli.solve.fitting.parts import Parts
from psc_cli.solve.fitting.predictions import Points
from psc_cli.solve.fitting.sweep import Sweep
from psc_cli.solve.fitting.trust import SETTLED, TrustRegion

_SWEEPS = 20
_PATIENCE = 4  # sweeps, after which a hopeless fit is given up
_MOST_LOST = 0.75  # of the dishes: a fit that will flag more is hopeless
_FOLLOWING = 2  # sweeps of a fit that only follows a small change, and will be repeated
_LONG_STEP = 0.04  # of a parameter's range
_SLIGHT = 0.1  # in chi-square, for each parameter: such a step leaves the uncertainties as they were


class IntervalSolver:
    """Fits the gains and the dish parameters of an interval's layout; `ranges` is as in `TrustRegion`.

    If `robust`, outliers are judged against `noise`: that which is given, or else that which the residuals show.
    `limit` is the uncertainty beyond which offsets will be flagged; a fit that leaves most beyond it ends early.
    """

    def __init__(
        self, parts: Parts, ranges: np.ndarray, robust: bool, noise: Noise | None = None, limit: float = np.inf
    ) -> None:
        self.parts = parts
        self.trust = TrustRegion(ranges)
        self.robust = robust
        self.noise = noise
        self._measures_noise = noise is None
        self.limit = limit
        self._last_gain = 0.0

    def free_fit(
        self, start: np.ndarray | None = None, start_gains: np.ndarray | None = None, sweeps: int | None = None
    ) -> Fit:
        """The best fit, from the dish parameters `start` or from zero, and from those gains or from none.

        A rough one may stop after that many further `sweeps`.
        """
        about = np.zeros(self.parts.layout.shared_size) if start is None else start
        if start_gains is None:
            return self._converged(self.first_fit(about), sweeps)
        fit = self._descended(self._reweighted(State(start_gains, about), Points.at(about)))
        return self._converged(fit, sweeps if self._measures_noise else _FOLLOWING)

    def rough_fit(self, start: np.ndarray) -> Fit:
        """A fit to start another from. It predicts again only after a long step."""
        fit = self.first_fit(start)
        if (np.abs(fit.state.shared - start) > _LONG_STEP * self.trust.ranges).any():
            return self._converged(fit, _FOLLOWING)
        return self._descended(self._reweighted(fit.state, fit.sweep.points)) if self.robust else fit

    def fit_from_nearby(self, start: np.ndarray) -> Fit:
        """`free_fit` from a good `start`, where a second prediction would be costly and is probably needless."""
        fit = self.first_fit(start)
        if self.parts.samples and self.trust.is_left(fit, strictly=True):
            self.trust.calibrate(fit, linearisation_bias(fit))
        return self._converged(fit)

    def pinned_fit(self, fit: Fit, pinned: np.ndarray) -> Fit:
        """The best fit with those parameters at zero."""
        self.trust.pinned = pinned
        self.trust.restart()
        return self._converged(fit.moved(np.where(pinned, 0, fit.state.shared)), reweight=True)

    def _at(self, sweep: Sweep, start: State) -> Fit:
        return Fit.at(self.parts, sweep, start, self.trust.widths)

    def first_fit(self, about: np.ndarray) -> Fit:
        """One sweep and one step from the dish parameters `about`, with only gross outliers weighted down."""
        start = State(np.zeros(0), about)
        fit = self._at(Sweep(Points.at(about), None, None), start)
        amplitudes = Noise.measure(self.parts.histogram, 0) if self.robust else None
        if amplitudes and amplitudes.has_gross_outliers(self.parts.histogram):
            fit = self._at(Sweep(Points.at(about), None, amplitudes), start)
        fit = self._descended(fit)
        if amplitudes and self._measures_noise:
            self.noise = Noise(fit.variance, np.ones_like(amplitudes.bands), np.ones_like(amplitudes.antennas))
        return fit

    def _reweighted(self, start: State, points: Points) -> Fit:
        """Sweep with the weights that `start` implies, and fit the gains."""
        fit = self._at(Sweep(points, start, self.noise), start)
        if self.robust and self._measures_noise:
            self.noise = Noise.measure(self.parts.histogram, rounding(fit.totals))
        return fit

    def _descended(self, fit: Fit) -> Fit:
        """After one step of the dish parameters. The sums are linear in those, so a second would add nothing."""
        if not len(fit.widths):
            return fit
        change, self._last_gain = self.trust.step(fit)
        return fit.moved(fit.state.shared + change)

    def _converged(self, fit: Fit, sweeps: int | None = None, *, reweight: bool = False) -> Fit:
        """Relinearise and reweight until neither changes the answer."""
        reweight = self.robust or reweight
        trust = self.trust
        for done in range((sweeps or _SWEEPS) if self.parts.samples else 0):
            if done >= _PATIENCE and not trust.pinned.any() and self._is_hopeless(fit):
                break
            if not (reweight or trust.is_left(fit)):
                if self._last_gain <= _SLIGHT * len(fit.widths):
                    break
                # What that step has fitted still passes for errors of the model.
                fit = self._descended(self._at(fit.sweep, fit.state))
                continue
            points = trust.moved_to(fit) if trust.is_left(fit, strictly=True) else fit.sweep.points
            used = self.noise
            first = self._reweighted(fit.state, points)
            fit = self._descended(first)
            reweight = bool(used and self.noise and not (self.noise.agrees(used) and self._stayed(first, fit)))
        return fit

    def _is_hopeless(self, fit: Fit) -> bool:
        offsets = fit.layout.shared_index[..., :2]
        if not offsets.size:
            return False
        errors = fit.shared_errors[offsets].max(axis=-1)[fit.totals.votes[offsets[..., 0]] > 0]
        return bool(np.mean(errors * np.sqrt(fit.scatter.inflation) > self.limit) > _MOST_LOST)

    def _stayed(self, first: Fit, fit: Fit) -> bool:
        """Whether new weights have moved the gains (to the `first` fit) and then the dishes by little."""
        gained = first.gained * 2 / fit.variance
        moved = np.abs(fit.state.shared - first.state.shared)
        if len(moved):
            gained = gained.mean()
            errors = fit.shared_errors * np.sqrt(fit.scatter.inflation)
            if (moved > 3 * SETTLED * errors)[~self.trust.pinned].any():
                return False
        return bool(np.all(gained < (2 * SETTLED) ** 2 * max(fit.state.gains[0].size * fit.layout.free, 1)))
