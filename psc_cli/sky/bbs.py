"""WSClean and BBS (makesourcedb) source lists."""

import math
import re
from pathlib import Path

import numpy as np

from psc_cli.errors import PscError
from psc_cli.files import read_text
from psc_cli.sky import coordinates
from psc_cli.sky.model import Sources
from psc_cli.units import ARCSEC

_FORMAT = re.compile(r"#?\s*format\s*=(.*)|#?\s*\((.*)\)\s*=\s*format", re.IGNORECASE)
_FIELD = re.compile(r"((?:\[[^\]]*\]|'[^']*'|[^,])*),")
_HEADER = "Format = Name, Type, Ra, Dec, I, Q, U, V, SpectralIndex, LogarithmicSI, ReferenceFrequency, MajorAxis, "


def read_bbs(path: Path) -> Sources:
    """Read a list. Its format line names the columns, and may give them defaults."""
    defaults: dict[str, str] = {}
    rows = []
    for number, raw in enumerate(read_text(path).split("\n"), 1):
        line = raw.strip()
        if header := _FORMAT.fullmatch(line):
            columns = (column.partition("=") for column in _split(header[1] or header[2] or ""))
            defaults = {name.strip().lower(): value.strip(" '\"") for name, _, value in columns}
        elif line and not line.startswith("#"):
            if not defaults:
                raise PscError(f"{path}, line {number}: no `Format = ...` line comes first; is this a source list?")
            cells = defaults | {name: cell for name, cell in zip(defaults, _split(line), strict=False) if cell}
            if cells.get("name") or not cells.get("patch"):  # the others declare a patch
                try:
                    rows.append(_component(cells))
                except ValueError as error:
                    raise PscError(f"{path}, line {number}: {error}; correct or remove the line") from None
    if not rows:
        raise PscError(f"{path} lists no components: give a sky model with at least one")
    names, ra, dec, stokes, reference, spectra, logarithmic, shape = zip(*rows, strict=True)
    terms = max(map(len, spectra))
    spectrum = [terms_given + [0.0] * (terms - len(terms_given)) for terms_given in spectra]
    return Sources(*(np.array(column) for column in (names, ra, dec, stokes, reference, spectrum, logarithmic, shape)))


def format_bbs(sources: Sources) -> str:
    """The text of a list that `read_bbs`, DP3 and WSClean read."""
    lines = [_HEADER + "MinorAxis, Orientation"]
    for k, name in enumerate(sources.names):
        major, minor, orientation = sources.shape[k]
        cells = [re.sub(r"[,\s\[\]'#]", "_", name), "GAUSSIAN" if major or minor else "POINT"]
        cells += [_sexagesimal(sources.ra[k] % (2 * np.pi) / 15, ":"), _sexagesimal(sources.dec[k], ".")]
        cells += [f"{flux:.9g}" for flux in sources.stokes[k]]
        cells += ["[" + ",".join(f"{term:.9g}" for term in sources.spectrum[k]) + "]"]
        cells += [str(sources.logarithmic[k]).lower(), f"{sources.reference[k]:.12g}"]
        shape = major / ARCSEC, minor / ARCSEC, np.degrees(orientation)
        lines.append(",".join(cells + [f"{value:.9g}" if major or minor else "" for value in shape]))
    return "\n".join(lines) + "\n"


def _sexagesimal(angle: float, mark: str) -> str:
    minutes, fraction = divmod(round(abs(angle) / ARCSEC * 1e8), 60 * 10**8)
    return f"{'-' * int(angle < 0)}{minutes // 60:02d}{mark}{minutes % 60:02d}{mark}{fraction / 1e8:011.8f}"


def _split(line: str) -> list[str]:
    return [cell.strip(" \t'") for cell in _FIELD.findall(line + ",")]


def _number(text: str, name: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise ValueError(f"{name} is '{text}', which is not a finite number")
    return value


def _component(cells: dict[str, str]) -> tuple:
    def number(name: str) -> float:
        return _number(cells.get(name.lower()) or "0", name)

    kind = (cells.get("type") or "POINT").upper()
    if kind not in ("POINT", "GAUSSIAN"):
        raise ValueError(f"type '{kind}' is neither POINT nor GAUSSIAN")
    for name in ("ra", "dec", "i"):
        if not cells.get(name):
            raise ValueError(f"{name.capitalize()} is missing")
    spectrum = [_number(term, "SpectralIndex") for term in re.findall(r"[^\[\],\s]+", cells.get("spectralindex", ""))]
    reference = number("ReferenceFrequency")
    if reference <= 0 and any(spectrum):
        raise ValueError("a spectral index needs a ReferenceFrequency")
    logarithmic = (cells.get("logarithmicsi") or "true").lower()
    if logarithmic not in ("true", "false"):
        raise ValueError(f"LogarithmicSI is '{logarithmic}', which is neither true nor false")
    shape = [0.0, 0.0, 0.0]
    if kind == "GAUSSIAN":
        shape = [number("MajorAxis") * ARCSEC, number("MinorAxis") * ARCSEC, math.radians(number("Orientation"))]
    position = coordinates.right_ascension(cells["ra"]), coordinates.declination(cells["dec"])
    stokes = [number(name) for name in "IQUV"]
    return cells.get("name", ""), *position, stokes, max(reference, 0) or 1e9, spectrum, logarithmic == "true", shape
