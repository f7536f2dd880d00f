"""From a model and its residual in sub-bands to the images that people look at."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

from psc_cli.imaging.imager import FAINTEST, Imager, Images
from psc_cli.sky.model import Part

_LIT = 0.1  # of the mean beam's peak: where noise is measured, and where fluxes are corrected for the beam


class Restored(NamedTuple):
    """Images (y, x) over the whole band, and the restoring beam: FWHM in pixels, and its angle north through east."""

    residual: np.ndarray
    restored: np.ndarray
    beam: np.ndarray
    ellipse: tuple[float, float, float]

    @property
    def corrected(self) -> np.ndarray:
        """The restored image over the mean beam; blank where that is faint."""
        return np.where(self.beam >= _LIT * self.beam.max(), self.restored / np.maximum(self.beam, FAINTEST), np.nan)


def noise(image: np.ndarray, beam: np.ndarray) -> float:
    """The standard deviation that the median absolute deviation implies, inside the beam."""
    values = image[beam >= _LIT * beam.max()]
    return float(1.4826 * np.median(np.abs(values - np.median(values))))


def rasterised(parts: Sequence[Part], imager: Imager) -> np.ndarray:
    """Components as flux (plane, y, x), each in its nearest pixel. Those off the image are left out."""
    lattice = imager.box.lattice
    size = imager.box.shape[0]
    out = np.zeros((len(imager.frequencies), size, size), np.float32)
    for part in parts:
        cosines = part.vectors() @ lattice.axes.T
        x, y = np.rint((cosines[:, :2] - lattice.origin) / lattice.step).astype(int).T
        inside = (cosines[:, 2] > 0) & (np.minimum(x, y) >= 0) & (np.maximum(x, y) < size)
        np.add.at(out.transpose(1, 2, 0), (y[inside], x[inside]), part.take(inside).flux(imager.frequencies).T)
    return out


def restore(images: Images, apparent: np.ndarray) -> Restored:
    """Combine the planes, each weighted by its sensitivity, and add the `apparent` model smoothed by the PSF's core."""
    fractions = (images.weights / images.weights.sum()).astype(np.float32)[:, None, None]
    beam = np.sqrt((fractions * images.beam**2).sum(axis=0))
    residual, model = (
        (fractions * images.beam * planes).sum(axis=0) / np.maximum(beam, FAINTEST)
        for planes in (images.dirty, apparent)
    )
    form = _core((fractions * images.psf).sum(axis=0))
    curvatures, axes = np.linalg.eigh(form)
    major, minor = 2 * np.sqrt(np.log(2) / curvatures)
    offsets = np.mgrid[(slice(-(reach := int(3 * major) + 1), reach + 1),) * 2][::-1]
    kernel = np.exp(-np.einsum("iyx,ij,jyx->yx", offsets, form, offsets))
    restored = residual + signal.fftconvolve(model.astype(float), kernel, "same")
    return Restored(residual, restored, beam, (major, minor, np.arctan2(-axes[0, 0], axes[1, 0]) % np.pi))


def _core(psf: np.ndarray) -> np.ndarray:
    """The matrix F, over (x, y) in pixels, for which exp(-r . F r) best fits the main lobe."""
    middle = len(psf) // 2
    lobes = ndimage.label(psf > 0.35 * psf[middle, middle])[0]
    y, x = np.nonzero(ndimage.binary_dilation(lobes == lobes[middle, middle], np.ones((3, 3)), mask=psf > 0.05))
    values = psf[y, x] / psf[middle, middle]
    x = x - middle
    y = y - middle
    design = np.column_stack([x * x, 2 * x * y, y * y]) * values[:, None]
    xx, xy, yy = np.linalg.lstsq(design, -np.log(values) * values, rcond=None)[0]
    form = np.array([[xx, xy], [xy, yy]])
    return form if np.linalg.eigvalsh(form).min() > 0 else np.eye(2) * 4 * np.log(2)  # narrower than a pixel
