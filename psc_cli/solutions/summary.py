"""Solutions in a few numbers."""

from dataclasses import dataclass

import numpy as np

from psc_cli.beams.terms import unit_of
from psc_cli.measures.units import ARCSEC
from psc_cli.solutions.types import Layer, Solutions

CORRELATION = "offset_correlation"  # in a provenance: that between the errors of a dish's offsets in two intervals
_APART = 4  # sigma


@dataclass(frozen=True)
class AntennaOffsets:
    """One antenna's (and hand's) offsets over all intervals, in arcsec; None if every solution is flagged.

    The mean is weighted, the scatter is the rms about it, and the error is the median uncertainty of one solution.
    The mean's error allows for what the solutions' errors have in common, as they do after smoothing.
    """

    antenna: str
    hand: str
    solutions: int
    flagged: int
    mean: tuple[float, float] | None = None
    mean_error: tuple[float, float] | None = None
    scatter: tuple[float, float] | None = None
    error: tuple[float, float] | None = None
    stands_out: bool = False


@dataclass(frozen=True)
class AntennaSquint:
    """What one antenna's two hands say together, as medians over the intervals, in arcsec.

    squint: R - L (or X - Y), including what the beam model already had. mechanical: (R + L) / 2.
    """

    antenna: str
    squint: tuple[float, float]
    mechanical: tuple[float, float]


def antenna_squints(solutions: Solutions, dish: Layer) -> list[AntennaSquint]:
    """Every antenna with a good solution for both hands at once; none unless they were solved apart."""
    modelled = np.array(solutions.provenance.get("model_squint_arcsec", [0, 0]))
    rows = []
    for antenna, name in enumerate(solutions.antennas if dish.flag.shape[2] == 2 else ()):
        first, second = dish.value[~dish.flag[:, antenna].any(axis=1), antenna, :, :2].swapaxes(0, 1) / ARCSEC
        if len(first):
            squint, middle = np.median([first - second + modelled, (first + second) / 2], axis=1).tolist()
            rows.append(AntennaSquint(name, (squint[0], squint[1]), (middle[0], middle[1])))
    return rows


@dataclass(frozen=True)
class AntennaTerm:
    """One aperture term of one antenna: its weighted mean, and the median uncertainty of one solution."""

    antenna: str
    term: str
    unit: str
    mean: float
    error: float


def antenna_terms(solutions: Solutions, dish: Layer) -> list[AntennaTerm]:
    """Every term after the offsets, of every antenna that has a good solution."""
    rows = []
    for antenna, name in enumerate(solutions.antennas):
        good = ~dish.flag[:, antenna, 0]
        for k, term in list(enumerate(solutions.terms))[2:] if good.any() else ():
            value = dish.value[good, antenna, 0, k]
            error = dish.error[good, antenna, 0, k]
            mean = np.average(value, weights=np.maximum(error, 1e-12) ** -2)
            rows.append(AntennaTerm(name, term, unit_of(term), float(mean), float(np.median(error))))
    return rows


def common_error(dish: Layer) -> tuple[float, float] | None:
    """The median uncertainty of the array's mean offset in arcsec, if it is known."""
    if dish.common_error is None or dish.flag.all():
        return None
    xel, el = (np.median(dish.common_error[~dish.flag][:, :2], axis=0) / ARCSEC).tolist()
    return xel, el


def hand_names(feeds: str, count: int) -> list[str]:
    """Labels for a layer's hands or Jones elements."""
    if count == 1 or feeds == "I":
        return ["both"]
    return [*feeds, feeds, feeds[::-1]][:count]


def antenna_offsets(solutions: Solutions, dish: Layer) -> list[AntennaOffsets]:
    """Every antenna that had data.

    One stands out if its mean lies further from the array's median than 4 times both the spread of the antennas and
    the uncertainty that it does not share with them.
    """
    # A smoothed table that does not record the correlation gets the largest error that its means can have.
    was_smoothed = solutions.provenance.get("solve", {}).get("smooth", False)
    correlation = solutions.provenance.get(CORRELATION, float(was_smoothed))
    rows = []
    for hand, label in enumerate(hand_names(solutions.feeds, dish.flag.shape[2])):
        good = ~dish.flag[:, :, hand]
        attempted = dish.attempted[:, :, hand]
        value = dish.value[:, :, hand, :2] / ARCSEC
        error = np.where(good[..., None], dish.error[:, :, hand, :2] / ARCSEC, 0)
        weight = np.where(good[..., None], 1 / np.maximum(error, 1e-9) ** 2, 0)
        weight /= np.maximum(weight.sum(axis=0), 1e-300)
        mean = (weight * value).sum(axis=0)
        mean_error = _error_of_the_mean(weight * error, correlation)
        common = 0 if dish.common_error is None else dish.common_error[:, :, hand, :2] / ARCSEC
        private = np.sqrt(np.where(good[..., None], error**2 - np.square(common), 0).clip(0))
        private_error = np.maximum(
            _error_of_the_mean(weight * private, correlation), _error_of_the_mean(weight * error, 0)
        )
        stands_out = _stands_out(mean, private_error, good.max(axis=0))
        for antenna in np.flatnonzero(attempted.any(axis=0)):
            some = good[:, antenna]
            row = solutions.antennas[antenna], label, int(some.sum()), int((attempted[:, antenna] & ~some).sum())
            if not some.any():
                rows.append(AntennaOffsets(*row))
                continue
            scatter = np.sqrt(np.mean((value[some, antenna] - mean[antenna]) ** 2, axis=0))
            rows.append(
                AntennaOffsets(
                    *row,
                    mean=_pair(mean[antenna]),
                    mean_error=_pair(mean_error[antenna]),
                    scatter=_pair(scatter),
                    error=_pair(np.median(error[some, antenna], axis=0)),
                    stands_out=bool(stands_out[antenna]),
                )
            )
    return rows


def _error_of_the_mean(weighted_errors: np.ndarray, correlation: float) -> np.ndarray:
    """sqrt((1 - r) sum (w sigma)^2 + r (sum w sigma)^2), over the first axis of w sigma."""
    independent = (weighted_errors**2).sum(axis=0)
    alike = weighted_errors.sum(axis=0) ** 2
    return np.sqrt((1 - correlation) * independent + correlation * alike)


def _stands_out(means: np.ndarray, errors: np.ndarray, is_solved: np.ndarray) -> np.ndarray:
    """(antenna,), from `means` and `errors` (antenna, axis)."""
    if not is_solved.any():
        return is_solved
    deviations = means - np.median(means[is_solved], axis=0)
    spread = 1.4826 * np.median(np.abs(deviations[is_solved]))
    return np.linalg.norm(deviations / np.maximum(np.maximum(spread, errors), 1e-9), axis=1) > _APART


def _pair(values: np.ndarray) -> tuple[float, float]:
    return float(values[0]), float(values[1])
