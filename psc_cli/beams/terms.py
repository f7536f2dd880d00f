"""The parameters of a dish, by name."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

from psc_cli import registry
from psc_cli.errors import PscError, UsageError

if TYPE_CHECKING:
    import numpy as np

POINTING_TERMS = ("xel", "el")

# Paths in millimetres rms: the polynomial's radial and azimuthal order, and whether it has the sine of the angle.
ZERNIKE = {
    "defocus": (2, 0, 0),
    "astigmatism_0": (2, 2, 0),
    "astigmatism_45": (2, 2, 1),
    "coma_xel": (3, 1, 0),
    "coma_el": (3, 1, 1),
    "spherical": (4, 0, 0),
}
# Displacements in millimetres: the element, and the axis.
DISPLACEMENTS = {
    f"{element}_{axis}": (i, j)
    for i, element in enumerate(("subreflector", "feed"))
    for j, axis in enumerate(("xel", "el", "z"))
}
WIDTH = "width"  # the fraction by which the beam is wider

# The terms of the beam itself, in the order in which they are always listed. Those that kinds define follow them.
UNITS = dict.fromkeys(POINTING_TERMS, "rad") | dict.fromkeys([*ZERNIKE, *DISPLACEMENTS], "mm") | {WIDTH: ""}


@dataclass(frozen=True)
class DishTerm:
    """A parameter of each dish. `unit` is as tables and exported columns spell it, and is empty for a fraction."""

    name: str
    unit: str


@dataclass(frozen=True)
class ScreenTerm(DishTerm):
    """One axis of a phase gradient across the field. A screen has two, east and then north, with the same `rates`.

    rates: from frequencies in Hz, the radians of phase that one unit gives one radian from the pointing centre.
    """

    rates: Callable[[np.ndarray], np.ndarray]


def _known_terms() -> Iterator[DishTerm]:
    """Every term, in order. A kind is imported only once the terms before its own have been passed."""
    for name, unit in UNITS.items():
        yield DishTerm(name, unit)
    for name in registry.names():
        yield from registry.load(name).terms


def find_terms(names: Iterable[str]) -> list[DishTerm]:
    """The known terms among `names`, each once, in the fixed order. Screen terms come last."""
    wanted = set(names)
    known = _known_terms()
    terms = []
    while wanted and (term := next(known, None)):
        if term.name in wanted:
            wanted.remove(term.name)
            terms.append(term)
    return sorted(terms, key=lambda term: isinstance(term, ScreenTerm))


def unit_of(name: str) -> str:
    """The unit of a term of the beam, or of one that a kind defines."""
    terms = find_terms([name])
    if not terms:
        raise PscError(f"this psc knows no dish term called '{name}': upgrade, if a newer one solved for it")
    return terms[0].unit


def ordered(*groups: Iterable[str]) -> tuple[str, ...]:
    """The offsets and the terms of all `groups`, each once."""
    chosen = set(POINTING_TERMS).union(*groups)
    return tuple(term.name for term in find_terms(chosen))


def paths_of(terms: Iterable[str]) -> tuple[str, ...]:
    """Those of `terms` that deform the aperture."""
    return tuple(term for term in terms if term in ZERNIKE or term in DISPLACEMENTS)


def parse_terms(text: str) -> tuple[str, ...]:
    """The offsets, and then the terms that a list of terms or their families names, in a fixed order."""
    shapes = [*paths_of(UNITS), WIDTH]
    chosen = set()
    for word in filter(None, (word.strip().lower() for word in text.split(","))):
        if not (members := {term for term in shapes if word in (term, term.partition("_")[0])}):
            families = ", ".join(dict.fromkeys(term.partition("_")[0] for term in shapes))
            raise UsageError(f"'{word}' is not an aperture term: choose from {families}")
        chosen |= members
    return ordered(chosen)
