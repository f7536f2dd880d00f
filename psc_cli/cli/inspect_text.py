"""What `psc inspect` prints."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from psc_cli.cli.command import tabulate
from psc_cli.report.priors import prior_lines

if TYPE_CHECKING:
    from psc_cli.inspection.beam import BeamSummary
    from psc_cli.inspection.measurement_set import SetSummary
    from psc_cli.inspection.sky import SkySummary
    from psc_cli.inspection.table import TableSummary


def _show_beam(beam: BeamSummary) -> str:
    first, second = beam.hands
    rows = [
        [h.hand, f"{h.xel_arcsec:z.1f}", f"{h.el_arcsec:z.1f}", f"{h.fwhm_xel_arcmin:.2f}", f"{h.fwhm_el_arcmin:.2f}"]
        for h in beam.hands
    ]
    lines = [
        f"{beam.beam} at {beam.frequency_hz / 1e6:g} MHz",
        f"Width: {beam.fwhm_arcmin:.2f} arcmin FWHM ({beam.fwhm_arcmin * beam.frequency_hz / 1e9:.2f} arcmin GHz)",
        f"Squint, hand {first.hand} minus {second.hand}: {beam.squint_xel_arcsec:z.1f} arcsec in xel, "
        f"{beam.squint_el_arcsec:z.1f} in el",
        f"Leakage: up to {beam.leakage:.1%} of the peak voltage" if beam.leakage else "Leakage: none",
        "",
        tabulate(["hand", "xel (arcsec)", "el (arcsec)", "xel FWHM (arcmin)", "el FWHM (arcmin)"], rows),
    ]
    return "\n".join([*lines, "", f"Wrote {beam.plot}."] if beam.plot else lines)


def _show_sky(sky: SkySummary) -> str:
    text = (
        f"{sky.path}: {sky.components} {'component' if sky.components == 1 else 'components'}, "
        f"{sky.total_flux_jy:.5g} Jy at {sky.frequency_hz / 1e6:g} MHz"
    )
    if sky.ra_deg is None:
        return text
    return f"{text}\nAll within {sky.radius_arcmin:.1f} arcmin of {sky.ra_deg:.5f}deg,{sky.dec_deg:.5f}deg (J2000)"


def _centre(degrees: list[float] | None) -> str:
    return f"{degrees[0]:.5f}deg,{degrees[1]:.5f}deg" if degrees else "-"


def _span(degrees: list[float] | None) -> str:
    return f"{degrees[0]:z.1f} to {degrees[1]:z.1f}" if degrees else "-"


def _megahertz(low: float, high: float) -> str:
    return f"{low / 1e6:.3f} to {high / 1e6:.3f}"


def _show_set(ms: SetSummary) -> str:
    notes = [ms.telescope or "unnamed telescope"]
    if ms.aperture_array:
        notes.append("aperture array")
    if ms.storage != "plain":
        notes.append(f"{ms.storage} set")
    if not ms.writable:
        notes.append("read-only")
    fields = [
        [
            f"{f.id} {f.name}",
            f.frame,
            str(f.scans),
            str(f.integrations),
            _centre(f.pointing_centre_deg),
            "same" if f.phase_centre_deg == f.pointing_centre_deg else _centre(f.phase_centre_deg),
            _span(f.parallactic_deg),
            _span(f.elevation_deg),
        ]
        for f in ms.fields
    ]
    places = ["pointing centre (J2000)", "phase centre", "parallactic (deg)", "elevation (deg)"]
    bands = [
        [
            str(b.spw),
            str(b.channels),
            _megahertz(b.low_hz, b.high_hz),
            " ".join(b.correlations),
            b.weights,
            f"{b.fwhm_arcmin:.2f}" if b.fwhm_arcmin else "-",
        ]
        for b in ms.bands
    ]
    columns = []
    for column in ms.columns:
        marks = {"read": column.name == ms.data_column, "Dysco": column.compressed, "half written": column.half_written}
        said = ", ".join(mark for mark, holds in marks.items() if holds)
        columns.append(f"{column.name} ({said})" if said else column.name)
    tables = [f"{t.name} ({'unusable' if t.problem else ', '.join(t.holds)})" for t in ms.tables]
    problems = [*ms.problems, *(table.problem for table in ms.tables if table.problem)]
    lines = [
        f"{ms.path}: {', '.join(notes)}",
        f"{ms.rows} rows from {ms.start_utc} to {ms.end_utc}, in integrations of {ms.integration_s:.4g} s",
        f"{len(ms.antennas)} antennas ({', '.join(ms.mounts)}): {' '.join(ms.antennas)}",
        "",
        tabulate(["field", "frame", "scans", "times", *places], fields),
        "",
        tabulate(["spw", "channels", "MHz", "correlations", "weights", "FWHM (arcmin)"], bands),
        "",
        f"Beam: {'; '.join(dict.fromkeys(band.beam or 'unknown' for band in ms.bands))}",
        f"Columns: {', '.join(columns) or 'none'}",
        f"Solution tables: {', '.join(tables) or 'none'}",
    ]
    return "\n".join([*lines, *(f"Problem: {problem}" for problem in problems)])


def _show_table(table: TableSummary) -> str:
    provenance = table.provenance
    layers = [
        [
            layer.layer,
            ",".join(map(str, layer.fields)),
            str(layer.intervals),
            layer.start_utc,
            layer.end_utc,
            _megahertz(layer.low_hz, layer.high_hz),
            str(layer.solutions),
            str(layer.flagged),
        ]
        for layer in table.layers
    ]
    model = provenance.get("model") or {}
    skies = [*model.get("sky", []), *model.get("field_skies", {}).values()]
    facts = {
        "Dish parameters": ", ".join(table.terms),
        "Refined": "; ".join(table.refined),
        "Learned priors": "".join(f"\n{line}" for line in prior_lines(provenance.get("priors", []))),
        "Made by": f"psc {provenance.get('version', '')}: {provenance.get('command_line', '')}",
        "Data column": provenance.get("data_column"),
        "Model column": provenance.get("model_column"),
        "Sky": ", ".join(sky["name"] + (f" (SHA-256 {sky['sha256'][:12]})" if sky["sha256"] else "") for sky in skies),
        "Beam": provenance.get("beam"),
        "Selection": " ".join(f"--{key} {text}" for key, text in provenance.get("selection", {}).items() if text),
        "Gains applied first": ", ".join(provenance.get("gains", [])),
    }
    lines = [
        f"{table.path}: solutions for {len(table.antennas)} antennas with {table.feeds} feeds",
        "",
        tabulate(["layer", "fields", "intervals", "from", "to", "MHz", "solutions", "flagged"], layers),
        "",
        *(f"{label}: {text}" for label, text in facts.items() if text),
        *(f"Warning: {text}" for text in provenance.get("warnings", [])),
    ]
    offsets = [
        [row.antenna, row.hand, *([f"{x:z.1f}" for x in row.mean] if row.mean else ["-", "-"]), str(row.flagged)]
        for row in table.offsets
    ]
    header = ["antenna", "hand", "mean xel (arcsec)", "mean el (arcsec)", "flagged"]
    return "\n".join([*lines, "", tabulate(header, offsets)] if offsets else lines)


_SHOW: dict[str, Callable[[Any], str]] = {"beam": _show_beam, "sky": _show_sky, "set": _show_set, "table": _show_table}


def show(result: Any) -> str:
    """Any of the summaries, as text."""
    return _SHOW[result.kind](result)
