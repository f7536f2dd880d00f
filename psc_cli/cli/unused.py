"""Warnings of options that have no effect beside the others."""

from dataclasses import fields

import click
from click.core import ParameterSource

from psc_cli import log
from psc_cli.options import PointingSolve


def is_typed(name: str) -> bool:
    """Whether that parameter is on the command line. A config file serves many commands, and may set more."""
    return click.get_current_context().get_parameter_source(name) is ParameterSource.COMMANDLINE


def warn_unused(reason: str, *names: str) -> None:
    """If any of those parameters was typed. `reason` follows `has no effect`."""
    parameters = click.get_current_context().command.params
    typed = [parameter.opts[0] for parameter in parameters if parameter.name in names and is_typed(str(parameter.name))]
    if typed:
        log.warning("%s %s no effect %s", " and ".join(typed), "has" if len(typed) == 1 else "have", reason)


def names_of(group: type) -> list[str]:
    """The parameters of a dataclass of `psc_cli.options`."""
    return [field.name for field in fields(group)]


def check_pointing_solve(solve: PointingSolve) -> None:
    """For the commands that solve for pointing."""
    refined = {word.strip().lower() for word in solve.refine.split(",")}
    if "flux" not in refined:
        warn_unused("without --refine flux", "refine_sources")
    elif refined & {"sky", "all"}:
        warn_unused("when the whole sky is refined", "refine_sources")
    if not solve.fit_gains:
        warn_unused("with --no-fit-gains", "gain_solint", "gain_solbw", "refant", "min_snr")
