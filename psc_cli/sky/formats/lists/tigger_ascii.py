"""Tigger's ASCII tables, as Tigger/Models/Formats/ASCII.py defines them."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from psc_cli.errors import PscError
from psc_cli.measures.units import spellings
from psc_cli.sky.formats.lists.lines import HEAD, line_blocks, line_number, separator, tabulated
from psc_cli.sky.formats.lists.rows import Block, ListRows, floats, from_natural_logarithms

_FORMAT = re.compile(r'^[ \t"]*#[ \t]*format[ \t]*:(.*)', re.IGNORECASE | re.MULTILINE)
_DEFAULT = "name ra_h ra_m ra_s dec_d dec_m dec_s i q u v spi rm emaj_s emin_s pa_d freq0 tags..."
_DEFAULT_ROW = re.compile(r"\s*\S+(\s+[-+]?\d+\s+\d+\s+[\d.]+){2}\s+[-+.\d]")
_SAGECAL = re.compile(r"^\s*#.*(sagecal|\beX\W+eY\W+eP\b|extent_X)", re.IGNORECASE | re.MULTILINE)
_SUFFIXES = {"rad": "rad", "d": "deg", "h": "hour", "m": "arcmin", "s": "arcsec"}
_RADIANS = {suffix: spellings("angle")[unit] for suffix, unit in _SUFFIXES.items()}


def has_format(text: str) -> bool:
    return bool(_FORMAT.search(text, 0, HEAD))


def is_tigger_ascii(text: str) -> bool:
    """Whether it has a format line, or starts with a row in Tigger's default order."""
    first = next((lines[0] for _, lines in line_blocks(text[:HEAD])), "")
    return has_format(text) or bool(_DEFAULT_ROW.match(first))


def is_sagecal(text: str) -> bool:
    """SAGECal's rows look like Tigger's default ones, but have sizes in radians, and perhaps three spectral terms."""
    first = next((lines[0] for _, lines in line_blocks(text[:HEAD])), "")
    if has_format(text) or not _DEFAULT_ROW.match(first):
        return False
    cells = first.split()
    return bool(_SAGECAL.search(text, 0, HEAD)) or (len(cells) == 19 and floats(cells[-1:])[0] > 1e6)


def read_tigger_ascii(path: Path, text: str) -> Iterator[Block]:
    header = _FORMAT.search(text, 0, HEAD)
    spec = (header[1] if header else _DEFAULT).lower().strip(' \t,;"')
    mark = (separator(spec) or "").strip() or None
    names = [name.strip() for name in spec.split(mark)]
    for wanted in ("i",), ("ra_h", "ra_d", "ra_rad"), ("dec_d", "dec_rad"):
        if not set(wanted) & set(names):
            line = line_number(text, header.start() if header else 0)
            raise PscError(f"{path}, line {line}: the format names no column {' or '.join(wanted)}; add it")
    keep = len(names) if names[-1].endswith("...") else None
    first_reference = 0.0
    for places, lines in line_blocks(text):
        rows = tabulated(places, [line.partition("#")[0].split(mark)[:keep] for line in lines], names)
        reference = rows.number("freq0", 0)
        given = rows.given("freq0")
        first_reference = first_reference or reference[given][:1].sum()  # Tigger's default for rows without one
        yield _block(rows, np.where(given, reference, first_reference))


def _block(rows: ListRows, reference: np.ndarray) -> Block:
    position = _coordinate(rows, "ra"), _coordinate(rows, "dec")
    stokes = [rows.number("i"), *(rows.number(name, 0) for name in "quv")]
    if "pol_frac" in rows:
        cells = rows.text("pol_frac")
        rows.columns["pol_frac"] = [cell.removesuffix("%") for cell in cells]
        fraction = rows.number("pol_frac", 0) / [100 if cell.endswith("%") else 1 for cell in cells]
        linear = stokes[0] * fraction * np.exp(2j * _angle(rows, "pol_pa"))
        stokes[1:3] = linear.real, linear.imag
    terms = max((k for k in range(2, 10) if f"spi{k}" in rows), default=1)
    spectrum = np.stack([rows.number(f"spi{k}" if k > 1 else "spi", 0) for k in range(1, terms + 1)], axis=1)
    rows.reject((_angle(rows, "sbetal") != 0) | (_angle(rows, "sbetam") != 0), "psc cannot predict shapelets")
    shape = [_angle(rows, name) for name in ("emaj", "emin", "pa")]
    spectrum = from_natural_logarithms(spectrum)
    rotation = rows.number("rm", 0)
    return rows.sources(rows.text("name"), position, stokes, reference, spectrum, shape, rotation=rotation)


def _angle(rows: ListRows, name: str) -> np.ndarray:
    unit = next((unit for unit in _RADIANS if f"{name}_{unit}" in rows), "rad")
    return rows.number(f"{name}_{unit}", 0) * _RADIANS[unit]


def _coordinate(rows: ListRows, name: str) -> np.ndarray:
    unit = next(unit for unit in _RADIANS if f"{name}_{unit}" in rows)
    value = rows.sexagesimal(f"{name}_{unit}", f"{name}_m", f"{name}_s")
    if f"{name}_sign" in rows:
        value = np.abs(value) * [-1 if cell.startswith("-") else 1 for cell in rows.text(f"{name}_sign")]
    return value * _RADIANS[unit]
