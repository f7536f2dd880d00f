"""The types of a sky model. Angles are radians, directions J2000, fluxes Jy and frequencies Hz."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Protocol, Self

import numpy as np

from psc_cli.measures import geometry
from psc_cli.measures.units import LIGHT_SPEED


class Part(Protocol):
    """Components that the engines can sum: a source list, or the non-zero pixels of an image."""

    def __len__(self) -> int: ...

    def labels(self) -> np.ndarray:
        """A name for each component."""

    def vectors(self) -> np.ndarray:
        """Unit vectors (component, 3)."""

    def flux(self, frequencies: np.ndarray, stokes: int = 0) -> np.ndarray:
        """Flux densities (frequency, component) in Stokes I, Q, U or V (0 to 3)."""

    def shines(self, stokes: int) -> np.ndarray:
        """Which components have any flux in that Stokes parameter."""

    def ellipses(self) -> np.ndarray:
        """(component, 3): major and minor FWHM, and orientation north through east. Zero for points."""

    def own_north(self) -> np.ndarray:
        """Whether each orientation is from the north at the component, and not from that at the phase centre."""

    def take(self, index: np.ndarray | slice) -> Self:
        """Some of the components."""


@dataclass(frozen=True)
class Rescaled:
    """A base for parts that are another part with other fluxes."""

    part: Part

    def __len__(self) -> int:
        return len(self.part)

    def labels(self) -> np.ndarray:
        return self.part.labels()

    def vectors(self) -> np.ndarray:
        return self.part.vectors()

    def shines(self, stokes: int) -> np.ndarray:
        return self.part.shines(stokes)

    def ellipses(self) -> np.ndarray:
        return self.part.ellipses()

    def own_north(self) -> np.ndarray:
        return self.part.own_north()

    def take(self, index: np.ndarray | slice) -> Self:
        """A subclass with arrays of its own for each component must take those too."""
        return replace(self, part=self.part.take(index))


@dataclass(frozen=True)
class Sources:
    """A list of points and Gaussians.

    With x = frequency / reference, Stokes I is `I x^(c0 + c1 log10(x) + ...)` where `logarithmic`, and otherwise
    `I + c0 (x - 1) + c1 (x - 1)^2 + ...`. Q, U and V keep their ratio to I, and the angle of linear polarisation
    turns by `rotation` times the change in squared wavelength.
    """

    names: np.ndarray  # (n,) str
    ra: np.ndarray  # (n,)
    dec: np.ndarray  # (n,)
    stokes: np.ndarray  # (n, 4) at the reference frequency
    reference: np.ndarray  # (n,)
    spectrum: np.ndarray  # (n, terms), padded with zeros
    logarithmic: np.ndarray  # (n,) bool
    shape: np.ndarray  # (n, 3), as `Part.ellipses`
    rotation: np.ndarray = field(default_factory=lambda: np.zeros(0))  # (n,) rad/m^2; zeros if left out
    absolute: np.ndarray = field(default_factory=lambda: np.zeros(0, bool))  # (n,), as `Part.own_north`; likewise

    def __post_init__(self) -> None:
        for name in "rotation", "absolute":
            if not len(given := getattr(self, name)):
                object.__setattr__(self, name, np.zeros(len(self), given.dtype))

    @classmethod
    def joined(cls, lists: Sequence["Sources"]) -> Self:
        """Several lists as one."""
        terms = max(sources.spectrum.shape[1] for sources in lists)
        lists = [
            replace(sources, spectrum=np.pad(sources.spectrum, [(0, 0), (0, terms - sources.spectrum.shape[1])]))
            for sources in lists
        ]
        return cls(*(np.concatenate([getattr(sources, column.name) for sources in lists]) for column in fields(cls)))

    @classmethod
    def points(
        cls, ra: np.ndarray, dec: np.ndarray, flux: np.ndarray, index: float = 0, reference: float = 1e9
    ) -> Self:
        """Unpolarised points with one spectral index."""
        count = len(ra)
        return cls(
            np.array([f"s{number}" for number in range(count)]),
            np.asarray(ra, float),
            np.asarray(dec, float),
            np.outer(flux, [1.0, 0, 0, 0]),
            np.full(count, reference, float),
            np.full((count, 1), index, float),
            np.ones(count, bool),
            np.zeros((count, 3)),
        )

    def __len__(self) -> int:
        return len(self.ra)

    def labels(self) -> np.ndarray:
        return self.names

    def vectors(self) -> np.ndarray:
        return geometry.unit_vectors(self.ra, self.dec)

    def flux(self, frequencies: np.ndarray, stokes: int = 0) -> np.ndarray:
        ratio = np.asarray(frequencies, float)[:, None] / self.reference
        argument = np.where(self.logarithmic, np.log10(ratio), ratio - 1)
        series = np.zeros_like(ratio)
        for coefficient in self.spectrum.T[::-1]:
            series = (series + coefficient) * argument
        intensity = self.stokes[:, 0]
        wanted = self.stokes[:, stokes]
        if stokes in (1, 2) and self.rotation.any():
            turn = self.rotation * (LIGHT_SPEED / self.reference) ** 2 * (ratio**-2 - 1)
            linear = (self.stokes[:, 1] + 1j * self.stokes[:, 2]) * np.exp(2j * turn)
            wanted = linear.real if stokes == 1 else linear.imag
        fraction = np.divide(wanted, intensity, out=np.full(wanted.shape, float(stokes == 0)), where=intensity != 0)
        return np.where(self.logarithmic, wanted * 10 ** (series * self.logarithmic), wanted + fraction * series)

    def shines(self, stokes: int) -> np.ndarray:
        from_spectrum = (stokes == 0) & ~self.logarithmic & self.spectrum.any(axis=1)
        turned_in = (stokes in (1, 2)) & (self.rotation != 0) & self.stokes[:, 1:3].any(axis=1)
        return (self.stokes[:, stokes] != 0) | from_spectrum | turned_in

    def ellipses(self) -> np.ndarray:
        return self.shape

    def own_north(self) -> np.ndarray:
        return self.absolute

    def take(self, index: np.ndarray | slice) -> Self:
        return type(self)(*(getattr(self, column.name)[index] for column in fields(self)))


class Catalogue(Sources):
    """Sources that may cover much more sky than a field does, so that each field takes only those near it."""
