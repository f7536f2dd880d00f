"""Rows that a set holds more than once, as after it was concatenated with itself."""

import numpy as np

from psc_cli import log
from psc_cli.ms.dataset import MeasurementSet
from psc_cli.ms.index import Piece

_PROBES = 8  # integrations, both of the fullest and of those evenly spread
_ROWS_AT_ONCE = 1 << 18
_COMPARED = 16


def repeated_rows(ms: MeasurementSet, column: str) -> np.ndarray:
    """In order, the rows that have an earlier row's time, field, band, baseline and values.

    Repeats with other values are further measurements, so they stay.
    """
    runs = ms.all_runs[np.lexsort([ms.all_runs[key] for key in ("row", "time", "band", "field")])]
    keys = runs[["field", "band", "time"]]
    integration = np.cumsum(np.append(0, keys[1:] != keys[:-1]))
    sizes = np.bincount(integration, runs["count"])
    probes = np.append(np.argsort(-sizes)[:_PROBES], np.linspace(0, len(sizes) - 1, _PROBES).astype(int))
    if not len(_twins(ms, runs[probed := np.isin(integration, probes)], integration[probed])):
        return np.zeros(0, np.int64)
    block = (np.cumsum(sizes) // _ROWS_AT_ONCE)[integration]
    copies = [np.zeros(0, np.int64)]
    others = 0
    for some in np.split(np.arange(len(runs)), np.flatnonzero(np.diff(block)) + 1):
        twins = _twins(ms, runs[some], integration[some])
        if all(_are_equal(ms, column, *pair) for pair in twins[:: 1 + len(twins) // _COMPARED]):
            copies.append(twins[:, 1])
        else:
            others += len(twins)
    if count := sum(map(len, copies)):
        log.info("%d rows of %s are duplicates of others, and get no weight", count, ms.path)
    if others:
        log.warning(
            "%d rows of %s have the time, baseline and window of another, but other values, and are taken as further "
            "measurements: if the same data are in the set twice, split off one copy",
            *(others, ms.path),
        )
    return np.sort(np.concatenate(copies))


def _twins(ms: MeasurementSet, runs: np.ndarray, integration: np.ndarray) -> np.ndarray:
    """Pairs (n, 2) of an earlier and a later row of one baseline and integration."""
    rows = Piece(runs, slice(0)).rows
    keys = np.column_stack([np.repeat(integration, runs["count"]), np.sort(ms.ends(rows), axis=1)])
    order = np.lexsort([rows, *keys.T])
    again = np.flatnonzero((np.diff(keys[order], axis=0) == 0).all(axis=1))
    return rows[np.stack([order[again], order[again + 1]], axis=1)]


def _are_equal(ms: MeasurementSet, column: str, first: int, second: int) -> bool:
    one = ms.cell(column, first)
    other = ms.cell(column, second)
    return one is not None and other is not None and np.array_equal(one.real, other.real, equal_nan=True)
