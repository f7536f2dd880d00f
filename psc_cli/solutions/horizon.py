"""Where in the sky of the site each solution was: its azimuth and elevation."""

from pathlib import Path
from typing import Any

import numpy as np

from psc_cli.engines.together import pointed
from psc_cli.errors import PscError
from psc_cli.measures import geometry
from psc_cli.ms.dataset import MeasurementSet, open_set
from psc_cli.ms.disk.tables import is_table
from psc_cli.solutions.types import Layer, Solutions

_ONE_SITE = 1e5  # metres from the array's middle


def site_record(ms: MeasurementSet, pointing_centre: str | None = None) -> dict[str, Any]:
    """What a table needs for `horizon_angles` when it is away from its set. docs/tables.md describes it."""
    antennas = ms.metadata.antennas
    is_located = len(antennas.placeholders) < len(antennas)
    return {
        "positions": antennas.positions.tolist(),
        "is_alt_az": [is_located and mount.startswith("alt-az") for mount in antennas.mounts],
        "centres": [pointed(field, pointing_centre).pointing_axes[2].tolist() for field in ms.metadata.fields],
        "clock": antennas.clock,
    }


def horizon_angles(solutions: Solutions, dish: Layer, ms_path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Azimuth (north through east) and elevation of the pointing centre in degrees (slot, antenna), without refraction.

    They are NaN for a mount that is not alt-az, whose offsets are along other axes. A table that does not record its
    site takes it from the set at `ms_path`, and gets NaN if that is not its own.
    """
    angles = np.full((2, *dish.flag.shape[:2]), np.nan)
    site = solutions.provenance.get("site") or _site_of_set(solutions, ms_path)
    if site is None:
        return angles[0], angles[1]
    positions = np.array(site["positions"])
    is_near = np.linalg.norm(positions - np.median(positions, axis=0), axis=1) < _ONE_SITE
    if is_near.any():
        positions[is_near] = positions[is_near].mean(axis=0)
    places, place_of = np.unique(positions, axis=0, return_inverse=True)
    fields = dish.slots["field"]
    for field in np.unique(fields[fields >= 0]):
        slots = np.flatnonzero(fields == field)
        times = dish.times[slots] - site["clock"]
        for number, place in enumerate(places):
            antennas = np.flatnonzero((place_of.ravel() == number) & site["is_alt_az"])
            seen = geometry.azimuth_elevation(times, place, np.array(site["centres"][field]))
            angles[:, slots[:, None], antennas] = np.degrees(seen)[..., None]
    return angles[0], angles[1]


def _site_of_set(solutions: Solutions, path: Path) -> dict[str, Any] | None:
    if not is_table(path):
        return None
    try:
        with open_set(path) as ms:
            names = [field.name for field in ms.metadata.fields]
            if (ms.metadata.antennas.names, names) != (solutions.antennas, [field[0] for field in solutions.fields]):
                return None
            return site_record(ms, (solutions.provenance.get("model") or {}).get("pointing_centre"))
    except PscError:
        return None
