"""Reading WSClean and BBS (makesourcedb) source lists."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np

from psc_cli import log
from psc_cli.errors import PscError
from psc_cli.measures.units import ARCSEC, LIGHT_SPEED
from psc_cli.sky.formats.lists.lines import HEAD, line_blocks, line_number, tabulated
from psc_cli.sky.formats.lists.rows import MAX_TERMS, Block, ListRows, floats
from psc_cli.sky.model import Sources

_FORMAT = re.compile(r'[\s"]*(?:#?\s*format\s*=(.*)|#?\s*\((.*)\)\s*=\s*format[\s,;"]*)', re.IGNORECASE)
_COLUMN = re.compile(
    r"""(\w+(?::\d+)?)(?: *= *(fixed)?(\[[^\]]*\]|'[^']*'|"[^"]*"|[^\s,;]*))? *([^\w\s]|\t|)""", re.IGNORECASE
)
_ENCLOSED = re.compile(r"""(\[[^\]\n]*\]|'[^'\n]*'|"[^"\n]*")""")
_BARE = re.compile(r"[-+]?(?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d++)?")
_JOINER = "\0"  # stands for separators within brackets and quotes; `read_text` lets none through
_NAMES = """Name Type Patch RefType Ra Dec Rah Rad Ram Ras Dech Decd Decm Decs I Q U V SpectralIndex LogarithmicSI
ReferenceFrequency MajorAxis MinorAxis Orientation RotationMeasure PolarizedFraction PolarizationAngle
ReferenceWavelength OrientationIsAbsolute Category Dummy IShapelet QShapelet UShapelet VShapelet SpectralIndexDegree"""
_SPELLING = {name.lower(): name for name in _NAMES.split()}
_TRUTH = dict.fromkeys(("", "true", "t", "1"), True) | dict.fromkeys(("false", "f", "0"), False)


def is_bbs(text: str) -> bool:
    """Whether it has a format line near its start."""
    return any(_format_lines(text[:HEAD]))


def read_bbs(path: Path, text: str) -> Iterator[Block]:
    """Each format line names the columns of the rows below it, so that lists may be concatenated."""
    formats = list(_format_lines(text))
    for places, _ in line_blocks(text, 0, formats[0][0]):
        rows = ListRows(places, {})
        rows.reject(np.ones(len(rows)), "it comes before the `Format = ...` line")
        yield _block(rows)
    stops = [start for start, _, _ in formats[1:]] + [len(text)]
    for (_, end, spec), stop in zip(formats, stops, strict=True):
        columns = _COLUMN.findall(spec)
        names = [_SPELLING.get(name.lower(), name.lower()) for name, *_ in columns]
        for wanted in ("Ra", "Rah", "Rad"), ("Dec", "Decd", "Dech"), ("I",):
            if not set(wanted) & set(names):
                raise PscError(f"{path}, line {line_number(text, end)}: the format names no column {wanted[0]}; add it")
        if unknown := [name for name, *_ in columns if name.lower().partition(":")[0] not in _SPELLING]:
            log.warning("%s, line %d: ignoring unknown columns: %s", path, line_number(text, end), ", ".join(unknown))
        stored = [(name, mark) for name, (_, fixed, _, mark) in zip(names, columns, strict=True) if not fixed]
        marks = {mark for _, mark in stored[:-1]}
        for places, lines in line_blocks(text, end, stop):
            rows = _rows(places, lines, [name for name, _ in stored], marks)
            for name, (_, _, value, _) in zip(names, columns, strict=True):
                if default := value.strip("'\" "):
                    rows.columns[name] = [cell or default for cell in rows.text(name)]
            yield _block(_without_patches(rows))


