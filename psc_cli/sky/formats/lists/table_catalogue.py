"""Catalogues in FITS tables and VOTables."""

import io
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from psc_cli.errors import PscError
from psc_cli.sky.formats.images.fits import open_fits
from psc_cli.sky.formats.lists.catalogue import CatalogueColumns, Heading, has_positions
from psc_cli.sky.formats.lists.lines import HEAD
from psc_cli.sky.formats.lists.rows import Block, Cells, ListRows, check_size

_PLACEHOLDER = 32 * 32  # pixels: AIPS attaches a catalogue to a tiny image, and a larger image is the model itself
_NVSS_BEAM = 0.0125  # degrees; Obit's default for a VL table
_BLOCK = 200_000


def is_fits_catalogue(path: Path) -> bool:
    with open_fits(path) as units:
        return _catalogue(units) is not None


def read_fits_catalogue(path: Path) -> Iterator[Block]:
    with open_fits(path) as units:
        table = _catalogue(units)
        header = table.header
        check_size(path, rows=header["NAXIS2"])
        equinox = str(header.get("EQUINOX") or 2000).lstrip("JB")
        width = _NVSS_BEAM if table.name == "AIPS VL" else 0.0
        keywords = {"BM_MAJOR": width, "BM_MINOR": width, "BM_PA": 0}
        beam = np.radians([float(header.get(key, default)) for key, default in keywords.items()]).tolist()
        heading = Heading(
            {column.name: column.unit or "" for column in table.columns},
            float(header.get("FREQ0") or header.get("REF_FREQ") or 0),
            "" if float(equinox) == 2000 else f"the equinox of {equinox}",
            tuple(beam) if beam[0] * beam[1] else None,
        )
        columns = CatalogueColumns(path, heading)
        data = {name: np.array(table.data[name]) for name in columns.names.values()}
    return _blocks(columns, data)


def _catalogue(units: Any) -> Any:
    if units[0].shape and np.prod(units[0].shape) > _PLACEHOLDER:
        return None
    return next((unit for unit in units[1:] if hasattr(unit, "columns") and has_positions(unit.columns.names)), None)


def is_votable(text: str) -> bool:
    return bool(re.search(r"<(\w+:)?VOTABLE\b", text[:HEAD]))


def read_votable(path: Path, text: str) -> Iterator[Block]:
    from astropy.io import votable

    check_size(path, rows=text.count("<TR>"))
    if re.search(r"<(\w+:)?STREAM\b[^>]*href", text):
        raise PscError(f"{path} only links to its data: save the table with its data inside")
    content = re.sub(r"^\s*<\?xml[^>]*>", "", text, count=1).encode()  # the declared encoding no longer holds
    try:
        with warnings.catch_warnings(action="ignore"):
            document = votable.parse(io.BytesIO(b'<?xml version="1.0" encoding="utf-8"?>' + content), verify="ignore")
    except (ValueError, TypeError, IndexError, OverflowError) as error:
        raise PscError(f"{path} is not a valid VOTable ({error}): correct it, or download it again") from None
    tables = [table for table in document.iter_tables() if has_positions(field.name for field in table.fields)]
    if len(tables) != 1:
        raise PscError(f"{path} has {len(tables)} tables with columns RA and Dec: give a file with exactly one")
    fields = {field.name: field for field in tables[0].fields}
    systems = {system.ID: system.system or "" for system in document.iter_coosys()}
    older = any("FK4" in systems.get(field.ref, "") for name, field in fields.items() if name.lower() == "ra")
    units = {name: str(field.unit or "") for name, field in fields.items()}
    columns = CatalogueColumns(path, Heading(units, frame="FK4 (B1950)" if older else ""))
    stored = dict(zip(fields, tables[0].array.dtype.names, strict=True))
    return _blocks(columns, {name: tables[0].array[stored[name]] for name in columns.names.values()})


def _blocks(columns: CatalogueColumns, data: dict[str, np.ndarray]) -> Iterator[Block]:
    for name, values in data.items():
        if values.ndim != 1:
            raise PscError(f"{columns.path}: the column {name} holds arrays; give one value for each source")
    places = np.arange(1, len(data[columns.names["ra"]]) + 1)
    for start in range(0, len(places), _BLOCK):
        some = slice(start, start + _BLOCK)
        yield columns.block(ListRows(places[some], {name: _cells(values[some]) for name, values in data.items()}))


def _cells(values: np.ndarray) -> Cells:
    if values.dtype.kind in "iuf":
        return values
    cells = (cell.decode(errors="replace") if isinstance(cell, bytes) else cell for cell in values.tolist())
    return ["" if cell is None else str(cell).strip() for cell in cells]
