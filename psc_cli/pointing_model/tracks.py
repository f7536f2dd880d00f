"""The offsets as a linear model, reduced to sums. A track is what one dish did on one night.

    offset = B(A, E) terms + P(t) (the dish's nightly error + the array's nightly error) + noise

B is `terms.design_matrix`. P has a constant, a slope and a curvature in time, for each axis. The dish's nightly error
is the weather's. The array's is mostly false: a sky model absorbs an offset that all dishes share, and that turns with
the sky during a night.
"""

from collections.abc import Sequence

import numpy as np

from psc_cli.pointing_model.nights import Night
from psc_cli.pointing_model.terms import design_matrix

ORDERS = 3  # of P, whose columns are (order, axis)
NIGHTLY = 2 * ORDERS

_FULL_WEIGHT = 2 * np.log(100)  # a chi-square of two degrees of freedom, which noise exceeds once in a hundred
_OUTLIER = 25.0  # likewise
_MEDIAN_CHI_SQUARE = 2 * np.log(2)
_SAMPLE = 20_000  # points, from which the scatter is learned


class NightlyTracks:
    """The tracks of some `nights`, night by night. Arrays over them are (track, ...).

    antennas: every dish's name. dish, night: each track's numbers.
    scatter: arcsec, what single offsets scatter by beyond their stated errors.
    """

    def __init__(self, nights: Sequence[Night], terms: tuple[str, ...]) -> None:
        self.nights = nights
        self.terms = terms
        self.antennas, self.dish = np.unique(np.concatenate([night.antennas for night in nights]), return_inverse=True)
        counts = [len(night.antennas) for night in nights]
        self.night = np.repeat(np.arange(len(nights)), counts)
        self.starts = np.cumsum([0, *counts[:-1]])
        self.of_night = [slice(start, start + count) for start, count in zip(self.starts, counts, strict=True)]
        self.of_dish = [np.flatnonzero(self.dish == dish) for dish in range(len(self.antennas))]
        self.scatter = 0.0
        self._designs = [_design(night, terms) for night in nights]
        self._chi_squares = [np.zeros(night.present.shape) for night in nights]

    def normal_equations(self) -> tuple[np.ndarray, np.ndarray]:
        """X^T W X (track, n, n) and X^T W y (track, n), for X = [B P]. Wild points have little weight."""
        size = len(self.terms) + NIGHTLY
        matrices = np.empty((len(self.dish), size, size))
        right_hand_sides = np.empty((len(self.dish), size))
        for number, night in enumerate(self.nights):
            tracks = self.of_night[number]
            design = self._designs[number].reshape(-1, size)
            robust = (_FULL_WEIGHT / np.maximum(self._chi_squares[number], _FULL_WEIGHT)) ** 2
            weights = (robust[..., None] / (night.variances + self.scatter**2)).reshape(len(night.antennas), -1)
            products = (design[:, :, None] * design[:, None]).reshape(len(design), -1)
            matrices[tracks] = (weights @ products).reshape(-1, size, size)
            right_hand_sides[tracks] = (weights * night.offsets.reshape(weights.shape)) @ design
        return matrices, right_hand_sides

    def residuals(self, number: int, terms: np.ndarray, nightly: np.ndarray) -> np.ndarray:
        """Of one night (dish, moment, axis), given its dishes' `terms` and `nightly` errors."""
        values = np.hstack([terms, nightly])
        return self.nights[number].offsets - np.tensordot(values, self._designs[number], (1, 2))

    def inliers(self, number: int) -> np.ndarray:
        """Of one night (dish, moment): the offsets that are there, and are not wild."""
        return self.nights[number].present & (self._chi_squares[number] < _OUTLIER)

    def reweight(self, terms: np.ndarray, nightly: np.ndarray, fitted: float) -> None:
        """Learn the scatter and find the wild points, from each track's `terms` and `nightly` errors.

        Fitting those has used up `fitted` degrees of freedom.
        """
        squares = [
            self.residuals(number, terms[tracks], nightly[tracks]) ** 2 for number, tracks in enumerate(self.of_night)
        ]
        present = [night.present for night in self.nights]
        count = sum(map(np.count_nonzero, present))
        step = 1 + count // _SAMPLE
        sample = np.concatenate([square[there][::step] for square, there in zip(squares, present, strict=True)])
        stated = np.concatenate([night.variances[night.present][::step] for night in self.nights])
        self.scatter = _scatter(sample * 2 * count / max(2 * count - fitted, 1), stated)
        for number, night in enumerate(self.nights):
            ratios = squares[number] / (night.variances + self.scatter**2)
            self._chi_squares[number] = ratios[..., 0] + ratios[..., 1]


def _design(night: Night, terms: tuple[str, ...]) -> np.ndarray:
    """[B P], as (moment, axis, column). The polynomials are Legendre's, over the night."""
    length = night.times[-1] - night.times[0]
    progress = (2 * night.times - night.times[0] - night.times[-1]) / max(length, 1)
    polynomials = np.polynomial.legendre.legvander(progress, ORDERS - 1)
    nightly = np.einsum("to,ab->taob", polynomials, np.eye(2)).reshape(len(progress), 2, NIGHTLY)
    return np.concatenate([design_matrix(terms, night.azimuth, night.elevation), nightly], axis=-1)


def _scatter(squares: np.ndarray, stated: np.ndarray) -> float:
    """The s for which the median chi-square, with variances of `stated` + s^2, is that of noise; or else 0."""
    from scipy.optimize import brentq

    def excess(scatter: float) -> float:
        return float(np.median((squares / (stated + scatter**2)).sum(axis=1))) - _MEDIAN_CHI_SQUARE

    if excess(0) <= 0:
        return 0.0
    return float(brentq(excess, 0, 2 * np.sqrt(squares.max()), rtol=1e-3))
