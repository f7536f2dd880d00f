"""Wide-band deconvolution: Radler's minor cycle between A-projection major cycles."""

import ctypes
import io
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass
from typing import Any

import numpy as np

from psc_cli.errors import PscError
from psc_cli.imaging.imager import Imager, Images
from psc_cli.imaging.restore import noise
from psc_cli.sky.pixels import Pixels
from psc_cli.sky.spectra import Taylor

_MAJOR_CYCLES = 30
_DEEPER = 0.85  # the mask is drawn again for as long as the noise falls to this fraction
_MAJOR_GAIN = 0.9
_RIDGE = 1e-3  # relative to the power of the beam at its peak; keeps spectra finite where it is faint or has a null


@dataclass(frozen=True)
class Depth:
    """How far to clean: the mask takes in peaks above `mask` sigma, within which cleaning goes on to `inner` sigma."""

    mask: float
    inner: float


def require_radler() -> Any:
    try:
        import radler
    except ImportError:
        raise PscError(
            "selfcal needs Radler: install psc with its `selfcal` extra, as in pip install '.[selfcal]'"
        ) from None
    return radler


class Deconvolver:
    """Builds an intrinsic model of `terms` Taylor terms (term, y, x) on an imager's pixels."""

    def __init__(self, imager: Imager, terms: int, multiscale: bool) -> None:
        self.imager = imager
        self.multiscale = multiscale
        self.spectrum = Taylor(min(terms, len(imager.frequencies)), float(imager.frequencies.mean()))

    def as_part(self, model: np.ndarray) -> Pixels:
        y, x = (pixels.astype(np.int32) for pixels in np.nonzero(model.any(axis=0)))
        return Pixels(self.imager.box.lattice, x, y, np.ascontiguousarray(model[:, y, x]), self.spectrum)

    def clean(
        self, start: Images, residual_of: Callable[[np.ndarray], Images], depth: Depth
    ) -> tuple[np.ndarray, Images]:
        """What the images `start` hold, and what is left; `residual_of` images them less a model."""
        planes = np.flatnonzero(start.weights > 0)  # Radler divides each by its weight
        psf = start.psf[planes].astype(np.float32, copy=False)
        left = start.dirty[planes].astype(np.float32, copy=False)
        cleaned = np.zeros_like(left)
        images = start
        cleaner = None
        with redirect_stdout(io.StringIO()):  # where Radler logs while it works
            try:
                for cycle in range(_MAJOR_CYCLES):
                    if cleaner is None:  # Radler sets its mask against the noise that it starts with
                        cleaner = self._cleaner((psf, left, cleaned), start.weights, planes, depth)
                        level = _level(images)
                    again = cleaner.perform(cycle)
                    model = self._fitted(cleaned, start, planes)
                    images = residual_of(model)
                    left[:] = images.dirty[planes]
                    cleaned[:] = self.apparent(model, start)[planes]
                    if not again:
                        if _level(images) > _DEEPER * level:
                            break
                        with _native_output_dropped():
                            cleaner = None
            finally:
                with _native_output_dropped():
                    del cleaner
        return model, images

    def _cleaner(self, arrays: tuple[np.ndarray, ...], weights: np.ndarray, planes: np.ndarray, depth: Depth) -> Any:
        """It works in place on the `arrays`: the PSF, the residual and the model, each in those `planes` alone."""
        radler = require_radler()
        imager = self.imager
        settings = radler.Settings()
        kinds = radler.AlgorithmType
        settings.channels_out, settings.trimmed_image_height, settings.trimmed_image_width = arrays[0].shape
        settings.pixel_scale.x = settings.pixel_scale.y = imager.cell
        settings.algorithm_type = kinds.multiscale if self.multiscale else kinds.generic_clean
        settings.minor_iteration_count = 10**6
        settings.major_loop_gain = _MAJOR_GAIN
        settings.auto_mask_sigma = depth.mask
        settings.auto_threshold_sigma = depth.inner
        settings.thread_count = imager.pool.threads
        bands = np.repeat(imager.frequencies[planes, None], 2, axis=1)
        return radler.Radler(
            settings, *arrays, 3 * imager.cell, frequencies=bands, weights=weights[planes] / weights.sum()
        )

    def apparent(self, model: np.ndarray, images: Images) -> np.ndarray:
        """The model as each plane of the images shows it."""
        return np.tensordot(self.spectrum(self.imager.frequencies).astype(np.float32), model, 1) * images.beam

    def _fitted(self, apparent: np.ndarray, images: Images, planes: np.ndarray) -> np.ndarray:
        """The Taylor terms that, times the beams, best match each pixel's `apparent` spectrum in those `planes`."""
        where = np.nonzero(apparent.any(axis=0))
        root = np.sqrt(images.weights[planes] / images.weights.sum())
        terms = min(self.spectrum.terms, len(planes))
        basis = self.spectrum(self.imager.frequencies[planes])[:, :terms]
        design = (images.beam[:, where[0], where[1]][planes].T * root)[..., None] * basis
        ridge = (_RIDGE * np.r_[0.1, np.ones(terms - 1)]) ** 2 * (root**2 @ basis**2)
        normal = design.swapaxes(1, 2) @ design + np.diag(np.maximum(ridge, 1e-30))
        fitted = np.linalg.solve(normal, design.swapaxes(1, 2) @ (apparent[:, where[0], where[1]].T * root)[..., None])
        model = np.zeros((self.spectrum.terms, *apparent.shape[1:]), np.float32)
        model[:terms, where[0], where[1]] = fitted[..., 0].T
        return model


def _level(images: Images) -> float:
    return noise(np.tensordot(images.weights / images.weights.sum(), images.dirty, 1), images.beam.mean(axis=0))


@contextmanager
def _native_output_dropped() -> Iterator[None]:
    """As it is destroyed, a multiscale cleaner writes a summary to the process's standard output, past Python's."""
    flush = ctypes.CDLL(None).fflush
    flush(None)
    usual = os.dup(1)
    try:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), 1)
        yield
    finally:
        flush(None)
        os.dup2(usual, 1)
        os.close(usual)
