"""`psc inspect`: what psc sees in a Measurement Set, a solution table, a beam or a sky model."""

import re
from pathlib import Path

from psc_cli.beams.choose import KINDS
from psc_cli.errors import PscError, UsageError
from psc_cli.inspection.beam import BeamSummary, inspect_beam
from psc_cli.inspection.measurement_set import SetSummary, inspect_set
from psc_cli.inspection.sky import SkySummary, inspect_sky
from psc_cli.inspection.table import TableSummary, inspect_table
from psc_cli.measures.units import quantity
from psc_cli.ms.disk.tables import is_table, open_table
from psc_cli.options import Model, Selection
from psc_cli.running.guard import guarded
from psc_cli.solutions.exchange.casa_read import is_caltable
from psc_cli.solutions.table import is_solution_table


@guarded()
def inspect(
    path: str | Path,
    frequency: str | None = None,
    diameter: str | None = None,
    plot: str | Path | None = None,
    *,
    selection: Selection = Selection(),
    model: Model = Model(),
    data_column: str | None = None,
) -> SetSummary | TableSummary | BeamSummary | SkySummary:
    """Describe a Measurement Set, a solution table, a sky model or a beam.

    path: one of those files, or a beam named as for `--beam`. An existing file wins over a beam of the same name.
    frequency: that of the widths or the fluxes, such as `1.4GHz`.
    diameter: the dish's, such as `25m`, for a beam that would take it from the data.
    plot: a PNG, PDF or SVG file to draw the beam in.
    selection: for a set, which of the data to describe.
    model: for a set, the beams to describe.
    data_column: for a set, the column that would be read.
    """
    hertz = quantity(frequency, "frequency") if frequency else None
    place = Path(path)
    if re.split("[:,]", str(path))[0].lower() in KINDS and not place.is_file() and not is_table(place):
        return inspect_beam(str(path), hertz, quantity(diameter, "length") if diameter else None, plot)
    if diameter or plot:
        raise UsageError(f"--diameter and --plot are for beams, such as vla or zernike:FILE: leave them out for {path}")
    if is_solution_table(place):
        return inspect_table(place)
    if is_caltable(place):
        raise PscError(f"{path} is a CASA calibration table, which means little without its set: give it to --gains")
    if _is_set(place):
        return inspect_set(place, selection, model, data_column)
    return inspect_sky(place, hertz, model.skip_bad_rows)


def _is_set(path: Path) -> bool:
    """CASA's images and component lists are tables too."""
    if not is_table(path):
        return False
    with open_table(path) as table:
        return "ANTENNA1" in table.colnames()
