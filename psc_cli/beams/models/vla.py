"""The VLA's beam: a uniformly lit dish with a blocked centre, of the measured width, squinted by its off-axis feed.

The widths are the half-power points of the polynomials in CASA's PBMath1DEVLA. Those have no sidelobes; the blocked
aperture does, and follows their main lobes to about 1% of the peak from L band upwards.
"""

from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from psc_cli.beams.models.analytic import disc_pattern
from psc_cli.beams.models.radial import Profile, RadialBeam
from psc_cli.beams.models.receivers import Tuning, likeliest
from psc_cli.measures.units import ARCSEC

_BLOCKED = 0.19  # the subreflector's share of the diameter
_FWHM = 1.008849  # of that aperture, in wavelengths per diameter
_SQUINT = 1.21 * 60 * ARCSEC  # of each hand, at 1 GHz


class _Receiver(NamedTuple):
    top: float  # GHz
    feed_angle: float | None  # degrees; None for the prime focus, which has no squint
    widths: dict[int, float]  # FWHM in arcmin GHz, by MHz


# fmt: off
_RECEIVERS = {
    "P": _Receiver(0.7, None, {350: 50.4}),
    "L": _Receiver(2.0, -185.9, {
        1040: 40.83, 1104: 41.38, 1168: 41.97, 1232: 41.98, 1296: 42.30, 1360: 42.12, 1424: 41.98, 1488: 41.91,
        1552: 42.06, 1680: 42.04, 1744: 41.82, 1808: 41.50, 1872: 41.46, 1936: 41.83, 2000: 41.03}),
    "S": _Receiver(4.0, -11.6, {
        2052: 42.19, 2180: 42.75, 2436: 42.91, 2564: 42.83, 2692: 42.58, 2820: 42.17, 2948: 42.05, 3052: 41.72,
        3180: 41.30, 3436: 40.96, 3564: 41.13, 3820: 40.65, 3948: 40.85}),
    "C": _Receiver(8.0, -75.2, {
        4052: 42.65, 4308: 42.99, 4692: 43.56, 4820: 43.19, 5180: 43.36, 5564: 43.02, 5948: 42.22, 6436: 41.62,
        6692: 41.79, 7180: 41.27, 7564: 41.33, 7948: 41.89}),
    "X": _Receiver(12.0, -113.7, {
        8052: 42.55, 8564: 42.62, 8820: 42.50, 9564: 42.44, 10180: 42.45, 10820: 42.53, 11692: 42.62, 11948: 42.45}),
    "Ku": _Receiver(18.0, 42.4, {
        12052: 42.62, 13180: 42.67, 13820: 42.93, 14180: 42.75, 15180: 42.66, 15948: 42.72, 16180: 42.50,
        16820: 42.51, 17564: 42.03, 17948: 42.03}),
    "K": _Receiver(26.5, 64.4, {19052: 42.46, 19948: 42.31, 21436: 42.26, 23436: 42.54, 25948: 42.31}),
    "Ka": _Receiver(40.0, 106.9, {28436: 41.85, 31564: 42.55, 34436: 42.28, 37664: 42.47}),
    "Q": _Receiver(50.0, 85.5, {41436: 41.86, 43436: 42.01}),
}
# fmt: on
_FEED_ANGLES_BEFORE_UPGRADE = {"L": -135.0, "C": 25.0}
_EDGES = [0.0, *(receiver.top * 1e9 for receiver in _RECEIVERS.values())]
RECEIVERS = dict(zip(_RECEIVERS, pairwise(_EDGES), strict=True))


@cache
def _profile() -> Profile:
    def voltage(radius: np.ndarray) -> np.ndarray:
        argument = np.pi * _FWHM * radius
        return (disc_pattern(argument) - _BLOCKED**2 * disc_pattern(_BLOCKED * argument)) / (1 - _BLOCKED**2)

    return Profile(voltage, _FWHM / 2, lambda fraction: np.where(fraction > _BLOCKED, 1.0, 0.0))


def vla(tuning: Tuning, band: str = "", *, upgraded: bool = True) -> RadialBeam:
    """The beam of the receiver `band`, or else of that which `tuning` shows.

    Before the upgrade, only L and C band have a known squint.
    """
    band = band or likeliest(RECEIVERS, tuning)[0]
    receiver = _RECEIVERS[band]
    angle = receiver.feed_angle if upgraded else _FEED_ANGLES_BEFORE_UPGRADE.get(band)
    # R lies at position angle q + a + 90 degrees on the sky, which is (-cos a, -sin a) in the dish's frame.
    right = (
        np.zeros(2) if angle is None else -_SQUINT * np.array([np.cos(np.radians(angle)), np.sin(np.radians(angle))])
    )
    megahertz, measured = np.array(list(receiver.widths.items())).T

    def widths(frequencies: np.ndarray) -> np.ndarray:
        return (np.interp(frequencies / 1e6, megahertz, measured) * 60 * ARCSEC * 1e9 / frequencies)[:, None, None]

    return RadialBeam(
        f"vla ({band} band{'' if upgraded else ', before the upgrade'})",
        _profile(),
        widths,
        lambda frequencies: np.multiply.outer(1e9 / frequencies, [right, -right]),
    )
