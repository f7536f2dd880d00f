"""MeerKAT's beam: a cosine taper with the widths and squints that SARAO's `katbeam` tabulates.

`katbeam` does not say how its axes lie on the sky. Here its x is cross-elevation and its y elevation, and its H and V
feeds are the set's X and Y.
"""

import numpy as np
from katbeam import JimBeam

from psc_cli.beams.radial import Profile, RadialBeam

DIAMETER = 13.5
_SCALE = 1.18896478  # puts the half-power point of the taper at a radius of 1/2
_PROFILE = Profile(
    lambda radius: np.pi / 4 * (np.sinc(_SCALE * radius + 0.5) + np.sinc(_SCALE * radius - 0.5)),
    _SCALE / 2,
    lambda share: np.sqrt(1 - share**2),
)


def meerkat(low: float, high: float, diameter: float = DIAMETER) -> RadialBeam:
    """The beam of the receiver that covers `low` to `high` Hz, scaled to a dish of `diameter`.

    Beyond the tabulated frequencies (S band too), widths and squints scale as 1 / frequency from the nearest entry.
    """
    band = "UHF" if low < 855e6 and high < 1090e6 else "L"
    model = JimBeam(f"MKAT-AA-{band}-JIM-2020")
    known = model.freqMHzlist * 1e6

    def tabulated(degrees: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
        values = np.stack([np.interp(frequencies, known, column) for column in degrees], axis=-1)
        beyond = np.clip(frequencies, known[0], known[-1]) / frequencies
        return np.radians(values * beyond[:, None] * DIAMETER / diameter).reshape(-1, 2, 2)

    return RadialBeam(
        f"meerkat ({band} band, {diameter:g} m)",
        _PROFILE,
        lambda frequencies: tabulated(model.fwhmlist, frequencies),
        lambda frequencies: tabulated(model.squintlist, frequencies),
        elements=2,
    )
