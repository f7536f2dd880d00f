"""The numbers on a report's page."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from psc_cli.measures.times import utc
from psc_cli.plots.tracks import OffsetTracks, antennas_with_data
from psc_cli.report.effects import describe_effects
from psc_cli.report.page import Section, Table, model_section
from psc_cli.report.priors import describe_prior
from psc_cli.report.subject import Subject
from psc_cli.solutions.summary import common_error
from psc_cli.solutions.types import Solutions


def _rms(values: np.ndarray) -> str:
    return f"{np.sqrt(np.nanmean(values**2)):.3g} arcsec rms"


def facts(subject: Subject) -> Table:
    """The head of the page."""
    solutions = subject.solutions
    layer = subject.layer
    tracks = subject.tracks
    slots = layer.slots
    tried = tracks.dish if tracks else layer
    fields = [solutions.fields[number][0] for number in np.unique(slots["field"]) if number >= 0]
    present = antennas_with_data(layer)
    flagged = tried.failed.sum()
    intervals = layer.intervals
    rows = {
        "Set": f"{subject.ms.path} ({subject.ms.metadata.telescope})",
        "Table": str(subject.path),
        "Fields": ", ".join(fields[:12]) + (f" and {len(fields) - 12} more" if len(fields) > 12 else ""),
        "Time": f"{utc(slots['start'].min())} to {utc(slots['end'].max())} UTC",
        "Frequency": f"{slots['low'].min() / 1e6:.6g} to {slots['high'].max() / 1e6:.6g} MHz",
        "Solutions": f"{tried.attempted.sum()}, of which {flagged} flagged; {len(present)} antennas, "
        f"{intervals} {'intervals' if intervals > 1 else 'interval'}",
        "Without data": ", ".join(np.delete(solutions.antennas, present)),
    }
    if tracks and np.isfinite(tracks.mechanical).any():
        error = np.hypot.reduce(tracks.error, axis=2) / len(tracks.hands)
        rows["Offsets"] = f"{_rms(tracks.mechanical)} on each axis, with uncertainties of {_rms(error)}"
        if common := common_error(tracks.dish):
            rows["Shared by all antennas"] = "{:.3g} arcsec of the uncertainty in xel, and {:.3g} arcsec in el".format(
                *common
            )
        if np.isfinite(missed := tracks.mechanical - tracks.expected).any():
            rows["Solved less truth"] = _rms(missed)
        rows["Standing out"] = ", ".join(np.array(tracks.names)[tracks.stands_out])
    return Table((), [row for row in rows.items() if row[1]])


def _pair(values: tuple[float, float] | None, digits: int = 1) -> list[str]:
    return [f"{value:.{digits}f}" for value in values] if values else ["", ""]


def _antennas(tracks: OffsetTracks) -> Iterator[Section]:
    header = [
        "antenna",
        "polarisation",
        "mean xel",
        "mean el",
        "xel error",
        "el error",
        "xel scatter",
        "el scatter",
        "good",
        "flagged",
    ]
    rows = [
        [
            r.antenna,
            r.hand,
            *_pair(r.mean),
            *_pair(r.mean_error, 2),
            *_pair(r.scatter),
            f"{r.solutions}",
            f"{r.flagged}",
        ]
        for r in sorted(tracks.summaries, key=lambda row: tracks.names.index(row.antenna))
    ]
    text = (
        "In arcsec, in cross-elevation (xel) and elevation (el): the weighted mean over the intervals, the error of "
        "that mean, and the scatter of the solutions about it."
    )
    yield Section("antennas", "Table of offsets", text, Table(header, rows))
    if tracks.squints:
        header = ["antenna", "squint xel", "squint el", "squint length", "mechanical xel", "mechanical el"]
        rows = [
            [r.antenna, *_pair(r.squint), f"{np.hypot(*r.squint):.1f}", *_pair(r.mechanical)] for r in tracks.squints
        ]
        text = "In arcsec, as medians over the intervals. The squint is {} minus {}, the beam model's own included."
        yield Section("squints", "Table of squints", text.format(*tracks.hands), Table(header, rows))


def _refinements(solutions: Solutions) -> list[Section]:
    """What the kinds of parameter say, from the beam back to the sky. Sections of one name are joined."""
    parts = [section for kind in reversed(solutions.kinds()) for section in kind.sections(solutions)]
    refinement = solutions.refinement
    if refinement and refinement.rest_scale != 1:
        which = "the rest of" if refinement.sources else "all"
        parts.append(model_section(f"Factor on {which} the sky: {refinement.rest_scale:.4f}."))
    sections: dict[str, Section] = {}
    for part in parts:
        if earlier := sections.get(part.name):
            assert not (earlier.body and part.body), "a section holds one table"
            part = earlier._replace(text=f"{earlier.text} {part.text}", body=earlier.body or part.body)
        sections[part.name] = part
    return list(sections.values())


def _effects(provenance: dict[str, Any]) -> Iterator[Section]:
    if lines := describe_effects(provenance.get("effects") or []):
        rows = [[effect["cause"], f"{effect['rms_over_residuals']:.2f}"] for effect in provenance["effects"]]
        yield Section("effects", "What limited the image", lines[0], Table(["error", "rms / residuals"], rows))


def _priors(provenance: dict[str, Any]) -> Iterator[Section]:
    if priors := provenance.get("priors"):
        text = "As the fit learned them, in rms. A size near zero means that the data do not show that error."
        yield Section("priors", "Sizes of the errors", text, Table((), list(map(describe_prior, priors))))
    if jumps := provenance.get("jumps"):
        rows = [[jump["time_utc"], jump["kind"], jump["antenna"] or "all"] for jump in jumps]
        yield Section("jumps", "Jumps", "Sudden changes that smoothing kept.", Table(["UTC", "kind", "antenna"], rows))


def closing_sections(subject: Subject) -> Iterator[Section]:
    """The tables that follow the figures."""
    yield from _effects(subject.solutions.provenance)
    yield from _refinements(subject.solutions)
    yield from _priors(subject.solutions.provenance)
    if subject.tracks:
        yield from _antennas(subject.tracks)
    provenance = subject.solutions.provenance
    model = provenance.get("model", {})
    rows = {
        "Command": provenance.get("command_line"),
        "Version": provenance.get("version"),
        "Data column": provenance.get("data_column"),
        "Model column": provenance.get("model_column"),
        "Sky": ", ".join(sky["name"] for sky in (*model.get("sky", ()), *model.get("field_skies", {}).values())),
        "Beam": provenance.get("beam"),
        "Prior gains": ", ".join(provenance.get("gains", ())),
    }
    for key in "solve", "selection":
        given = {name: value for name, value in provenance.get(key, {}).items() if value not in (None, "", [])}
        rows[key.capitalize()] = ", ".join(f"{name.replace('_', '-')} {value}" for name, value in given.items())
    table = Table((), [(label, str(value)) for label, value in rows.items() if value])
    yield Section("provenance", "Provenance", "What the table records of its making.", table)
