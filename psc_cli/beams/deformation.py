"""Dishes that are out of shape.

An extra path d(r) across an aperture A(r) changes the beam by the far field of A (exp(-2 pi i d / wavelength) - 1).
That change, and its derivatives, are expanded in Zernike polynomials, whose far fields are Bessel functions.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.interpolate import RectBivariateSpline

from psc_cli.beams.aperture import grid
from psc_cli.beams.deformation_kernel import add_far_fields
from psc_cli.beams.far_fields import TABLE_STEPS, aperture_size, disc_nodes, far_field_cubics, zernike
from psc_cli.beams.models.cassegrain import Cassegrain
from psc_cli.beams.models.radial import RadialBeam
from psc_cli.beams.models.sampled import SampledBeam
from psc_cli.beams.protocol import Beam, Request
from psc_cli.beams.terms import DISPLACEMENTS, ZERNIKE
from psc_cli.errors import UsageError
from psc_cli.kernels.simd import HALF, aligned
from psc_cli.measures.units import LIGHT_SPEED

_ORDER = 11
_MODES = [(n, m, side) for m in range(_ORDER + 1) for n in range(m, _ORDER + 1, 2) for side in range(2 if m else 1)]


@cache
def _projection() -> np.ndarray:
    """From values at the nodes to the coefficient (node, mode) of each mode's far field."""
    factors = [np.sqrt((n + 1) * (2 if m else 1)) * 1j**n for n, m, _ in _MODES]
    return (np.array([zernike(*mode) for mode in _MODES]).T * disc_nodes()[2][:, None] * factors).astype(np.complex64)


@dataclass(frozen=True, eq=False)
class Deformer:
    """Adds to one kind of beam the effect of paths `terms`, in millimetres, around `frequency`."""

    beam: Beam
    terms: tuple[str, ...]
    frequency: float

    @cached_property
    def _aperture(self) -> tuple[float, np.ndarray]:
        """Its radius in wavelengths times the FWHM, and its illumination at the nodes, with a mean of 1."""
        radius, angle, fraction = disc_nodes()
        lit = np.ones(len(radius))
        if isinstance(self.beam, RadialBeam):
            lit = self.beam.profile.illumination(radius)
        elif isinstance(self.beam, SampledBeam) and self.beam.source.apertures:
            across = max(aperture.size for aperture in self.beam.source.apertures)
            metres = grid(across, 48)
            field = np.abs(np.trace(self.beam.aperture(metres, metres, self.frequency)))
            places = across / 2 * radius * np.sin(angle), across / 2 * radius * np.cos(angle)
            lit = RectBivariateSpline(metres, metres, field, kx=1, ky=1).ev(*places)
        return aperture_size(self.beam, self.frequency), lit / (lit @ fraction)

    @cached_property
    def paths(self) -> np.ndarray:
        """The extra path (term, node) for one unit of each term."""
        patterns = [zernike(*ZERNIKE[term]) if term in ZERNIKE else self._displaced(term) for term in self.terms]
        return np.array(patterns).reshape(len(patterns), len(disc_nodes()[0]))

    def _displaced(self, term: str) -> np.ndarray:
        apertures = self.beam.source.apertures if isinstance(self.beam, SampledBeam) else ()
        if not apertures or not isinstance(optics := apertures[0], Cassegrain):
            raise UsageError(f"the term {term} needs the dish's optics: use --beam optics:FILE, such as optics:vla")
        radius, angle, fraction = disc_nodes()
        metres = grid(optics.size, 48)
        places = optics.size / 2 * radius * np.array([np.sin(angle), np.cos(angle)])
        path = RectBivariateSpline(metres, metres, optics.path_changes(metres, metres)[DISPLACEMENTS[term]]).ev(*places)
        # A constant is a gain and a slope is an offset, both of which are solved for anyway.
        plane = np.column_stack([np.ones(len(path)), *places])
        weight = np.sqrt(fraction * self._aperture[1])
        return path - plane @ np.linalg.lstsq(plane * weight[:, None], path * weight, rcond=None)[0]

    def ranges(self) -> np.ndarray:
        """The size of each term that gives a phase error of one radian rms."""
        return 1e3 * LIGHT_SPEED / self.frequency / (2 * np.pi) / np.sqrt(self.paths**2 @ disc_nodes()[2])

    def _wavenumbers(self, frequencies: np.ndarray, stretch: float) -> np.ndarray:
        """u for each radian."""
        return 2 * np.pi * self._aperture[0] / (self.beam.fwhm(frequencies) * stretch)

    def coefficients(
        self, amounts: np.ndarray, frequencies: np.ndarray, stretch: float, derivatives: bool
    ) -> np.ndarray:
        """Float32 (antenna, channel, term, part, mode) for `amounts` (antenna, term).

        The terms are the change in the beam and, with `derivatives`, its own with respect to the centre and `amounts`.
        """
        radius, angle, _ = disc_nodes()
        lit = self._aperture[1]
        per_mm = -2e-3 * np.pi * frequencies[:, None] / LIGHT_SPEED
        phase = (per_mm * (amounts @ self.paths)[:, None]).astype(np.float32)
        turned = np.cos(phase) + 1j * np.sin(phase)
        columns = [(turned - 1) @ (lit[:, None] * _projection()).astype(np.complex64)]
        if derivatives:
            scale = -1j * self._wavenumbers(frequencies, stretch)[:, None]
            for along in radius * np.cos(angle), radius * np.sin(angle):
                columns.append(scale * ((turned - 1) @ ((lit * along)[:, None] * _projection()).astype(np.complex64)))
            columns += [
                1j * per_mm * (turned @ ((lit * path)[:, None] * _projection()).astype(np.complex64))
                for path in self.paths
            ]
        stacked = np.stack(columns, axis=2)
        return np.stack([stacked.real, stacked.imag], axis=3).astype(np.float32)

    def add(self, request: Request, coefficients: np.ndarray, out: np.ndarray) -> None:
        """Add the change to the terms of `out`; see `Beam.sample`."""
        scales = (TABLE_STEPS * self._wavenumbers(request.frequencies, request.stretch)).astype(np.float32)
        add_far_fields(
            far_field_cubics(_ORDER), scales, coefficients, *request[:4], aligned((len(_MODES) + _ORDER + 1, HALF)), out
        )
