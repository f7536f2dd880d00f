"""Writing visibility columns, so that an interrupted write can never pass for a finished one."""

import json
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict

import numpy as np
from casacore.tables import makearrcoldesc, maketabdesc

from psc_cli.errors import PscError
from psc_cli.ms.dataset import INCOMPLETE, Chunk, MeasurementSet
from psc_cli.ms.disk.staging import StagedTable
from psc_cli.ms.disk.storage import is_compressed, set_column_keyword
from psc_cli.ms.disk.tables import CASACORE, storing
from psc_cli.ms.virtual import drop_virtual
from psc_cli.options import Selection
from psc_cli.running.pool import checkpoint

_TILE_BYTES = 1 << 18
_FILL_SAMPLES = 1 << 19
_NEW = "new"


def put(ms: MeasurementSet, column: str, chunk: Chunk, values: np.ndarray) -> None:
    """Write whole cells (row, channel, correlation)."""
    values = np.ascontiguousarray(values)
    with storing(ms.path), ms.cells(chunk.rows) as (table, span):
        table.putcol(column, values, *span)


def flush(ms: MeasurementSet) -> None:
    with CASACORE, storing(ms.path):
        ms.table.flush(recursive=False)


def mark(ms: MeasurementSet, column: str, state: str | None) -> None:
    """Record on disk why a column is incomplete or, with None, that it is whole."""
    with CASACORE:
        if state is None:
            if not isinstance(ms.table, StagedTable):  # where the values might reach the disk after the keyword
                flush(ms)
            ms.table.removecolkeyword(column, INCOMPLETE)
        else:
            ms.table.putcolkeyword(column, INCOMPLETE, state)
        set_column_keyword(ms.storage, column, INCOMPLETE, state)
        flush(ms)


def marked(ms: MeasurementSet, column: str) -> str | None:
    """Why a column is incomplete, if it is."""
    with CASACORE:
        return ms.table.getcolkeywords(column).get(INCOMPLETE) if ms.has(column) else None


def _check_room(ms: MeasurementSet, column: str, dtype: type) -> set[tuple[int, int]]:
    """Refuse a new column that the disk cannot hold. Returns the shapes of its cells."""
    rows = np.bincount(ms.all_runs["band"], ms.all_runs["count"])
    bands = [(ms.metadata.bands[number], rows[number]) for number in np.flatnonzero(rows)]
    shapes = {(len(band.frequencies), len(band.correlations)) for band, _ in bands}
    size = 1 / 8 if dtype is bool else 8
    needed = size * sum(count * len(band.frequencies) * len(band.correlations) for band, count in bands)
    free = shutil.disk_usage(ms.path).free
    if (needed := needed + 4 * _TILE_BYTES * len(shapes)) > free:
        raise PscError(
            f"{column} needs {needed / 1e6:.0f} MB, and the disk of {ms.path} has {free / 1e6:.0f} MB free: "
            "make room, or write to an existing column"
        )
    return shapes


