"""Several Measurement Sets, read as one observation."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from psc_cli.errors import UsageError
from psc_cli.ms import index
from psc_cli.ms.dataset import Chunk, MeasurementSet, open_set
from psc_cli.ms.index import Piece
from psc_cli.ms.joining import joined
from psc_cli.ms.subtables.metadata import Band
from psc_cli.options import Selection

Paths = str | Path | Sequence[str | Path]


class SetGroup(MeasurementSet):
    """The sets' selections together, with antennas, fields and bands numbered as `numbers` says.

    Rows keep their own set's numbers. It has no table: whatever reads cells or writes goes to one of `members`.
    """

    def __init__(self, sets: Sequence[MeasurementSet]) -> None:
        self._sets = tuple(sets)
        self.path = sets[0].path
        self.selection = sets[0].selection
        self.metadata, self.numbers = joined(sets)
        self._set_of = np.repeat(np.arange(len(sets)), [len(numbers.bands) for numbers in self.numbers])
        self.all_runs = np.concatenate([self._renumbered(k, ms.all_runs) for k, ms in enumerate(sets)])
        self.runs = np.concatenate([self._renumbered(k, ms.runs) for k, ms in enumerate(sets)])
        pairs = [numbers.antennas[ms.pairs] for ms, numbers in zip(sets, self.numbers, strict=True)]
        self.pairs = np.unique(np.concatenate(pairs), axis=0)
        baselines = np.zeros([len(self.metadata.antennas)] * 2, bool)
        for ms, member_pairs in zip(sets, pairs, strict=True):
            baselines[tuple(member_pairs[ms.filter.baselines[tuple(ms.pairs.T)]].T)] = True
        fields = np.isin(np.arange(len(self.metadata.fields)), self.runs["field"])
        channels = tuple(mask for ms in sets for mask in ms.filter.channels)
        self.filter = replace(sets[0].filter, fields=fields, channels=channels, baselines=baselines | baselines.T)

    def _renumbered(self, number: int, runs: np.ndarray) -> np.ndarray:
        runs = runs.copy()
        numbers = self.numbers[number]
        runs["field"] = numbers.fields[runs["field"]]
        runs["band"] = numbers.bands[runs["band"]]
        return runs

    @property
    def members(self) -> tuple[MeasurementSet, ...]:
        return self._sets

    def home(self, band: Band) -> tuple[MeasurementSet, Band]:
        number = self._set_of[band.id]
        return self._sets[number], self._sets[number].metadata.bands[band.id - self.numbers[number].bands[0]]

    def chunk(self, piece: Piece) -> Chunk:
        number = int(self._set_of[piece.band])
        band = self.metadata.bands[piece.band]
        runs = piece.runs.copy()
        ms, own_band = self.home(band)
        antennas, fields, *_ = self.numbers[number]
        runs["field"] = np.argmax(fields == piece.field)
        runs["band"] = own_band.id
        home_chunk = ms.chunk(Piece(runs, piece.channels))
        field = self.metadata.fields[piece.field]
        first = antennas[home_chunk.antenna1]
        second = antennas[home_chunk.antenna2]
        return replace(home_chunk, field=field, band=band, antenna1=first, antenna2=second, source=(number, home_chunk))

    def baselines(self, runs: np.ndarray, rows: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for band_runs in index.grouped(runs, "band"):
            yield from self._sets[self._set_of[band_runs["band"][0]]].baselines(band_runs, rows)

    def has(self, column: str) -> bool:
        return all(ms.has(column) for ms in self._sets)

    def require(self, column: str) -> None:
        for ms in self._sets:
            ms.require(column)


def listed(paths: Paths) -> list[Path]:
    """One path or several, none of them twice."""
    named = [Path(paths)] if isinstance(paths, str | Path) else list(map(Path, paths))
    if not named:
        raise UsageError("no Measurement Set is named: give one or more")
    seen = set()
    for path in named:
        if path.resolve() in seen:
            raise UsageError(f"{path} is named twice: give each set once")
        seen.add(path.resolve())
    return named


@contextmanager
def open_each(paths: Paths, selection: Selection, *, write: bool, timeout: float) -> Iterator[list[MeasurementSet]]:
    """Open all the sets or none. All runs take the locks in the same order, so that no two wait for each other."""
    named = listed(paths)
    with ExitStack() as stack:
        opened = {
            path: stack.enter_context(open_set(path, selection, write=write, timeout=timeout))
            for path in sorted(named, key=Path.resolve)
        }
        yield [opened[path] for path in named]


@contextmanager
def open_sets(
    paths: Paths, selection: Selection = Selection(), *, write: bool = False, timeout: float = 0
) -> Iterator[MeasurementSet]:
    """One set as it is, or several as a `SetGroup`."""
    with open_each(paths, selection, write=write, timeout=timeout) as sets:
        yield sets[0] if len(sets) == 1 else SetGroup(sets)
