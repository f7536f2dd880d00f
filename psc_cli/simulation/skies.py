"""Invented skies."""

from dataclasses import replace

import numpy as np

from psc_cli.measures import geometry
from psc_cli.sky.model import Sources

_REFERENCE = 1.4e9
_INDEX = -0.7
_RADIUS = 1.8  # beam widths: past the peak of the first sidelobe
# Sources per square degree above a flux density in Jy at 1.4 GHz, in round figures.
_COUNTS = {10.0: 0.0012, 1.0: 0.06, 0.1: 1.7, 0.01: 16.0, 0.001: 90.0, 0.0001: 700.0, 1e-6: 5e4}


def _place(axes: np.ndarray, radius: np.ndarray, angle: np.ndarray, flux: np.ndarray) -> Sources:
    lmn = np.stack([np.sin(radius) * np.sin(angle), np.sin(radius) * np.cos(angle), np.cos(radius)], axis=1)
    return Sources.points(*geometry.angles(lmn @ axes), flux, _INDEX, _REFERENCE)


def random_sky(rng: np.random.Generator, axes: np.ndarray, fwhm: float, count: int, total: float) -> Sources:
    """`count` points out to the first sidelobe, denser towards the centre, of `total` Jy at 1.4 GHz."""
    flux = rng.lognormal(0, 0.8, count)
    radius = _RADIUS * fwhm * rng.uniform(0.03, 1, count)
    sky = _place(axes, radius, rng.uniform(0, 2 * np.pi, count), flux * total / flux.sum())
    return replace(sky, spectrum=rng.normal(_INDEX, 0.2, (count, 1)).round(3))


def typical_sky(axes: np.ndarray, fwhm: float, count: int = 300) -> Sources:
    """The brightest `count` sources of an average extragalactic field, at the quantiles of the source counts.

    Their places follow a low-discrepancy sequence, so the bright ones neither crowd nor avoid the beam's flank.
    """
    rank = np.arange(count) + 0.5
    extent = min(_RADIUS * fwhm, 1.0)
    density = rank / (np.pi * np.degrees(extent) ** 2)
    flux = np.exp(np.interp(np.log(density), np.log(list(_COUNTS.values())), np.log(list(_COUNTS))))
    area, turn = np.outer([0.7548776662, 0.5698402910], rank) % 1
    return _place(axes, extent * np.sqrt(area), 2 * np.pi * turn, flux)
