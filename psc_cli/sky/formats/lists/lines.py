"""From the text of a list to blocks of rows."""

import re
from collections.abc import Iterator, Sequence
from itertools import zip_longest

from psc_cli.sky.formats.lists.rows import ListRows

_BLOCK = 2**16  # characters; small blocks keep the cells in the processor's cache
_CONTENT = re.compile(r"[\s,;]*+[^#]")
HEAD = 2**18  # the characters within which a file must say what it is


def line_number(text: str, offset: int) -> int:
    return text.count("\n", 0, offset) + 1


def line_blocks(text: str, start: int = 0, stop: int | None = None) -> Iterator[tuple[list[int], list[str]]]:
    """Line numbers and lines from `start` to `stop`, without comments and lines that hold only separators."""
    first = line_number(text, start)
    stop = len(text) if stop is None else stop
    while start < stop:
        end = text.find("\n", start + _BLOCK, stop)
        end = stop if end < 0 else end
        lines = text[start:end].split("\n")
        kept = [row for row, match in enumerate(map(_CONTENT.match, lines)) if match]
        if kept:
            yield [first + row for row in kept], [lines[row] for row in kept]
        start = end + 1
        first = first + len(lines)


def separator(header: str) -> str | None:
    """What parts the names in a header; None for runs of white space."""
    return max(",;|\t", key=header.strip(" ").count) if re.search(r"[,;|\t]", header.strip()) else None


def tabulated(places: Sequence[int], cells: Sequence[Sequence[str]], names: Sequence[str], strip: str = "") -> ListRows:
    """Split lines as columns. Short rows end in blanks; of two columns with one name, the last counts."""
    columns = [list(map(str.strip, column)) for column in zip_longest(*cells, fillvalue="")]
    if strip:
        columns = [[cell.strip(strip) for cell in column] for column in columns]
    columns += [[""] * len(places)] * (len(names) - len(columns))
    rows = ListRows(places, dict(zip(names, columns, strict=False)))
    if extra := columns[len(names) :]:
        rows.reject(list(map(any, zip(*extra, strict=True))), f"it has more cells than the {len(names)} named columns")
    return rows
