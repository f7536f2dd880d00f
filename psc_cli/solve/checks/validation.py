"""Whether a joint fit predicts the samples that were withheld from it better than gains alone do.

Both get the same sky, with any refitted fluxes, so that the sky's refit counts for neither. Both get fresh gains from
the other samples of the same integration. So only the rest is judged: the offsets, and every other error of the
instrument that was refined.
"""

from dataclasses import dataclass, replace

import numpy as np

from psc_cli.engines.forward import ForwardModel
from psc_cli.ms.dataset import Chunk
from psc_cli.running.pool import Pool
from psc_cli.solutions.dishes import Dishes
from psc_cli.solutions.jones import GainChain
from psc_cli.solve.checks.advice import Advice, either
from psc_cli.solve.fitting.noise import OUTLIER
from psc_cli.solve.fitting.parts import Parts
from psc_cli.solve.fitting.solver import IntervalSolver
from psc_cli.solve.fitting.sweep import Loaded
from psc_cli.solve.intervals import Interval
from psc_cli.solve.joint.residuals import gain_blocks
from psc_cli.solve.loop import Found
from psc_cli.solve.plan import Plan
from psc_cli.solve.withheld import WithholdingReader

SIGNIFICANT = 3.0  # standard errors
_HARMLESS = 1.01  # a ratio of chi-squares: so small a rise leaves a tenth of the noise in an image
_FEWEST_ROWS = 5  # whose scatter gives a standard error


@dataclass(frozen=True)
class Validation:
    """The `chi2_ratio` of the solution to gains alone on that many withheld `samples`, and its standard `error`."""

    chi2_ratio: float
    error: float
    samples: int

    @property
    def _rise(self) -> float:
        """That of the ratio's logarithm, in standard errors. A large ratio has a large error, but is far from 1."""
        return float(np.log(max(self.chi2_ratio, 1e-300)) * self.chi2_ratio / max(self.error, 1e-300))

    @property
    def is_better(self) -> bool:
        return self._rise < -SIGNIFICANT

    @property
    def is_worse(self) -> bool:
        return self._rise > SIGNIFICANT and self.chi2_ratio > _HARMLESS

    def sentence(self) -> str:
        digits = int(np.clip(1 - np.floor(np.log10(max(self.error, 1e-300))), 2, 6))  # two of the error
        return (
            f"On {self.samples} samples that the fit had not seen, chi-square is {self.chi2_ratio:.{digits}f} "
            f"+- {self.error:.{digits}f} times what gains alone leave with the same sky."
        )

    def failure(self, advice: Advice) -> str | None:
        """Why the solutions fail their quality gate, if they do."""
        if not self.is_worse:
            return None
        return (
            f"the solutions make the data worse: on samples that the fit had not seen, they leave "
            f"{self.chi2_ratio:.2f} times the chi-square of gains alone; check the sky model and --beam, "
            f"or use {either(advice.smooth, advice.longer_solint, 'solve-di')}"
        )


def validate(found: Found, pool: Pool) -> Validation | None:
    """None if nothing was withheld, or too little."""
    plan = found.plan
    reader = plan.inputs.reader
    if not isinstance(reader, WithholdingReader) or found.point is None:
        return None
    solved = plan.forward
    plain = solved.refined(solved.refinement.of_the_sky())
    squares: list[tuple[np.ndarray, np.ndarray]] = []
    for interval, outcome in zip(plan.intervals, found.outcomes, strict=True):
        factors = [*found.point.factors, *filter(None, [outcome.slopes])]
        for time in np.intersect1d(interval.runs["time"], reader.times) if outcome.samples else ():
            moment = interval.at_times(np.array([time]))
            ours = _withheld_squares(plan, moment, solved, Dishes.solved(outcome.dish, solved.terms), factors, pool)
            theirs = _withheld_squares(plan, moment, plain, Dishes(), [], pool)
            squares += zip(ours, theirs, strict=True)
    return compared(squares)


def _withheld_squares(
    plan: Plan, moment: Interval, forward: ForwardModel, dishes: Dishes, factors: list, pool: Pool
) -> list[np.ndarray]:
    """For each piece of one integration, weight |residual|^2 (withheld row, sample), or zero if flagged."""
    reader = plan.inputs.reader
    assert isinstance(reader, WithholdingReader)

    def predicted(chunk: Chunk) -> np.ndarray:
        names = tuple(chunk.band.correlations[k] for k in chunk.band.parallel)
        return forward.predict(chunk, dishes.at(chunk), correlations=names)[:, :, 0]

    forward.prepared(moment.field)
    inputs = replace(plan.inputs, factors=GainChain(plan.inputs.ms, factors), model=predicted)
    parts = Parts(inputs, plan.layout.without_dishes(), moment, pool)
    fit = IntervalSolver(parts, np.zeros(0), plan.rules.robust).free_fit()
    gains = fit.state.gains[:, :, 0, 0]

    def squares(loaded: Loaded, model: np.ndarray) -> np.ndarray:
        chunk = loaded.chunk
        rows = reader.withholds(chunk) & (loaded.cells.group >= 0)
        data, weight = inputs.factors.calibrated(reader.whole, chunk, loaded.correlations)
        blocks = gain_blocks(loaded)
        both = gains[blocks, chunk.antenna1[rows, None, None]] * gains[blocks, chunk.antenna2[rows, None, None]].conj()
        squared = np.where(weight[rows] > 0, weight[rows] * np.abs(data[rows] - both * model[rows, :, 0]) ** 2, 0)
        return squared.reshape(len(squared), data[0].size)

    squared_residuals = list(parts.visit(fit.sweep.points, squares))
    parts.close()
    return squared_residuals


def compared(squares: list[tuple[np.ndarray, np.ndarray]]) -> Validation | None:
    """From pairs of `_withheld_squares`: the solution's, and that of gains alone.

    Interference that both miss must not decide, so a sample counts for no more than an outlier of the worse of the two.
    Errors of a model persist along a row, so the rows are the independent units of the standard error.
    """
    used = [np.concatenate([pair[k][pair[k] > 0] for pair in squares] or [np.zeros(0)]) for k in (0, 1)]
    if not all(map(len, used)):
        return None
    limit = OUTLIER * max(map(np.median, used)) / np.log(2)
    ours, theirs = (np.concatenate([np.minimum(pair[k], limit).sum(axis=1) for pair in squares]) for k in (0, 1))
    rows = np.count_nonzero(theirs)
    if rows < _FEWEST_ROWS:
        return None
    ratio = ours.sum() / theirs.sum()
    error = np.linalg.norm(ours - ratio * theirs) / theirs.sum() * np.sqrt(rows / (rows - 1))
    return Validation(float(ratio), float(error), len(used[1]))
