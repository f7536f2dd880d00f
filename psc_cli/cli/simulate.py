"""`psc simulate`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

from psc_cli.cli import options
from psc_cli.cli.command import command
from psc_cli.cli.unused import warn_unused

if TYPE_CHECKING:
    from psc_cli.jobs.simulate import Simulated


def show(result: Simulated) -> str:
    return (
        f"Wrote {result.ms}: {result.antennas} antennas, {result.rows:,} rows, {result.channels} channels, "
        f"noise {result.noise_jy * 1e3:.3g} mJy.\nSky {', '.join(result.sky)}; beam {result.beam}; "
        "the truth is in PSC_TRUE_POINTING and PSC_TRUE_GAINS."
    )


@command(
    "simulate",
    show,
    "psc simulate vla.ms --config vla --seed 7",
    headings={"frequency": "The observation", "terms": "Errors to inject"},
)
@click.argument("out")
@options.observation
@options.errors
@options.model
@click.option(
    "--sources", type=options.COUNT, default=50, show_default=True, help="Points to draw if there is no --sky."
)
@click.option(
    "--total-flux",
    type=options.quantity("flux density"),
    default="1.5Jy",
    show_default=True,
    help="The flux of those points.",
)
@click.option("--overwrite", is_flag=True, help="Replace an earlier simulation of that name.")
@options.resources
def run(out: str, **settings: Any) -> Simulated:
    """Simulate an observation with known offsets and gains.

    OUT is the Measurement Set to write. Without --sky, a random sky is drawn and written beside it.
    """
    if settings["model"].has_sky:
        warn_unused("with a sky model of your own", "sources", "total_flux")
    if not settings["errors"].terms:
        warn_unused("without --terms", "deformation")
    if settings["observation"].scans == 1:
        warn_unused("with one scan", "scan_gap")
    from psc_cli.jobs.simulate import simulate

    return simulate(out, **settings)