def _format_lines(text: str) -> Iterator[tuple[int, int, str]]:
    """Where each starts and ends, and what it says."""
    end = -1
    for word in sorted([*re.finditer("ormat", text), *re.finditer("ORMAT", text)], key=re.Match.start):
        if word.start() > end:
            start = text.rfind("\n", 0, word.start()) + 1
            end = text.find("\n", word.end()) % (len(text) + 1)
            if match := _FORMAT.fullmatch(text, start, end):
                yield start, end, match[1] or match[2] or ""


def _rows(places: list[int], lines: list[str], names: list[str], marks: set[str]) -> ListRows:
    """Split lines at the separators that the format uses, of which the empty one is white space."""
    pieces = _ENCLOSED.split("\n".join(lines))
    if len(pieces) > 1:
        enclosed = "\n".join(pieces[1::2])
        for mark in ",; \t#":
            enclosed = enclosed.replace(mark, _JOINER)
        pieces[1::2] = enclosed.split("\n")
        if "'" in enclosed or '"' in enclosed:
            pieces[1::2] = [piece.strip(f"'\"{_JOINER}") or (_JOINER if "" in marks else "") for piece in pieces[1::2]]
    whole = "".join(pieces)
    lines = (re.sub("#.*", "", whole) if "#" in whole else whole).split("\n")
    if len(marks) == 1:
        only = next(iter(marks)) or None
        cells = [line.split(only) for line in lines]
    else:
        either = re.compile(rf"\s*[{re.escape(''.join(marks) or ',')}]\s*" + (r"|\s+" if "" in marks else ""))
        cells = [either.split(line.strip(" ")) for line in lines]
    rows = tabulated(places, cells, names, _JOINER if "" in marks else "")
    for name in ("Name", "Ra", "Dec") if _JOINER in whole else ():
        if name in rows and _JOINER in "".join(rows.columns[name]):
            rows.columns[name] = [cell.replace(_JOINER, " ") for cell in rows.text(name)]
    return rows


def _without_patches(rows: ListRows) -> ListRows:
    """A row with a patch but no name declares the patch, and is no component."""
    declares = rows.given("Patch") & ~rows.given("Name") & ("Name" in rows)
    return rows.without(declares) if declares.any() else rows


def _block(rows: ListRows) -> Block:
    gaussian = rows.choice("Type", {"": False, "point": False, "gaussian": True}, "POINT and GAUSSIAN")
    rows.choice("RefType", dict.fromkeys(("", "j2000", "icrs"), True), "J2000 and ICRS")
    position = _position(rows)
    stokes = [rows.number("I"), *(rows.number(name, 0) for name in "QUV")]
    spectrum = _spectrum(rows)
    logarithmic = rows.choice("LogarithmicSI", _TRUTH, "true and false")
    reference = rows.number("ReferenceFrequency", 0)
    shape = [rows.number(name, 0) * gaussian * ARCSEC for name in ("MajorAxis", "MinorAxis")]
    shape.append(np.radians(rows.number("Orientation", 0)))
    absolute = rows.choice("OrientationIsAbsolute", _TRUTH | {"": False}, "true and false")
    rotation = rows.number("RotationMeasure", 0)
    wavelength = rows.number("ReferenceWavelength", 0)
    fraction = rows.number("PolarizedFraction", 0)
    angle = rows.number("PolarizationAngle", 0)
    by_wavelength = (rotation != 0) & (fraction == 0) & ((stokes[1] != 0) | (stokes[2] != 0))
    unreferred = by_wavelength & (wavelength <= 0) & (reference <= 0)
    rows.reject(unreferred, "Q and U with a RotationMeasure need a ReferenceWavelength or a ReferenceFrequency")
    reference[(reference <= 0) & ~spectrum.any(axis=1)] = 1e9
    wavelength = np.where(wavelength > 0, wavelength, LIGHT_SPEED / np.maximum(reference, 1)) * by_wavelength
    settings = {"logarithmic": logarithmic, "rotation": rotation, "absolute": absolute}
    sources, _ = rows.sources(rows.text("Name"), position, stokes, reference, spectrum, shape, **settings)
    if fraction.any() or by_wavelength.any():
        _refer_polarisation(sources, (fraction * np.exp(2j * angle))[~rows.bad], wavelength[~rows.bad])
    return sources, rows


