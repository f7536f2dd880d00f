"""The parameters of a dish, by name."""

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

UNITS = dict.fromkeys(POINTING_TERMS, "rad") | dict.fromkeys([*ZERNIKE, *DISPLACEMENTS], "mm") | {WIDTH: ""}


def parse_terms(text: str) -> tuple[str, ...]:
    """The offsets, and then the terms that a list of terms or their families names, in a fixed order."""
    shapes, chosen = [term for term in UNITS if term not in POINTING_TERMS], set()
    for word in filter(None, (word.strip().lower() for word in text.split(","))):
        if not (found := {term for term in shapes if word in (term, term.partition("_")[0])}):
            families = ", ".join(dict.fromkeys(term.partition("_")[0] for term in shapes))
            raise UsageError(f"'{word}' is not an aperture term: choose from {families}")
        chosen |= found
    return *POINTING_TERMS, *(term for term in shapes if term in chosen)
