"""The FIELD table."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from casacore.tables import table as Table

from psc_cli.errors import PscError
from psc_cli.measures import geometry
from psc_cli.ms.disk.tables import open_table
from psc_cli.ms.index import Piece
from psc_cli.ms.subtables import frames
from psc_cli.ms.subtables.antennas import Antennas

_PROBED_ROWS = 500


@dataclass(frozen=True)
class Field:
    """A field's name and its two frames, each as rows east, north and outwards in J2000.

    phase_axes: at the phase centre, with the north that the UVW have.
    pointing_axes: at the pointing centre, with the north of J2000, from which q is measured.
    frame: that of PHASE_DIR. problem: why the axes mean nothing, if so, and what to do.
    """

    id: int
    name: str
    phase_axes: np.ndarray
    pointing_axes: np.ndarray
    frame: str = "J2000"
    problem: str | None = None

    def require_fixed(self) -> None:
        """Refuse a field with no fixed place on the sky."""
        if self.problem:
            raise PscError(f"field {self.id} ({self.name}) {self.problem}")


def read_fields(path: Path, main: Table, runs: np.ndarray, antennas: Antennas) -> tuple[Field, ...]:
    """Every field, whether or not it has `runs` in the `main` table."""
    fields = []
    with open_table(path / "FIELD") as table:
        for row in range(table.nrows()):
            name = table.getcell("NAME", row)
            frame = frames.frame_of(table, "PHASE_DIR", row)
            columns = [c for c in ("PHASE_DIR", "DELAY_DIR") if c in table.colnames() and table.iscelldefined(c, row)]
            if problem := _problem(path, table, row, columns):
                axes = geometry.tangent_axes(0, 0)
                fields.append(Field(row, name, axes, axes, frame, f"{problem}: leave it out with --field"))
                continue
            centres = [frames.to_j2000(frames.frame_of(table, c, row), *table.getcell(c, row)[0]) for c in columns]
            north = _uvw_frame(frame, centres[0], main, runs, row, antennas)
            fields.append(Field(row, name, frames.axes_in(north, centres[0]), geometry.axes_at(centres[-1]), frame))
    return tuple(fields)


def _problem(path: Path, table: Table, row: int, columns: list[str]) -> str | None:
    if "PHASE_DIR" not in columns:
        return "has no PHASE_DIR"
    # Some writers leave EPHEMERIS_ID at zero. With a real ephemeris, the directions are offsets from it.
    number = table.getcell("EPHEMERIS_ID", row) if "EPHEMERIS_ID" in table.colnames() else -1
    if number >= 0 and (any((path / "FIELD").glob(f"EPHEM{number}_*")) or not table.getcell("PHASE_DIR", row).any()):
        return "is a moving target (it has an ephemeris)"
    return next(filter(None, (frames.motion(table, column, row) for column in columns)), None)


def _uvw_frame(frame: str, centre: np.ndarray, main: Table, runs: np.ndarray, field: int, antennas: Antennas) -> str:
    """The field's frame, that of UVW's label, or J2000: the label is often wrong, so the antennas' positions decide."""
    choices = [candidate for candidate in (frame, frames.frame_of(main, "UVW"), "J2000") if candidate in frames.FIXED]
    if set(choices) <= {"J2000", "ICRS"} or len(antennas.placeholders) == len(antennas):
        return frame
    probed = runs[runs["field"] == field][:_PROBED_ROWS]
    if not len(probed):
        return frame
    with main.selectrows(Piece(probed, slice(0)).rows[:_PROBED_ROWS]) as rows:
        first, second, times, uvw = (rows.getcol(name) for name in ("ANTENNA1", "ANTENNA2", "TIME", "UVW"))
    real = ~np.isin([first, second], antennas.placeholders).any(axis=0)
    on_earth = antennas.positions[second] - antennas.positions[first]
    baselines = np.einsum("ri,rij->rj", on_earth, geometry.sky_to_earth(times - antennas.clock))
    return frames.uvw_frame(choices, centre, baselines[real], uvw[real])
