"""From an image's celestial keywords to the directions of its pixels."""

import re
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from psc_cli.measures import geometry
from psc_cli.sky.formats.images.image import Image
from psc_cli.sky.pixels import Lattice, Projection

_DEGREES = {"": 1.0, "DEG": 1.0, "DEGREE": 1.0, "DEGREES": 1.0, "ARCMIN": 1 / 60, "ARCSEC": 1 / 3600}
_DEGREES |= {"MAS": 1 / 3.6e6, "RAD": 180 / np.pi}
_SQUARE = 1e-9  # the cosine between the pixel axes below which they count as perpendicular

Cards = dict[str, Any]


@dataclass(frozen=True)
class WcsProjection:
    """Any projection that WCSLIB knows. `rotation` takes row vectors from the image's frame to J2000."""

    cards: Cards
    rotation: np.ndarray

    def vectors(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        from astropy.io.fits import Header
        from astropy.wcs import WCS

        wcs = WCS(Header(self.cards), fix=False)  # one for each call, because threads cannot share it
        world = np.radians(wcs.all_pix2world(*np.broadcast_arrays(x, y), 0))
        return geometry.unit_vectors(world[wcs.wcs.lng], world[wcs.wcs.lat]) @ self.rotation


def sky_cards(image: Image) -> Cards:
    """The celestial keywords in one form: axes 1 and 2, degrees, a CD matrix and a named frame."""
    header = image.header
    axes = image.sky_axes()
    cards: Cards = {}
    for i, (axis, row) in enumerate(zip(axes, _matrix(image), strict=True), 1):
        kind = image.text(f"CTYPE{axis}")
        unit = image.text(f"CUNIT{axis}")
        if unit not in _DEGREES:
            raise ValueError(f"CUNIT{axis} is '{unit}', which is not a unit of angle")
        # eht-imaging gives the centre only as OBSRA and OBSDEC.
        centre = header.get(f"CRVAL{axis}", header.get("OBS" + kind.partition("-")[0]))
        if centre is None or f"CRPIX{axis}" not in header:
            raise ValueError(f"CRVAL{axis} or CRPIX{axis} is missing")
        cards |= {f"CTYPE{i}": kind, f"CRVAL{i}": float(centre) * _DEGREES[unit]}
        cards |= {f"CRPIX{i}": float(header[f"CRPIX{axis}"])}
        cards |= {f"CD{i}_{j}": float(value) * _DEGREES[unit] for j, value in enumerate(row, 1)}
        cards |= {f"PV{i}_{m}": float(header[f"PV{axis}_{m}"]) for m in range(40) if f"PV{axis}_{m}" in header}
    cards |= {key: header[key] for key in header if re.fullmatch(r"L(ON|AT)POLE|[AB]_(ORDER|\d+_\d+)", key)}
    if image.from_wsclean:
        cards.setdefault("LONPOLE", 180.0)  # at the pole itself, the standard's default would turn the image over
    system = image.text("RADESYS") or image.text("RADECSYS")
    default = "1950" if system.startswith("FK4") else "2000"
    equinox = float((image.text("EQUINOX") or image.text("EPOCH") or default).lstrip("JB"))
    return cards | {"RADESYS": system or ("FK4" if equinox < 1984 else "FK5"), "EQUINOX": equinox}


def projection(cards: Cards) -> Projection:
    """A `Lattice` wherever one is exact."""
    order = (2, 1) if _is_latitude(cards["CTYPE1"]) else (1, 2)
    longitude, latitude = (cards[f"CRVAL{i}"] for i in order)
    matrix = np.radians([[cards[f"CD{i}_{j}"] for j in (1, 2)] for i in order])
    if not np.linalg.det(matrix):
        raise ValueError("its pixels have no size (CDELT or CD)")
    if abs(latitude) > 90 + 1e-9:
        raise ValueError(f"its reference latitude, {latitude:g} degrees, is beyond a pole")
    tangent = geometry.tangent_axes(*np.radians([longitude, latitude]))
    rotation = _to_j2000(cards, cards[f"CTYPE{order[0]}"][:4], tangent)
    lengths = np.linalg.norm(matrix, axis=0)
    slanted = any(value for key, value in cards.items() if key.startswith(("PV", "A_", "B_")))
    skewed = abs(matrix[:, 0] @ matrix[:, 1]) > _SQUARE * lengths.prod()
    if {cards["CTYPE1"][4:], cards["CTYPE2"][4:]} != {"-SIN"} or slanted or skewed:
        return _checked(WcsProjection(cards, rotation))
    turn = np.radians(cards.get("LONPOLE", 0 if latitude >= 90 else 180) - 180)
    matrix = np.array([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]]) @ matrix
    up = matrix[:, 1] / np.copysign(lengths[1], matrix[1, 1])
    grid = np.array([[up[1], -up[0], 0], [*up, 0], [0, 0, 1]])
    step = np.diag(grid[:2, :2] @ matrix).copy()
    return Lattice(grid @ tangent @ rotation, step * (1 - np.array([cards["CRPIX1"], cards["CRPIX2"]])), step)


