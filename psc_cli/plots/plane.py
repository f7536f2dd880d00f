"""Where each dish pointed: in the plane of cross-elevation and elevation, and in order of size."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from psc_cli.plots.style import BLUE, GREEN, GREY, INK, ORANGE, RED, label_points, name_ticks, note, panels, sheet
from psc_cli.plots.tracks import AXES, OffsetTracks, mean_of

_LABELS = f"{AXES[0]} (arcsec)", f"{AXES[1]} (arcsec)"


def _square(panel: Axes, reach: float) -> None:
    panel.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    for line in panel.axhline, panel.axvline:
        line(0, color="#d5d8db", lw=0.8, zorder=0)


def _reach(points: np.ndarray) -> float:
    return 1.15 * float(np.abs(np.nan_to_num(points)).max(initial=0)) or 1.0


def _arrows(panel: Axes, start: np.ndarray, step: np.ndarray, colour: str) -> None:
    """Arrows (n, 2) in the units of the axes."""
    style: dict[str, Any] = {"angles": "xy", "scale_units": "xy", "scale": 1, "units": "inches", "headwidth": 4.5}
    panel.quiver(*start.T, *step.T, color=colour, width=0.016, zorder=3, **style)


def _crosses(panel: Axes, points: np.ndarray, errors: np.ndarray, colour: str) -> None:
    panel.errorbar(points[:, 0], points[:, 1], errors[:, 1], errors[:, 0], "none", ecolor=colour, lw=0.8, alpha=0.35)


def _true_centres(tracks: OffsetTracks) -> np.ndarray:
    """The truth over the intervals that were solved."""
    return mean_of(np.where(np.isnan(tracks.mechanical), np.nan, tracks.expected))


def array_plane(tracks: OffsetTracks) -> Figure:
    """Every antenna's pointing vector and, if the hands were solved apart, its squint."""
    figure = sheet(5.6) if tracks.squints else sheet(7.5, 7.5)
    pointing, *rest = figure.subplots(1, 1 + bool(tracks.squints), squeeze=False)[0]
    order = np.argsort(-np.hypot(*tracks.centres.T))
    order = order[np.isfinite(tracks.centres[order, 0])]
    centres = tracks.centres[order]
    errors = tracks.centre_errors[order]
    _square(pointing, _reach(np.abs(centres) + errors))
    pointing.plot(*np.stack([0 * centres, centres]).transpose(2, 0, 1), color="#d5d8db", lw=0.7, zorder=1)
    for some, colour, label in (~tracks.stands_out, BLUE, "solved"), (tracks.stands_out, RED, "stands out"):
        if some.any():
            pointing.plot(*tracks.centres[some].T, "o", color=colour, ms=5, mew=0, label=label)
    _crosses(pointing, centres, errors, BLUE)
    pointing.set(xlabel=_LABELS[0], ylabel=_LABELS[1])
    pointing.set_title("Mechanical offset", loc="left")
    pointing.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, borderaxespad=0, handletextpad=0)
    for panel in rest:
        squints = np.array([row.squint for row in tracks.squints])
        middle = np.median(squints, axis=0)
        sigma = 2 * tracks.centre_errors[np.isfinite(tracks.centres[:, 0])]  # a difference, where those are a mean
        reach = _reach(np.abs(squints - middle) + sigma) * np.array([-1, 1])
        _crosses(panel, squints, sigma, GREEN)
        panel.plot(*squints.T, "o", color=GREEN, ms=5, mew=0)
        panel.axvline(middle[0], color=GREY, lw=0.8, ls="--", zorder=0)
        panel.axhline(middle[1], color=GREY, lw=0.8, ls="--", zorder=0)
        title = f"Squint, {' minus '.join(tracks.hands)}: median ({middle[0]:.1f}, {middle[1]:.1f}) arcsec"
        panel.set_title(title, loc="left")
        panel.set(xlabel=_LABELS[0], ylabel=_LABELS[1], xlim=middle[0] + reach, ylim=middle[1] + reach, aspect="equal")
        odd = np.argsort(-np.hypot(*(squints - middle).T))
        label_points(panel, squints[odd], [tracks.squints[k].antenna for k in odd])
    label_points(pointing, centres, [tracks.names[k] for k in order])
    return figure


def hand_planes(tracks: OffsetTracks) -> Figure:
    """For each antenna, the centres of both hands' beams in every interval, the model's own squint included."""
    figure, subplots = panels(tracks.names, *_LABELS, square=True)
    modelled = np.array(tracks.solutions.provenance.get("model_squint_arcsec", [0, 0]))
    points = tracks.value + np.outer([0.5, -0.5], modelled)
    rows = {row.antenna: row for row in tracks.squints}
    ends = [np.abs(row.mechanical) + np.abs(row.squint) / 2 for row in tracks.squints]
    reach = _reach(np.append(ends, np.nanpercentile(np.abs(points), 99.5)))
    for antenna, (panel, name) in enumerate(zip(subplots, tracks.names, strict=True)):
        _square(panel, reach)
        for axis in panel.xaxis, panel.yaxis:
            axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 4, 5, 10], symmetric=True))
        for hand, colour in enumerate((RED, BLUE)):
            panel.plot(
                *points[:, antenna, hand].T, "o", color=colour, ms=2.5 if len(points) > 9 else 5, mew=0, alpha=0.6
            )
        if name in rows:
            squint = np.array([rows[name].squint])
            middle = np.array([rows[name].mechanical])
            _arrows(panel, middle - squint / 2, squint, GREEN)
            _arrows(panel, 0 * middle, middle, INK)
        else:
            note(panel, "flagged")
    keys = [Line2D([], [], ls="", marker="o", color=colour) for colour in (RED, BLUE)]
    keys += [Line2D([], [], color=colour) for colour in (GREEN, INK)]
    figure.legend(keys, [*tracks.hands, "squint", "mechanical offset"], loc="upper center", ncols=4)
    return figure


def ranking(tracks: OffsetTracks) -> Figure:
    """The length of each antenna's mean offset, largest first, and the rms of its solutions about that mean."""
    figure = sheet(3.8)
    size = np.hypot(*tracks.centres.T)
    panel = figure.subplots()
    order = np.argsort(-size)
    x = np.argsort(order)
    out = tracks.stands_out
    scatter = np.sqrt(mean_of(((tracks.mechanical - tracks.centres) ** 2).sum(axis=2)))
    for some, colour, label in (~out, "#7db3d8", "mean offset"), (out, RED, "stands out"):
        if some.any():
            panel.bar(x[some], np.nan_to_num(size[some]), 0.75, color=colour, label=label)
    along = np.hypot(*(tracks.centre_errors * tracks.centres).T) / np.maximum(size, 1e-30)
    panel.vlines(x, size - along, size + along, color=BLUE, lw=1, label="±1 sigma")
    if len(tracks.dish.slots) > 1:
        panel.plot(x, scatter, "o", color=INK, mfc="white", ms=4, label="rms about the mean")
    if tracks.truth is not None:
        panel.plot(x, np.hypot(*_true_centres(tracks).T), "_", color=INK, ms=7, label="truth")
    if (lost := x[np.isnan(size)]).size:
        panel.plot(lost, 0 * lost, "x", color=ORANGE, clip_on=False, label="all flagged")
    name_ticks(panel.xaxis, [tracks.names[k] for k in order])
    panel.set(ylabel="arcsec", xlim=(-0.8, len(x) - 0.2), ylim=(0, None))
    panel.grid(axis="y", color=GREY, alpha=0.3)
    figure.legend(loc="outside upper center", ncols=6)
    return figure
