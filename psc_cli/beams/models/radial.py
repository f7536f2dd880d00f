"""Real beams that are one radial profile, stretched into an ellipse for each hand and frequency."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from psc_cli.beams.models.radial_kernel import COLUMNS, DEGREE, MIDDLE, SCALE, sample_radial
from psc_cli.beams.protocol import Request
from psc_cli.kernels.simd import aligned

_STEPS = 6  # pieces for each FWHM
_REACH = 1.5  # steps either way, over which a piece is good to 1e-7
_EXTENT = 128  # FWHM; the beam is zero beyond


@dataclass(frozen=True, eq=False)
class Profile:
    """A voltage pattern against radius in units of the power beam's FWHM, so that `voltage(0.5)` is sqrt(1/2).

    `voltage` must be even and smooth. Its aperture has `radius` wavelengths times the FWHM, and is lit as
    `illumination(share of that radius)`; these serve only to work out what a deformation changes.
    """

    voltage: Callable[[np.ndarray], np.ndarray]
    radius: float
    illumination: Callable[[np.ndarray], np.ndarray] = np.ones_like

    @cached_property
    def pieces(self) -> np.ndarray:
        """For `sample_radial`: polynomials through Chebyshev nodes. The last is zero."""
        centres = np.arange(_STEPS * _EXTENT + 1)
        low = np.maximum(centres - _REACH, 0) ** 2
        high = (centres + _REACH) ** 2
        nodes = np.cos((np.arange(DEGREE + 1) + 0.5) * np.pi / (DEGREE + 1))
        table = np.zeros((len(centres), COLUMNS))
        table[:, MIDDLE] = (low + high) / 2
        table[:, SCALE] = 2 / (high - low)
        radii = np.sqrt(table[:-1, MIDDLE] + nodes[:, None] / table[:-1, SCALE]) / _STEPS
        values = self.voltage(radii.ravel()).reshape(radii.shape)
        table[:-1, : DEGREE + 1] = np.linalg.solve(np.vander(nodes, increasing=True), values).T
        table[np.abs(table) < 1e-15] = 0  # their products would be denormal, and slow
        return table.reshape(len(centres), -1, 4).swapaxes(0, 1).astype(np.float32, order="C")


def unsquinted(frequencies: np.ndarray) -> np.ndarray:
    """Both hands on the axis."""
    return np.zeros((len(frequencies), 2, 2))


@dataclass(frozen=True, eq=False)
class RadialBeam:
    """`widths(frequencies)` gives the FWHM in radians, broadcastable to (channel, hand, axis)."""

    name: str
    profile: Profile
    widths: Callable[[np.ndarray], np.ndarray]
    squint: Callable[[np.ndarray], np.ndarray] = unsquinted
    elements: int = 1
    is_complex: bool = False

    def fwhm(self, frequencies: np.ndarray) -> np.ndarray:
        return self.widths(frequencies).mean(axis=(1, 2))

    def sample(self, request: Request, out: np.ndarray) -> None:
        scales = _scales(self.widths, request.frequencies.tobytes(), request.stretch)
        chosen = aligned((COLUMNS, request.x.shape[1]))
        sample_radial(self.profile.pieces, scales, request.antennas, request.x, request.y, request.centres, chosen, out)


@lru_cache(1024)
def _scales(widths: Callable[[np.ndarray], np.ndarray], frequencies: bytes, stretch: float) -> np.ndarray:
    """Steps for each radian (channel, hand, axis). The same channels come again for every integration."""
    scales = _STEPS / stretch / widths(np.frombuffer(frequencies))
    return np.broadcast_to(scales, (len(scales), 2, 2)).astype(np.float32, order="C")
