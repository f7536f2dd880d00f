"""`psc budget`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

from psc_cli.beams.terms import UNITS
from psc_cli.cli import options
from psc_cli.cli.command import command, tabulate
from psc_cli.cli.unused import is_typed
from psc_cli.errors import UsageError
from psc_cli.options import Observation, PointingSolve

if TYPE_CHECKING:
    from psc_cli.jobs.budget import Budget
    from psc_cli.solve.cost import RefitCost

_PLAN = "layout", "antennas", "direction", "hour_angle", "frequency", "bandwidth", "spws"
_SOLVE = "solint", "solbw", "gain_solint", "gain_solbw", "per_pol", "tie_antennas", "terms"


def _refit_text(cost: RefitCost) -> str:
    from psc_cli.measures.times import duration_text

    return (
        f"Solving all of these data with --refine all --smooth would refit {cost.refitted:,} components. That takes\n"
        f"about {duration_text(cost.processor_seconds)} of processor time, which the threads share, "
        f"and {cost.memory_bytes / 1e9:.1f} GB of memory."
    )


def show(result: Budget) -> str:
    def cell(value: float | None) -> str:
        return "unconstrained" if value is None else f"{value:.3g}" if value < 100 else f"{value:.0f}"

    bounds = [
        [label, cell(bound.xel_arcsec), cell(bound.el_arcsec), cell(bound.shortest_interval_s)]
        for label, bound in (("gains known", result.known_gains), ("gains free", result.free_gains))
    ]
    sources = [
        [s.name, f"{s.flux_jy:.4g}", f"{s.east_arcmin:.1f}", f"{s.north_arcmin:.1f}", f"{s.share:.1%}"]
        for s in result.sources
    ]
    terms = [
        [f"{term} ({UNITS[term] or 'fraction'})", cell(known), cell(result.free_gains.terms[term])]
        for term, known in result.known_gains.terms.items()
    ]
    target = f"{result.target_arcsec:g} arcsec"
    return "\n\n".join(
        [
            f"{result.telescope}: {result.antennas} antennas, SEFD {result.sefd_jy:.0f} Jy, beam {result.beam}, "
            f"{result.fwhm_arcmin:.1f} arcmin wide.\nOne solution: {result.interval_s:g} s and "
            f"{result.bandwidth_hz / 1e6:g} MHz{', on a typical sky' if result.typical_sky else ''}.",
            tabulate(["Fisher bound", "xel (arcsec)", "el (arcsec)", f"seconds to {target}"], bounds),
            *([tabulate(["against the array's mean", "gains known", "gains free"], terms)] if terms else []),
            f"The paper's SNR for an offset of {target} is {result.paper_snr:.3g}. "
            "It sums signed beam slopes, so sources on\n"
            "opposite sides cancel; the Fisher bound is what the solver can reach.",
            tabulate(["source", "Jy", "east (arcmin)", "north (arcmin)", "share of signal"], sources),
            *([_refit_text(result.refit)] if result.refit else []),
            *([f"The plot is {result.plot}."] if result.plot else []),
        ]
    )


@command(
    "budget",
    show,
    "psc budget --telescope meerkat --solint 2min\npsc budget obs.ms --sky obs-sources-pb.txt",
    headings={"frequency": "The observation"},
)
@click.argument("ms", required=False)
@click.option(
    "--telescope",
    type=click.Choice(["vla", "meerkat"], case_sensitive=False),
    help="Without a Measurement Set. [default: vla]",
)
@options.group("plan", Observation, only=_PLAN, changes=True)
@options.sensitivity
@click.option(
    "--target", type=options.quantity("angle"), default="5arcsec", show_default=True, help="The accuracy wanted."
)
@click.option("--plot", metavar="FILE", help="Draw the signal and the accuracy, into a .png, .pdf or .svg file.")
@options.model
@options.group("solve", PointingSolve, only=_SOLVE)
@options.selection
@options.resources
def run(ms: str | None, telescope: str | None, plan: dict[str, Any], **settings: Any) -> Budget:
    """Say what accuracy to expect, before observing or solving.

    MS is a Measurement Set. Without one, give a telescope and any changes to its preset. Without --sky, a typical
    extragalactic field is assumed.
    """
    typed = [name for name in ("telescope", *plan) if is_typed(name)]
    if ms and typed:
        raise UsageError(f"--{typed[0].replace('_', '-')} describes a planned observation: give either that or a set")
    from dataclasses import replace

    from psc_cli.jobs.budget import PRESETS, budget

    preset = PRESETS[telescope or ("meerkat" if plan.get("layout") in ("meerkat", "ska-mid") else "vla")]
    return budget(ms or replace(preset, **plan), **settings)
