"""What a sample of a solution's residuals shows: how far they lie above the noise, and which kind of error does it."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from psc_cli import registry
from psc_cli.engines.protocol import View
from psc_cli.ms.dataset import Chunk
from psc_cli.ms.index import Piece
from psc_cli.running.pool import Pool
from psc_cli.solutions.dishes import Dishes
from psc_cli.solutions.jones import GainChain
from psc_cli.solve.outcome import Outcome
from psc_cli.solve.plan import Plan

PIECE_SAMPLES = 1 << 15  # in each of the few pieces that are read
_NOISELESS = 1e-3  # of the signal: the noise is taken to be at least this


class ResidualSample(NamedTuple):
    """A chunk's model, residuals and weights (row, parallel hand, channel), with the gains divided out."""

    chunk: Chunk
    view: View
    model: np.ndarray
    residual: np.ndarray
    weight: np.ndarray

    def noise(self) -> float | None:
        """The median of weight |noise|^2, from differences of the residuals between hands, integrations or channels.

        Errors in the model largely cancel in one of them at least, and each can only overstate the noise. Channels are
        compared two apart, since smoothing correlates neighbours. None if there are too few data.
        """
        weight = self.weight
        estimates = []
        for a, b in (
            (np.s_[:, :-1], np.s_[:, 1:]),
            self.chunk.successive_rows(),
            (np.s_[..., :-2], np.s_[..., 2:]),
        ):
            pooled = weight[a] * weight[b] / np.maximum(weight[a] + weight[b], 1e-30)
            if np.count_nonzero(pooled) >= 100:
                squared = pooled * np.abs(self.residual[a] - self.residual[b]) ** 2
                estimates.append(float(np.median(squared[pooled > 0])))
        return min(estimates, default=None)


def residual_sample(plan: Plan, outcome: Outcome, piece: Piece) -> ResidualSample:
    inputs = plan.inputs
    chunk = inputs.ms.chunk(piece)
    parallel = chunk.band.parallel
    data, weight = inputs.factors.calibrated(inputs.reader, chunk, parallel)
    if outcome.gains:
        chain = GainChain(inputs.ms, outcome.chain)
        chain.transform(chunk, chunk.band.hands[parallel], data, invert=True, weight=weight)
    dish = Dishes.solved(outcome.dish, plan.forward.terms).at(chunk)
    names = tuple(chunk.band.correlations[k] for k in parallel)
    model = plan.forward.predict(chunk, dish, correlations=names)[:, :, 0]
    return ResidualSample(chunk, plan.forward.view(chunk, dish, names), model, data - model, weight)


def spread_out(outcomes: Sequence[Outcome], count: int = 3) -> list[int]:
    """The numbers of at most that many intervals with data, evenly spread."""
    solved = [number for number, outcome in enumerate(outcomes) if outcome.samples]
    return sorted({solved[(2 * k + 1) * len(solved) // (2 * count)] for k in range(count)}) if solved else []


def residual_over_noise(plan: Plan, outcomes: Sequence[Outcome], pool: Pool) -> float:
    """The ratio of the two in rms, whatever the weights say; 1 if there are too few data to tell."""

    def measure(number: int) -> float | None:
        pieces = plan.intervals[number].pieces(PIECE_SAMPLES)
        sample = residual_sample(plan, outcomes[number], pieces[len(pieces) // 2])
        if (noise := sample.noise()) is None:
            return None
        used = sample.weight > 0
        residual = np.median((sample.weight * np.abs(sample.residual) ** 2)[used])
        signal = np.median((sample.weight * np.abs(sample.residual + sample.model) ** 2)[used])
        return float(residual / max(noise, _NOISELESS**2 * signal, 1e-300))

    ratios = [ratio for ratio in pool.map(measure, spread_out(outcomes)) if ratio is not None]
    return float(np.sqrt(np.median(ratios))) if ratios else 1.0


def diagnosis(plan: Plan, outcomes: Sequence[Outcome], pool: Pool, solved: Collection[str]) -> str | None:
    """The first `Kind.diagnose` that explains the residuals, among the kinds whose names are not in `solved`."""
    for name in registry.names():
        if name not in solved and (clause := registry.load(name).diagnose(plan, outcomes, pool)):
            return clause
    return None


def early_and_late(plan: Plan, outcomes: Sequence[Outcome], pool: Pool) -> list[ResidualSample]:
    """Two samples of one field and band, from the start and from the end; none if there is only one integration."""
    (middle,) = spread_out(outcomes, 1)
    typical = plan.intervals[middle]
    band = typical.runs["band"][0]
    numbers = [
        number
        for number, interval in enumerate(plan.intervals)
        if outcomes[number].samples
        and band in interval.runs["band"]
        and (interval.field, interval.window) == (typical.field, typical.window)
    ]
    if len(numbers) == 1 and not np.ptp(typical.runs["time"]):
        return []

    def sample_at(end: int) -> ResidualSample:
        interval = plan.intervals[numbers[end]]
        runs = interval.runs[interval.runs["band"] == band]
        times = np.unique(runs["time"])
        third = np.array_split(times, min(3, len(times)))[end]
        pieces = replace(interval, runs=runs[np.isin(runs["time"], third)]).pieces(PIECE_SAMPLES)
        return residual_sample(plan, outcomes[numbers[end]], pieces[end])

    return list(pool.map(sample_at, [0, -1]))
