"""Beams that are interpolated from tables: complex, with leakage, and of any shape."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import islice
from typing import Self

import numpy as np

from psc_cli import log
from psc_cli.beams.aperture import Aperture, far_field, grid
from psc_cli.beams.models.planes import REACH, STEPS, BeamPlane, Pattern, tabulate
from psc_cli.beams.models.sampled_kernel import sample_planes
from psc_cli.beams.protocol import Request
from psc_cli.errors import PscError
from psc_cli.measures.units import ARCSEC, LIGHT_SPEED

# Factors in frequency beyond a model's range.
_WARN = 1.05
_REFUSE = 1.4
_OFF_AXIS = 0.01  # FWHM


@dataclass(eq=False)
class Source:
    """What a file says of a beam. Each plane is tabulated once, when a band first needs it.

    frequencies: of the planes, ascending. span: the lowest and highest frequency that the model is meant for.
    pattern: gives a plane's pattern by its index. unit: about the FWHM, in radians times Hz.
    bounds: (axis, 2) radians within which the patterns are known.
    apertures: one for each plane, if the patterns are their far fields. receiver: its name, in a file of several.
    """

    name: str
    feeds: str
    frequencies: np.ndarray
    span: tuple[float, float]
    pattern: Callable[[int], Pattern]
    unit: float
    bounds: np.ndarray = field(default_factory=lambda: np.array([[-1.0, 1.0]] * 2))
    apertures: Sequence[Aperture] = ()
    receiver: str = ""
    _planes: dict[int, BeamPlane | None] = field(default_factory=dict)
    _warnings: set[str] = field(default_factory=set)

    @classmethod
    def of_apertures(
        cls, name: str, feeds: str, frequencies: np.ndarray, span: tuple[float, float], apertures: Sequence[Aperture]
    ) -> Self:
        unit = LIGHT_SPEED / max(aperture.size for aperture in apertures)
        return cls(name, feeds, frequencies, span, partial(_radiate, apertures), unit, apertures=apertures)

    def shortfall(self, low: float, high: float) -> float:
        """The factor by which `low` to `high` Hz reaches beyond the span; under 1 inside it."""
        return max(self.span[0] / low, high / self.span[1])

    def warn(self, message: str, cause: str = "") -> None:
        """Warn once, however many bands share the message, or its `cause`."""
        if (cause or message) not in self._warnings:
            self._warnings.add(cause or message)
            log.warning("%s", message)

    def _plane(self, index: int) -> BeamPlane | None:
        if index not in self._planes:
            frequency = self.frequencies[index]
            reach = min(REACH, np.abs(self.bounds).max() * self.frequencies[-1] / self.unit)
            self._planes[index] = tabulate(self.pattern(index), frequency, self.unit, reach, self.bounds * frequency)
        return self._planes[index]

    def _covering(self, low: float, high: float, fit: Callable[[BeamPlane], bool]) -> dict[int, BeamPlane]:
        def found(indices: Iterable[int]) -> Iterator[tuple[int, BeamPlane]]:
            return ((index, plane) for index in indices if (plane := self._plane(index)) and fit(plane))

        start = np.searchsorted(self.frequencies, low, "right")
        stop = np.searchsorted(self.frequencies, high)
        below, above = (islice(found(way), 1) for way in (range(start)[::-1], range(stop, len(self.frequencies))))
        return dict((*below, *found(range(start, stop)), *above))

    def planes(self, low: float, high: float) -> dict[int, BeamPlane]:
        """By index, the planes from `low` to `high` Hz and the next on each side: the plausible ones, if any are."""
        planes = self._covering(low, high, lambda plane: plane.is_plausible) or self._covering(low, high, bool)
        for index in sorted(self._planes) if planes else ():
            if not ((plane := self._planes[index]) and (plane.is_plausible or index in planes)):
                self.warn(
                    f"{self.name}: leaving out the plane at {self.frequencies[index] / 1e6:g} MHz, which has "
                    f"{'an implausible squint' if plane else 'no main lobe'}"
                )
        return planes


def _radiate(apertures: Sequence[Aperture], index: int) -> Pattern:
    axis = grid(apertures[index].size)
    return partial(far_field, apertures[index].field(axis, axis), axis, axis)


@dataclass(frozen=True, eq=False)
class SampledBeam:
    """Linear in frequency between planes, at fixed angle times frequency; beyond them it scales as 1 / frequency.

    With `recentred`, the point midway between the hands is put on the axis.
    """

    source: Source
    planes: dict[int, BeamPlane]
    leakage: bool = True
    recentred: bool = False

    @property
    def name(self) -> str:
        return self.source.name

    @cached_property
    def elements(self) -> int:
        return 4 if self.leakage and any(plane.has_leakage for plane in self.planes.values()) else 2

    @cached_property
    def is_complex(self) -> bool:
        return any(plane.is_complex for plane in self.planes.values())

    @cached_property
    def _known(self) -> np.ndarray:
        return np.array([plane.frequency for plane in self.planes.values()])

    def _between(self, frequencies: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The places in `planes` below and above each frequency, and the weight of the one above."""
        place = np.interp(frequencies, self._known, np.arange(len(self._known)))
        lower = place.astype(int)
        return lower, np.minimum(lower + 1, len(self._known) - 1), place - lower

    def _angles(self, scaled: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
        lower, upper, fraction = self._between(frequencies)
        return ((scaled[lower].T * (1 - fraction) + scaled[upper].T * fraction) / frequencies).T

    def fwhm(self, frequencies: np.ndarray) -> np.ndarray:
        return self._angles(np.array([plane.width for plane in self.planes.values()]), frequencies)

    def squint(self, frequencies: np.ndarray) -> np.ndarray:
        centres = self._angles(np.array([plane.centres for plane in self.planes.values()]), frequencies)
        return centres - self.recentred * centres.mean(axis=1, keepdims=True)

    def sample(self, request: Request, out: np.ndarray) -> None:
        tables = [plane.table for plane in self.planes.values()]
        lower, upper, fractions = self._between(request.frequencies)
        scales = request.frequencies * (STEPS / self.source.unit / request.stretch)
        common = fractions.astype(np.float32), scales.astype(np.float32), self.elements == 4, *request[:4], out
        for below, above in set(zip(lower.tolist(), upper.tolist(), strict=True)):
            sample_planes(tables[below], tables[above], np.flatnonzero(lower == below), *common)

    def aperture(self, u: np.ndarray, v: np.ndarray, frequency: float) -> np.ndarray:
        """The field (2, 2, nv, nu) at evenly spaced metres whose `far_field` is this beam, with its hands on the axis.

        `source.apertures` has their sizes; it is empty for a beam that has no aperture.
        """
        if not self.source.apertures:
            raise PscError(f"{self.name} has no aperture: use a zernike: or optics: beam")
        (lower,), (upper,), (fraction,) = self._between(np.array([frequency]))
        planes = list(self.planes.items())
        total = np.zeros((2, 2, len(v), len(u)), complex)
        for (index, plane), weight in (planes[lower], 1 - fraction), (planes[upper], fraction):
            x, y = plane.centres.T[..., None, None]
            ramp = np.exp(2j * np.pi / LIGHT_SPEED * (x * u + y * v[:, None])) / plane.gains[:, None, None]
            total += weight * self.source.apertures[index].field(u, v) * ramp[:, None]
        return total if self.leakage else total * np.eye(2)[..., None, None]


def sampled_beam(source: Source, low: float, high: float, feeds: str, *, leakage: bool, recentred: bool) -> SampledBeam:
    """The beam for data from `low` to `high` Hz with those `feeds` (RL, XY or I), if the source suits them."""
    if feeds not in ("I", source.feeds):
        raise PscError(
            f"{source.name} describes {source.feeds} feeds, but the data have {feeds}: use this telescope's own beam"
        )
    wanted = f"{low / 1e6:g} to {high / 1e6:g}" if low < high else f"{low / 1e6:g}"
    ranges = f"{source.name} covers {source.span[0] / 1e6:g} to {source.span[1] / 1e6:g} MHz, not {wanted} MHz"
    if source.shortfall(low, high) > _REFUSE:
        raise PscError(f"{ranges}: use a beam for that band, or select other frequencies")
    if source.shortfall(low, high) > _WARN:
        source.warn(f"{ranges}: beyond its range it is only scaled as 1 / frequency")
    beam = SampledBeam(source, source.planes(low, high), leakage, recentred)
    if not beam.planes:
        raise PscError(f"{source.name} has no plane with a main lobe near its centre: check the file and its axes")
    middle = np.array([(low + high) / 2])
    offset = np.hypot(*beam.squint(middle)[0].mean(axis=0))
    if offset > _OFF_AXIS * beam.fwhm(middle)[0]:
        source.warn(
            f"{source.name} peaks {offset / ARCSEC:.0f} arcsec from its axis at {middle[0] / 1e6:g} MHz, which shifts "
            "every solved offset: add ,recentre to the beam if that is an error of the file"
        )
    return beam
