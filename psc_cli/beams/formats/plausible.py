"""Holding a beam from a file against what is known of its telescope. The formats do not state their axes or scale."""

import numpy as np

from psc_cli.beams.models.sampled import SampledBeam
from psc_cli.beams.protocol import Beam
from psc_cli.measures.units import ARCMIN, ARCSEC, LIGHT_SPEED

_WIDTH = 0.06  # the fraction by which sound measurements of one dish differ at most
_SQUINT = 0.02  # of the FWHM: a third of the VLA's squint
_ANY_DISH = 0.9, 1.45  # FWHM in wavelengths per diameter


def check_file_beam(beam: SampledBeam, known: Beam | None, diameter: float, frequency: float, *, squint: bool) -> None:
    """Warn if its width, or its `squint`, is not that of the `known` beam; without one, of any dish of that size."""
    at = np.array([frequency])
    warn = beam.source.warn
    width = float(beam.fwhm(at)[0])
    fix = "set its aperture with ,diameter=LENGTH" if beam.name.startswith("zernike") else "check its scale"
    if known is None:
        if diameter > 0 and not _ANY_DISH[0] < (ratio := width * diameter * frequency / LIGHT_SPEED) < _ANY_DISH[1]:
            warn(
                f"{beam.name} has a width of {ratio:.1f} wavelengths over {diameter:g} m, unlike any dish: {fix}",
                "width",
            )
        return
    where = f"at {frequency / 1e6:g} MHz"
    usual = float(known.fwhm(at)[0])
    if abs(width / usual - 1) > _WIDTH:
        warn(
            f"{beam.name} has a width of {width / ARCMIN:.1f} arcmin {where}, against {usual / ARCMIN:.1f} for "
            f"{known.name}: {fix}, or use the built-in beam",
            "width",
        )
    ours, theirs = (np.subtract(*candidate.squint(at)[0]) for candidate in (beam, known))
    if squint and np.hypot(*theirs) > 0 and np.hypot(*ours - theirs) > _SQUINT * usual:
        x, y = ours / ARCSEC
        a, b = theirs / ARCSEC
        warn(
            f"{beam.name} has a squint of ({x:z.0f}, {y:z.0f}) arcsec {where}, against ({a:z.0f}, {b:z.0f}) for "
            f"{known.name}: if its axes lie otherwise, say how with ,l=AXIS,m=AXIS; or set the squint with --squint",
            "squint",
        )
