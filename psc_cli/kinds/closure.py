"""`--refine baselines`: closure errors, as a constant complex factor on each baseline, hand and gain window."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from psc_cli.kinds.base import Kind
from psc_cli.report.page import Plate
from psc_cli.solutions.summary import hand_names
from psc_cli.solutions.types import SLOT, FactorLayer, Learned, Solutions
from psc_cli.solve.fitting.noise import OUTLIER
from psc_cli.solve.joint.jacobian import FactoredColumns
from psc_cli.solve.joint.model import ModelChange, ModelGradient
from psc_cli.solve.joint.parameters import Place, Point, Setting, SharedParameters
from psc_cli.solve.joint.prior import Prior
from psc_cli.solve.joint.subspace import StructuredParameters, Subspace

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from psc_cli.ms.dataset import Chunk
    from psc_cli.report.subject import Subject
    from psc_cli.running.pool import Pool
    from psc_cli.simulation.truth import Simulation
    from psc_cli.solutions.lookup import Lookup
    from psc_cli.solve.checks.residuals import ResidualSample
    from psc_cli.solve.intervals import Window
    from psc_cli.solve.joint.jacobian import Jacobian, JacobianPiece
    from psc_cli.solve.outcome import Outcome
    from psc_cli.solve.plan import Plan

_WIDEST = [0.5, 0.5]  # the priors on the logarithm of an amplitude, and on a phase in radians
_INTERFERENCE = 30  # times the median squared residual
_GAIN_ITERATIONS = 6  # each about halves what is left
_FEWEST_BASELINES = 10  # that must move, for their residuals to tell closure errors from errors in the sky


class BaselineLayer(FactorLayer):
    """A factor on each baseline's parallel hands, constant in time.

    `value` is complex (slot, antenna 1, antenna 2, hand), and Hermitian in the antennas. `error` is that of its
    amplitude. `flag` marks baselines without data, whose factor is 1.
    """

    kind = "baselines"
    is_constant = True

    def take(self, slots: np.ndarray | slice = slice(None), antennas: np.ndarray | slice = slice(None)) -> Self:
        arrays = (values[slots][:, antennas][:, :, antennas] for values in (self.value, self.error, self.flag))
        return type(self)(self.slots[slots], *arrays)

    def for_antennas(self, rows: list[list[int]]) -> Self:
        first = np.array([candidates[0] if candidates else 0 for candidates in rows])
        missing = np.array([not candidates for candidates in rows])
        layer = self.take(antennas=first)
        return replace(layer, flag=layer.flag | missing[:, None] | missing)

    @property
    def count(self) -> int:
        """Each baseline is held both ways round, and counts once."""
        return int(np.isfinite(self.error).sum()) // 2


class _Diagonal(NamedTuple):
    """A `BlockDiagonal` of independent parameters."""

    diagonal: np.ndarray

    def along(self, directions: Any) -> np.ndarray:
        return (directions.T @ directions.multiply(self.diagonal[:, None])).toarray()

    def factorised(self, variances: np.ndarray) -> tuple[Callable[[np.ndarray], np.ndarray], np.ndarray]:
        inverse = 1 / (self.diagonal + 1 / variances)
        return lambda values: inverse * values, inverse


def _window_key(window: Window) -> tuple[int, float, float]:
    return window.spw, window.low, window.high


class BaselineLogs(StructuredParameters):
    """The logarithm of each factor, (window, hand, baseline, real or imaginary). A cell is one such factor.

    The part that factors into antennas belongs to the gains, and the prior leaves it to them.
    """

    name = "baselines"
    meaning = "closure errors"
    longest_step = 0.5
    by_window = True

    def __init__(self, setting: Setting) -> None:
        intervals = setting.intervals
        keys = sorted({_window_key(window) for interval in intervals for window in interval.gain_windows})
        start = min(interval.gain_times[0, 0] for interval in intervals)
        end = max(interval.gain_times[-1, 1] for interval in intervals)
        self._windows = {key: number for number, key in enumerate(keys)}
        self._slots = np.array([(-1, spw, start, end, low, high) for spw, low, high in keys], SLOT)
        self._layout = setting.layout
        self._pairs = np.unique(np.sort(setting.layout.pairs, axis=1), axis=0)
        first, second = self._pairs.T
        self._baselines = np.zeros((setting.layout.antennas,) * 2, int)
        self._baselines[first, second] = np.arange(len(first))
        self._baselines[second, first] = np.arange(len(first))
        self._has_data = np.ones((len(keys), 2, len(first)), bool)
        self.size = 2 * self._has_data.size
        self.prior = Prior.simple(np.arange(self.size) % 2, _WIDEST)

    def place(self, values: np.ndarray, errors: np.ndarray, point: Point) -> Point:
        factors = np.exp(values[::2] + 1j * values[1::2]).reshape(self._has_data.shape)
        factor_errors = np.where(self._has_data, errors[::2].reshape(factors.shape) * np.abs(factors), np.inf)
        shape = len(self._slots), *self._baselines.shape, 2
        first, second = self._pairs.T
        value = np.ones(shape, complex)
        value[:, first, second] = factors.mT
        value[:, second, first] = factors.mT.conj()
        error = np.full(shape, np.inf)
        error[:, first, second] = factor_errors.mT
        error[:, second, first] = factor_errors.mT
        layer = BaselineLayer(self._slots, value, error, np.isinf(error).all(axis=-1))
        return replace(point, factors=(*point.factors, layer))

    def _cells(self, at: Place) -> np.ndarray:
        """Each sample's (row, correlation, channel)."""
        windows = np.array([self._windows[_window_key(window)] for window in at.interval.gain_windows])[at.windows]
        baselines = self._baselines[at.chunk.antenna1, at.chunk.antenna2]
        return (windows * 2 + at.hands[:, None]) * len(self._pairs) + baselines[:, None, None]

    def _summed(self, at: Place, values: np.ndarray) -> np.ndarray:
        """The sum in each cell of complex `values` (row, correlation, channel), as `_oriented` makes them."""
        cells = self._cells(at).ravel()
        values = _oriented(at, values).ravel()
        return np.bincount(cells, values.real, self.size // 2) + 1j * np.bincount(cells, values.imag, self.size // 2)

    def change(self, step: np.ndarray, at: Place) -> ModelChange:
        logs = (step[::2] + 1j * step[1::2]).astype(np.complex64)
        return ModelChange(factor=_oriented(at, logs[self._cells(at)]))

    def gradient(self, gradient: ModelGradient, at: Place) -> np.ndarray:
        return self._summed(at, gradient.factor).view(float)

    def subspace(self, jacobian: Jacobian) -> Subspace:
        """For each offset, the factors that best imitate it. They can, wherever the fringes do not wind."""
        from scipy import sparse

        sums = sum(jacobian.pool.map(self._products, jacobian.pieces), np.zeros((self.size // 2, 5), complex))
        power = sums[:, 0].real.reshape(self._has_data.shape)
        self._has_data = power > 0
        imitations = self._imitations(power, sums[:, 1:].reshape(*power.shape, 2, 2))
        cells = np.arange(power.size).reshape(*power.shape, 1, 1)
        offsets = self._layout.shared_index[:, self._pairs, :2]
        places = [index.ravel() for index in np.broadcast_arrays(cells, offsets)]
        factors = sparse.coo_array((imitations.ravel(), places), (power.size, offsets.max() + 1)).tocsr()
        interleaved = np.arange(self.size).reshape(2, -1).T.ravel()
        vectors = sparse.vstack([factors.real, factors.imag], format="csr")[interleaved]

        def columns(piece: JacobianPiece) -> FactoredColumns:
            cell_factors = factors[self._cells(piece.at).ravel()].astype(np.complex64).toarray()
            cell_factors = _oriented(piece.at, cell_factors.reshape(*piece.weight.shape, -1))
            return FactoredColumns.plain(piece.predicted[..., None] * cell_factors)

        return Subspace(vectors, columns, _Diagonal(np.repeat(power.ravel(), 2)))

    def _products(self, piece: JacobianPiece) -> np.ndarray:
        """(cell, 5): the products of the model with itself, and with its derivatives for each end's two offsets."""
        second = 1 + len(piece.at.view.beam.terms)
        is_reversed = (piece.at.chunk.antenna1 > piece.at.chunk.antenna2)[:, None, None, None]
        planes = np.where(
            is_reversed,
            piece.planes[:, :, [0, second, second + 1, 1, 2]],
            piece.planes[:, :, [0, 1, 2, second, second + 1]],
        )
        weighted = piece.weight * piece.predicted.conj()
        return np.stack([self._summed(piece.at, weighted * planes[:, :, k]) for k in range(5)], axis=1)

    def _imitations(self, power: np.ndarray, products: np.ndarray) -> np.ndarray:
        """The logarithms (window, hand, baseline, end, axis) that best imitate an offset of each end's antenna."""
        logs = products / np.maximum(power, 1e-300)[..., None, None]
        if self._layout.free:  # the gains take what is the same on all of an antenna's baselines
            logs[..., 1, :] = logs[..., 1, :].conj()
            ends = (self._pairs[..., None] == np.arange(self._layout.antennas)).astype(float)
            totals = np.einsum("whb,bea->wha", power, ends)[..., None]
            means = np.einsum("whbex,bea->whax", logs * power[..., None, None], ends) / np.maximum(totals, 1e-300)
            logs -= means[:, :, self._pairs]
            logs[..., 1, :] = logs[..., 1, :].conj()
        return np.where(self._has_data[..., None, None], logs, 0)

    def learn(self, mean: np.ndarray, variance: np.ndarray) -> None:
        """A factor that is an outlier among the others gets a prior as wide as itself.

        Its baseline's samples are outliers too until it has been fitted. They have so little weight that the
        others' prior would pull it back to 1.
        """
        self.prior.learn(mean, variance)
        sizes = self.prior.sizes[0]
        squared = np.sum(mean.reshape(-1, 2) ** 2, axis=1, keepdims=True)
        is_gross = squared > OUTLIER * np.sum(sizes**2)
        self.prior.shapes = np.where(is_gross, np.sqrt(squared) / sizes, 1).reshape(1, -1)

    def learned(self) -> list[Learned]:
        amplitude, phase = self.prior.sizes[0].tolist()
        return [
            Learned(self.name, "amplitude", 100 * amplitude, "%"),
            Learned(self.name, "phase", np.degrees(phase), "deg"),
        ]


def _oriented(at: Place, values: np.ndarray) -> np.ndarray:
    """Complex `values` (row, ...), conjugated in the rows that have the higher antenna first."""
    is_reversed = at.chunk.antenna1 > at.chunk.antenna2
    return np.where(is_reversed.reshape(-1, *[1] * (values.ndim - 1)), values.conj(), values)


class ClosureErrors(Kind):
    """Errors of single baselines, which no gains of antennas can describe."""

    name = "baselines"
    noun = "closure errors"
    layer_type = BaselineLayer

    def prior_meaning(self, part: str) -> str | None:
        meanings = {
            "amplitude": "the closure errors in amplitude",
            "phase": "the closure errors in phase",
        }
        return meanings.get(part)

    def shared_parameters(self, setting: Setting) -> list[SharedParameters]:
        return [BaselineLogs(setting)]

    def factors(self, lookup: Lookup, chunk: Chunk, hands: np.ndarray) -> np.ndarray:
        """The factor is 1 on the cross hands, and wherever none was solved."""
        slots = lookup.timeless(chunk)
        cells = slots, chunk.antenna1[:, None, None], chunk.antenna2[:, None, None]
        unknown = lookup.layer.flag[cells] | (slots < 0)
        parallel = np.flatnonzero(hands[:, 0] == hands[:, 1])
        factors = np.ones((len(chunk.rows), len(hands), len(chunk.frequencies)), complex)
        factors[:, parallel] = np.where(unknown, 1, lookup.layer.value[(*cells, hands[parallel, :1])])
        return factors

    def export_rows(self, solutions: Solutions) -> Iterator[dict[str, Any]] | None:
        layer = solutions.factor(self.name)
        return _rows(solutions, layer) if layer else None

    def layer_plates(self, subject: Subject, layer: FactorLayer, name: str, title: str) -> Iterator[Plate]:
        present = np.flatnonzero(~layer.flag.all(axis=(0, 2)))
        antennas = [subject.solutions.antennas[k] for k in present]
        text = "The rms over the hands and gain windows. Amplitudes lie above the diagonal, and phases below it."
        yield Plate(name, title, text, _matrix_figure(layer.take(antennas=present), antennas))

    def simulate(self, truth: Solutions, simulation: Simulation) -> Solutions:
        """Each hand has its own errors, which are the same at all times and frequencies."""
        count = len(truth.antennas)
        draws = simulation.layer_rng.normal(0, simulation.errors.closure_errors, (count, count, 2, 2))
        logs = draws @ [1, 1j] * np.tri(count, k=-1)[..., None]
        value = np.exp(logs + logs.swapaxes(0, 1).conj())[None]
        layer = BaselineLayer.exact(simulation.slots("all"), value)
        return replace(truth, factors=(*truth.factors, layer))

    def diagnose(self, plan: Plan, outcomes: Sequence[Outcome], pool: Pool) -> str | None:
        fraction, have_moved = closure_fraction(plan, outcomes, pool)
        if fraction <= 0.5:
            return None
        if have_moved:
            return "mostly from closure errors, which stay on their baselines: add baselines to --refine"
        return (
            "mostly in the difference between the two polarisations, as from closure errors, a wrong squint or a "
            "polarised sky: check --beam, or give --refine all,baselines"
        )


BASELINES = ClosureErrors()


def _rows(solutions: Solutions, layer: FactorLayer) -> Iterator[dict[str, Any]]:
    """One row for each closure error that had data."""
    hands = hand_names(solutions.feeds, 2)
    for slot, p, q, hand in np.argwhere(np.isfinite(layer.error[..., : len(hands)])).tolist():
        if p >= q:
            continue
        low = float(layer.slots["low"][slot])
        high = float(layer.slots["high"][slot])
        value = complex(layer.value[slot, p, q, hand])
        yield {
            "freq_hz": (low + high) / 2,
            "antenna1": solutions.antennas[p],
            "antenna2": solutions.antennas[q],
            "hand": hands[hand],
            "amplitude": abs(value),
            "phase_deg": float(np.angle(value, deg=True)),
            "amplitude_err": float(layer.error[slot, p, q, hand]),
            "bandwidth_hz": high - low,
            "spw": int(layer.slots["spw"][slot]),
        }


def _matrix_figure(layer: FactorLayer, names: list[str]) -> Figure:
    """A matrix of antennas, with the rms error in amplitude above its diagonal, and in phase below."""
    from psc_cli.plots.style import name_ticks, sheet

    known = np.isfinite(layer.error)
    logs = np.log(layer.value)
    parts = np.where(np.tri(len(names), dtype=bool)[..., None], logs.imag, logs.real)
    counts = known.sum(axis=(0, 3))
    rms = np.sqrt(np.where(known, parts**2, 0).sum(axis=(0, 3)) / np.maximum(counts, 1))
    figure = sheet(7)
    panel = figure.subplots()
    image = panel.imshow(100 * np.where(counts > 0, rms, np.nan), vmin=0, cmap="viridis")
    panel.grid(False)
    name_ticks(panel.xaxis, names)
    name_ticks(panel.yaxis, names)
    figure.colorbar(image, label="percent, or hundredths of a radian")
    return figure


class _BaselineResiduals(NamedTuple):
    """The residuals of a short stretch of data. Baseline number p * antennas + q is that of antennas p and q.

    deviation: complex (baseline, hand, channel), the factor on the model that fits best, less 1 and less what
        gains in each channel would explain.
    power: (baseline, hand, channel), the weighted power of the model.
    excess: (baseline,), the weighted power of the residuals, less that of the noise.
    uv: (baseline, 2), in metres.
    """

    deviation: np.ndarray
    power: np.ndarray
    excess: np.ndarray
    uv: np.ndarray


def closure_fraction(plan: Plan, outcomes: Sequence[Outcome], pool: Pool) -> tuple[float, bool]:
    """The fraction of the residuals' excess power that is one factor on each baseline, early and late alike.

    An error in the sky also stays on a baseline that hardly moves. Where too few have moved, which the second result
    says, only the difference between the hands counts, since they see nearly the same sky.
    """
    from psc_cli.solve.checks.residuals import early_and_late

    samples = early_and_late(plan, outcomes, pool)
    if not samples:
        return 0.0, False
    early = _by_baseline(samples[0], plan.layout.antennas)
    late = _by_baseline(samples[1], plan.layout.antennas)
    has_data = (early.power * late.power).any(axis=(1, 2))
    radius = plan.inputs.ms.metadata.antennas.diameters.max() / 2
    has_moved = has_data & (np.linalg.norm(late.uv - early.uv, axis=1) > radius)
    enough_have_moved = bool(has_moved.sum() >= _FEWEST_BASELINES)
    if enough_have_moved:
        used = has_moved
        product = early.deviation * late.deviation.conj()
    else:
        used = has_data
        product = _hand_difference(early.deviation) * _hand_difference(late.deviation).conj()
    excess = (early.excess + late.excess)[used].sum()
    if excess <= 0:
        return 0.0, enough_have_moved
    constant = (product.real * (early.power + late.power))[used].sum()
    return float(constant / excess), enough_have_moved


def _hand_difference(values: np.ndarray) -> np.ndarray:
    """Each hand of `values` (baseline, hand, channel) less the other, scaled to keep independent errors' variance."""
    return (values - values[:, ::-1]) / np.sqrt(2)


def _by_baseline(sample: ResidualSample, antennas: int) -> _BaselineResiduals:
    chunk = sample.chunk
    weight = sample.weight
    squared = weight * np.abs(sample.residual) ** 2
    noise = (sample.noise() or 0) / np.log(2)  # the mean of an exponential distribution, from its median
    if weight.any():
        weight = np.where(squared < _INTERFERENCE * np.median(squared[weight > 0]), weight, 0)
    baselines = chunk.antenna1 * antennas + chunk.antenna2
    shape = antennas**2, *weight.shape[1:]
    cross = np.zeros(shape, complex)
    np.add.at(cross, baselines, weight * sample.model.conj() * sample.residual)
    power = np.zeros(shape)
    np.add.at(power, baselines, weight * np.abs(sample.model) ** 2)
    excess = np.bincount(baselines, np.where(weight > 0, squared - noise, 0).sum(axis=(1, 2)), antennas**2)
    uv = np.zeros((antennas**2, 2))
    uv[baselines] = chunk.uvw[:, :2]
    deviation = _without_gains(cross / np.maximum(power, 1e-300), power, antennas)
    return _BaselineResiduals(deviation, power, excess, uv)


def _without_gains(deviation: np.ndarray, power: np.ndarray, antennas: int) -> np.ndarray:
    """d_pq - a_p - conj(a_q) (baseline, hand, channel), for the a that fit best with `power` as the weights.

    A wrong bandpass or spectrum also stays on its baselines, but it closes.
    """
    weight = power.reshape(antennas, antennas, -1)
    left = deviation.reshape(weight.shape).copy()
    total = np.maximum(weight.sum(axis=0) + weight.sum(axis=1), 1e-300)
    for _ in range(_GAIN_ITERATIONS):
        weighted = weight * left
        step = (weighted.sum(axis=1) + weighted.sum(axis=0).conj()) / total / 2
        left -= step[:, None] + step.conj()
    return left.reshape(deviation.shape)
