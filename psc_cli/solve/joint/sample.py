"""The sample on which a joint fit iterates: a few times and channels of each interval, with the weights of them all.

The normal matrix depends on where the data were taken and on their weights, but not on their values. So an interval
is cut into cells in time and frequency, a pass over the data sums each baseline's weights in every cell, and one time
and channel then stands for the cell. Flags, outliers and gains are all in those sums.

The same channel stands for its group at all times. Only the turning of the dishes tells an error of the beam from one
of the fluxes. So at a frequency that was seen just once, the two would seem to cancel, and the steps would run away.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from psc_cli.ms.dataset import Chunk, MeasurementSet
from psc_cli.solve.intervals import Interval

SAMPLE_SIZE = 1 << 17  # rows times channels
_GROUPS = 16  # of channels in an interval, at the least: twice the most terms that a refitted spectrum has
_FEWEST_GROUPS = 4  # at one time
_FEWEST_TIMES = 2  # in an interval, so that the sample shows how the dishes turn within it
_MOST_TIMES = 48  # in all, unless the intervals need more
_EDGE_PLACE = 0.3  # how far into an outermost group its channel lies. Any spectrum then keeps 2/3 of its power
_GAUSS_PLACE = (1 - 3**-0.5) / 2  # how far into a span the nodes of two-point Gaussian quadrature lie
_FLOOR = 0.01  # of a baseline's mean weight, which a group that stands for others has even if it is itself flagged


class Cells(NamedTuple):
    """How an interval is cut.

    starts, times: (time,), the first integration of each stretch of time, and the one that stands for it.
    bands, first, last: (group,), each group of channels' band, and its first and last channel.
    stride: each time has every so many of the groups. phase: where among them its first time starts, from 0 to 1.
    channels: about how many each time has.
    """

    starts: np.ndarray
    times: np.ndarray
    bands: np.ndarray
    first: np.ndarray
    last: np.ndarray
    stride: int
    phase: float
    channels: int


def plan_cells(intervals: Sequence[Interval], baselines: int, *, every_window: bool) -> list[Cells]:
    """For a sample of about SAMPLE_SIZE, or the least that lets every interval and, if so asked, window be seen."""
    planned = []
    earlier: Counter[tuple] = Counter()  # intervals, by field and window
    for interval in intervals:
        bands, first, last = _channel_groups(interval, every_window)
        room = SAMPLE_SIZE / len(intervals) / baselines
        count = max(_FEWEST_TIMES, int(min(room / len(bands), _MOST_TIMES / len(intervals))))
        starts, times = _time_groups(np.unique(interval.runs["time"]), count)
        all_times = len(times) * len(intervals)
        fewest = max(_fewest_groups(interval), -(-_GROUPS // all_times))  # so that the times together span the band
        stride = min(round(len(times) * len(bands) / room), len(bands) // fewest)
        if every_window or stride < 1:
            stride = 1
        # Successive intervals take turns with the groups, so that each group is seen throughout the observation.
        turns = min(-(-stride // len(times)), len(intervals))
        key = interval.field, interval.window.low
        phase = (earlier[key] + 0.5) / (turns * len(times)) % 1
        earlier[key] += 1
        groups = -(-len(bands) // stride)
        channels = int(np.clip(2 * len(interval.gain_windows), groups, min(2 * groups, interval.channels)))
        planned.append(Cells(starts, times, bands, first, last, stride, phase, channels))
    return planned


def _fewest_groups(interval: Interval) -> int:
    """At one time. Each gain window takes up a channel, so several need twice as many. Many get those by `_paired`."""
    if 1 < len(interval.gain_windows) < 2 * _FEWEST_GROUPS:
        return 2 * _FEWEST_GROUPS
    return _FEWEST_GROUPS


def _channel_groups(interval: Interval, every_window: bool) -> tuple[np.ndarray, ...]:
    size = max(1, interval.channels // _GROUPS)
    groups = []
    for band, channels in interval.window.channels.items():
        starts = set(range(channels.start, channels.stop, size))
        if every_window:
            starts |= {window.channels[band].start for window in interval.gain_windows if band in window.channels}
        edges = [start for start in sorted(starts) if channels.start <= start < channels.stop]
        groups += [(band, start, stop - 1) for start, stop in zip(edges, [*edges[1:], channels.stop], strict=True)]
    return tuple(np.array(groups).T.copy())


def _time_groups(times: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Equal stretches. Their times lie a little outside their middles, so as to be as widely spread as all are."""
    if count >= len(times):
        return times, times
    starts = np.arange(count) * len(times) // count
    spacing = np.sqrt((len(times) ** 2 - 1) / (count**2 - 1))
    steps = np.rint(spacing * np.arange(count)).astype(int)
    chosen = steps + (len(times) - 1 - steps[-1]) // 2
    return times[starts], times[chosen]


