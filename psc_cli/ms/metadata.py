"""What a Measurement Set's subtables say about its antennas, fields and bands."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from psc_cli import geometry
from psc_cli.errors import PscError
from psc_cli.ms.tables import open_table

CORRELATIONS = {1: "I", 5: "RR", 6: "RL", 7: "LR", 8: "LL", 9: "XX", 10: "XY", 11: "YX", 12: "YY"}
_HAND = {"R": 0, "X": 0, "I": 0, "L": 1, "Y": 1}


@dataclass(frozen=True)
class Antennas:
    """The ANTENNA table: unique names, ITRF positions (antenna, 3) and diameters in metres, lower-case mounts."""

    names: tuple[str, ...]
    stations: tuple[str, ...]
    positions: np.ndarray
    diameters: np.ndarray
    mounts: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def _zeniths(self) -> np.ndarray:
        return geometry.zeniths(self.positions)

    def dish_angles(self, times: np.ndarray, axes: np.ndarray) -> np.ndarray:
        """The angle q (time, antenna) by which each dish is turned on the sky when it points along `axes`."""
        turning = [not mount.startswith("equatorial") for mount in self.mounts]
        return geometry.position_angles(times, self._zeniths, axes) * turning

    def feed_angles(self, times: np.ndarray, axes: np.ndarray, feeds: str) -> np.ndarray:
        """The position angle (time, antenna) of each first receptor."""
        return self.dish_angles(times, axes)


@dataclass(frozen=True)
class Field:
    """A field's name and its two frames: rows east, north and outwards at the phase and at the pointing centre."""

    id: int
    name: str
    phase_axes: np.ndarray
    pointing_axes: np.ndarray


@dataclass(frozen=True)
class Band:
    """One DATA_DESCRIPTION row: channel centres and widths in Hz, and correlations (`RR`, `XY`, `I`) in file order."""

    id: int
    spw: int
    frequencies: np.ndarray
    widths: np.ndarray
    correlations: tuple[str, ...]

    @property
    def hands(self) -> np.ndarray:
        """For each correlation, the hand (0 for R or X, 1 for L or Y) of its first and second antenna."""
        return np.array([[_HAND[name[0]], _HAND[name[-1]]] for name in self.correlations])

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
        centres, half = self.frequencies[channels], self.widths[channels] / 2
        return float((centres - half).min()), float((centres + half).max())


@dataclass(frozen=True)
class Metadata:
    """Everything but the main table. `fields` and `bands` are indexed by FIELD_ID and DATA_DESC_ID."""

    telescope: str
    antennas: Antennas
    fields: tuple[Field, ...]
    bands: tuple[Band, ...]

    @property
    def is_aperture_array(self) -> bool:
        return self.telescope.upper() in ("LOFAR", "MWA")


def read_metadata(path: Path) -> Metadata:
    """Read the subtables of the set whose subtables lie in `path`."""
    with open_table(path / "OBSERVATION") as table:
        telescope = table.getcell("TELESCOPE_NAME", 0).strip() if table.nrows() else ""
    return Metadata(telescope, _read_antennas(path), _read_fields(path), _read_bands(path))


def _read_antennas(path: Path) -> Antennas:
    with open_table(path / "ANTENNA") as table:
        if not table.nrows():
            raise PscError(f"{path} has an empty ANTENNA table: restore the set from its source")
        names = [name.strip() for name in table.getcol("NAME")]
        return Antennas(
            tuple(name if name and names.count(name) == 1 else f"{name}#{row}" for row, name in enumerate(names)),
            tuple(table.getcol("STATION")),
            table.getcol("POSITION"),
            table.getcol("DISH_DIAMETER"),
            tuple(mount.strip().lower() for mount in table.getcol("MOUNT")),
        )


def _read_fields(path: Path) -> tuple[Field, ...]:
    with open_table(path / "FIELD") as table:
        return tuple(
            Field(
                row,
                table.getcell("NAME", row),
                geometry.tangent_axes(*table.getcell("PHASE_DIR", row)[0]),
                geometry.tangent_axes(*table.getcell("DELAY_DIR", row)[0]),
            )
            for row in range(table.nrows())
        )


def _read_bands(path: Path) -> tuple[Band, ...]:
    with (
        open_table(path / "DATA_DESCRIPTION") as descriptions,
        open_table(path / "SPECTRAL_WINDOW") as windows,
        open_table(path / "POLARIZATION") as polarisations,
    ):
        bands = []
        for row in range(descriptions.nrows()):
            spw = descriptions.getcell("SPECTRAL_WINDOW_ID", row)
            codes = polarisations.getcell("CORR_TYPE", descriptions.getcell("POLARIZATION_ID", row))
            frequencies, widths = windows.getcell("CHAN_FREQ", spw), np.abs(windows.getcell("CHAN_WIDTH", spw))
            bands.append(Band(row, spw, frequencies, widths, tuple(CORRELATIONS.get(code, "?") for code in codes)))
        return tuple(bands)
