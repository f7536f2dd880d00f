"""Apertures as Zernike coefficients, in the CSV format of plumber."""

import csv
from dataclasses import dataclass
from functools import cache
from math import comb, factorial
from pathlib import Path

import numpy as np
from numpy.polynomial.polynomial import polyvander

from psc_cli.beams.aperture import covered
from psc_cli.beams.formats.axes import orient
from psc_cli.beams.models.sampled import Source
from psc_cli.errors import PscError
from psc_cli.running.decoding import read_text

_DEGREE = 10
_TERMS = (_DEGREE + 1) * (_DEGREE + 2) // 2
_COLUMNS = "stokes", "freq", "ind", "real", "imag"
_FEEDS = {5: "RL", 9: "XY"}  # by the code of the first Jones element

# plumber's terms 23, 39 and 53 differ from Zernike's in the signs of these powers of x and y. Its files were fitted
# with them: read with the true polynomials, they give apertures with large false lobes at the rim.
_REVERSED = (23, 3, 1), (23, 1, 5), (39, 7, 1), (53, 6, 3)


@cache
def _basis() -> np.ndarray:
    """(term, power of x, power of y): unnormalised polynomials in OSA order, with the angle from +y towards +x."""
    basis = np.zeros((_TERMS, _DEGREE + 1, _DEGREE + 1))
    orders = [(n, m) for n in range(_DEGREE + 1) for m in range(-n, n + 1, 2)]
    for term, (n, m) in enumerate(orders):
        order = abs(m)
        rings = (n - abs(m)) // 2
        for s in range(rings + 1):
            radial = (-1) ** s * factorial(n - s) / factorial(s) / factorial(n - rings - s) / factorial(rings - s)
            for j in range(rings - s + 1):  # the expansion of (x^2 + y^2)^(rings - s)
                for k in range(m < 0, order + 1, 2):  # and of the real or imaginary part of (y + ix)^order
                    fraction = comb(rings - s, j) * comb(order, k) * (-1) ** (k // 2)
                    basis[term, 2 * j + k, n - 2 * s - 2 * j - k] += radial * fraction
    for index in _REVERSED:
        basis[index] *= -1
    return basis


@dataclass(frozen=True, eq=False)
class Polynomial:
    """An elliptical aperture of those `diameters` in u and v: powers (2, 2, of u, of v) over its radii."""

    powers: np.ndarray
    diameters: np.ndarray

    @property
    def size(self) -> float:
        return float(self.diameters.max())

    def field(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        x = 2 * u / self.diameters[0]
        y = 2 * v / self.diameters[1]
        values = polyvander(y, _DEGREE) @ self.powers.swapaxes(2, 3) @ polyvander(x, _DEGREE).T
        return values * covered(1 - np.hypot(x, y[:, None]), x[1] - x[0])


@dataclass(frozen=True, eq=False)
class Coefficients:
    """terms: complex (plane, 2, 2, term). eta: (plane, 2), the aperture's size over the dish's, if the file has it."""

    name: str
    feeds: str
    frequencies: np.ndarray
    terms: np.ndarray
    eta: np.ndarray | None


def _read_columns(path: Path) -> dict[str, np.ndarray]:
    rows = [(number, row) for number, row in enumerate(csv.reader(read_text(path).splitlines()), 1) if any(row)]
    names = [name.strip("# ").lower() for name in rows[0][1]] if rows else []
    if len(rows) < 2 or not set(_COLUMNS) <= set(names):
        raise PscError(f"{path} is not a table of Zernike coefficients: it needs rows under #{','.join(_COLUMNS)}")
    values = np.zeros((len(rows) - 1, len(names)))
    for index, (number, row) in enumerate(rows[1:]):
        try:
            values[index] = np.array(row, float).reshape(len(names))
        except ValueError:
            raise PscError(f"{path}, line {number}: expected {len(names)} numbers; correct the line") from None
    return dict(zip(names, values.T, strict=True))


def read_zernike(path: Path) -> Coefficients:
    """Read a file. Its leakage elements may be left out, and it may stop short of 66 terms."""
    columns = _read_columns(path)
    if 0 in columns["ind"]:  # plumber's ALMA files end each plane with one more row, which plumber does not use
        columns = {name: values[columns["ind"] != _TERMS] for name, values in columns.items()}
    codes = set(columns["stokes"].tolist())
    term = columns["ind"]
    first = next((code for code in _FEEDS if {code, code + 3} <= codes <= set(range(code, code + 4))), None)
    if first is None:
        raise PscError(f"{path} must hold both hands of one feed: stokes 5 to 8 (RR to LL) or 9 to 12 (XX to YY)")
    if not np.isin(term, np.arange(_TERMS)).all():
        raise PscError(f"{path} has an ind outside 0 to {_TERMS - 1}: number the terms from 0, in OSA order")
    sizes = [columns.get(name, columns.get("eta")) for name in ("etax", "etay")]
    if not all(values is None or (np.isfinite(values) & (values > 0)).all() for values in (columns["freq"], *sizes)):
        raise PscError(f"{path} has a freq or eta that is not a positive number: correct it")
    frequencies, row, plane = np.unique(columns["freq"], return_index=True, return_inverse=True)
    where = plane, columns["stokes"].astype(int) - first, term.astype(int)
    if not len(set(zip(*where, strict=True))) == len(term) == len(frequencies) * len(codes) * len(set(term)):
        raise PscError(f"{path} repeats or lacks some rows: give each term once for every stokes and freq")
    terms = np.zeros((len(frequencies), 4, _TERMS), complex)
    terms[where] = columns["real"] + 1j * columns["imag"]
    known = [values[row] for values in sizes if values is not None]
    hertz = frequencies * (1e6 if frequencies.max() < 1e7 else 1)
    eta = np.transpose(known) if len(known) == 2 else None
    return Coefficients(path.name, _FEEDS[first], hertz, terms.reshape(-1, 2, 2, _TERMS), eta)


def zernike(file: Coefficients, diameter: float, l: str | None = None, m: str | None = None) -> Source:
    """The beam of a dish of `diameter` metres. By default the file's x is cross-elevation and its y elevation."""
    across, along = orient(l or "-x", m or "y", ("x", "y"), file.name)
    powers = np.tensordot(file.terms, _basis(), 1)
    powers = powers.swapaxes(3, 4) if across.number else powers
    powers = powers * np.outer(across.sign ** np.arange(_DEGREE + 1), along.sign ** np.arange(_DEGREE + 1))
    eta = np.ones((len(powers), 2)) if file.eta is None else file.eta[:, [across.number, along.number]]
    apertures = [Polynomial(*pair) for pair in zip(powers, diameter * eta, strict=True)]
    span = file.frequencies[0], file.frequencies[-1]
    return Source.of_apertures(f"zernike:{file.name} ({diameter:g} m)", file.feeds, file.frequencies, span, apertures)
