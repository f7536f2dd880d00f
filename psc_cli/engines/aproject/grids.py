"""Transforms between images and their grids."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Final

import numpy as np
from numpy import fft

from psc_cli.engines.aproject.grid_kernel import screen_image
from psc_cli.engines.aproject.layout import GridLayout, taper
from psc_cli.kernels.simd import aligned, pad
from psc_cli.running.pool import checkpoint

_STRIP = 64  # rows or columns that are transformed together
# NumPy takes a transform with no scale factor into float64, at five times the cost. `_gains` undoes these factors.
_NORM: Final = "ortho"


class Transform:
    """grid[b, a] = sum over pixels of image / taper * exp(2 pi i (w curvature + a x / padded x + b y / padded y))."""

    def __init__(self, layout: GridLayout, threads: int) -> None:
        self.layout = layout
        self.threads = threads
        box = layout.box
        x, y = (np.arange(size) - middle for size, middle in zip(box.shape, box.middle, strict=True))
        self._l = pad(box.centre[0] + x * box.lattice.step[0], np.float64)
        self._m = box.centre[1] + y * box.lattice.step[1]
        self._rows = y % layout.padded[1]
        self._gains = [
            (size**0.5 / taper(along / size, layout.beta)).astype(np.float32)
            for along, size in zip((x, y), layout.padded, strict=True)
        ]
        self._kept = [
            np.rint(fft.fftfreq(n) * n).astype(int) % size for n, size in zip(layout.stored, layout.padded, strict=True)
        ]

    def empty_grids(self, terms: int) -> np.ndarray:
        """Zeros (term, plane, y, x)."""
        return np.zeros((terms, self.layout.planes, *self.layout.stored[::-1]), np.complex64)

    def to_grids(self, images: np.ndarray) -> np.ndarray:
        """From float32 (term, y, x), which is overwritten."""
        grids = self.empty_grids(len(images))
        self._untaper(images)
        self._run(images, grids, adjoint=False)
        return grids

    def to_images(self, grids: np.ndarray) -> np.ndarray:
        """The adjoint of `to_grids`."""
        images = np.zeros((len(grids), *self.layout.box.shape[::-1]), np.float32)
        self._run(images, grids, adjoint=True)
        self._untaper(images)
        return images

    def _untaper(self, images: np.ndarray) -> None:
        images *= self._gains[0]
        images *= self._gains[1][:, None]

    def _run(self, images: np.ndarray, grids: np.ndarray, *, adjoint: bool) -> None:
        half = np.empty((len(self._m), self.layout.stored[0]), np.complex64)  # transformed along x alone
        with ThreadPoolExecutor(self.threads) as threads:
            for term, plane in np.ndindex(grids.shape[:2]):
                w = (plane + 0.5) * self.layout.w_step
                passes = [
                    (partial(self._along_x, half, adjoint, images[term], w), len(half)),
                    (partial(self._along_y, half, adjoint, grids[term, plane]), half.shape[1]),
                ]
                for function, count in passes[::-1] if adjoint else passes:
                    checkpoint()
                    list(threads.map(function, (slice(start, start + _STRIP) for start in range(0, count, _STRIP))))

    def _along_x(self, half: np.ndarray, adjoint: bool, image: np.ndarray, w: float, strip: slice) -> None:
        rows: np.ndarray = np.zeros((len(self._m[strip]), self.layout.padded[0]), np.complex64)
        if adjoint:
            rows[:, self._kept[0]] = half[strip]
            rows = fft.fft(rows, norm=_NORM, out=rows)
        scratch = aligned((2, len(self._l)))
        screen_image(image[strip], self._l, self._m[strip], self.layout.box.centre, w, scratch, rows, adjoint)
        if not adjoint:
            np.take(fft.ifft(rows, norm=_NORM, out=rows), self._kept[0], 1, half[strip], "clip")

    def _along_y(self, half: np.ndarray, adjoint: bool, grid: np.ndarray, strip: slice) -> None:
        columns: np.ndarray = np.zeros((self.layout.padded[1], half[:, strip].shape[1]), np.complex64)
        if adjoint:
            columns[self._kept[1]] = grid[:, strip]
            half[:, strip] = fft.fft(columns, axis=0, norm=_NORM, out=columns)[self._rows]
        else:
            columns[self._rows] = half[:, strip]
            grid[:, strip] = fft.ifft(columns, axis=0, norm=_NORM, out=columns)[self._kept[1]]
