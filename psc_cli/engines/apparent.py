"""Sky models whose fluxes are apparent: seen through the mean beam rather than corrected for it."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from psc_cli import geometry
from psc_cli.beams.array import ArrayBeam
from psc_cli.sky.model import Part

FLOOR = 0.05  # below this power, dividing by the beam would magnify the model's errors
_BATCH = 1 << 18


@dataclass(frozen=True)
class MeanBeam:
    """The nominal power beam, averaged over the hands and over the dish `angles` of an observation."""

    beam: ArrayBeam
    axes: np.ndarray
    angles: np.ndarray

    def power(self, vectors: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
        """(frequency, direction) towards unit vectors (direction, 3)."""
        l, m, n = self.axes @ vectors.T
        power = np.zeros((len(frequencies), len(vectors)))
        step = max(16, _BATCH // len(frequencies))
        for start in range(0, len(vectors), step):
            some = slice(start, start + step)
            for angle in self.angles:
                voltages = self.beam.voltages(*geometry.dish_frame(l[some], m[some], angle), frequencies)
                power[:, some] += (np.abs(voltages[:, :, 0]) ** 2).mean(axis=1)
        return power * (n > 0) / len(self.angles)


@dataclass(frozen=True)
class Apparent:
    """One side of an apparent model.

    With `inside`, the intrinsic flux wherever the mean beam is above `FLOOR`. Without, the apparent flux everywhere
    else, which is predicted with no beam and so takes no part in a pointing solution.
    """

    part: Part
    mean: MeanBeam
    inside: bool

    def __len__(self) -> int:
        return len(self.part)

    def labels(self) -> np.ndarray:
        return self.part.labels()

    def vectors(self) -> np.ndarray:
        return self.part.vectors()

    def flux(self, frequencies: np.ndarray, stokes: int = 0) -> np.ndarray:
        flux, power = self.part.flux(frequencies, stokes), self.mean.power(self.vectors(), frequencies)
        return flux * (power >= FLOOR) / np.maximum(power, FLOOR) if self.inside else flux * (power < FLOOR)

    def shines(self, stokes: int) -> np.ndarray:
        return self.part.shines(stokes)

    def ellipses(self) -> np.ndarray:
        return self.part.ellipses()

    def take(self, index: np.ndarray | slice) -> Self:
        return replace(self, part=self.part.take(index))


def split_apparent(part: Part, mean: MeanBeam, frequencies: np.ndarray) -> tuple[Part, Part]:
    """The sides inside and outside the beam, each without the components that never belong to it."""
    power = mean.power(part.vectors(), np.linspace(frequencies.min(), frequencies.max(), 5))
    inside, outside = power.max(axis=0) > FLOOR / 4, power.min(axis=0) < FLOOR * 2
    return Apparent(part.take(inside), mean, True), Apparent(part.take(outside), mean, False)
