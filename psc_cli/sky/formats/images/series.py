"""Which files make up a model: imagers spread one over Taylor terms, channels and Stokes parameters."""

import glob
import re
from collections.abc import Iterable
from pathlib import Path

from psc_cli import log
from psc_cli.errors import PscError

Files = tuple[Path, ...]

_FITS = r"\.(?i:fits)(?:\.gz)?"
_TAYLOR = re.compile(rf"(?P<stem>.+)[._-]tt(?P<term>\d+)(?P<ending>(?:{_FITS})?)")
_WSCLEAN = re.compile(
    rf"(?P<stem>.+?)(?:-(?P<channel>\d{{4,5}}|MFS))?(?:-(?P<stokes>[IQUV]|RR|LL|XX|YY))?-model(?P<ending>(?:-f?pb)?{_FITS})"
)
_AFTER_PREFIX = (".tt0", ".model.tt0", ".tt0.fits", ".model.tt0.fits", ".tt0.fits.gz", ".model.tt0.fits.gz")


def taylor_term(path: Path) -> int | None:
    """The order of the term that a file is named as."""
    match = _TAYLOR.fullmatch(path.name)
    return int(match["term"]) if match else None


def matches(name: Path) -> list[Path]:
    """The paths that a name stands for: itself, the first Taylor term that it is a prefix of, or a glob's matches."""
    for ending in ("", *_AFTER_PREFIX):
        if (path := Path(f"{name}{ending}")).exists():
            return [path]
    return sorted(map(Path, glob.glob(str(name))))


def models(paths: Iterable[Path]) -> list[Files]:
    """The files of each distinct model that the paths belong to."""
    by_files: dict[frozenset[Path], Files] = {}
    for path in paths:
        if not any(path in files for files in by_files.values()):
            files = _series(path)
            by_files.setdefault(frozenset(file.resolve() for file in files), files)
    runs: dict[tuple, Files] = {}
    for files in sorted(by_files.values(), key=_is_band_average):
        first = runs.setdefault(_run(files[0]), files)
        if first is files:
            continue
        if not _is_band_average(files) or _is_band_average(first):
            raise PscError(f"{first[0]} and {files[0]} are two versions of one model: give only one of them")
        log.debug("leaving out %s: it is the average of the channel images", files[0])
    return [files for files in by_files.values() if files in runs.values()]


def _parse(path: Path) -> dict[str, str]:
    match = _TAYLOR.fullmatch(path.name) or _WSCLEAN.fullmatch(path.name)
    return match.groupdict("") if match else {}


def _is_band_average(files: Files) -> bool:
    return _parse(files[0]).get("channel") == "MFS"


def _pattern(path: Path) -> dict[str, str]:
    """A name's fields, without the values that change along a series."""
    fields = _parse(path)
    return fields | {key: "*" for key in ("term", "channel", "stokes") if fields.get(key) not in (None, "", "MFS")}


def _run(path: Path) -> tuple:
    """What all the versions of one model share: with and without beam correction, zipped, exported or averaged."""
    fields = _parse(path)
    return (path.parent.resolve(), fields["stem"], "term" in fields, bool(fields.get("channel"))) if fields else (path,)


def _series(path: Path) -> Files:
    if not (pattern := _pattern(path)):
        return (path,)
    files = (entry for entry in path.parent.iterdir() if _pattern(entry) == pattern)
    return tuple(sorted(files, key=lambda file: (len(file.name), file.name)))
