"""MeerKAT's beam: a cosine taper with the widths and squints that SARAO has measured by holography.

The tables' x is cross-elevation, and their y runs towards lower elevation; docs/beams.md has the sources. Their H and V
feeds are the set's X and Y.
"""

from functools import cache

import numpy as np
from katbeam import JimBeam

from psc_cli import log
from psc_cli.beams.models.radial import Profile, RadialBeam
from psc_cli.beams.models.receivers import Tuning, likeliest
from psc_cli.running import bundled

DIAMETER = 13.5  # metres, of the first 64 dishes
PLUS_DIAMETER = 15.0  # of those of MeerKAT+
RECEIVERS = {"L": (856e6, 1712e6), "UHF": (544e6, 1088e6), "S": (1750e6, 3500e6)}
_FINEST = 2**18  # the most channels that a receiver's whole band is cut into
_SCALE = 1.18896478  # puts the half-power point of the taper at a radius of 1/2
_PROFILE = Profile(
    lambda radius: np.pi / 4 * (np.sinc(_SCALE * radius + 0.5) + np.sinc(_SCALE * radius - 0.5)),
    _SCALE / 2,
    lambda fraction: np.sqrt(1 - fraction**2),
)


def meerkat(tuning: Tuning, diameter: float = DIAMETER, band: str = "", *, y_up: bool = False) -> RadialBeam:
    """The beam of the receiver `band`, or else of that which `tuning` shows, scaled to a dish of `diameter`.

    Beyond the tabulated frequencies, widths and squints scale as 1 / frequency from the nearest entry.
    """
    band = band or _receiver(tuning)
    is_plus = diameter > (DIAMETER + PLUS_DIAMETER) / 2 and band != "UHF"
    dish, measured = ("meerkat+", PLUS_DIAMETER) if is_plus else ("meerkat", DIAMETER)
    table = _table(dish, band)
    known = table[0] * 1e6
    squints = table[1:5] * np.tile([[1], [1 if y_up else -1]], (2, 1))
    widths = table[5:]

    def tabulated(arcmin: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
        values = np.stack([np.interp(frequencies, known, column) for column in arcmin], axis=-1)
        beyond = np.clip(frequencies, known[0], known[-1]) / frequencies
        return np.radians(values / 60 * beyond[:, None] * measured / diameter).reshape(-1, 2, 2)

    return RadialBeam(
        f"{dish} ({band} band, {diameter:g} m{', y up' if y_up else ''})",
        _PROFILE,
        lambda frequencies: tabulated(widths, frequencies),
        lambda frequencies: tabulated(squints, frequencies),
        elements=2,
    )


def _receiver(tuning: Tuning) -> str:
    """Where UHF and L band overlap, the channels tell them apart: each is a multiple of its correlator's finest."""
    bands = likeliest(RECEIVERS, tuning)
    if len(bands) > 1 and tuning.channel:
        multiples = {band: tuning.channel / np.ptp(RECEIVERS[band]) * _FINEST for band in bands}
        if len(fitting := [band for band in bands if abs(multiples[band] - round(multiples[band])) < 1e-3]) == 1:
            return fitting[0]
        log.warning(
            "the data could be from MeerKAT's %s or %s receiver, and the first is taken: give --beam meerkat:%s or "
            "meerkat:%s",
            *bands[:2] * 2,
        )
    return bands[0]


@cache
def _table(dish: str, band: str) -> np.ndarray:
    """(column, frequency), with the columns of configs/beams/meerkat.toml."""
    if rows := bundled.read_toml(bundled.CONFIGS / "beams/meerkat.toml")[dish].get(band):
        return np.array(rows).T
    model = JimBeam(f"MKAT-AA-{band}-JIM-2020")
    return np.vstack([model.freqMHzlist, model.squintlist * 60, model.fwhmlist * 60])
