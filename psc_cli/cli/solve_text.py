"""What the solves print."""

from __future__ import annotations

import math
from dataclasses import asdict
from typing import TYPE_CHECKING

from psc_cli import registry
from psc_cli.cli.command import tabulate
from psc_cli.report.effects import describe_effects
from psc_cli.report.priors import prior_lines

if TYPE_CHECKING:
    from psc_cli.solve.job import Solved

_MOST_JUMPS = 10


def show_fit(result: Solved) -> str:
    """The lines that end any solve."""
    others = f" and {len(result.tables) - 1} more" if len(result.tables) > 1 else ""
    lines = [
        f"Wrote {result.table}{others}: "
        f"{result.solutions} solutions in {result.intervals} intervals, {result.flagged} flagged."
    ]
    if result.antennas and result.flagged_gains:
        lines.append(f"Of {result.gains} gains, {result.flagged_gains} are flagged.")
    if result.chi2_after is not None:
        lines.append(
            f"Reduced chi-square: {result.chi2_before:.4g} before, {result.chi2_after:.4g} after; "
            f"{result.outliers:.2%} of the samples were outliers."
        )
    if result.validation:
        lines.append(result.validation.sentence())
    return "\n".join(lines)


def show_pointing(result: Solved) -> str:
    """Each antenna's offsets, any squints and refinements, and the fit."""
    paragraphs = [
        _squints(result),
        _offsets(result) + _uncertainty(result) + _jumps(result),
        _refinement(result) + _priors(result),
        describe_effects(list(map(asdict, result.effects))),
        [show_fit(result)],
    ]
    return "\n\n".join("\n".join(lines) for lines in paragraphs if lines)


def _offsets(result: Solved) -> list[str]:
    rows = []
    for row in result.antennas:
        figures = [f"{x:.2f}" for pair in (row.mean, row.scatter, row.error) if pair for x in pair] or ["-"] * 6
        label = row.antenna if row.hand == "both" else f"{row.antenna} {row.hand}"
        rows.append([label, *figures, f"{row.flagged}/{row.flagged + row.solutions}", "*" if row.stands_out else ""])
    columns = [f"{figure} {axis}" for figure in ("mean", "scatter", "error") for axis in ("xel", "el")]
    apart = ", ".join(dict.fromkeys(row.antenna for row in result.antennas if row.stands_out))
    return [
        "Offsets in arcsec, in cross-elevation (xel) and elevation (el). The mean and the scatter",
        "are over the intervals, and the error is the uncertainty in one interval.",
        tabulate(["antenna", *columns, "flagged", ""], rows),
        f"Standing out (*): {apart}." if apart else "No antenna stands out.",
    ]


def _squints(result: Solved) -> list[str]:
    rows = [
        [row.antenna, *(f"{x:.1f}" for x in (*row.squint, math.hypot(*row.squint), *row.mechanical))]
        for row in result.squints
    ]
    if not rows:
        return []
    return [
        "The squint (R - L or X - Y) in arcsec, and the mechanical offset, which is the mean of the two beams:",
        tabulate(["antenna", "squint xel", "squint el", "squint length", "mechanical xel", "mechanical el"], rows),
    ]


def _priors(result: Solved) -> list[str]:
    if not result.priors:
        return []
    heading = "How large each kind of error is (rms). A size near zero means that the data do not show that error:"
    return [heading, *prior_lines(list(map(asdict, result.priors)))]


def _jumps(result: Solved) -> list[str]:
    lines = [
        f"Jump in the {jump.kind} of {jump.antenna or 'all antennas'} at {jump.time_utc}."
        for jump in result.jumps[:_MOST_JUMPS]
    ]
    if len(result.jumps) > _MOST_JUMPS:
        lines.append(f"And {len(result.jumps) - _MOST_JUMPS} more jumps; --json lists them.")
    return lines


def _uncertainty(result: Solved) -> list[str]:
    if not result.common_error_arcsec:
        return []
    xel, el = result.common_error_arcsec
    lines = [f"Part of that error is the same for all antennas: {xel:.2f} arcsec in xel, and {el:.2f} arcsec in el."]
    if result.model_error_factor > 1.05:
        lines.append(
            f"The errors are {result.model_error_factor:.1f} times those of noise alone, "
            "since the models of the sky and the beam are imperfect."
        )
    return lines


def _refinement(result: Solved) -> list[str]:
    has_learned = any(prior.kind in registry.names() for prior in result.priors)
    if not (result.refinement or has_learned):
        return []
    return [line for kind in registry.load_all() for line in kind.solve_lines(result)]


def show_shape(result: Solved) -> str:
    """Each antenna's aperture terms, and then its offsets."""
    header = dict.fromkeys(f"{row.term} ({row.unit or 'fraction'})" for row in result.shapes)
    rows: dict[str, list[str]] = {}
    for row in result.shapes:
        digits = 2 if row.unit else 4
        rows.setdefault(row.antenna, [row.antenna]).append(f"{row.mean:.{digits}f} +- {row.error:.{digits}f}")
    return f"{tabulate(['antenna', *header], list(rows.values()))}\n\n{show_pointing(result)}"
