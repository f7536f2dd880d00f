"""How much the model's own errors add to the uncertainties.

Noise is independent from sample to sample. A source that the model lacks, a wrong beam and a closure error are not:
they persist along a baseline, so they average down far more slowly. The sandwich estimator with baselines as its
clusters measures that. It compares the scatter of what each baseline pulls a parameter by with
the scatter that noise would give, and the ratio multiplies the variances.
"""

from typing import NamedTuple

import numpy as np

from psc_cli.solve.fit import Fit

_SIGNIFICANT = 2.5  # standard deviations of the ratio, within which it is taken for 1


class Scatter(NamedTuple):
    """The baselines' squared pulls `seen`, those `expected` of noise, and the `variance` that noise gives `seen`.

    Those of several intervals add up.
    """

    seen: float = 0.0
    expected: float = 0.0
    variance: float = 0.0

    @classmethod
    def of(cls, pulls: np.ndarray, expected: float, freedom: float) -> "Scatter":
        """From each cluster's squared pull, which has that many degrees of `freedom`."""
        seen = float(pulls.sum())
        # For independent chi-square variates, the sum of the squares gives the number that really count.
        return cls(seen, expected, float(((pulls * expected / max(seen, 1e-300)) ** 2).sum()) / (1 + freedom / 2))

    @property
    def inflation(self) -> float:
        """The factor on variances: at least 1, and exactly that unless the excess is significant."""
        if not self.seen > self.expected > 0:
            return 1.0
        excess, doubt = np.log(self.seen / self.expected), _SIGNIFICANT**2 * self.variance / self.expected**2
        return float(np.exp(max(0, excess - doubt / excess)))


def dish_scatter(found: Fit) -> Scatter:
    """Of the dish parameters, with the gains free."""
    equations, layout = found.equations, found.equations.layout
    model, products = (own[:, 0] for own in equations.projections(found.state))
    terms, pairs = layout.shared_index.shape[2], np.arange(len(layout.pairs))
    scores, slopes = np.zeros((len(pairs), layout.shared_size)), (model[..., :1].conj() * products[..., 1:]).real
    along = (model.conj() * products).sum(axis=-1)
    coupling = found.reduced.coupling.reshape(len(model), layout.antennas, layout.free, layout.shared_size)
    sizes = np.maximum(np.abs(found.state.gains[..., 0, 0]), 1e-150)
    for end, antennas in enumerate(layout.pairs.T):
        for hand in range(2):
            own = slopes[hand::2, :, end * terms : (end + 1) * terms].sum(axis=0)
            scores[pairs[:, None], layout.shared_index[hand, antennas]] += own
        for antenna in np.unique(antennas) if layout.free else ():
            own = along[:, antennas == antenna] / sizes[:, antenna, None]
            pulls = np.stack([(1 - 2 * end) * own.imag, own.real], axis=1)
            scores[antennas == antenna] -= np.tensordot(pulls, coupling[:, antenna], ((0, 1), (0, 1)))
    inverse = found.covariance * 2 / found.variance
    measured = layout.shared_size - float(np.diag(inverse) @ equations.prior)
    used = equations.sums.kept.sum(axis=(0, 1)) > 0
    # The fit itself takes a part of each baseline's pull away.
    left = max(1 - measured / max(2 * terms * used.sum(), 1), 0.5)
    pulls = ((scores @ inverse) * scores).sum(axis=1) * 2 / found.variance
    return Scatter.of(pulls, measured * left, min(layout.shared_size, terms))


def gain_scatter(found: Fit) -> Scatter:
    """Of the gains, with the dish parameters fixed."""
    layout, gram = found.equations.layout, found.equations.sums.gram
    parallel = slice(None, None, 3)
    model, products = (own[:, parallel] for own in found.equations.projections(found.state))
    along = (model.conj() * products).sum(axis=-1)
    power = ((model.conj() * gram[:, parallel, :, :-1, -1]).sum(axis=-1) - along).real
    cells = layout.by_antenna(power.sum(axis=1) > 0)
    left = max(1 - layout.free * (cells > 0).sum() / max(cells.sum(), 1), 0.25)
    return Scatter.of(np.abs(along) ** 2 / found.variance, float(power.sum()) * left, 2)
