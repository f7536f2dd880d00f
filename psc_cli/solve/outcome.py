"""From an interval's fit to its solutions: uncertainties, flags and layers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from psc_cli.solutions.types import FactorLayer, Layer
from psc_cli.solve.fitting import gains
from psc_cli.solve.fitting.blocks import Blocks
from psc_cli.solve.fitting.equations import Layout, State
from psc_cli.solve.fitting.fit import Fit
from psc_cli.solve.fitting.model_error import gain_gradients, gain_scatter
from psc_cli.solve.intervals import Interval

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

    def limit(self, ranges: np.ndarray) -> float:
        """`max_error`, for dish parameters with those ranges; the first is an offset's."""
        return self.max_error or 0.1 * float(ranges[0])


class Uncertainty(NamedTuple):
    """One sigma of each dish parameter (m,), and of the array's mean of each term (hand, term).

    inflation: the factor by which the model's own errors have raised their variances.
    elongation: the ratio of the axes of a typical antenna's error ellipse.
    """

    errors: np.ndarray
    common: np.ndarray
    inflation: float
    elongation: float

    @classmethod
    def of(
        cls, layout: Layout, covariance: np.ndarray, errors: np.ndarray, ranges: np.ndarray, inflation: float
    ) -> "Uncertainty":
        """From the `covariance` (m, m) and the `errors` (m,), which both include the inflation."""
        pairs = layout.shared_index[0, :, :2]
        variances = np.abs(np.linalg.eigvalsh(covariance[pairs[:, :, None], pairs[:, None]]))
        elongation = np.sqrt(np.median(variances.max(axis=1) / np.maximum(variances.min(axis=1), 1e-300)))
        return cls(errors, _common_errors(layout, covariance, errors / ranges), inflation, float(elongation))


