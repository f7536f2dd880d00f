"""Offsets against time, frequency, azimuth and elevation."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from psc_cli.measures.units import ARCSEC
from psc_cli.plots.style import BLUE, GREEN, GREY, INK, ORANGE, RED, note, panels, sheet, short
from psc_cli.plots.timeline import Timeline
from psc_cli.plots.tracks import AXES, OffsetTracks, mean_of, median_of

_MARKERS = "os^Dv<"


def _bars(panel: Axes, x: np.ndarray, y: np.ndarray, error: np.ndarray, colour: str) -> None:
    """Error bars as one broken line, which is many times faster than `errorbar`."""
    ends = np.column_stack([y - error, y + error, np.full(len(x), np.nan)])
    panel.plot(np.repeat(x, 3), ends.ravel(), color=colour, lw=0.8, alpha=0.6 if len(x) < 100 else 0.25)


def against_time(tracks: OffsetTracks, timeline: Timeline, axis: int) -> Figure:
    """A panel for each antenna. Solutions that share an interval lie side by side in order of frequency."""
    figure, subplots = panels(tracks.names, timeline.label, f"{AXES[axis]} offset (arcsec)")
    slots = tracks.dish.slots
    windows, rank = np.unique(tracks.frequencies, return_inverse=True)
    x = timeline.within(slots, 0.2 + 0.6 * (rank + 0.5) / len(windows))
    fields = np.unique(slots["field"])
    colours = [BLUE] if len(tracks.hands) == 1 else [RED, BLUE]
    groups = [slots["field"] == field for field in fields] if len(fields) <= len(_MARKERS) else [np.ones(len(x), bool)]
    inches = 10 * subplots[0].get_position().width
    flagged = tracks.dish.failed.max(axis=2)
    size = float(np.clip(120 * inches / len(x), 1.3, 3.5))
    for antenna, panel in enumerate(subplots):
        timeline.mark(panel, inches)
        for hand, colour in enumerate(colours):
            y = tracks.value[:, antenna, hand, axis]
            _bars(panel, x, y, tracks.error[:, antenna, hand, axis], colour)
            for some, marker in zip(groups, _MARKERS, strict=False):
                panel.plot(x[some], y[some], marker, color=colour, ms=size, mew=0)
        if np.isnan(tracks.value[:, antenna]).all():
            note(panel, "all flagged")
            panel.set_yticks([])
        elif tracks.truth is not None:
            panel.plot(*_true_line(tracks, timeline, antenna, axis), color=INK, lw=0.9)
        if (lost := x[flagged[:, antenna]]).size:
            panel.plot(lost, 0 * lost + 0.04, "x", color=ORANGE, ms=size, transform=panel.get_xaxis_transform())

    labels = ["solved, ±1 sigma"] if len(colours) == 1 else tracks.hands
    keys = [Line2D([], [], ls="", marker="o", color=c, label=label) for c, label in zip(colours, labels, strict=True)]
    if tracks.truth is not None:
        keys += [Line2D([], [], color=INK, label="truth")]
    if flagged.any():
        keys += [Line2D([], [], ls="", marker="x", color=ORANGE, label="flagged")]
    for field, marker in zip(fields, _MARKERS, strict=False) if len(groups) > 1 else ():
        name = short(tracks.solutions.fields[field][0])
        keys.append(Line2D([], [], ls="", marker=marker, color=GREY, label=f"{field}: {name}"))
    figure.legend(handles=keys, loc="upper center", ncols=len(keys), handletextpad=0.3, columnspacing=1.2)
    return figure


def _true_line(tracks: OffsetTracks, timeline: Timeline, antenna: int, axis: int) -> tuple[np.ndarray, np.ndarray]:
    assert tracks.truth is not None
    truth = tracks.truth.take(np.argsort(tracks.truth.times), slice(antenna, antenna + 1))
    truth = truth.take((truth.times > timeline.edges[0]) & (truth.times < timeline.edges[-1]))
    x = timeline(truth.times)
    y = truth.value[:, 0, 0, axis] / ARCSEC
    y[np.isin(np.searchsorted(timeline.edges, truth.times) - 1, timeline.cut)] = np.nan
    breaks = np.flatnonzero(truth.slots["start"][1:] > truth.slots["end"][:-1] + 0.5) + 1
    return np.insert(x, breaks, np.nan), np.insert(y, breaks, np.nan)


def _departures(panel: Axes, tracks: OffsetTracks, x: np.ndarray, change: np.ndarray, picked: np.ndarray) -> None:
    """`change` (point, antenna) against `x` (point,), with the `picked` antennas in colour."""
    size = 3.5 if len(x) < 100 else 2
    panel.axhline(0, color=GREY, lw=0.8)
    others = np.repeat(x, change.shape[1]), change.ravel()
    panel.plot(*others, "o", color=GREY, ms=size - 1, mew=0, alpha=0.6, label="each antenna", rasterized=True)
    for antenna, colour in zip(picked, (RED, BLUE, GREEN), strict=False):
        panel.plot(x, change[:, antenna], "o", color=colour, ms=size, mew=0, label=f" {short(tracks.names[antenna])}")
    panel.plot(x, median_of(change.T), "D", color=INK, ms=size + 0.5, mew=0, label="array median")
    panel.grid()


def _restless(change: np.ndarray) -> np.ndarray:
    """The three antennas that vary most in `change` (point, antenna, axis); none of an array so small."""
    power = np.nan_to_num(mean_of((change**2).sum(axis=2)))
    return np.argsort(-power)[: min(3, int(np.count_nonzero(power))) if len(power) > 3 else 0]


def _legend(figure: Figure) -> None:
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=5, markerscale=1.8)


def against_direction(tracks: OffsetTracks, azimuth: np.ndarray, elevation: np.ndarray) -> Figure:
    """Each antenna's change about its own mean, against the degrees of each slot."""
    figure = sheet(6)
    change = tracks.mechanical - tracks.centres
    azimuth = min(
        azimuth, (azimuth + 180) % 360 - 180, key=lambda angles: round(np.ptp(angles), 6)
    )  # whole across north
    grid = figure.subplots(2, 2, sharex="col", sharey="row")
    for (axis, column), panel in np.ndenumerate(grid):
        _departures(panel, tracks, (azimuth, elevation)[column], change[..., axis], _restless(change))
        panel.set(xlabel=f"{('azimuth', 'elevation')[column]} (degrees)", ylabel=f"change in {AXES[axis]} (arcsec)")
        panel.label_outer()
    _legend(figure)
    return figure


def against_frequency(tracks: OffsetTracks) -> Figure:
    """Each antenna's mean in every frequency range, less its mean over all."""
    figure = sheet(3.6)
    windows = np.unique(tracks.frequencies)
    change = tracks.mechanical - tracks.centres
    change = np.array([mean_of(change[tracks.frequencies == window]) for window in windows])
    for axis, panel in enumerate(figure.subplots(1, 2)):
        _departures(panel, tracks, windows / 1e6, change[..., axis], _restless(change))
        panel.set(xlabel="frequency (MHz)", ylabel=f"change in {AXES[axis]} (arcsec)")
    _legend(figure)
    return figure
