"""Hanning smoothing, which widens each channel's response and which CASA records only in HISTORY.

A smoothed channel is (1/4, 1/2, 1/4) times itself and its neighbours. If n channels were then averaged, those
neighbours were 1 / n of the present width away.
"""

import math
import re
from weakref import WeakKeyDictionary

import numpy as np

from psc_cli import log
from psc_cli.ms import index
from psc_cli.ms.dataset import MeasurementSet
from psc_cli.ms.subtables.history import ProcessingStep
from psc_cli.ms.subtables.metadata import Band

_STRIDES = np.arange(1, 5)
# The most that are read at one place.
_CHANNELS = 64
_TIMES = 12
_ROWS = 6000
_FEWEST = 300
# By n: the power in the noise's second differences at strides of 1 and 2 channels, over that at longer strides.
_POWERS = {0: (1, 1), 1: (1 / 6, 7 / 9), 2: (0.6, 1), 3: (7 / 9, 1), 4: (11 / 13, 1)}
_INDEPENDENT = 0.9  # the median of |log| of a ratio of two noise powers is ln 3; a common signal lowers it


_known: WeakKeyDictionary[MeasurementSet, dict[tuple, float]] = WeakKeyDictionary()


def hanning_spacings(ms: MeasurementSet) -> dict[int, float]:
    """For each selected band 1 / n, or 0 without smoothing. A set's bands with the same channels count as alike."""
    spacings = {}
    for number, (member, band) in ((band.id, ms.home(band)) for band in ms.bands):
        known = _known.setdefault(member, {})
        kind = (len(band.widths), round(band.widths[0]))
        if kind not in known:
            known[kind] = _spacing(member, band)
            if known[kind]:
                log.info("spectral window %d is Hanning smoothed, which widens its smearing", band.spw)
        spacings[number] = known[kind]
    return spacings


def _spacing(ms: MeasurementSet, band: Band) -> float:
    """Smoothing correlates the noise of neighbouring channels; where that cannot be seen, the records decide."""
    recorded = [
        k for k, step in enumerate(ms.history) if "hanningsmooth" in step.program or step.setting("hanning") == "true"
    ]
    stated = bool(recorded) or band.resolution > 1.8
    if (measured := _noise_powers(ms, band)) is None:
        later = ms.history[recorded[-1] + 1 :] if recorded else []
        return 1 / math.prod(map(_channels_averaged, later)) if stated else 0.0
    powers, scatter = measured
    misses = {n: np.abs(np.log(powers / _POWERS[n])).max() for n in (_POWERS if stated else (0, 1))}
    n = min(misses, key=misses.__getitem__)
    return 1 / n if n and (stated or misses[n] < 0.1 + 3 * scatter) else 0.0


def _channels_averaged(step: ProcessingStep) -> int:
    widths = step.setting("width") if step.program == "split" else ""
    widths += step.setting("chanbin") if step.setting("chanaverage") == "true" else ""
    widths += " ".join(re.findall(r"freqstep\s*=(.*)", step.text))
    return max([1, *map(int, re.findall(r"\d+", widths))])


def _noise_powers(ms: MeasurementSet, band: Band) -> tuple[np.ndarray, float] | None:
    """As in `_POWERS`, and their relative scatter; None if there are too few samples, or the sky shows in them."""
    if len(band.frequencies) <= 2 * _STRIDES[-1] or len(band.parallel) < 2 or "DATA" not in ms.visibility_columns():
        return None
    runs = max(index.grouped(ms.all_runs[ms.all_runs["band"] == band.id], "field"), key=len)
    times = np.unique(runs["time"])
    for place in 0.5, 0.25, 0.75:
        first = int(place * max(len(times) - _TIMES, 0))
        count = max(2, min(_TIMES, _ROWS // len(ms.pairs)))
        powers = _differences(ms, band, runs[np.isin(runs["time"], times[first : first + count])])
        if powers.shape[1] >= _FEWEST:
            medians = np.median(powers, axis=(1, 2))
            scatter = 2.5 / np.sqrt(powers[0].size)
            is_noise = np.median(np.abs(np.log(powers[2, :, 0] / powers[2, :, 1]))) > _INDEPENDENT
            is_level = abs(np.log(medians[3] / medians[2])) < 0.1 + 3 * scatter
            return (medians[:2] / medians[2:].mean(), scatter) if is_noise and is_level else None
    return None


def _differences(ms: MeasurementSet, band: Band, runs: np.ndarray) -> np.ndarray:
    """|second differences across channels|^2 (stride, sample, hand) of the short baselines' changes in time."""
    start = max(len(band.frequencies) - _CHANNELS, 0) // 2
    chunk = ms.chunk(index.Piece(runs, slice(start, len(band.frequencies) - start)))
    data = ms.read("DATA", chunk)[..., band.parallel[:2]].astype(complex)
    lengths = np.hypot(*chunk.uvw[:, :2].T)
    short = ms.usable_rows(chunk) & (lengths <= np.median(np.nan_to_num(lengths)))
    bad = ms.read("FLAG", chunk, bool)[..., band.parallel[:2]] | (data == 0) | ~np.isfinite(data)
    data[bad | ~short[:, None, None]] = np.nan
    earlier, later = chunk.successive_rows()
    changes = data[later] - data[earlier]
    middle = np.arange(_STRIDES[-1], changes.shape[1] - _STRIDES[-1])
    second = np.array([changes[:, middle - k] - 2 * changes[:, middle] + changes[:, middle + k] for k in _STRIDES])
    powers = np.abs(second.reshape(len(_STRIDES), -1, 2)) ** 2
    return powers[:, (powers > 0).all(axis=(0, 2))]
