"""A shift of all beams on the sky that takes up what the data seem to say of the array's mean offset there.

Once the fluxes are free, an offset that is fixed on the sky is nearly a gradient of them. Only the beams' squint and
ellipticity tell the two apart, so a little polarisation or a slightly wrong beam moves that offset by an arcminute,
with a tiny formal error. This shift has the same effect on the data, and a far wider prior that is never learned. So it
takes up that signal, true or false. It stays in the model, and is not counted among the offsets. Their mean then rests
on their own prior, which is in the frame of the dishes, and their error bars say so.

Without `--smooth` the offsets have no such prior, and there is no shift; `solve.absorbed` widens their errors instead.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from psc_cli.engines.protocol import sky_offsets
from psc_cli.solutions.types import Solutions
from psc_cli.solve.joint.model import ModelChange, ModelGradient
from psc_cli.solve.joint.parameters import Place, Point, Setting, SharedParameters
from psc_cli.solve.joint.prior import Prior


class BeamShift(SharedParameters):
    """Radians east and north; see `Refinement.beam_shift`.

    `absorbed` gives the offset, in beam widths, that the sky model may hide. A catalogue that proves right hides none,
    and then measures the mean offset itself.
    """

    name = "beam shift"
    size = 2
    is_nuisance = True

    def __init__(self, setting: Setting, absorbed: Callable[[], float]) -> None:
        self._absorbed = absorbed
        self._fwhm = setting.fwhm
        self.prior = Prior.fixed(2, self._fwhm * absorbed())

    def learn(self, mean: np.ndarray, variance: np.ndarray) -> None:
        self.prior.sizes[:] = self._fwhm * self._absorbed()

    def place(self, values: np.ndarray, errors: np.ndarray, point: Point) -> Point:
        return replace(point, refinement=replace(point.refinement, beam_shift=(float(values[0]), float(values[1]))))

    def change(self, step: np.ndarray, at: Place) -> ModelChange:
        dish = np.zeros((*at.view.angles.shape, 2, len(at.view.beam.terms)))
        dish[..., :2] = (sky_offsets(at.view.angles) @ step)[:, :, None]
        return ModelChange(dish=dish)

    def gradient(self, gradient: ModelGradient, at: Place) -> np.ndarray:
        return np.einsum("tahd,tads->s", gradient.dish[..., :2], sky_offsets(at.view.angles))

    def start(self, earlier: Solutions) -> np.ndarray:
        return np.array((earlier.refinement and earlier.refinement.beam_shift) or (0.0, 0.0))
