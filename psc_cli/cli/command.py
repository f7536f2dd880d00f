"""What every subcommand shares: logging, and the ways in which a result comes out."""

import functools
import io
import json
import logging
import os
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import click

from psc_cli import __version__, log
from psc_cli.cli.config import load_config
from psc_cli.cli.help import Subcommand
from psc_cli.errors import PscError
from psc_cli.running.files import check_destination, write_text


class _Log(logging.Handler):
    """Prints to standard error, unless quiet, and keeps the warnings for the summary."""

    def __init__(self, quiet: bool) -> None:
        super().__init__()
        self.quiet = quiet
        self.warnings: list[str] = []
        self._said: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        serious = record.levelno >= logging.WARNING
        if record.levelno > logging.DEBUG and record.getMessage() in self._said:
            return  # a run may read the same input more than once
        self._said.add(record.getMessage())
        if serious:
            self.warnings.append(record.getMessage())
        if not self.quiet:
            print("psc: warning:" if serious else "psc:", record.getMessage(), file=sys.stderr)


@contextmanager
def _libraries(quiet: bool) -> Iterator[None]:
    """Keep what libraries print out of the result on standard output and, if `quiet`, show it only on failure."""
    held = io.StringIO()
    try:
        with redirect_stderr(held if quiet else sys.stderr), redirect_stdout(sys.stderr):
            yield
    except Exception:
        print(held.getvalue(), end="", file=sys.stderr)
        raise


def _print(text: str) -> None:
    """Write to standard output. If its reader has gone, end as quietly as SIGPIPE would."""
    try:
        click.echo(text, nl=False)
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python tries again at exit
        if isinstance(error, BrokenPipeError):
            raise click.exceptions.Exit(128 + signal.SIGPIPE) from None
        raise


def stream(line: str) -> None:
    """Print a line of results while the command is still running."""
    with redirect_stdout(click.get_current_context().meta["stdout"]):
        _print(line + "\n")


def _json_fields(result: Any) -> dict[str, Any]:
    """The fields of a dataclass, but for any that it marks as `text_only`."""
    text_only = {field.name for field in fields(result) if field.metadata.get("text_only")}
    return {name: value for name, value in asdict(result).items() if name not in text_only}


def command(
    name: str,
    show: Callable[[Any], str],
    example: str,
    needs: tuple[str, ...] = (),
    headings: dict[str, str] | None = None,
) -> Callable[[Callable], Subcommand]:
    """Make a subcommand of a function that returns a dataclass, which `show` turns into text.

    A function that has written its own output returns a tuple of the dataclass and that text. For the rest see
    `Subcommand`.
    """

    def decorate(function: Callable) -> Subcommand:
        @functools.wraps(function)
        def run(as_json: bool, summary: Path | None, quiet: bool, verbose: bool, **options: Any) -> None:
            log.handlers = [handler := _Log(quiet)]
            log.setLevel(logging.DEBUG if verbose else logging.WARNING if quiet else logging.INFO)
            log.propagate = False
            click.get_current_context().meta["stdout"] = sys.stdout
            if summary:
                check_destination(summary, "--summary")
            try:
                with _libraries(quiet):
                    outcome = function(**options)
            except PscError:
                for warning in handler.warnings if quiet else []:  # they often explain the failure
                    print(f"psc: warning: {warning}", file=sys.stderr)
                raise
            result, output = outcome if isinstance(outcome, tuple) else (outcome, None)
            document = {"command": name, "version": __version__} | _json_fields(result) | {"warnings": handler.warnings}
            text = json.dumps(document, indent=1, allow_nan=False)
            if output is not None:
                _print(output)
            elif as_json or not quiet:
                _print((text if as_json else show(result)) + "\n")
            if summary:
                write_text(summary, text + "\n", "--summary")

        subcommand = click.command(name, cls=Subcommand)(run)
        subcommand.example = example
        subcommand.needs = needs
        subcommand.headings = headings or {}
        subcommand.params += [
            click.Option(
                ["--config"],
                metavar="FILE",
                is_eager=True,
                expose_value=False,
                callback=load_config,
                help="Options from a TOML file, or from one that comes with psc (paper, vla, meerkat).",
            ),
            click.Option(["--json", "as_json"], is_flag=True, help="Print the result as JSON."),
            click.Option(
                ["--summary"],
                type=click.Path(dir_okay=False, readable=False, path_type=Path),
                help="Write the result as JSON to this file, last, and only on success.",
            ),
            click.Option(["-q", "--quiet"], is_flag=True, help="Print nothing on success."),
            click.Option(["-v", "--verbose"], is_flag=True, help="Log more."),
        ]
        return subcommand

    return decorate


def tabulate(header: list[str], rows: list[list[str]]) -> str:
    """Aligned columns: the first to the left, the others to the right."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in (header, *rows)
    )
