"""Apertures and their far fields. u and v are metres from the dish's axis, along cross-elevation and elevation."""

from typing import Protocol

import numpy as np

from psc_cli.measures.units import LIGHT_SPEED

CELLS = 192  # across an aperture, when its beam is tabulated


class Aperture(Protocol):
    """The field across a dish, at one frequency."""

    @property
    def size(self) -> float:
        """The side in metres of a square that holds it."""

    def field(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        """Jones matrices (2, 2, nv, nu) at evenly spaced u (nu,) and v (nv,). Edges are softened over one cell."""


def grid(size: float, cells: int = CELLS) -> np.ndarray:
    """The middles of `cells` cells that cover `size` metres, with one to spare on each side."""
    return (np.arange(cells) - (cells - 1) / 2) * size / (cells - 2)


def covered(depth: np.ndarray, cell: float) -> np.ndarray:
    """The fraction of a cell that lies inside an edge, when its middle lies `depth` inside."""
    return np.clip(0.5 + depth / cell, 0, 1)


def far_field(field: np.ndarray, u: np.ndarray, v: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """E = integral of field exp(+2 pi i (ux + vy) / c), as (..., ny, nx), for x and y in radians times Hz.

    With this sign, which is the visibilities', an extra path d multiplies the field by exp(-2 pi i d / wavelength).
    """
    across, along = (np.exp(2j * np.pi / LIGHT_SPEED * np.outer(a, b)) * (b[1] - b[0]) for a, b in ((x, u), (y, v)))
    return along @ field @ across.T if len(y) <= len(x) else along @ (field @ across.T)
