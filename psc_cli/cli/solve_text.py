"""What the solves print."""

from __future__ import annotations

import math
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from psc_cli import registry
from psc_cli.cli.command import tabulate
from psc_cli.report.effects import describe_effects

if TYPE_CHECKING:
    from psc_cli.solve.job import Solved

_MOST_JUMPS = 10


def show_fit(result: Solved) -> str:
    """The lines that end any solve."""
    others = f" and {len(result.tables) - 1} more" * (len(result.tables) > 1)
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
    rows = []
    for row in result.antennas:
        figures = [f"{x:.2f}" for pair in (row.mean, row.scatter, row.error) if pair for x in pair] or ["-"] * 6
        label = row.antenna if row.hand == "both" else f"{row.antenna} {row.hand}"
        rows.append([label, *figures, f"{row.flagged}/{row.flagged + row.solutions}", "*" * row.stands_out])
    header = ["arcsec", "mean xel", "el", "scatter xel", "el", "sigma xel", "el", "flagged", ""]
    apart = ", ".join(dict.fromkeys(row.antenna for row in result.antennas if row.stands_out))
    verdict = f"Standing out (*): {apart}." if apart else "No antenna stands out."
    return "\n".join(
        [
            *_squints(result),
            tabulate(header, rows),
            verdict,
            *_uncertainty(result),
            *_refinement(result),
            *_priors(result),
            *describe_effects(list(map(asdict, result.effects))),
            show_fit(result),
        ]
    )


def _squints(result: Solved) -> list[str]:
    rows = [
        [row.antenna, *(f"{x:.1f}" for x in (*row.squint, math.hypot(*row.squint), *row.mechanical))]
        for row in result.squints
    ]
    return [tabulate(["arcsec", "squint xel", "el", "length", "mechanical xel", "el"], rows), ""] if rows else []


def describe_priors(priors: list[dict[str, Any]]) -> list[str]:
    """A phrase for each kind of parameter, from the fields of `Learned`."""
    kinds: dict[str, list[str]] = {}
    for prior in priors:
        lasting = f" over {prior['time_scale_s'] / 60:.3g} min" if prior["time_scale_s"] else ""
        kinds.setdefault(prior["kind"], []).append(
            f"{prior['part']} {prior['size']:.3g} {prior['unit']}".strip() + lasting
        )
    return [f"{kind}: {', '.join(parts)}" for kind, parts in kinds.items()]


def _priors(result: Solved) -> list[str]:
    lines = [f"  {line}" for line in describe_priors(list(map(asdict, result.priors)))]
    jumps = [f"Jump in the {own.kind} of {own.antenna or 'all antennas'} at {own.time_utc}." for own in result.jumps]
    more = [f"And {len(jumps) - _MOST_JUMPS} more jumps; --json lists them."] * (len(jumps) > _MOST_JUMPS)
    return ["Sizes learned from the data (rms):"] * bool(lines) + lines + jumps[:_MOST_JUMPS] + more


def _uncertainty(result: Solved) -> list[str]:
    if not result.common_error_arcsec:
        return []
    line = "Of each sigma, all antennas share {:.2f} in xel and {:.2f} in el.".format(*result.common_error_arcsec)
    factor = result.model_error_factor
    return [line + f" Errors in the models make sigma {factor:.1f} times what noise would." * (factor > 1.05)]


def _refinement(result: Solved) -> list[str]:
    has_learned = any(prior.kind in registry.names() for prior in result.priors)
    if not (result.refinement or has_learned):
        return []
    return [line for kind in registry.load_all() for line in kind.solve_lines(result)]


def show_shape(result: Solved) -> str:
    """Each antenna's aperture terms, and then its offsets."""
    header = dict.fromkeys(f"{row.term} ({row.unit or 'share'})" for row in result.shapes)
    rows: dict[str, list[str]] = {}
    for row in result.shapes:
        digits = 2 if row.unit else 4
        rows.setdefault(row.antenna, [row.antenna]).append(f"{row.mean:.{digits}f} +- {row.error:.{digits}f}")
    return f"{tabulate(['', *header], list(rows.values()))}\n\n{show_pointing(result)}"
