"""Values of every antenna against one other axis, as colours."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from psc_cli.plots.style import name_ticks, sheet

_MOST_TICKS = 16


def antenna_maps(
    maps: Mapping[str, np.ndarray], antennas: Sequence[str], xlabel: str, columns: Sequence[str]
) -> Figure:
    """A panel for each of the `maps` (antenna, column), by the label of its colour bar. NaN is left grey."""
    figure = sheet(1 + len(maps) * min(1.2 + 0.09 * len(antennas), 5.0))
    panels = figure.subplots(len(maps), 1, sharex=True, squeeze=False)[:, 0]
    for (label, values), panel in zip(maps.items(), panels, strict=True):
        sizes = np.abs(values[np.isfinite(values)])
        reach = max(float(np.quantile(sizes, 0.99)) if len(sizes) else 0.0, 1e-12)
        image = panel.imshow(values, cmap="RdBu_r", vmin=-reach, vmax=reach, aspect="auto", interpolation="nearest")
        panel.set_facecolor("0.8")
        panel.grid(False)
        name_ticks(panel.yaxis, antennas)
        figure.colorbar(image, ax=panel, label=label)
    ticks = range(0, len(columns), 1 + (len(columns) - 1) // _MOST_TICKS)
    panels[-1].set_xticks(ticks, [columns[tick] for tick in ticks], rotation=45, ha="right")
    panels[-1].set_xlabel(xlabel)
    return figure