def _position(rows: ListRows) -> tuple[np.ndarray, np.ndarray]:
    """Bare numbers are radians, as DP3 reads them. If some are too large for that, they are all degrees."""
    ra = rows.right_ascension("Ra") if "Ra" in rows else _from_parts(rows, "Ra")
    dec = rows.declination("Dec") if "Dec" in rows else _from_parts(rows, "Dec")
    bare = [np.fromiter(map(bool, map(_BARE.fullmatch, rows.text(name))), bool, len(rows)) for name in ("Ra", "Dec")]
    limits = np.radians([2 * np.pi, np.pi / 2 + 1e-9])
    if any(
        (np.abs(angles[is_bare]) > limit).any() for angles, is_bare, limit in zip((ra, dec), bare, limits, strict=True)
    ):
        return ra, dec
    return np.where(bare[0], np.degrees(ra), ra), np.where(bare[1], np.degrees(dec), dec)


def _refer_polarisation(sources: Sources, fraction: np.ndarray, wavelength: np.ndarray) -> None:
    """Set Q and U at the reference frequency, from a complex fraction at zero wavelength or Q and U at another."""
    reference_wavelength = LIGHT_SPEED / sources.reference
    there = replace(sources, reference=np.where(wavelength > 0, wavelength / reference_wavelength, 1)).flux(np.ones(1))[
        0
    ]
    intensity = sources.stokes[:, 0]
    linear = sources.stokes[:, 1] + 1j * sources.stokes[:, 2]
    linear = np.where(fraction != 0, intensity * fraction, linear)
    linear *= np.divide(intensity, there, out=np.ones(len(there)), where=there != 0)
    linear *= np.exp(2j * sources.rotation * (reference_wavelength**2 - wavelength**2))
    sources.stokes[:, 1] = linear.real
    sources.stokes[:, 2] = linear.imag


def _from_parts(rows: ListRows, name: str) -> np.ndarray:
    hours = f"{name}h" in rows
    return np.radians(rows.sexagesimal(name + "dh"[hours], f"{name}m", f"{name}s") * (15 if hours else 1))


def _spectrum(rows: ListRows) -> np.ndarray:
    """(row, term), from lists in brackets or from the older columns `SpectralIndex:0`, `SpectralIndex:1` and so on."""
    if "spectralindex:0" in rows:
        count = max(k for k in range(MAX_TERMS) if f"spectralindex:{k}" in rows) + 1
        return np.stack([rows.number(f"spectralindex:{k}", 0) for k in range(count)], axis=1)
    cells = rows.text("SpectralIndex")
    column = "\n".join(cells)
    if column.count("[") != column.count("]"):
        rows.reject([cell.count("[") != cell.count("]") for cell in cells], "a bracket in SpectralIndex is not closed")
    for mark in f"[],{_JOINER}":
        column = column.replace(mark, " ")
    terms = list(map(str.split, column.split("\n"))) if cells else []
    counts = np.fromiter(map(len, terms), int, len(terms))
    rows.reject(counts > MAX_TERMS, f"SpectralIndex has more than {MAX_TERMS} terms")
    terms = [row[:MAX_TERMS] for row in terms] if rows.bad.any() else terms
    counts = np.minimum(counts, MAX_TERMS)
    spectrum = np.zeros((len(rows), counts.max(initial=0)))
    spectrum[np.arange(spectrum.shape[1]) < counts[:, None]] = floats(list(chain.from_iterable(terms)))
    if (wrong := ~np.isfinite(spectrum).all(axis=1)).any():
        shown = [row[np.isfinite(floats(row)).argmin()] if row else "" for row in terms]
        rows.reject(wrong, "SpectralIndex holds '{}', which is not a finite number", shown)
    return spectrum
