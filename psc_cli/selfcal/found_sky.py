"""The sky that a self-calibration has found: a cleaned model, and the joint fit's corrections to its pixels."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from psc_cli.imaging.deconvolve import Deconvolver
from psc_cli.sky.corrections import Corrections
from psc_cli.sky.load import Sky
from psc_cli.sky.pixels import Pixels
from psc_cli.sky.refinement import Refinement

_FREQUENCIES = 32  # at which Taylor terms are fitted to the corrections


@dataclass(frozen=True)
class FoundSky:
    """`model` (term, y, x) follows the parts that were `given`. The `refinement` numbers its non-zero pixels."""

    deconvolver: Deconvolver
    given: Sky
    model: np.ndarray
    refinement: Refinement | None = None

    @property
    def sky(self) -> Sky:
        image_parts = (self.deconvolver.as_part(self.model),) if self.model.any() else ()
        return replace(self.given, parts=(*self.given.parts, *image_parts), fixed=len(self.given.parts))

    @property
    def is_empty(self) -> bool:
        return not (self.given.parts or self.given.central_flux or self.model.any())

    def _pixels(self) -> tuple[np.ndarray, np.ndarray]:
        """y and x of each corrected pixel."""
        assert self.refinement and self.refinement.corrections
        y, x = np.nonzero(self.model.any(axis=0))
        return y[self.refinement.corrections.members], x[self.refinement.corrections.members]

    def corrections_for(self, sky: Sky, number: int) -> Refinement | None:
        """The refinement for another sky, whose part `number` has the same pixels and perhaps more."""
        if not (self.refinement and (old := self.refinement.corrections)):
            return self.refinement
        pixels = sky.parts[number]
        numbers = np.full(self.model.shape[1:], -1)
        assert isinstance(pixels, Pixels)
        numbers[pixels.y, pixels.x] = np.arange(len(pixels))
        kept = (members := numbers[self._pixels()]) >= 0
        new = Corrections(
            old.spectrum, np.full(kept.sum(), number), members[kept], old.coefficients[:, kept], old.checksum
        )
        return replace(self.refinement, corrections=replace(new, checksum=new.places(sky.parts)))

    def plus(self, cleaned: np.ndarray) -> Self:
        """With more cleaned flux (term, y, x)."""
        more = replace(self, model=self.model + cleaned)
        return replace(more, refinement=self.corrections_for(more.sky, len(self.given.parts)))

    def rescaled(self) -> Self:
        """With any factor on the whole sky moved into the fluxes. There must be no given sky then."""
        if not (self.refinement and (old := self.refinement.corrections)):
            return self
        factor = self.refinement.rest_scale
        corrections = replace(old, coefficients=old.coefficients * factor)
        refinement = replace(self.refinement, corrections=corrections, rest_scale=1.0)
        return replace(self, model=self.model * np.float32(factor), refinement=refinement)

    def folded(self) -> Self:
        """The same sky, with as much of the corrections in the model as its Taylor terms can hold."""
        if not (self.refinement and (old := self.refinement.corrections)):
            return self
        frequencies = np.linspace(old.spectrum.low, old.spectrum.high, _FREQUENCIES)
        taylor = self.deconvolver.spectrum(frequencies)
        modes = old.spectrum(frequencies)
        taylor = taylor[:, : modes.shape[1]]
        model = self.model.copy()
        where = (slice(taylor.shape[1]), *self._pixels())
        model[where] += np.linalg.lstsq(taylor, modes @ old.coefficients)[0]
        moved = np.linalg.lstsq(modes, taylor @ (model[where].astype(float) - self.model[where]))[0]
        rest = replace(self.refinement, corrections=replace(old, coefficients=old.coefficients - moved))
        return replace(
            self,
            model=model,
            refinement=replace(self, refinement=rest).corrections_for(
                replace(self, model=model).sky, len(self.given.parts)
            ),
        )
