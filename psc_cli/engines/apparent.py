"""Sky models whose fluxes are apparent: seen through the mean beam rather than corrected for it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from psc_cli.beams.aperture_errors import MODES
from psc_cli.beams.array import ArrayBeam
from psc_cli.kernels.simd import pad
from psc_cli.measures import geometry
from psc_cli.sky.model import Part, Rescaled

FLOOR = 0.05  # below this power, dividing by the beam would magnify the model's errors
REFITTED_FLOOR = 0.01  # the same for fluxes that are refitted through the beam, whose errors do not stay
SOFT_FLOOR = 1e-3  # about the power that errors of a few percent across the aperture leave in a null
_STEPS = 12  # to the octave
_BATCH = 1 << 18
_NUDGE = 4e-3  # of a width: about the cube root of float32's precision, which is best for a central difference


@dataclass(frozen=True)
class MeanBeam:
    """The nominal power beam, averaged over the hands and over the dish `angles` of an observation.

    shift: radians east and north by which it is moved from the pointing centre.
    """

    beam: ArrayBeam
    axes: np.ndarray
    angles: np.ndarray
    shift: tuple[float, float] = (0.0, 0.0)

    def _cosines(self, vectors: np.ndarray) -> np.ndarray:
        return self.axes @ vectors.T - np.append(self.shift, 0)[:, None]

    def power(self, vectors: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
        """(frequency, direction) towards unit vectors (direction, 3)."""
        l, m, n = self._cosines(vectors)
        power = np.zeros((len(frequencies), len(vectors)))
        step = max(16, _BATCH // len(frequencies) // len(self.angles))
        for start in range(0, len(vectors), step):
            some = slice(start, start + step)
            x, y = geometry.dish_frame(l[some], m[some], self.angles[:, None])
            voltages = self.beam.voltages(x.ravel(), y.ravel(), frequencies)[:, :, 0]
            power[:, some] = (np.abs(voltages) ** 2).mean(axis=1).reshape(-1, *x.shape).sum(axis=1, dtype=float)
        return np.where(n > 0, power, 0) / len(self.angles)

    def widening(self, vectors: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
        """The derivative of `power` with respect to the fraction by which the beam is made wider."""
        wider, narrower = (
            replace(self, beam=replace(self.beam, stretch=self.beam.stretch * factor)).power(vectors, frequencies)
            for factor in (1 + _NUDGE, 1 - _NUDGE)
        )
        return (wider - narrower) / (2 * _NUDGE)

    def aperture_slopes(self, vectors: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
        """The derivatives of `power` (frequency, mode, direction) with respect to the array's `ApertureErrors`.

        A change c of those changes it by Re(conj(slope) c). A slope is the mean of 2 E b.
        """
        typical = self.beam.typical()
        pose = typical.pose(frequencies)
        assert pose.apertures is not None
        units = np.eye(len(MODES), dtype=np.complex64)[:, None]
        to_fields = np.stack([pose.apertures.to_fields(unit).real for unit in units], axis=-2)
        l, m, n = self._cosines(vectors)
        slopes = np.zeros((len(frequencies), len(MODES), len(vectors)), np.complex64)
        step = max(16, _BATCH // len(frequencies) // len(self.angles) // len(MODES))
        for start in range(0, len(vectors), step):
            some = slice(start, start + step)
            x, y = geometry.dish_frame(l[some, None], m[some, None], self.angles)
            voltages = self.beam.voltages(x.ravel(), y.ravel(), frequencies)[:, :, 0].reshape(-1, 2, *x.shape)
            across, up = (pad(np.tile(axis.ravel(), (typical.count, 1)), np.float32) for axis in (x, y))
            for kind, (_, fields) in enumerate(typical.aperture_fields(across, up, pose)):
                by_angle = fields[..., : x.size].reshape(*fields.shape[:2], *x.shape).swapaxes(1, 2)
                sums = (by_angle @ voltages.transpose(0, 2, 3, 1)).transpose(0, 3, 2, 1)
                slopes[..., some] += self.beam.fractions[kind] * (to_fields[kind] @ sums).sum(axis=1)
        return np.where(n > 0, slopes, 0) / len(self.angles)


@dataclass(frozen=True)
class Apparent(Rescaled):
    """One side of an apparent model.

    With `inside`, the intrinsic flux wherever the mean beam `deciding` is above `floor`. Without, the apparent flux
    everywhere else, which is predicted with no beam and so takes no part in a pointing solution.
    """

    mean: MeanBeam
    deciding: MeanBeam
    inside: bool
    floor: float

    def flux(self, frequencies: np.ndarray, stokes: int = 0) -> np.ndarray:
        flux = self.part.flux(frequencies, stokes)
        vectors = self.vectors()
        # Sides change only at a few frequencies, so that a few images can hold all the spectra of a model image.
        steps, step_of = np.unique(_stepped(frequencies), return_inverse=True)
        lit = (self.deciding.power(vectors, steps) >= self.floor)[step_of]
        if not self.inside:
            return flux * ~lit
        return flux * lit / np.maximum(self.mean.power(vectors, frequencies), self.floor / 10)

    def log_slope(self, frequencies: np.ndarray) -> np.ndarray:
        """The derivative of ln(flux) inside the beam, with respect to the `mean` power."""
        power = self.mean.power(self.vectors(), frequencies)
        return np.where(power > self.floor / 10, -1 / np.maximum(power, self.floor / 10), 0)


@dataclass(frozen=True)
class Unattenuated(Rescaled):
    """The intrinsic flux of an apparent model, through sidelobes and nulls too: flux / sqrt(power^2 + floor^2)."""

    mean: MeanBeam

    def flux(self, frequencies: np.ndarray, stokes: int = 0) -> np.ndarray:
        return self.part.flux(frequencies, stokes) / np.hypot(self.mean.power(self.vectors(), frequencies), SOFT_FLOOR)

    def log_slope(self, frequencies: np.ndarray) -> np.ndarray:
        """The derivative of ln(flux) with respect to the `mean` power."""
        power = self.mean.power(self.vectors(), frequencies)
        return -power / (power**2 + SOFT_FLOOR**2)


@dataclass(frozen=True)
class Attenuated(Rescaled):
    """An intrinsic model as it appears through the mean beam."""

    mean: MeanBeam

    def flux(self, frequencies: np.ndarray, stokes: int = 0) -> np.ndarray:
        return self.part.flux(frequencies, stokes) * self.mean.power(self.vectors(), frequencies)


@dataclass(frozen=True)
class Compensated(Rescaled):
    """An intrinsic model that appears through the `mean` beam as it did through the `nominal`, away from nulls.

    flux x (N M + floor^2) / (M^2 + floor^2)
    """

    nominal: MeanBeam
    mean: MeanBeam

    def flux(self, frequencies: np.ndarray, stokes: int = 0) -> np.ndarray:
        nominal = self.nominal.power(self.vectors(), frequencies)
        mean = self.mean.power(self.vectors(), frequencies)
        factor = (nominal * mean + REFITTED_FLOOR**2) / (mean**2 + REFITTED_FLOOR**2)
        return self.part.flux(frequencies, stokes) * factor

    def log_slope(self, frequencies: np.ndarray) -> np.ndarray:
        """The derivative of ln(flux) with respect to the `mean` power."""
        nominal = self.nominal.power(self.vectors(), frequencies)
        mean = self.mean.power(self.vectors(), frequencies)
        return nominal / (nominal * mean + REFITTED_FLOOR**2) - 2 * mean / (mean**2 + REFITTED_FLOOR**2)


FollowsBeam = Apparent | Unattenuated | Compensated  # parts whose flux depends on their `mean` beam


class Side(NamedTuple):
    """Components `members` of a part, with the fluxes to predict them from, and whether the beams act on them."""

    part: Part
    beamed: bool
    members: np.ndarray | slice = slice(None)


def _stepped(frequencies: np.ndarray) -> np.ndarray:
    return 2 ** (np.rint(np.log2(frequencies) * _STEPS) / _STEPS)


def split_apparent(part: Part, mean: MeanBeam, deciding: MeanBeam, frequencies: np.ndarray, floor: float) -> list[Side]:
    """The sides inside and outside the beam, each without the components that never belong to it."""
    power = deciding.power(part.vectors(), np.unique(_stepped(frequencies)))
    sides = (True, power.max(axis=0) >= floor), (False, power.min(axis=0) < floor)
    return [
        Side(Apparent(part.take(members), mean, deciding, inside, floor), inside, members)
        for inside, members in sides
        if members.any()
    ]


def split_whole(part: Part, mean: MeanBeam, deciding: MeanBeam, band: tuple[float, float]) -> list[Side]:
    """Likewise, with each component on one side at all frequencies: inside if the beam reaches it in the `band`."""
    frequencies = np.unique(_stepped(np.geomspace(*band, 4 * _STEPS)))
    inside = deciding.power(part.vectors(), frequencies).max(axis=0) >= SOFT_FLOOR
    sides = Side(Unattenuated(part.take(inside), mean), True, inside), Side(part.take(~inside), False, ~inside)
    return [side for side in sides if len(side.part)]
