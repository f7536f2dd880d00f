"""The geometry of the grids and their patches."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from psc_cli.sky.pixels import Lattice


@dataclass(frozen=True)
class Box:
    """A rectangle of pixels: `shape` (x, y) of them, from pixel (0, 0) of `lattice`."""

    lattice: Lattice
    shape: tuple[int, int]

    @cached_property
    def middle(self) -> np.ndarray:
        """The pixel (x, y) that offsets are counted from."""
        return np.array(self.shape) // 2

    @cached_property
    def centre(self) -> np.ndarray:
        """Its direction cosines along the lattice's axes."""
        return self.lattice.cosines(*self.middle)

    @cached_property
    def n_gradient(self) -> np.ndarray:
        """dn/dl and dn/dm at the centre. This much of w acts like u and v."""
        return -self.centre[:2] / self.centre[2]

    def cosines(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """(y, x, 3) on a mesh of offsets from the middle, in pixels."""
        return self.lattice.cosines(self.middle[0] + x, self.middle[1] + y[:, None])

    def curvature(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """(y, x): n, less its tangent plane at the centre."""
        away = self.cosines(x, y) - self.centre
        return away[..., 2] - away[..., :2] @ self.n_gradient

    def to_grid(self, phase_axes: np.ndarray) -> np.ndarray:
        """The matrix that turns a set's uvw into cycles per pixel along x and y, and w in the lattice's frame."""
        shear = np.eye(3)
        shear[:2, 2] = self.n_gradient
        return np.append(self.lattice.step, 1)[:, None] * (shear @ self.lattice.axes @ phase_axes.T)

    @cached_property
    def chirp(self) -> float:
        """The most cycles per pixel that one wavelength of w adds, along x or y, within the box."""
        corners = self.cosines(np.array([-1, 1]) * self.middle[0], np.array([-1, 1]) * self.middle[1])
        return float(np.abs((-corners[..., :2] / corners[..., 2:] - self.n_gradient) * self.lattice.step).max())


@dataclass(frozen=True)
class GridLayout:
    """How a box is gridded.

    padded: the transform's size (x, y). side: a patch's, in cells. beta: the Kaiser-Bessel taper's parameter.
    stride: patches start every so many cells, so a sample lies within half of that from the middle of one.
    planes, w_step: plane k lies at w = (k + 1/2) w_step; negative w is served by the conjugate.
    smear: the most cells, either way, over which one sample may be smeared; wider samples are cut up.
    reach: the largest |cell| (x, y) that any patch touches.
    """

    box: Box
    padded: tuple[int, int]
    side: int
    beta: float
    stride: int
    planes: int
    w_step: float
    smear: float
    reach: tuple[int, int]

    @property
    def stored(self) -> tuple[int, int]:
        """The cells (x, y) that are kept: the grid is periodic, and short baselines need only its middle."""
        x, y = (min(size, 2 * reach + 1) for size, reach in zip(self.padded, self.reach, strict=True))
        return x, y

    def grid_bytes(self, terms: int) -> int:
        return 8 * terms * self.planes * self.stored[0] * self.stored[1]

    @property
    def nodes(self) -> np.ndarray:
        """The equivalent directions along one axis, as a fraction of the padded field."""
        return nodes(self.side)


def nodes(side: int) -> np.ndarray:
    return (np.arange(side) - (side - 1) / 2) / side


def taper(fraction: np.ndarray, beta: float | np.ndarray) -> np.ndarray:
    """The Kaiser-Bessel window, 1 in the middle, at a share (-1/2 to 1/2) of the padded field."""
    return np.i0(beta * np.sqrt(np.maximum(1 - 4 * fraction**2, 0))) / np.i0(beta)
