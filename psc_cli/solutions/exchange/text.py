"""Solutions as CSV and JSON, one record for each."""

import csv
import io
import json
import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from psc_cli.beams.terms import unit_of
from psc_cli.measures.units import ARCSEC
from psc_cli.solutions.summary import hand_names
from psc_cli.solutions.types import Layer, Solutions

Columns = dict[str, np.ndarray]  # each (slot, antenna, hand)


def dish_columns(dish: Layer, terms: tuple[str, ...] = ()) -> Columns:
    value = dish.value / ARCSEC
    error = dish.error / ARCSEC
    columns = {"xel_arcsec": value[..., 0], "el_arcsec": value[..., 1]}
    columns |= {"xel_err_arcsec": error[..., 0], "el_err_arcsec": error[..., 1], "flagged": dish.flag}
    for k, term in list(enumerate(terms))[2:]:
        unit = f"_{unit_of(term)}" if unit_of(term) else ""
        columns |= {f"{term}{unit}": dish.value[..., k], f"{term}_err{unit}": dish.error[..., k]}
    common = np.full(value.shape, np.nan) if dish.common_error is None else dish.common_error / ARCSEC
    return columns | {"xel_common_err_arcsec": common[..., 0], "el_common_err_arcsec": common[..., 1]}


def direction_columns(dish: Layer, azimuth: np.ndarray, elevation: np.ndarray) -> Columns:
    """From degrees (slot, antenna)."""
    angles = {"azimuth_deg": azimuth, "elevation_deg": elevation}
    return {name: np.broadcast_to(degrees.round(4)[..., None], dish.flag.shape) for name, degrees in angles.items()}


def gain_columns(gains: Layer) -> Columns:
    amplitude = np.abs(gains.value)
    with np.errstate(divide="ignore", invalid="ignore"):
        snr = amplitude / gains.error
    return {"amplitude": amplitude, "phase_deg": np.angle(gains.value, deg=True), "snr": snr, "flagged": gains.flag}


def records(solutions: Solutions, layer: Layer, columns: Columns) -> Iterator[dict[str, Any]]:
    """Numbers that are not finite are None."""
    hands = hand_names(solutions.feeds, layer.flag.shape[2])
    for number, slot in enumerate(layer.slots.tolist()):
        field, spw, start, end, low, high = slot
        cells = {name: values[number].tolist() for name, values in columns.items()}
        where = {"time_mjd_s": round((start + end) / 2, 4), "interval_s": round(end - start, 4), "field": field}
        for antenna, name in enumerate(solutions.antennas):
            for hand, label in enumerate(hands):
                measured = {
                    key: value if math.isfinite(value := rows[antenna][hand]) else None for key, rows in cells.items()
                }
                place = {"freq_hz": (low + high) / 2, "antenna": name, "hand": label}
                further = {key: measured.pop(key) for key in list(measured)[list(measured).index("flagged") + 1 :]}
                yield where | place | measured | {"bandwidth_hz": high - low, "spw": spw} | further


def as_csv(rows: Iterable[dict[str, Any]]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for number, row in enumerate(rows):
        if number == 0:
            writer.writerow(row)
        writer.writerow(_cell(value) for value in row.values())
    return text.getvalue()


def _cell(value: Any) -> Any:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")):
        return "'" + value  # or a spreadsheet would run the name as a formula
    return value


def as_json(solutions: Solutions, rows: Iterable[dict[str, Any]]) -> str:
    return json.dumps({"provenance": solutions.provenance, "solutions": list(rows)}, indent=1) + "\n"
