"""Gains, and the residuals that a solve left."""

from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

from psc_cli.plots.style import BLUE, GREY, ORANGE, name_ticks, plain_log, sheet
from psc_cli.plots.timeline import Timeline
from psc_cli.plots.tracks import mean_of, median_of
from psc_cli.solutions.types import Layer

# Cyclic, and nowhere near the white of a flag.
_PHASES = LinearSegmentedColormap.from_list("phase", ["#5b2a86", "#1f7fc4", "#9fd3ae", "#e8792b", "#5b2a86"])
_SMALL_PHASES = LinearSegmentedColormap.from_list("small phase", ["#1f7fc4", "#9fd3ae", "#e8792b"])


def best_row(layer: Layer, *keys: str) -> Layer:
    """The slots that share one value of `keys`: that with most unflagged solutions, and of those the middle one."""
    _, group = np.unique(layer.slots[list(keys)], return_inverse=True)
    good = np.bincount(group, (~layer.flag).sum(axis=(1, 2)))
    best = np.flatnonzero(good == good.max())
    return layer.take(group == best[len(best) // 2])


def gains_in_time(layer: Layer, names: Sequence[str], hands: Sequence[str]) -> Figure:
    """The gains of one frequency range, a column for each interval."""
    layer = layer.take(np.argsort(layer.times))
    start = layer.slots["start"]
    end = layer.slots["end"]
    timeline = Timeline(start, end)
    ticks = _some(len(start))
    pauses = np.flatnonzero(start[1:] - end[:-1] > np.median(end - start))
    if len(pauses) > 30:  # their lines would hide the gains
        pauses = pauses[:0]
    label = timeline.label.partition(" (")[0]
    if len(pauses):
        label += " (lines mark pauses)"
    return _maps(layer, names, hands, timeline.clock(start[ticks]), label, pauses)


def gains_in_frequency(layer: Layer, names: Sequence[str], hands: Sequence[str]) -> Figure:
    """The gains of one interval, a column for each frequency range."""
    layer = layer.take(np.argsort(layer.slots["low"]))
    middles = (layer.slots["low"] + layer.slots["high"])[_some(len(layer.slots))] / 2e6
    return _maps(layer, names, hands, [f"{mhz:.5g}" for mhz in middles], "frequency (MHz)", np.zeros(0))


def _some(columns: int) -> np.ndarray:
    return np.arange(0, columns, -(-columns // 4))


def _maps(
    layer: Layer, names: Sequence[str], hands: Sequence[str], ticks: list[str], label: str, pauses: np.ndarray
) -> Figure:
    figure = sheet(1.9 + 0.135 * np.clip(len(names), 10, 80))
    value = np.ma.masked_array(layer.value, layer.flag)[..., : len(hands)]
    amplitudes = np.abs(value).compressed()
    low, high = np.percentile(amplitudes, [0.5, 99.5]) if amplitudes.size else (1, 1)
    margin = max(0, 1e-3 * high - (high - low) / 2)
    phases = np.ma.masked_array(np.angle(value.data, deg=True), value.mask)
    widest = max(float(np.percentile(np.abs(phases.compressed()), 99.5)), 0.01) if amplitudes.size else 180
    phase_scale = (_PHASES, (-180, 180)) if widest > 90 else (_SMALL_PHASES, (-widest, widest))
    kinds = (
        ("amplitude", np.abs(value), colormaps["viridis"], (low - margin, high + margin)),
        ("phase (degrees)", phases, *phase_scale),
    )
    grid = figure.subplots(1, 2 * len(hands)).reshape(2, -1)
    for (title, values, colours, limits), row in zip(kinds, grid, strict=True):
        shades = colours.with_extremes(bad="white")
        for hand, panel in enumerate(row):
            image = panel.imshow(values[..., hand].T, shades, aspect="auto", interpolation="nearest", clim=limits)
            panel.set_xticks(_some(len(value)), ticks, fontsize=8, rotation=30 if len(ticks[0]) > 7 else 0)
            panel.set(title=hands[hand] if len(hands) > 1 else "", yticks=[])
            for pause in pauses:
                panel.axvline(pause + 0.5, color="black", lw=1)
        figure.colorbar(image, ax=list(row), location="top", label=title, aspect=40, pad=0.02, shrink=0.9)
    name_ticks(grid[0, 0].yaxis, names)
    figure.supxlabel(label, fontsize=10)
    return figure


def residuals(layer: Layer, names: Sequence[str], timeline: Timeline) -> Figure:
    """`Layer.chi2` by antenna and by time."""
    assert layer.chi2 is not None
    figure = sheet(6)
    chi2 = np.where(layer.chi2[..., :1] > 0, layer.chi2, np.nan)
    by_antenna, by_time = figure.subplots(2, sharey=True)
    x = timeline.within(layer.slots)
    means = mean_of(chi2)
    medians = median_of(chi2.swapaxes(0, 1))
    timeline.mark(by_time, 7)
    by_antenna.vlines(np.arange(len(names)), *means.T, color=GREY, lw=0.8)
    for k, (colour, label, size) in enumerate([(ORANGE, "before", 6), (BLUE, "after", 4)]):
        by_antenna.plot(means[:, k], "o", color=colour, ms=size, mew=0, label=label)
        by_time.plot(x, medians[:, k], "o", color=colour, ms=size if len(x) < 100 else size / 2, mew=0)
    name_ticks(by_antenna.xaxis, names)
    by_antenna.set(title="Each antenna's baselines, mean over the intervals", xlim=(-0.8, len(names) - 0.2))
    by_time.set(title="Each interval, median over the antennas", xlabel=timeline.label)
    shown = np.append(means, medians)
    if np.nanmax(shown) > 10 * np.nanmin(shown[shown > 0]):
        by_time.set_yscale("log")
        plain_log(by_time.yaxis)
    for panel in by_antenna, by_time:
        panel.set_ylabel("chi-square of a sample")
        panel.grid(axis="y")
    figure.legend(loc="outside upper center", ncols=2)
    return figure
