"""Reading offsets from Measurement Sets, solution tables and exported CSV files."""

import csv
from pathlib import Path

import numpy as np

from psc_cli import log
from psc_cli.errors import PscError
from psc_cli.measures.units import ARCSEC
from psc_cli.ms.disk.tables import is_table
from psc_cli.ms.subtables.antennas import given_name
from psc_cli.running.decoding import read_text
from psc_cli.running.guard import note_input
from psc_cli.solutions.horizon import horizon_angles
from psc_cli.solutions.table import is_solution_table, locate, read_solutions

# One solution. Times are MJD seconds, directions degrees, and offsets arcsec in cross-elevation and elevation.
# `error` is the whole of one sigma, and `common_error` the part of it that all dishes share.
POINT = np.dtype(
    [
        ("time", float),
        ("antenna", "U32"),
        ("azimuth", float),
        ("elevation", float),
        ("offset", float, 2),
        ("error", float, 2),
        ("common_error", float, 2),
    ]
)
_NEEDED = [
    *("time_mjd_s", "antenna", "azimuth_deg", "elevation_deg"),
    *("xel_arcsec", "el_arcsec", "xel_err_arcsec", "el_err_arcsec"),
]
_OPTIONAL = ["xel_common_err_arcsec", "el_common_err_arcsec", "flagged", "hand"]
_TEXTS = {"antenna": "U32", "flagged": "U5", "hand": "U4"}


def read_points(path: Path) -> np.ndarray:
    """The good solutions of one input, as `POINT`s. An input with none is warned of."""
    if not path.exists():
        raise PscError(f"there is no {path}: check the path")
    note_input(path)
    if path.is_dir() and not is_table(path):
        raise PscError(f"{path} is a folder: name the Measurement Sets, solution tables or CSV files themselves")
    points, is_good, has_two_hands = _from_table(path) if path.is_dir() else _from_csv(path)
    is_good &= np.isfinite(points["time"] + (points["offset"] + points["error"]).sum(axis=1))
    has_direction = np.isfinite(points["azimuth"] + points["elevation"])
    if is_good.any() and not has_direction[is_good].any():
        raise PscError(
            f"{path} does not say where its dishes pointed, or they have no alt-az mounts: give the Measurement Set "
            "that it was solved on, or leave it out"
        )
    is_good &= has_direction
    if (np.abs(points["elevation"][is_good]) > 90).any() or (points["error"][is_good] < 0).any():
        raise PscError(f"{path} has an elevation beyond 90 degrees or a negative error: correct it, or leave it out")
    if has_two_hands:  # one hand alone would add its squint to the dish's offset
        keys = points[["time", "antenna"]]
        is_good &= ~np.isin(keys, keys[~is_good])
    if len(points) and not is_good.any():
        log.warning("%s is left out: it has no unflagged offset", path)
    return points[is_good]


def _from_table(path: Path) -> tuple[np.ndarray, np.ndarray, bool]:
    """The points, which of them are unflagged, and whether the two hands were solved apart."""
    table = path if is_solution_table(path) else locate(path, "PSC_POINTING")
    solutions = read_solutions(table)
    dish = solutions.require_dish(str(table))
    reason = None
    if solutions.provenance.get("failed"):
        reason = "it failed its quality gate"
    elif solutions.provenance.get("solve", {}).get("tie_antennas"):
        reason = "it has one offset for all the dishes"
    if reason:
        log.warning("%s is left out: %s", table, reason)
        return np.zeros(0, POINT), np.zeros(0, bool), False
    azimuth, elevation = horizon_angles(solutions, dish, table.resolve().parent)
    points = np.zeros(dish.flag.shape, POINT)
    points["time"] = dish.times.round(4)[:, None, None]
    points["antenna"] = np.array([given_name(name) for name in solutions.antennas])[:, None]
    points["azimuth"] = azimuth[..., None]
    points["elevation"] = elevation[..., None]
    points["offset"] = dish.value[..., :2] / ARCSEC
    points["error"] = dish.error[..., :2] / ARCSEC
    if dish.common_error is not None:
        points["common_error"] = np.nan_to_num(dish.common_error[..., :2] / ARCSEC, posinf=0)
    return points.ravel(), ~dish.flag.ravel(), dish.flag.shape[2] == 2


def _from_csv(path: Path) -> tuple[np.ndarray, np.ndarray, bool]:
    """Like `_from_table`. Empty cells are numbers that are not known."""
    first, _, body = read_text(path).replace("\r", "").partition("\n")
    header = [name.strip() for name in next(csv.reader([first]), [])]
    if missing := [name for name in _NEEDED if name not in header]:
        raise PscError(
            f"{path} has no column {missing[0]}: export the offsets again with `psc export`, or give the "
            "Measurement Set"
        )
    names = [name for name in _NEEDED + _OPTIONAL if name in header]
    if not body.strip():
        log.warning("%s is left out: it has no rows", path)
        return np.zeros(0, POINT), np.zeros(0, bool), False
    filled = f"{body}\n".replace(",,", ",nan,").replace(",,", ",nan,").replace(",\n", ",nan\n")
    try:
        rows = np.loadtxt(
            filled.splitlines(),
            [(name, _TEXTS.get(name, "f8")) for name in names],
            comments=None,
            delimiter=",",
            usecols=[header.index(name) for name in names],
            quotechar='"',
            ndmin=1,
        )
    except ValueError as error:
        raise PscError(f"{path} cannot be read ({str(error).rstrip('.')}): correct it, or leave it out") from None
    points = np.zeros(len(rows), POINT)
    points["time"] = rows["time_mjd_s"]
    antennas, numbers = np.unique(rows["antenna"], return_inverse=True)
    points["antenna"] = np.array([given_name(name.strip().removeprefix("'")) for name in antennas])[numbers]
    points["azimuth"] = rows["azimuth_deg"]
    points["elevation"] = rows["elevation_deg"]
    for number, axis in enumerate(("xel", "el")):
        points["offset"][:, number] = rows[f"{axis}_arcsec"]
        points["error"][:, number] = rows[f"{axis}_err_arcsec"]
        if f"{axis}_common_err_arcsec" in names:
            points["common_error"][:, number] = np.nan_to_num(rows[f"{axis}_common_err_arcsec"], posinf=0)
    is_good = np.ones(len(rows), bool)
    if "flagged" in names:
        is_good = ~np.isin(rows["flagged"], ["true", "True", "TRUE", "1"])
    return points, is_good, "hand" in names and bool((rows["hand"] != "both").any())
