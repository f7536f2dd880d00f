"""Whether a table that lies inside a set still describes it. CASA and DP3 copy subtables into whatever they write."""

import re
from dataclasses import replace

import numpy as np

from psc_cli import log
from psc_cli.errors import PscError
from psc_cli.ms.dataset import MeasurementSet
from psc_cli.ms.selection import resolve
from psc_cli.ms.subtables.history import ProcessingStep, since
from psc_cli.options import Selection
from psc_cli.solutions.types import Solutions

_PROBES = 64
_RESAMPLING = "hanningsmooth", "cvel", "cvel2", "phaseshift", "fixvis", "uvcontsub"
_RESAMPLING_SETTINGS = "hanning", "regridms", "timeaverage"
_CORRECTING = "applycal", "clearcal", "uvsub"
_FLAGGING = r"(ao|pre|uvw|mad|antenna)flag(ger)?|count(er)?|filter|null|clipper"  # DP3's steps that change no value


def with_its_column(ms: MeasurementSet, name: str, table: Solutions) -> Solutions:
    """The table, knowing the column in which its data now are: a split moves CORRECTED_DATA into DATA."""
    moved = table.fingerprint and not ms.has(table.data_column) and table.fingerprint.compare(ms, "DATA") == "same"
    if moved:
        log.info("%s was solved on %s, whose values are now in DATA", name, table.data_column)
    return replace(table, provenance=table.provenance | {"data_column": "DATA"}) if moved else table


def data_change(ms: MeasurementSet, name: str, table: Solutions) -> str | None:
    """What has happened to the data since the solve, if anything that matters has."""
    column = table.data_column
    gained = "the set has gained data at other times, as after a concat"
    if table.fingerprint is None or not len(table.fingerprint.times):
        steps = since(ms.history, f"solved {name}" if "solve" in table.provenance else "simulated")
        if step := next((step for step in steps if _rewrites(step, column)), None):
            return f"HISTORY shows that {step.program} has rewritten {column}"
        return gained if _has_data(ms, _without_slots(ms, table)) else None
    likeness = table.fingerprint.compare(ms, column)
    if likeness == "compressed":
        log.warning(
            "%s is not exactly as when %s was solved, which its compression with Dysco may explain: "
            "if it has also been calibrated since, solve again",
            *(column, name),
        )
    if likeness in ("changed", "absent"):
        return (
            f"{column} no longer holds the values that it was solved on, as after calibrating, averaging or smoothing"
        )
    return gained if _has_data(ms, ms.runs[~table.fingerprint.covers(ms.runs["time"])]) else None


def _has_data(ms: MeasurementSet, runs: np.ndarray) -> bool:
    """DP3 fills the pauses between scans with flagged rows, which are no new data."""
    for run in runs[:: 1 + len(runs) // _PROBES]:
        flags = (ms.cell("FLAG", row) for row in run["row"] + np.arange(0, run["count"], 1 + run["count"] // 8))
        if any(flag is None or not flag.all() for flag in flags):
            return True
    return False


def _without_slots(ms: MeasurementSet, table: Solutions) -> np.ndarray:
    """A solve gives a slot to every run that it selects, unless it was following a set that went on growing."""
    if "solve" not in table.provenance or "--follow" in table.provenance.get("command_line", ""):
        return ms.runs[:0]
    runs = ms.runs
    slots = (table.dish or table.all_gains[len(table.prior_gains)]).slots
    try:
        then = resolve(Selection(**table.provenance["selection"]), ms.metadata, ms.all_runs["time"].min(), 0)
    except PscError:
        return runs[:0]
    runs = runs[then.integrations(runs["field"], runs["band"], runs["scan"], runs["time"])]
    begun, ended = (np.searchsorted(np.sort(slots[edge]), runs["time"]) for edge in ("start", "end"))
    return runs[begun <= ended]


def _rewrites(step: ProcessingStep, column: str) -> bool:
    if step.program == "psc":
        return re.match(rf"\w+ wrote {re.escape(column)}\b", step.text) is not None
    if step.program == "dp3":
        source, target = (step.setting(f"{end}.datacolumn").upper() or "DATA" for end in ("msin", "msout"))
        kinds = [
            step.setting(f"{name}.type") or name.rstrip("0123456789")
            for name in re.findall(r"\w+", step.setting("steps"))
        ]
        return target == column and (source != column or not all(re.fullmatch(_FLAGGING, kind) for kind in kinds))
    resamples = step.program in _RESAMPLING or any(step.setting(name) == "true" for name in _RESAMPLING_SETTINGS)
    averages = step.program == "split" and re.search("[1-9]", step.setting("timebin")) is not None
    corrects = column == "CORRECTED_DATA" and step.program in _CORRECTING
    return corrects or (step.makes_a_set and (resamples or averages or step.takes_corrected))
