"""A fit in the numbers that an engineer needs. Sizes on the sky are the rms length of an offset, in arcsec."""

from dataclasses import dataclass

import numpy as np

from psc_cli.measures.times import utc
from psc_cli.pointing_model.fit import Fitted
from psc_cli.pointing_model.terms import sky_metric

_DISTINCT = 3.0  # sigma


@dataclass(frozen=True)
class TermValue:
    arcsec: float
    error_arcsec: float


@dataclass(frozen=True)
class DishChange:
    """It happened between the end of one night (`after_utc`) and the start of the next (`time_utc`).

    size_arcsec: over the sky. terms: what was added to each. nights: how many have shown the dish in its new state.
    """

    time_utc: str
    after_utc: str
    size_arcsec: float
    terms: dict[str, TermValue]
    nights: int

    def distinct_terms(self) -> str:
        """Those that clearly changed, in words."""
        return ", ".join(
            f"{name} by {term.arcsec:+.1f} +- {term.error_arcsec:.1f}"
            for name, term in self.terms.items()
            if abs(term.arcsec) > _DISTINCT * term.error_arcsec
        )

    def sentence(self, antenna: str) -> str:
        text = f"{antenna} moved by {self.size_arcsec:.0f} arcsec between {self.after_utc} and {self.time_utc} UTC"
        if terms := self.distinct_terms():
            text += f" ({terms})"
        if self.nights == 1:
            text += "; only one night shows this"
        return text + "."


@dataclass(frozen=True)
class DishModel:
    """The `terms` of one dish as fitted to its offsets, and as they are since its last change.

    rms_before_arcsec, rms_arcsec: of its offsets, and of what the fit leaves. Both are without the array's nightly
    error, the `outliers` among its `offsets`, and its `bad_nights`.
    correction_arcsec: the size of the fitted model over the sky. error_arcsec: how far that may be wrong, at 1 sigma.
    own_error_arcsec: the same, for the dish's difference from the array's mean.
    """

    name: str
    terms: dict[str, TermValue]
    rms_arcsec: float
    changes: list[DishChange]
    rms_before_arcsec: float
    correction_arcsec: float
    error_arcsec: float
    own_error_arcsec: float
    nights: int
    bad_nights: int
    offsets: int
    outliers: int
    last_seen_utc: str


def residuals(fitted: Fitted, night: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One night's offsets (dish, moment, axis) before and after the models, and which (dish, moment) count.

    The array's nightly error is taken out of both. The dishes' own stay, since no pointing model can remove them.
    """
    tracks, priors, posterior = fitted
    numbers = tracks.of_night[night]
    terms = posterior.terms[numbers]
    nightly = np.tile(posterior.array_nightly[night], (len(terms), 1))
    counts = tracks.inliers(night) & (priors.bad_nights[numbers, None] == 0)
    return tracks.residuals(night, np.zeros_like(terms), nightly), tracks.residuals(night, terms, nightly), counts


def current_weights(fitted: Fitted) -> np.ndarray:
    """(dish, block): which blocks add up to each dish's terms as they are now."""
    return fitted.posterior.membership[fitted.posterior.first_state[1:] - 1]


def shared_error(fitted: Fitted) -> float:
    """Of the mean of the dishes' models, over the sky."""
    return _error_on_the_sky(fitted, current_weights(fitted).mean(axis=0), sky_metric(fitted.tracks.terms))


def dish_models(fitted: Fitted) -> list[DishModel]:
    tracks, priors, posterior = fitted
    metric = sky_metric(tracks.terms)
    sums = np.zeros((5, len(tracks.antennas)))
    for number, night in enumerate(tracks.nights):
        before, after, counts = residuals(fitted, number)
        squares = [np.where(counts, (values**2).sum(axis=-1), 0) for values in (before, after)]
        columns = np.array([*squares, counts, night.present, night.present & ~tracks.inliers(number)])
        sums[:, tracks.dish[tracks.of_night[number]]] += columns.sum(axis=-1)
    before, after, counted, offsets, outliers = sums
    weights = current_weights(fitted)
    models = []
    for dish, numbers in enumerate(tracks.of_dish):
        values = weights[dish] @ posterior.blocks
        models.append(
            DishModel(
                name=str(tracks.antennas[dish]),
                terms=_term_values(fitted, weights[dish]),
                rms_arcsec=float(np.sqrt(after[dish] / max(counted[dish], 1))),
                changes=_changes(fitted, dish, metric),
                rms_before_arcsec=float(np.sqrt(before[dish] / max(counted[dish], 1))),
                correction_arcsec=float(np.sqrt(values @ metric @ values)),
                error_arcsec=_error_on_the_sky(fitted, weights[dish], metric),
                own_error_arcsec=_error_on_the_sky(fitted, weights[dish] - weights.mean(axis=0), metric),
                nights=len(numbers),
                bad_nights=int(np.count_nonzero(priors.bad_nights[numbers])),
                offsets=int(offsets[dish]),
                outliers=int(outliers[dish]),
                last_seen_utc=_time_text(tracks.nights[tracks.night[numbers[-1]]].times[-1]),
            )
        )
    return models


def _error_on_the_sky(fitted: Fitted, weights: np.ndarray, metric: np.ndarray) -> float:
    return float(np.sqrt(max(np.sum(metric * fitted.posterior.covariance_of(weights)), 0)))


def _term_values(fitted: Fitted, weights: np.ndarray) -> dict[str, TermValue]:
    """Of the sum of the blocks with those `weights` (block,)."""
    values = (weights @ fitted.posterior.blocks).tolist()
    errors = np.sqrt(fitted.posterior.covariance_of(weights).diagonal()).tolist()
    return {name: TermValue(values[k], errors[k]) for k, name in enumerate(fitted.tracks.terms)}


def _changes(fitted: Fitted, dish: int, metric: np.ndarray) -> list[DishChange]:
    tracks, priors, posterior = fitted
    numbers = tracks.of_dish[dish]
    changes = []
    for state, shift in enumerate(priors.shifts[dish], posterior.first_state[dish] + 1):
        added = posterior.blocks[1 + state]
        changes.append(
            DishChange(
                time_utc=_time_text(tracks.nights[tracks.night[numbers[shift.start]]].times[0]),
                after_utc=_time_text(tracks.nights[tracks.night[numbers[shift.start - 1]]].times[-1]),
                size_arcsec=float(np.sqrt(added @ metric @ added)),
                terms=_term_values(fitted, np.eye(len(posterior.blocks))[1 + state]),
                nights=int(np.count_nonzero(posterior.state == state)),
            )
        )
    return changes


def _time_text(time: float) -> str:
    return utc(time).strftime("%Y-%m-%d %H:%M")
