"""`psc solve-pointing`."""

from __future__ import annotations

import json
import math
from typing import TYPE_CHECKING, Any

import click

from psc_cli import log
from psc_cli.cli import options
from psc_cli.cli.command import command, stream, tabulate
from psc_cli.cli.stopping import accept_stop
from psc_cli.errors import UsageError

if TYPE_CHECKING:
    from psc_cli.jobs.solving import Solved


def show_fit(result: Solved) -> str:
    """The lines that end any solve."""
    lines = [
        f"Wrote {result.table}: {result.solutions} solutions in {result.intervals} intervals, {result.flagged} flagged."
    ]
    if result.chi2_after is not None:
        lines.append(
            f"Reduced chi-square: {result.chi2_before:.4g} before, {result.chi2_after:.4g} after; "
            f"{result.outliers:.2%} of the samples were outliers."
        )
    return "\n".join(lines)


def show(result: Solved) -> str:
    rows = []
    for row in result.antennas:
        figures = [f"{x:.2f}" for pair in (row.mean, row.scatter, row.error) if pair for x in pair] or ["-"] * 6
        label = row.antenna if row.hand == "both" else f"{row.antenna} {row.hand}"
        rows.append([label, *figures, f"{row.flagged}/{row.flagged + row.solutions}", "*" * row.stands_out])
    header = ["arcsec", "mean xel", "el", "scatter xel", "el", "sigma xel", "el", "flagged", ""]
    apart = ", ".join(dict.fromkeys(row.antenna for row in result.antennas if row.stands_out))
    verdict = f"Standing out (*): {apart}." if apart else "No antenna stands out."
    return "\n".join([*_squints(result), tabulate(header, rows), verdict, *_refinement(result), show_fit(result)])


def _squints(result: Solved) -> list[str]:
    rows = [
        [row.antenna, *(f"{x:.1f}" for x in (*row.squint, math.hypot(*row.squint), *row.mechanical))]
        for row in result.squints
    ]
    return [tabulate(["arcsec", "squint xel", "el", "length", "mechanical xel", "el"], rows), ""] if rows else []


def _refinement(result: Solved) -> list[str]:
    refined, lines = result.refinement, []
    if refined and refined.sources:
        brightest = ", ".join(f"{s.name} x {s.scale:.3f} +- {s.scale_error:.3f}" for s in refined.sources[:3])
        lines.append(f"Refined the flux of {len(refined.sources)} sources; the brightest: {brightest}.")
    if refined and refined.beam_scale_error:
        lines.append(f"The beam is {refined.beam_scale:.4f} +- {refined.beam_scale_error:.4f} times the model's width.")
    return lines


@command("solve-pointing", show, "psc solve-pointing obs.ms --sky obs-sources-pb.txt --solint 5min --gain-solint 30s")
@options.ms
@options.model
@options.pointing_solve
@click.option("--refined-sky", metavar="FILE", help="With --refine flux, write the refined source list here.")
@options.gains
@options.table_name("PSC_POINTING")
@options.data_column
@options.selection
@click.option("--follow", is_flag=True, help="Watch a growing set, and print each interval's offsets as a JSON line.")
@click.option(
    "--idle-timeout",
    type=options.quantity("duration"),
    default="10min",
    show_default=True,
    help="Stop following when no row has come for this long.",
)
@options.resume
@options.cluster
def run(ms: str, follow: bool, idle_timeout: str, **settings: Any) -> Solved | tuple[Solved, str]:
    """Solve for each dish's pointing offsets.

    Any --gains are divided out first, and are kept in the new table.
    """
    if follow:
        if settings.pop("resume") or settings.pop("refined_sky"):
            raise UsageError("--follow starts from the set's first interval: leave out --resume and --refined-sky")
        from psc_cli.jobs.follow import follow_pointing

        settings |= {"idle_timeout": idle_timeout, "on_stop": accept_stop}
        result = follow_pointing(ms, emit=lambda line: stream(json.dumps(line)), **settings)
        log.info(show_fit(result))
        return result, ""
    from psc_cli.jobs.solve import solve_pointing

    return solve_pointing(ms, **settings)
