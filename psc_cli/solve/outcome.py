"""From an interval's fit to its solutions: uncertainties, flags and layers."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from psc_cli.solutions.types import Layer
from psc_cli.solve.equations import Layout, State, Sums
from psc_cli.solve.fit import Fit, fit, freedom
from psc_cli.solve.kinds import gains
from psc_cli.solve.model_error import dish_scatter, gain_scatter
from psc_cli.solve.sweep import Sweeper

_FURTHEST = 0.5  # of an offset's range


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


class Uncertainty(NamedTuple):
    """One sigma of each dish parameter (m,), and of the array's mean of each term (hand, term).

    inflation: the factor by which the model's own errors have raised their variances.
    """

    errors: np.ndarray
    common: np.ndarray
    inflation: float

    @classmethod
    def of(cls, found: Fit, ranges: np.ndarray) -> "Uncertainty":
        """Of an interval that was fitted on its own."""
        inflation = dish_scatter(found).inflation
        errors = found.shared_errors * np.sqrt(inflation)
        common = common_errors(found.equations.layout, found.covariance * inflation, errors / ranges)
        return cls(errors, common, inflation)


def common_errors(layout: Layout, covariance: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """One sigma (hand, term) of the mean over the antennas whose offsets are known to a tenth of their range.

    `errors` (m,) are in ranges. If no antenna is known so well, all count.
    """
    index = layout.shared_index
    known = (errors[index[..., :2]] < 0.1).all(axis=-1) + 1e-12
    shares, among = known / known.sum(axis=1, keepdims=True), covariance[index[:, :, None], index[:, None]]
    return np.sqrt(np.einsum("ha,hb,habt->ht", shares, shares, among).clip(0))


@dataclass(frozen=True)
class Outcome:
    """The solutions of one interval. `dish` has every term of the model.

    before, after: the weighted squared residual with nominal and with solved pointing, over `freedom` complex samples.
    elongation: the ratio of the axes of a typical antenna's error ellipse. inflation: see `Uncertainty`.
    """

    gains: Layer | None
    dish: Layer | None
    before: float
    after: float
    freedom: float
    samples: float
    outliers: float
    elongation: float
    inflation: float


@dataclass(frozen=True)
class Judge:
    """Flags what an interval's data do not support.

    ranges: (m,), as in `TrustRegion`. exempt: (m,), the parameters whose learned prior makes any value safe.
    """

    sweeper: Sweeper
    rules: Rules
    ranges: np.ndarray
    exempt: np.ndarray

    def outcome(
        self,
        free: Fit,
        samples: float,
        uncertainty: Uncertainty | None,
        unsettled: np.ndarray,
        refit: Callable[[np.ndarray, np.ndarray], Fit],
    ) -> Outcome:
        """`refit(parameters, antennas)` fits again with those at their nominal values."""
        pool, index, final, dish = self.sweeper.pool, self.sweeper.layout.shared_index, free, None
        if uncertainty:
            errors, flag = pool.call(lambda: self._flags(free, uncertainty.errors, unsettled))
            # Flagged dishes fall back to nominal, so the gains must be those that go with that.
            pinned = ~np.isin(np.arange(len(errors)), index[~flag])
            if (flag & np.isfinite(errors[index]).all(axis=-1)).any():
                final = refit(pinned, flag.min(axis=0))
            dish = self._dish_layer(np.where(pinned, 0, final.state.shared), errors, uncertainty.common, flag)
        inflation = uncertainty.inflation if uncertainty else 1.0
        return pool.call(lambda: self._outcome(free, final, dish, samples, inflation))

    def _flags(self, found: Fit, errors: np.ndarray, unsettled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The errors (m,), infinite without data, and the flags (hand, antenna)."""
        layout, sums, shared = found.equations.layout, found.equations.sums, found.state.shared
        index = layout.block_index(len(sums.kept))
        present = layout.by_antenna(sums.kept.sum(axis=1)) > 0
        votes = np.bincount(index[present].ravel(), minlength=len(shared))
        errors = np.where((votes > 0) | self.exempt, errors, np.inf)
        offsets = np.unique(layout.shared_index[..., :2])
        bad = np.abs(shared) > self.ranges
        bad[offsets] = ~(errors[offsets] <= (self.rules.max_error or 0.1 * self.ranges[offsets]))
        bad[offsets] |= np.abs(shared[offsets]) > _FURTHEST * self.ranges[offsets]
        bad |= unsettled
        if layout.free:  # a dish whose gains are noise sees no sky, whatever its offset seems to be
            own_errors = found.gain_errors(marginal=False)
            _, weak = gains.assess(layout, sums, found.state.gains, own_errors, self.rules.min_snr)
            bad |= np.bincount(index[present & ~weak].ravel(), minlength=len(shared)) < votes / 4
        return errors, (bad & ~self.exempt)[layout.shared_index].any(axis=-1)

    def _dish_layer(self, shared: np.ndarray, errors: np.ndarray, common: np.ndarray, flag: np.ndarray) -> Layer:
        sweeper, index = self.sweeper, self.sweeper.layout.shared_index
        hands = 1 if (index[0] == index[1]).all() else 2
        value = sweeper.spread(shared[index]) + sweeper.inputs.dish[:, None] * ~flag.min(axis=0)[:, None, None]
        arrays = value, sweeper.spread(errors[index]), flag.T, sweeper.spread(common[:, None] + 0 * index)
        value, error, flag, common = (own[None, :, :hands] for own in arrays)
        return Layer(sweeper.interval.slot, value, error, flag, common_error=common)

    def _outcome(self, free: Fit, found: Fit, dish: Layer | None, samples: float, inflation: float) -> Outcome:
        equations, layout, layer = found.equations, found.equations.layout, None
        if layout.free:
            error, flag = gains.assess(
                layout, equations.sums, found.state.gains, found.gain_errors(), self.rules.min_snr
            )
            solved = gains.referenced(equations, found.state, flag, self.rules.order, found.variance)
            error = error * np.sqrt(gain_scatter(found).inflation)
            layer = gains.gain_layer(self.sweeper.interval.gain_slots, solved, error, flag)
        misfits = [equations.misfit(state).clip(0) for state in (self._nominal(found), found.state)]
        before, after = (float(misfit.sum()) for misfit in misfits)
        if dish is not None:
            dish = replace(dish, chi2=self._chi2(misfits, equations.sums, 1))
        elif layer is not None:
            layer = replace(layer, chi2=self._chi2(misfits, equations.sums, len(layer.slots)))
        counts = max(freedom(layout, equations.sums), 0), samples, samples - equations.sums.kept.sum()
        return Outcome(layer, dish, before, after, *counts, free.elongation(), inflation)

    def _nominal(self, found: Fit) -> State:
        """Unit gains; or, if there are dish parameters, zeros for those with the best gains for them."""
        layout, zeros = found.equations.layout, np.zeros(len(self.ranges))
        if not len(zeros):
            return State(np.zeros_like(found.state.gains) + np.eye(layout.rank), zeros)
        sums = found.equations.sums.held_at(layout, zeros)
        return fit(
            layout.without_dishes(), sums, State(found.state.gains, zeros[:0]), zeros[:0], zeros[:0]
        ).state._replace(shared=zeros)

    def _chi2(self, misfits: list[np.ndarray], sums: Sums, slots: int) -> np.ndarray:
        """See `Layer.chi2`."""
        layout = self.sweeper.layout
        *totals, kept = (
            layout.by_antenna(values).reshape(slots, -1, layout.antennas).sum(axis=1)
            for values in (*misfits, sums.kept.sum(axis=1))
        )
        return np.stack(totals, axis=-1) / np.maximum(2 * kept, 1e-300)[..., None]
