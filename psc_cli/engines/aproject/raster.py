"""Any points of a sky model as a few dense images, with the weights that mix them at each frequency."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from psc_cli.engines.aproject.layout import Box
from psc_cli.kernels.jit import kernel
from psc_cli.measures import geometry
from psc_cli.sky.model import Part, Rescaled
from psc_cli.sky.pixels import Lattice, Pixels

# A windowed sinc, good to 1e-6 on a lattice with twice the Nyquist rate.
_TAPS = 20
_BETA = 15.5
_SAMPLE = 4096
_STRETCH = 128
_BATCH = 1 << 18
_SMALLEST = 16


@dataclass(frozen=True)
class Spectra:
    """Flux at `frequencies[c]` (sorted) is `weights[c] @ (flux at each of the skeleton frequencies)`."""

    frequencies: np.ndarray
    skeleton: np.ndarray
    weights: np.ndarray

    def __call__(self, frequencies: np.ndarray) -> np.ndarray:
        return self.weights[np.searchsorted(self.frequencies, frequencies)]


def _pixels(part: Part) -> Pixels | None:
    while isinstance(part, Rescaled):
        part = part.part
    return part if isinstance(part, Pixels) else None


def strengths(part: Part, stokes: int, frequencies: np.ndarray) -> np.ndarray:
    """Roughly, each component's squared flux; cheap even for millions."""
    if pixels := _pixels(part):
        return np.einsum("kn,kn->n", pixels.planes, pixels.planes)
    return (part.flux(np.quantile(frequencies, [0, 0.5, 1]), stokes) ** 2).mean(axis=0)


