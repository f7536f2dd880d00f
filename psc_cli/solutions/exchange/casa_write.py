"""Gains as a table for CASA's applycal.

CASA knows a solution by one time, and psc by a range. So each stretch of constant gains is written at its first and its
last integration, which leaves CASA nothing to interpolate.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from pathlib import Path

import numpy as np
from casacore.tables import default_ms_subtable, makearrcoldesc, makescacoldesc, maketabdesc
from casacore.tables import table as Table

from psc_cli import __version__
from psc_cli.errors import PscError
from psc_cli.ms.dataset import Chunk, MeasurementSet, command_line
from psc_cli.ms.disk.lockfile import no_writer
from psc_cli.ms.disk.tables import CASACORE, open_table
from psc_cli.ms.subtables.metadata import Band
from psc_cli.running.files import replacing
from psc_cli.solutions.exchange.casa_read import is_caltable
from psc_cli.solutions.exchange.sampling import moments, solved_fields
from psc_cli.solutions.lookup import Lookup
from psc_cli.solutions.types import Layer

_MARK = "PSC_VERSION"
_IDS = "FIELD_ID", "SPECTRAL_WINDOW_ID", "ANTENNA1", "ANTENNA2", "SCAN_NUMBER", "OBSERVATION_ID"
_ARRAYS = {"CPARAM": "complex", "PARAMERR": "float", "FLAG": "boolean", "SNR": "float", "WEIGHT": "float"}
_TIMES_AT_ONCE = 256


class _Product:
    """Layers of diagonal gains, multiplied."""

    def __init__(self, layers: Sequence[Layer]) -> None:
        self.gains = [Lookup(layer) for layer in layers]
        self.errors = [Lookup(replace(layer, value=layer.error)) for layer in layers]
        numbers = [np.arange(len(layer.slots))[:, None, None] for layer in layers]
        self.numbers = [Lookup(Layer(layer.slots, n, n, n < 0)) for layer, n in zip(layers, numbers, strict=True)]

    def slots(self, chunk: Chunk) -> np.ndarray:
        """Which slots serve each time, as (time, n); n exceeds the number of layers if they differ between channels."""
        slot_numbers = [np.where(flag, -1, number) for number, flag in (lookup.at(chunk) for lookup in self.numbers)]
        return np.hstack([numbers.reshape(len(chunk.times), -1) for numbers in slot_numbers])

    def cells(self, chunk: Chunk, channels: int) -> dict[str, np.ndarray]:
        """CASA's array columns (antenna, channel, hand) at the chunk's first time."""
        shape = self.gains[0].layer.value.shape[1], channels, 2
        value = np.ones(shape, complex)
        variance = np.zeros(shape)
        flag = np.zeros(shape, bool)
        with np.errstate(all="ignore"):
            for gains, errors in zip(self.gains, self.errors, strict=True):
                gain, bad = gains.at(chunk)
                error = errors.at(chunk)[0]
                value = value * gain[0]
                variance = variance + (error[0] / np.abs(gain[0])) ** 2
                flag |= bad[0]
            flag |= ~np.isfinite(value) | (value == 0)
            known = ~flag & np.isfinite(variance) & (variance > 0)
            error, snr = (np.where(known, part, 0) for part in (np.abs(value) * variance**0.5, variance**-0.5))
        return {"CPARAM": np.where(flag, 1, value), "PARAMERR": error, "SNR": snr, "FLAG": flag}


def write_caltable(path: Path, ms: MeasurementSet, layers: Sequence[Layer], timeout: float = 0) -> str:
    """Write the product of `layers` for the data of `ms`. Returns `G`, or `B` if it varies within a window."""
    if any(layer.value.shape[-1] == 4 for layer in layers):
        raise PscError(
            "a CASA G or B table cannot hold full-Jones gains: use psc apply, or solve with --gain-type diagonal"
        )
    _check_replaceable(path)
    product = _Product(layers)
    fields = solved_fields(ms, layers[-1])
    bands = {band.spw: band for band in ms.bands if any(product.gains[-1].covers(f.id, band) for f in fields)}
    if not bands:
        raise PscError(f"the gains cover none of the frequencies of {ms.path}: use a table from the same band")
    probes = [moments(field, band, np.zeros(1)) for field in fields for band in bands.values()]
    kind = "B" if any(product.slots(probe).size > len(layers) for probe in probes) else "G"
    runs = ms.runs[np.isin(ms.runs["field"], [field.id for field in fields])]
    spws = np.array([band.spw for band in ms.metadata.bands])[runs["band"]]
    with (
        CASACORE,
        no_writer(path, timeout),
        replacing(path) as scratch,
        Table(str(scratch), _description(), ack=False) as table,
    ):
        for spw, band in bands.items():
            for ends in _stretches(ms, product, band, runs[spws == spw]):
                chunk = moments(ms.metadata.fields[ends["field"][0]], band, ends["time"][:1])
                _append(table, spw, ends, product.cells(chunk, len(band.frequencies) if kind == "B" else 1))
        _write_subtables(table, scratch, ms.storage.subtables, collapse=kind == "G")
        keywords = {"ParType": "Complex", "MSName": ms.path.name, "VisCal": f"{kind} Jones", "PolBasis": "unknown"}
        table.putkeywords(keywords | {_MARK: __version__, "PSC_COMMAND": command_line()})
        table.putinfo({"type": "Calibration", "subType": f"{kind} Jones", "readme": ""})
    return kind


def _check_replaceable(path: Path) -> None:
    if is_caltable(path):
        with CASACORE, open_table(path) as table:
            if _MARK in table.keywordnames():
                return
    if path.exists():
        raise PscError(f"{path} exists and is not a CASA table that psc exported: choose another --output")


def _stretches(ms: MeasurementSet, product: _Product, band: Band, runs: np.ndarray) -> Iterator[np.ndarray]:
    """The first and the last run (one, if they are the same) of each stretch of a scan that has constant gains."""
    runs = runs[np.unique(runs[["time", "field"]], return_index=True)[1]]
    scans = runs[["field", "scan", "observation"]]
    for scan in np.split(runs, np.flatnonzero(scans[1:] != scans[:-1]) + 1) if len(runs) else ():
        field = ms.metadata.fields[scan["field"][0]]
        first = 0
        blocks = np.split(scan["time"], range(_TIMES_AT_ONCE, len(scan), _TIMES_AT_ONCE))
        for _, same in groupby(row.tobytes() for times in blocks for row in product.slots(moments(field, band, times))):
            count = sum(1 for _ in same)
            yield scan[sorted({first, first + count - 1})]
            first += count


def _append(table: Table, spw: int, ends: np.ndarray, arrays: dict[str, np.ndarray]) -> None:
    count = len(arrays["FLAG"])
    for run in ends:
        scalars = {"TIME": run["time"], "INTERVAL": np.ptp(ends["time"]) + run["interval"]}
        numbers = run["field"], spw, np.arange(count), -1, run["scan"], run["observation"]
        cells = {name: np.full(count, value) for name, value in scalars.items()}
        cells |= {name: np.full(count, value, np.int32) for name, value in zip(_IDS, numbers, strict=True)}
        start = table.nrows()
        table.addrows(count)
        for name, values in (cells | arrays).items():
            table.putcol(name, values, start, count)


def _description() -> dict:
    seconds = {"QuantumUnits": ["s"]}
    columns = [makescacoldesc("TIME", 0.0, keywords=seconds | {"MEASINFO": {"type": "epoch", "Ref": "UTC"}})]
    columns += [makescacoldesc("INTERVAL", 0.0, keywords=seconds), *(makescacoldesc(name, 0) for name in _IDS)]
    return maketabdesc(columns + [makearrcoldesc(name, 0, valuetype=kind) for name, kind in _ARRAYS.items()])


def _write_subtables(table: Table, path: Path, ms_path: Path, *, collapse: bool) -> None:
    for name in "OBSERVATION", "ANTENNA", "FIELD":
        with open_table(ms_path / name) as source:
            source.copy(str(path / name), deep=True, valuecopy=True).close()
    default_ms_subtable("HISTORY", str(path / "HISTORY")).close()
    with (
        open_table(ms_path / "SPECTRAL_WINDOW") as source,
        default_ms_subtable("SPECTRAL_WINDOW", str(path / "SPECTRAL_WINDOW")) as windows,
    ):
        windows.addrows(source.nrows())
        for number, row in enumerate(source.row(windows.colnames())):
            if collapse:  # or CASA aborts
                row |= {name: row[name].sum(keepdims=True) for name in ("CHAN_WIDTH", "EFFECTIVE_BW", "RESOLUTION")}
                row |= {"CHAN_FREQ": row["CHAN_FREQ"].mean(keepdims=True), "NUM_CHAN": 1}
            for name, value in row.items():
                windows.putcell(name, number, value)
    for name in "OBSERVATION", "ANTENNA", "FIELD", "SPECTRAL_WINDOW", "HISTORY":
        table.putkeyword(name, f"Table: {(path / name).absolute()}")
