"""Whether so many solutions are flagged that a table should not be used."""

import numpy as np

from psc_cli.solutions.types import Layer, Solutions
from psc_cli.solve.checks.advice import Advice, either

MUCH = 0.2  # of the data: more than a dead antenna takes from all but the smallest arrays


def failure(solutions: Solutions, most: float) -> str | None:
    """Why, if more than that fraction of the offsets or of the gains is flagged."""
    for kind, layer in ("offsets", solutions.dish), ("gains", solutions.gains):
        if layer is None or layer.failed.sum() <= most * layer.attempted.sum():
            continue
        advice = Advice.on(solutions)
        remedies: tuple[str | None, ...] = advice.fewer_gains
        if kind == "offsets":
            remedies = advice.longer_solint, advice.smooth, advice.tie_antennas
        return (
            f"{layer.failed.sum()} of {layer.attempted.sum()} solutions for the {kind} are flagged, more than "
            f"--max-flagged {most:g} allows: the data do not constrain them; "
            f"use {either(*remedies, 'a better sky model')}"
        )
    return None


def costly_gains(solutions: Solutions) -> str | None:
    """A warning, if applying the gains would flag much of the data."""
    if not solutions.gains or (lost := _baselines_lost(solutions.gains)) <= MUCH:
        return None
    remedy = either(*Advice.on(solutions).fewer_gains, "a better sky model")
    return f"flagged gains will cost about {lost:.0%} of the data when they are applied: use {remedy}"


def _baselines_lost(gains: Layer) -> float:
    had = gains.attempted.sum(axis=1)
    kept = (gains.attempted & ~gains.flag).sum(axis=1)
    return float(1 - np.sum(kept * (kept - 1)) / max(np.sum(had * (had - 1)), 1))
