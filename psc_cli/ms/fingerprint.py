"""Enough of a column to tell later whether a set still holds the same data, whatever has been done to it."""

from dataclasses import dataclass
from typing import Literal, Self

import numpy as np

from psc_cli.ms.dataset import MeasurementSet
from psc_cli.ms.disk.storage import is_compressed
from psc_cli.ms.disk.tables import CASACORE
from psc_cli.ms.index import Piece

Likeness = Literal["same", "compressed", "changed", "absent"]

_SAMPLES = 128
_COMPARED = 32
_TRIES = 4
_SAME_TIME = 1e-3  # seconds
_SAME_VALUE = 1e-6  # as a fraction of the value
_COMPRESSED = 0.03  # the same after Dysco


@dataclass(frozen=True)
class Fingerprint:
    """`spans` (n, 2) hold every time that the set had. The rest describe a few unflagged samples, spread in time.

    products: each one's antennas and correlation, as in `ea01&ea02&RR`.
    """

    spans: np.ndarray
    times: np.ndarray
    frequencies: np.ndarray
    products: list[str]
    values: np.ndarray

    @classmethod
    def of(cls, ms: MeasurementSet, column: str) -> Self:
        """Of the selected data."""
        runs = ms.runs[np.argsort(ms.runs["time"], kind="stable")]
        rng = np.random.default_rng(0)
        samples = []
        names = ms.metadata.antennas.given_names
        for run in runs[np.linspace(0, len(runs) - 1, _SAMPLES).round().astype(int)]:
            band = ms.metadata.bands[run["band"]]
            channels = np.flatnonzero(ms.filter.channels[band.id])
            for _ in range(_TRIES):
                row = run["row"] + rng.integers(run["count"])
                channel = rng.choice(channels)
                hand = rng.choice(band.parallel)
                p, q = ms.ends(np.array([row]))[0]
                value, flagged = _sample(ms, column, row, channel, hand)
                if p != q and not flagged and 0 < abs(value) < np.inf:
                    product = f"{names[p]}&{names[q]}&{band.correlations[hand]}"
                    samples.append((run["time"], band.frequencies[channel], product, value))
                    break
        times, frequencies, products, values = zip(*samples, strict=True) if samples else ((),) * 4
        return cls(_spans(ms.all_runs), np.array(times), np.array(frequencies), list(products), np.array(values))

    def covers(self, times: np.ndarray) -> np.ndarray:
        """Which times the set had."""
        return times <= np.append(-np.inf, self.spans[:, 1])[np.searchsorted(self.spans[:, 0], times, "right")]

    def compare(self, ms: MeasurementSet, column: str) -> Likeness:
        """Whether a column has these values, nearly them after Dysco, others, or no samples in their places."""
        runs = ms.all_runs[np.argsort(ms.all_runs["time"], kind="stable")]
        misses = []
        starts, stops = (np.searchsorted(runs["time"], self.times + sign * _SAME_TIME) for sign in (-1, 1))
        for k in np.random.default_rng(0).permutation(len(self.times)) if column in ms.visibility_columns() else ():
            if held := self._now(ms, column, k, runs[starts[k] : stops[k]]):
                misses.append(
                    min((flagged, np.nan_to_num(abs(value / self.values[k] - 1), nan=1)) for value, flagged in held)
                )
            if sum(not flagged for flagged, _ in misses) >= _COMPARED:
                break
        if not misses:
            return "absent"
        miss = np.array([error for flagged, error in misses if not flagged] or [error for _, error in misses])
        if np.mean(miss < _SAME_VALUE) >= 0.75:
            return "same"
        return "compressed" if is_compressed(ms.table, column) and np.median(miss) < _COMPRESSED else "changed"

    def _now(self, ms: MeasurementSet, column: str, k: int, runs: np.ndarray) -> list[tuple[complex, bool]]:
        """The value and flag of each sample of `runs` that is in the place of sample k."""
        baseline, _, correlation = self.products[k].rpartition("&")
        names = np.array(ms.metadata.antennas.given_names)
        held = []
        for number in np.unique(runs["band"]):
            band = ms.metadata.bands[number]
            channels = np.flatnonzero(np.abs(band.frequencies - self.frequencies[k]) < 1e-3 * band.widths)
            if len(channels) and correlation in band.correlations:
                rows = Piece(runs[runs["band"] == number], slice(0)).rows
                first, second = names[ms.ends(rows).T]
                for row in rows[np.char.add(np.char.add(first, "&"), second) == baseline]:
                    held.append(_sample(ms, column, row, channels[0], band.correlations.index(correlation)))
        return held


def _sample(ms: MeasurementSet, column: str, row: int, channel: int, hand: int) -> tuple[complex, bool]:
    cell = int(row)
    corner = [int(channel), int(hand)]
    with CASACORE:
        if not ms.table.iscelldefined(column, cell):
            return 0j, True
        flagged = ms.has("FLAG") and ms.table.getcellslice("FLAG", cell, corner, corner).any()
        return complex(ms.table.getcellslice(column, cell, corner, corner).item()), bool(flagged)


def _spans(runs: np.ndarray) -> np.ndarray:
    times, first = np.unique(runs["time"], return_index=True)
    breaks = np.flatnonzero(np.diff(times) > 1.5 * runs["interval"][first[:-1]])
    return np.stack([times[np.append(0, breaks + 1)] - _SAME_TIME, times[np.append(breaks, -1)] + _SAME_TIME], axis=1)
