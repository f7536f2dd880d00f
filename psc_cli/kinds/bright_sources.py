"""Which sources get errors of their own, for the kinds `sources` and `polarisation`, and what their records share."""

from dataclasses import replace
from typing import Any

import numpy as np

from psc_cli.engines.apparent import SOFT_FLOOR
from psc_cli.engines.forward import ForwardModel
from psc_cli.sky.refinement import Refinement
from psc_cli.sky.source_errors import BrightSources, SourceErrors
from psc_cli.solutions.types import Solutions
from psc_cli.solve.joint.components import Components, band_at
from psc_cli.solve.joint.parameters import Setting
from psc_cli.solve.refitting import ALWAYS_REFITTED

MOST_SOURCES = 12
_RADIUS = 1 / 40  # beam widths: an error of the beam changes by a few percent across so small a source
_FREQUENCIES = 5  # that stand for the band
_CANDIDATES = 1000  # components, around each of which a source is tried


def pick_sources(components: Components) -> BrightSources:
    """Those whose visibilities an error of the voltage beam would change most, in any field.

    That goes as the intrinsic flux times the voltage beam, so a source in a sidelobe counts for more than it appears to.
    """
    from scipy.spatial import KDTree

    forward = components.forward
    frequencies = np.quantile(
        np.unique(forward.ms.selected_frequencies), (np.arange(_FREQUENCIES) + 0.5) / _FREQUENCIES
    )
    middle = frequencies[_FREQUENCIES // 2]
    beam = forward.beams[band_at(forward, middle)]
    radius = _RADIUS * beam.fwhm(middle)
    flux = components.flux(frequencies)
    labels = np.concatenate([part.labels() for part, _ in components.pieces(np.arange(len(components)))])
    tree = KDTree(components.vectors)
    found = []
    for field in forward.fields.values():
        power = forward.mean_beam(field, beam).power(components.vectors, frequencies)
        apparent = flux * power if forward.model.sky_flux == "intrinsic" else flux
        apparent = np.where(components.seen(field.id), apparent, 0).mean(axis=0)
        strength = apparent / np.sqrt(power.mean(axis=0) + SOFT_FLOOR)
        candidates = np.argsort(-np.abs(strength), kind="stable")[:_CANDIDATES]
        members = tree.query_ball_point(components.vectors[candidates], radius)
        for _ in range(MOST_SOURCES):
            totals = np.array([strength[own].sum() for own in members])
            if totals.max() <= 0:
                break
            own = np.array(members[totals.argmax()])
            own = own[strength[own] != 0]
            name = str(labels[own[strength[own].argmax()]])
            vector = components.vectors[candidates[totals.argmax()]]
            found.append((totals.max(), name, vector, field.pointing_axes[2], apparent[own].sum()))
            strength[own] = 0
    chosen = sorted(found, key=lambda source: -source[0])[:MOST_SOURCES]
    vectors, centres = (np.array([source[k] for source in chosen]).reshape(-1, 3) for k in (2, 3))
    return BrightSources(
        tuple(source[1] for source in chosen), vectors, centres, np.array([source[4] for source in chosen]), radius
    )


def blank_errors(setting: Setting) -> SourceErrors | None:
    """For a solve, with the middles of its intervals as the knots. None if the sky has no source."""
    if not len(setting.components) or not len(sources := pick_sources(setting.components)):
        return None
    knots = np.unique([interval.gain_times.mean() for interval in setting.intervals])
    return SourceErrors(sources, setting.band, knots, tuple(setting.components.forward.ms.metadata.antennas.names))


def simulated_errors(truth: Solutions, forward: ForwardModel) -> SourceErrors:
    """Those of a simulation so far, or else blank ones with a knot at each integration."""
    if truth.refinement and truth.refinement.bright:
        return truth.refinement.bright
    sources = pick_sources(Components(forward, ALWAYS_REFITTED))
    return SourceErrors(sources, forward.ms.edges, np.unique(forward.ms.runs["time"]), truth.antennas)


def with_errors(refinement: Refinement | None, blank: SourceErrors, **values: np.ndarray) -> Refinement:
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
