"""Solved corrections to the spectra of single components."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from psc_cli.errors import PscError
from psc_cli.measures.series import Legendre
from psc_cli.sky.model import Part, Rescaled


@dataclass(frozen=True)
class Corrections:
    """Component `members[k]` of part `parts[k]` gains `spectrum(frequencies) @ coefficients[:, k]` Jy in Stokes I.

    The fluxes are intrinsic or apparent, as the model's are. `checksum` is `places` of the sky that was refined.
    """

    spectrum: Legendre
    parts: np.ndarray
    members: np.ndarray
    coefficients: np.ndarray
    checksum: np.ndarray

    def places(self, parts: Sequence[Part]) -> np.ndarray:
        """Three numbers that change if any corrected component is elsewhere, or has another number."""
        total = np.zeros(3)
        for number in np.unique(self.parts):
            members = self.members[self.parts == number]
            if number >= len(parts) or members.max() >= len(parts[number]):
                return np.full(3, np.nan)
            total += np.cos(members + number) @ parts[number].take(members).vectors()
        return total

    def check(self, parts: Sequence[Part]) -> None:
        """Refuse a sky whose components are numbered otherwise."""
        if not np.allclose(self.places(parts), self.checksum, rtol=0, atol=1e-7):
            raise PscError(
                "the refined components are not in their places in the sky model: use the fields and the "
                "--pointing-centre of the solve, or solve again"
            )

    def applied(self, number: int, part: Part) -> Part:
        """Part `number` with its corrections."""
        in_part = np.flatnonzero(self.parts == number)
        if not len(in_part):
            return part
        column = np.zeros(len(part), np.int32)
        column[self.members[in_part]] = 1 + np.arange(len(in_part))
        return Corrected(part, self.spectrum, np.pad(self.coefficients[:, in_part], [(0, 0), (1, 0)]), column)


@dataclass(frozen=True)
class Corrected(Rescaled):
    """A `Part` with `spectrum(frequencies) @ coefficients[:, column]` added to Stokes I or, if `alone`, as its flux."""

    spectrum: Legendre
    coefficients: np.ndarray
    column: np.ndarray
    alone: bool = False

    @classmethod
    def unit(cls, part: Part) -> Self:
        """The components with one jansky each."""
        return cls(part, Legendre(1, 0, 1), np.ones((1, 1)), np.zeros(len(part), np.int32), alone=True)

    def flux(self, frequencies: np.ndarray, stokes: int = 0) -> np.ndarray:
        added = np.zeros((len(frequencies), len(self.column)))
        if stokes == 0:
            added = self.spectrum(frequencies) @ self.coefficients[:, self.column]
        return added if self.alone else added + self.part.flux(frequencies, stokes)

    def shines(self, stokes: int) -> np.ndarray:
        return np.full(len(self), stokes == 0) if self.alone else self.part.shines(stokes)

    def take(self, index: np.ndarray | slice) -> Self:
        return replace(self, part=self.part.take(index), column=self.column[index])
