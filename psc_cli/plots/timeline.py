"""A time axis with the long pauses cut out. Times are MJD seconds."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection

from psc_cli.measures.times import utc
from psc_cli.measures.units import DAY

_STEPS = 1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200, 86400
_PAUSE = 60  # seconds; shorter gaps, as between averaged integrations, count as observing
_WIDEST_GAP = 0.04  # as a fraction of the time spent observing
_ALL_GAPS = 0.25  # the same for all of them together


class Timeline:
    """Maps the spans from `start` to `end` onto 0 to 1, evenly but for the pauses between them."""

    def __init__(self, start: np.ndarray, end: np.ndarray) -> None:
        order = np.argsort(start)
        end = np.maximum.accumulate(np.maximum(end, start + 1e-3)[order])
        start = start[order]
        breaks = np.flatnonzero(start[1:] > end[:-1] + _PAUSE)
        self.edges = np.column_stack([start[np.r_[0, breaks + 1]], end[np.r_[breaks, -1]]]).ravel()
        widths = np.diff(self.edges)
        widest = widths[::2].sum() * min(_WIDEST_GAP, _ALL_GAPS / max(len(breaks), 1))
        self.cut = np.flatnonzero(widths[1::2] > widest) * 2 + 1
        widths[self.cut] = widest
        self.length = widths.sum()
        self.places = np.r_[0, np.cumsum(widths)] / self.length

    def __call__(self, times: np.ndarray) -> np.ndarray:
        return np.interp(times, self.edges, self.places)

    def within(self, slots: np.ndarray, fraction: np.ndarray | float = 0.5) -> np.ndarray:
        """The place that lies `fraction` of the way through each slot."""
        return self(slots["start"]) * (1 - fraction) + self(slots["end"]) * fraction

    @property
    def label(self) -> str:
        first, last = (f"{utc(time):%Y-%m-%d}" for time in self.edges[[0, -1]])
        days = first if first == last else f"{first} to {last}"
        return f"UTC, {days}" + (" (grey bands are pauses, cut short)" if len(self.cut) else "")

    def clock(self, times: np.ndarray) -> list[str]:
        """Labels that tell those times apart."""
        seconds = len(times) > 1 and np.diff(times).min() < 59.5
        form = ("%m-%d\n" if self.edges[-1] - self.edges[0] > DAY else "") + "%H:%M" + (":%S" if seconds else "")
        return [utc(time).strftime(form) for time in times]

    def mark(self, panel: Axes, inches: float) -> None:
        """Make this the x axis of a panel of about that width."""
        room = (0.55 if self.length > 240 else 0.75) / inches
        step = next((step for step in _STEPS if step >= room * self.length), _STEPS[-1])
        starts = self.edges[np.r_[0, self.cut + 1]]
        ends = self.edges[np.r_[self.cut, -1]]
        ticks: list[float] = []
        for start, end in zip(starts, ends, strict=True):
            round_times = np.arange(np.ceil(start / step) * step, end + 0.5, step)
            for time in round_times if end - start >= 2 * step else [start]:
                if not ticks or self(time) - self(np.array(ticks[-1])) >= 0.9 * room:
                    ticks.append(time)
        panel.set_xticks(self(np.array(ticks)), self.clock(np.array(ticks)))
        panel.set_xlim(0, 1)
        bands = [np.column_stack([self.places[[k, k, k + 1, k + 1]], [0, 1, 1, 0]]) for k in self.cut]
        shade = PolyCollection(bands, transform=panel.get_xaxis_transform(), color="#e6e8ea", lw=0, zorder=0)
        panel.add_collection(shade, autolim=False)
