"""CASA component lists, read as the tables that they are."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from psc_cli.errors import PscError
from psc_cli.measures.units import unit_size
from psc_cli.sky.formats.lists.rows import MAX_TERMS, Block, ListRows, check_size, from_natural_logarithms

_TEXT = "Label", "Shape", "Spectrum_Shape", "Direction_Frame", "Flux_Unit", "Flux_Polarisation"
_NUMBERS = "Flux", "Reference_Direction", "Reference_Frequency", "Shape_Parameters", "Spectral_Parameters"
_SPECTRA = {"constant": False, "spectral index": True, "power logarithmic polynomial": True}


def is_casa_list(path: Path) -> bool:
    info = path / "table.info"
    return info.is_file() and info.read_bytes().startswith(b"Type = Component List")


def read_casa_list(path: Path) -> Iterator[Block]:
    from psc_cli.ms.disk.tables import CASACORE, open_table

    with CASACORE, open_table(path) as table:
        check_size(path, rows=(count := table.nrows()))
        if missing := sorted({*_TEXT, *_NUMBERS} - set(table.colnames())):
            raise PscError(f"{path} lacks the column {missing[0]}: write the component list again")
        if not count:
            return
        rows = ListRows(np.arange(1, count + 1), {name: table.getcol(name) for name in _TEXT})
        flux, direction, reference = (table.getcol(name) for name in _NUMBERS[:3])
        gaussian = rows.choice("Shape", {"point": False, "gaussian": True}, "Point and Gaussian")
        sloped = rows.choice("Spectrum_Shape", _SPECTRA, "Constant, Spectral Index and Power Logarithmic Polynomial")
        shape = np.zeros((count, 3))
        spectrum = np.zeros((count, MAX_TERMS + 1))
        apart = np.zeros(count, bool)
        for row in np.flatnonzero(gaussian).tolist():
            shape[row] = table.getcell("Shape_Parameters", row)
        for row in np.flatnonzero(sloped).tolist():
            terms = table.getcell("Spectral_Parameters", row)[: MAX_TERMS + 1]
            spectrum[row, : len(terms)] = terms
            if flux[row, 1:].any() and "Spectral_Record" in table.colnames():
                apart[row] = np.ravel(table.getcell("Spectral_Record", row).get("stokesindex", 0))[1:].any()
    rows.reject(apart, "psc cannot give Q, U and V spectral indices of their own")
    rows.reject(spectrum[:, -1] != 0, f"its spectrum has more than {MAX_TERMS} terms")
    rows.choice("Direction_Frame", {"j2000": True, "icrs": True}, "J2000 and ICRS")
    rows.choice("Flux_Polarisation", {"stokes": True}, "Stokes")
    units = rows.text("Flux_Unit")
    jansky = np.array([unit_size(unit, "flux density") or np.nan for unit in units])
    rows.reject(np.isnan(jansky), "Flux_Unit is '{}', where psc knows only Jy, mJy and uJy", units)
    numbers = np.column_stack([flux.real, direction, reference, shape, spectrum])
    rows.reject(~np.isfinite(numbers).all(axis=1), "one of its numbers is not finite")
    spectrum = from_natural_logarithms(spectrum[:, : np.flatnonzero(spectrum.any(axis=0)).max(initial=0) + 1])
    stokes = list(flux.real.T * jansky)
    position = (direction[:, 0], direction[:, 1])
    yield rows.sources(rows.text("Label"), position, stokes, reference, spectrum, list(shape.T))
