"""Which patch of the grids serves each sample, in tiles of tracks whose patches fit in memory together."""

from collections.abc import Iterator

import numpy as np

from psc_cli.engines.aproject.layout import GridLayout
from psc_cli.engines.aproject.track_kernel import KEY_BITS, KEY_OFFSET, Tracks, patch_keys
from psc_cli.engines.fringe_kernel import Run

_MOST_SHARING = 64  # samples for each patch: a tile that would need more is not even tried


class Tiling:
    """`to_cells` (3, 3) takes uvw to the grid's cells."""

    def __init__(self, layout: GridLayout, to_cells: np.ndarray) -> None:
        self.layout = layout
        self._to_patch = to_cells / np.array([[layout.stride], [layout.stride], [layout.w_step]])
        self._origin = np.array([1, 1, 0]) * (0.5 - (layout.side - 1) / 2 / layout.stride)

    def tiles(
        self, tracks: Tracks, run: Run, bounds: np.ndarray, room: int
    ) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Stretches of tracks with at most `room` patches: the first track, each sample's patch, and the corners.

        A stretch with more is halved, between two times if it has several.
        """
        pending = [(0, int(bounds[-1]))]
        while pending:
            first, last = pending.pop()
            if (last - first) * run.size <= _MOST_SHARING * room:
                patch, corners = self._patches(tracks, run, first, last)
                if len(corners) <= room:
                    yield first, patch, corners
                    continue
            inside = bounds[(bounds > first) & (bounds < last)]
            middle = int(inside[len(inside) // 2]) if len(inside) else (first + last) // 2
            pending += [(middle, last), (first, middle)]

    def _patches(self, tracks: Tracks, run: Run, first: int, last: int) -> tuple[np.ndarray, np.ndarray]:
        """Each sample's patch (track, channel), and `Patches.corners`."""
        planes = self.layout.planes
        stride = self.layout.stride
        keys = np.empty((last - first, run.size), np.int64)
        patch_keys(tracks, first, run, self._to_patch, self._origin, planes, keys)
        changes = np.flatnonzero(np.diff(keys.ravel(), prepend=-1))  # neighbours mostly agree, so only these are sorted
        distinct, numbers = np.unique(keys.ravel()[changes], return_inverse=True)
        patch = np.repeat(numbers, np.diff(changes, append=keys.size)).reshape(keys.shape)
        places = (distinct[:, None] >> KEY_BITS * np.arange(3)) % (1 << KEY_BITS)
        return patch, (places - [KEY_OFFSET, KEY_OFFSET, planes]) * [stride, stride, 1]
