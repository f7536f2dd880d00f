"""`psc solve-di`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

from psc_cli.cli import options
from psc_cli.cli.command import command
from psc_cli.cli.solve_text import show_fit
from psc_cli.cli.unused import is_typed, names_of, warn_unused
from psc_cli.errors import UsageError
from psc_cli.options import Model

if TYPE_CHECKING:
    from psc_cli.solve.job import Solved


@command("solve-di", show_fit, "psc solve-di obs.ms --sky obs-sources-pb.txt --solint 1min --refant ea10")
@options.sets
@options.model
@click.option("--model-column", metavar="COLUMN", help="Solve against this column. [default without --sky: MODEL_DATA]")
@options.gain_solve
@options.gains
@options.table_name("PSC_GAINS")
@options.data_column
@options.selection
@options.resume
@options.cluster
def run(ms: tuple[str, ...], model: Model, model_column: str | None, **settings: Any) -> Solved:
    """Solve for direction-independent gains.

    MS is a Measurement Set, or several. Any --gains are divided out first, and are kept in the new table.
    """
    source = click.get_current_context().get_parameter_source
    if model.has_sky and model_column and source("sky") == source("model_column"):
        raise UsageError("--sky and --model-column both give the model: keep one")
    from psc_cli.jobs.solve import solve_di

    by_column = not model.has_sky or is_typed("model_column")
    if by_column:
        warn_unused("in a solve against a model column", *names_of(Model))
    return solve_di(ms, (model_column or "MODEL_DATA") if by_column else model, **settings)
