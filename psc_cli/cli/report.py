"""`psc report`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

from psc_cli.cli import options
from psc_cli.cli.command import command
from psc_cli.cli.unused import is_typed
from psc_cli.errors import UsageError
from psc_cli.options import Resources

if TYPE_CHECKING:
    from psc_cli.jobs.report import Reported


_EXAMPLE = "psc report obs.ms --images\npsc report obs.ms --table PSC_GAINS --figures plots --format pdf"


def show(result: Reported) -> str:
    verdict = result.verdict
    answers = [
        f"Helped: {verdict.helped}",
        f"Trusted: {verdict.trusted}",
        f"Dishes that need attention: {verdict.attention}",
    ]
    return "\n".join([f"Wrote the report on {result.table} to {result.output}.", *result.figures, *answers])


@command("report", show, _EXAMPLE, headings={"output": "Options", "sky": "Options"})
@options.ms
@click.option("--table", help="The solution table, by name or path. [default: PSC_POINTING, or else PSC_GAINS]")
@click.option("--output", metavar="FILE", help="The page. [default: obs-report.html for obs.ms, in the working folder]")
@click.option("--figures", metavar="FOLDER", help="Also write each figure as a file in this folder.")
@click.option(
    "--format", type=click.Choice(["png", "pdf"]), default="png", show_default=True, help="The figures' format."
)
@click.option("--sky", multiple=True, metavar="FILE", help="The table's sky model, if it has moved. Repeatable.")
@click.option(
    "--images",
    is_flag=True,
    help="Read the data, and image the residuals around the brightest sources before and after.",
)
@options.group("resources", Resources, only=("threads", "memory"))
def run(ms: str, **settings: Any) -> Reported:
    """Judge and plot a solution table, as one HTML page.

    MS is the Measurement Set that holds the table. The page says whether the solutions helped, whether they can be
    trusted, and which dishes need attention.
    """
    if is_typed("format") and settings["figures"] is None:
        raise UsageError("--format is that of the separate figures: give --figures FOLDER too")
    from psc_cli.jobs.report import report

    return report(ms, **settings)
