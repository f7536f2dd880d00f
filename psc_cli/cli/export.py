"""`psc export`."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click

from psc_cli.cli import options
from psc_cli.cli.command import command
from psc_cli.files import check_destination, write_text


@dataclass(frozen=True)
class Exported:
    table: str
    format: str
    output: str | None


def show(result: Exported) -> str:
    return f"Wrote {result.table} to {result.output} as {result.format}."


@command("export", show, "psc export obs.ms --table PSC_POINTING --to csv --output offsets.csv")
@options.ms
@click.option("--table", default="PSC_POINTING", show_default=True, help="The solution table, by name or path.")
@click.option("--to", type=click.Choice(["csv", "json"]), help="The format. [default: csv, or json with --json]")
@click.option("--part", type=click.Choice(["pointing", "gains"]), help="Of a table with both. [default: pointing]")
@click.option("--output", metavar="PATH", help="Write here, rather than to standard output.")
@options.threads
def run(ms: str, table: str, to: Any, part: Any, output: str | None, resources: Any) -> Exported | tuple[Exported, str]:
    """Export solutions."""
    from psc_cli.jobs.export import export_text

    to = to or ("json" if click.get_current_context().params["as_json"] and not output else "csv")
    if output is None:
        return Exported(table, to, None), export_text(ms, table, to, part)
    check_destination(Path(output))
    write_text(Path(output), export_text(ms, table, to, part))
    return Exported(table, to, output)
