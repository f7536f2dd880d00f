"""`psc solve-pointing`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from psc_cli.cli import options
from psc_cli.cli.command import command, tabulate

if TYPE_CHECKING:
    from psc_cli.jobs.solve import Solved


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
    return "\n".join([tabulate(header, rows), verdict, show_fit(result)])


@command("solve-pointing", show, "psc solve-pointing obs.ms --sky obs-sources-pb.txt --solint 5min --gain-solint 30s")
@options.ms
@options.model
@options.pointing_solve
@options.gains
@options.table_name("PSC_POINTING")
@options.data_column
@options.selection
@options.resources
def run(ms: str, **settings: Any) -> Solved:
    """Solve for each dish's pointing offsets.

    Any --gains are divided out first, and are kept in the new table.
    """
    from psc_cli.jobs.solve import solve_pointing

    return solve_pointing(ms, **settings)