def representatives(strength: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The indices of a few components, picked in proportion to `strength`, and how many each stands for."""
    if len(strength) <= _SAMPLE:
        return np.arange(len(strength)), np.ones(len(strength))
    # A running sum over millions is slow, so a pick finds its stretch first.
    stretches = np.pad(strength, (0, -len(strength) % _STRETCH)).reshape(-1, _STRETCH)
    running = np.append(0, np.cumsum(stretches.sum(axis=1), dtype=float))
    marks = (np.arange(_SAMPLE) + 0.5) / _SAMPLE * running[-1]
    stretch = np.searchsorted(running, marks) - 1
    within = np.cumsum(stretches[stretch], axis=1, dtype=float)
    fractions = (marks - running[stretch]) / np.diff(running)[stretch]
    picks = stretch * _STRETCH + (within < (fractions * within[:, -1])[:, None]).sum(axis=1)
    index, repeats = np.unique(picks, return_counts=True)
    return index, repeats * running[-1] / _SAMPLE / strength[index]


def compress(
    part: Part, sample: Part, counts: np.ndarray, stokes: int, frequencies: np.ndarray, tolerance: float
) -> Spectra:
    """The fewest frequencies from which all the spectra follow to `tolerance`."""
    if isinstance(part, Pixels):  # these columns have exactly the same products as the pixels' spectra
        values, vectors = np.linalg.eigh(np.einsum("jn,kn->jk", part.planes, part.planes, dtype=float))
        spectra = part.weights(frequencies) @ (vectors * np.sqrt(values.clip(0)))
    else:
        spectra = sample.flux(frequencies, stokes) * np.sqrt(counts)
    return skeleton(spectra, frequencies, tolerance)


def skeleton(spectra: np.ndarray, frequencies: np.ndarray, tolerance: float) -> Spectra:
    """The fewest rows of `spectra` (frequency, n) from which the others follow, by pivoted Gram-Schmidt."""
    left = spectra.copy()
    chosen: list[int] = []
    while not chosen or (len(chosen) < min(spectra.shape) and (left**2).sum() > tolerance**2 * (spectra**2).sum()):
        chosen.append(int((left**2).sum(axis=1).argmax()))
        pivot = left[chosen[-1]] / max(float(np.linalg.norm(left[chosen[-1]])), 1e-300)
        left -= np.outer(left @ pivot, pivot)
    weights = np.linalg.lstsq(spectra[chosen].T, spectra.T, rcond=1e-12)[0].T
    return Spectra(frequencies, frequencies[chosen], np.where(np.abs(weights) > 1e-9, weights, 0))


class Raster:
    """Where the components fall in a box of pixels.

    Pixels of a SIN image stay as they are. Other points are spread over a lattice that samples `finest()` (cycles per
    radian) four times a cycle, which leaves their visibilities unchanged up to that frequency.
    """

    def __init__(self, part: Part, finest: Callable[[], float]) -> None:
        self.part = part
        pixels = _pixels(part)
        self.is_spread = not (pixels and isinstance(pixels.projection, Lattice))
        if pixels and isinstance(pixels.projection, Lattice):
            lattice = pixels.projection
            self.x = pixels.x
            self.y = pixels.y
        else:
            vectors = part.vectors()
            lattice = Lattice(geometry.axes_at(vectors.mean(axis=0)), np.zeros(2), np.full(2, 0.25 / finest()))
            l, m, n = lattice.axes @ vectors.T
            self.x, self.y = np.where(n > 0, [l, m], 1) / lattice.step[0]  # anything behind makes the box too wide
        margin = _TAPS // 2 + 1 if self.is_spread else 0
        low = np.floor([self.x.min(), self.y.min()]).astype(int) - margin
        span = np.ceil([self.x.max(), self.y.max()]).astype(int) + margin + 1 - low
        self.low = low - np.maximum(_SMALLEST - span, 0) // 2
        nx, ny = np.maximum(span, _SMALLEST).tolist()
        self.box = Box(Lattice(lattice.axes, lattice.origin + lattice.step * self.low, lattice.step), (nx, ny))

    def binned(self, index: np.ndarray, values: np.ndarray, bins: int = 64) -> np.ndarray:
        """The sum of the `values` of those components, in (y, x) equal bins across the box."""
        x = self.x[index] - self.low[0]
        y = self.y[index] - self.low[1]
        return np.histogram2d(y, x, bins, [(0, size) for size in self.box.shape[::-1]], weights=values)[0]

    def images(self, stokes: int, frequencies: np.ndarray) -> np.ndarray:
        """Float32 (frequency, y, x)."""
        out = np.zeros((len(frequencies), *self.box.shape[::-1]), np.float32)
        for some, taps in self._batches():
            _scatter(self.part.take(some).flux(frequencies, stokes).astype(np.float32), *taps, out)
        return out

    def gathered(self, images: np.ndarray) -> np.ndarray:
        """The adjoint of placing fluxes in `images` (term, y, x): (term, component)."""
        return np.concatenate([_gather(images, *taps) for _, taps in self._batches()], axis=1)

    def _batches(self) -> Iterator[tuple[slice, tuple[np.ndarray, ...]]]:
        step = _BATCH // (16 if self.is_spread else 1)
        for start in range(0, len(self.part), step):
            some = slice(start, start + step)
            x, across = self._taps(self.x[some] - self.low[0])
            y, up = self._taps(self.y[some] - self.low[1])
            yield some, (x, y, across, up)

    def _taps(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first pixel that each component touches along one axis, and its weights (component, tap)."""
        if not self.is_spread:
            return places.astype(np.int64, copy=False), np.ones((len(places), 1))
        first = np.floor(places).astype(np.int64) - _TAPS // 2 + 1
        distance = (first - places)[:, None] + np.arange(_TAPS)
        return first, np.sinc(distance) * np.i0(_BETA * np.sqrt(1 - (2 * distance / _TAPS) ** 2)) / np.i0(_BETA)


@kernel
def _scatter(
    flux: np.ndarray, x: np.ndarray, y: np.ndarray, across: np.ndarray, up: np.ndarray, out: np.ndarray
) -> None:
    for term in range(len(flux)):
        for k in range(len(x)):
            for j in range(up.shape[1]):
                for i in range(across.shape[1]):
                    out[term, y[k] + j, x[k] + i] += flux[term, k] * up[k, j] * across[k, i]


@kernel
def _gather(images: np.ndarray, x: np.ndarray, y: np.ndarray, across: np.ndarray, up: np.ndarray) -> np.ndarray:
    out = np.zeros((len(images), len(x)))
    for term in range(len(images)):
        for k in range(len(x)):
            for j in range(up.shape[1]):
                for i in range(across.shape[1]):
                    out[term, k] += images[term, y[k] + j, x[k] + i] * up[k, j] * across[k, i]
    return out
