"""From `--sky` values to the components that each field sees."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from psc_cli import geometry
from psc_cli.errors import PscError, UsageError
from psc_cli.files import checksum
from psc_cli.sky.bbs import read_bbs
from psc_cli.sky.model import Part, Sources
from psc_cli.units import quantity


@dataclass(frozen=True)
class Sky:
    """Components from files, and the flux of a point at each field's phase centre."""

    parts: tuple[Part, ...]
    central_flux: float = 0.0

    def for_field(self, phase_axes: np.ndarray) -> tuple[Part, ...]:
        if not self.central_flux:
            return self.parts
        return *self.parts, Sources.points(*geometry.angles(phase_axes[2:]), np.array([self.central_flux]))


def load_sky(names: Sequence[str]) -> Sky:
    """Read every model: a path, or `point[:JY]`."""
    if not names:
        raise UsageError("no sky model: give --sky FILE, or --sky point for a point source at the phase centre")
    parts = tuple(part for name in names if not _is_point(name) for part in read_parts(Path(name)))
    return Sky(parts, sum(_point_flux(name) for name in names if _is_point(name)))


def read_parts(path: Path) -> tuple[Part, ...]:
    """Read one model."""
    if not path.exists():
        raise PscError(f"the sky model {path} does not exist: check the path")
    return (read_bbs(path),)


def describe(name: str) -> dict[str, str]:
    """What a solution table records of a model: a name that holds from any folder, and a checksum."""
    if _is_point(name):
        return {"name": name, "sha256": ""}
    return {"name": str(Path(name).absolute()), "sha256": checksum(Path(name))}


def _is_point(name: str) -> bool:
    return name.partition(":")[0] == "point"


def _point_flux(name: str) -> float:
    flux = name.partition(":")[2] or "1"
    return quantity(flux if flux.lower().endswith("jy") else flux + "Jy", "flux density")
