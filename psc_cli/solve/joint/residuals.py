"""The residuals of a chunk, once the gains of its interval have been fitted."""

import numpy as np

from psc_cli.solve.fitting.fit import Fit
from psc_cli.solve.fitting.sums_kernel import weighted_residuals
from psc_cli.solve.fitting.sweep import Loaded


def gain_blocks(loaded: Loaded) -> np.ndarray:
    """The gain block of each (time, correlation, channel)."""
    chunk = loaded.chunk
    part = loaded.part
    windows = part.interval.windows_of(chunk.band.id, np.arange(chunk.channels.start, chunk.channels.stop))
    slots = part.interval.time_slots(chunk.times)[:, None, None] * len(part.interval.gain_windows) + windows
    return (part.blocks.start + 2 * slots + loaded.targets[:, None]).astype(np.int64)


def residuals_of(fit: Fit, loaded: Loaded, predicted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`weighted_residuals` for a `predicted` model (row, correlation, channel).

    The weights must be those of the last sweep: only on them is the gains' own gradient zero. What was left of it
    would swamp that of any parameter that the gains nearly imitate.
    """
    _, swept, noise = fit.sweep
    gains = [np.ascontiguousarray(state.gains[:, :, 0, 0]) for state in (swept or fit.state, fit.state)]
    row_weights = fit.parts.sweeper.row_weights(loaded.chunk, noise)
    blocks = gain_blocks(loaded).astype(np.int32)[loaded.chunk.time_index]
    model = np.ascontiguousarray(predicted)
    return weighted_residuals(loaded.cells, blocks, *loaded.samples, model, *gains, *row_weights)
