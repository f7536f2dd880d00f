"""`psc export`."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click

from psc_cli import registry
from psc_cli.cli import options
from psc_cli.cli.command import command
from psc_cli.errors import UsageError
from psc_cli.options import Resources
from psc_cli.running.files import check_destination, write_text

_PARTS = {"casa": "gains", "pointing": "pointing", "ddfacet": "pointing", "h5parm": "pointing"}
_EXAMPLE = """psc export obs.ms --table PSC_POINTING --to csv --output offsets.csv
psc export obs.ms --table PSC_GAINS --to casa --output obs.G
psc export obs.ms --to h5parm --output obs.h5
psc export obs.ms --to pointing"""


@dataclass(frozen=True)
class Exported:
    """`casa_kind` is G or B for a CASA table. `restored` says that the original POINTING was put back.

    `regions` is the file of the facets that go with an H5parm.
    """

    table: str
    format: str
    output: str | None
    casa_kind: str | None = None
    restored: bool = False
    regions: str | None = None


def show(result: Exported) -> str:
    if result.restored:
        return f"Restored {result.output} to what it was before the first export."
    if result.casa_kind:
        interp = "nearest" if result.casa_kind == "G" else "nearest,nearestflag"
        return (
            f"Wrote the gains of {result.table} to {result.output} as a CASA {result.casa_kind} table. "
            f"Give applycal interp='{interp}', calwt=False."
        )
    if result.regions:
        return (
            f"Wrote the beams of {result.table} to {result.output}. They are for data with only the gains divided out, "
            f"by `psc apply --gains {result.table}`.\nGive WSClean -use-wgridder -no-small-inversion "
            f"-facet-regions {result.regions} -apply-facet-solutions {result.output} amplitude000,phase000"
        )
    undo = " --restore puts back the original." if result.format == "pointing" else ""
    return f"Wrote {result.table} to {result.output} as {result.format}.{undo}"


@command("export", show, _EXAMPLE, headings={"output": "Options"})
@options.sets
@click.option("--table", default="PSC_POINTING", show_default=True, help="The solution table, by name or path.")
@click.option(
    "--to", type=click.Choice(["csv", "json", *_PARTS]), help="The format. [default: csv, or json with --json]"
)
@click.option(
    "--part",
    type=click.Choice(["pointing", "gains", *registry.part_names()]),
    help="Which of the table's solutions to export. [default: pointing]",
)
@click.option("--output", metavar="PATH", help="Write here, rather than to standard output.")
@click.option(
    "--prior/--no-prior",
    default=True,
    show_default=True,
    help="With --to casa: include the gains that the solve was given with --gains.",
)
@click.option("--restore", is_flag=True, help="With --to pointing: put back the original POINTING subtable.")
@click.option(
    "--facets",
    metavar="COUNT|FILE",
    help="With --to h5parm: a DS9 region file, or the most facets to choose around the bright sources. [default: 25]",
)
@options.group("resources", Resources, only=("threads", "lock_timeout"))
def run(
    ms: tuple[str, ...],
    table: str,
    to: Any,
    part: Any,
    output: str | None,
    prior: bool,
    restore: bool,
    facets: str | None,
    resources: Any,
) -> Exported | tuple[Exported, str]:
    """Export solutions.

    MS is a Measurement Set, or several with --to h5parm. casa is a gain table for applycal. h5parm has each antenna's
    solved beam towards some facets, for WSClean. pointing replaces the POINTING subtable with the solved directions,
    and keeps the original. ddfacet is that imager's table of pointing solutions.
    """
    from psc_cli.jobs import export

    to = to or ("json" if click.get_current_context().params["as_json"] and not output else "csv")
    for wrong, message in (
        (part and part != _PARTS.get(to, part), f"--to {to} cannot hold the {part}: leave out --part"),
        (len(ms) > 1 and to != "h5parm", f"--to {to} takes one Measurement Set: export each by itself"),
        (restore and to != "pointing", "--restore puts back the POINTING subtable: give it with --to pointing"),
        (not prior and to != "casa", "--no-prior is for CASA tables: give it with --to casa"),
        (to == "casa" and not output, "a CASA table is a folder: name it with --output"),
        (to == "h5parm" and not output, "an H5parm is a binary file: name it with --output"),
        (facets and to != "h5parm", "--facets is for an H5parm: give it with --to h5parm"),
        (to == "pointing" and output, "--to pointing writes into the set: leave out --output"),
    ):
        if wrong:
            raise UsageError(message)
    path = ms[0]
    if to == "pointing":
        if restore:
            export.restore_pointing(path, resources=resources)
        else:
            export.export_pointing(path, table, resources=resources)
        return Exported(table, to, str(Path(path) / "POINTING"), restored=restore)
    if to == "h5parm" and output:
        given: dict[str, Any] = {"facets": int(facets) if facets.isdecimal() else facets} if facets else {}
        return Exported(
            table, to, output, regions=export.export_h5parm(ms, output, table, resources=resources, **given)
        )
    if output is not None:
        check_destination(Path(output))
        if to == "casa":
            return Exported(
                table, to, output, export.export_casa(path, output, table, prior=prior, resources=resources)
            )
    text = export.export_ddfacet(path, table) if to == "ddfacet" else export.export_text(path, table, to, part)
    if output is None:
        return Exported(table, to, None), text
    write_text(Path(output), text)
    return Exported(table, to, output)
