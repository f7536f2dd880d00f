"""From `--refine` to kinds of parameter."""

from typing import Any

from psc_cli import registry
from psc_cli.beams.terms import ordered, parse_terms
from psc_cli.errors import UsageError
from psc_cli.options import PointingSolve


def named_kinds(solve: PointingSolve) -> set[str]:
    """The words of `solve.refine`."""
    return {word.strip().lower() for word in solve.refine.split(",") if word.strip()}


def refinements(solve: PointingSolve) -> set[str]:
    """The names of the kinds that `solve.refine` asks for, less those that something else in `solve` takes in."""
    named = named_kinds(solve)
    if "all" in named:
        named = (named - {"all"}) | set(registry.names_in_all())
    if not named <= set(registry.names()):
        known = ", ".join(registry.names())
        raise UsageError(f"cannot read --refine '{solve.refine}': give all, or a list of {known}")
    return {name for name in named if not registry.load(name).is_redundant(named, solve)}


def refined_kinds(solve: PointingSolve) -> list[Any]:
    """Each `Kind` of the `refinements`, in the order of the registry."""
    wanted = refinements(solve)
    return [registry.load(name) for name in registry.names() if name in wanted]


def model_terms(solve: PointingSolve) -> tuple[str, ...]:
    """The dish terms whose derivatives the solve needs."""
    return ordered(parse_terms(solve.terms), *(kind.term_names for kind in refined_kinds(solve)))