def add_column(ms: MeasurementSet, column: str, dtype: type) -> None:
    """Add a column shaped like DATA, with a tiled storage manager of its own, marked as incomplete.

    Its cells have a fixed shape only if DATA's have: CASA's `concat` may later add rows with other channels.
    """
    shapes = _check_room(ms, column, dtype)
    like = next(iter(ms.visibility_columns()), None) if not ms.has("DATA") else "DATA"
    fixed = len(shapes) == 1 and bool(like and len(ms.table.getcoldesc(like).get("shape", ())))
    channels, correlations = max(shapes)
    description = makearrcoldesc(
        column,
        dtype(),
        ndim=2,
        shape=[channels, correlations] if fixed else [],
        valuetype="boolean" if dtype is bool else "complex",
        keywords={INCOMPLETE: _NEW},
    )
    taken = {manager["NAME"] for manager in ms.table.getdminfo().values()}
    name = next(name for number in range(len(taken) + 1) if (name := f"Tiled{column}{number or ''}") not in taken)
    tile = np.array([correlations, channels, max(1, _TILE_BYTES // (8 * correlations * channels))], np.int32)
    kind = "TiledColumnStMan" if fixed else "TiledShapeStMan"
    ms.table.addcols(maketabdesc(description), {"TYPE": kind, "NAME": name, "SPEC": {"DEFAULTTILESHAPE": tile}})
    if not isinstance(ms.table, StagedTable):  # which keeps the column out of sight until the next flush
        flush(ms)


def fill(ms: MeasurementSet, column: str, source: str | None, dtype: type = np.complex64) -> None:
    """Give every row of a column the cells of `source`, or zeros."""
    for piece in ms.pieces(_FILL_SAMPLES, everything=True):
        checkpoint()
        chunk = ms.chunk(piece)
        shape = *chunk.selected.shape, len(chunk.band.correlations)
        put(ms, column, chunk, ms.read(source, chunk) if source else np.zeros(shape, dtype))


def drop_unfinished(ms: MeasurementSet, column: str, source: str | None = None) -> None:
    """Remove a column that was being created when its run died; it holds nothing of value."""
    if marked(ms, column) == _NEW and ms.storage.parts:  # casacore cannot remove it, so it starts afresh
        flags = ms.table.coldatatype(column) == "boolean"
        fill(ms, column, source, bool if flags else np.complex64)
        mark(ms, column, None if flags else _NEW)
    elif marked(ms, column) == _NEW:
        ms.table.removecols(column)
        flush(ms)


class ColumnWriter:
    """Writes the selected samples of a column and leaves the others as they are."""

    def __init__(self, ms: MeasurementSet, column: str) -> None:
        self.ms = ms
        self.column = column

    def write(self, chunk: Chunk, values: np.ndarray) -> None:
        """`values` is (row, correlation, channel)."""
        values = values.transpose(0, 2, 1)
        if not chunk.selected.all():
            values = np.where(chunk.selected[..., None], values, self.ms.read(self.column, chunk))
        put(self.ms, self.column, chunk, values)


def check_writable(ms: MeasurementSet, column: str, source: str | None = None) -> None:
    """Refuse to write to a column that holds the observation, or the input of this job."""
    if not re.fullmatch(r"[A-Za-z]\w*", column, re.ASCII):
        raise PscError(f"'{column}' cannot name a column: use letters, digits and underscores")
    if column.upper() == "DATA" or column == source:
        raise PscError(f"{column} holds the input data, which psc never changes: choose another --column")
    if ms.has(column) and column not in ms.visibility_columns():
        raise PscError(f"{column} is not a visibility column: choose another --column")
    if ms.storage.kind == "reference":
        raise PscError(
            f"{ms.path} is a reference table, whose columns belong to {ms.storage.parts[0]}: "
            "run this on that set with a selection, or on a deep copy"
        )
    if ms.has(column) and is_compressed(ms.table, column):
        raise PscError(f"{column} is compressed with Dysco, which psc reads but never writes: choose another --column")
    if ms.selection != Selection() and marked(ms, column) not in (None, _NEW, _extent(ms)):
        raise PscError(
            f"{column} was left half written by a run with another selection ({marked(ms, column)}): "
            "repeat that run, or write the whole column"
        )
    if not ms.has(column):
        _check_room(ms, column, complex)


def _extent(ms: MeasurementSet) -> str:
    return json.dumps({name: text for name, text in asdict(ms.selection).items() if text})


@contextmanager
def writing(ms: MeasurementSet, column: str, source: str | None = None) -> Iterator[ColumnWriter]:
    """Write a column, which stays marked unless the block ends normally.

    The unselected samples of a new column are copied from `source`, or else are zero.
    """
    check_writable(ms, column, source)
    drop_unfinished(ms, column, source)
    if ms.has(column):
        mark(ms, column, _extent(ms))
    else:
        add_column(ms, column, complex)
        if ms.selection != Selection():
            fill(ms, column, source)
        elif source:
            fill(ms, column, None)  # flags may be flushed midway, and casacore would then do this in one long call
    yield ColumnWriter(ms, column)
    mark(ms, column, None)
    if column == "MODEL_DATA":
        drop_virtual(ms)
