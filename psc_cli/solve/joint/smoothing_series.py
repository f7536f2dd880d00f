"""A prior over time for several independent series, and how its sizes, time scale and jumps are learned.

Everything here is in units of each parameter's range, so that a prior of size 1 says nothing.
"""

from collections.abc import Callable

import numpy as np

from psc_cli.solve.joint.kalman import Process, Smoother

JUMP_SIZE = 0.1  # of the prior on a jump
_SMALLEST = 1e-7
_FIRST_SIZES = 0.02, 0.01  # of the constant and the drift
_USUAL_TIME = 3600.0  # seconds: the median of a log-normal prior on the time scale
_TIME_SPREAD = 2.0  # its standard deviation, in e-folds
_FALSE_JUMPS = 0.01  # the chance of finding any where there is none
_MOST_JUMPS = 8  # passes of the search, each of which adds at most one to a series
_ECHO = 1 / 16  # of the largest jump's gain in chi-square: a smaller one may be only its effect on another series
_NUDGE = 1e-4  # of a logarithm, for derivatives
_SLIGHT = 0.02  # a gain in the logarithm of the evidence at which a search ends


class SeriesPrior:
    """One prior for several series, each of d terms. Their data are arrays (time, chain, series, ...).

    times: (time, chain), in seconds. scales: (series,), the relative size of each one's prior.
    sizes: the constant's, the drift's and its time scale; or, without smoothing, the scatter alone.
    Unless its `constant` is learned, that stays at a size of 1.
    """

    def __init__(self, times: np.ndarray, scales: np.ndarray, *, smooth: bool, constant: bool = True) -> None:
        self.times = times
        self.scales = scales
        self.smooth = smooth
        steps = np.diff(times, axis=0)
        shortest = float(np.median(steps[steps > 0])) if (steps > 0).any() else 1.0
        bounds = [[_SMALLEST if constant else 1, 1], [_SMALLEST, 1], [shortest / 2, shortest + np.ptp(times)]]
        count = 3 if smooth else 1
        self.bounds = np.array(bounds[:count])
        self.sizes = np.clip([*_FIRST_SIZES, _USUAL_TIME][:count], *self.bounds.T)
        self.jumps = np.zeros((*times.shape, len(scales)), bool)
        self.is_learned = False

    def _smoother(self, sizes: np.ndarray, information: np.ndarray) -> Smoother:
        """For candidate `sizes` (candidate, size), which make the first axis after that of time."""
        d = information.shape[-1]
        times = self.times[:, None, :, None]
        columns = sizes.T[:, :, None, None, None] * np.ones(d)
        variances = (columns * self.scales[:, None]) ** 2
        if self.smooth:
            jumps = np.where(self.jumps[:, None, ..., None], JUMP_SIZE**2, 0)
            process = Process(np.eye(d), np.zeros(d), variances[0], variances[1], columns[2], jumps)
        else:
            none = np.zeros(0)
            process = Process(np.zeros((d, 0)), variances[0], none, none, none, np.zeros((len(times), 0)))
        return Smoother(process, times, information[:, None])

    def learn(self, information: np.ndarray, estimates: np.ndarray) -> None:
        """Maximise the evidence, given each interval's own `estimates` and their `information`.

        The prior on a size is flat, and the mode is taken in its logarithm. So a size that the data cannot tell
        from zero comes out near its own uncertainty, and one that they say nothing about stays wide.
        """
        from scipy.optimize import minimize

        def cost(logs: np.ndarray) -> np.ndarray:
            evidence = self._smoother(np.exp(logs), information).evidence(information[:, None], estimates[:, None])
            unusual = ((logs[:, 2:] - np.log(_USUAL_TIME)) / _TIME_SPREAD) ** 2 / 2
            return unusual.sum(axis=1) - logs[:, :2].sum(axis=1) - np.nan_to_num(evidence.sum(axis=(1, 2)), nan=-1e300)

        bounds = np.log(self.bounds)
        trials = np.log(self.sizes) + np.log(10) * _trials(len(self.sizes), is_first=not self.is_learned)
        trials = np.unique(trials.clip(*bounds.T), axis=0)
        costs = cost(trials)
        weight = max(1.0, estimates[0].size / 4)

        def with_gradient(logs: np.ndarray) -> tuple[float, np.ndarray]:
            """The cost counts from the start, so that `ftol` is not a fraction of a large constant."""
            values = (cost(logs + _NUDGE * np.eye(len(logs) + 1, len(logs), -1)) - costs.min()) / weight
            return values[0], (values[1:] - values[0]) / _NUDGE

        options = {"maxfun": 25, "gtol": 0.1 / weight, "ftol": _SLIGHT / weight}
        self.sizes = np.exp(minimize(with_gradient, trials[costs.argmin()], jac=True, bounds=bounds, options=options).x)
        self.is_learned = True

    def find_jumps(self, data: Callable[[], tuple[np.ndarray, np.ndarray]]) -> None:
        """Look for jumps afresh, the most significant first. `data` may depend on those that are found."""
        self.jumps[:] = False
        if not self.smooth:
            return
        threshold = 2 * np.log(self.jumps.size / _FALSE_JUMPS)
        for _ in range(_MOST_JUMPS):
            information, estimates = data()
            right_hand_sides = (information @ estimates[..., None])[:, None]
            gains = self._smoother(self.sizes[None], information).jump_gains(right_hand_sides)[:, 0]
            gains[self.jumps] = 0
            is_jump = (gains == gains.max(axis=0)) & (gains > max(threshold, _ECHO * gains.max()))
            if not is_jump.any():
                break
            self.jumps |= is_jump & (np.cumsum(is_jump, axis=0) == 1)


def _trials(count: int, *, is_first: bool) -> np.ndarray:
    """Changes of the sizes, in powers of ten, among which a search starts.

    The evidence is nearly flat in the logarithm of a size that is far too small, so a local search would leave it so.
    """
    if not is_first:
        return np.vstack([np.zeros(count), np.eye(count)[:2], -np.eye(count)[:2]])
    axes = ([0, -1, -2, -3, -4],) if count == 1 else ([0, -2], [0, -1, -2, -3], [0, -1])
    return np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, count)
