"""Pointing models and their residuals."""

from collections.abc import Sequence
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from matplotlib.figure import Figure

from psc_cli.measures.times import utc
from psc_cli.plots.style import BLUE, GREEN, GREY, INK, ORANGE, RED, name_ticks, panels, sheet, short
from psc_cli.plots.tracks import AXES
from psc_cli.pointing_model.fit import Fitted
from psc_cli.pointing_model.summary import DishModel, current_weights, residuals
from psc_cli.pointing_model.terms import TERMS, design_matrix

_MOST_POINTS = 20_000
_MOST_COLOURED = 6
_COLOURS = RED, BLUE, GREEN, ORANGE, "#7a4fb0", INK


def rms_before_and_after(models: Sequence[DishModel]) -> Figure:
    figure = sheet(3.6)
    panel = figure.subplots()
    places = np.arange(len(models))
    before = [dish.rms_before_arcsec for dish in models]
    after = [dish.rms_arcsec for dish in models]
    panel.vlines(places, after, before, color=GREY, lw=0.8)
    panel.plot(places, before, "o", color=ORANGE, label="before the fit")
    panel.plot(places, after, "o", color=BLUE, label="after the fit")
    panel.plot(places, [dish.error_arcsec for dish in models], "_", color=INK, ms=9, label="error of the model")
    name_ticks(panel.xaxis, [dish.name for dish in models])
    panel.set(ylabel="rms on the sky (arcsec)", ylim=(0, None), xlim=(-0.8, len(models) - 0.2))
    panel.grid(axis="y")
    figure.legend(loc="outside upper center", ncols=3)
    return figure