def _common_errors(layout: Layout, covariance: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """One sigma (hand, term) of the mean over the antennas whose offsets are known to a tenth of their range.

    `errors` (m,) are in ranges. If no antenna is known so well, all count.
    """
    index = layout.shared_index
    known = (errors[index[..., :2]] < 0.1).all(axis=-1) + 1e-12
    weights = known / known.sum(axis=1, keepdims=True)
    among = covariance[index[:, :, None], index[:, None]]
    return np.sqrt(np.einsum("ha,hb,habt->ht", weights, weights, among).clip(0))


@dataclass(frozen=True)
class Outcome:
    """The solutions of one interval. `dish` has every term of the model.

    before, after: the weighted squared residual with the model as given and as solved, over `freedom` complex samples.
    elongation, inflation: see `Uncertainty`. slopes: any of the gains' phases.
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
    slopes: FactorLayer | None = None

    @property
    def chain(self) -> list[Layer]:
        """The layers of this interval that multiply the visibilities."""
        return [layer for layer in (self.gains, self.slopes) if layer]


class _Batch(NamedTuple):
    """Some blocks' gains (block, antenna, ...) with their errors and flags, and what else an outcome needs of them.

    present, strong: (block, antenna), which have data, and which of those have gains that are more than noise.
    misfits: (block, antenna, 3), the weighted squared residual before and after, and the number of samples.
    gradients: see `gain_gradients`.
    """

    gains: np.ndarray
    error: np.ndarray
    flag: np.ndarray
    present: np.ndarray
    strong: np.ndarray
    misfits: np.ndarray
    gradients: np.ndarray


class Assessment(NamedTuple):
    """An interval's gains at the dish parameters `shared` (m,). The batches are in the order of its blocks."""

    shared: np.ndarray
    batches: list[_Batch]
    freedom: float
    samples: float

    @classmethod
    def joined(cls, shared: np.ndarray, parts: Sequence["Assessment"]) -> "Assessment":
        """Of an interval whose gains were fitted part by part."""
        batches = [batch for part in parts for batch in part.batches]
        return cls(shared, batches, sum(part.freedom for part in parts), sum(part.samples for part in parts))

    def gathered(self, name: str) -> np.ndarray:
        """One array of all the batches."""
        return np.concatenate([getattr(batch, name) for batch in self.batches])


def assess(fit: Fit, rules: Rules, further_variance: np.ndarray | None = None) -> Assessment:
    """The errors, flags and phase reference of a fit's gains.

    further_variance: (hand, antenna), what dish parameters outside the fit add to that of ln(amplitude).
    """
    layout = fit.layout
    covariance = fit.covariance
    noise = fit.antenna_noise[:, None, None]

    def assess_batch(blocks: Blocks) -> _Batch:
        equations = blocks.equations
        state = blocks.state
        by_baseline = _before(blocks).clip(0), equations.misfit(state).clip(0), equations.sums.kept.sum(axis=1)
        misfits = np.stack([layout.by_antenna(values) for values in by_baseline], axis=-1)
        if not layout.free:
            none = np.zeros(0)
            return _Batch(none, none, none, blocks.present, blocks.present, misfits, none)

        def judged(variance: np.ndarray) -> tuple[np.ndarray, ...]:
            error = np.sqrt(np.abs(variance.reshape(state.gains.shape)) * noise)
            return gains.assess(layout, equations.sums, state.gains, error, rules.min_snr)

        variance = gains.variances(layout, blocks.normal.local) * fit.variance / 2
        is_weak = judged(variance)[1]
        if len(state.shared):
            coupling = blocks.reduced.coupling[:, 1::2]
            variance = variance + ((coupling @ covariance) * coupling).sum(axis=-1)
        if further_variance is not None:
            hands = np.arange(len(variance)) % 2
            variance = variance + further_variance[hands] * np.abs(state.gains[..., 0, 0]) ** 2
        error, flag = judged(variance)
        value = gains.referenced(equations, state, flag, rules.order, fit.variance)
        strong = blocks.present & ~is_weak
        return _Batch(value, error, flag, blocks.present, strong, misfits, gain_gradients(blocks, fit.variance))

    batches = list(fit.map(assess_batch))
    return Assessment(fit.state.shared, batches, max(fit.totals.freedom, 0), fit.parts.samples)


@dataclass(frozen=True)
class Judge:
    """Flags what an `interval`'s data do not support.

    ranges: (m,), as in `TrustRegion`. exempt: (m,), the parameters whose learned prior makes any value safe.
    term_index: (hand, antenna, term of the model), the parameter behind each term, or -1.
    constant: (antenna, term of the model), what is added to those parameters in every interval.
    """

    rules: Rules
    layout: Layout
    interval: Interval
    ranges: np.ndarray
    exempt: np.ndarray
    term_index: np.ndarray
    constant: np.ndarray

    def outcome(
        self,
        free: Assessment,
        uncertainty: Uncertainty | None,
        unsettled: np.ndarray,
        refit: Callable[[np.ndarray, np.ndarray], Assessment],
    ) -> Outcome:
        """`refit(parameters, antennas)` fits again with those at their nominal values."""
        index = self.layout.shared_index
        final = free
        dish = None
        if uncertainty:
            errors, flag = self._flags(free, uncertainty.errors, unsettled)
            # Flagged dishes fall back to nominal, so the gains must be those that go with that.
            pinned = ~np.isin(np.arange(len(errors)), index[~flag])
            if (flag & np.isfinite(errors[index]).all(axis=-1)).any():
                final = refit(pinned, flag.min(axis=0))
            dish = self._dish_layer(np.where(pinned, 0, final.shared), errors, uncertainty.common, flag)
        misfits = final.gathered("misfits")
        layer = None
        if self.layout.free:
            error = final.gathered("error") * np.sqrt(
                gain_scatter(batch.gradients for batch in final.batches).inflation
            )
            layer = gains.gain_layer(self.interval.gain_slots, final.gathered("gains"), error, final.gathered("flag"))
        if dish is not None:
            dish = replace(dish, chi2=_chi2(misfits, 1))
        elif layer is not None:
            layer = replace(layer, chi2=_chi2(misfits, len(layer.slots)))
        before, after, kept = (misfits.sum(axis=(0, 1)) / 2).tolist()
        elongation = uncertainty.elongation if uncertainty else 1.0
        inflation = uncertainty.inflation if uncertainty else 1.0
        return Outcome(
            layer, dish, before, after, final.freedom, free.samples, free.samples - kept, elongation, inflation
        )

    def _votes(self, voters: np.ndarray) -> np.ndarray:
        """How many of the `voters` (block, antenna) each dish parameter has."""
        index = self.layout.block_index(len(voters))
        return np.bincount(index[voters].ravel(), minlength=len(self.ranges))

    def _flags(
        self, assessment: Assessment, errors: np.ndarray, unsettled: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The errors (m,), infinite without data, and the flags (hand, antenna)."""
        votes = self._votes(assessment.gathered("present"))
        errors = np.where((votes > 0) | self.exempt, errors, np.inf)
        offsets = np.unique(self.layout.shared_index[..., :2])
        bad = np.abs(assessment.shared) > self.ranges
        bad[offsets] = ~(errors[offsets] <= self.rules.limit(self.ranges))
        bad[offsets] |= np.abs(assessment.shared[offsets]) > _FURTHEST * self.ranges[offsets]
        bad |= unsettled
        # A dish whose gains are noise sees no sky, whatever its offset seems to be.
        bad |= self._votes(assessment.gathered("strong")) < votes / 4
        return errors, (bad & ~self.exempt)[self.layout.shared_index].any(axis=-1)

    def _spread(self, values: np.ndarray) -> np.ndarray:
        """Parameters (m,) as terms (antenna, hand, term of the model), with zeros for the other terms."""
        return np.append(values, 0)[self.term_index].swapaxes(0, 1)

    def _dish_layer(self, shared: np.ndarray, errors: np.ndarray, common: np.ndarray, flag: np.ndarray) -> Layer:
        index = self.layout.shared_index
        hands = 1 if (index[0] == index[1]).all() else 2
        constant = np.where(flag.min(axis=0)[:, None], 0, self.constant)
        common_by_parameter = np.zeros(len(shared))
        common_by_parameter[index] = common[:, None]
        arrays = (
            self._spread(shared) + constant[:, None],
            self._spread(errors),
            flag.T,
            self._spread(common_by_parameter),
        )
        value, error, flag, common = (array[None, :, :hands] for array in arrays)
        return Layer(self.interval.slot, value, error, flag, common_error=common)


def _before(blocks: Blocks) -> np.ndarray:
    """The misfit with unit gains; or, if there are dish parameters, with zeros and the best gains for them."""
    equations = blocks.equations
    solved, shared = blocks.state
    if not len(shared):
        return equations.misfit(State(np.zeros_like(solved) + np.eye(equations.layout.rank), shared))
    held = equations.held_at(np.zeros_like(shared))
    return held.misfit(held.relaxed(State(solved, shared[:0])))


def _chi2(misfits: np.ndarray, slots: int) -> np.ndarray:
    """See `Layer.chi2`."""
    totals = misfits.reshape(slots, -1, *misfits.shape[1:]).sum(axis=1)
    return totals[..., :2] / np.maximum(2 * totals[..., 2:], 1e-300)
