"""What all readers of lists share: columns of cells become numbers, and malformed rows are reported, not lost.

Readers work on blocks of rows and a column at a time, which is what makes a million rows take seconds.
"""

import gc
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from psc_cli import log
from psc_cli.errors import PscError
from psc_cli.sky import coordinates
from psc_cli.sky.model import Sources

MAX_BYTES = 2 * 10**9
MAX_ROWS = 10**7
MAX_TERMS = 20
_SHOWN = 5
_NAME_LENGTH = 64

Cells = Sequence[str] | np.ndarray


class ListRows:
    """Some rows of a file: their `places` in it, from 1, and their cells by column.

    A column is a list of stripped strings, or an array of numbers. Empty strings and masked numbers are blank.
    """

    def __init__(self, places: ArrayLike, columns: Mapping[str, Cells]) -> None:
        self.places = np.asarray(places, int)
        self.columns = dict(columns)
        self.bad = np.zeros(len(self), bool)
        self.faults: dict[int, str] = {}  # by place: the first few of each kind

    def __len__(self) -> int:
        return len(self.places)

    def __contains__(self, name: str) -> bool:
        return name in self.columns

    def reject(self, which: ArrayLike, reason: str, cells: Cells | None = None) -> None:
        """Mark rows as malformed. Each one's cell takes the place of `{}` in the reason."""
        fresh = np.asarray(which, bool) & ~self.bad
        if not fresh.any():
            return
        for row in np.flatnonzero(fresh)[:_SHOWN]:
            cell = "{}" if cells is None else str(cells[row])
            self.faults[self.places[row]] = cell[:200] if reason == "{}" else reason.replace("{}", cell[:60])
        self.bad |= fresh

    def without(self, which: np.ndarray) -> "ListRows":
        """The other rows, with their faults. All columns must be text."""
        keep = (~which).tolist()
        rows = ListRows(
            self.places[~which], {name: list(compress(cells, keep)) for name, cells in self.columns.items()}
        )
        rows.bad = self.bad[~which]
        rows.faults = dict.fromkeys(rows.places[rows.bad][:_SHOWN].tolist(), next(iter(self.faults.values()), ""))
        return rows

    def text(self, name: str) -> list[str]:
        cells = self.columns.get(name, [""] * len(self))
        return [str(cell).strip() for cell in cells.tolist()] if isinstance(cells, np.ndarray) else list(cells)

    def given(self, name: str) -> np.ndarray:
        """Which cells are not blank."""
        cells = self.columns.get(name)
        if isinstance(cells, np.ndarray):
            return ~np.ma.getmaskarray(cells)
        if not cells or not any(cells):
            return np.zeros(len(self), bool)
        return np.ones(len(self), bool) if all(cells) else np.fromiter(map(bool, cells), bool, len(self))

    def number(self, name: str, default: float | None = None) -> np.ndarray:
        """Finite numbers. A blank is the default, and without one it is a fault."""
        return self._parsed(name, default, floats, "a finite number")

    def right_ascension(self, name: str) -> np.ndarray:
        return self._parsed(name, None, coordinates.right_ascensions, "an angle")

    def declination(self, name: str) -> np.ndarray:
        return self._parsed(name, None, coordinates.declinations, "an angle")

    def sexagesimal(self, whole: str, minutes: str, seconds: str) -> np.ndarray:
        """Hours or degrees from up to three columns. The first has the sign, even if it is -0."""
        first = self.number(whole)
        size = np.abs(first)
        for name, fraction in (minutes, 60), (seconds, 3600):
            if name in self:
                part = self.number(name)
                self.reject((part < 0) | (part > 60), f"{name} is {{}}, which is not from 0 to 60", part)
                size += part / fraction
        return np.copysign(size, first)

    def choice(self, name: str, words: Mapping[str, bool], expected: str) -> np.ndarray:
        """The meaning of each cell among lower-case `words`."""
        cells = self.text(name)
        meaning = {cell: words.get(cell.lower(), -1) for cell in set(cells)}
        values = np.fromiter(map(meaning.__getitem__, cells), int, len(self))
        self.reject(values < 0, f"{name} is '{{}}', where psc knows only {expected}", cells)
        return values > 0

    def _parsed(self, name: str, default: float | None, parse: Callable[[Any], np.ndarray], kind: str) -> np.ndarray:
        given = self.given(name)
        values = np.full(len(self), default or 0.0)
        if default is None:
            self.reject(~given, f"{name} is missing")
        if given.any():
            cells = self.columns[name]
            values[given] = parse(cells[given] if isinstance(cells, np.ndarray) else list(filter(None, cells)))
            if (wrong := ~np.isfinite(values)).any():
                comma = wrong & ["," in cell for cell in self.text(name)]
                self.reject(comma, f"{name} is '{{}}', but numbers need a decimal point and no commas", cells)
                self.reject(wrong, f"{name} is '{{}}', which is not {kind}", cells)
                values[wrong] = 0
        return values

    def sources(
        self,
        names: Sequence[str],
        position: tuple[np.ndarray, np.ndarray],
        stokes: Sequence[np.ndarray],
        reference: np.ndarray,
        spectrum: np.ndarray,
        shape: Sequence[np.ndarray],
        *,
        logarithmic: ArrayLike = True,
        rotation: ArrayLike = 0.0,
        absolute: ArrayLike = True,
    ) -> "Block":
        """The rows as components, after the checks that hold in every format. A reference of 0 means none."""
        ra, dec = position
        rotation = np.full(len(self), rotation, float)
        logarithmic = np.full(len(self), logarithmic, bool)
        self.reject(np.abs(dec) > np.pi / 2 + 1e-12, "the declination is beyond a pole")
        self.reject(np.abs(ra) > 2 * np.pi + 1e-9, "the right ascension is beyond 24 hours")
        self.reject((shape[0] < 0) | (shape[1] < 0), "an axis has a negative length")
        self.reject((reference <= 0) & spectrum.any(axis=1), "a spectral index needs a reference frequency")
        turning = (rotation != 0) & ((stokes[1] != 0) | (stokes[2] != 0))
        self.reject((reference <= 0) & turning, "a rotation measure needs a reference frequency")
        labels = [name[:_NAME_LENGTH] or f"s{place}" for name, place in zip(names, self.places.tolist(), strict=True)]
        ellipses = np.stack(shape, axis=1)
        ellipses[~ellipses[:, :2].any(axis=1)] = 0
        reference = np.where(reference > 0, reference, 1e9)
        spectra = (reference, spectrum, logarithmic)
        north = np.asarray(absolute, bool) & ellipses.any(axis=1)
        every = Sources(np.array(labels, str), ra, dec, np.stack(stokes, 1), *spectra, ellipses, rotation, north)
        return every.take(~self.bad), self


