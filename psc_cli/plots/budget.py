"""Where in the beam the pointing signal comes from, and the accuracy that it gives."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from psc_cli.beams.array import ArrayBeam
from psc_cli.measures.units import ARCMIN
from psc_cli.plots.style import BLUE, GREEN, GREY, INK, RED, note, plain_log, sheet
from psc_cli.plots.tracks import AXES


def budget_figure(
    edges: Sequence[tuple[float, ArrayBeam]],
    bounds: Mapping[str, tuple[float | None, float | None]],
    interval: float,
    target: float,
) -> Figure:
    """`edges` are the lowest and highest frequency, each with its beam.

    `bounds` are (xel, el) after `interval` seconds. They and `target` are in arcsec.
    """
    figure = sheet(4.4)
    left, right = figure.subplots(1, 2)
    _slopes(left, edges)
    known = [error for pair in bounds.values() for error in pair if error]
    needed = [interval * (error / target) ** 2 for error in known]
    times = np.array(
        [np.clip(min([10, interval, *needed]) / 2, 0.1, None), min(2 * max([1800, interval, *needed]), 1e5)]
    )
    for (label, pair), colour in zip(bounds.items(), (BLUE, RED), strict=True):
        for axis, error, line in zip(AXES, pair, ("-", "--"), strict=True):
            if error:
                right.plot(times, error * np.sqrt(interval / times), line, color=colour, label=f"{label}, {axis}")
                right.plot(interval, error, "o", color=colour, ms=4)
            else:
                right.plot([], [], " ", label=f"{label}, {axis}: unconstrained")
    right.axhline(target, color=INK, lw=0.8, ls=":", label=f"target, {target:g} arcsec")
    right.set(xscale="log", yscale="log", xlim=times, xlabel="solution interval (s)", ylabel="1 sigma (arcsec)")
    right.set_title(f"Fisher bound: computed at {interval:g} s, scaled as 1 / sqrt(time)")
    if not known:
        note(right, "the sky constrains neither axis\n\n")
    plain_log(right.xaxis)
    plain_log(right.yaxis)
    right.grid()
    right.legend(fontsize=8.5, loc="lower left", frameon=True, edgecolor="none")
    return figure


def _slopes(panel: Axes, edges: Sequence[tuple[float, ArrayBeam]]) -> None:
    """The paper's |E dE/dl| along cross-elevation, as the mean of the hands."""
    lowest, widest = edges[0]
    x = np.linspace(-1.6, 1.6, 641) * widest.fwhm(lowest)
    voltages = np.concatenate(
        [beam.voltages(x, 0 * x, np.array([frequency]), derivatives=True) for frequency, beam in edges]
    )
    slopes = 100 * ARCMIN * np.abs((voltages[:, :, 0].conj() * voltages[:, :, 1]).mean(axis=1))
    shape = np.abs(voltages[0, :, 0]).mean(axis=0)
    label = f"|E| at {lowest / 1e6:.0f} MHz, scaled"
    panel.fill_between(x / ARCMIN, shape / shape.max() * slopes.max(), color=GREY, alpha=0.3, lw=0, label=label)
    for (frequency, _), slope, colour in zip(edges, slopes, (RED, GREEN), strict=True):
        panel.plot(x / ARCMIN, slope, color=colour, label=f"{frequency / 1e6:.0f} MHz")
    panel.set(xlabel="cross-elevation (arcmin)", ylabel="|E dE/dl| (% of the flux for each arcmin)")
    panel.set(title="The signal of a source, at the edges of the band", ylim=(0, 1.18 * slopes.max()))
    panel.margins(x=0)
    panel.legend(fontsize=8.5, loc="upper center", ncols=3)
