"""Solutions that several sets share: each set's part of them, and the record that they belong together."""

import uuid
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from psc_cli import log
from psc_cli.ms.dataset import MeasurementSet
from psc_cli.ms.group import SetGroup
from psc_cli.ms.joining import Numbers
from psc_cli.solutions.binding import blank_solutions
from psc_cli.solutions.types import Layer, Solutions


def shares(solutions: Solutions, ms: MeasurementSet) -> list[Solutions]:
    """For each of the sets that `ms` stands for, the solutions that reach its data, in its own numbering."""
    if not isinstance(ms, SetGroup):
        return [solutions]
    record = {"sets": {"solve": uuid.uuid4().hex, "paths": [str(member.path.resolve()) for member in ms.members]}}
    return [_share(solutions, member, numbers, record) for member, numbers in zip(ms.members, ms.numbers, strict=True)]


def _share(solutions: Solutions, ms: MeasurementSet, numbers: Numbers, record: dict[str, Any]) -> Solutions:
    fields = {-1: -1} | {joint: local for local, joint in enumerate(numbers.fields.tolist())}
    spws = {-1: -1} | {joint: local for local, joint in numbers.spws.items()}

    def reaching(layer: Layer) -> Layer:
        slots = layer.slots.copy()
        for name, known in ("field", fields), ("spw", spws):
            slots[name] = [known.get(number, -2) for number in slots[name].tolist()]
        low, high = np.array([band.edges() for band in ms.bands]).T
        kept = (slots["spw"] > -2) & ((slots["low"][:, None] < high) & (slots["high"][:, None] > low)).any(axis=1)
        if not layer.is_constant:
            kept &= _observed(slots, ms.runs)
        return replace(layer, slots=slots).take(kept, numbers.antennas)

    blank = blank_solutions(ms)
    provenance = solutions.provenance | {"bands": blank.provenance["bands"]} | record
    reached = solutions.changed(reaching)
    return replace(reached, antennas=blank.antennas, feeds=blank.feeds, fields=blank.fields, provenance=provenance)


def _observed(slots: np.ndarray, runs: np.ndarray) -> np.ndarray:
    """Which slots hold an integration of their field."""
    observed = np.zeros(len(slots), bool)
    for field in np.unique(runs["field"]):
        in_field = slots["field"] == field
        times = np.unique(runs["time"][runs["field"] == field])
        observed[in_field] = np.searchsorted(times, slots["end"][in_field], "right") > np.searchsorted(
            times, slots["start"][in_field]
        )
    return observed


def solve_of(solutions: Solutions | None) -> str | None:
    """What the tables of one solve of several sets have in common; None for any other."""
    return solutions.provenance.get("sets", {}).get("solve") if solutions else None


def check_together(sets: Sequence[MeasurementSet], tables: Sequence[Solutions | None]) -> None:
    """Warn if sets were solved together, and one has been solved again since."""
    solves = {str(ms.path.resolve()): (ms, solve_of(table)) for ms, table in zip(sets, tables, strict=True)}
    for ms, table in zip(sets, tables, strict=True):
        paths = table.provenance["sets"]["paths"] if table and solve_of(table) else []
        if apart := [solves[path][0] for path in paths if path in solves and solves[path][1] != solve_of(table)]:
            log.warning(
                "%s and %s were solved together, but their tables are now from different solves: solve them again",
                *(ms.path, apart[0].path),
            )
            return
