"""The solution that holds for each time and channel of a chunk."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from psc_cli.ms.dataset import Chunk
from psc_cli.ms.subtables.metadata import Band
from psc_cli.solutions.types import Layer

_JITTER = 0.05  # seconds, by which slots that only touch may seem to overlap


@dataclass(frozen=True)
class Interpolation:
    """`nearest` takes the interval that holds a time, or else the closest; `linear` joins the intervals' middles.

    Neither reaches across more than `max_gap` seconds without a solution.
    """

    method: Literal["nearest", "linear"] = "nearest"
    max_gap: float = 1800.0


class _Grid(NamedTuple):
    """The slots (time, window) that serve one band, -1 where there is none, and each channel's window."""

    slots: np.ndarray
    start: np.ndarray
    end: np.ndarray
    window: np.ndarray


class Lookup:
    """One layer, ready for look-ups. A field with no solutions of its own uses those of all the others."""

    def __init__(self, layer: Layer, interpolation: Interpolation = Interpolation()) -> None:
        self.layer = layer
        self.interpolation = interpolation
        self._grids: dict[tuple[int, int], _Grid] = {}

    def covers(self, field: int, band: Band) -> bool:
        """Whether any channel of the band has solutions."""
        return bool((self._grid(field, band).slots >= 0).any())

    def at(self, chunk: Chunk) -> tuple[np.ndarray, np.ndarray]:
        """Values (time, antenna, channel, ...) and their flags (time, antenna, channel, hand or element).

        The channel axis has length 1 if one solution serves every channel.
        """
        grid = self._grid(chunk.field.id, chunk.band)
        times = chunk.times
        gap = self.interpolation.max_gap
        windows = grid.window[chunk.channels]
        windows = windows[:1] if (windows == windows[0]).all() else windows
        middle = (grid.start + grid.end) / 2
        after = np.searchsorted(middle, times).clip(max=len(middle) - 1)
        before = (after - 1).clip(min=0)
        distances = [np.maximum(grid.start[k] - times, times - grid.end[k]) for k in (before, after)]
        nearest = np.where(distances[0] <= distances[1], before, after)
        value, flag = self._take(grid, nearest, windows)
        flag[np.minimum(*distances) > gap] = True
        if self.interpolation.method == "linear":
            (early, early_flag), (late, late_flag) = (self._take(grid, k, windows) for k in (before, after))
            between = (middle[before] < times) & (times < middle[after]) & (grid.start[after] - grid.end[before] <= gap)
            fraction = ((times - middle[before]) / np.where(between, middle[after] - middle[before], 1)).clip(0, 1)
            usable = between[:, None, None, None] & ~early_flag & ~late_flag
            value[usable] = _blend(early, late, fraction.reshape(-1, *[1] * (value.ndim - 1)))[usable]
            flag &= ~usable
        return value.swapaxes(1, 2), flag.swapaxes(1, 2)

    def timeless(self, chunk: Chunk) -> np.ndarray:
        """For a layer with one slot in each window, the slot of each channel, or -1."""
        grid = self._grid(chunk.field.id, chunk.band)
        return grid.slots.max(axis=0)[grid.window[chunk.channels]]

    def _take(self, grid: _Grid, times: np.ndarray, windows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        slots = grid.slots[times[:, None], windows]
        return self.layer.value[slots], self.layer.flag[slots] | (slots < 0)[..., None, None]

    def _grid(self, field: int, band: Band) -> _Grid:
        if (field, band.id) not in self._grids:
            self._grids[field, band.id] = _make_grid(self.layer.slots, field, band)
        return self._grids[field, band.id]


def nearest_present(times: np.ndarray, present: np.ndarray) -> np.ndarray:
    """For rising `times`, the nearest (time, antenna) at which each antenna is `present`; its own if it never is."""
    nearest = np.tile(np.arange(len(times))[:, None], present.shape[1])
    for antenna in np.flatnonzero(present.any(axis=0) & ~present.all(axis=0)):
        with_data = np.flatnonzero(present[:, antenna])
        absent = ~present[:, antenna]
        nearest[absent, antenna] = with_data[
            np.searchsorted((times[with_data[1:]] + times[with_data[:-1]]) / 2, times[absent])
        ]
    return nearest


def across_subarrays(layer: Layer) -> Layer:
    """Where slots overlap in time, each gets the solutions of the antennas that only the others had."""
    if layer.is_constant:
        return layer
    slots = layer.slots
    present = layer.present
    source = np.tile(np.arange(len(slots))[:, None], present.shape[1])
    order = np.lexsort([layer.times, *(slots[key] for key in ("high", "low", "spw", "field"))])
    keys = slots[["field", "spw", "low", "high"]][order]
    for group in np.split(order, np.flatnonzero(keys[1:] != keys[:-1]) + 1):
        start = slots["start"][group]
        end = slots["end"][group] - _JITTER
        if (start[1:] < end[:-1]).any():
            other = nearest_present((start + end) / 2, present[group])
            overlaps = (start[other] < end[:, None]) & (start[:, None] < end[other])
            source[group] = np.where(overlaps, group[other], group[:, None])
    return layer.filled_from(source, np.arange(present.shape[1]))


def _blend(early: np.ndarray, late: np.ndarray, fraction: np.ndarray) -> np.ndarray:
    if not np.iscomplexobj(early):
        return early + fraction * (late - early)
    phase = np.angle(early) + fraction * np.angle(late * early.conj())
    return _blend(np.abs(early), np.abs(late), fraction) * np.exp(1j * phase)


def _make_grid(slots: np.ndarray, field: int, band: Band) -> _Grid:
    in_field = slots["field"] == field
    numbers = np.flatnonzero(in_field if in_field.any() else ~in_field)
    windows, window_of = np.unique(slots[numbers][["spw", "low", "high"]], return_inverse=True)
    low, high = band.edges()
    # Where windows overlap, the band's own spectral window wins, and then one that holds the whole band.
    rank = 1 + np.where(windows["spw"] == band.spw, 2, 0) + ((windows["low"] <= low) & (windows["high"] >= high))
    chosen = np.full(len(band.frequencies), len(windows))
    for k in np.argsort(rank, kind="stable"):
        chosen[(band.frequencies >= windows["low"][k]) & (band.frequencies <= windows["high"][k])] = k
    used = np.isin(window_of, chosen)
    if not used.any():
        return _Grid(np.full((1, 1), -1), np.zeros(1), np.zeros(1), np.zeros_like(chosen))
    spans, span_of = np.unique(slots[numbers[used]][["start", "end"]], return_inverse=True)
    table = np.full((len(spans), len(windows) + 1), -1)
    table[span_of, window_of[used]] = numbers[used]
    return _Grid(table, spans["start"], spans["end"], chosen)
