"""The prior on parameters that hold for the whole observation, and how its sizes are learned."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from psc_cli.solve.refitting import DETECTION

_SMALLEST = 1e-6  # of the widest
_MOST_CHANGE = 30.0  # the factor by which one update may change a variance
_ITERATIONS = 30  # of the fixed point in one update


@dataclass
class Prior:
    """A Gaussian about zero, with covariance diag(variances), and `gauges` held near zero.

    Parameter i has variance sum over j of (sizes[j, groups[i]] shapes[j, i])^2. No size exceeds `widest` (j, 1).
    gauges: (n, g), dense or sparse: combinations that the data cannot fix, each in units of what it may stray.
    unfitted_variance: a further variance of each parameter, which goes into the error bars but not into the fit.
    evidence: for each group, twice the logarithm of the likelihood ratio of its learned sizes to sizes of zero.
    """

    shapes: np.ndarray
    groups: np.ndarray
    sizes: np.ndarray
    widest: np.ndarray
    gauges: Any
    is_learned: bool = True
    unfitted_variance: float = 0.0
    evidence: np.ndarray | None = None

    @classmethod
    def simple(cls, groups: np.ndarray, widest: list[float], first: float = np.inf) -> "Prior":
        """One size to learn for each group, starting at the `first` size or else at its widest."""
        none = np.zeros((len(groups), 0))
        sizes = np.array([widest], float)
        return cls(np.ones((1, len(groups))), groups, np.minimum(sizes, first), sizes, none)

    @classmethod
    def grouped(cls, labels: np.ndarray, widest: float, first: float, repeats: int = 1) -> "Prior":
        """One size for each distinct row of `labels` (parameter, any), whose parameters come `repeats` times over."""
        groups = np.unique(labels, axis=0, return_inverse=True)[1].ravel()
        return cls.simple(np.tile(groups, repeats), [widest] * (groups.max() + 1), first)

    @classmethod
    def fixed(cls, count: int, size: float, unfitted_variance: float = 0.0) -> "Prior":
        """For parameters that are too few to learn a size from."""
        prior = cls.simple(np.zeros(count, int), [size])
        prior.is_learned = False
        prior.unfitted_variance = unfitted_variance
        return prior

    def cap(self, chosen: np.ndarray, widest: float) -> None:
        """Keep the sizes of the `chosen` parameters' groups from growing beyond that."""
        self.widest[:, self.groups[chosen]] = widest
        self.sizes = np.minimum(self.sizes, self.widest)

    @property
    def variances(self) -> np.ndarray:
        return ((self.sizes[:, self.groups] * self.shapes) ** 2).sum(axis=0)

    @property
    def detected_variances(self) -> np.ndarray:
        """Zero where the data could do without them. A size that they cannot measure is arbitrary, and may be large."""
        if self.evidence is None:
            return np.zeros(len(self.groups))
        return np.where(self.evidence[self.groups] > DETECTION**2, self.variances, 0)

    def measured(self, posterior_variances: np.ndarray) -> float:
        """How many parameters' worth the data decide, and not the prior."""
        return float((1 - posterior_variances / self.variances).clip(0).sum())

    def precision_times(self, values: np.ndarray) -> np.ndarray:
        """The precision times `values` (n,)."""
        return values / self.variances + self.gauges @ (self.gauges.T @ values)

    def precision_along(self, directions: Any) -> np.ndarray:
        """Z^T precision Z, for sparse `directions` Z (n, k)."""
        gauges = directions.T @ self.gauges
        diagonal = (directions.T @ directions.multiply(1 / self.variances[:, None])).toarray()
        return diagonal + gauges @ gauges.T

    def learn(self, mean: np.ndarray, variance: np.ndarray) -> None:
        """Move the sizes towards the greatest evidence, given each parameter's posterior `mean` and `variance`.

        Without its own prior, parameter i would be estimated as q_i with variance u_i. The sizes maximise the product
        of Normal(q_i; 0, u_i + variances_i), with the same prior on them as in `smoothing`.
        """
        if not self.is_learned:
            return
        old = self.variances
        measured = np.clip(1 - variance / old, 1e-12, 1)
        estimate = mean / measured
        noise = old / measured - old
        least = np.maximum(self.sizes / np.sqrt(_MOST_CHANGE), _SMALLEST * self.widest)
        most = np.minimum(self.sizes * _MOST_CHANGE, self.widest)
        for _ in range(_ITERATIONS):
            total = noise + self.variances
            seen = self._by_size((estimate / total) ** 2) + 1 / len(self.shapes)
            expected = np.maximum(self._by_size(1 / total), 1e-300)
            self.sizes = np.clip(self.sizes * np.sqrt(seen / expected).clip(0.5, 2), least, most)
        noise = np.maximum(noise, 1e-12 * old)
        ratio = self.variances / noise
        gained = estimate**2 / noise * ratio / (1 + ratio) - np.log1p(ratio)
        self.evidence = np.bincount(self.groups, gained, self.sizes.shape[1])

    def _by_size(self, values: np.ndarray) -> np.ndarray:
        """The sum of `values` (n,) times each size's part of the variances, in the shape of `sizes`."""
        sums = [np.bincount(self.groups, shape**2 * values, self.sizes.shape[1]) for shape in self.shapes]
        return self.sizes**2 * np.array(sums)
