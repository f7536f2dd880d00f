"""A beam at one frequency: its peaks, its widths, and the table from which it is interpolated.

Positions here are scaled: radians times Hz, in which a dish's beam hardly changes with frequency.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.ndimage import spline_filter1d
from scipy.special import betainc

from psc_cli.kernels.simd import aligned

Pattern = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From scaled x (nx,) and y (ny,) to Jones matrices (2, 2, ny, nx)."""

STEPS = 16  # nodes per unit, which is about a FWHM; a cubic spline is then good to 1e-6
REACH = 12  # units; the beam is zero beyond
_FADE = 0.25  # the fraction of the way from the centre to the edge over which the beam fades out
_BORDER = 4  # nodes of zeros
_APART = 0.08  # FWHM between the hands. The VLA's large squint is 0.06
_ASTRAY = 0.15  # FWHM from the axis


class BeamPlane(NamedTuple):
    """Each row of the Jones matrix is moved from its hand's peak at `centres` (hand, 2) and divided by `gains` there.

    width: the mean FWHM. table: see `sample_planes`.
    """

    frequency: float
    centres: np.ndarray
    gains: np.ndarray
    width: float
    table: np.ndarray
    is_complex: bool
    has_leakage: bool

    @property
    def is_plausible(self) -> bool:
        """False for a measurement that interference has spoilt."""
        first, second = self.centres @ [1, 1j] / self.width
        return abs(first - second) < _APART and max(abs(first), abs(second)) < _ASTRAY


def half_power_width(axis: np.ndarray, power: np.ndarray) -> float:
    """The FWHM of a cut whose peak is its middle sample; NaN if it does not fall to half on both sides."""
    middle = len(axis) // 2
    edges = []
    for side in slice(middle, None), slice(middle, None, -1):
        below = np.argmax(power[side] < power[middle] / 2)
        if not below:
            return np.nan
        pair = [below, below - 1]
        edges.append(np.interp(power[middle] / 2, power[side][pair], axis[side][pair]))
    return float(edges[0] - edges[1])


def _peak(pattern: Pattern, hand: int, unit: float) -> np.ndarray:
    axis = np.linspace(-unit, unit, 33)
    row, column = np.divmod(np.abs(pattern(axis, axis)[hand, hand]).argmax(), len(axis))
    peak = axis[[column, row]]
    stencil = np.array([-1e-3, 0, 1e-3]) * unit
    for _ in range(4):  # Newton's method
        p = np.abs(pattern(peak[0] + stencil, peak[1] + stencil)[hand, hand]) ** 2
        slope = np.array([p[1, 2] - p[1, 0], p[2, 1] - p[0, 1]]) / 2
        twist = (p[2, 2] + p[0, 0] - p[0, 2] - p[2, 0]) / 4
        curvature = [[p[1] @ [1, -2, 1], twist], [twist, p[:, 1] @ [1, -2, 1]]]
        peak = peak - np.clip(np.linalg.pinv(curvature) @ slope * stencil[2], -unit / 16, unit / 16)
    return peak


def _width(pattern: Pattern, hand: int, peak: np.ndarray, unit: float) -> float:
    axis = np.linspace(-2, 2, 513) * unit
    cuts = pattern(peak[0] + axis, peak[1:]), pattern(peak[:1], peak[1] + axis)
    return float(np.mean([half_power_width(axis, np.abs(cut[hand, hand].ravel()) ** 2) for cut in cuts]))


def _fade(axis: np.ndarray, low: float, high: float) -> np.ndarray:
    """One in the middle and zero beyond `low` and `high`, with four continuous derivatives."""
    inside = 1 - np.maximum(axis / low, axis / high)
    return betainc(5, 5, np.clip(inside / _FADE, 0, 1))


def tabulate(pattern: Pattern, frequency: float, unit: float, reach: float, bounds: np.ndarray) -> BeamPlane | None:
    """The plane out to `reach` units, of a pattern known within scaled `bounds` (axis, 2); None if it is no beam."""
    if not np.isfinite(pattern(np.zeros(1), np.zeros(1))).all():
        return None
    centres = np.array([_peak(pattern, hand, unit) for hand in (0, 1)])
    width = float(np.mean([_width(pattern, hand, centres[hand], unit) for hand in (0, 1)]))
    if np.isnan(width):
        return None
    half = int(np.ceil(reach * STEPS)) + _BORDER + 2
    axis = np.arange(-half, half + 1) * unit / STEPS
    gains = np.zeros(2, complex)
    table = aligned((2, len(axis), len(axis), 4))
    table[:] = 0
    inner = slice(_BORDER, -_BORDER)
    for hand, centre in enumerate(centres):
        row = pattern(centre[0] + axis, centre[1] + axis)[hand, [hand, 1 - hand]]
        gains[hand] = row[0, half, half]
        across, along = (
            _fade(axis, *edges) for edges in np.clip(bounds - centre[:, None], -reach * unit, reach * unit)
        )
        values = np.ascontiguousarray(np.moveaxis(row / gains[hand] * along[:, None] * across, 0, -1)).view(float)
        coefficients = spline_filter1d(spline_filter1d(values, axis=0), axis=1)
        coefficients = np.where(np.abs(coefficients) > 1e-12, coefficients, 0)  # no denormals
        table[hand, inner, inner] = coefficients[inner, inner]
    return BeamPlane(frequency, centres, gains, width, table, bool(table[..., 1::2].any()), bool(table[..., 2:].any()))
