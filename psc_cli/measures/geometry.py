"""Directions on the sky and in the frame of a dish. Vectors are Cartesian, in J2000 unless said otherwise."""

import erfa
import numpy as np
from numpy.typing import ArrayLike

from psc_cli.measures.units import DAY

EARTH_ROTATION = 7.292115e-5  # rad/s


def unit_vectors(longitude: ArrayLike, latitude: ArrayLike) -> np.ndarray:
    """Unit vectors (..., 3) towards the given angles."""
    cosine = np.cos(latitude)
    return np.stack([cosine * np.cos(longitude), cosine * np.sin(longitude), np.sin(latitude)], axis=-1)


def angles(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Right ascension (0 to 2 pi) and declination of vectors (..., 3)."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.arctan2(y, x) % (2 * np.pi), np.arctan2(z, np.hypot(x, y))


def tangent_axes(ra: float, dec: float) -> np.ndarray:
    """Rows east, north and outwards at a direction, so that `axes @ vector` is (l, m, n)."""
    centre = unit_vectors(ra, dec)
    east = np.array([-np.sin(ra), np.cos(ra), 0.0])
    return np.array([east, np.cross(centre, east), centre])


def axes_at(vector: np.ndarray) -> np.ndarray:
    """`tangent_axes` in the direction of a vector."""
    return tangent_axes(*map(float, angles(vector)))


def east_and_north(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first two `tangent_axes` (..., 3) at each of many unit vectors."""
    ra = angles(vectors)[0]
    east = np.stack([-np.sin(ra), np.cos(ra), 0 * ra], axis=-1)
    return east, np.cross(vectors, east)


def sky_to_earth(times: np.ndarray) -> np.ndarray:
    """Rotations (time, 3, 3) from J2000 to Earth-fixed axes, at UTC times in MJD seconds.

    UT1 - UTC (under a second) and polar motion are left out, so that no table has to be downloaded.
    """
    days = np.asarray(times, float) / DAY
    return erfa.c2t00b(erfa.DJM0, days, erfa.DJM0, days, 0.0, 0.0)


def zeniths(positions: np.ndarray) -> np.ndarray:
    """The Earth-fixed geodetic zenith (antenna, 3) at ITRF positions (antenna, 3)."""
    longitude, latitude, _ = erfa.gc2gd(erfa.WGS84, positions)
    return unit_vectors(longitude, latitude)


def position_angles(times: np.ndarray, earth_vectors: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Position angles (time, n), north through east, of Earth-fixed vectors (n, 3) about the direction of `axes`.

    For the zeniths these are the parallactic angles.
    """
    local = axes[:2] @ sky_to_earth(times).transpose(0, 2, 1) @ earth_vectors.T
    return np.arctan2(local[:, 0], local[:, 1])


def azimuth_elevation(times: np.ndarray, position: np.ndarray, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Azimuth (north through east) and elevation of a J2000 unit vector from one ITRF position, without refraction."""
    longitude, latitude, _ = erfa.gc2gd(erfa.WGS84, position)
    east, north, up = tangent_axes(longitude, latitude) @ (sky_to_earth(times) @ direction).T
    return np.arctan2(east, north) % (2 * np.pi), np.arcsin(np.clip(up, -1, 1))


def dish_frame(l: ArrayLike, m: ArrayLike, parallactic: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Cross-elevation and elevation (x, y) of a direction at (l, m) from the pointing centre.

    The map is its own inverse: given (x, y) it returns (l, m).
    """
    cosine = np.cos(parallactic)
    sine = np.sin(parallactic)
    return sine * m - cosine * l, sine * l + cosine * m
