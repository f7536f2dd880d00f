"""CASA's G, T and B calibration tables, read as solutions."""

from pathlib import Path

import numpy as np
from casacore.tables import table as Table

from psc_cli import log
from psc_cli.errors import PscError
from psc_cli.ms.dataset import MeasurementSet
from psc_cli.ms.disk.tables import CASACORE, open_table
from psc_cli.ms.subtables.antennas import read_antennas
from psc_cli.ms.subtables.metadata import Band
from psc_cli.solutions.lookup import nearest_present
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
        antennas = read_antennas(path).names
        spws = table.getcol("SPECTRAL_WINDOW_ID")
        layers = []
        solved = np.unique(spws).tolist()
        for spw in solved:
            with table.selectrows(np.flatnonzero(spws == spw)) as rows:
                if len(rows.getcell("CPARAM", 0)) != len(_edges(windows, spw)):
                    raise PscError(f"{path} disagrees with its own channels in spectral window {spw}: solve it again")
                combined = _combined(ms, windows, spw, solved)
                if combined and kind == "B Jones":
                    raise PscError(f"{path} is a bandpass solved with combine='spw': apply it with CASA's applycal")
                if combined:
                    log.info("%s was solved with combine='spw', and serves its windows %s", path, list(combined))
                for number, edges in (combined or {spw: _edges(windows, spw)}).items():
                    band = None if kind == "B Jones" else _home(ms, number, edges.mean())
                    if band and len(edges) == 1:  # a gain solved on some channels serves its whole window
                        edges = np.array([[min(edges[0, 0], band.edges()[0]), max(edges[0, 1], band.edges()[1])]])
                    layers.append(_layer(rows, band.spw if band else number, edges, len(antennas), kind == "B Jones"))
        centres = [fields.getcell("PHASE_DIR", row)[0].tolist() for row in range(fields.nrows())]
        directions = tuple((name, ra, dec) for name, (ra, dec) in zip(fields.getcol("NAME"), centres, strict=True))
    return Solutions(antennas, ms.bands[0].feeds, directions, Layer.join(layers), provenance={"casa": kind})


def _edges(windows: Table, spw: int) -> np.ndarray:
    """(channel, 2)."""
    centres = windows.getcell("CHAN_FREQ", spw)
    half = np.abs(windows.getcell("CHAN_WIDTH", spw)) / 2
    return np.stack([centres - half, centres + half], axis=1)


def _combined(ms: MeasurementSet, windows: Table, spw: int, solved: list[int]) -> dict[int, np.ndarray]:
    """The windows, with their edges (1, 2), that `combine='spw'` has filed under `spw`; none if it has not.

    CASA moves that window to the mean frequency of them all, and leaves its REF_FREQUENCY and the other windows alone.
    """
    stop = min([number for number in solved if number > spw], default=windows.nrows())
    ranges = {
        window: np.array([[(edges := _edges(windows, window)).min(), edges.max()]]) for window in range(spw, stop)
    }
    ((low, high),) = ranges[spw]
    reference = windows.getcell("REF_FREQUENCY", spw)
    same = [band for band in ms.metadata.bands if abs(band.reference - reference) < 1]
    if home := min(same, key=lambda band: band.spw != spw, default=None):
        ranges[spw] = np.array([home.edges()])
        moved = max(home.edges()[0] - low, high - home.edges()[1]) > 0.2 * (high - low) < np.ptp(ranges[spw]) / 4
    else:
        ranges[spw] = reference + np.array([[-0.5, 0.5]]) * (high - low)
        overlaps = [
            min(high, frequencies.max()) - max(low, frequencies.min()) for frequencies in list(ranges.values())[1:]
        ]
        moved = abs((low + high) / 2 - reference) > 0.45 * (high - low) < 2 * max(overlaps, default=0)
    if not moved or len(ranges) == 1:
        return {}
    means = np.cumsum([frequencies.mean() for frequencies in ranges.values()]) / np.arange(1, len(ranges) + 1)
    return dict(list(ranges.items())[: 2 + int(np.abs(means[1:] - (low + high) / 2).argmin())])


def _home(ms: MeasurementSet, spw: int, frequency: float) -> Band | None:
    """The set's band that holds a frequency: that of window `spw` if it does, else the one best centred on it."""
    holding = [band for band in ms.metadata.bands if band.edges()[0] <= frequency <= band.edges()[1]]
    return min(holding, key=lambda band: (band.spw != spw, abs(sum(band.edges()) / 2 - frequency)), default=None)


def _layer(rows: Table, spw: int, edges: np.ndarray, antennas: int, bandpass: bool) -> Layer:
    """The rows of one spectral window, as a slot for each time and each channel of `edges` (channel, 2)."""
    stamps, stamp_of = np.unique(np.stack([rows.getcol("TIME"), rows.getcol("FIELD_ID")]), axis=1, return_inverse=True)
    times = stamps[0, :, None] + _TIE
    fields = stamps[1, :, None]
    # Slots of one length keep CASA's meaning of `nearest` and `linear`, which look at TIME alone.
    reach = _ALWAYS if bandpass or len(times) == 1 else rows.getcol("INTERVAL").max() / 2
    slots = np.zeros((len(times), len(edges)), SLOT)
    slots["field"] = fields
    slots["spw"] = spw
    slots["start"] = times - reach
    slots["end"] = times + reach
    slots["low"], slots["high"] = edges.T

    # Antennas of different subarrays have rows at different times, and CASA looks each one up among its own.
    present = np.zeros((len(times), antennas), bool)
    present[stamp_of.ravel(), rows.getcol("ANTENNA1")] = True
    source = nearest_present(times[:, 0], present)

    def gridded(column: str, missing: complex) -> np.ndarray:
        values = np.full((*slots.shape, antennas, 2), missing)
        values[stamp_of.ravel(), :, rows.getcol("ANTENNA1")] = rows.getcol(column)
        return values[source, :, np.arange(antennas)].swapaxes(1, 2).reshape(-1, antennas, 2)

    return Layer(slots.ravel(), gridded("CPARAM", 1 + 0j), gridded("PARAMERR", np.inf), gridded("FLAG", True))
