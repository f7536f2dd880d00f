"""Solving one interval: sweeps over the data and fits on their sums, in turn, until nothing moves."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from psc_cli.execution import Pool
from psc_cli.solutions.types import Layer
from psc_cli.solve import gains
from psc_cli.solve.equations import Layout, State, Sums
from psc_cli.solve.fit import Fit, fit, freedom, rounding
from psc_cli.solve.intervals import Interval
from psc_cli.solve.noise import Noise
from psc_cli.solve.refiner import Refiner
from psc_cli.solve.sweep import Inputs, Sweeper

_SWEEPS = 20
_SETTLED = 0.1  # sigma
_CURVATURE = 5.0  # a linear model taken over a shift d errs by this times d^2 / range, for a source near the axis
_STALE = 0.02  # of a parameter's range: the furthest from where they were taken that derivatives are used
_LONGEST_STEP = 0.15  # of a parameter's range
_FURTHEST = 0.5


@dataclass(frozen=True)
class Rules:
    """What a solve accepts.

    order: the antennas, best phase reference first.
    max_error: the largest uncertainty of an unflagged offset, in radians; None for a tenth of the beam.
    """

    robust: bool
    min_snr: float
    order: np.ndarray
    max_error: float | None = None


@dataclass(frozen=True)
class Outcome:
    """The solutions of one interval.

    before, after: the weighted squared residual with nominal and with solved pointing, over `freedom` complex samples.
    elongation: the ratio of the axes of a typical antenna's error ellipse.
    shared: the dish parameters before any were flagged. information: see `Refiner.information`.
    """

    gains: Layer | None
    dish: Layer | None
    before: float
    after: float
    freedom: float
    samples: float
    outliers: float
    elongation: float
    shared: np.ndarray
    information: np.ndarray

    def without_information(self) -> "Outcome":
        return replace(self, information=np.zeros((0, 1)))


class IntervalSolver:
    """The solve of one interval. `ranges` (term,) is the change in each dish parameter that remakes the beam."""

    def __init__(
        self, inputs: Inputs, layout: Layout, rules: Rules, interval: Interval, ranges: np.ndarray, pool: Pool
    ) -> None:
        self.layout, self.rules, self.interval, self.pool = layout, rules, interval, pool
        self.sweeper = Sweeper(inputs, layout, interval, pool)
        self.ranges = np.zeros(layout.shared_size)
        self.ranges[layout.shared_index] = ranges
        self.pinned = np.zeros(layout.shared_size, bool)
        self.noise: Noise | None = None
        self.limits = np.full_like(self.ranges, rules.max_error) if rules.max_error else 0.1 * self.ranges
        self.samples = 0.0
        self.anchor, self.drag, self.step = np.zeros((3, layout.shared_size))

    def free_fit(self, start: np.ndarray | None = None) -> Fit:
        """The best fit, from the shared parameters `start` or from zero, with nothing flagged."""
        return self.converge(self._first_fit(np.zeros(len(self.ranges)) if start is None else start))

    def solve(self, start: np.ndarray | None = None, refiner: Refiner | None = None) -> Outcome:
        """Solve, and flag. A `refiner` also learns what the interval says about its parameters."""
        free, information, added = self.free_fit(start), np.zeros((0, 1)), np.zeros(len(self.ranges))
        if refiner and self.samples:
            information, added = refiner.information(self.sweeper, free, self.noise)
        dish = self.pool.call(partial(self._dish_layer, free, added)) if len(self.ranges) else None
        final = free
        if dish is not None and dish.failed.any():
            # Flagged offsets fall back to nominal pointing, so the gains must be those that go with it.
            self.pinned[self.layout.shared_index[: dish.flag.shape[2]][dish.flag[0].T]] = True
            shared = np.where(self.pinned, 0, free.state.shared)
            final = self.converge(replace(free, state=free.state._replace(shared=shared)))
            dish = replace(dish, value=self._per_antenna(np.where(self.pinned, 0, final.state.shared)))
        return self.pool.call(partial(self._outcome, free, final, dish, information))

    def _first_fit(self, about: np.ndarray) -> Fit:
        self.sweeper.anchor = self.anchor = about
        sums, histogram = self.sweeper.sweep(about, None, None)
        self.samples = histogram.sum() / 2
        amplitudes = Noise.measure(histogram, 0) if self.rules.robust else None
        if amplitudes and amplitudes.has_gross_outliers(histogram):
            sums, _ = self.sweeper.sweep(about, None, amplitudes)
        found = self.pool.call(lambda: self._fit(sums, State(gains.starting_gains(self.layout, sums), about)))
        if amplitudes:
            self.noise = Noise(found.variance, np.ones_like(amplitudes.bands), np.ones_like(amplitudes.antennas))
        return found

    def _fit(self, sums: Sums, start: State) -> Fit:
        """Fit, with enough drag to keep the step within reach of the linear model."""
        found, drag = fit(self.layout, sums, start, self.ranges, self.pinned, self.drag), self.drag
        for _ in range(4):
            excess = self._hopeful(found) * np.abs(found.state.shared - sums.about) / (_LONGEST_STEP * self.ranges)
            if not (excess > 1.2).any():
                break
            drag = np.maximum(drag, excess * (drag + found.shared_errors**-2) - found.shared_errors**-2)
            found = fit(self.layout, sums, found.state, self.ranges, self.pinned, drag)
        return found

    def _hopeful(self, found: Fit) -> np.ndarray:
        """Which shared parameters may yet be measured.

        The model is never evaluated anew for the others: they would wander off to where it fits its own errors.
        """
        index = self.layout.shared_index
        hopeless = (found.shared_errors[index[..., :2]] > 0.2 * self.ranges[index[..., :2]]).any(axis=-1)
        return ~np.isin(np.arange(len(self.ranges)), index[hopeless]) | self.pinned

    def _bent(self, found: Fit) -> np.ndarray:
        """Which shared parameters have moved too far for the linear model."""
        shift, stale = (np.abs(found.state.shared - own) for own in (found.equations.sums.about, self.anchor))
        errors = np.where(self.pinned, self.ranges, np.minimum(found.shared_errors, 3 * found.conditional_errors))
        wrong = _CURVATURE * shift * np.maximum(shift, stale) / self.ranges
        bent = (wrong > _SETTLED * np.minimum(errors, 0.05 * self.ranges)) | (stale > _STALE * self.ranges)
        return bent & self._hopeful(found)

    def _relinearised(self, found: Fit) -> np.ndarray:
        """Where to evaluate the model next."""
        about = found.equations.sums.about
        if not len(about) or not self._bent(found).any():
            return about
        step = (found.state.shared - about) * self._hopeful(found)
        # With large residuals Gauss-Newton steps overshoot. A parameter that swings back is held more firmly.
        swung = step * self.step < -0.3 * self.step**2
        self.drag = np.where(swung, 3 * self.drag + found.conditional_errors**-2 / 3, self.drag / 2)
        self.step = step
        if (np.abs(about + step - self.anchor) > _STALE * self.ranges).any():
            self.sweeper.anchor = self.anchor = about + step  # derivatives cost twice the model, and hold further
        return about + step

    def converge(self, found: Fit) -> Fit:
        """Relinearise and reweight until neither changes the answer."""
        reweight, self.drag, self.step = self.rules.robust, 0 * self.drag, 0 * self.step
        for _ in range(_SWEEPS if self.samples else 0):
            if self.drag.any() and not self._bent(found).any():
                found = self.pool.call(partial(self._released, found))
            about, start, used = self._relinearised(found), found.state, self.noise
            if not reweight and about is found.equations.sums.about:
                break
            sums, histogram = self.sweeper.sweep(about, start, used)
            found = self.pool.call(partial(self._fit, sums, start))
            if used:
                self.noise = Noise.measure(histogram, rounding(sums))
                reweight = not (self.noise.agrees(used) and self._stayed(found, start))
        return found

    def _released(self, found: Fit) -> Fit:
        """The fit without drag, which would hold it short of the minimum. Drag stays if the model is still too bent."""
        drag, self.drag = self.drag, 0 * self.drag
        free = self._fit(found.equations.sums, found.state)
        if self._bent(free).any():
            self.drag = drag / 4
        return free

    def _stayed(self, found: Fit, start: State) -> bool:
        gained = (found.equations.cost(start) - found.equations.cost(found.state)) / (found.variance / 2)
        parameters = start.gains[0].size * self.layout.free + len(start.shared)
        moved = np.abs(found.state.shared - start.shared) > 3 * _SETTLED * found.shared_errors
        gained = gained.mean() if len(start.shared) else gained
        return bool(np.all(gained < (2 * _SETTLED) ** 2 * parameters) and not moved[~self.pinned].any())

    def _per_antenna(self, shared: np.ndarray) -> np.ndarray:
        """(1, antenna, hand, term), with one hand if both share their parameters."""
        index = self.layout.shared_index
        return shared[index[:1] if (index[0] == index[1]).all() else index].swapaxes(0, 1)[None]

    def _dish_layer(self, found: Fit, added_variance: np.ndarray) -> Layer:
        layout, sums, shared = self.layout, found.equations.sums, found.state.shared
        index = layout.block_index(len(sums.kept))
        present = layout.by_antenna(sums.kept.sum(axis=1)) > 0
        votes = np.bincount(index[present].ravel(), minlength=len(shared))
        errors = np.where(votes > 0, np.sqrt(found.shared_errors**2 + added_variance), np.inf)
        offsets = np.unique(layout.shared_index[..., :2])
        bad = np.abs(shared) > self.ranges
        bad[offsets] = ~(errors[offsets] <= self.limits[offsets])
        bad[offsets] |= np.abs(shared[offsets]) > _FURTHEST * self.ranges[offsets]
        bad |= _CURVATURE * (shared - sums.about) ** 2 / self.ranges > errors  # it never settled
        if layout.free:  # a dish whose gains are noise sees no sky, whatever its offset seems to be
            own_errors = found.gain_errors(marginal=False)
            _, weak = gains.assess(layout, sums, found.state.gains, own_errors, self.rules.min_snr)
            bad |= np.bincount(index[present & ~weak].ravel(), minlength=len(shared)) < votes / 4
        flag = self._per_antenna(bad).max(axis=-1)
        return Layer(self.interval.slot, self._per_antenna(shared), self._per_antenna(errors), flag)

    def _outcome(self, free: Fit, found: Fit, dish: Layer | None, information: np.ndarray) -> Outcome:
        layout, equations, layer = self.layout, found.equations, None
        if layout.free:
            error, flag = gains.assess(
                layout, equations.sums, found.state.gains, found.gain_errors(), self.rules.min_snr
            )
            solved = gains.referenced(equations, found.state, flag, self.rules.order, found.variance)
            layer = gains.gain_layer(self.interval.gain_slots, solved, error, flag)
        nominal = State(np.zeros_like(found.state.gains) + np.eye(layout.rank), np.zeros(len(self.ranges)))
        if dish is not None:
            start = nominal._replace(gains=found.state.gains)
            nominal = fit(layout, equations.sums, start, self.ranges, np.ones_like(self.pinned)).state
        misfits = [equations.misfit(state).clip(0) for state in (nominal, found.state)]
        before, after = (float(misfit.sum()) for misfit in misfits)
        if dish is not None:
            dish = replace(dish, chi2=self._chi2(misfits, equations.sums, 1))
        elif layer is not None:
            layer = replace(layer, chi2=self._chi2(misfits, equations.sums, len(layer.slots)))
        left = max(freedom(layout, equations.sums), 0)
        counts = left, self.samples, self.samples - equations.sums.kept.sum()
        return Outcome(layer, dish, before, after, *counts, free.elongation(), free.state.shared, information)

    def _chi2(self, misfits: list[np.ndarray], sums: Sums, slots: int) -> np.ndarray:
        """See `Layer.chi2`."""
        *totals, kept = (
            self.layout.by_antenna(values).reshape(slots, -1, self.layout.antennas).sum(axis=1)
            for values in (*misfits, sums.kept.sum(axis=1))
        )
        return np.stack(totals, axis=-1) / np.maximum(2 * kept, 1e-300)[..., None]
