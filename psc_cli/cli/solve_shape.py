"""`psc solve-shape`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from psc_cli.cli import options, solve_pointing
from psc_cli.cli.command import command, tabulate
from psc_cli.options import PointingSolve

if TYPE_CHECKING:
    from psc_cli.jobs.solving import Solved


def show(result: Solved) -> str:
    header = dict.fromkeys(f"{row.term} ({row.unit or 'share'})" for row in result.shapes)
    rows: dict[str, list[str]] = {}
    for row in result.shapes:
        digits = 2 if row.unit else 4
        rows.setdefault(row.antenna, [row.antenna]).append(f"{row.mean:.{digits}f} +- {row.error:.{digits}f}")
    return f"{tabulate(['', *header], list(rows.values()))}\n\n{solve_pointing.show(result)}"


@command("solve-shape", show, "psc solve-shape obs.ms --sky obs-sources-pb.txt --terms defocus,astigmatism")
@options.ms
@options.model
@options.group("solve", PointingSolve, without=("solbw", "per_pol"))
@options.gains
@options.table_name("PSC_SHAPE")
@options.data_column
@options.selection
@options.resume
@options.cluster
def run(ms: str, **settings: Any) -> Solved:
    """Solve for each dish's aperture shape, with its offsets and gains.

    A family of terms, such as astigmatism, stands for its members, such as astigmatism_45. Displacements of the
    subreflector and the feed need an optics: beam.
    """
    from psc_cli.jobs.solve import solve_shape

    return solve_shape(ms, **settings)
