"""From `--sky` values to the components that each field sees."""

import errno
import glob
import hashlib
import os
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path

import numpy as np

from psc_cli import log
from psc_cli.errors import PscError, UsageError
from psc_cli.measures import geometry
from psc_cli.measures.units import quantity
from psc_cli.running.files import checksum
from psc_cli.running.guard import note_input
from psc_cli.sky.corrections import Corrections
from psc_cli.sky.coverage import Coverage
from psc_cli.sky.formats.images.planes import read_images
from psc_cli.sky.formats.images.series import Files, matches, models
from psc_cli.sky.formats.lists.choose import read_list
from psc_cli.sky.model import Catalogue, Part, Sources


@dataclass(frozen=True)
class Sky:
    """Components from files, and the flux of a point at each field's phase centre.

    `only` maps the number of a part to the fields that see it; other parts are seen by all.
    With a `coverage`, each field sees only those sources of a catalogue that are near it.
    The first `fixed` parts are never refitted.
    """

    parts: tuple[Part, ...]
    central_flux: float = 0.0
    only: dict[int, list[int]] = field(default_factory=dict)
    coverage: Coverage | None = None
    fixed: int = 0

    def sees(self, field_id: int, part: int) -> bool:
        return field_id in self.only.get(part, [field_id])

    def near(self, field_id: int, part: int) -> np.ndarray | None:
        """Which components of a part the field sees; None for all of them."""
        components = self.parts[part]
        if not self.sees(field_id, part):
            return np.zeros(len(components), bool)
        return self.coverage.seen(components, field_id) if self.coverage and isinstance(components, Catalogue) else None

    def brightest(self, count: int, frequency: float) -> "Sky":
        """With only that many components of each part."""

        def cut(part: Part) -> Part:
            flux = np.abs(part.flux(np.array([frequency]))[0])
            some = np.sort(flux[:: 1 + len(flux) // (16 * count)])  # a quick floor, as there may be millions
            candidates = np.flatnonzero(flux >= some[-min(count, len(some))])
            order = np.argpartition(-flux[candidates], min(count, len(candidates) - 1))
            return part.take(np.sort(candidates[order[:count]]))

        return replace(self, parts=tuple(map(cut, self.parts)))

    def power(self, frequency: float) -> float:
        """The sum of the squared fluxes."""
        return self.central_flux**2 + sum(float((part.flux(np.array([frequency])) ** 2).sum()) for part in self.parts)

    def for_field(self, field_id: int, phase_axes: np.ndarray, corrections: Corrections | None = None) -> list[Part]:
        parts = []
        for number, part in enumerate(self.parts):
            if len(part) and ((near := self.near(field_id, number)) is None or near.any()):
                part = corrections.applied(number, part) if corrections else part
                parts.append(part if near is None else part.take(near))
        central = Sources.points(*geometry.angles(phase_axes[2:]), np.array([self.central_flux]))
        return [*parts, central] if self.central_flux else parts


def load_sky(
    names: Sequence[str],
    by_field: Sequence[tuple[list[int], str]] = (),
    coverage: Coverage | None = None,
    skip_bad_rows: bool = False,
) -> Sky:
    """Read every model: a path, a pattern, or `point[:JY]`. Those `by_field` come with the fields that see them."""
    if not names and not by_field:
        raise UsageError("no sky model: give --sky FILE, or --sky point for a point source at the phase centre")
    parts = read_parts(
        *(Path(name) for name in names if not _is_point(name)), coverage=coverage, skip_bad_rows=skip_bad_rows
    )
    only: dict[int, list[int]] = {}
    seen_by_all = {_identity(files) for name in names for files in model_files(name)}
    seen = defaultdict[Files, set[int]](set)
    for fields, name in by_field:
        for files in _noted(models(_existing(Path(name)))):
            new = [field for field in fields if field not in seen[_identity(files)]]
            seen[_identity(files)].update(new)
            for part in _read(files, coverage, skip_bad_rows) if new and _identity(files) not in seen_by_all else ():
                only[len(parts)] = new
                parts = (*parts, part)
    return Sky(parts, sum(_point_flux(name) for name in names if _is_point(name)), only, coverage)


def read_parts(*names: Path, coverage: Coverage | None = None, skip_bad_rows: bool = False) -> tuple[Part, ...]:
    """Read the models that the names stand for, each once. One file of a series stands for all of it."""
    paths = [path for name in names for path in _existing(name)]
    return tuple(part for files in _noted(models(paths)) for part in _read(files, coverage, skip_bad_rows))


def model_files(name: str) -> list[Files]:
    """The files of each model that a name stands for."""
    return [] if _is_point(name) else _noted(models(_existing(Path(name))))


def _noted(models: list[Files]) -> list[Files]:
    for path in chain.from_iterable(models):
        note_input(path)
    return models


def _existing(name: Path) -> list[Path]:
    if not (matched := matches(name)):
        raise PscError(f"the sky model {name} does not exist: check the path")
    return matched


def _identity(files: Files) -> Files:
    return tuple(path.resolve() for path in files)


def describe(name: str) -> dict[str, str]:
    """What a solution table records of a model: a name that holds from any folder, and a checksum of all its files."""
    if _is_point(name):
        return {"name": name, "sha256": ""}
    if not (paths := matches(Path(name))):
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), name)
    sums = [checksum(file) for files in models(paths) for path in files for file in _contents(path)]
    total = sums[0] if len(sums) == 1 else hashlib.sha256("".join(sums).encode()).hexdigest()
    return {"name": absolute_name(name), "sha256": total}


def stored_bytes(name: str) -> int:
    """The size of all of a model's files."""
    return sum(file.stat().st_size for files in model_files(name) for path in files for file in _contents(path))


def absolute_name(name: str) -> str:
    """A name for the same model that holds from any folder."""
    absolute = Path(name).absolute()
    return name if _is_point(name) else str(absolute if matches(absolute) else Path(glob.escape(os.getcwd()), name))


def _read(files: Files, coverage: Coverage | None, skip_bad_rows: bool) -> tuple[Part, ...]:
    if len(files) > 1:
        log.info("sky model: %d files, from %s to %s", len(files), files[0], files[-1].name)
    if (first := read_list(files[0], skip_bad_rows)) is None:
        return read_images(files)
    if len(files) > 1:
        raise PscError(f"{files[0]} is a list, but is named as one of a series of images: rename it")
    return (_cut(files[0], first, coverage) if coverage and isinstance(first, Catalogue) else first,)


def _cut(path: Path, catalogue: Catalogue, coverage: Coverage) -> Catalogue:
    near = coverage.cut(catalogue)
    radius = f"{np.degrees(coverage.radius):.3g} degrees"
    if not len(near):
        raise PscError(f"{path} has no source within {radius} of any field: give a catalogue that covers them")
    if cut := len(catalogue) - len(near):
        log.info("%s: cut %d of %d sources, as over %s from every field", path, cut, len(catalogue), radius)
    return near


def _contents(path: Path) -> list[Path]:
    """A file, or the files of a table apart from its locks and logs, which change when it is read."""
    if not path.is_dir():
        return [path]
    entries = (entry for entry in sorted(path.iterdir()) if entry.name not in ("table.lock", "logtable"))
    return [file for entry in entries if entry.is_dir() or entry.name.startswith("table.") for file in _contents(entry)]


def _is_point(name: str) -> bool:
    return name.partition(":")[0] == "point"


def _point_flux(name: str) -> float:
    flux = name.partition(":")[2] or "1"
    return quantity(flux if flux.lower().endswith("jy") else flux + "Jy", "flux density")
