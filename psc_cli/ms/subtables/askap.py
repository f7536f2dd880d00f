"""ASKAP's own conventions. The signs are those of FixMS (Lenc and Thomson)."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from casacore.tables import table as Table

from psc_cli.measures import geometry
from psc_cli.ms.disk.tables import is_table, open_table
from psc_cli.ms.subtables.antennas import Antennas
from psc_cli.ms.subtables.fields import Field


def rolled(antennas: Antennas) -> Antennas:
    """With the receptors' position angles, which the roll axis holds at 45 degrees minus RECEPTOR_ANGLE."""
    return replace(antennas, receptors={key: np.pi / 4 - angle for key, angle in antennas.receptors.items()})


def beam_fields(
    path: Path, main: Table, runs: np.ndarray, fields: tuple[Field, ...], antennas: Antennas
) -> tuple[Field, ...]:
    """The fields moved to the set's beam: FIELD holds the footprint's middle, but each beam is phased to itself."""
    if not is_table(path / "FEED") or "FEED1" not in main.colnames():
        return fields
    with open_table(path / "FEED") as table:
        if not table.nrows():
            return fields
        feeds, times, spans, offsets = (table.getcol(c) for c in ("FEED_ID", "TIME", "INTERVAL", "BEAM_OFFSET"))
    beams = np.unique(main.getcol("FEED1"))
    moved = list(fields)
    rows = np.flatnonzero(np.isin(feeds, beams))
    if not offsets[rows].any():
        return fields
    if len(beams) > 1:
        return tuple(replace(f, problem=f"holds {len(beams)} ASKAP beams: split the set by FEED1") for f in fields)
    if "equatorial" not in antennas.mounts:
        problem = "has an ASKAP beam that circles on the sky, as the roll axis was not tracking: use another set"
        return tuple(replace(f, problem=problem) for f in fields)
    for number, first in zip(*np.unique(runs["field"], return_index=True), strict=True):
        x, y = offsets[rows[np.argmin(np.abs(times[rows] - runs["time"][first]) - spans[rows] / 2)], 0]
        field = fields[number]
        phase, pointing = (_shifted(axes, -x, y) for axes in (field.phase_axes, field.pointing_axes))
        moved[number] = replace(field, phase_axes=phase, pointing_axes=pointing)
    return tuple(moved)


def _shifted(axes: np.ndarray, east: float, north: float) -> np.ndarray:
    """Axes at the place reached by going north along the meridian, and then east along a great circle."""
    ra, dec = map(float, geometry.angles(axes[2]))
    midway = geometry.tangent_axes(ra, dec + north)
    return geometry.axes_at(midway[2] * np.cos(east) + midway[0] * np.sin(east))
