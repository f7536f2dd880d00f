"""Facets: polygons that tile the sky, each with one direction. On disk they are DS9 regions, as WSClean reads them."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from psc_cli.errors import PscError
from psc_cli.measures import geometry
from psc_cli.running.decoding import read_text
from psc_cli.running.guard import note_input

_APART = 0.05  # beam widths: sources that are closer share a facet
_FILLED = 0.8  # beam widths from a pointing centre, within which the gaps between sources get facets too
_REACH = 4.0  # beam widths: how far the outer facets extend
_MESH = 41
_HEADER = "# Region file format: DS9 version 4.1\n# Facets that psc chose. Another export replaces them.\nfk5\n"
_SHAPE = re.compile(r"\b(polygon|point)\s*\(([^)]*)\)", re.IGNORECASE)
_OTHER_FRAME = re.compile(r"(?:^|;)\s*(image|physical|fk4|b1950|galactic|ecliptic)\b", re.IGNORECASE)


class Facet(NamedTuple):
    """Unit vectors: `direction` (3,), and `corners` (n, 3) in order.

    `written_ra` is the direction's right ascension in radians as the region file has it, or None if it has no point.
    """

    direction: np.ndarray
    corners: np.ndarray
    written_ra: float | None = None


def imager_angles(facets: list[Facet], phase_centre: np.ndarray) -> np.ndarray:
    """(facet, 2): right ascension and declination in radians, with each RA on the same turn as WSClean's.

    WSClean gives a facet the direction whose two numbers are nearest to its own, and does not wrap them. It takes a
    point's RA as written. Without a point, it counts from the phase centre's RA, which it has between -pi and pi.
    """
    centre = np.arctan2(phase_centre[1], phase_centre[0])
    ra, dec = geometry.angles(np.array([facet.direction for facet in facets]))
    ra = centre + np.angle(np.exp(1j * (ra - centre)))
    for number, facet in enumerate(facets):
        if facet.written_ra is not None:
            ra[number] = facet.written_ra
    return np.column_stack([ra, dec])


def choose_facets(sources: np.ndarray, extent: np.ndarray, centres: np.ndarray, fwhm: float, count: int) -> list[Facet]:
    """At most `count` Voronoi cells, for fields with those pointing `centres` and a beam of that width.

    Up to half lie around the `sources`, brightest first. The others fill the widest gaps in the main lobes, as far as
    the directions in `extent` reach, so that an image which holds those holds every facet. All are unit vectors (n, 3).
    """
    axes = geometry.axes_at(centres.mean(axis=0))
    sources, extent, centres = (vectors @ axes[:2].T for vectors in (sources, extent, centres))
    chosen: list[np.ndarray] = []
    for source in sources:
        if len(chosen) < -(-count // 2) and all(np.hypot(*(source - point)) > _APART * fwhm for point in chosen):
            chosen.append(source)
    bounds = np.vstack([extent, centres])
    mesh = np.stack(np.meshgrid(*np.linspace(bounds.min(axis=0), bounds.max(axis=0), _MESH).T), axis=-1).reshape(-1, 2)
    mesh = np.vstack([centres, mesh[_distances(mesh, centres) < _FILLED * fwhm]])
    chosen = chosen or [centres[0]]
    while len(chosen) < count and (gaps := _distances(mesh, np.array(chosen))).max() > _APART * fwhm:
        chosen.append(mesh[gaps.argmax()])
    edge = min(np.abs(bounds).max() + _REACH * fwhm, 0.7)
    cells = _voronoi_cells(np.array(chosen), edge)
    directions = _vectors(np.array(chosen), axes)
    return [
        Facet(direction, _vectors(cell, axes), float(geometry.angles(direction)[0]))
        for direction, cell in zip(directions, cells, strict=True)
    ]


def _distances(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    """From each point to the nearest of the others."""
    return np.linalg.norm(points[:, None] - others, axis=-1).min(axis=1)


def _vectors(lm: np.ndarray, axes: np.ndarray) -> np.ndarray:
    return np.concatenate([lm, np.sqrt(1 - (lm**2).sum(axis=-1, keepdims=True))], axis=-1) @ axes


def _voronoi_cells(points: np.ndarray, edge: float) -> list[np.ndarray]:
    """The corners of each point's cell in the square of half side `edge`. Mirror images in its sides close them."""
    from scipy.spatial import Voronoi

    mirrored = [points * [-1, 1] + [2 * side, 0] for side in (-edge, edge)]
    mirrored += [points * [1, -1] + [0, 2 * side] for side in (-edge, edge)]
    diagram = Voronoi(np.vstack([points, *mirrored]))
    cells = []
    for point, region in zip(points, diagram.point_region, strict=False):
        corners = diagram.vertices[diagram.regions[region]]
        cells.append(corners[np.argsort(np.arctan2(*(corners - point).T))])
    return cells


def format_regions(facets: list[Facet]) -> str:
    def degrees(vectors: np.ndarray) -> str:
        return ",".join(f"{angle:.7f}" for angle in np.degrees(np.stack(geometry.angles(vectors), axis=-1)).ravel())

    lines = [f"polygon({degrees(facet.corners)})\npoint({degrees(facet.direction)})" for facet in facets]
    return _HEADER + "\n".join(lines) + "\n"


def is_psc_regions(path: Path) -> bool:
    """Whether that file came from `format_regions`."""
    return path.is_file() and path.read_bytes().startswith(_HEADER.encode())


def read_regions(path: Path) -> list[Facet]:
    """Each polygon, with the point that follows it as its direction, or else with its centroid."""
    if not path.is_file():
        raise PscError(f"there is no region file {path}: check the path, or give --facets a number")
    note_input(path)
    facets: list[Facet] = []
    for number, line in enumerate(read_text(path).splitlines(), 1):
        line = line.partition("#")[0]
        where = f"{path}, line {number}"
        if frame := _OTHER_FRAME.search(line):
            raise PscError(f"{where}: these are {frame[1]} coordinates; save the regions in fk5 degrees")
        for shape, numbers in _SHAPE.findall(line):
            ra, dec = _angles(numbers, where)
            vectors = geometry.unit_vectors(ra, dec)
            if shape.lower() == "polygon" and len(vectors) >= 3:
                facets.append(Facet(_centroid(vectors), vectors))
            elif shape.lower() == "point" and len(vectors) == 1 and facets:
                facets[-1] = facets[-1]._replace(direction=vectors[0], written_ra=float(ra[0]))
            else:
                raise PscError(f"{where}: a facet is a polygon of three corners or more, and then at most one point")
    if not facets:
        raise PscError(f"{path} has no polygon: give a DS9 region file with one for each facet")
    return facets


def _angles(numbers: str, where: str) -> tuple[np.ndarray, np.ndarray]:
    try:
        ra, dec = np.radians([float(word) for word in numbers.replace(",", " ").split()]).reshape(-1, 2).T
    except ValueError:
        ra = dec = np.array([np.nan])
    if not (np.isfinite(ra).all() and (np.abs(dec) <= np.pi / 2).all()):
        raise PscError(f"{where}: write each position as right ascension and declination in decimal degrees")
    return ra, dec


def _centroid(corners: np.ndarray) -> np.ndarray:
    """Of a polygon's area."""
    axes = geometry.axes_at(corners.mean(axis=0))
    here = corners @ axes[:2].T
    after = np.roll(here, -1, axis=0)
    areas = here[:, 0] * after[:, 1] - here[:, 1] * after[:, 0]
    return _vectors(areas @ (here + after) / (3 * areas.sum()) if areas.sum() else here.mean(axis=0), axes)
