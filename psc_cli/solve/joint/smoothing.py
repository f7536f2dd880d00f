"""The prior on the parameters that each interval has, in units of their ranges."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from psc_cli.solutions.types import Learned
from psc_cli.solve.intervals import Interval
from psc_cli.solve.joint.kalman import Process, Smoother
from psc_cli.solve.joint.parameters import IntervalParameters
from psc_cli.solve.joint.smoothing_series import JUMP_SIZE, SeriesPrior

_RIDGE = 1e-3  # keeps the estimate of a parameter without data finite. It is far weaker than any prior
_JUMPED = 1e-3  # the weight of a dish that has jumped, in the array's mean


class Jump(NamedTuple):
    """A sudden change of one antenna, or of all if that is None, just before an interval."""

    kind: str
    antenna: int | None
    interval: int


class _KindPrior:
    """One kind's prior: a series for each dish and hand, and one for what all dishes have in common."""

    def __init__(self, kind: IntervalParameters, times: np.ndarray, smooth: bool) -> None:
        hands, dishes, terms = kind.index.shape
        self.kind = kind
        self.each = SeriesPrior(times, np.tile(kind.scales, hands), smooth=smooth)
        self.common = SeriesPrior(times, np.ones(hands), smooth=smooth, constant=False)
        self._has_common = smooth and kind.has_common
        # Those that are in use, each with the parameters (series, dish, term) that it moves.
        self.series: list[tuple[SeriesPrior, np.ndarray]] = []
        if dishes > 1 and (smooth or kind.is_learned):
            self.series.append((self.each, kind.index.reshape(-1, 1, terms)))
        if self._has_common:
            self.series.append((self.common, kind.index))

    def learn(self, information: np.ndarray, mean: np.ndarray, gradient: np.ndarray) -> None:
        """From the posterior `mean` and the data's `gradient` there.

        Each dish is taken on its own, with the others held at their means: they couple it only as 1 / their number.
        """
        for series, index in self.series:
            block = information[..., index[:, :, None, :, None], index[:, None, :, None, :]].sum(axis=(-4, -3))
            own_gradient = gradient[..., index].sum(axis=-2)[..., None]
            step = np.linalg.solve(block + _RIDGE * np.eye(index.shape[2]), own_gradient)[..., 0]
            data = partial(self._series_data, series, block, step, information, mean)
            if not series.is_learned:
                series.learn(*data())
            series.find_jumps(data)
            series.learn(*data())

    def _series_data(
        self, series: SeriesPrior, block: np.ndarray, step: np.ndarray, information: np.ndarray, mean: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The information and the estimates. The common part is the mean of the dishes that have data and no jump."""
        index = self.kind.index
        values = mean[..., index]
        common = np.zeros_like(values[..., 0, :])
        if self._has_common:
            has_data = information[..., index[..., 0], index[..., 0]].any(axis=0)
            has_jumped = self.each.jumps.any(axis=0).reshape(has_data.shape)
            weight = np.where(has_data, np.where(has_jumped, _JUMPED, 1), 1e-9)[..., None]
            common = (values * weight).sum(axis=-2) / weight.sum(axis=-2)
        if series is self.common:
            return block, common + step
        return block, (values - common[..., None, :]).reshape(step.shape) + step


class IntervalPrior:
    """The prior on the dish parameters (interval, m) of a whole solve. Each frequency window is a chain in time."""

    def __init__(self, kinds: Sequence[IntervalParameters], intervals: Sequence[Interval], smooth: bool) -> None:
        chains: dict[tuple[float, float], list[int]] = {}
        for number, interval in enumerate(intervals):
            chains.setdefault((interval.window.low, interval.window.high), []).append(number)
        middles = np.array([interval.runs["time"].mean() for interval in intervals])
        self._order = np.full((max(map(len, chains.values())), len(chains)), -1)
        for k, chain in enumerate(chains.values()):
            self._order[: len(chain), k] = sorted(chain, key=middles.__getitem__)
        self._times = np.maximum.accumulate(np.where(self._order < 0, 0, middles[self._order] - middles.min()))
        self.smooth = smooth
        self._priors = [_KindPrior(kind, self._times, smooth) for kind in kinds]
        self._series = [pair for prior in self._priors for pair in prior.series]
        self._size = sum(kind.index.size for kind in kinds)

    def chained(self, values: np.ndarray) -> np.ndarray:
        """(interval, ...) as (time, chain, ...), with zeros after the end of a short chain."""
        out = values[self._order]
        out[self._order < 0] = 0
        return out

    def unchained(self, values: np.ndarray) -> np.ndarray:
        """The reverse of `chained`."""
        return values[self._order >= 0][np.argsort(self._order[self._order >= 0])]

    def smoother(self, information: np.ndarray) -> Smoother:
        """For `information` (time, chain, m, m)."""
        return Smoother(self._process(), self._times, information)

    def solved_alone(self, index: np.ndarray, information: np.ndarray, right_hand_sides: np.ndarray) -> np.ndarray:
        """(H + prior precision)^-1 b for each antenna's parameters `index` (antenna, d), with all others known.

        H is `information` (interval, antenna, d, d), and b is (interval, antenna, d, n).
        """
        if not index.size:
            return right_hand_sides
        whole = self._process()
        alone = np.where(whole.loading.sum(axis=0) == 1, whole.loading, 0)[index]
        time_scale = np.where(alone.any(axis=-1), alone @ whole.time_scale, 1)
        jumps = np.tensordot(whole.jumps, alone, (-1, -1))
        identity = np.eye(index.shape[1])
        process = Process(identity, whole.white[index], alone @ whole.constant, alone @ whole.drift, time_scale, jumps)
        smoother = Smoother(process, self._times[..., None], self.chained(information))
        return self.unchained(smoother.solve(self.chained(right_hand_sides)))

    def _process(self) -> Process:
        white = np.ones(self._size)
        loadings = [np.zeros((self._size, 0))]
        sizes = [np.zeros((3, 0))]
        jumps = [np.zeros((*self._times.shape, 0))]
        for series, index in self._series:
            scales = np.repeat(series.scales, index.shape[2])
            if not series.smooth:
                white[index.ravel()] = (series.sizes[0] * scales) ** 2
                continue
            white[index] = 0
            loading = np.zeros((self._size, len(scales)))
            loading[index, np.arange(len(scales)).reshape(len(index), 1, -1)] = 1
            loadings.append(loading)
            sizes.append(np.vstack([np.outer(series.sizes[:2], scales) ** 2, np.full(len(scales), series.sizes[2])]))
            jumps.append(np.where(np.repeat(series.jumps, index.shape[2], axis=-1), JUMP_SIZE**2, 0))
        constant, drift, time_scale = np.hstack(sizes)
        return Process(np.hstack(loadings), white, constant, drift, time_scale, np.concatenate(jumps, axis=-1))

    def learn(self, information: np.ndarray, values: np.ndarray, gradient: np.ndarray) -> None:
        """One update, from the data's `information` (interval, m, m) and their `gradient` (interval, m) at `values`."""
        if not self._series:
            return
        information = self.chained(information)
        right_hand_side = self.chained(gradient)[..., None] + information @ self.chained(values)[..., None]
        mean = self.smoother(information).solve(right_hand_side)
        for prior in self._priors:
            prior.learn(information, mean[..., 0], (right_hand_side - information @ mean)[..., 0])

    def learned(self, ranges: np.ndarray) -> list[Learned]:
        """The sizes, in each kind's own unit; `ranges` is (m,)."""
        learned = []
        for prior in self._priors:
            kind = prior.kind
            for series, _ in prior.series:
                sizes = series.sizes[:2] * float(ranges[kind.index].mean()) / kind.unit_size
                if series is prior.each:
                    learned.append(Learned(kind.name, "constant" if series.smooth else "scatter", sizes[0], kind.unit))
                if series.smooth:
                    part = "drift" if series is prior.each else "common drift"
                    learned.append(Learned(kind.name, part, sizes[1], kind.unit, series.sizes[2]))
        return learned

    def jumps(self) -> list[Jump]:
        """Those in the middle of a chain, in order of time."""
        jumps = set()
        for prior in self._priors:
            for series, _ in prior.series:
                for time, chain, number in np.argwhere(series.jumps).tolist():
                    interval = int(self._order[time, chain])
                    antenna = number % prior.kind.index.shape[1] if series is prior.each else None
                    if time > 0 and interval >= 0:
                        jumps.add(Jump(prior.kind.name, antenna, interval))
        return sorted(jumps, key=lambda jump: (jump.interval, jump.kind, -1 if jump.antenna is None else jump.antenna))
