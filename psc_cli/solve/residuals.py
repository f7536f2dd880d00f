"""How far a solution's residuals lie above the noise, whatever the weights say."""

from collections.abc import Sequence

import numpy as np

from psc_cli.execution import Pool
from psc_cli.ms.dataset import Chunk
from psc_cli.solutions.dishes import Dishes
from psc_cli.solutions.jones import GainChain
from psc_cli.solve.outcome import Outcome
from psc_cli.solve.plan import Plan

_SAMPLES = 1 << 15  # in each of the few pieces that are read
_NOISELESS = 1e-3  # of the signal: the noise is taken to be at least this


def residual_over_noise(plan: Plan, outcomes: Sequence[Outcome], pool: Pool) -> float:
    """The ratio of the two in rms, from up to three intervals; 1 if there are too few data to tell."""
    inputs, forward = plan.inputs, plan.forward

    def measure(number: int) -> float | None:
        outcome, pieces = outcomes[number], plan.intervals[number].pieces(_SAMPLES)
        chunk = inputs.ms.chunk(pieces[len(pieces) // 2])
        parallel = chunk.band.parallel
        data, weight = inputs.prior.calibrated(inputs.reader, chunk, parallel)
        if outcome.gains:
            GainChain(inputs.ms, [outcome.gains]).transform(
                chunk, chunk.band.hands[parallel], data, invert=True, weight=weight
            )
        dish = Dishes.solved(outcome.dish, forward.terms).at(chunk)
        left = (
            data
            - forward.predict(chunk, dish, correlations=tuple(chunk.band.correlations[k] for k in parallel))[:, :, 0]
        )
        if (noise := _noise(chunk, left, weight)) is None:
            return None
        residual, signal = (np.median((weight * np.abs(values) ** 2)[weight > 0]) for values in (left, data))
        return float(residual / max(noise, _NOISELESS**2 * signal, 1e-300))

    solved = [number for number, outcome in enumerate(outcomes) if outcome.samples]
    numbers = sorted({solved[(2 * k + 1) * len(solved) // 6] for k in range(3)}) if solved else []
    ratios = [ratio for ratio in pool.map(measure, numbers) if ratio is not None]
    return float(np.sqrt(np.median(ratios))) if ratios else 1.0


def _noise(chunk: Chunk, left: np.ndarray, weight: np.ndarray) -> float | None:
    """The median of weight |noise|^2, from differences of the residuals between hands, integrations or channels.

    Errors in the model largely cancel in one of them at least, and each can only overstate the noise. Channels are
    compared two apart, since smoothing correlates neighbours.
    """
    order = np.lexsort([chunk.time_index, chunk.antenna2, chunk.antenna1])
    repeated = (np.diff(chunk.antenna1[order]) == 0) & (np.diff(chunk.antenna2[order]) == 0)
    estimates = []
    for a, b in (
        (np.s_[:, :-1], np.s_[:, 1:]),
        (order[:-1][repeated], order[1:][repeated]),
        (np.s_[..., :-2], np.s_[..., 2:]),
    ):
        pooled = weight[a] * weight[b] / np.maximum(weight[a] + weight[b], 1e-30)
        if np.count_nonzero(pooled) >= 100:
            estimates.append(float(np.median((pooled * np.abs(left[a] - left[b]) ** 2)[pooled > 0])))
    return min(estimates, default=None)
