"""Cutting the selected data into solution intervals."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from psc_cli.ms import index
from psc_cli.ms.dataset import MeasurementSet
from psc_cli.ms.subtables.metadata import Band
from psc_cli.ms.subtables.windows import window_groups
from psc_cli.solutions.types import SLOT

Span = float | str  # seconds or Hz, or a word such as `scan`
_JITTER = 0.1  # of an integration, by which its baselines may differ in time
_PAUSE = 120.0  # seconds


@dataclass(frozen=True)
class Window:
    """A range of frequencies, and the channels of each band (by its id) that it holds."""

    spw: int
    low: float
    high: float
    channels: dict[int, slice]


@dataclass(frozen=True)
class Interval:
    """The data of one independent solve: `runs` of one field within `window`.

    Gains are constant on a finer grid: from one of `gain_times` (start, end) to the next, in each of `gain_windows`.
    """

    runs: np.ndarray
    window: Window
    gain_times: np.ndarray
    gain_windows: tuple[Window, ...]

    @property
    def field(self) -> int:
        return int(self.runs["field"][0])

    @property
    def channels(self) -> int:
        return sum(some.stop - some.start for some in self.window.channels.values())

    @property
    def samples(self) -> int:
        """Rows times channels."""
        rows = np.bincount(self.runs["band"], self.runs["count"], max(self.window.channels, default=0) + 1)
        return int(sum(rows[band] * (some.stop - some.start) for band, some in self.window.channels.items()))

    @property
    def integrations(self) -> int:
        return len(np.unique(self.runs["time"]))

    @property
    def slot(self) -> np.ndarray:
        """The whole interval, as one slot."""
        return self._slots([(self.gain_times[0, 0], self.gain_times[-1, 1])], (self.window,))

    @property
    def gain_slots(self) -> np.ndarray:
        """The gains' grid, frequency varying fastest."""
        return self._slots(self.gain_times.tolist(), self.gain_windows)

    def _slots(self, times: list, windows: tuple[Window, ...]) -> np.ndarray:
        return np.array([(self.field, w.spw, *span, w.low, w.high) for span in times for w in windows], SLOT)

    def time_slots(self, times: np.ndarray) -> np.ndarray:
        """The row of `gain_times` that each time belongs to."""
        return np.searchsorted((self.gain_times[1:, 0] + self.gain_times[:-1, 1]) / 2, times)

    def windows_of(self, band: int, channels: np.ndarray) -> np.ndarray:
        """The index among `gain_windows` of some channels of a band. One that is not selected goes with a neighbour."""
        window_starts = [
            (window.channels[band].start, k) for k, window in enumerate(self.gain_windows) if band in window.channels
        ]
        starts, windows = np.array(sorted(window_starts)).T
        return windows[np.maximum(np.searchsorted(starts, channels, "right") - 1, 0)]

    def thinned(self, count: int) -> "Interval":
        """The interval with at most `count` of its integrations, evenly spread."""
        times = np.unique(self.runs["time"])
        return self.at_times(times[np.unique((2 * np.arange(count) + 1) * len(times) // (2 * count))])

    def at_times(self, kept: np.ndarray) -> "Interval":
        """The interval with only those of its integrations."""
        gain_times = self.gain_times[np.unique(self.time_slots(kept))]
        return replace(self, runs=self.runs[np.isin(self.runs["time"], kept)], gain_times=gain_times)

    def sampled(self, samples: int, baselines: int) -> "Interval":
        """About that many rows times channels: a few integrations, and if need be only channels high in the band."""
        channels = self.channels
        some = self.thinned(int(np.clip(samples // baselines // channels, 1, 4)))
        room = max(4, samples // baselines)
        if channels <= room:
            return some
        parts = list(some.by_frequency(max(1, len(self.gain_windows) * room // channels)))
        some = max(parts[: 1 + 4 * len(parts) // 5][::-1], key=lambda part: len(part.runs) > 0)
        kept = {}
        for number, channels_of_band in list(some.window.channels.items())[-room:]:
            count = min(channels_of_band.stop - channels_of_band.start, max(1, room // len(some.window.channels)))
            start = channels_of_band.start + 4 * (channels_of_band.stop - channels_of_band.start - count) // 5
            kept[number] = slice(start, start + count)
        return replace(
            some, runs=some.runs[np.isin(some.runs["band"], list(kept))], window=replace(some.window, channels=kept)
        )

    def by_frequency(self, most: int) -> Iterator["Interval"]:
        """Parts of at most that many gain windows. They are independent only if nothing but gains is solved for."""
        for start in range(0, len(self.gain_windows), most):
            windows = self.gain_windows[start : start + most]
            channels = {}
            for number, read in self.window.channels.items():
                if slices := [w.channels[number] for w in windows if number in w.channels]:
                    first = min(some.start for some in slices)
                    last = max(some.stop for some in slices)
                    channels[number] = slice(max(first, read.start), min(last, read.stop))
            runs = self.runs[np.isin(self.runs["band"], list(channels))]
            yield Interval(runs, replace(self.window, channels=channels), self.gain_times, windows)

    def parts(self, slots: int) -> Iterator[tuple["Interval", int]]:
        """Parts of at most that many gain slots, in their order; each with the number of its first gain window."""
        step = max(1, slots // len(self.gain_windows))
        places = self.time_slots(self.runs["time"])
        for start in range(0, len(self.gain_times), step):
            runs = self.runs[(places >= start) & (places < start + step)]
            some = replace(self, runs=runs, gain_times=self.gain_times[start : start + step])
            cut = some.by_frequency(slots) if slots < len(self.gain_windows) else [some]
            yield from ((part, number * slots) for number, part in enumerate(cut))

    def pieces(self, samples: int) -> list[index.Piece]:
        return [
            piece
            for runs in index.grouped(self.runs, "band")
            for piece in index.cut(runs, self.window.channels[runs["band"][0]], samples)
        ]


def plan_intervals(
    ms: MeasurementSet, solint: Span, solbw: Span, gain_solint: Span, gain_solbw: Span
) -> list[Interval]:
    """Every interval that holds selected data, in order of time."""
    bands = ms.metadata.bands
    groups = window_groups(ms)
    whole = {band.id: slice(0, len(band.frequencies)) for band in ms.bands}
    intervals = []
    for window in _selected(ms, split_band(bands, whole, solbw, groups)):
        gain_windows = tuple(_selected(ms, split_band(bands, window.channels, gain_solbw, groups)))
        window = _trimmed(ms, window)
        for runs in split_time(ms.runs, solint):
            runs = runs[np.isin(runs["band"], list(window.channels))]
            if len(runs):
                gain_times = np.array([_extent(part) for part in split_time(runs, gain_solint)])
                present = tuple(w for w in gain_windows if np.isin(runs["band"], list(w.channels)).any())
                held = replace(
                    window, channels={band: window.channels[band] for band in np.unique(runs["band"]).tolist()}
                )
                intervals.append(Interval(runs, held, _disjoint(gain_times), present))
    return sorted(intervals, key=lambda interval: interval.gain_times[0, 0])


def split_time(runs: np.ndarray, span: Span) -> list[np.ndarray]:
    """Runs by interval. Each of `scans` starts one, unless it follows at once and fits. None spans fields."""
    if span == "all":
        return list(index.grouped(runs, "field"))
    parts = []
    for field in index.grouped(runs, "field"):
        for scan in scans(field) if isinstance(span, str) else _packed(scans(field), span):
            elapsed = scan["time"] - scan["time"][0]
            if span == "int":
                number = np.cumsum(np.diff(elapsed, prepend=0) > _JITTER * scan["interval"].min())
            elif isinstance(span, str):
                number = np.zeros(len(scan), int)
            else:  # an integration that starts a hair early still opens its interval
                number = (elapsed + _JITTER * min(span, scan["interval"][0]) + 1e-4) // span
            parts += np.split(scan, np.flatnonzero(np.diff(number)) + 1)
    return sorted(parts, key=lambda part: part["time"][0])


def scans(runs: np.ndarray) -> list[np.ndarray]:
    """One field's runs, in order of time, cut where the array really started anew.

    Scan numbers only suggest where. Scans that overlap in time are one, as are unbroken scans of one integration each,
    and a long pause ends a scan whatever its number.
    """
    times = runs["time"]
    steps = runs["interval"]
    order = np.lexsort([times, runs["scan"], runs["observation"]])
    keys = runs[["observation", "scan"]][order]
    ends = np.append((keys[1:] != keys[:-1]) | (np.diff(times[order]) > np.maximum(_PAUSE, 5 * steps[order][1:])), True)
    last = np.empty(len(runs))
    last[order] = times[order][ends][np.cumsum(ends) - ends]
    starts = np.flatnonzero(times[1:] > np.maximum.accumulate(last)[:-1] + _JITTER * steps[1:]) + 1
    lone = times[starts - 1] - times[np.append(0, starts)[:-1]] < _JITTER * steps[starts - 1]
    return np.split(runs, starts[~(lone & _follows(runs[starts - 1], runs[starts]))])


def _follows(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Whether there is no room for an integration in between."""
    return after["time"] - before["time"] < 0.75 * (before["interval"] + after["interval"])


def _packed(scans: list[np.ndarray], span: float) -> Iterator[np.ndarray]:
    """Scans that follow one another without a break, joined as far as they fit in `span` seconds."""
    group = scans[:1]
    for scan in scans[1:]:
        if not (_follows(group[-1][-1], scan[0]) and scan["time"][-1] - group[0]["time"][0] < span - 1e-3):
            yield np.concatenate(group)
            group = []
        group.append(scan)
    yield np.concatenate(group)


def _extent(runs: np.ndarray) -> tuple[float, float, float, float]:
    first, last = runs["time"][[0, -1]]
    return first - float(runs["interval"][0]) / 2, first, last, last + float(runs["interval"][-1]) / 2


def _disjoint(extents: np.ndarray) -> np.ndarray:
    """Start and end of each slot, drawn back where an INTERVAL longer than the time step would overlap the next."""
    start, first, last, end = extents.T.copy()
    border = (last[:-1] + first[1:]) / 2
    start[1:] = np.clip(start[1:], border, None)
    end[:-1] = np.clip(end[:-1], None, border)
    return np.stack([start, end], axis=1)


def split_band(
    bands: tuple[Band, ...], channels: dict[int, slice], span: Span, groups: dict[int, int]
) -> Iterator[Window]:
    """Windows over `channels`. A bandwidth cuts a wider spectral window into parts, and joins narrower ones whole.

    Bands that `groups` maps to one number count as one spectral window.
    """
    by_spw: dict[int, dict[int, slice]] = {}
    for number in sorted(channels, key=lambda number: bands[number].edges(channels[number])):
        by_spw.setdefault(groups[number], {})[number] = channels[number]
    width = np.inf if isinstance(span, str) else span * (1 + 1e-6)
    group: dict[int, slice] = {}
    for members in by_spw.values():
        if group and (span == "spw" or (joined := _window(bands, group | members)).high - joined.low > width):
            yield _window(bands, group)
            group = {}
        alone = _window(bands, members)
        if alone.high - alone.low <= width:
            group |= members
            continue
        yield from _cut(bands, members, alone.low, width)
    if group:
        yield _window(bands, group)


def _cut(bands: tuple[Band, ...], channels: dict[int, slice], low: float, width: float) -> Iterator[Window]:
    """Windows of the channels whose middles lie in each `width` from `low`."""
    bins: dict[float, dict[int, slice]] = {}
    for number, some in channels.items():
        places = (bands[number].frequencies[some] - low) // width
        edges = np.concatenate([[0], np.flatnonzero(np.diff(places)) + 1, [len(places)]]).tolist()
        for start, stop in pairwise(edges):
            bins.setdefault(places[start], {})[number] = slice(some.start + start, some.start + stop)
    several = len({bands[number].spw for number in channels}) > 1  # wide channels would make their windows overlap
    for place, members in bins.items():
        yield (
            Window(-1, low + place * width, low + (place + 1) * width, members) if several else _window(bands, members)
        )


def _window(bands: tuple[Band, ...], channels: dict[int, slice]) -> Window:
    lows, highs = zip(*(bands[number].edges(some) for number, some in channels.items()), strict=True)
    spws = {bands[number].spw for number in channels}
    return Window(spws.pop() if len(spws) == 1 else -1, min(lows), max(highs), channels)


def _selected(ms: MeasurementSet, windows: Iterator[Window]) -> Iterator[Window]:
    return (w for w in windows if any(ms.filter.channels[number][some].any() for number, some in w.channels.items()))


def _trimmed(ms: MeasurementSet, window: Window) -> Window:
    """The window, reading no further than the selected channels."""
    channels = {}
    for number, some in window.channels.items():
        used = some.start + np.flatnonzero(ms.filter.channels[number][some])
        if len(used):
            channels[number] = slice(int(used[0]), int(used[-1]) + 1)
    return replace(window, channels=channels)
