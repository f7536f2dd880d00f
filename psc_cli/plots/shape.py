"""Terms other than the offsets, antenna by antenna."""

import numpy as np
from matplotlib.figure import Figure

from psc_cli.beams.terms import unit_of
from psc_cli.plots.style import BLUE, GREY, INK, name_ticks, sheet
from psc_cli.plots.tracks import OffsetTracks


def aperture_terms(tracks: OffsetTracks, drawn: list[str], true_terms: tuple[str, ...]) -> Figure:
    """A panel for each term. An antenna's intervals lie side by side, earliest first; a constant is drawn once.

    `true_terms` are those of the truth. Its mean over time is drawn for any of them.
    """
    dish = tracks.dish
    terms = tracks.solutions.terms
    figure = sheet(1 + 1.5 * len(drawn))
    subplots = figure.subplots(len(drawn), 1, sharex=True, squeeze=False)[:, 0]
    places = np.arange(len(tracks.names))
    x = places + 0.7 * ((np.arange(len(dish.slots)) + 0.5) / len(dish.slots) - 0.5)[:, None]
    good = ~dish.flag[..., 0]
    for term, panel in zip(drawn, subplots, strict=True):
        k = terms.index(term)
        panel.axhline(0, color=GREY, lw=0.8)
        values = np.ma.masked_array(dish.value[:, :, 0, k], ~good)
        errors = np.ma.masked_array(dish.error[:, :, 0, k], ~good)
        points = [x[good], values.compressed(), errors.compressed()]
        if not (values.max(axis=0) - values.min(axis=0)).filled(0).any():
            points = [places[good.any(axis=0)], values.mean(axis=0).compressed(), errors.mean(axis=0).compressed()]
        panel.errorbar(*points, fmt="o", ms=3, lw=0.8, color=BLUE, label="solved, ±1 sigma")
        if tracks.truth is not None and term in true_terms:
            true = tracks.truth.value[:, :, 0, true_terms.index(term)].mean(axis=0)
            panel.hlines(true, places - 0.45, places + 0.45, color=INK, lw=0.9, label="truth")
        panel.set_ylabel(f"{term}\n({unit_of(term).replace('_per_', '/') or 'fraction'})")
    name_ticks(subplots[-1].xaxis, tracks.names)
    figure.legend(*subplots[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    return figure
