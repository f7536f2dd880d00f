"""Residual images around the brightest sources, before and after."""

import numpy as np
from matplotlib.figure import Figure

from psc_cli.imaging.cutouts import Cutouts
from psc_cli.measures.units import ARCSEC
from psc_cli.plots.style import WIDTH, sheet, short


def before_and_after(cutouts: Cutouts) -> Figure:
    """A column for each source, whose two images share one scale."""
    count = len(cutouts.names)
    size = cutouts.before.shape[-1]
    figure = sheet(6.6, min(WIDTH, 2.7 * count + 1))
    low, high = (np.array([0, size]) - size // 2 - 0.5) * cutouts.cell / ARCSEC
    columns = figure.subplots(2, count, sharex=True, sharey=True, squeeze=False).T
    for k, panels in enumerate(columns):
        images = 1e6 * cutouts.before[k], 1e6 * cutouts.after[k]
        most = np.quantile(np.abs(images), 0.999)
        for panel, image, label in zip(panels, images, ("gains alone", "all solutions"), strict=True):
            drawn = panel.imshow(
                image, "RdBu_r", vmin=-most, vmax=most, origin="lower", extent=(-low, -high, low, high)
            )
            source = f"{short(cutouts.names[k])}, {cutouts.apparent[k]:.2g} Jy\n" if panel is panels[0] else ""
            panel.set_title(f"{source}{label}\nrms {np.sqrt(np.mean(image**2)):.3g} µJy/beam")
        panels[1].set_xlabel("east (arcsec)")
        figure.colorbar(drawn, ax=panels, location="bottom", label="µJy/beam", shrink=0.9, aspect=14, pad=0.02)
    for panel in columns[0]:
        panel.set_ylabel("north (arcsec)")
    return figure