@dataclass(frozen=True)
class CellWeights:
    """What a pass finds in an interval's `Cells`.

    weight: float32 (time, baseline, hand, group), the sum of the weights, times the squared gains.
    uvw: (time, baseline, 3), in metres, and durations: (time, baseline), in seconds. They are those of the row with
    data that is nearest to the cell's time, which lies `distance` seconds from it.
    by_channel: (group, channel of the group), the weights summed over all times, baselines and hands.
    """

    weight: np.ndarray
    uvw: np.ndarray
    durations: np.ndarray
    distance: np.ndarray
    by_channel: np.ndarray

    @classmethod
    def empty(cls, cells: Cells, baselines: int) -> "CellWeights":
        shape = len(cells.times), baselines
        weight = np.zeros((*shape, 2, len(cells.bands)), np.float32)
        by_channel = np.zeros((len(cells.bands), (cells.last - cells.first).max() + 1))
        return cls(weight, np.zeros((*shape, 3)), np.zeros(shape), np.full(shape, np.inf), by_channel)

    def add(self, cells: Cells, chunk: Chunk, baselines: np.ndarray, hands: np.ndarray, sums: "GroupSums") -> None:
        """Take a chunk's `group_sums`. `baselines` (row,) is each row's, and `hands` each correlation's."""
        used = np.flatnonzero(sums.weight.any(axis=(1, 2)))
        times = chunk.times[chunk.time_index[used]]
        stretch = np.searchsorted(cells.starts, times, "right") - 1
        places = stretch[:, None, None], baselines[used, None, None], hands[:, None], sums.groups
        np.add.at(self.weight, places, sums.weight[used])
        channels = np.arange(chunk.channels.start, chunk.channels.stop)
        groups = sums.groups[np.maximum(np.searchsorted(cells.first[sums.groups], channels, "right") - 1, 0)]
        self.by_channel[groups, channels - cells.first[groups]] += sums.by_channel
        distance = np.abs(times - cells.times[stretch])
        nearer = np.flatnonzero(distance < self.distance[stretch, baselines[used]])
        nearer = nearer[np.argsort(-distance[nearer], kind="stable")]  # the last one to be stored stays
        where = stretch[nearer], baselines[used[nearer]]
        self.distance[where] = distance[nearer]
        self.uvw[where] = chunk.uvw[used[nearer]]
        self.durations[where] = chunk.durations[used[nearer]]


class GroupSums(NamedTuple):
    """A chunk's `weight` (row, correlation, group), summed over its channels in each of the `groups`.

    by_channel: (channel,), the same summed over the rows and correlations instead.
    """

    groups: np.ndarray
    weight: np.ndarray
    by_channel: np.ndarray


def group_sums(cells: Cells, chunk: Chunk, weight: np.ndarray) -> GroupSums:
    """For weights (row, correlation, channel)."""
    channels = chunk.channels
    groups = np.flatnonzero(
        (cells.bands == chunk.band.id) & (cells.last >= channels.start) & (cells.first < channels.stop)
    )
    starts = np.maximum(cells.first[groups] - channels.start, 0)
    return GroupSums(groups, np.add.reduceat(weight, starts, axis=2), weight.sum(axis=(0, 1), dtype=float))


class SamplePiece(NamedTuple):
    """One time and band of the sample.

    weight: float32 (row, parallel correlation, channel).
    windows: (channel,), the index of each channel's among the interval's gain windows.
    """

    chunk: Chunk
    weight: np.ndarray
    windows: np.ndarray


