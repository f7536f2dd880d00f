"""An open Measurement Set, read a chunk at a time."""

import shlex
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property
from pathlib import Path

import numpy as np
from casacore.tables import table as Table

from psc_cli import __version__, log
from psc_cli.errors import PscError
from psc_cli.measures.times import mjd_seconds
from psc_cli.ms import index
from psc_cli.ms.disk.lockfile import write_lock
from psc_cli.ms.disk.storage import find_storage
from psc_cli.ms.disk.tables import CASACORE, is_table, open_table
from psc_cli.ms.index import Piece
from psc_cli.ms.selection import resolve
from psc_cli.ms.subtables.history import ProcessingStep, read_history
from psc_cli.ms.subtables.metadata import Band, Field, read_metadata
from psc_cli.ms.timing import read_timing
from psc_cli.options import Selection
from psc_cli.running.guard import note_input

INCOMPLETE = "PSC_INCOMPLETE"  # the keyword of a column that is being written
_PROBED_ROWS = 16
_CACHE_MEGABYTES = 8


@dataclass(frozen=True)
class Chunk:
    """Where and when the samples of a piece were taken.

    Rows are in order of time; those of `times[k]` are `bounds[k]` to `bounds[k + 1]`.
    `selected` (row, channel) applies the parts of the selection that cut inside a piece.
    `source`, for a chunk of a `SetGroup`, is the number of its set, and the chunk as that set numbers things.
    """

    field: Field
    band: Band
    channels: slice
    rows: np.ndarray
    antenna1: np.ndarray
    antenna2: np.ndarray
    uvw: np.ndarray
    durations: np.ndarray
    times: np.ndarray
    bounds: np.ndarray
    selected: np.ndarray
    source: "tuple[int, Chunk] | None" = None

    @property
    def home(self) -> "tuple[int, Chunk]":
        return self.source or (0, self)

    @property
    def frequencies(self) -> np.ndarray:
        return self.band.frequencies[self.channels]

    @property
    def time_index(self) -> np.ndarray:
        """Each row's place in `times`."""
        return np.repeat(np.arange(len(self.times)), np.diff(self.bounds))

    def successive_rows(self) -> tuple[np.ndarray, np.ndarray]:
        """Pairs of rows, as the earlier and the later, that are one baseline at neighbouring times."""
        order = np.lexsort([self.time_index, self.antenna2, self.antenna1])
        same = (np.diff(self.antenna1[order]) == 0) & (np.diff(self.antenna2[order]) == 0)
        return order[:-1][same], order[1:][same]


