"""`psc selfcal`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

from psc_cli.cli import options
from psc_cli.cli.command import command, tabulate
from psc_cli.cli.unused import warn_unused
from psc_cli.options import Loop, PointingSolve

if TYPE_CHECKING:
    from psc_cli.jobs.selfcal import SelfCalibrated

_SOLVE = "solint", "gain_solint", "gain_solbw", "tie_antennas", "robust", "refant", "min_snr", "max_error"


def show(result: SelfCalibrated) -> str:
    rows = [
        [
            f"{r.number} {r.solved}",
            f"{r.noise_jy * 1e6:.4g}",
            f"{r.dynamic_range:.0f}",
            f"{r.components}",
            "dropped" if not r.kept else "",
        ]
        for r in result.rounds
    ]
    table = tabulate(["round", "noise (uJy/beam)", "dynamic range", "pixels", ""], rows)
    return f"{table}\nWrote {result.table} and {', '.join(result.images.values())}."


@command("selfcal", show, "psc selfcal obs.ms --size 2048 --cell 3arcsec --solint 2min --out field")
@options.sets
@options.imaging
@options.prefix
@options.group("loop", Loop)
@options.model
@options.group("solve", PointingSolve, only=_SOLVE)
@options.gains
@options.table_name(None, "PSC_POINTING, or PSC_GAINS with --gains-only")
@options.data_column
@options.selection
@click.option("--resume", is_flag=True, help="Go on from the last finished round of a run that was cut short.")
@options.resources
def run(ms: tuple[str, ...], **settings: Any) -> SelfCalibrated:
    """Find the sky, the gains and the pointing together.

    MS is a Measurement Set, or several. Imaging and solving alternate until the residual stops falling. Any --sky is
    kept, and the rest is found around it.
    """
    if settings["loop"].gains_only:
        warn_unused("with --gains-only", "tie_antennas", "max_error")
    from psc_cli.jobs.selfcal import selfcal

    return selfcal(ms, **settings)