def sample_pieces(
    ms: MeasurementSet, interval: Interval, pairs: np.ndarray, cells: Cells, weights: CellWeights, most: int
) -> Iterator[SamplePiece]:
    """An interval's part of the sample, in order of time. `pairs` (baseline, 2) are the antennas of each baseline.

    Each time takes other groups, so that together they cover the band. A piece has at most `most` rows times
    channels, or one channel.
    """
    representatives = _representative_channels(ms, cells)
    for number, time in enumerate(cells.times):
        position = (cells.phase + number / len(cells.times)) % 1
        groups = np.arange(int(position * cells.stride), len(cells.bands), cells.stride)
        uvw = _closed(pairs, weights.uvw[number], weights.distance[number])
        places, channels = _paired(interval, cells.bands[groups], representatives[groups])
        weight = _standing_for_all(weights.weight[number], groups)[..., places] / np.bincount(places)[places]
        bands = cells.bands[groups[places]]
        for run in _runs(bands, max(1, most // len(pairs))):
            band = ms.metadata.bands[bands[run[0]]]
            own_weight = weight[:, band.hands[band.parallel, 0]][..., run]
            rows = np.flatnonzero(own_weight.any(axis=(1, 2)))
            if not len(rows):
                continue
            antenna1, antenna2 = pairs[rows].T.astype(np.int32, order="C")
            chunk = Chunk(
                field=ms.metadata.fields[interval.field],
                band=band,
                channels=cast(slice, channels[run]),  # it is only ever used as an index
                rows=rows,
                antenna1=antenna1,
                antenna2=antenna2,
                uvw=uvw[rows],
                durations=weights.durations[number, rows],
                times=np.array([time]),
                bounds=np.array([0, len(rows)]),
                selected=np.ones((len(rows), len(run)), bool),
            )
            windows = interval.windows_of(band.id, channels[run])
            yield SamplePiece(chunk, np.ascontiguousarray(own_weight[rows], np.float32), windows)


def _representative_channels(ms: MeasurementSet, cells: Cells) -> np.ndarray:
    """The channel (group,) that stands for each. They lie a little outside the groups' middles.

    A polynomial spectrum may peak at the band's edge, and the middles would then give it only a third of its power.
    """
    frequencies = [
        ms.metadata.bands[band].frequencies[first : last + 1]
        for band, first, last in zip(cells.bands, cells.first, cells.last, strict=True)
    ]
    middles = np.array([group.mean() for group in frequencies])
    fractions = _EDGE_PLACE + (1 - 2 * _EDGE_PLACE) * (middles - middles.min()) / max(np.ptp(middles), 1.0)
    places = [
        np.argsort(group)[int(fraction * len(group))] for group, fraction in zip(frequencies, fractions, strict=True)
    ]
    return cells.first + places


def _paired(interval: Interval, bands: np.ndarray, channels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Put two channels in place of any that is alone in its gain window. Gives each one's place among the given ones.

    A gain would take up anything at one channel, though it cannot take up a slope across its window.
    """
    windows = np.zeros(len(channels), int)
    for band in np.unique(bands).tolist():
        windows[bands == band] = interval.windows_of(band, channels[bands == band])
    is_alone = np.bincount(windows)[windows] == 1
    places = []
    paired = []
    for place, (band, channel) in enumerate(zip(bands.tolist(), channels.tolist(), strict=True)):
        chosen = [channel]
        if is_alone[place]:
            span = interval.gain_windows[windows[place]].channels[band]
            inset = int(_GAUSS_PLACE * (span.stop - span.start))
            chosen = sorted({span.start + inset, span.stop - 1 - inset})
        places += [place] * len(chosen)
        paired += chosen
    return np.array(places), np.array(paired)


def _runs(bands: np.ndarray, longest: int) -> Iterator[np.ndarray]:
    """The indices of `bands`, in runs of one band."""
    for band in np.unique(bands):
        in_band = np.flatnonzero(bands == band)
        yield from np.array_split(in_band, -(-len(in_band) // longest))


def _closed(pairs: np.ndarray, uvw: np.ndarray, distance: np.ndarray) -> np.ndarray:
    """The nearest UVW (baseline, 3) that are differences of the antennas' own, so that sums are matrix products.

    Those that were taken at a `distance` in seconds from the wanted time count for less.
    """
    rows = np.arange(len(pairs))
    design = np.zeros((len(pairs), pairs.max() + 1))
    design[rows, pairs[:, 0]] = 1
    design[rows, pairs[:, 1]] = -1
    weighted = design.T / (1 + distance)
    return design @ np.linalg.lstsq(weighted @ design, weighted @ uvw, rcond=1e-12)[0]


def _standing_for_all(weight: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """The weights (baseline, hand, group) of some groups, raised so that each baseline keeps its total."""
    if len(groups) == weight.shape[-1]:
        return weight
    kept = weight[..., groups] + _FLOOR * weight.mean(axis=-1, keepdims=True, dtype=float)
    return kept * weight.sum(axis=-1, keepdims=True) / np.maximum(kept.sum(axis=-1, keepdims=True), 1e-300)