Block = tuple[Sources, ListRows]


def floats(cells: Cells) -> np.ndarray:
    """Numbers, and NaN for cells that are none."""
    with suppress(ValueError):
        return np.array(cells, float) if isinstance(cells, np.ndarray) else np.fromiter(map(float, cells), float)
    values = np.full(len(cells), np.nan)
    for row, cell in enumerate(cells):
        with suppress(ValueError):
            values[row] = float(cell.replace("\N{MINUS SIGN}", "-"))
    return values


def from_natural_logarithms(spectrum: np.ndarray) -> np.ndarray:
    """The terms (row, term) of an index `c0 + c1 ln(x) + ...`, for base-10 logarithms."""
    return spectrum * np.log(10) ** np.arange(spectrum.shape[1])


def check_size(path: Path, *, size: int = 0, rows: int = 0) -> None:
    """Refuse a list of too many bytes or rows."""
    if size > MAX_BYTES:
        raise PscError(
            f"{path} holds {size / 1e9:.1f} GB, and a list may hold {MAX_BYTES / 1e9:g}: cut it to the field"
        )
    if rows > MAX_ROWS:
        raise PscError(f"{path} has {rows:,} rows, and a list may have {MAX_ROWS:,}: cut it to the field")


@contextmanager
def _without_cycle_collection() -> Iterator[None]:
    """Rows make millions of lists but no cycles, and looking for those would take a quarter of the time."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


@_without_cycle_collection()
def collect(path: Path, blocks: Iterable[Block], skip_bad_rows: bool, place: str = "line") -> Sources:
    """All the blocks as one list. Malformed rows refuse it, or are left out with a warning."""
    lists = []
    faults = []
    skipped = 0
    for sources, rows in blocks:
        lists.append(sources)
        skipped += int(rows.bad.sum())
        faults += [f"{path}, {place} {number}: {reason}" for number, reason in sorted(rows.faults.items())[:_SHOWN]]
        if faults and not skip_bad_rows:
            raise PscError(f"{faults[0]}; correct the {place}, or leave such rows out with --skip-bad-rows")
    if not any(map(len, lists)):
        cause = f"{faults[0]}, and no row is sound" if faults else f"{path} lists no components"
        raise PscError(f"{cause}: give a sky model with at least one component")
    for fault in faults[:_SHOWN]:
        log.warning("%s; skipped", fault)
    if skipped:
        log.warning("%s: skipped %d malformed row%s in all", path, skipped, "s" if skipped > 1 else "")
    return Sources.joined(lists)
