"""What a visibility column holds: whether psc or another program has calibrated it, and how."""

import hashlib
import re
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from psc_cli import log
from psc_cli.ms.columns import marked
from psc_cli.ms.dataset import MeasurementSet
from psc_cli.ms.subtables.history import ProcessingStep

CORRECTED = "CORRECTED_DATA"

_PROBES = 16  # rows
_APPLIED = re.compile(r"apply wrote (\w+) from .*?(?:; read (\w+), mode (\w+), digest (\w+))?", re.DOTALL)


class Contents(NamedTuple):
    """What HISTORY says of a column.

    is_derotated: CASA's `applycal(parang=True)` has turned it into the frame of the sky.
    is_apparent: `apply --mode apparent` has replaced the turning beams by their mean.
    is_ours: `apply` wrote it last. digest: what `digest` gave then; empty if that is not known.
    """

    is_derotated: bool = False
    is_apparent: bool = False
    is_ours: bool = False
    digest: str = ""


def by_history(steps: list[ProcessingStep], column: str) -> Contents:
    """A column that no step names is taken to be in the state of DATA."""
    columns: dict[str, Contents] = defaultdict(lambda: columns["DATA"], DATA=Contents())
    for step in steps:
        data = columns["DATA"]
        if step.program == "applycal":
            columns[CORRECTED] = data._replace(is_derotated=data.is_derotated or step.setting("parang") == "true")
        elif step.program == "clearcal":
            columns[CORRECTED] = data
        elif step.program == "psc" and (applied := _APPLIED.fullmatch(step.text)):
            source = columns[applied[2] or "DATA"]
            is_apparent = source.is_apparent or applied[3] == "apparent"
            columns[applied[1]] = Contents(source.is_derotated, is_apparent, is_ours=True, digest=applied[4] or "")
        elif step.takes_corrected:
            data = columns[CORRECTED]._replace(is_ours=False, digest="")
            columns.clear()
            columns["DATA"] = data
        elif step.makes_a_set:  # with other rows, perhaps
            columns.update({name: contents._replace(digest="") for name, contents in columns.items()})
    return columns[column]


def contents(ms: MeasurementSet, column: str) -> Contents:
    """Of one set. Many programs leave no HISTORY, so what `apply` has written must also still be there."""
    recorded = by_history(ms.history, column)
    if recorded.digest and ms.has(column) and recorded.digest != digest(ms, column):
        return Contents(recorded.is_derotated)
    return recorded


def applied_message(ms: MeasurementSet, column: str, tables: list[str], source: str, mode: str) -> str:
    """For HISTORY, once `apply` has written a column."""
    return f"apply wrote {column} from {', '.join(tables)}; read {source}, mode {mode}, digest {digest(ms, column)}"


def digest(ms: MeasurementSet, column: str) -> str:
    """Of the values in a few rows."""
    return hashlib.sha256(b"".join(cell.tobytes() for cell in _probes(ms, column))).hexdigest()[:8]


def _probes(ms: MeasurementSet, column: str) -> list[np.ndarray]:
    rows = np.random.default_rng(0).integers(ms.table.nrows(), size=_PROBES)
    cells = [ms.cell(column, row) for row in rows]
    return [np.zeros(0) if cell is None else cell for cell in cells]


def is_calibrated_by_others(ms: MeasurementSet) -> bool:
    """Whether CORRECTED_DATA has values that psc did not write, and is neither empty nor a copy of DATA."""
    if not (ms.has(CORRECTED) and ms.has("DATA")) or marked(ms, CORRECTED) or contents(ms, CORRECTED).is_ours:
        return False
    is_empty = not any(cell.any() for cell in _probes(ms, CORRECTED))
    return not is_empty and digest(ms, CORRECTED) != digest(ms, "DATA")


def passes_over_calibration(ms: MeasurementSet, column: str | None, *, has_gains: bool) -> bool:
    """Whether the user names neither a `column` nor gains, while another program's calibrated data lie beside DATA."""
    return column is None and not has_gains and any(is_calibrated_by_others(member) for member in ms.members)


def default_column(ms: MeasurementSet, column: str | None, *, has_gains: bool) -> str:
    """`column` or, if that is None, DATA, saying so if there are corrected data too."""
    if passes_over_calibration(ms, column, has_gains=has_gains):
        log.warning(
            "reading DATA, although another program has put calibrated data into CORRECTED_DATA: if DATA are raw, give "
            "--data-column CORRECTED_DATA, and otherwise --data-column DATA"
        )
    elif column is None and ms.has(CORRECTED):
        log.info("reading DATA; the set also has CORRECTED_DATA, which --data-column selects")
    return column or "DATA"
