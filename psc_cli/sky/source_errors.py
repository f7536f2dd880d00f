"""What differs towards the brightest sources from the beams and the sky model that serve all the others."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from psc_cli.measures.series import Legendre, time_modes

_SAME_FIELD = 1e-5  # radians between two pointing centres
_LEAST_FLUX = 1e-3  # the fraction of a source's flux that each hand keeps, however polarised a fit makes it


@dataclass(frozen=True, eq=False)
class BrightSources:
    """A source is whatever lies within `radius` radians of one of the `vectors` (source, 3), and of no earlier one.

    centres: (source, 3), the pointing centre of the field in which each is seen. flux: (source,), apparent, in Jy.
    """

    names: tuple[str, ...]
    vectors: np.ndarray
    centres: np.ndarray
    flux: np.ndarray
    radius: float

    def __len__(self) -> int:
        return len(self.names)

    def in_field(self, centre: np.ndarray) -> np.ndarray:
        """The numbers of those that belong to the field with that pointing centre."""
        return np.flatnonzero(np.linalg.norm(self.centres - centre, axis=1) < _SAME_FIELD)

    def owners(self, axes: np.ndarray, lm: np.ndarray) -> np.ndarray:
        """The source of each direction, or -1. `lm` (2, direction) is along a field's pointing `axes`."""
        numbers = self.in_field(axes[2])
        l, m = (axes[:2] @ self.vectors[numbers].T)[..., None]
        is_near = np.vstack([(lm[0] - l) ** 2 + (lm[1] - m) ** 2 < self.radius**2, np.ones(lm.shape[1], bool)])
        return np.append(numbers, -1)[is_near.argmax(axis=0)]

    def record(self) -> dict[str, Any]:
        return {name.upper(): value for name, value in vars(self).items()} | {"NAMES": list(self.names)}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Self:
        return cls(tuple(record["NAMES"]), record["VECTORS"], record["CENTRES"], record["FLUX"], record["RADIUS"])


@dataclass(frozen=True, eq=False)
class SourceErrors:
    """Towards a source, an antenna's voltage beam E becomes (E + residual) sqrt(exp(variation) (1 +- polarisation)).

    Each is None if it was not solved for. Series in frequency span the `band`, and `time_modes` have the `knots`.
    residuals: complex (antenna, time mode, source, spectral term), for the `antennas` of those names.
    variation: (time mode, source), the logarithm of the factor on the flux. Its mode 0 is zero.
    polarisation: (source, Stokes parameter, spectral term), fractions of I. The parameters are V alone; or Q and U,
    and perhaps a Q that is fixed to the feeds. The first hand has the upper sign.
    """

    sources: BrightSources
    band: tuple[float, float]
    knots: np.ndarray
    antennas: tuple[str, ...] = ()
    residuals: np.ndarray | None = None
    variation: np.ndarray | None = None
    polarisation: np.ndarray | None = None

    def of_the_sky(self) -> Self | None:
        """Only what calibrated data keep, which is the polarisation."""
        return None if self.polarisation is None else replace(self, residuals=None, variation=None)

    def spectra(self, frequencies: np.ndarray, terms: int) -> np.ndarray:
        """(frequency, term)."""
        return Legendre(terms, *self.band)(frequencies)

    def modes(self, time: float, count: int) -> np.ndarray:
        """(time mode,)."""
        return time_modes(np.array([time]), self.knots, count)[0]

    def residuals_at(self, time: float, frequencies: np.ndarray) -> np.ndarray:
        """Complex (antenna, frequency, source)."""
        assert self.residuals is not None
        now = np.tensordot(self.modes(time, self.residuals.shape[1]), self.residuals, (0, 1))
        return self.spectra(frequencies, now.shape[-1]) @ now.mT

    def hand_fluxes(self, feed_angle: float, frequencies: np.ndarray) -> np.ndarray:
        """1 +- polarisation (frequency, hand, source). `feed_angle` is the first feed's position angle."""
        if self.polarisation is None:
            return np.ones((len(frequencies), 2, len(self.sources)))
        seen = seen_by_feeds(feed_angle, self.polarisation.shape[1]) @ self.polarisation
        fractions = self.spectra(frequencies, seen.shape[-1]) @ seen.T
        return np.maximum(1 + fractions[:, None] * [[1], [-1]], _LEAST_FLUX)

    def voltage_factors(self, time: float, feed_angle: float, frequencies: np.ndarray) -> np.ndarray:
        """The root in the equation (frequency, hand, source)."""
        fluxes = self.hand_fluxes(feed_angle, frequencies)
        if self.variation is not None:
            fluxes *= np.exp(self.modes(time, len(self.variation)) @ self.variation)
        return np.sqrt(fluxes)


def seen_by_feeds(feed_angle: float, parameters: int) -> np.ndarray:
    """How much of each of the parameters of `SourceErrors.polarisation` is in half the difference of the hands."""
    if parameters == 1:
        return np.ones(1)
    return np.array([np.cos(2 * feed_angle), np.sin(2 * feed_angle), 1])[:parameters]
