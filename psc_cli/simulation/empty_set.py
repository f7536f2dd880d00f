"""A valid Measurement Set for a planned observation, with zeros for data."""

from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
from casacore.tables import default_ms, makearrcoldesc, maketabdesc
from casacore.tables import table as Table

from psc_cli.errors import PscError, UsageError
from psc_cli.measures import geometry
from psc_cli.measures.times import mjd_seconds
from psc_cli.measures.units import quantity
from psc_cli.ms.subtables.metadata import CORRELATIONS
from psc_cli.options import Observation
from psc_cli.simulation.layout import ArrayLayout, read_layout
from psc_cli.sky import coordinates

_EPOCH = mjd_seconds(datetime(2024, 3, 1))
_TOPOCENTRIC = 5


def create_set(path: Path, observation: Observation) -> None:
    """Write the set, with unit weights."""
    layout = read_layout(observation.layout, observation.antennas)
    try:
        direction = coordinates.direction(observation.direction)
    except ValueError as error:
        raise UsageError(f"cannot read --direction: {error}; write it like 08:13:59.0,+45.44.30") from None
    step = quantity(observation.integration, "duration")
    times = _schedule(observation, layout, direction, step)
    frequencies, width = _channels(observation)
    a = layout.feeds[0]
    b = layout.feeds[1]
    names = {1: [a + a], 2: [a + a, b + b], 4: [a + a, a + b, b + a, b + b]}[observation.correlations]
    shape = frequencies.shape[1], len(names)
    tile = np.array([len(names), shape[0], max(1, 32768 // (shape[0] * shape[1]))], np.int32)
    arrays = {"DATA": (0j, "complex"), "FLAG": (False, "boolean")}
    description = [makearrcoldesc(k, v, shape=shape, valuetype=t, datamanagergroup=k) for k, (v, t) in arrays.items()]
    description += [makearrcoldesc(k, 0.0, shape=shape[1:], valuetype="float", options=1) for k in ("WEIGHT", "SIGMA")]
    managers = {
        f"*{number}": {"TYPE": "TiledColumnStMan", "NAME": name, "SPEC": {"DEFAULTTILESHAPE": tile}, "COLUMNS": [name]}
        for number, name in enumerate(arrays, 1)
    }
    with default_ms(str(path), maketabdesc(description), managers) as table:
        table.putcolkeyword("UVW", "MEASINFO", {"type": "uvw", "Ref": "J2000"})
        _fill_main(table, layout, geometry.tangent_axes(*direction), times, step, len(frequencies), shape)
    extent = times[0, 0] - step / 2, times[-1, -1] + step / 2
    for name, rows in _subtables(layout, direction, extent, frequencies, width, names).items():
        with Table(str(path / name), readonly=False, ack=False) as table:
            table.addrows(len(rows))
            for number, row in enumerate(rows):
                for column, value in row.items():
                    table.putcell(column, number, value)


def _channels(observation: Observation) -> tuple[np.ndarray, float]:
    centre, bandwidth = (quantity(text, "frequency") for text in (observation.frequency, observation.bandwidth))
    if bandwidth >= 2 * centre:
        raise UsageError("the band reaches below zero frequency: narrow --bandwidth")
    count = observation.spws * observation.channels
    return (centre + bandwidth * ((np.arange(count) + 0.5) / count - 0.5)).reshape(
        observation.spws, -1
    ), bandwidth / count


def _schedule(observation: Observation, layout: ArrayLayout, direction: tuple[float, float], step: float) -> np.ndarray:
    """Times (scan, integration)."""
    count = max(1, round(quantity(observation.duration, "duration") / observation.scans / step))
    period = count * step + quantity(observation.scan_gap, "duration", zero=True)
    elapsed = np.add.outer(period * np.arange(observation.scans), step * np.arange(count))
    site = layout.antennas.positions.mean(axis=0)
    target = geometry.unit_vectors(*direction)
    longitudes = geometry.angles(np.array([site, geometry.sky_to_earth(np.array(_EPOCH)) @ target]))[0]
    turn = (observation.hour_angle * np.pi / 12 - longitudes[0] + longitudes[1]) % (2 * np.pi)
    times = round(_EPOCH + turn / geometry.EARTH_ROTATION - elapsed.mean()) + elapsed
    if geometry.azimuth_elevation(times.ravel(), site, target)[1].min() < 0:
        raise PscError(
            f"the field is below the horizon of {layout.telescope} for part of the observation: "
            "change --direction or --hour-angle, or shorten it"
        )
    return times


def _fill_main(
    table: Table, layout: ArrayLayout, axes: np.ndarray, times: np.ndarray, step: float, spws: int, shape: tuple
) -> None:
    positions = layout.antennas.positions
    first, second = (np.tile(ends, spws).astype(np.int32) for ends in np.triu_indices(len(positions), 1))
    rows = len(first)
    fixed = {"ANTENNA1": first, "ANTENNA2": second, "DATA_DESC_ID": np.arange(rows, dtype=np.int32) * spws // rows}
    fixed |= {name: np.full(rows, step) for name in ("INTERVAL", "EXPOSURE")}
    fixed |= {name: np.full(rows, -1, np.int32) for name in ("STATE_ID", "PROCESSOR_ID")}
    fixed |= {name: np.ones((rows, shape[1]), np.float32) for name in ("WEIGHT", "SIGMA")}
    fixed |= {"DATA": np.zeros((rows, *shape), np.complex64), "FLAG": np.zeros((rows, *shape), bool)}
    table.addrows(rows * times.size)
    for number, (time, rotation) in enumerate(zip(times.ravel(), geometry.sky_to_earth(times.ravel()), strict=True)):
        cells = {"UVW": (positions[second] - positions[first]) @ rotation @ axes.T}
        cells |= {name: np.full(rows, time) for name in ("TIME", "TIME_CENTROID")}
        cells["SCAN_NUMBER"] = np.full(rows, 1 + number // times.shape[1], np.int32)
        for column, values in (fixed | cells).items():
            table.putcol(column, values, number * rows, rows)


def _subtables(
    layout: ArrayLayout,
    direction: tuple[float, float],
    extent: tuple[float, float],
    frequencies: np.ndarray,
    width: float,
    names: list[str],
) -> dict[str, list[dict[str, Any]]]:
    antennas = layout.antennas
    codes = {name: code for code, name in CORRELATIONS.items()}
    dish = {"TYPE": "GROUND-BASED", "MOUNT": "ALT-AZ", "OFFSET": np.zeros(3)}
    feed: dict[str, Any] = {
        "SPECTRAL_WINDOW_ID": -1,
        "TIME": sum(extent) / 2,
        "INTERVAL": 1e30,
        "NUM_RECEPTORS": 2,
        "BEAM_ID": -1,
    }
    feed |= {"BEAM_OFFSET": np.zeros((2, 2)), "POL_RESPONSE": np.eye(2, dtype=np.complex64), "POSITION": np.zeros(3)}
    feed |= {
        "POLARIZATION_TYPE": list(layout.feeds),
        "RECEPTOR_ANGLE": np.array([0, np.pi / 2 if layout.feeds == "XY" else 0.0]),
    }
    window: dict[str, Any] = dict.fromkeys(
        ("CHAN_WIDTH", "EFFECTIVE_BW", "RESOLUTION"), np.full(frequencies.shape[1], width)
    )
    window |= {"NUM_CHAN": frequencies.shape[1], "TOTAL_BANDWIDTH": width * frequencies.shape[1]}
    window |= {"MEAS_FREQ_REF": _TOPOCENTRIC, "NET_SIDEBAND": 1}
    hands = np.array([[layout.feeds.index(hand) for hand in name] for name in names], np.int32)
    centre = dict.fromkeys(("PHASE_DIR", "DELAY_DIR", "REFERENCE_DIR"), np.array([direction]))
    return {
        "ANTENNA": [
            dish | {"NAME": name, "STATION": station, "POSITION": position, "DISH_DIAMETER": diameter}
            for name, station, position, diameter in zip(
                antennas.names, antennas.stations, antennas.positions, antennas.diameters, strict=True
            )
        ],
        "FEED": [feed | {"ANTENNA_ID": number} for number in range(len(antennas))],
        "SPECTRAL_WINDOW": [
            window | {"NAME": f"spw{number}", "CHAN_FREQ": channels, "REF_FREQUENCY": channels.mean()}
            for number, channels in enumerate(frequencies)
        ],
        "DATA_DESCRIPTION": [{"SPECTRAL_WINDOW_ID": number} for number in range(len(frequencies))],
        "POLARIZATION": [
            {"NUM_CORR": len(names), "CORR_TYPE": np.array([codes[n] for n in names], np.int32), "CORR_PRODUCT": hands}
        ],
        "FIELD": [centre | {"NAME": "target", "TIME": extent[0], "SOURCE_ID": -1}],
        "OBSERVATION": [
            {"TELESCOPE_NAME": layout.telescope, "TIME_RANGE": np.array(extent), "OBSERVER": "psc simulate"}
        ],
    }
