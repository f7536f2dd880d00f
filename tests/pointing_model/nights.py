"""Nights of offsets from katpoint's own model, as CSV files."""

import numpy as np
import pytest

from tests.reference import ARCSEC

katpoint = pytest.importorskip("katpoint")

HEADER = "time_mjd_s,antenna,azimuth_deg,elevation_deg,xel_arcsec,el_arcsec,xel_err_arcsec,el_err_arcsec"
USUAL = np.isin(np.arange(1, 23), [1, 3, 4, 5, 6, 7, 8])
LATITUDE = np.radians(-30.7)


def on_the_sky(arcsec, azimuth, elevation):
    """(axis, direction), for 22 terms."""
    across, up = katpoint.PointingModel(np.asarray(arcsec) * ARCSEC).offset(azimuth, elevation)
    return np.array([across * np.cos(elevation), up]) / ARCSEC


def track(declination, hours):
    hour, dec = np.radians(15 * hours), np.radians(declination)
    east = -np.cos(dec) * np.sin(hour)
    north = np.sin(dec) * np.cos(LATITUDE) - np.cos(dec) * np.sin(LATITUDE) * np.cos(hour)
    up = np.sin(dec) * np.sin(LATITUDE) + np.cos(dec) * np.cos(LATITUDE) * np.cos(hour)
    return np.arctan2(east, north) % (2 * np.pi), np.arcsin(up)


def write_nights(folder, rng, models, *, hours=6.0, points=24, extra=0.0, wild=0.02, declinations=None):
    """`models` (night, dish, 22) are in arcsec, and NaN for a dish that is absent. `extra` (night, dish) is added.

    The array has a false offset that turns during the night, and each dish has an offset of its own.
    """
    paths = []
    extra = np.broadcast_to(extra, models.shape[:2])
    for night, dishes in enumerate(models):
        declination = rng.uniform(-75, 5) if declinations is None else declinations[night]
        progress = np.linspace(-0.5, 0.5, points)
        azimuth, elevation = track(declination, hours * progress + rng.uniform(-1, 1))
        turned = rng.normal(0, 25, 2) @ [1, 1j] * np.exp(1.5j * progress)
        lines = [HEADER]
        for dish in np.flatnonzero(np.isfinite(dishes[:, 0])):
            offsets = on_the_sky(dishes[dish], azimuth, elevation) + [turned.real, turned.imag] + extra[night, dish]
            offsets += rng.normal(0, 4, (2, 1)) + rng.normal(0, 3, offsets.shape)
            offsets += 300 * (rng.random(offsets.shape) < wild)
            times = 5.2e9 + 86400 * night + 3600 * hours * progress
            for time, a, e, x, y in zip(times, *np.degrees([azimuth, elevation]), *offsets, strict=True):
                lines.append(f"{time:.1f},m{dish:03},{a:.4f},{e:.4f},{x:.2f},{y:.2f},2,2")
        paths.append(folder / f"night{night:04}.csv")
        paths[-1].write_text("\n".join(lines))
    return paths


def random_models(rng, nights, dishes):
    """The same on every night, with a part that all dishes share."""
    models = USUAL * (rng.normal(0, 20, (dishes, 22)) + rng.normal(0, 20, 22))
    return np.tile(models, (nights, 1, 1))


def misses(result, true):
    """(dish, axis, direction): the fitted models less the `true` ones (dish, 22), over the sky."""
    rng = np.random.default_rng(0)
    azimuth = rng.uniform(0, 2 * np.pi, 400)
    elevation = np.arcsin(rng.uniform(*np.sin(np.radians([20, 80])), 400))
    found = np.zeros(true.shape)
    for dish in result.antennas:
        for name, term in dish.terms.items():
            found[int(dish.name[1:]), int(name[1:]) - 1] = term.arcsec
    return np.array([on_the_sky(model, azimuth, elevation) for model in found - true])


def size(offsets):
    """The rms length of offsets (..., axis, direction)."""
    return float(np.sqrt(2 * np.mean(offsets**2)))
