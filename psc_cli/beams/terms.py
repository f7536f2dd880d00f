"""The parameters of a dish, by name."""

from collections.abc import Iterable

from psc_cli.errors import UsageError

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
WIDTH = "width"  # the share by which the beam is wider
TILTS = ("tilt_east", "tilt_north")  # a phase gradient across the field at 1 GHz, which scales as 1 / frequency

# In the order in which a dish's parameters are always listed.
UNITS = dict.fromkeys(POINTING_TERMS, "rad") | dict.fromkeys([*ZERNIKE, *DISPLACEMENTS], "mm") | {WIDTH: ""}
UNITS |= dict.fromkeys(TILTS, "rad_per_deg")


def ordered(*groups: Iterable[str]) -> tuple[str, ...]:
    """The offsets and the terms of all `groups`, each once."""
    chosen = set(POINTING_TERMS).union(*groups)
    return tuple(term for term in UNITS if term in chosen)


def paths_of(terms: Iterable[str]) -> tuple[str, ...]:
    """Those of `terms` that deform the aperture."""
    return tuple(term for term in terms if term in ZERNIKE or term in DISPLACEMENTS)


def parse_terms(text: str) -> tuple[str, ...]:
    """The offsets, and then the terms that a list of terms or their families names, in a fixed order."""
    shapes, chosen = [*paths_of(UNITS), WIDTH], set()
    for word in filter(None, (word.strip().lower() for word in text.split(","))):
        if not (found := {term for term in shapes if word in (term, term.partition("_")[0])}):
            families = ", ".join(dict.fromkeys(term.partition("_")[0] for term in shapes))
            raise UsageError(f"'{word}' is not an aperture term: choose from {families}")
        chosen |= found
    return ordered(chosen)
