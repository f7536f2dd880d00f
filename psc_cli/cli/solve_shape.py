"""`psc solve-shape`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from psc_cli.cli import options
from psc_cli.cli.command import command
from psc_cli.cli.solve_text import show_shape
from psc_cli.cli.unused import check_pointing_solve
from psc_cli.options import PointingSolve

if TYPE_CHECKING:
    from psc_cli.solve.job import Solved


@command(
    "solve-shape",
    show_shape,
    "psc solve-shape obs.ms --sky obs-sources-pb.txt --terms defocus,astigmatism",
    needs=("sky", "terms"),
)
@options.sets
@options.model
@options.group("solve", PointingSolve, without=("solbw", "per_pol"))
@options.gains
@options.table_name("PSC_SHAPE")
@options.data_column
@options.selection
@options.resume
@options.cluster
def run(ms: tuple[str, ...], **settings: Any) -> Solved:
    """Solve for each dish's aperture shape, with its offsets and gains.

    MS is a Measurement Set, or several. A family of terms, such as astigmatism, stands for its members, such as
    astigmatism_45. Displacements of the subreflector and the feed need an optics: beam.
    """
    check_pointing_solve(settings["solve"])
    from psc_cli.jobs.solve import solve_shape

    return solve_shape(ms, **settings)