def _is_latitude(kind: str) -> bool:
    return kind.startswith("DEC") or kind[1:4] == "LAT"


def _matrix(image: Image) -> np.ndarray:
    """The change in each celestial coordinate (row) for a step along each pixel axis (column)."""
    header = image.header
    axes = image.sky_axes()

    def given(*forms: str, default: float) -> np.ndarray | None:
        for form in forms:
            if any(form.format(i, j) in header for i in axes for j in axes):
                return np.array(
                    [[header.get(form.format(i, j), default if i == j else 0.0) for j in axes] for i in axes], float
                )
        return None

    linear = given("PC{}_{}", "PC{:02d}_{:02d}", "PC{:03d}{:03d}", default=1)
    if linear is None and (whole := given("CD{}_{}", default=0)) is not None:
        return whole
    steps = np.diag([float(header.get(f"CDELT{axis}", linear is not None)) for axis in axes])
    if linear is not None:
        return steps @ linear
    swapped = _is_latitude(image.text(f"CTYPE{axes[0]}"))
    turn = np.radians(float(header.get(f"CROTA{axes[not swapped]}", 0))) * (-1 if swapped else 1)
    return np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]]) @ steps


def _checked(candidate: WcsProjection) -> WcsProjection:
    kinds = f"{candidate.cards['CTYPE1']} and {candidate.cards['CTYPE2']}"
    if len(candidate.cards["CTYPE1"]) < 8:
        raise ValueError(f"{kinds} name no projection")
    try:
        with warnings.catch_warnings(action="ignore"):
            candidate.vectors(np.zeros(1), np.zeros(1))
    except ValueError as error:
        raise ValueError(f"{kinds} are not a valid projection ({str(error).strip().splitlines()[-1]})") from None
    return candidate


def _to_j2000(cards: Cards, longitude: str, tangent: np.ndarray) -> np.ndarray:
    """The rotation of row vectors into J2000. It is fitted at `tangent`, because FK4 is not quite a rotation."""
    system = cards["RADESYS"] if longitude.startswith("RA") else longitude
    equinox = cards["EQUINOX"]
    if system == "ICRS" or (system, equinox) == ("FK5", 2000):
        return np.eye(3)
    from astropy import coordinates
    from astropy.time import Time

    if system == "GLON":
        frame = coordinates.Galactic()
    elif system == "FK5":
        frame = coordinates.FK5(equinox=Time(equinox, format="jyear", scale="tt"))
    elif system in ("FK4", "FK4-NO-E"):
        kind = coordinates.FK4 if system == "FK4" else coordinates.FK4NoETerms
        frame = kind(equinox=Time(equinox, format="byear", scale="tt"))
    else:
        raise ValueError(f"its frame, {system}, is none of ICRS, FK5 (J2000), FK4 (B1950) and Galactic")
    points = coordinates.SkyCoord(*geometry.angles(tangent[2] + [[0], [1e-3]] * tangent[1]), unit="rad", frame=frame)
    moved = points.transform_to(coordinates.FK5(), merge_attributes=False)
    centre, above = geometry.unit_vectors(moved.ra.rad, moved.dec.rad)
    east = np.cross(above, centre)
    east /= np.linalg.norm(east)
    return tangent.T @ np.array([east, np.cross(centre, east), centre])
