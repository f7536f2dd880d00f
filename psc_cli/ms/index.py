"""Where each integration lies in the main table, and how to cut that into pieces of bounded size."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from casacore.tables import table as Table

# Consecutive rows that share a time, field, band and scan. In a set sorted by time, that is one integration of a band.
RUN = np.dtype(
    [
        ("row", "i8"),
        ("count", "i4"),
        ("time", "f8"),
        ("interval", "f4"),
        ("field", "i4"),
        ("band", "i4"),
        ("scan", "i4"),
        ("observation", "i4"),
    ]
)
_COLUMNS = {"time": "TIME", "field": "FIELD_ID", "band": "DATA_DESC_ID", "scan": "SCAN_NUMBER"} | {
    "observation": "OBSERVATION_ID"
}
_ROWS_AT_ONCE = 1 << 18


@dataclass(frozen=True)
class Piece:
    """What one read fetches: some `channels` of `runs` of one field and band, in order of time."""

    runs: np.ndarray
    channels: slice

    @property
    def field(self) -> int:
        return int(self.runs["field"][0])

    @property
    def band(self) -> int:
        return int(self.runs["band"][0])

    @property
    def rows(self) -> np.ndarray:
        counts = self.runs["count"]
        return np.repeat(self.runs["row"] - (np.cumsum(counts) - counts), counts) + np.arange(counts.sum())


def scan_rows(table: Table, start: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """The runs of the rows from `start` onwards, and the distinct (ANTENNA1, ANTENNA2) pairs (n, 2) among them."""
    runs = [np.zeros(0, RUN)]
    pairs = np.zeros(0, np.int64)
    for first in range(start, table.nrows(), _ROWS_AT_ONCE):
        count = min(_ROWS_AT_ONCE, table.nrows() - first)
        values = {name: table.getcol(column, first, count) for name, column in _COLUMNS.items()}
        changes = np.any([column[1:] != column[:-1] for column in values.values()], axis=0)
        heads = np.flatnonzero(np.concatenate([[True], changes]))
        scanned = np.zeros(len(heads), RUN)
        scanned["row"] = first + heads
        scanned["count"] = np.diff(heads, append=count)
        scanned["interval"] = np.maximum.reduceat(table.getcol("INTERVAL", first, count), heads)
        for name, column in values.items():
            scanned[name] = column[heads]
        runs.append(scanned)
        antennas = np.stack([table.getcol(f"ANTENNA{end}", first, count) for end in (1, 2)], axis=1)
        pairs = np.union1d(pairs, antennas.view(np.int64))
    return np.concatenate(runs), pairs.view(np.int32).reshape(-1, 2)


def grouped(runs: np.ndarray, *keys: str) -> Iterator[np.ndarray]:
    """The runs that share each value of `keys`, in order of time."""
    runs = runs[np.lexsort([runs[key] for key in ("row", "time", *reversed(keys))])]
    changes = np.any([runs[key][1:] != runs[key][:-1] for key in keys], axis=0)
    if len(runs):
        yield from np.split(runs, np.flatnonzero(changes) + 1)


def cut(runs: np.ndarray, channels: slice, samples: int) -> Iterator[Piece]:
    """Pieces of about `samples` row-channels from runs of one field and band; whole integrations where they fit."""
    most = max(1, samples // (channels.stop - channels.start))
    parts = -(-runs["count"] // most)
    if parts.max() > 1:
        number = np.arange(parts.sum()) - np.repeat(np.cumsum(parts) - parts, parts)
        runs = np.repeat(runs, parts)
        parts = np.repeat(parts, parts)
        start = runs["count"] * number // parts
        stop = runs["count"] * (number + 1) // parts
        runs["row"] = runs["row"] + start
        runs["count"] = stop - start
    ends = np.cumsum(runs["count"], dtype=np.int64)
    size = ends[-1] / -(-ends[-1] // most)
    for part in np.split(runs, np.flatnonzero(np.diff((ends - runs["count"] / 2) // size)) + 1):
        yield Piece(part, channels)
