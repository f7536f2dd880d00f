"""`psc demo`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

from psc_cli.cli import options
from psc_cli.cli.command import command, tabulate

if TYPE_CHECKING:
    from psc_cli.jobs.demo import Demonstration


def show(result: Demonstration) -> str:
    rows = [
        [row.antenna, *(f"{x:.1f}" for axis in zip(row.true, row.solved, strict=True) for x in axis)]
        for row in result.antennas
    ]
    before, after, noise = (1e3 * x for x in (result.residual_before_jy, result.residual_after_jy, result.noise_jy))
    return (
        "Mean offsets in arcsec, in cross-elevation (xel) and elevation (el):\n"
        f"{tabulate(['antenna', 'true xel', 'solved xel', 'true el', 'solved el'], rows)}\n\n"
        f"Offsets of {result.true_rms_arcsec:.1f} arcsec rms came back to {result.error_rms_arcsec:.2f} arcsec in each "
        f"interval; the solver reported {result.reported_rms_arcsec:.2f}.\n"
        f"Residual: {before:.3f} mJy before, {after:.3f} mJy after; the noise is {noise:.3f} mJy.\n"
        f"Without the noise, the pointing error in the data fell from {result.effect_before_jy * 1e3:.3f} mJy "
        f"to {result.effect_after_jy * 1e3:.3f} mJy.\n"
        f"The set is {result.ms} and its sky {result.sky}.\n"
        f"Open {result.report} in a browser for the plots."
    )


@command("demo", show, "psc demo")
@click.argument("folder", default="psc-demo")
@options.resources
def run(folder: str, **settings: Any) -> Demonstration:
    """Run the paper's experiment: simulate, solve, apply, compare and plot.

    The files go into FOLDER, which is psc-demo by default.
    """
    from psc_cli.jobs.demo import demo

    return demo(folder, **settings)
