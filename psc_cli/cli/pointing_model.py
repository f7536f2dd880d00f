"""`psc pointing-model`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

from psc_cli.cli import options
from psc_cli.cli.command import command, tabulate
from psc_cli.options import DEFAULT_MODEL_TERMS

if TYPE_CHECKING:
    from psc_cli.jobs.pointing_model import PointingModels

_EXAMPLE = "psc pointing-model nights/*.csv --in-use in-use.txt --output new.txt --report pointing.html"


def show(result: PointingModels) -> str:
    terms = list(result.antennas[0].terms)
    rows = []
    for dish in result.antennas:
        values = [f"{term.arcsec:.1f} +- {term.error_arcsec:.1f}" for term in dish.terms.values()]
        sizes = dish.rms_before_arcsec, dish.rms_arcsec, dish.error_arcsec
        rows.append([dish.name, *values, *(f"{size:.1f}" for size in sizes), str(dish.nights)])
    changes = [change.sentence(dish.name) for dish in result.antennas for change in dish.changes]
    lines = [
        "The models that fit the offsets, in arcsec:",
        tabulate(["antenna", *terms, "rms before", "rms after", "model's error", "nights"], rows),
        "The model's error is its uncertainty over the sky, which is far smaller than that of single terms.",
    ]
    if len(result.antennas) > 1:
        lines.append(f"Of that error, {result.shared_error_arcsec:.1f} arcsec is the same for all dishes.")
    lines += changes or ["No dish has changed."]
    if result.output:
        lines.append(f"Wrote the corrected models to {result.output}.")
    if result.report:
        lines.append(f"Wrote the plots to {result.report}.")
    return "\n".join(lines)


@command("pointing-model", show, _EXAMPLE, headings={"terms": "Options", "output": "Options"})
@click.argument("inputs", nargs=-1, required=True)
@click.option("--terms", default=DEFAULT_MODEL_TERMS, show_default=True, help="The terms of katpoint's model to fit.")
@click.option("--in-use", metavar="FILE", help="The telescope's models: each line is a name and a katpoint string.")
@click.option("--output", metavar="FILE", help="Write the corrected models here: those in use, less the fit.")
@click.option("--report", metavar="FILE", help="Write an HTML page of plots here.")
@options.threads
def run(inputs: tuple[str, ...], resources: Any, **settings: Any) -> PointingModels:
    """Fit each dish's pointing model to many nights of offsets.

    INPUTS are Measurement Sets that solve-pointing has solved, their solution tables, or CSV files from export. A dish
    that has changed gets the model of its latest nights.
    """
    from psc_cli.jobs.pointing_model import pointing_model

    return pointing_model(inputs, **settings)
