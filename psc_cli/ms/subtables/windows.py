"""Spectral windows that are one stretch of spectrum, shared out among the baselines."""

import numpy as np

from psc_cli.ms.dataset import MeasurementSet
from psc_cli.ms.index import Piece
from psc_cli.ms.subtables.metadata import Band

_ALIKE = 0.8  # the fraction of their joint range that both must cover
_ROWS = 8192  # of each window, among which its baselines are sought


def window_groups(ms: MeasurementSet) -> dict[int, int]:
    """For each selected band, a number that it shares with those that have the same gains.

    Averaging that depends on the baseline makes a window for each factor. They cover the same frequencies and have no
    baseline in common, whereas two signal paths that are tuned alike have them all.
    """
    spws = {band.spw: band for band in ms.bands}
    edges = np.array([band.edges() for band in spws.values()])
    low, high = edges.T[..., None]
    alike = np.minimum(high, high.T) - np.maximum(low, low.T) > _ALIKE * (
        np.maximum(high, high.T) - np.minimum(low, low.T)
    )
    group = {spw: spw for spw in spws}
    taken: dict[int, set[tuple[str, str]]] = {}
    for k, (spw, band) in enumerate(spws.items()):
        if alike[k].sum() > 1:
            baselines = _baselines(*ms.home(band))
            earlier = (other for other, near in zip(spws, alike[k], strict=True) if near and other in taken)
            group[spw] = next(
                (other for other in earlier if spws[other].feeds == band.feeds and not baselines & taken[other]), spw
            )
            taken[group[spw]] = baselines | taken.get(group[spw], set())
    return {band.id: group[band.spw] for band in ms.bands}


def _baselines(ms: MeasurementSet, band: Band) -> set[tuple[str, str]]:
    runs = ms.all_runs[ms.all_runs["band"] == band.id][:_ROWS]
    names = ms.metadata.antennas.names
    runs = runs[: np.searchsorted(np.cumsum(runs["count"]), _ROWS) + 1]
    pairs = np.unique(ms.ends(Piece(runs, slice(0)).rows), axis=0).tolist()
    return {(min(names[p], names[q]), max(names[p], names[q])) for p, q in pairs}
