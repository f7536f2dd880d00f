"""Which figures a table gets, and what is said under each."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from psc_cli import registry
from psc_cli.engines.forward import ForwardModel
from psc_cli.errors import PscError
from psc_cli.imaging.cutouts import Cutouts
from psc_cli.measures import geometry
from psc_cli.measures.times import utc
from psc_cli.plots import gains, plane, trends
from psc_cli.plots.cutouts import before_and_after
from psc_cli.plots.shape import aperture_terms
from psc_cli.plots.sky import sky_over_beam
from psc_cli.plots.tracks import AXES, OffsetTracks
from psc_cli.report.page import Plate
from psc_cli.report.subject import Subject
from psc_cli.solutions.summary import hand_names
from psc_cli.solutions.types import FactorLayer, Layer

_MOST_FIELDS = 4


def offset_plates(subject: Subject, tracks: OffsetTracks) -> Iterator[Plate]:
    if np.isnan(tracks.value).all():
        yield Plate("offsets", "Offsets", "Every offset is flagged, so there are none to draw.")
        return
    apart = len(tracks.hands) == 2
    windows = len(np.unique(tracks.frequencies))
    if np.isfinite(tracks.centres).any():
        if len(tracks.names) > 1:
            text = "The length of each antenna's mechanical offset over all intervals. One stands out if it lies "
            text += "further from the array's median than four times both the antennas' spread and its uncertainty."
            yield Plate("ranking", "Antennas by offset", text, plane.ranking(tracks))
        text = "Where each dish pointed, less where it should have. Cross-elevation is the error in azimuth times the "
        text += "cosine of the elevation." + (" The squints are drawn about their median." if apart else "")
        yield Plate("plane", "Pointing vectors", text, plane.array_plane(tracks))
    if apart:
        text = "The centre of each hand's beam in every interval, on one scale, with the beam model's squint added "
        text += "back. The mechanical offset runs from the origin to the middle of the squint."
        yield Plate("squint", "Squint of each antenna", text, plane.hand_planes(tracks))
    text = "Each panel has its own vertical scale. Error bars are 1 sigma."
    if apart:
        text += " The hands are offsets from the beam model's own centres."
    if apart and tracks.truth is not None:
        text += " The truth is the mechanical offset."
    if tracks.truth is not None and len(tracks.names) == 1:
        text += " The truth is the antennas' plain mean; the solve weights them by their signal."
    if windows > 1:
        text += f" The {windows} frequency ranges of an interval lie side by side, lowest first."
    for axis, name in enumerate(("xel", "el")):
        figure = trends.against_time(tracks, subject.timeline, axis)
        yield Plate(f"time-{name}", f"{AXES[axis].capitalize()} against time", text, figure)
    yield _direction_plate(subject, tracks)
    yield from _term_plates(subject, tracks)
    if windows > 1:
        text = "Each antenna's mean in a frequency range, less its mean over all. A dish's offset is the same at "
        text += "every frequency, so a trend marks an error in the beam or the spectra."
        yield Plate("frequency", "Offsets against frequency", text, trends.against_frequency(tracks))


def _term_plates(subject: Subject, tracks: OffsetTracks) -> Iterator[Plate]:
    solutions = tracks.solutions
    if shaped := [term for term in solutions.terms[2:] if term not in solutions.refined_terms]:
        text = "Paths are millimetres rms over the aperture. A phase term that all dishes share is poorly constrained, "
        text += "and is in every error bar; the differences between antennas are better known."
        yield Plate("shape", "Aperture terms", text, aperture_terms(tracks, shaped, subject.true_terms))
    for kind in solutions.kinds():
        yield from kind.plates(subject)


def _direction_plate(subject: Subject, tracks: OffsetTracks) -> Plate:
    name = "azimuth-elevation"
    title = "Offsets against azimuth and elevation"
    if not subject.belongs:
        return Plate(name, title, "Left out: the table's antennas or fields are not those of this set.")
    times = tracks.dish.times
    fields = tracks.dish.slots["field"]
    metadata = subject.ms.metadata
    if len(np.unique(times)) < 2:
        return Plate(name, title, "Left out: there is only one interval.")
    angles = np.zeros((2, len(times)))
    site = np.median(metadata.antennas.positions[subject.ms.active], axis=0)
    for field in np.unique(fields):
        in_field = fields == field
        angles[:, in_field] = geometry.azimuth_elevation(times[in_field], site, metadata.fields[field].pointing_axes[2])
    text = "Each solution less its antenna's mean, with the antennas that vary most in colour. A trend in one antenna "
    text += "points to its pointing model; one in the median, to something that they share, such as the sky model."
    return Plate(name, title, text, trends.against_direction(tracks, *np.degrees(angles)))


def _with_data(subject: Subject, layer: Layer, present: ArrayLike) -> tuple[Layer, list[str]]:
    kept = np.flatnonzero(present)
    return layer.take(antennas=kept), [subject.solutions.antennas[k] for k in kept]


def residual_plates(subject: Subject) -> Iterator[Plate]:
    if (chi2 := subject.layer.chi2) is not None and (present := (chi2[..., 0] > 0).any(axis=0)).any():
        before = "nominal pointing" + (" and the best gains for it" if subject.solutions.gains else "")
        text = f"Before is with {before if subject.solutions.dish else 'unit gains'}. Noise alone gives 1 if the "
        text += "set's weights are 1 / sigma²; otherwise only the ratios have meaning."
        figure = gains.residuals(*_with_data(subject, subject.layer, present), subject.timeline)
        yield Plate("residuals", "Residuals", text, figure)


def gain_plates(subject: Subject) -> Iterator[Plate]:
    """The gains that were solved, the layers that the solve was given, and the further layers that it solved."""
    solutions = subject.solutions
    if solutions.gains:
        yield from _jones_plates(subject, solutions.gains, "gains", "Gains")
    for number, layer in enumerate(solutions.prior_gains, 1):
        name = f"prior-gains-{number}"
        if isinstance(layer, FactorLayer):
            kind = registry.load(layer.kind)
            yield from kind.layer_plates(subject, layer, name, f"Prior {kind.noun} {number}")
        else:
            yield from _jones_plates(subject, layer, name, f"Prior gains {number}")
    for layer in solutions.factors:
        kind = registry.load(layer.kind)
        yield from kind.layer_plates(subject, layer, kind.name, kind.noun.capitalize())


def _jones_plates(subject: Subject, layer: Layer, name: str, title: str) -> Iterator[Plate]:
    if layer.flag.all():
        yield Plate(name, title, "Every gain is flagged, so there are none to draw.")
        return
    layer, names = _with_data(subject, layer, layer.attempted.any(axis=(0, 2)))
    hands = hand_names(subject.solutions.feeds, layer.flag.shape[2])[:2]
    blank = "White is flagged."
    if layer.flag.shape[2] == 4:
        blank += " The off-diagonal terms are not drawn."
    row = gains.best_row(layer, "low", "high")
    text = f"A column for each interval, from {row.slots['low'][0] / 1e6:.6g} to {row.slots['high'][0] / 1e6:.6g} MHz."
    yield Plate(name, title, f"{text} {blank}", gains.gains_in_time(row, names, hands))
    row = gains.best_row(layer, "start", "field")
    if len(row.slots) > 1:
        text = f"The interval that starts at {utc(row.slots['start'][0])} UTC. {blank}"
        figure = gains.gains_in_frequency(row, names, hands)
        yield Plate(f"{name}-frequency", f"{title} against frequency", text, figure)


def sky_plates(subject: Subject, forward: ForwardModel) -> Iterator[Plate]:
    numbers = [number for number in np.unique(subject.layer.slots["field"]).tolist() if number in forward.fields]
    text = "Colour is each component's share of the information on pointing, and size grows with its flux. "
    text += "The contours are at half and a tenth of the power."
    if subject.solutions.refinement:
        text += " This is the model before refinement."
    if len(numbers) > _MOST_FIELDS:
        text += f" Of {len(numbers)} fields, the first {_MOST_FIELDS} are drawn."
    for number in numbers[:_MOST_FIELDS]:
        name, title = (f"sky-{number}", f"Sky of field {number}") if len(numbers) > 1 else ("sky", "Sky")
        try:
            yield Plate(name, title, text, sky_over_beam(forward, forward.fields[number]))
        except PscError as error:
            yield Plate(name, title, f"Left out: {error}.")


def image_plate(cutouts: Cutouts) -> Plate:
    text = (
        "The data less the model, with natural weights, around the apparently brightest sources. Above, only gains "
        "were solved. Below, the whole table is used. Both have the same sky model, with any refitted fluxes."
    )
    return Plate("images", "Residual images", text, before_and_after(cutouts))
