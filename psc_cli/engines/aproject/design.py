"""Choosing the cheapest grid that meets an accuracy.

No formula gives the error for an arbitrary beam, so candidates are tried: the beam times the worst fringe that a patch
must serve is sampled at the equivalent directions, interpolated as the gridder would, and compared with the truth.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from psc_cli.engines.aproject.layout import Box, GridLayout, nodes, taper

Pattern = Callable[[np.ndarray], np.ndarray]  # from unit vectors (n, 3) to the power beam (n,)

_PADDINGS = 1.25, 1.5, 1.8, 2.2, 3.0
_SIDES = 16, 24, 32, 40, 48, 64, 80, 96, 128, 192
_CHIRPS = 0.4, 1.0, 2.5, 6.0, 15.0, 40.0  # cells that the w left over between planes may add, either way
_BETAS = np.array([6, 8, 9.5, 11, 12.5, 14, 16, 18.0])
_MOST_SMEAR = 1.0
_ROUNDING = 2e-7  # of the transforms and the sums, in float32
# Costs on one core in nanoseconds, as round figures from profiles of `scripts/benchmark gridded`. They choose among
# layouts that are all accurate, and between the engines, so a wrong one costs time and nothing else.
_PER_DIRECTION = 0.7  # `degrid` and the beams, for one sample and equivalent direction in both polarisations
_PER_TERM = 0.2  # mixing in one spectral term there
_PER_BUTTERFLY = 0.3  # `cut_patches`, for each cell of a patch and of its side
_PER_COPY = 2.0  # and for fetching and storing each cell
_PER_CELL = 12.0  # `Transform.to_grids`, for each padded cell, w-plane and term


@dataclass(frozen=True)
class UvCoverage:
    """The samples that a grid must serve, in the units of `Box.to_grid`.

    most: the largest |u|, |v| and |w|. smear: the largest half extent of one sample along each of them.
    channel_step, time_step: the mean |du| + |dv| from one channel, and from one integration, to the next.
    channels, times: how many of each are predicted together.
    """

    samples: float
    most: np.ndarray
    smear: np.ndarray
    channel_step: float
    time_step: float
    channels: int
    times: int


@dataclass(frozen=True)
class Demand:
    """What the grid is for.

    power: (y, x), the sum of squared fluxes in equal bins across the box.
    allowed: the mean squared error to stay under. patterns: the widest and narrowest beams.
    memory: bytes for the grids.
    """

    box: Box
    coverage: UvCoverage
    terms: int
    power: np.ndarray
    allowed: float
    patterns: tuple[Pattern, ...]
    memory: float


class Design(NamedTuple):
    """A layout, its cost in seconds, and its mean squared error over the allowed one."""

    layout: GridLayout
    seconds: float
    excess: float


def peak_bytes(layout: GridLayout, terms: int) -> int:
    """The grids, the image, and the arrays of one transform."""
    nx, ny = layout.box.shape
    gx, gy = layout.padded
    return layout.grid_bytes(terms) + 4 * terms * nx * ny + 8 * (ny * gx + gy * layout.stored[0])


def design(demand: Demand) -> Design:
    """The cheapest layout that is accurate and fits; else the most accurate that fits; else the smallest."""
    candidates = sorted(_candidates(demand), key=lambda layout: _seconds(layout, demand))
    fitting = [layout for layout in candidates if peak_bytes(layout, demand.terms) <= demand.memory]
    trials: dict[tuple, _Trial] = {}
    best: Design | None = None
    for layout in fitting or sorted(candidates, key=lambda layout: peak_bytes(layout, demand.terms))[:1]:
        if best and best.excess <= 1 and _seconds(layout, demand) >= best.seconds:
            break  # the stride is still its most hopeful
        key = layout.padded, layout.side
        if key not in trials:
            trials[key] = _Trial(demand, layout)
        tuned = trials[key].tuned(layout)
        if not best or (max(tuned.excess, 1), tuned.seconds) < (max(best.excess, 1), best.seconds):
            best = tuned
    assert best is not None
    return best


def _smooth(size: float) -> int:
    """The next length that transforms quickly."""
    products = (2**a * 3**b * 5**c for a in range(1, 26) for b in range(4) for c in range(3))
    return min(product for product in products if product >= size)


def _candidates(demand: Demand) -> Iterator[GridLayout]:
    box = demand.box
    coverage = demand.coverage
    for padding in _PADDINGS:
        padded = _smooth(padding * (box.shape[0] + 1)), _smooth(padding * (box.shape[1] + 1))
        per_w = box.chirp * max(padded)
        depth = max(coverage.most[2], 1e-3) * (1 + 1e-6)
        smear = min(_MOST_SMEAR, (coverage.smear[:2] * padded).max() + coverage.smear[2] * per_w)
        for planes in {max(1, int(np.ceil(depth * per_w / 2 / cells))) for cells in _CHIRPS}:
            for side in _SIDES:
                room = int(side - depth / planes * per_w - 2 * smear - 3)
                if room >= 1:
                    x, y = (np.ceil(coverage.most[:2] * padded).astype(int) + side + 2).tolist()
                    yield GridLayout(box, padded, side, 0, max(1, room // 2), planes, depth / planes, smear, (x, y))


def _seconds(layout: GridLayout, demand: Demand) -> float:
    coverage = demand.coverage
    directions = layout.side**2
    terms = demand.terms
    strides = max(layout.padded) / layout.stride  # across the grid
    # A sample needs a new patch if it starts a run or leaves the last one's patch, both in frequency and in time.
    new_in_frequency = min(1, 1 / coverage.channels + coverage.channel_step * strides)
    patches = new_in_frequency * min(1, 1 / coverage.times + coverage.time_step * strides)
    sample = _PER_DIRECTION + (_PER_TERM * terms if terms > 1 else 0)
    sample += patches * terms * (_PER_BUTTERFLY * layout.side + _PER_COPY)
    grids = _PER_CELL * terms * layout.planes * layout.padded[0] * layout.padded[1]
    return 1e-9 * (coverage.samples * directions * sample + grids)


class _Trial:
    """The error of patches of one size on one padded field."""

    def __init__(self, demand: Demand, layout: GridLayout) -> None:
        self.demand = demand
        box = demand.box
        side = layout.side
        self.nodes = nodes(side)
        # The error vanishes at the nodes and peaks half way between them, so it is tested there and at the box's edges.
        between = self.nodes[:-1] + 0.5 / side
        edges = box.middle / layout.padded
        self.tests = [np.concatenate([[-edge], between[np.abs(between) < edge], [edge]]) for edge in edges]
        self.kernels = [
            np.sinc(side * (t[:, None] - self.nodes)) / np.sinc(t[:, None] - self.nodes) for t in self.tests
        ]
        meshes = [
            [along * size for along, size in zip(pair, layout.padded, strict=True)]
            for pair in ([self.nodes] * 2, self.tests)
        ]
        self.curvatures = [box.curvature(*mesh) for mesh in meshes]
        vectors = [box.cosines(*mesh) @ box.lattice.axes for mesh in meshes]
        self.beams = [
            np.array([beam(v.reshape(-1, 3)).reshape(v.shape[:2]) for beam in demand.patterns]) for v in vectors
        ]
        bins = [(np.arange(n) + 0.5) / n * 2 - 1 for n in demand.power.shape[::-1]]
        x, y = (
            np.eye(len(t) - 1)[np.searchsorted(t, edge * b) - 1]
            for t, edge, b in zip(self.tests, edges, bins, strict=True)
        )
        self.power = y.T @ demand.power @ x
        self.tapers = [taper(along, _BETAS[:, None, None, None]) for along in (self.nodes, *self.tests)]

    def tuned(self, layout: GridLayout) -> Design:
        """The layout with the longest stride that is accurate enough, and the best taper for it."""
        low = 0
        high = layout.stride
        stride = 1
        best = None
        while low < high:
            errors = self._errors(replace(layout, stride=stride)) / self.demand.allowed
            tuned = replace(layout, stride=stride, beta=float(_BETAS[errors.argmin()]))
            if errors.min() <= 1 or best is None:
                best = Design(tuned, _seconds(tuned, self.demand), float(errors.min()))
            low, high = (stride, high) if errors.min() <= 1 else (low, stride - 1)
            stride = (low + high + 1) // 2
        assert best is not None
        return best

    def _errors(self, layout: GridLayout) -> np.ndarray:
        """The mean squared error for each taper, with a sample at a corner of its patch, half way between planes.

        What the taper leaves at the field's two edges adds or cancels as the sample moves by half a cell. So the
        opposite corner is tried too, a whole number of cells and a half away.
        """
        corner = layout.stride / 2 + layout.smear
        return np.maximum(self._errors_at(layout, corner), self._errors_at(layout, corner - np.ceil(2 * corner) + 0.5))

    def _errors_at(self, layout: GridLayout, offset: float) -> np.ndarray:
        """For a sample `offset` cells from the middle of its patch, along both axes."""
        axes = (self.nodes, self.nodes), self.tests
        sampled, exact = (
            beams * np.exp(2j * np.pi * (offset * (x + y[:, None]) + layout.w_step / 2 * curvature))
            for beams, curvature, (x, y) in zip(self.beams, self.curvatures, axes, strict=True)
        )
        at_nodes, along_x, along_y = self.tapers
        sampled = sampled * at_nodes * at_nodes.swapaxes(2, 3)
        gain = 1 / (along_x * along_y.swapaxes(2, 3))
        squared = np.abs(self.kernels[1] @ sampled @ self.kernels[0].T * gain - exact) ** 2
        squared += _ROUNDING**2 * gain**2 * (np.abs(sampled) ** 2).mean(axis=(2, 3), keepdims=True)
        squared = np.maximum(squared[..., 1:], squared[..., :-1])
        squared = np.maximum(squared[..., 1:, :], squared[..., :-1, :])
        return (squared * self.power).sum(axis=(2, 3)).max(axis=1)
