"""What a Measurement Set's subtables say about its antennas, fields and bands."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import erfa
import numpy as np
from casacore.tables import table as Table

from psc_cli.errors import PscError
from psc_cli.measures.units import DAY
from psc_cli.ms.disk.tables import is_table, open_table
from psc_cli.ms.subtables import askap
from psc_cli.ms.subtables.antennas import Antennas, read_antennas, read_receptors
from psc_cli.ms.subtables.fields import Field, read_fields
from psc_cli.ms.subtables.frames import frame_of

__all__ = ["CORRELATIONS", "Antennas", "Band", "Field", "Metadata", "read_metadata"]

CORRELATIONS = {1: "I", 5: "RR", 6: "RL", 7: "LR", 8: "LL", 9: "XX", 10: "XY", 11: "YX", 12: "YY"}
HAND = {"R": 0, "X": 0, "I": 0, "L": 1, "Y": 1}
_STATION_NAMES = re.compile(r"LOFAR|AARTFAAC|NENUFAR|MWA|(OVRO.?)?LWA|SKA1?.?LOW|AAVS|EDA\d?$", re.IGNORECASE)
_STATION_TABLES = "LOFAR_ANTENNA_FIELD", "MWA_TILE_POINTING", "PHASED_ARRAY"


@dataclass(frozen=True)
class Band:
    """One DATA_DESCRIPTION row: channel centres and widths in Hz, and correlations (`RR`, `XY`, `I`) in file order.

    name, reference: the window's NAME and REF_FREQUENCY. resolution: its RESOLUTION, in channel widths.
    together: the `edges` of every band that was observed at the same time, itself included.
    """

    id: int
    spw: int
    frequencies: np.ndarray
    widths: np.ndarray
    correlations: tuple[str, ...]
    name: str = ""
    reference: float = 0.0
    resolution: float = 1.0
    together: tuple[tuple[float, float], ...] = ()

    @property
    def hands(self) -> np.ndarray:
        """For each correlation, the hand (0 for R or X, 1 for L or Y) of its first and second antenna."""
        return np.array([[HAND[name[0]], HAND[name[-1]]] for name in self.correlations])

    @property
    def parallel(self) -> np.ndarray:
        """The indices of the correlations of like hands."""
        return np.flatnonzero(self.hands[:, 0] == self.hands[:, 1])

    @property
    def feeds(self) -> str:
        """`RL`, `XY`, or `I` for data that hold Stokes I alone."""
        return next(feeds for feeds in ("RL", "XY", "I") if self.correlations[0][0] in feeds)

    def edges(self, channels: slice = slice(None)) -> tuple[float, float]:
        """The lowest and highest frequency that the channels cover."""
        centres = self.frequencies[channels]
        half = self.widths[channels] / 2
        return float((centres - half).min()), float((centres + half).max())


@dataclass(frozen=True)
class Metadata:
    """Everything but the main table. `fields` and `bands` are indexed by FIELD_ID and DATA_DESC_ID."""

    telescope: str
    antennas: Antennas
    fields: tuple[Field, ...]
    bands: tuple[Band, ...]
    is_aperture_array: bool = False


def read_metadata(path: Path, main: Table, runs: np.ndarray, pairs: np.ndarray) -> Metadata:
    """Read the subtables in `path`, for a `main` table with those runs and pairs of antennas."""
    telescope = _read_telescope(path)
    antennas = read_antennas(path)
    bands = _read_bands(path)
    with open_table(path / "FIELD") as table:
        counts = {"FIELD": table.nrows(), "DATA_DESCRIPTION": len(bands), "ANTENNA": len(antennas)}
    for (name, count), used in zip(counts.items(), (runs["field"], runs["band"], pairs), strict=True):
        if used.min() < 0 or used.max() >= count:
            raise PscError(f"{path} refers to rows that its {name} table lacks: restore the set from a copy")
    antennas = replace(antennas, receptors=read_receptors(path), clock=_clock(main, runs["time"][0]))
    fields = read_fields(path, main, runs, antennas)
    if telescope.upper() == "ASKAP":
        fields = askap.beam_fields(path, main, runs, fields, antennas)
        antennas = askap.rolled(antennas)
    stations = bool(_STATION_NAMES.match(telescope)) or set(antennas.mounts) == {"phased"} or _lists_elements(path)
    return Metadata(telescope, antennas, fields, _with_company(bands, runs), stations)


def _with_company(bands: tuple[Band, ...], runs: np.ndarray) -> tuple[Band, ...]:
    numbers, first = np.unique(runs["band"], return_index=True)
    edges = [band.edges() for band in bands]
    together: dict[int, tuple[tuple[float, float], ...]] = {}
    starts, start_of = np.unique(runs["time"][first], return_inverse=True)
    for k, time in enumerate(starts):
        present = np.unique(runs["band"][np.abs(runs["time"] - time) <= runs["interval"] / 2 + 1e-3])
        together |= dict.fromkeys(numbers[start_of == k].tolist(), tuple(edges[number] for number in present))
    return tuple(replace(band, together=together.get(band.id, ())) for band in bands)


def _read_telescope(path: Path) -> str:
    if not is_table(path / "OBSERVATION"):
        return ""
    with open_table(path / "OBSERVATION") as table:
        return table.getcell("TELESCOPE_NAME", 0).strip() if table.nrows() else ""


def _lists_elements(path: Path) -> bool:
    for name in _STATION_TABLES:
        if is_table(path / name):
            with open_table(path / name) as table:
                if table.nrows():
                    return True
    return False


def _clock(main: Table, time: float) -> float:
    """TIME minus UTC, in seconds."""
    if frame_of(main, "TIME", default="UTC") not in ("TAI", "IAT"):
        return 0.0
    # The ufunc does not warn of years beyond its table of leap seconds.
    return float(erfa.ufunc.dat(*erfa.jd2cal(erfa.DJM0, time / DAY))[0])


def _read_bands(path: Path) -> tuple[Band, ...]:
    with (
        open_table(path / "DATA_DESCRIPTION") as descriptions,
        open_table(path / "SPECTRAL_WINDOW") as windows,
        open_table(path / "POLARIZATION") as polarisations,
    ):
        bands = []
        for row in range(descriptions.nrows()):
            spw, kind = (descriptions.getcell(name, row) for name in ("SPECTRAL_WINDOW_ID", "POLARIZATION_ID"))
            if not (0 <= spw < windows.nrows() and 0 <= kind < polarisations.nrows()):
                raise PscError(
                    f"DATA_DESCRIPTION of {path} refers to a spectral window or polarisation that the set lacks: "
                    "restore it from a copy"
                )
            names = tuple(CORRELATIONS.get(code, "?") for code in polarisations.getcell("CORR_TYPE", kind))
            frequencies = windows.getcell("CHAN_FREQ", spw)
            widths = _widths(windows, spw, frequencies)
            name, reference, resolution = (
                windows.getcell(column, spw)
                if column in windows.colnames() and windows.iscelldefined(column, spw)
                else 0
                for column in ("NAME", "REF_FREQUENCY", "RESOLUTION")
            )
            described = float(reference or frequencies.mean()), float(np.abs(resolution).mean() / widths.mean() or 1)
            bands.append(Band(row, spw, frequencies, widths, names, str(name or ""), *described))
        return tuple(bands)


def _widths(windows: Table, spw: int, frequencies: np.ndarray) -> np.ndarray:
    """CHAN_WIDTH or, where that is zero, the channels' spacing, the window's bandwidth, or at last 1 Hz."""
    widths = np.abs(windows.getcell("CHAN_WIDTH", spw)) if windows.iscelldefined("CHAN_WIDTH", spw) else np.zeros(1)
    spacing = np.median(np.abs(np.diff(frequencies))) if len(frequencies) > 1 else 0.0
    guess = next(width for width in (spacing, abs(windows.getcell("TOTAL_BANDWIDTH", spw)), 1.0) if width > 0)
    return np.where(widths > 0, widths, np.full(len(frequencies), guess))
