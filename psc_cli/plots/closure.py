"""Closure errors, baseline by baseline."""

import numpy as np
from matplotlib.figure import Figure

from psc_cli.plots.style import name_ticks, sheet
from psc_cli.solutions.types import BaselineLayer


def closure_errors(layer: BaselineLayer, names: list[str]) -> Figure:
    """A matrix of antennas, with the rms error in amplitude above its diagonal, and in phase below."""
    known, logs = np.isfinite(layer.error), np.log(layer.value)
    parts = np.where(np.tri(len(names), dtype=bool)[..., None], logs.imag, logs.real)
    counts = known.sum(axis=(0, 3))
    rms = np.sqrt((parts**2 * known).sum(axis=(0, 3)) / np.maximum(counts, 1))
    figure = sheet(7)
    panel = figure.subplots()
    image = panel.imshow(100 * np.where(counts > 0, rms, np.nan), vmin=0, cmap="viridis")
    panel.grid(False)
    name_ticks(panel.xaxis, names)
    name_ticks(panel.yaxis, names)
    figure.colorbar(image, label="percent, or hundredths of a radian")
    return figure
