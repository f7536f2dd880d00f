"""Units as catalogues spell them."""

import re
from collections.abc import Mapping

from psc_cli.units import ARCSEC

JANSKY = {"jy": 1.0, "jansky": 1.0, "mjy": 1e-3, "ujy": 1e-6, "\N{MICRO SIGN}jy": 1e-6}
HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
RADIANS = {"rad": 1.0, "radian": 1.0, "radians": 1.0, "mas": ARCSEC / 1e3, "arcsec": ARCSEC, "arcmin": 60 * ARCSEC}
RADIANS |= dict.fromkeys(("deg", "degree", "degrees", "d"), 3600 * ARCSEC)
RADIANS |= dict.fromkeys(("h", "hour", "hours", "hourangle"), 54000 * ARCSEC)
PER_SQUARE_METRE = {"rad/m2": 1.0, "rad/m^2": 1.0, "radm-2": 1.0, "rad.m-2": 1.0, "rad.m**-2": 1.0}


def unit_size(unit: str, known: Mapping[str, float]) -> float | None:
    """A unit's size among the `known` ones, in any letter case. A flux may be per beam."""
    return known.get(re.sub(r"\s|(/|\.|\s)\s*beam(\*\*|\^)?(-1)?$", "", unit.lower()))
