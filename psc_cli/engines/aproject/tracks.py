"""Cutting up the samples that are smeared over more cells than a patch has to spare.

sinc(x) is the mean of n evenly spaced phasors times sinc(x / n), and Hanning's cos^2 a sum of three: this is exact.
"""

import numpy as np

from psc_cli.engines.aproject.layout import GridLayout
from psc_cli.engines.aproject.track_kernel import Tracks
from psc_cli.engines.fringe_kernel import HANNING, LEAST_DELAY, LEAST_DRIFT, Rows
from psc_cli.engines.protocol import View


def cut_into_tracks(view: View, layout: GridLayout, to_cells: np.ndarray) -> tuple[Tracks, np.ndarray]:
    """The tracks, and where those of each time begin. `to_cells` (3, 3) takes uvw to the grid's cells."""
    rows = view.rows
    count = len(view.rows.delay)
    if not view.widths.max():
        whole = np.arange(count), np.ones(count, np.float32), np.zeros((count, 2))
        return Tracks(rows, rows.delay, np.zeros((count, 3)), *whole), view.bounds
    taps, across, over = _counts(view, layout, to_cells)
    ends = np.cumsum(parts := taps * across * over)
    row = np.repeat(np.arange(count), parts)
    taps = taps[row]
    across = across[row]
    over = over[row]
    number = np.arange(ends[-1]) - (ends - parts)[row]
    delay = rows.delay[row]
    drift = rows.drift[row]
    response = rows.response[row]
    # Each track's place within its sample, in widths and in integrations.
    tap = number // (across * over) - taps // 2
    in_frequency = (number % across + 0.5) / across - 0.5 + tap * response[:, HANNING]
    in_time = (number // across % over + 0.5) / over - 0.5
    turns = np.stack([in_time * response[:, LEAST_DRIFT], in_frequency * response[:, LEAST_DELAY]], axis=1)
    fraction = np.where(taps == 1, 1, 0.5 - 0.25 * np.abs(tap)) / (across * over)
    response[:, LEAST_DELAY] /= across
    response[:, LEAST_DRIFT] /= over
    response[:, HANNING] *= taps == 1
    narrowed = Rows(rows.antenna1[row], rows.antenna2[row], delay / across[:, None], drift / over[:, None], response)
    places = delay + drift * in_time[:, None], delay * in_frequency[:, None]
    return Tracks(narrowed, *places, row, fraction.astype(np.float32), turns), np.append(0, ends)[view.bounds]


def _counts(view: View, layout: GridLayout, to_cells: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Into how many parts each row is cut: for its Hanning smoothing, across its channel, and over its integration."""
    rows = view.rows
    per_w = layout.box.chirp * max(layout.padded)
    extents = rows.delay * view.widths.max(), rows.drift * view.frequencies.max()
    cells = (np.abs(extent @ to_cells.T) / 2 for extent in extents)
    across, over = (cell[:, :2].max(axis=1) + cell[:, 2] * per_w for cell in cells)
    smoothed = across * (1 + 2 * rows.response[:, HANNING])
    room = np.where(smoothed + over > layout.smear * 1.001, layout.smear / 2, np.inf)
    taps = np.where((smoothed > room) & (smoothed > across), 3, 1)
    across, over = (np.ceil(np.nan_to_num(span / room)).clip(1).astype(int) for span in (across, over))
    return taps, across, over
