"""`psc report`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

from psc_cli.cli import options
from psc_cli.cli.command import command
from psc_cli.errors import UsageError

if TYPE_CHECKING:
    from psc_cli.jobs.report import Reported


def show(result: Reported) -> str:
    return "\n".join([f"Wrote the report on {result.table} to {result.output}.", *result.figures])


@command("report", show, "psc report obs.ms\npsc report obs.ms --table PSC_GAINS --figures plots --format pdf")
@options.ms
@click.option("--table", help="The solution table, by name or path. [default: PSC_POINTING, or else PSC_GAINS]")
@click.option("--output", metavar="FILE", help="The page. [default: obs-report.html for obs.ms, in the working folder]")
@click.option("--figures", metavar="FOLDER", help="Also write each figure as a file in this folder.")
@click.option("--format", type=click.Choice(["png", "pdf"]), default="png", show_default=True, help="Of those files.")
@click.option("--sky", multiple=True, metavar="FILE", help="The table's sky model, if it has moved. Repeatable.")
@options.threads
def run(ms: str, **settings: Any) -> Reported:
    """Plot a solution table, as one self-contained HTML page."""
    typed = click.get_current_context().get_parameter_source("format") is click.core.ParameterSource.COMMANDLINE
    if typed and settings["figures"] is None:
        raise UsageError("--format is that of the separate figures: give --figures FOLDER too")
    from psc_cli.jobs.report import report

    return report(ms, **settings)
