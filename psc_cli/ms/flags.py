"""Flags that psc adds, and the record that lets it take them back."""

import numpy as np

from psc_cli.errors import PscError
from psc_cli.ms import columns
from psc_cli.ms.dataset import Chunk, MeasurementSet
from psc_cli.ms.disk.storage import set_column_keyword
from psc_cli.ms.disk.tables import CASACORE
from psc_cli.ms.subtables.history import since
from psc_cli.options import Selection

ADDED = "PSC_FLAG_ADDED"  # true where FLAG is set only because psc set it
_NEEDED_BY = "PSC_NEEDED_BY"  # a keyword of that column: the columns that hold bad values under those flags
_ANOTHER_PROGRAM = "another program"  # which may have flagged the same samples for its own reasons


class OwnFlags:
    """psc's flags, while it writes `column`. FLAG serves all columns, so one that another may need is kept.

    others: who else may need them. kept: how many have been kept for that reason.
    """

    def __init__(self, ms: MeasurementSet, column: str) -> None:
        self.ms = ms
        self.column = column
        self.kept = 0
        with CASACORE:
            columns.drop_unfinished(ms, ADDED)
            self._recorded = _needed_by(ms)
            self.others = {name for name in self._recorded - {column} if name == _ANOTHER_PROGRAM or ms.has(name)}
            if self._recorded and any(step.program != "psc" for step in since(ms.history, "apply .*")):
                self.others.add(_ANOTHER_PROGRAM)
                self._record(_ANOTHER_PROGRAM)

    def replace(self, chunk: Chunk, wanted: np.ndarray, *, mixed: bool = False) -> int:
        """Set them to `wanted` (row, channel, correlation) on the selected samples. Other flags stay.

        If the correlations were `mixed`, one that is flagged has spoilt the rest. Returns how many psc alone flags.
        """
        with CASACORE:
            if not (wanted.any() or mixed or self.ms.has(ADDED)):
                return 0
            flag, before = _read(self.ms, chunk)
            foreign = flag & ~before
            selected = chunk.selected[..., None]
            needed = (wanted | (mixed & foreign.any(axis=-1, keepdims=True))) & ~foreign & selected
            kept = before & flag & ~needed & selected & bool(self.others)
            after = np.where(selected, needed | kept, before)
            if needed.any():
                _create(self.ms)
                self._record(self.column)
            _write(self.ms, chunk, flag, before, after)
            self.kept += int(kept.sum())
            return int(needed.sum())

    def _record(self, name: str) -> None:
        if name not in self._recorded or _NEEDED_BY not in self.ms.table.colkeywordnames(ADDED):
            self._recorded.add(name)
            _set_needed_by(self.ms, self._recorded)


def undo_own_flags(ms: MeasurementSet, chunk: Chunk) -> int:
    """Take back psc's flags on the selected samples, and return their number."""
    with CASACORE:
        columns.drop_unfinished(ms, ADDED)
        if not ms.has(ADDED):
            return 0
        flag, before = _read(ms, chunk)
        _write(ms, chunk, flag, before, before & ~chunk.selected[..., None])
        return int(before[chunk.selected].sum())


def forget_needs(ms: MeasurementSet) -> None:
    """After every selected flag was taken back: if those were all, nobody needs any."""
    if ms.has(ADDED) and ms.selection == Selection():
        _set_needed_by(ms, set())


def _needed_by(ms: MeasurementSet) -> set[str]:
    """Before there was a keyword, HISTORY alone named the columns."""
    if not ms.has(ADDED):
        return set()
    if (listed := ms.table.getcolkeywords(ADDED).get(_NEEDED_BY)) is not None:
        return set(filter(None, listed.split(",")))
    return {step.text.split()[2] for step in ms.history if step.text.startswith("apply wrote ")}


def _set_needed_by(ms: MeasurementSet, names: set[str]) -> None:
    with CASACORE:
        ms.table.putcolkeyword(ADDED, _NEEDED_BY, listed := ",".join(sorted(names)))
        set_column_keyword(ms.storage, ADDED, _NEEDED_BY, listed)
        columns.flush(ms)


def _read(ms: MeasurementSet, chunk: Chunk) -> tuple[np.ndarray, np.ndarray]:
    flag = ms.read("FLAG", chunk, bool)
    if not ms.has(ADDED):
        return flag, np.zeros_like(flag)
    try:
        return flag, ms.read(ADDED, chunk, bool)
    except PscError:  # `concat` leaves the cells of the rows that it adds undefined
        cells = (ms.cell(ADDED, row) for row in chunk.rows)
        return flag, np.array([np.zeros_like(flag[0]) if cell is None else cell for cell in cells])


def _create(ms: MeasurementSet) -> None:
    for column in "FLAG", ADDED:
        if not ms.has(column):
            columns.add_column(ms, column, bool)
            columns.fill(ms, column, None, bool)
            columns.mark(ms, column, None)


def _write(ms: MeasurementSet, chunk: Chunk, flag: np.ndarray, before: np.ndarray, after: np.ndarray) -> None:
    final = (flag & ~before) | after
    if (after != before).any() or (flag != final).any():
        # In this order the record covers psc's flags at every moment, wherever the process dies.
        for column, values in (ADDED, before | after), ("FLAG", final), (ADDED, after):
            columns.put(ms, column, chunk, values)
            columns.flush(ms)
