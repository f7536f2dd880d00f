"""`psc inspect`."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

from psc_cli.cli import options
from psc_cli.cli.command import command, tabulate

if TYPE_CHECKING:
    from psc_cli.jobs.inspect import BeamSummary, SkySummary


def _show_beam(beam: BeamSummary) -> str:
    first, second = beam.hands
    rows = [
        [h.hand, f"{h.xel_arcsec:z.1f}", f"{h.el_arcsec:z.1f}", f"{h.fwhm_xel_arcmin:.2f}", f"{h.fwhm_el_arcmin:.2f}"]
        for h in beam.hands
    ]
    lines = [
        f"{beam.beam} at {beam.frequency_hz / 1e6:g} MHz",
        f"Width: {beam.fwhm_arcmin:.2f} arcmin FWHM ({beam.fwhm_arcmin * beam.frequency_hz / 1e9:.2f} arcmin GHz)",
        f"Squint, hand {first.hand} minus {second.hand}: {beam.squint_xel_arcsec:z.1f} arcsec in xel, "
        f"{beam.squint_el_arcsec:z.1f} in el",
        f"Leakage: up to {beam.leakage:.1%} of the peak voltage" if beam.leakage else "Leakage: none",
        "",
        tabulate(["hand", "xel (arcsec)", "el (arcsec)", "xel FWHM (arcmin)", "el FWHM (arcmin)"], rows),
    ]
    return "\n".join([*lines, "", f"Wrote {beam.plot}."] if beam.plot else lines)


def _show_sky(sky: SkySummary) -> str:
    text = (
        f"{sky.path}: {sky.components} component{'s' * (sky.components != 1)}, "
        f"{sky.total_flux_jy:.5g} Jy at {sky.frequency_hz / 1e6:g} MHz"
    )
    if sky.ra_deg is None:
        return text
    return f"{text}\nAll within {sky.radius_arcmin:.1f} arcmin of {sky.ra_deg:.5f}deg,{sky.dec_deg:.5f}deg (J2000)"


_SHOW: dict[str, Callable[[Any], str]] = {"beam": _show_beam, "sky": _show_sky}


@command(
    "inspect",
    lambda result: _SHOW[result.kind](result),
    "psc inspect obs-sources-pb.txt\npsc inspect optics:vla --frequency 3GHz --plot beam.png",
)
@click.argument("path")
@click.option(
    "--frequency",
    type=options.quantity("frequency"),
    help="Of the widths or fluxes. [default: the middle of a beam file's range, or else 1.4GHz]",
)
@click.option("--diameter", type=options.quantity("length"), help="The dish's, for a beam that takes it from the set.")
@click.option("--plot", metavar="FILE", help="Draw the beam into this PNG, PDF or SVG file.")
@options.threads
def run(path: str, frequency: str | None, diameter: str | None, plot: str | None, resources: Any) -> Any:
    """Say what psc sees in a sky model or a beam.

    PATH is a sky model's file, or a beam as --beam takes it.
    """
    from psc_cli.jobs.inspect import inspect

    return inspect(path, frequency, diameter, plot)