class MeasurementSet:
    """A main table with its metadata, its index and a selection. Threads may share it."""

    def __init__(
        self, path: Path, table: Table, selection: Selection, scanned: tuple[np.ndarray, np.ndarray] | None = None
    ) -> None:
        self.path = path
        self.table = table
        self.storage = find_storage(path, table)
        self.all_runs, self.pairs = scanned or index.scan_rows(table)
        if not len(self.all_runs):
            raise PscError(f"{path} has no rows: check the step that wrote it")
        self.metadata = read_metadata(self.storage.subtables, table, self.all_runs, self.pairs)
        self.timing = read_timing(table, self.all_runs, len(self.pairs))
        durations = self.timing.durations(self.all_runs["interval"])
        if (durations != self.all_runs["interval"]).any():
            log.warning("INTERVAL of %s is zero or far from the time step: using %.4g s", path, self.timing.step)
        self.all_runs["interval"] = durations
        self.select(selection)

    def select(self, selection: Selection) -> None:
        """Restrict `runs`, and the samples of every chunk, to `selection`."""
        runs = self.all_runs
        self.filter = resolve(selection, self.metadata, runs["time"].min(), self.timing.step)
        self.selection = selection
        self.runs = runs[self.filter.integrations(runs["field"], runs["band"], runs["scan"], runs["time"])]
        if not len(self.runs) or not self.filter.baselines[tuple(self.pairs.T)].any():
            raise PscError(f"the selection matches no data in {self.path}: widen it; `psc inspect` lists what is there")
        for band in self.bands:
            if "?" in band.correlations:
                raise PscError(
                    f"spectral window {band.spw} holds correlations other than circular, linear or Stokes I: "
                    "leave it out with --spw"
                )
            if not (band.frequencies > 0).all():
                raise PscError(f"spectral window {band.spw} has frequencies of zero or less: leave it out with --spw")

    @property
    def members(self) -> "tuple[MeasurementSet, ...]":
        """The sets on disk that this one stands for."""
        return (self,)

    def home(self, band: Band) -> "tuple[MeasurementSet, Band]":
        """The one of `members` that holds a band's rows, and that band as it numbers it."""
        return self, band

    @property
    def fields(self) -> list[Field]:
        """The selected fields."""
        return [self.metadata.fields[number] for number in np.unique(self.runs["field"])]

    @property
    def bands(self) -> list[Band]:
        """The selected bands."""
        return [self.metadata.bands[number] for number in np.unique(self.runs["band"])]

    @property
    def edges(self) -> tuple[float, float]:
        """The lowest and highest frequency of the selected bands, with all their channels."""
        lows, highs = zip(*(band.edges() for band in self.bands), strict=True)
        return min(lows), max(highs)

    def selected_edges(self, band: Band) -> tuple[float, float]:
        """The lowest and highest frequency that a band's selected channels cover."""
        channels = np.flatnonzero(self.filter.channels[band.id])
        return band.edges(slice(channels[0], channels[-1] + 1))

    @property
    def selected_frequencies(self) -> np.ndarray:
        """The middle of every selected channel, band by band."""
        return np.concatenate([band.frequencies[self.filter.channels[band.id]] for band in self.bands])

    @cached_property
    def active(self) -> np.ndarray:
        """The antennas that have rows; the ANTENNA table may list more."""
        return np.unique(self.pairs)

    @cached_property
    def history(self) -> list[ProcessingStep]:
        """As it was when first asked for."""
        return read_history(self.storage.subtables)

    @property
    def selected_antennas(self) -> np.ndarray:
        """Those of `active` that are on a selected baseline."""
        return np.unique(self.pairs[self.filter.baselines[tuple(self.pairs.T)]])

    def field_times(self, field: int) -> np.ndarray:
        """Every time at which a field was observed, selected or not."""
        return np.unique(self.all_runs["time"][self.all_runs["field"] == field])

    def middle_angle(self, field: Field) -> float:
        """How far the first active dish is turned on the sky at the field's middle integration."""
        times = self.field_times(field.id)
        angles = self.metadata.antennas.dish_angles(times[[len(times) // 2]], field.pointing_axes)
        return float(angles[0, self.active[0]])

    def pieces(self, samples: int, *, everything: bool = False, threads: int = 1) -> list[Piece]:
        """The selected integrations (or `everything`) with all their channels, in the order of the file.

        The pieces are a little shorter if that keeps all of `threads` busy to the end.
        """
        pieces = [
            piece
            for runs in index.grouped(self.all_runs if everything else self.runs, "field", "band")
            for piece in index.cut(runs, slice(0, len(self.metadata.bands[runs["band"][0]].frequencies)), samples)
        ]
        if len(pieces) > threads and (idle := -len(pieces) % threads):
            total = sum(int(piece.runs["count"].sum()) * piece.channels.stop for piece in pieces)
            return self.pieces(int(total / (len(pieces) + idle - 0.5)), everything=everything)
        return sorted(pieces, key=lambda piece: piece.runs["row"][0])

    def chunk(self, piece: Piece) -> Chunk:
        """Read the coordinates of a piece."""
        rows = piece.rows
        band = self.metadata.bands[piece.band]
        with self.cells(rows) as (table, span):
            first, second, uvw, durations = (
                table.getcol(name, *span) for name in ("ANTENNA1", "ANTENNA2", "UVW", "INTERVAL")
            )
        durations = self.timing.durations(durations)
        times, heads = np.unique(np.repeat(piece.runs["time"], piece.runs["count"]), return_index=True)
        selected = self.filter.samples(band, piece.channels, (first, second), uvw)
        field = self.metadata.fields[piece.field]
        bounds = np.append(heads, len(rows))
        return Chunk(field, band, piece.channels, rows, first, second, uvw, durations, times, bounds, selected)

    def baselines(self, runs: np.ndarray, rows: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """UVW and INTERVAL of `runs`, about that many `rows` at a time."""
        for piece in index.cut(runs, slice(0, 1), rows) if len(runs) else ():
            with self.cells(piece.rows) as (table, span):
                columns = table.getcol("UVW", *span), self.timing.durations(table.getcol("INTERVAL", *span))
            yield columns

    def ends(self, rows: np.ndarray) -> np.ndarray:
        """ANTENNA1 and ANTENNA2 (row, 2)."""
        with self.cells(rows) as (table, span):
            return np.stack([table.getcol(f"ANTENNA{end}", *span) for end in (1, 2)], axis=1)

    def cell(self, column: str, row: int) -> np.ndarray | None:
        """None if the column is missing, or has nothing in that row."""
        with CASACORE:
            defined = self.has(column) and self.table.iscelldefined(column, int(row))
            return self.table.getcell(column, int(row)) if defined else None

    @contextmanager
    def cells(self, rows: np.ndarray) -> Iterator[tuple[Table, tuple[int, int]]]:
        """A table, and the first row and the count in it, that stand for `rows`. Holds casacore's lock."""
        with CASACORE:
            if (np.diff(rows) == 1).all():
                yield self.table, (int(rows[0]), len(rows))
            else:
                with self.table.selectrows(rows) as subset:
                    yield subset, (0, len(rows))

    def read(self, column: str, chunk: Chunk, dtype: type = np.complex64) -> np.ndarray:
        """The cells (row, channel, correlation) of a column. A set without FLAG has nothing flagged."""
        channels = chunk.channels
        count = len(chunk.band.correlations)
        out: np.ndarray = np.empty((len(chunk.rows), channels.stop - channels.start, count), dtype)
        with self.cells(chunk.rows) as (table, span):
            try:
                corners = [channels.start, 0], [channels.stop - 1, count - 1]
                if out.shape[1] < len(chunk.band.frequencies) and self.has(column):
                    # For a slice of its channels, casacore would keep a tiled column's every row in its cache.
                    self.table.setmaxcachesize(column, _CACHE_MEGABYTES)
                if column == "FLAG" and not self.has(column):
                    out[:] = False
                elif not self._is_defined(column, chunk.rows):  # casacore would crash on a tiled column
                    raise RuntimeError("it has no cells there, as after a concat")
                elif table.coldatatype(column) in ("dcomplex", "double"):
                    out[:] = table.getcolslice(column, *corners, [], *span)
                elif out.shape[1] == len(chunk.band.frequencies):
                    table.getcolnp(column, out, *span)
                else:
                    table.getcolslicenp(column, out, *corners, [], *span)
            except RuntimeError as error:
                raise PscError(
                    f"cannot read {column} of {self.path} from row {chunk.rows[0]} ({error}): "
                    "write the column again, or select other data"
                ) from None
        return out

    def _is_defined(self, column: str, rows: np.ndarray) -> bool:
        probes = np.append(rows[:: 1 + len(rows) // _PROBED_ROWS], rows[-1])
        return all(self.table.iscelldefined(column, row) for row in probes.tolist())

    def usable_rows(self, chunk: Chunk) -> np.ndarray:
        """The cross-correlations that have finite UVW and no FLAG_ROW."""
        usable = (chunk.antenna1 != chunk.antenna2) & np.isfinite(chunk.uvw).all(axis=1)
        with self.cells(chunk.rows) as (table, span):
            return usable & ~table.getcol("FLAG_ROW", *span) if self.has("FLAG_ROW") else usable

    def has(self, column: str) -> bool:
        with CASACORE:
            return column in self.table.colnames()

    def require(self, column: str) -> None:
        """Refuse a column that does not hold finished visibilities."""
        columns = self.visibility_columns()
        if column not in columns and self.has("FLOAT_DATA") and (column == "FLOAT_DATA" or not columns):
            raise PscError(f"{self.path} holds FLOAT_DATA, a single dish's powers: psc needs complex visibilities")
        if column not in columns:
            raise PscError(f"{self.path} has no visibility column {column}: it has {', '.join(columns) or 'none'}")
        if INCOMPLETE in self.table.colkeywordnames(column):
            raise PscError(f"{column} of {self.path} is half written: run the command that was writing it again")

    def visibility_columns(self) -> list[str]:
        return [name for name in self.table.colnames() if self.table.coldatatype(name) in ("complex", "dcomplex")]

    def add_history(self, message: str) -> None:
        """Record the run in HISTORY. The set must be open for writing."""
        if not is_table(self.storage.subtables / "HISTORY"):
            return
        with CASACORE, open_table(self.storage.subtables / "HISTORY", write=True, timeout=10, small=True) as history:
            row = history.nrows()
            now = mjd_seconds(datetime.now(UTC))
            history.addrows(1)
            entry = {"TIME": now, "OBSERVATION_ID": -1, "MESSAGE": message, "PRIORITY": "NORMAL"}
            entry |= {"ORIGIN": f"psc {__version__}", "APPLICATION": "psc", "CLI_COMMAND": [command_line()]}
            for column, value in (entry | {"APP_PARAMS": [""]}).items():
                history.putcell(column, row, value)


def command_line() -> str:
    """How this process was started."""
    return shlex.join([Path(sys.argv[0]).name, *sys.argv[1:]])


@contextmanager
def open_set(
    path: str | Path, selection: Selection = Selection(), *, write: bool = False, timeout: float = 0
) -> Iterator[MeasurementSet]:
    """Open a set. A writer holds its lock until the end, having waited up to `timeout` seconds for it."""
    note_input(Path(path))
    with open_table(Path(path), write=write, timeout=timeout) as table:
        if write and is_table(history := Path(path, "HISTORY")):
            with write_lock(history, timeout):  # better to learn now than after the work that it is taken
                pass
        yield MeasurementSet(Path(path), table, selection)
