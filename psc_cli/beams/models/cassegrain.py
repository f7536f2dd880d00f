"""The aperture of a Cassegrain dish with an off-axis feed, by geometric optics.

Coordinates are metres from the primary's vertex: u along cross-elevation, v along elevation, z towards the sky.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from psc_cli.beams.aperture import covered

# Rows are the two outputs, in terms of the field along u and v. At zero parallactic angle v is north and -u east.
_OUTPUTS = {"XY": np.array([[0, 1], [-1, 0]]), "RL": np.array([[-1j, 1], [1j, 1]]) / np.sqrt(2)}
_UP = np.array([0.0, 0.0, 1.0])


class Struts(NamedTuple):
    """Straight legs from the primary, at radius `foot` and `angles` (radians from u to v), to the axis at `apex`."""

    angles: tuple[float, ...]
    width: float
    foot: float
    apex: float


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return (a * b).sum(axis=-1, keepdims=True)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.sqrt(_dot(vectors, vectors))


@dataclass(frozen=True, eq=False)
class Cassegrain:
    """A paraboloid `size` across, and the subreflector with its vertex at `height` that focuses it on `feed` (3,).

    taper: how many dB the illumination is lower at the rim than in the middle. blocked: the central shadow's diameter.
    """

    size: float
    focal_length: float
    height: float
    blocked: float
    struts: Struts
    feed: np.ndarray
    taper: float
    feeds: str

    def _rays(self, u: np.ndarray, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The directions (nv, nu, 3) in which a transmitted ray leaves the feed and the subreflector."""
        u, v = np.meshgrid(u, v)
        dish = np.stack([u, v, (u * u + v * v) / (4 * self.focal_length)], axis=-1)
        inwards = _unit(self.focal_length * _UP - dish)
        from_feed = dish - self.feed
        # The subreflector lies where every ray's path from the feed to the aperture equals the central ray's.
        path = np.linalg.norm(self.height * _UP - self.feed) + self.height + dish[..., 2:]
        distance = (path**2 - _dot(from_feed, from_feed)) / (2 * (path + _dot(inwards, from_feed)))
        return _unit(from_feed + distance * inwards), -inwards

    def _polarisation(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        """The angle (nv, nu) from u towards v at which one linear polarisation of the feed leaves the aperture."""
        first, second = self._rays(u, v)
        axis = _unit(self.height * _UP - self.feed)
        field = _unit(np.cross([0, 1, 0], axis))
        field = field - _dot(field, first) / (1 + _dot(axis, first)) * (
            axis + first
        )  # a feed without cross-polarisation
        for normal in _unit(second - first), _unit(_UP - second):
            field = 2 * _dot(normal, field) * normal - field
        return np.arctan2(field[..., 1], field[..., 0])

    def _illumination(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        cell = u[1] - u[0]
        radius = np.hypot(u, v[:, None])
        v = v[:, None]
        lit = covered(self.size / 2 - radius, cell) * (covered(radius - self.blocked / 2, cell) if self.blocked else 1)
        angles, width, foot, apex = self.struts

        def outside(reach: np.ndarray | float, z: np.ndarray | float) -> np.ndarray | float:
            """How far a point lies beyond a leg, in units of the foot's radius."""
            return reach / foot - (apex - z) / (apex - foot**2 / (4 * self.focal_length))

        for angle in angles:
            reach = u * np.cos(angle) + v * np.sin(angle)
            aside = np.abs(v * np.cos(angle) - u * np.sin(angle))
            # Beyond its foot a leg stands in the converging wave, and its shadow spreads towards the rim.
            spread = np.maximum(outside(reach, radius**2 / (4 * self.focal_length)), 0) / -outside(0, self.focal_length)
            edge = width / 2 * (1 + spread)
            lit = lit * (1 - (covered(edge - aside, cell) - covered(-edge - aside, cell)) * covered(reach, cell))
        return lit * 10 ** (-self.taper / 20 * np.minimum(2 * radius / self.size, 1) ** 2)

    def field(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        """See `Aperture`. The polarisation turns across the aperture: a squint for circular feeds, else leakage."""
        turn = self._polarisation(u, v) - self._polarisation(np.zeros(1), np.zeros(1))
        linear = np.array([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]]) * self._illumination(u, v)
        outputs = _OUTPUTS[self.feeds]
        return np.einsum("ac,cdvu,bd->abvu", outputs, linear, outputs.conj(), optimize=True).astype(complex)

    def path_changes(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        """Metres of extra path per metre that the subreflector and the feed move along u, v and z: (2, 3, nv, nu)."""
        first, second = self._rays(u, v)
        return np.moveaxis(np.array([first - second, -first]), -1, 1)
