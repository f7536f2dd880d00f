"""Zernike polynomials across an aperture, and their far fields.

The far field of the polynomial (n, m) is i^n 2 J_(n+1)(u) / u times its function of the angle (Noll 1976, equation 8),
where u = 2 pi (radius of the aperture) (angle from the axis) / wavelength.
"""

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from psc_cli.beams.models.analytic import AIRY_FWHM
from psc_cli.beams.models.radial import RadialBeam
from psc_cli.beams.protocol import Beam
from psc_cli.measures.units import LIGHT_SPEED

TABLE_STEPS = 12  # for each unit of u
_EXTENT = 300  # the largest u in a table
_RINGS = 16
_SPOKES = 32


@cache
def disc_nodes() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Radius, angle and share of the area for a Gaussian quadrature of the unit disc."""
    places, weights = np.polynomial.legendre.leggauss(_RINGS)
    radius, angle = np.meshgrid(np.sqrt((places + 1) / 2), (np.arange(_SPOKES) + 0.5) * 2 * np.pi / _SPOKES)
    return radius.ravel(), angle.ravel(), np.tile(weights / 2 / _SPOKES, _SPOKES)


def zernike(n: int, m: int, side: int) -> np.ndarray:
    """A polynomial at the nodes, with unit rms over the disc."""
    from scipy.special import eval_jacobi

    radius, angle, _ = disc_nodes()
    radial = radius**m * eval_jacobi((n - m) // 2, 0, m, 2 * radius**2 - 1)
    return np.sqrt((n + 1) * (2 if m else 1)) * radial * (np.sin if side else np.cos)(m * angle)


def _hermite_cubics(function: Callable[[np.ndarray], np.ndarray], steps: int, extent: int) -> np.ndarray:
    """Float32 coefficients (step, 4) of cubics on each 1 / `steps` from 0 to `extent`; the last row is zero."""
    value = function(np.arange(-3, steps * extent + 4) / steps)
    slope = np.convolve(value, np.array([1, -9, 45, 0, -45, 9, -1]) / 60, "valid")  # a sixth-order difference
    rise = np.diff(value[3:-3])
    left = slope[:-1]
    right = slope[1:]
    table = np.stack([value[3:-4], left, 3 * rise - 2 * left - right, left + right - 2 * rise], axis=1)
    table[np.abs(table) < 1e-15] = 0  # their products would be denormal, and slow
    table[-1] = 0
    return table.astype(np.float32)


@cache
def far_field_cubics(order: int) -> np.ndarray:
    """2 J_(n+1)(u) / u for n from 0 to `order`, as `_hermite_cubics` (n, step, 4)."""
    from scipy.special import jv

    def far_field(n: int, u: np.ndarray) -> np.ndarray:
        u = np.where(u == 0, 1e-30, u)
        return 2 * jv(n + 1, u) / u

    return np.array([_hermite_cubics(partial(far_field, n), TABLE_STEPS, _EXTENT) for n in range(order + 1)])


def aperture_size(beam: Beam, frequency: float) -> float:
    """The aperture's radius in wavelengths, times the beam's FWHM in radians. It is measured at that `frequency`."""
    if isinstance(beam, RadialBeam):
        return beam.profile.radius
    from psc_cli.beams.models.sampled import SampledBeam

    if isinstance(beam, SampledBeam) and beam.source.apertures:
        radius = max(aperture.size for aperture in beam.source.apertures) / 2
        return float(radius * frequency / LIGHT_SPEED * beam.fwhm(np.array([frequency]))[0])
    return AIRY_FWHM / 2
