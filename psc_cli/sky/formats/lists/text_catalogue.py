"""Catalogues in text: CSV and its relatives, VizieR's tables, ECSV, and PyBDSF's ASCII lists."""

import csv
import re
from collections.abc import Iterator
from pathlib import Path

from psc_cli.errors import PscError
from psc_cli.sky.formats.lists.catalogue import CatalogueColumns, Heading, has_positions
from psc_cli.sky.formats.lists.lines import HEAD, line_blocks, separator, tabulated
from psc_cli.sky.formats.lists.rows import Block

_FREQUENCY = re.compile(r"#\s*Reference frequency.*?:\s*(\d+\.?\d*(?:e[-+]?\d+)?)\s*Hz", re.IGNORECASE)
_EQUINOX = re.compile(r"#\s*Equinox\s*:\s*[JB]?(\d{4})", re.IGNORECASE)
_ECSV_UNIT = re.compile(r"# - \{name: ['\"]?(.+?)['\"]?, unit: ['\"]?([^,}'\"]+)")
_DASHES = re.compile(r"[-\s,;|]*-[-\s,;|]*")


def is_text_catalogue(text: str) -> bool:
    return _header(text) is not None


def read_text_catalogue(path: Path, text: str) -> Iterator[Block]:
    """Whatever is above the header is a title or a comment."""
    start, end, names, mark = _header(text) or (0, 0, [], None)
    above = text[:start]
    units = dict.fromkeys(names, "")
    units |= {name: unit for name, unit in _ECSV_UNIT.findall(above) if name in units}
    below = text[end + 1 : end + HEAD].split("\n", 2)[:2]
    for count, line in enumerate(below, 1):  # VizieR rules off the header, and puts units above the rule
        if _DASHES.fullmatch(line):
            units |= dict(zip(names, map(str.strip, _split(below[0], mark)), strict=False)) if count == 2 else {}
            end += sum(len(line) + 1 for line in below[:count])
            break
    frequency = _FREQUENCY.search(above)
    equinox = _EQUINOX.search(above)
    frame = f"the equinox of {equinox[1]}" if equinox and equinox[1] != "2000" else ""
    columns = CatalogueColumns(path, Heading(units, float(frequency[1]) if frequency else 0, frame))
    for name in columns.names.values():
        if names.count(name) > 1:
            raise PscError(f"{path} has two columns named {name}: remove or rename one")
    for places, lines in line_blocks(text, end):
        cells = [_split(line, mark) for line in lines]
        rows = tabulated(places, cells, names)
        rows.reject([len(row) < len(names) for row in cells], f"it has fewer cells than the {len(names)} named columns")
        yield columns.block(rows)


def _header(text: str) -> tuple[int, int, list[str], str | None] | None:
    """The start, end, names and separator of the line that names the columns, which may be the last comment."""
    header = None
    for line in re.finditer(r".+", text[:HEAD]):
        content = line[0].strip(" ")
        comment = content.startswith("#")
        content = content.lstrip("# ")
        if not content.strip(" \t,;"):
            continue
        mark = separator(content)
        names = [name.strip() for name in _split(content, mark)]
        while names and not names[-1]:
            names.pop()
        if has_positions(names):
            header = line.start(), line.end(), names, mark
        if header and not comment:
            break
    return header


def _split(line: str, mark: str | None) -> list[str]:
    if '"' not in line or len(line) > csv.field_size_limit():
        return line.split(mark)
    return next(csv.reader([line if mark else line.strip()], delimiter=mark or " ", skipinitialspace=True))
