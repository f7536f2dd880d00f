"""Real beams that are one radial profile, stretched into an ellipse for each hand and frequency."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from psc_cli.beams.protocol import Request
from psc_cli.beams.radial_kernel import sample_radial

_STEPS = 48  # table entries per FWHM; cubic interpolation is then good to 1e-8
_EXTENT = 128  # FWHM; the beam is zero beyond


@dataclass(frozen=True, eq=False)
class Profile:
    """A voltage pattern against radius in units of the power beam's FWHM, so that `voltage(0.5)` is sqrt(1/2).

    `voltage` must be even and smooth.
    """

    voltage: Callable[[np.ndarray], np.ndarray]

    @cached_property
    def cubics(self) -> np.ndarray:
        """Coefficients (step, 4) of the Hermite cubic on each step; the last row is zero."""
        radius, nudge = np.arange(_STEPS * _EXTENT + 1) / _STEPS, 1e-3 / _STEPS
        value = self.voltage(radius)
        slope = (self.voltage(radius + nudge) - self.voltage(np.abs(radius - nudge))) / 2e-3
        rise, left, right = np.diff(value), slope[:-1], slope[1:]
        table = np.stack([value[:-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise], axis=1)
        table[np.abs(table) < 1e-15] = 0  # their products would be denormal, and slow
        table[-1] = 0
        return table.astype(np.float32)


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
        scales = np.empty((len(request.frequencies), 2, 2), np.float32)
        scales[:] = _STEPS / request.stretch / self.widths(request.frequencies)
        sample_radial(self.profile.cubics, scales, request.antennas, request.x, request.y, request.centres, out)
