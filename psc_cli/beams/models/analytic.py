"""Beams given by a formula: none, Gaussian and Airy."""

from functools import cache

import numpy as np

from psc_cli.beams.models.radial import Profile, RadialBeam, unsquinted
from psc_cli.beams.protocol import Request
from psc_cli.measures.units import ARCSEC, LIGHT_SPEED

AIRY_FWHM = 1.028993969962  # of a uniformly lit dish, in wavelengths per diameter
_GAUSSIAN = Profile(lambda radius: np.exp(-2 * np.log(2) * radius**2), 1.06, lambda fraction: np.exp(-8 * fraction**2))


class NoBeam:
    """Unit gain in every direction."""

    name = "none"
    elements = 1
    is_complex = False

    def fwhm(self, frequencies: np.ndarray) -> np.ndarray:
        return np.full(len(frequencies), np.inf)

    def squint(self, frequencies: np.ndarray) -> np.ndarray:
        return unsquinted(frequencies)

    def sample(self, request: Request, out: np.ndarray) -> None:
        out[request.antennas, :, :2, 0, 0] = 1
        out[request.antennas, :, :2, 1:] = 0


def disc_pattern(argument: np.ndarray) -> np.ndarray:
    """The far field of a uniformly lit disc, 1 on the axis; `argument` is pi D sin(angle) / wavelength.

    Poisson's integral for the Bessel function is summed by the midpoint rule, which is exact here to rounding.
    """
    count = int(np.max(argument)) // 2 + 24
    angle = (np.arange(count) + 0.5) * np.pi / 2 / count
    weight = np.cos(angle) ** 2
    return np.cos(np.multiply.outer(argument, np.sin(angle))) @ weight / weight.sum()


@cache
def _airy_profile() -> Profile:
    return Profile(lambda radius: disc_pattern(np.pi * AIRY_FWHM * radius), AIRY_FWHM / 2)


def scaled(name: str, profile: Profile, fwhm: float, frequency: float) -> RadialBeam:
    """A round beam of that FWHM at that frequency, narrowing as 1 / frequency."""
    return RadialBeam(name, profile, lambda frequencies: (fwhm * frequency / frequencies)[:, None, None])


def airy(diameter: float) -> RadialBeam:
    """A uniformly lit dish."""
    return scaled(f"airy:{diameter:g}m", _airy_profile(), AIRY_FWHM / diameter, LIGHT_SPEED)


def gaussian(fwhm: float, frequency: float) -> RadialBeam:
    """A Gaussian whose power has that FWHM at that frequency."""
    return scaled(f"gaussian:{fwhm * frequency / 1e9 / ARCSEC / 60:.6g}arcmin@1GHz", _GAUSSIAN, fwhm, frequency)
