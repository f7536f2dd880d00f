"""Whether the dishes have seen enough of the sky for a pointing model."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from psc_cli import log
from psc_cli.errors import NothingToSolve
from psc_cli.measures import geometry
from psc_cli.pointing_model.fit import Fitted
from psc_cli.pointing_model.nights import Night
from psc_cli.pointing_model.summary import current_weights
from psc_cli.pointing_model.terms import sky_metric

_LEAST_SPREAD = np.radians(5)  # rms about the mean direction, as in a little over an hour's track
_LEAST_GAIN = 3.0  # the factor by which the data should lower the uncertainty of a model over the sky


def with_enough_sky(nights: Sequence[Night], terms: int) -> list[Night]:
    """Without the dishes that have fewer offsets than `terms`, or have them all in nearly one direction."""
    sums: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(4))
    for night in nights:
        vectors = geometry.unit_vectors(night.azimuth, night.elevation)
        totals = night.present @ np.column_stack([vectors, np.ones(len(vectors))])
        for name, total in zip(night.antennas.tolist(), totals, strict=True):
            sums[name] += total
    poor = []
    for name, total in sorted(sums.items()):
        spread = np.sqrt(max(1 - (total[:3] @ total[:3]) / total[3] ** 2, 0))
        if total[3] < terms or spread < _LEAST_SPREAD:
            poor.append(name)
    reason = f"needs {terms} or more good offsets, spread over at least 5 degrees rms of the sky"
    if len(poor) == len(sums):
        raise NothingToSolve(
            f"these offsets cannot constrain a pointing model, which {reason}: add longer tracks, and fields at other "
            "declinations"
        )
    if poor:
        log.warning("no model is fitted for %s, since a dish %s", ", ".join(poor), reason)
    kept = []
    for night in nights:
        if (dishes := ~np.isin(night.antennas, poor)).any():
            arrays = {name: getattr(night, name)[dishes] for name in ("antennas", "offsets", "variances")}
            kept.append(replace(night, **arrays))
    return kept


def warn_of_poor_coverage(fitted: Fitted) -> None:
    """If the priors, and not the data, decide much of a typical dish's model."""
    tracks, priors, posterior = fitted
    metric = sky_metric(tracks.terms)
    weights = current_weights(fitted)
    prior_variances = priors.dish_terms
    if len(weights) > 1:
        weights = weights - weights.mean(axis=0)
    else:
        prior_variances = prior_variances + priors.array_terms
    variances = np.array([np.sum(metric * posterior.covariance_of(dish_weights)) for dish_weights in weights])
    errors = np.sqrt(np.median(variances))
    if np.median(prior_variances * np.trace(metric) / variances) < _LEAST_GAIN**2 and errors > _nightly_error(fitted):
        log.warning(
            "the offsets cover too little of the sky to tell all the terms apart, so the models rest partly on their "
            "priors: add fields at other declinations"
        )


def _nightly_error(fitted: Fitted) -> float:
    """The rms length of a dish's nightly offset. A model that is known better than that needs no more data."""
    return float(np.sqrt(2 * fitted.priors.dish_nightly[0]))
