"""Fitting the pointing models: the posterior takes turns with the weights, the priors' sizes and the changes.

The sizes follow MacKay's (1992) fixed point for the evidence: a variance is the sum of the squared means over the
number of values that the data decide. A few values of a typical size are added to each sum, so that one night, or one
dish, still gets a sensible prior.
"""

from typing import NamedTuple

import numpy as np

from psc_cli.pointing_model.changes import find_shifts
from psc_cli.pointing_model.posterior import Posterior, Priors
from psc_cli.pointing_model.tracks import ORDERS, NightlyTracks
from psc_cli.running.pool import checkpoint

# Typical sizes in arcsec, for dishes whose beams are about half a degree wide.
_TERM = 30.0
_ARRAY_NIGHTLY = np.array([30.0, 10.0, 5.0])
_DISH_NIGHTLY = np.array([5.0, 2.0, 1.0])
_TYPICAL_VALUES = 2.0  # how many such values are added to each sum
_WIDE = 1000.0  # the first size of the terms, so that a dish that is far off does not pass for noise
_BAD_NIGHT = 5.0  # sigma
_FIRST_ROUNDS = 2  # in which the weights settle before any change is sought
_MOST_ROUNDS = 25
_SETTLED = 0.1  # the fraction by which any size may still change


class Fitted(NamedTuple):
    tracks: NightlyTracks
    priors: Priors
    posterior: Posterior


def fit(tracks: NightlyTracks) -> Fitted:
    """Changes the weights of the `tracks`."""
    priors = Priors(
        array_terms=_WIDE**2,
        dish_terms=np.full(len(tracks.antennas), _WIDE**2),
        array_nightly=_ARRAY_NIGHTLY**2,
        dish_nightly=_DISH_NIGHTLY**2,
        bad_nights=np.zeros(len(tracks.dish)),
        shifts=[[] for _ in tracks.antennas],
    )
    for number in range(_MOST_ROUNDS):
        checkpoint()
        posterior = Posterior(tracks, priors)
        learned = _learned(tracks, priors, posterior)
        if number >= _FIRST_ROUNDS:
            information, gradient = posterior.each_track_alone()
            for dish, numbers in enumerate(tracks.of_dish):
                variances = np.full(len(tracks.terms), priors.dish_terms[dish])
                learned.shifts[dish] = find_shifts(information[numbers], gradient[numbers], variances)
        if number == _MOST_ROUNDS - 1 or (number > _FIRST_ROUNDS and _agree(priors, learned)):
            break
        priors = learned
        measured = posterior.measured_blocks, posterior.measured_array_nightly, posterior.measured_dish_nightly
        nightly = posterior.dish_nightly + posterior.array_nightly[tracks.night]
        tracks.reweight(posterior.terms, nightly, sum(fractions.clip(0).sum() for fractions in measured))
    return Fitted(tracks, priors, posterior)


def _learned(tracks: NightlyTracks, priors: Priors, posterior: Posterior) -> Priors:
    """New sizes and bad nights, with the changes as they were."""
    bad_nights = _bad_nights(tracks, posterior.dish_nightly[:, :2])
    is_usual = (bad_nights == 0) & (priors.bad_nights == 0)
    first_blocks = 1 + posterior.first_state[:-1]
    dishes = posterior.blocks[first_blocks]
    measured = posterior.measured_blocks[first_blocks]
    typical_dish = float(np.median(_variance(dishes, measured, _TERM**2, axis=1)))
    return Priors(
        array_terms=float(_variance(posterior.blocks[0], posterior.measured_blocks[0], _TERM**2, axis=0)),
        dish_terms=_variance(dishes, measured, typical_dish, axis=1),
        array_nightly=_by_order(posterior.array_nightly, posterior.measured_array_nightly, _ARRAY_NIGHTLY),
        dish_nightly=_by_order(
            posterior.dish_nightly[is_usual], posterior.measured_dish_nightly[is_usual], _DISH_NIGHTLY
        ),
        bad_nights=bad_nights,
        shifts=list(priors.shifts),
    )


def _variance(
    means: np.ndarray, measured: np.ndarray, typical: float | np.ndarray, axis: int | tuple[int, ...]
) -> np.ndarray:
    return ((means**2).sum(axis) + _TYPICAL_VALUES * typical) / (measured.clip(0).sum(axis) + _TYPICAL_VALUES)


def _by_order(means: np.ndarray, measured: np.ndarray, typical: np.ndarray) -> np.ndarray:
    """The variance (order,) of nightly errors (any, NIGHTLY)."""
    return _variance(means.reshape(-1, ORDERS, 2), measured.reshape(-1, ORDERS, 2), typical**2, axis=(0, 2))


def _bad_nights(tracks: NightlyTracks, offsets: np.ndarray) -> np.ndarray:
    """(track,): the square of how far a dish was from both its night before and its night after, if that is far.

    `offsets` (track, axis) are the dishes' nightly ones. A median of three nights follows a lasting change at once.
    """
    departures = np.zeros(offsets.shape)
    steps = [np.zeros((0, 2))]
    for numbers in tracks.of_dish:
        series = offsets[numbers]
        departures[numbers[1:-1]] = series[1:-1] - np.median([series[:-2], series[1:-1], series[2:]], axis=0)
        steps.append(np.diff(series, axis=0))
    if not departures.any():
        return np.zeros(len(offsets))
    usual_step = max(1.4826 * float(np.median(np.abs(np.vstack(steps)))), _DISH_NIGHTLY[-1])
    squares = (departures**2).sum(axis=1)
    return np.where(squares > (_BAD_NIGHT * usual_step) ** 2, squares, 0)


def _agree(old: Priors, new: Priors) -> bool:
    """Whether two rounds have the same changes, and nearly the same sizes."""
    starts = [[[shift.start for shift in shifts] for shifts in priors.shifts] for priors in (old, new)]
    old_sizes, new_sizes = (
        np.sqrt(np.hstack([priors.array_terms, priors.dish_terms, priors.array_nightly, priors.dish_nightly]))
        for priors in (old, new)
    )
    return starts[0] == starts[1] and np.allclose(new_sizes, old_sizes, rtol=_SETTLED)
