"""What a table comes to, in plain words: did it help, can it be trusted, and which dishes need attention."""

from dataclasses import dataclass

import numpy as np

from psc_cli.imaging.cutouts import Cutouts
from psc_cli.measures.units import ARCSEC
from psc_cli.report.subject import Subject
from psc_cli.solutions.types import Layer
from psc_cli.solve.checks.validation import Validation

_CLEAR = 0.95  # a fall to less than this fraction, of chi-square or of an image's rms, is plain to see
_DETECTED = 2.0  # offsets with a larger mean square, in variances, remove more error than they add
_MOSTLY = 0.5  # of an antenna's solutions
_NOISY = 2.0  # times the median antenna's chi-square
_MOST_NAMED = 8


@dataclass(frozen=True)
class Verdict:
    """Three answers. Each starts with a word or two that a script can test, and a full stop."""

    helped: str
    trusted: str
    attention: str


def verdict(subject: Subject, cutouts: Cutouts | None) -> Verdict:
    return Verdict(_helped(subject, cutouts), _trusted(subject), _attention(subject))


def _sizes(dish: Layer) -> tuple[float, float, float]:
    """Of the good offsets: their rms and that of their uncertainties in arcsec, and their mean square in variances."""
    value, error = (radians[~dish.flag][:, :2] / ARCSEC for radians in (dish.value, dish.error))
    significance = np.mean((value / np.maximum(error, 1e-9)) ** 2)
    return float(np.sqrt(np.mean(value**2))), float(np.sqrt(np.mean(error**2))), float(significance)


def _helped(subject: Subject, cutouts: Cutouts | None) -> str:
    layer = subject.layer
    dish = subject.solutions.dish
    if layer.flag.all():
        return "No. Every solution is flagged."
    if "validation" in subject.solutions.provenance:
        return _validated(Validation(**subject.solutions.provenance["validation"]), cutouts)
    if layer.chi2 is None or not layer.chi2[..., 0].sum() > 0:
        return "Unknown. The table does not record how well it fitted the data."
    fraction = float(layer.chi2[..., 1].sum() / layer.chi2[..., 0].sum())
    fit = f"Against {'nominal pointing' if dish else 'unit gains'}, chi-square {_change(fraction)}."
    if cutouts:
        fraction = cutouts.rms_after / cutouts.rms_before
        fit += _in_the_images(cutouts)
    solutions = subject.solutions
    has_only_offsets = not (solutions.refinement or solutions.factors or len(solutions.terms) > 2)
    if solutions.refinement and solutions.refinement.changes_fluxes and not cutouts:
        return (
            f"Unknown. {fit} That includes the refit of the sky, which corrects nothing in the data. "
            "To judge the rest, give --images."
        )
    if dish and _sizes(dish)[2] < _DETECTED and has_only_offsets:
        return f"No. The offsets do not stand out from their noise, so applying them gains nothing. {fit}"
    if fraction < _CLEAR:
        return f"Yes. {fit}"
    if cutouts or not dish:
        return f"Hardly. {fit}"
    return f"Probably. {fit} Errors this far below the noise of one sample show only in an image: try --images."


def _validated(validation: Validation, cutouts: Cutouts | None) -> str:
    """A joint fit has so many parameters that only samples which it has not seen can judge it."""
    if validation.is_worse:
        answer = "No."
    elif validation.is_better:
        answer = "Yes."
    else:
        answer = "Hardly."
    return f"{answer} {validation.sentence()}{_in_the_images(cutouts) if cutouts else ''}"


def _in_the_images(cutouts: Cutouts) -> str:
    change = _change(cutouts.rms_after / cutouts.rms_before)
    return (
        f" Around the brightest sources the residual image's rms {change} against gains alone, "
        f"from {1e6 * cutouts.rms_before:.3g} to {1e6 * cutouts.rms_after:.3g} µJy/beam."
    )


def _change(fraction: float) -> str:
    return f"{'fell' if fraction <= 1 else 'rose'} by {100 * abs(1 - fraction):.{2 if fraction > 0.01 else 4}g}%"


def _trusted(subject: Subject) -> str:
    provenance = subject.solutions.provenance
    dish = subject.solutions.dish
    if failure := provenance.get("failed"):
        return f"No. The solve failed its quality gate: {failure}."
    if subject.layer.flag.all():
        return "No. Every solution is flagged."
    flagged = subject.layer.failed.sum()
    tried = subject.layer.attempted.sum()
    figures = f"{flagged or 'None'} of the {tried} solutions {'is' if flagged < 2 else 'are'} flagged."
    if dish:
        size, error, _ = _sizes(dish)
        figures = (
            f"The offsets are {size:.3g} arcsec rms on each axis, with uncertainties of {error:.2g} arcsec. " + figures
        )
    if count := len(provenance.get("warnings") or ()):
        return f"With caution. {figures} Read the {'warning' if count == 1 else f'{count} warnings'} of the solve."
    if dish and _sizes(dish)[2] < _DETECTED:
        return f"As upper limits. {figures}"
    return f"Yes. {figures}"


def _attention(subject: Subject) -> str:
    names = subject.solutions.antennas
    layer = subject.layer
    reasons = dict[str, list[str]]()

    def note(name: str, reason: str) -> None:
        if reason not in reasons.setdefault(name, []):
            reasons[name].append(reason)

    if tracks := subject.tracks:
        for name, centre in zip(
            np.array(tracks.names)[tracks.stands_out], tracks.centres[tracks.stands_out], strict=True
        ):
            note(name, f"points {np.hypot(*centre):.0f} arcsec off, unlike the others")
    failed = layer.failed.sum(axis=(0, 2))
    tried = layer.attempted.sum(axis=(0, 2))
    for antenna in np.flatnonzero(failed > _MOSTLY * tried):
        note(names[antenna], f"has {failed[antenna] / tried[antenna]:.0%} of its solutions flagged")
    for number, excess in _noisy(layer):
        note(names[number], f"fits {excess:.1f} times worse than the others in chi-square")
    for jump in subject.solutions.provenance.get("jumps") or ():
        if jump["antenna"]:
            note(jump["antenna"], f"has a jump in its {jump['kind']}")
    if not reasons:
        return "None."
    sentences = [f"{name} {', and '.join(clauses)}." for name, clauses in reasons.items()]
    more = [f"And {len(sentences) - _MOST_NAMED} more."] if len(sentences) > _MOST_NAMED else []
    return " ".join([f"{len(reasons)} of {np.count_nonzero(tried)}.", *sentences[:_MOST_NAMED], *more])


def _noisy(layer: Layer) -> list[tuple[int, float]]:
    """The antennas that the solutions fit badly, each with its chi-square over the median antenna's."""
    if layer.chi2 is None or not layer.chi2[..., 1].any():
        return []
    after = layer.chi2[..., 1]
    mean = after.sum(axis=0) / np.maximum(np.count_nonzero(after, axis=0), 1)
    excess = mean / np.median(mean[mean > 0])
    return [(int(antenna), float(excess[antenna])) for antenna in np.flatnonzero(excess > _NOISY)]