def _on_the_disc(azimuth: np.ndarray, elevation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Degrees from the zenith, with north up and east to the right as on a map."""
    radius = 90 - np.degrees(elevation)
    return radius * np.sin(azimuth), radius * np.cos(azimuth)


def _draw_sky(panel: Axes) -> None:
    around = np.linspace(0, 2 * np.pi, 73)
    for elevation in 0, 30, 60:
        panel.plot(*_on_the_disc(around, np.radians(elevation)), color=GREY, lw=0.6)
    panel.set(xlim=(-100, 100), ylim=(-100, 100), aspect="equal")
    panel.set_axis_off()


def sky_coverage(fitted: Fitted) -> Figure:
    """Where there are offsets, and how uncertain the median dish's model is in every direction."""
    tracks, _, posterior = fitted
    figure = sheet(5.2)
    seen, uncertain = figure.subplots(1, 2)
    azimuth = np.concatenate([night.azimuth for night in tracks.nights])
    elevation = np.concatenate([night.elevation for night in tracks.nights])
    step = 1 + len(azimuth) // _MOST_POINTS
    seen.plot(*_on_the_disc(azimuth[::step], elevation[::step]), ".", color=BLUE, ms=2.5, rasterized=True)
    azimuth, elevation = np.meshgrid(np.radians(np.arange(0, 361, 6)), np.radians(np.arange(10, 91, 4)))
    design = design_matrix(tracks.terms, azimuth.ravel(), elevation.ravel())
    variances = [
        ((design @ posterior.covariance_of(weights)) * design).sum(axis=(1, 2)) for weights in current_weights(fitted)
    ]
    errors = np.sqrt(np.median(variances, axis=0)).reshape(azimuth.shape)
    shades = uncertain.contourf(*_on_the_disc(azimuth, elevation), errors, 12, cmap="viridis")
    figure.colorbar(shades, ax=uncertain, label="arcsec, 1 sigma", shrink=0.8)
    for panel, title in (seen, "Directions with offsets"), (uncertain, "Error of a typical dish's model"):
        _draw_sky(panel)
        panel.set_title(title)
        for label, x, y in ("N", 0, 95), ("E", 96, 0), ("S", 0, -97), ("W", -96, 0):
            panel.text(x, y, label, ha="center", va="center")
    return figure


def arrows(fitted: Fitted, models: Sequence[DishModel]) -> Figure:
    """A sky for each dish, with the offsets that its fitted model gives. Each has its own scale."""
    figure, subplots = panels([dish.name for dish in models], "", "", square=True)
    rings = [(np.arange(0, 360, step), elevation) for step, elevation in ((30, 20), (45, 45), (90, 70))]
    azimuth = np.radians(np.concatenate([around for around, _ in rings]))
    elevation = np.radians(np.concatenate([np.full(len(around), height) for around, height in rings]))
    design = design_matrix(fitted.tracks.terms, azimuth, elevation)
    for panel, dish in zip(subplots, models, strict=True):
        across, up = (design @ [term.arcsec for term in dish.terms.values()]).T
        east = across * np.cos(azimuth) - up * np.sin(azimuth)
        north = -across * np.sin(azimuth) - up * np.cos(azimuth)
        longest = max(np.hypot(across, up).max(), 1e-9)
        _draw_sky(panel)
        style: dict = {"angles": "xy", "scale_units": "xy", "scale": longest / 28, "width": 0.012}
        panel.quiver(*_on_the_disc(azimuth, elevation), east, north, color=RED if dish.changes else BLUE, **style)
        panel.set_title(f"{longest:.0f} arcsec", loc="right", fontsize=8, pad=2, y=1)
    return figure


def against_direction(fitted: Fitted) -> Figure:
    """A sample of all the dishes' offsets, before and after their models."""
    columns = []
    for number, night in enumerate(fitted.tracks.nights):
        before, after, counts = residuals(fitted, number)
        moment = np.nonzero(counts)[1]
        directions = np.degrees([night.azimuth[moment] % (2 * np.pi), night.elevation[moment]]).T
        points = np.hstack([directions, before[counts], after[counts]])
        columns.append(
            np.random.default_rng(number).permutation(points)[: 1 + _MOST_POINTS // len(fitted.tracks.nights)]
        )
    points = np.vstack(columns)
    figure = sheet(6)
    grid = figure.subplots(2, 2, sharex="col", sharey="row")
    size = 4 if len(points) < 1000 else 1.5
    for (axis, column), panel in np.ndenumerate(grid):
        for start, colour, label in (2, ORANGE, "before the fit"), (4, BLUE, "after the fit"):
            panel.plot(points[:, column], points[:, start + axis], ".", color=colour, ms=size, mew=0.3, label=label)
        panel.set(xlabel=f"{('azimuth', 'elevation')[column]} (degrees)", ylabel=f"{AXES[axis]} (arcsec)")
        panel.grid()
        panel.label_outer()
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=2, markerscale=4)
    return figure


def _colours(models: Sequence[DishModel]) -> dict[int, str]:
    """For the dishes with the largest changes, by number."""
    sizes = np.array([max((change.size_arcsec for change in dish.changes), default=0) for dish in models])
    largest = np.argsort(-sizes)[: min(_MOST_COLOURED, int(np.count_nonzero(sizes)))]
    return dict(zip(largest.tolist(), cycle(_COLOURS)))


def _history(
    fitted: Fitted, models: Sequence[DishModel], values: np.ndarray, labels: Sequence[str], style: dict
) -> Figure:
    """A panel for each column of `values` (track, label), against the date."""
    tracks = fitted.tracks
    dates = date2num([utc(night.times.mean()) for night in tracks.nights])[tracks.night]
    colours = _colours(models)
    figure = sheet(1.2 + max(1.25 * len(labels), 4))
    subplots = figure.subplots(len(labels), sharex=True, squeeze=False)[:, 0]
    for panel, label, column in zip(subplots, labels, values.T, strict=True):
        for dish, numbers in enumerate(tracks.of_dish):
            if dish in colours:
                panel.plot(
                    dates[numbers], column[numbers], color=colours[dish], label=short(models[dish].name), **style
                )
            else:
                panel.plot(dates[numbers], column[numbers], color=GREY, alpha=0.6, zorder=1, **style)
        panel.set_title(label, loc="left", fontsize=9)
        panel.grid()
    locator = AutoDateLocator()
    subplots[-1].xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
    figure.supylabel("arcsec", fontsize=10)
    if colours:
        figure.legend(*subplots[0].get_legend_handles_labels(), loc="outside upper center", ncols=len(colours))
    return figure


def term_history(fitted: Fitted, models: Sequence[DishModel]) -> Figure:
    labels = [f"{name}: {TERMS[name].meaning}" for name in fitted.tracks.terms]
    return _history(fitted, models, fitted.posterior.terms, labels, {"drawstyle": "steps-mid", "lw": 1.2})


def nightly_history(fitted: Fitted, models: Sequence[DishModel]) -> Figure:
    """Each dish's mean offset on each night, less what its latest model gives."""
    tracks, _, posterior = fitted
    earlier = posterior.terms - (current_weights(fitted) @ posterior.blocks)[tracks.dish]
    designs = np.array([design_matrix(tracks.terms, one.azimuth, one.elevation).mean(axis=0) for one in tracks.nights])
    offsets = np.einsum("tak,tk->ta", designs[tracks.night], earlier) + posterior.dish_nightly[:, :2]
    size = 4 if len(tracks.nights) < 100 else 1.5
    return _history(fitted, models, offsets, AXES, {"ls": "", "marker": "o", "ms": size, "mew": 0})
