"""`psc apply`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

from psc_cli.cli import options
from psc_cli.cli.command import command
from psc_cli.cli.unused import names_of, warn_unused
from psc_cli.options import Model

if TYPE_CHECKING:
    from psc_cli.jobs.apply import Applied, Unflagged


def show(result: Applied | Unflagged) -> str:
    from psc_cli.jobs.apply import Unflagged

    if isinstance(result, Unflagged):
        return f"Took back {result.unflagged:,} flags."
    lines = [
        f"Wrote {result.column} ({result.mode}) from {', '.join(result.tables)}: {result.visibilities:,} visibilities."
    ]
    if result.flagged:
        lines.append(f"Flagged {result.flagged:,} that have no good gain or value; --undo-flags takes that back.")
    if result.nominal:
        lines.append(
            f"Left {result.nominal:,} at nominal pointing, without a good offset ({result.flagged_offsets} flagged)."
        )
    return "\n".join(lines)


@command("apply", show, "psc apply obs.ms --mode apparent\npsc apply obs.ms --mode residual --column RESIDUAL")
@options.sets
@click.option(
    "--mode",
    type=click.Choice(["correct", "apparent", "residual"]),
    default="correct",
    show_default=True,
    help="correct: as if perfectly pointed. apparent: as if through one mean beam fixed on the sky, for an imager that "
    "knows no beam. residual: minus the model.",
)
@click.option("--column", help="The column to write. [default: CORRECTED_DATA]")
@options.pointing
@options.shape
@options.gains
@options.data_column
@click.option(
    "--interpolation",
    type=click.Choice(["nearest", "linear"]),
    default="nearest",
    show_default=True,
    help="How to go between the solutions in time.",
)
@click.option(
    "--max-gap",
    type=options.quantity("duration", zero=True),
    default="30min",
    show_default=True,
    help="The longest time without solutions to reach across.",
)
@click.option("--from-field", metavar="FIELD", help="Use this field's solutions for all the selected data.")
@click.option("--undo-flags", is_flag=True, help="Only take back the flags that apply has set.")
@options.group("model_changes", Model, changes=True)
@options.selection
@options.cluster
def run(ms: tuple[str, ...], undo_flags: bool, **settings: Any) -> Applied | Unflagged:
    """Write calibrated data into a column.

    MS is a Measurement Set, or several. With no table named, this uses PSC_POINTING, or else PSC_GAINS. A table brings
    its gains, and the data column, sky model and beam that it was solved with; the options here override those.
    """
    from psc_cli.jobs import apply

    if undo_flags:
        kept = "selection", "resources"
        warn_unused("with --undo-flags", *(name for name in settings if name not in kept), *names_of(Model))
        return apply.undo_flags(ms, selection=settings["selection"], resources=settings["resources"])
    return apply.apply(ms, **settings)
