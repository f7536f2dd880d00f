"""`psc solve-pointing`."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING, Any

import click

from psc_cli import log
from psc_cli.cli import options
from psc_cli.cli.command import command, stream
from psc_cli.cli.solve_text import show_fit, show_pointing
from psc_cli.cli.stopping import accept_stop
from psc_cli.cli.unused import check_pointing_solve, warn_unused
from psc_cli.errors import UsageError

if TYPE_CHECKING:
    from psc_cli.solve.job import Solved

EXAMPLE = """psc solve-pointing obs.ms --sky obs-sources.txt --gain-solint int --refine all --smooth
psc apply obs.ms --mode apparent"""


@command("solve-pointing", show_pointing, EXAMPLE, needs=("sky",))
@options.sets
@options.model
@options.pointing_solve
@click.option("--refined-sky", metavar="FILE", help="With --refine sky or flux, write the refined source list here.")
@options.gains
@options.table_name("PSC_POINTING")
@options.data_column
@options.selection
@click.option(
    "--follow", is_flag=True, help="Watch a growing Measurement Set, and print each interval's offsets as a JSON line."
)
@click.option(
    "--idle-timeout",
    type=options.quantity("duration"),
    default="10min",
    show_default=True,
    help="Stop following when no row has come for this long.",
)
@options.resume
@options.cluster
def run(ms: tuple[str, ...], follow: bool, idle_timeout: str, **settings: Any) -> Solved | tuple[Solved, str]:
    """Solve for each dish's pointing offsets.

    MS is a Measurement Set, or several of one observation. The solutions go into its subtable PSC_POINTING, and DATA
    never changes. Any --gains are divided out first, and are kept in the new table.

    The example is the usual recipe, for a model that WSClean made from the same data: it refits that model together
    with the dishes.
    """
    check_pointing_solve(settings["solve"])
    if follow:
        if len(ms) > 1:
            raise UsageError("--follow watches one set: name only that")
        if settings.pop("resume") or settings.pop("refined_sky"):
            raise UsageError("--follow starts from the set's first interval: leave out --resume and --refined-sky")
        from psc_cli.jobs.follow import follow_pointing

        settings |= {"idle_timeout": idle_timeout, "on_stop": accept_stop}
        result = follow_pointing(ms[0], emit=lambda line: stream(json.dumps(line)), **settings)
        log.info(show_fit(result))
        return result, ""
    warn_unused("without --follow", "idle_timeout")
    from psc_cli.jobs.solve import solve_pointing

    return solve_pointing(ms, **settings)
