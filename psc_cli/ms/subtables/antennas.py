"""The ANTENNA table, and the receptors' angles from FEED."""

import re
from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from psc_cli.errors import PscError
from psc_cli.measures import geometry
from psc_cli.ms.disk.tables import is_table, open_table
from psc_cli.ms.subtables import mounts

_GROUND = 6.3e6, 6.4e6  # metres from the Earth's centre


@dataclass(frozen=True)
class Antennas:
    """Unique names, ITRF positions (antenna, 3) and diameters in metres, and mounts in lower case.

    placeholders: the antennas with no position on the Earth, which have been given that of the array's middle.
    receptors: the angle of the X or R receptor on the dish, by antenna and spectral window (-1 for all).
    clock: the seconds by which the set's times are ahead of UTC.
    """

    names: tuple[str, ...]
    stations: tuple[str, ...]
    positions: np.ndarray
    diameters: np.ndarray
    mounts: tuple[str, ...]
    placeholders: tuple[int, ...] = ()
    receptors: dict[tuple[int, int], float] = field(default_factory=dict)
    clock: float = 0.0

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def given_names(self) -> tuple[str, ...]:
        """The names as ANTENNA has them. An antenna that was moved has a row for each place, under one name."""
        return tuple(map(given_name, self.names))

    @cached_property
    def _zeniths(self) -> np.ndarray:
        return geometry.zeniths(self.positions)

    @cached_property
    def _fixed_axes(self) -> np.ndarray:
        return mounts.fixed_axes(self.mounts, self._zeniths)

    def dish_angles(self, times: np.ndarray, axes: np.ndarray) -> np.ndarray:
        """The angle q (time, antenna) by which each dish is turned on the sky when it points along `axes`."""
        turning = [mount != "equatorial" for mount in self.mounts]
        return np.where(turning, geometry.position_angles(times - self.clock, self._fixed_axes, axes), 0)

    def feed_angles(self, times: np.ndarray, axes: np.ndarray, spw: int) -> np.ndarray:
        """The position angle (time, antenna) of each X or R receptor."""
        receptor_angles = [self.receptors.get((k, spw), self.receptors.get((k, -1), 0.0)) for k in range(len(self))]
        mirrors = mounts.mirror_angles(self.mounts, self._zeniths, times - self.clock, axes[2])
        return self.dish_angles(times, axes) + mirrors + receptor_angles

    def require_angles(self, used: np.ndarray) -> None:
        """Refuse if it is not known how one of the `used` antennas is turned on the sky."""
        for antenna in used:
            name = self.names[antenna]
            mount = self.mounts[antenna]
            if mount not in mounts.KNOWN:
                raise PscError(
                    f"antenna {name} has the mount '{mount}', so psc cannot tell how it turns on the sky: leave it out "
                    f"with --antenna, use --beam none without --parang, or set MOUNT to any of "
                    f"{', '.join(mounts.KNOWN)}"
                )
            if mount != "equatorial" and len(self.placeholders) == len(self):
                raise PscError(
                    "no antenna has a position on the Earth, so the parallactic angle is unknown: "
                    "put ITRF positions in the ANTENNA table, or use --beam none without --parang"
                )


def given_name(name: str) -> str:
    """One of `Antennas.names`, without the row number that made it unique."""
    return re.sub(r"#\d+$", "", name)


def read_antennas(path: Path) -> Antennas:
    """The antennas of the set, or calibration table, whose subtables lie in `path`."""
    with open_table(path / "ANTENNA") as table:
        if not table.nrows():
            raise PscError(f"{path} has an empty ANTENNA table: restore the set from its source")
        names = [name.strip() for name in table.getcol("NAME")]
        stations = tuple(table.getcol("STATION"))
        positions = np.nan_to_num(table.getcol("POSITION"), posinf=0, neginf=0)
        diameters = table.getcol("DISH_DIAMETER")
        kinds = list(map(mounts.standard_name, table.getcol("MOUNT")))
    radii = np.linalg.norm(positions, axis=1)
    real = (radii > _GROUND[0]) & (radii < _GROUND[1])
    placeholders = np.flatnonzero(~real).tolist()
    if real.any():
        middle = np.linalg.norm(positions - np.median(positions[real], axis=0), axis=1)
        typical = int(np.where(real, middle, np.inf).argmin())
        for row in placeholders:
            positions[row] = positions[typical]
            kinds[row] = kinds[row] or kinds[typical]
            diameters[row] = diameters[row] if diameters[row] > 0 else diameters[typical]
    everyone = Counter(names)
    located = Counter(name for name, is_real in zip(names, real, strict=True) if is_real)
    unique = tuple(
        name if name and (located if real[row] else everyone)[name] == 1 else f"{name}#{row}"
        for row, name in enumerate(names)
    )
    return Antennas(unique, stations, positions, diameters, tuple(kinds), tuple(placeholders))


def read_receptors(path: Path) -> dict[tuple[int, int], float]:
    """`Antennas.receptors`, from the first FEED row of each antenna and spectral window."""
    if not is_table(path / "FEED"):
        return {}
    angles: dict[tuple[int, int], float] = {}
    with open_table(path / "FEED") as table:
        keys = zip(table.getcol("ANTENNA_ID").tolist(), table.getcol("SPECTRAL_WINDOW_ID").tolist(), strict=True)
        for row, key in enumerate(keys):
            if key not in angles and all(table.iscelldefined(c, row) for c in ("RECEPTOR_ANGLE", "POLARIZATION_TYPE")):
                receptors = zip(
                    table.getcell("POLARIZATION_TYPE", row), table.getcell("RECEPTOR_ANGLE", row), strict=False
                )
                angles[key] = next(
                    (float(a) for hand, a in receptors if hand.upper() in ("X", "R") and np.isfinite(a)), 0.0
                )
    return angles
