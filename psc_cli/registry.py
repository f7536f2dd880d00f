"""The kinds of parameter that `--refine` takes.

Each is a `psc_cli.kinds.base.Kind`, in a module that is imported only when a command meets that kind. This module
imports nothing numerical, so `--help` can list them. It lies below the kinds, which is why it returns them as `Any`.
"""

from importlib import import_module
from typing import Any, NamedTuple

from psc_cli.errors import PscError

_COUNTS = "no", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine", "ten"


class Entry(NamedTuple):
    """What is known of a kind without importing it.

    name: its word in `--refine`. In capitals, that is the name of its object, and the KIND of its rows in a table.
    module: the module of `psc_cli.kinds` that holds that object.
    help: a phrase for the help of `--refine`; empty if the name says enough.
    in_all: whether `--refine all` includes it.
    is_part: whether `export --part` takes it.
    keyword: the keyword of a solution table that holds its `Kind.record`, if it has one.
    error: the field of `Errors` that makes `simulate` inject it, if there is one.
    """

    name: str
    module: str
    help: str = ""
    in_all: bool = False
    is_part: bool = False
    keyword: str | None = None
    error: str | None = None


ENTRIES = [
    Entry("sky", "sky", "every component's spectrum", in_all=True, keyword="CORRECTIONS"),
    Entry("dishes", "widths", "each beam's width", in_all=True, error="width_scatter"),
    Entry("ionosphere", "ionosphere", in_all=True, error="ionosphere"),
    Entry("delays", "delays", in_all=True, is_part=True, error="delays"),
    Entry("bandpass", "bandpass", in_all=True, is_part=True, error="bandpass_errors"),
    Entry(
        "apertures",
        "apertures",
        "each beam's shape",
        in_all=True,
        is_part=True,
        keyword="APERTURES",
        error="aperture_errors",
    ),
    Entry(
        "sources",
        "sources",
        "gains towards the brightest",
        in_all=True,
        is_part=True,
        keyword="SOURCES",
        error="source_errors",
    ),
    Entry(
        "polarisation",
        "polarisation",
        "of the brightest sources",
        in_all=True,
        is_part=True,
        keyword="POLARISATION",
        error="polarisation",
    ),
    Entry("baselines", "closure", "closure errors", is_part=True, error="closure_errors"),
    Entry("flux", "flux", "one factor for each bright source"),
    Entry("beam", "widths", "one width"),
]


def names() -> list[str]:
    """Every word that `--refine` takes, but for `all`."""
    return [entry.name for entry in ENTRIES]


def names_in_all() -> list[str]:
    """The kinds that `--refine all` stands for."""
    return [entry.name for entry in ENTRIES if entry.in_all]


def part_names() -> list[str]:
    """The kinds that `export --part` takes."""
    return [entry.name for entry in ENTRIES if entry.is_part]


def load(name: str) -> Any:
    """The `Kind` of that name."""
    for entry in ENTRIES:
        if entry.name == name:
            module = import_module(f"psc_cli.kinds.{entry.module}")
            return getattr(module, name.upper())
    raise PscError(f"this psc knows no parameters called '{name}': upgrade, if a newer one solved for them")


def load_all() -> list[Any]:
    """Every `Kind`, in the order of `ENTRIES`."""
    return [load(name) for name in names()]


def refine_help() -> str:
    """The help of `--refine`: the kinds in `all`, that word, and the other kinds."""
    included = [_phrase(entry) for entry in ENTRIES if entry.in_all]
    others = [_phrase(entry) for entry in ENTRIES if not entry.in_all]
    count = _COUNTS[len(included)] if len(included) < len(_COUNTS) else len(included)
    phrases = [*included, f"all (those {count})", *others]
    return f"Also solve for: {', '.join(phrases)}."


def _phrase(entry: Entry) -> str:
    return f"{entry.name} ({entry.help})" if entry.help else entry.name
