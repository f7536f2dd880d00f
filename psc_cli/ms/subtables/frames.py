"""The frames of FIELD's directions and of UVW, as axes in J2000."""

from collections.abc import Sequence

import erfa
import numpy as np
from casacore.tables import table as Table

from psc_cli.measures import geometry

FIXED = "J2000", "ICRS", "B1950", "B1950_VLA", "GALACTIC"
_FK4_EPOCHS = {"B1950": 2000.0, "B1950_VLA": 1979.9}  # when a source is taken to be at rest in FK5
_NUDGE = 1e-5  # rad

# casacore's own numbering, for columns that do not list theirs.
_STARS = "J2000 JMEAN JTRUE APP B1950 B1950_VLA BMEAN BTRUE GALACTIC HADEC AZEL AZELSW AZELGEO AZELSWGEO JNAT ECLIPTIC"
_CODES = dict(enumerate([*_STARS.split(), "MECLIPTIC", "TECLIPTIC", "SUPERGAL", "ITRF", "TOPO", "ICRS"]))
_BODIES = "MERCURY", "VENUS", "MARS", "JUPITER", "SATURN", "URANUS", "NEPTUNE", "PLUTO", "SUN", "MOON", "COMET"
_CODES |= dict(enumerate(_BODIES, 32))


def frame_of(table: Table, column: str, row: int = 0, default: str = "J2000") -> str:
    """The name of a cell's reference frame, be it the column's or the row's own."""
    info = table.getcolkeywords(column).get("MEASINFO", {})
    code = table.getcell(info["VarRefCol"], row) if "VarRefCol" in info else info.get("Ref", default)
    if isinstance(code, str):
        return code.strip().upper()
    names = dict(zip(info["TabRefCodes"], info["TabRefTypes"], strict=True)) if "TabRefCodes" in info else _CODES
    return names.get(code, f"number {code}")


def to_j2000(frame: str, longitude: float, latitude: float) -> np.ndarray:
    """The unit vector of a direction in one of the `FIXED` frames. ICRS counts as J2000."""
    if frame in _FK4_EPOCHS:
        longitude, latitude = erfa.fk45z(longitude, latitude, _FK4_EPOCHS[frame])
    elif frame == "GALACTIC":
        longitude, latitude = erfa.g2icrs(longitude, latitude)
    return geometry.unit_vectors(longitude, latitude)


def axes_in(frame: str, centre: np.ndarray) -> np.ndarray:
    """Rows east, north and outwards at the J2000 vector `centre`, with the north of `frame`."""
    ra, dec = geometry.angles(centre)
    if frame in _FK4_EPOCHS:
        in_frame = erfa.fk54z(ra, dec, _FK4_EPOCHS[frame])[:2]
    elif frame == "GALACTIC":
        in_frame = erfa.icrs2g(ra, dec)
    else:
        return geometry.axes_at(centre)
    east = np.cross(to_j2000(frame, in_frame[0], in_frame[1] + _NUDGE) - to_j2000(frame, *in_frame), centre)
    east /= np.linalg.norm(east)
    return np.array([east, np.cross(centre, east), centre])


def uvw_frame(frames: Sequence[str], centre: np.ndarray, baselines: np.ndarray, uvw: np.ndarray) -> str:
    """The one of `frames` in which `baselines` (row, 3), in J2000, lie along the stored `uvw`, whatever their sign."""
    stored = np.nan_to_num(uvw[:, :2], posinf=0, neginf=0) @ [1, 1j]
    misses = [
        np.abs((baselines @ axes_in(frame, centre)[:2].T @ [1, 1j] * stored.conj()).imag).sum() for frame in frames
    ]
    return frames[int(np.argmin(misses))]


def motion(table: Table, column: str, row: int) -> str | None:
    """Why a direction in FIELD is not a fixed one that psc knows, if it is not."""
    frame = frame_of(table, column, row)
    terms = table.getcell(column, row)
    if frame in _BODIES:
        return f"is a moving target ({frame})"
    if frame not in FIXED:
        moving = frame.startswith("AZEL") or frame in ("HADEC", "ITRF", "TOPO")
        target = "a moving target, " if moving else ""
        return f"is {target}in the frame {frame}, and psc takes only {', '.join(FIXED)}"
    if terms[1:].any():
        return f"is a moving target ({column} is a polynomial in time)"
    return None if np.isfinite(terms).all() else f"has a {column} that is not finite"
