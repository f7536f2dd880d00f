"""Flags that psc adds, and the record that lets it take them back."""

import numpy as np

from psc_cli.ms import columns
from psc_cli.ms.dataset import Chunk, MeasurementSet
from psc_cli.ms.tables import CASACORE

ADDED = "PSC_FLAG_ADDED"  # true where FLAG is set only because psc set it


def set_own_flags(ms: MeasurementSet, chunk: Chunk, wanted: np.ndarray) -> int:
    """Replace psc's flags on the selected samples with `wanted` (row, channel, correlation).

    Other flags stay. Returns the number of samples that psc alone now flags.
    """
    with CASACORE:
        columns.drop_unfinished(ms, ADDED)
        if not wanted.any() and not ms.has(ADDED):
            return 0
        flag = ms.read("FLAG", chunk, bool)
        before = ms.read(ADDED, chunk, bool) if ms.has(ADDED) else np.zeros_like(flag)
        others = flag & ~before
        after = np.where(chunk.selected[..., None], wanted & ~others, before)
        if (after != before).any() or (flag != others | after).any():
            for column in "FLAG", ADDED:
                if not ms.has(column):
                    columns.add_column(ms, column, bool)
                    columns.fill(ms, column, None, bool)
                    columns.mark(ms, column, None)
            # In this order the record covers psc's flags at every moment, wherever the process dies.
            for column, values in (ADDED, before | after), ("FLAG", others | after), (ADDED, after):
                columns.put(ms, column, chunk, values)
                columns.flush(ms)
        return int(after[chunk.selected].sum())


def undo_own_flags(ms: MeasurementSet, chunk: Chunk) -> int:
    """Take back psc's flags on the selected samples, and return their number."""
    columns.drop_unfinished(ms, ADDED)
    if not ms.has(ADDED):
        return 0
    added = ms.read(ADDED, chunk, bool)
    set_own_flags(ms, chunk, np.zeros_like(added))
    return int(added[chunk.selected].sum())
