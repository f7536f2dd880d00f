"""Which sources get errors of their own, for the kinds `sources` and `polarisation`, and what their records share."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from psc_cli.engines.apparent import FLOOR, SOFT_FLOOR
from psc_cli.engines.forward import ForwardModel
from psc_cli.errors import UsageError
from psc_cli.ms.subtables.metadata import Field
from psc_cli.sky.refinement import Refinement
from psc_cli.sky.source_errors import BrightSources, SourceErrors
from psc_cli.solutions.types import Solutions
from psc_cli.solve.joint.components import Components, band_at
from psc_cli.solve.joint.parameters import Setting
from psc_cli.solve.refitting import ALWAYS_REFITTED

MOST_SOURCES = 12
_RADIUS = 1 / 40  # beam widths: an error of the beam changes by a few percent across so small a source
_FREQUENCIES = 5  # that stand for the band
_CENTRES = 1000  # components, around each of which a source is tried
_HALO = 0.25  # of a source's flux: with more than that just around it, it is a piece of an extended one


class PickedSources(NamedTuple):
    """Blank `errors` for some sources, and which of those (source,) lie outside the main lobe, and are compact."""

    errors: SourceErrors
    is_far: np.ndarray
    is_compact: np.ndarray


class _Candidate(NamedTuple):
    strength: float
    name: str
    vector: np.ndarray
    centre: np.ndarray
    flux: float
    is_far: bool
    is_compact: bool


def _candidates(components: Components, field: Field, frequencies: np.ndarray, radius: float) -> Iterator[_Candidate]:
    """A field's sources whose visibilities an error of the voltage beam would change most.

    That goes as the intrinsic flux times the voltage beam, so one in a sidelobe counts for more than it appears to.
    """
    from scipy.spatial import KDTree

    forward = components.forward
    vectors = components.vectors
    beam = forward.beams[band_at(forward, float(np.median(frequencies)))]
    power = forward.mean_beam(field, beam).power(vectors, frequencies)
    apparent = components.flux(frequencies) * components.seen(field.id)
    if forward.model.sky_flux == "intrinsic":
        apparent *= power
    apparent = apparent.mean(axis=0)
    power = power.mean(axis=0)
    strength = apparent / np.sqrt(power + SOFT_FLOOR)
    labels = np.concatenate([part.labels() for part, _ in components.pieces(np.arange(len(components)))])
    centres = np.argsort(-np.abs(strength), kind="stable")[:_CENTRES]
    tree = KDTree(vectors)
    neighbours = tree.query_ball_point(vectors[centres], radius)
    for _ in range(MOST_SOURCES):
        totals = np.array([strength[near].sum() for near in neighbours])
        if totals.max() <= 0:
            return
        centre = centres[totals.argmax()]
        members = np.array(neighbours[totals.argmax()])
        members = members[strength[members] != 0]
        flux = apparent[members].sum()
        around = apparent[tree.query_ball_point(vectors[centre], 2 * radius)].sum() - flux
        name = str(labels[members[strength[members].argmax()]])
        is_far = power[centre] < FLOOR
        yield _Candidate(
            totals.max(), name, vectors[centre], field.pointing_axes[2], flux, is_far, around < _HALO * flux
        )
        strength[members] = 0


def _picked(components: Components, band: tuple[float, float], knots: np.ndarray) -> PickedSources | None:
    """The strongest in any field. None if the sky has no source."""
    if not len(components):
        return None
    forward = components.forward
    channels = np.unique(forward.ms.selected_frequencies)
    frequencies = np.quantile(channels, (np.arange(_FREQUENCIES) + 0.5) / _FREQUENCIES)
    middle = float(np.median(frequencies))
    radius = _RADIUS * forward.beams[band_at(forward, middle)].fwhm(middle)
    candidates = [
        candidate
        for field in forward.fields.values()
        for candidate in _candidates(components, field, frequencies, radius)
    ]
    chosen = sorted(candidates, key=lambda candidate: -candidate.strength)[:MOST_SOURCES]
    if not chosen:
        return None
    _, names, vectors, centres, flux, is_far, is_compact = map(np.array, zip(*chosen, strict=True))
    sources = BrightSources(tuple(names.tolist()), vectors, centres, flux, radius)
    errors = SourceErrors(sources, band, knots, tuple(forward.ms.metadata.antennas.names))
    return PickedSources(errors, is_far, is_compact)


def pick_sources(setting: Setting) -> PickedSources | None:
    """For a solve, with the middles of its intervals as the knots."""
    return _picked(
        setting.components, setting.band, np.unique([interval.gain_times.mean() for interval in setting.intervals])
    )


def simulated_errors(truth: Solutions, forward: ForwardModel) -> SourceErrors:
    """Those of a simulation so far, or else blank ones with a knot at each integration."""
    if truth.refinement and truth.refinement.bright:
        return truth.refinement.bright
    picked = _picked(Components(forward, ALWAYS_REFITTED), forward.ms.edges, np.unique(forward.ms.runs["time"]))
    if picked is None:
        raise UsageError(
            "--source-errors and --polarisation need sources from a file: give one with --sky, or no --sky"
        )
    return picked.errors


def with_errors(refinement: Refinement | None, blank: SourceErrors, **values: Any) -> Refinement:
    """With those `values` among its errors towards bright sources."""
    refinement = refinement or Refinement(1.0, [])
    return replace(refinement, bright=replace(refinement.bright or blank, **values), whole_band=blank.band)


def common_record(errors: SourceErrors) -> dict[str, Any]:
    grid = {"FREQ_RANGE": np.array(errors.band), "KNOTS": errors.knots, "ANTENNA_NAMES": list(errors.antennas)}
    return errors.sources.record() | grid


def with_record(solutions: Solutions, record: dict[str, Any], *names: str) -> Solutions:
    """`solutions` with a `common_record`, and with any of the values of those `names` that lie beside it."""
    low, high = record["FREQ_RANGE"].tolist()
    blank = SourceErrors(
        BrightSources.from_record(record), (low, high), record["KNOTS"], tuple(record["ANTENNA_NAMES"])
    )
    values = {name: record[name.upper()] for name in names if name.upper() in record}
    return replace(solutions, refinement=with_errors(solutions.refinement, blank, **values))
