"""Degridding and its exact adjoint, for one layout and field."""

import copy
import threading
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from psc_cli.beams.array import Pose
from psc_cli.engines.aproject import grid_kernel, track_kernel
from psc_cli.engines.aproject.layout import GridLayout, taper
from psc_cli.engines.aproject.tiling import Tiling
from psc_cli.engines.aproject.track_kernel import Tile, Tracks
from psc_cli.engines.aproject.tracks import cut_into_tracks
from psc_cli.engines.fringe_kernel import STATE_ROWS, Run, cache_order
from psc_cli.engines.polarisation import products
from psc_cli.engines.protocol import EngineGradient, View, aim, dish_gradient
from psc_cli.kernels.simd import aligned, pad
from psc_cli.ms.subtables.metadata import Field
from psc_cli.running.pool import checkpoint

LONGEST_RUN = 32
_TILE_BYTES = 24 << 20  # of patches
_BEAM_VALUES = 1 << 20  # evaluated at once, so that they stay in the cache
_MOST_PRODUCTS = 64  # of two Jones elements, in all correlations

Weights = Callable[[np.ndarray], np.ndarray]  # from frequencies to each term's share (channel, term)


class Gridder:
    """Moves between samples and `grids` (term, plane, y, x), which hold one Stokes parameter. Threads may share it."""

    def __init__(self, layout: GridLayout, field: Field, grids: np.ndarray, weights: Weights, stokes: int = 0) -> None:
        self.layout = layout
        self.grids = grids
        self.weights = weights
        self.stokes = stokes
        box = layout.box
        side = layout.side
        nodes = layout.nodes
        mesh = nodes * layout.padded[0], nodes * layout.padded[1]
        vectors = (box.cosines(*mesh) @ box.lattice.axes).reshape(-1, 3)
        self._lmn, self.lm = aim(vectors, field)
        self._to_cells = np.append(layout.padded, 1)[:, None] * box.to_grid(field.phase_axes)
        self._tiling = Tiling(layout, self._to_cells)
        twiddles = np.exp(-2j * np.pi * np.outer(np.arange(3 * side), nodes))
        transposed = np.array([twiddles[first : first + side].conj().T for first in range(2 * side)])
        self.window = np.outer(*[taper(nodes, layout.beta)] * 2).ravel()
        w = (np.arange(-layout.planes, layout.planes) + 0.5) * layout.w_step
        screens = self.window / side**2 * np.exp(-2j * np.pi * np.outer(w, box.curvature(*mesh)))
        matrices = grid_kernel.real_matrix(twiddles), grid_kernel.real_matrix(transposed)
        parts = pad(np.stack([screens.real, screens.imag], axis=1), np.float32)
        self._patches = grid_kernel.Patches(np.zeros(0), *matrices, parts, np.zeros(0, int))
        self._groups = [_DirectionGroup(self._lmn, self.lm, False)]
        self._pasting = threading.Lock()

    @property
    def grid_bytes(self) -> int:
        return self.grids.nbytes

    def with_bright(self, order: np.ndarray, count: int) -> "Gridder":
        """One whose derivatives are of only the first `count` directions in that `order`, a whole number of vectors."""
        other = copy.copy(self)
        screens = pad(self._patches.screens[..., order], np.float32)
        other._patches = self._patches._replace(screens=screens, order=order)
        other._groups = [
            _DirectionGroup(pad(self._lmn[:, members], np.float64), pad(self.lm[:, members], np.float32), is_faint)
            for members, is_faint in ((order[:count], False), (order[count:], True))
        ]
        return other

    def add(self, view: View, out: np.ndarray) -> None:
        """See `Engine.add`."""
        self._sweep(view, out, adjoint=False)

    def gradient(self, view: View, data: np.ndarray) -> EngineGradient:
        """See `Engine.gradient`. A grid has no components, so this takes the derivatives of its prediction."""
        view = view._replace(derivatives=True)
        predicted = np.zeros((*data.shape[:2], view.terms, data.shape[2]), np.complex64)
        self.add(view, predicted)
        return EngineGradient(dish_gradient(view, predicted, data), [], [])

    def grid(self, view: View, data: np.ndarray) -> None:
        """Add the adjoint of `add`, applied to `data` (row, correlation, channel), to the grids."""
        self._sweep(view, np.ascontiguousarray(data[:, :, None], np.complex64), adjoint=True)

    def _sweep(self, view: View, values: np.ndarray, *, adjoint: bool) -> None:
        """Run by run of channels, and tile by tile: cut the patches and sum over them, or the reverse."""
        view = view._replace(sources=None)
        tracks, bounds = cut_into_tracks(view, self.layout, self._to_cells)
        weights = self.weights(view.frequencies).astype(np.float32)
        runs = self._runs(view, weights)
        poses = view.poses([channels for channels, _ in runs])
        sweep = _TrackSweep(view, tracks, bounds, cache_order(tracks.rows, bounds), view.turns(), values, adjoint)
        count = self.layout.side**2
        space = aligned((0,))
        for number, (channels, run) in enumerate(runs):
            terms = np.flatnonzero(weights[channels].any(axis=0))
            if not len(terms):
                continue
            own_weights = np.ascontiguousarray(weights[channels, terms])
            own_poses = [run_poses[number] for run_poses in poses]
            room = max(run.size, _TILE_BYTES // (8 * count * len(terms)))
            for first, patch, corners in self._tiling.tiles(tracks, run, bounds, room):
                size = len(corners) * len(terms) * 2
                if size * count > len(space):  # it is used again, as fresh memory costs as much as filling it
                    space = aligned((size * count,))
                ends = size * np.cumsum([group.lm.shape[1] for group in self._groups])
                fluxes = tuple(
                    stretch.reshape(len(corners), len(terms), 2, -1) for stretch in np.split(space, ends)[:-1]
                )
                if adjoint:
                    fluxes[0][:] = 0
                else:
                    self._exchange(grid_kernel.cut_patches, terms, corners, fluxes)
                for group, group_fluxes in zip(self._groups, fluxes, strict=True):
                    tile = Tile(
                        first, patch, group_fluxes, own_weights, group.lmn, pad(np.ones_like(group.lm[:1]), np.float32)
                    )
                    self._sum_tile(sweep, group, tile, run, channels.start, own_poses)
                if adjoint:
                    with self._pasting:
                        self._exchange(grid_kernel.paste_patches, terms, corners, fluxes)

    def _runs(self, view: View, weights: np.ndarray) -> list[tuple[slice, Run]]:
        """Short enough for their beams to stay in the cache. Channels that share no spectral term share no patch."""
        sizes = [group.lm.shape[1] * (1 if group.is_faint else 1 + view.terms // 2) for group in self._groups]
        per_channel = view.beam.count * max(sizes)
        shares_a_term = (weights[1:] * weights[:-1]).any(axis=1)
        groups = np.cumsum(np.append(0, ~shares_a_term))
        return view.runs(int(np.clip(_BEAM_VALUES // per_channel, 8, LONGEST_RUN)), groups)

    def _exchange(self, kernel: Callable, terms: np.ndarray, corners: np.ndarray, fluxes: tuple) -> None:
        side = self.layout.side
        work = aligned((2, side, 2, side))
        flat = aligned((2, 2, side * side))
        if len(fluxes) == 1:  # always a pair, or the kernel would be compiled a second time
            fluxes += (np.empty((*fluxes[0].shape[:3], 0), np.float32),)
        kernel(self.grids, terms, self._patches._replace(corners=corners), work, flat, fluxes)

    def _sum_tile(
        self, sweep: "_TrackSweep", group: "_DirectionGroup", tile: Tile, run: Run, at: int, poses: list[Pose]
    ) -> None:
        """Time by time, over the `run` of channels from `at` on."""
        view = sweep.view._replace(derivatives=False) if group.is_faint else sweep.view
        kernel = track_kernel.grid if sweep.adjoint else track_kernel.degrid
        state = aligned((STATE_ROWS, group.lm.shape[1]))
        sums = np.empty(_MOST_PRODUCTS if sweep.adjoint else view.terms, np.complex64)
        last = tile.first + len(tile.patch)
        for time in np.flatnonzero(np.diff(sweep.bounds.clip(tile.first, last))):
            checkpoint()
            pose = poses[time]
            order = sweep.order[sweep.bounds[time] : sweep.bounds[time + 1]]
            order = order[(order >= tile.first) & (order < last)]
            x, y = sweep.turns[time] @ group.lm
            beams = view.beam.sample(x, y, pose, view.derivatives)
            screens = view.beam.screens(group.lm, pose)
            wanted = products(view.correlations, pose.elements, self.stokes, view.feed_angles[time], view.derotated)
            kernel(sweep.tracks, order, tile, run, at, beams, screens, wanted, state, sums, sweep.values)


class _DirectionGroup(NamedTuple):
    """Equivalent directions, as `aim` gives them. Those that are faint go without derivatives."""

    lmn: np.ndarray
    lm: np.ndarray
    is_faint: bool


class _TrackSweep(NamedTuple):
    """A view's tracks, of which those of each time lie between `bounds`; and the visibilities to fill or to grid."""

    view: View
    tracks: Tracks
    bounds: np.ndarray
    order: np.ndarray
    turns: np.ndarray
    values: np.ndarray
    adjoint: bool
