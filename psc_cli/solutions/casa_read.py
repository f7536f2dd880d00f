"""CASA's G, T and B calibration tables, read as solutions."""

from pathlib import Path

import numpy as np
from casacore.tables import table as Table

from psc_cli.errors import PscError
from psc_cli.ms.antennas import read_antennas
from psc_cli.ms.dataset import MeasurementSet
from psc_cli.ms.metadata import Band
from psc_cli.ms.tables import CASACORE, open_table
from psc_cli.solutions.types import SLOT, Layer, Solutions

_KINDS = "G Jones", "T Jones", "B Jones"
_ALWAYS = 1e10  # seconds either side of a solution that holds at all times
_TIE = 1e-4  # seconds: midway between two solutions CASA takes the earlier, and TIME is noisy in its last digits


def is_caltable(path: Path) -> bool:
    """Whether the table at `path` is a CASA calibration table, of any kind."""
    info = path / "table.info"
    return info.is_file() and info.read_text(errors="replace").startswith("Type = Calibration")


def read_caltable(path: Path, ms: MeasurementSet) -> Solutions:
    """The gains, under the table's own antennas and fields. `ms` supplies the feeds and the windows' full widths."""
    with (
        CASACORE,
        open_table(path) as table,
        open_table(path / "FIELD") as fields,
        open_table(path / "SPECTRAL_WINDOW") as windows,
    ):
        kind = table.info()["subType"]
        if kind not in _KINDS or "CPARAM" not in table.colnames():
            raise PscError(
                f"{path} is a CASA table of kind '{kind}', and psc reads only G, T and B: "
                "apply it with CASA's applycal, and give psc --data-column CORRECTED_DATA"
            )
        if not table.nrows():
            raise PscError(f"{path} holds no solutions: check the CASA task that wrote it")
        antennas, spws, layers = read_antennas(path).names, table.getcol("SPECTRAL_WINDOW_ID"), []
        for spw in np.unique(spws).tolist():
            centres, half = windows.getcell("CHAN_FREQ", spw), np.abs(windows.getcell("CHAN_WIDTH", spw)) / 2
            edges = np.stack([centres - half, centres + half], axis=1)
            band = None if kind == "B Jones" else _home(ms, spw, centres.mean())
            if band and len(edges) == 1:  # a gain solved on some channels serves its whole window
                edges = np.array([[min(edges[0, 0], band.edges()[0]), max(edges[0, 1], band.edges()[1])]])
            with table.selectrows(np.flatnonzero(spws == spw)) as rows:
                if len(rows.getcell("CPARAM", 0)) != len(edges):
                    raise PscError(f"{path} disagrees with its own channels in spectral window {spw}: solve it again")
                layers.append(_layer(rows, band.spw if band else spw, edges, len(antennas), kind == "B Jones"))
        centres = [fields.getcell("PHASE_DIR", row)[0].tolist() for row in range(fields.nrows())]
        directions = tuple((name, ra, dec) for name, (ra, dec) in zip(fields.getcol("NAME"), centres, strict=True))
    return Solutions(antennas, ms.bands[0].feeds, directions, Layer.join(layers), provenance={"casa": kind})


def _home(ms: MeasurementSet, spw: int, frequency: float) -> Band | None:
    """The set's band that holds a frequency: that of window `spw` if it does, else the one best centred on it."""
    holding = [band for band in ms.metadata.bands if band.edges()[0] <= frequency <= band.edges()[1]]
    return min(holding, key=lambda band: (band.spw != spw, abs(sum(band.edges()) / 2 - frequency)), default=None)


def _layer(rows: Table, spw: int, edges: np.ndarray, antennas: int, bandpass: bool) -> Layer:
    """The rows of one spectral window, as a slot for each time and each channel of `edges` (channel, 2)."""
    stamps, stamp_of = np.unique(np.stack([rows.getcol("TIME"), rows.getcol("FIELD_ID")]), axis=1, return_inverse=True)
    times, fields = stamps[0, :, None] + _TIE, stamps[1, :, None]
    # Slots of one length keep CASA's meaning of `nearest` and `linear`, which look at TIME alone.
    reach = _ALWAYS if bandpass or len(times) == 1 else rows.getcol("INTERVAL").max() / 2
    slots = np.zeros((len(times), len(edges)), SLOT)
    slots["field"], slots["spw"], slots["start"], slots["end"] = fields, spw, times - reach, times + reach
    slots["low"], slots["high"] = edges.T

    def gridded(column: str, missing: complex) -> np.ndarray:
        values = np.full((*slots.shape, antennas, 2), missing)
        values[stamp_of.ravel(), :, rows.getcol("ANTENNA1")] = rows.getcol(column)
        return values.reshape(-1, antennas, 2)

    return Layer(slots.ravel(), gridded("CPARAM", 1 + 0j), gridded("PARAMERR", np.inf), gridded("FLAG", True))
