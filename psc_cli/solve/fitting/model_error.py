"""How much the model's own errors add to the uncertainties.

Noise is independent from sample to sample. A source that the model lacks, a wrong beam and a fault of one baseline are
not: they persist along a baseline, so they average down far more slowly. The sandwich estimator with baselines as its
clusters measures that. It compares the scatter of the baselines' gradients for a parameter with the scatter that noise
would give, and the ratio multiplies the variances.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from psc_cli.solve.fitting.blocks import Blocks, Totals
from psc_cli.solve.fitting.equations import Layout

MODEL_ERRORS = 1.3  # the inflation of the variances from which a model counts as wrong
_SIGNIFICANT = 2.5  # standard deviations of the ratio, within which it is taken for 1


class Scatter(NamedTuple):
    """The baselines' squared gradients `seen`, those `expected` of noise, and the `variance` that noise gives `seen`.

    Those of several intervals add up.
    """

    seen: float = 0.0
    expected: float = 0.0
    variance: float = 0.0

    @classmethod
    def of(cls, seen: float, squares: float, expected: float, freedom: float) -> "Scatter":
        """From the sums of the clusters' squared gradients, with `freedom` degrees each, and of their squares."""
        # For independent chi-square variates, the sum of the squares gives the number that really count.
        return cls(seen, expected, expected**2 * (squares / max(seen**2, 1e-300)) / (1 + freedom / 2))

    @property
    def inflation(self) -> float:
        """The factor on variances: at least 1, and exactly that unless the excess is significant."""
        if not self.seen > self.expected > 0:
            return 1.0
        excess = np.log(self.seen / self.expected)
        doubt = _SIGNIFICANT**2 * self.variance / self.expected**2
        return float(np.exp(max(0, excess - doubt / excess)))


def dish_scatter(
    layout: Layout, totals: Totals, covariance: np.ndarray, widths: np.ndarray, variance: float
) -> Scatter:
    """Of the dish parameters, with the gains free; see `Fit`."""
    terms = layout.shared_index.shape[2]
    scores = totals.scores * 2 / variance
    measured = layout.shared_size - float(covariance.diagonal() @ widths**-2.0)
    left = _left_by_the_fit(measured, terms, int(np.count_nonzero(totals.kept)))
    fraction = (
        float(np.mean(np.isin(np.flatnonzero(totals.kept), layout.scored))) if totals.kept[layout.scored].any() else 1
    )
    gradients = ((scores @ covariance) * scores).sum(axis=1) / fraction
    return Scatter.of(
        float(gradients.sum()), float(gradients @ gradients), measured * left, min(layout.shared_size, terms)
    )


def _left_by_the_fit(measured: float, terms: int, baselines: int) -> float:
    """The fraction of each baseline's squared score that remains once `measured` parameters have been fitted."""
    return max(1 - measured / max(2 * terms * baselines, 1), 0.5)


def bootstrap_scatter(gradients: np.ndarray, information: np.ndarray, terms: int, baselines: int) -> Scatter:
    """The same from a wild cluster bootstrap (Cameron, Gelbach & Miller 2008), which needs no score of any baseline.

    If each baseline's residuals get a random sign, the square of the gradient is on average the sum of the squared
    scores. gradients: (draw, m), each with other signs. information: (m, m), in units in which the prior is 1.
    """
    covariance = np.linalg.inv(information + np.eye(len(information)))
    measured = len(information) - np.trace(covariance)
    expected = len(gradients) * measured * _left_by_the_fit(measured, terms, baselines)
    # The first part is the scatter between the draws, and the second that of the scores that they all share.
    variance = 2 * expected + 2 * expected**2 / max(terms * baselines, 1)
    return Scatter(float(np.sum((gradients @ covariance) * gradients)), float(expected), float(variance))


def gain_gradients(blocks: Blocks, variance: float) -> np.ndarray:
    """What `gain_scatter` needs of a batch, as sums over its cells."""
    layout = blocks.equations.layout
    gram = blocks.equations.sums.gram
    parallel = slice(None, None, 3)
    model, products = (projection[:, parallel] for projection in blocks.equations.projections(blocks.state))
    along = (model.conj() * products).sum(axis=-1)
    power = ((model.conj() * gram[:, parallel, :, :-1, -1]).sum(axis=-1) - along).real
    cells = layout.by_antenna(power.sum(axis=1) > 0)
    gradients = np.abs(along) ** 2 / variance
    return np.array([gradients.sum(), (gradients**2).sum(), power.sum(), layout.free * (cells > 0).sum(), cells.sum()])


def gain_scatter(gradients: Iterable[np.ndarray]) -> Scatter:
    """Of the gains, with the dish parameters fixed; from each batch's `gain_gradients`."""
    seen, squares, power, parameters, cells = np.sum(list(gradients), axis=0).tolist()
    return Scatter.of(seen, squares, power * max(1 - parameters / max(cells, 1), 0.25), 2)
