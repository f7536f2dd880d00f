"""Finding the nights on which one dish's pointing changed for good, by binary segmentation on Bayes factors.

A change adds a vector d to the dish's terms from some night on. With gradient g and information H for d, once all else
is marginalised, a Gaussian prior of covariance L on d has the Bayes factor

    ln B = g^T (H + L^-1)^-1 g / 2 - ln det(1 + L H) / 2.

Each night is tried with several sizes of L: for one term alone, as when an encoder slips, and for all terms at once,
as when a new model is installed.
"""

from typing import NamedTuple

import numpy as np

_SIZES = 10.0 * 3.0 ** np.arange(7)  # arcsec, up to two degrees
_ODDS = 1e4  # against a change on any one night. They are long, since nightly errors are not quite Gaussian
_OTHER_TERMS = 0.1  # how much the others may change, for each arcsec of a change that one term explains
_MOST = 30  # changes of one dish


class Shift(NamedTuple):
    """A change from the dish's track number `start` on, with prior `variances` (term,)."""

    start: int
    variances: np.ndarray


def find_shifts(information: np.ndarray, gradient: np.ndarray, variances: np.ndarray) -> list[Shift]:
    """In order of time, for a dish whose first terms have prior `variances` (term,).

    Its tracks have that `information` (track, term, term), and that `gradient` (track, term) at terms of zero.
    """
    tail_information = np.cumsum(information[::-1], axis=0)[::-1]
    tail_gradient = np.cumsum(gradient[::-1], axis=0)[::-1]

    def best_beside(shifts: list[Shift]) -> Shift | None:
        return _best(tail_information, tail_gradient, [Shift(0, variances), *shifts])

    shifts: list[Shift] = []
    while len(shifts) < _MOST and (shift := best_beside(shifts)):
        shifts.append(shift)
    if len(shifts) > 1:  # each was placed without knowing of the later ones
        for _ in range(len(shifts)):
            shifts.pop(0)
            if shift := best_beside(shifts):
                shifts.append(shift)
    return sorted(shifts, key=lambda shift: shift.start)


def _best(tail_information: np.ndarray, tail_gradient: np.ndarray, known: list[Shift]) -> Shift | None:
    """The likeliest further change, if it beats the odds. The tails are sums over each track and all later ones."""
    tracks, terms = tail_gradient.shape
    starts = np.array([shift.start for shift in known])
    cross = tail_information[np.maximum(np.arange(tracks)[:, None], starts)].swapaxes(1, 2).reshape(tracks, terms, -1)
    precision = np.vstack(cross[starts]) + np.diag(1 / np.concatenate([shift.variances for shift in known]))
    covariance = np.linalg.inv(precision)
    gradient = tail_gradient - cross @ (covariance @ tail_gradient[starts].ravel())
    information = tail_information - cross @ covariance @ cross.mT

    eigenvalues, axes = np.linalg.eigh(information)
    together = _log_factors(eigenvalues, np.einsum("tij,ti->tj", axes, gradient)).sum(axis=-1, keepdims=True)
    alone = _log_factors(np.einsum("tii->ti", information), gradient)
    factors = np.concatenate([alone - np.log(terms), together], axis=-1) - np.log(2 * len(_SIZES))
    factors[:, starts] = -np.inf
    size, start, which = np.unravel_index(factors.argmax(), factors.shape)
    if factors.max() < np.log(_ODDS):
        return None
    sizes = np.full(terms, _SIZES[size])
    if which < terms:
        sizes[np.arange(terms) != which] *= _OTHER_TERMS
    return Shift(int(start), sizes**2)


def _log_factors(information: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """ln B (size, ...) for independent directions (...)."""
    variances = _SIZES[:, None, None] ** 2
    gained = variances * information.clip(0)
    return (gradient**2 * variances / (1 + gained) - np.log1p(gained)) / 2
