"""Solved directions in the POINTING subtable.

The original lies inside the table that replaces it, so that one swap of folders does or undoes everything.
"""

import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path

import numpy as np
from casacore.tables import default_ms_subtable
from casacore.tables import table as Table

from psc_cli import log
from psc_cli.errors import PscError
from psc_cli.measures import geometry
from psc_cli.ms.dataset import MeasurementSet
from psc_cli.ms.disk.lockfile import write_lock
from psc_cli.ms.disk.tables import CASACORE, is_table, open_table
from psc_cli.ms.subtables.frames import frame_of
from psc_cli.running.files import replacing, set_aside
from psc_cli.running.locks import attempts
from psc_cli.solutions.exchange.tracks import Track
from psc_cli.solutions.table import attach

_ORIGINAL = "PSC_ORIGINAL"
_MARK = "PSC_EXPORT"  # a keyword: whether there was an original, and the antennas that it numbers


def write_pointing(ms: MeasurementSet, tracks: Sequence[Track], timeout: float = 0) -> None:
    """Replace POINTING with one row for each antenna and integration. The set must be open for writing."""
    with CASACORE, _alone(path := _location(ms), timeout):
        _check_frames(ms)
        mark = _mark(path)
        original = path / _ORIGINAL if mark else path
        mark = mark or {"had_original": is_table(path), "antennas": list(ms.metadata.antennas.names)}
        with replacing(path) as scratch, default_ms_subtable("POINTING", str(scratch)) as table:
            _fill(table, ms, tracks)
            table.putkeyword(_MARK, mark)
            if is_table(original):
                shutil.copytree(original, scratch / _ORIGINAL)
                table.putkeyword(_ORIGINAL, f"Table: {scratch / _ORIGINAL}")
        attach(ms, ms.path / "POINTING")


def restore_pointing(ms: MeasurementSet, timeout: float = 0) -> None:
    """Put back the POINTING that the set had before the first export, or none if it had none."""
    with CASACORE, _alone(path := _location(ms), timeout):
        mark = _mark(path)
        if not mark:
            raise PscError(f"psc has not replaced the POINTING table of {ms.path}: there is nothing to restore")
        if not mark["had_original"]:
            if "POINTING" in ms.table.keywordnames():
                ms.table.removekeyword("POINTING")
                ms.table.flush(recursive=False)
            shutil.rmtree(path)
        elif not is_table(path / _ORIGINAL) or tuple(mark["antennas"]) != ms.metadata.antennas.names:
            raise PscError(
                f"the original POINTING table is missing from {ms.path} or is for other antennas, as after a split: "
                "restore it in the parent set, and split again"
            )
        else:
            with replacing(path) as scratch:
                shutil.copytree(path / _ORIGINAL, scratch)


@contextmanager
def _alone(path: Path, timeout: float) -> Iterator[None]:
    """A process that merely has the table open would go on with the old files, and write their layout over the new."""
    for _ in attempts(timeout, f"{path} is open in another process: close it there, or raise --lock-timeout"):
        with write_lock(path, timeout) if is_table(path) else nullcontext() as lock:
            if not (lock and lock.shared):
                yield
                return


def _location(ms: MeasurementSet) -> Path:
    if ms.storage.parts:
        raise PscError(f"{ms.path} is a {ms.storage.kind} set, whose POINTING is not its own: export from a deep copy")
    path = (ms.path / "POINTING").resolve()
    if not path.is_relative_to(ms.path.resolve()):
        raise PscError(f"the POINTING table of {ms.path} is a link to {path}: replace the link with a copy")
    if not path.exists() and is_table(set_aside(path)):
        log.info("recovering POINTING from an interrupted export")
        set_aside(path).rename(path)
    if path.exists() and not is_table(path):
        raise PscError(f"{path} is not a casacore table: restore it from a copy, or move it out of the set")
    return path


def _mark(path: Path) -> dict | None:
    if not is_table(path):
        return None
    with open_table(path) as table:
        return table.getkeyword(_MARK) if _MARK in table.keywordnames() else None


def _check_frames(ms: MeasurementSet) -> None:
    """The directions are labelled J2000, which those of the fields must therefore be."""
    with open_table(ms.storage.subtables / "FIELD") as table:
        frames = {frame_of(table, "DELAY_DIR", field.id) for field in ms.fields}
    if others := sorted(frames - {"J2000", "ICRS"}):
        raise PscError(f"{ms.path} has fields in the frame {others[0]}: convert them to J2000 to export POINTING")


def _fill(table: Table, ms: MeasurementSet, tracks: Sequence[Track]) -> None:
    times, first = np.unique(ms.all_runs["time"], return_index=True)
    # A reader takes the first row whose interval holds its time, so intervals must not overlap.
    steps = np.diff(times, prepend=-np.inf, append=np.inf)
    intervals = np.minimum(ms.all_runs["interval"][first], np.minimum(steps[:-1], steps[1:]))
    stamps = np.concatenate([track.times for track in tracks])
    order = np.argsort(stamps, kind="stable")
    count = len(ms.active)
    owners = np.repeat(np.arange(len(tracks)), [len(track.times) for track in tracks])[order].repeat(count)
    directions = np.concatenate([track.directions[:, ms.active] for track in tracks])[order].reshape(-1, 3)
    targets = np.array([track.field.pointing_axes[2] for track in tracks])[owners]
    stamps = stamps[order].repeat(count)
    cells = {
        "ANTENNA_ID": np.tile(ms.active, len(order)).astype(np.int32),
        "TIME": stamps,
        "TIME_ORIGIN": stamps,
        "INTERVAL": intervals[np.searchsorted(times, stamps)],
        "NAME": [tracks[owner].field.name for owner in owners.tolist()],
        "NUM_POLY": np.zeros(len(stamps), np.int32),
        "TRACKING": np.ones(len(stamps), bool),
    }
    for name, vectors in ("DIRECTION", directions), ("TARGET", targets):
        ra, dec = geometry.angles(vectors)
        # From -pi to pi, as casacore gives the phase centre that imagers subtract.
        cells[name] = np.stack([(ra + np.pi) % (2 * np.pi) - np.pi, dec], axis=-1)[:, None]
    table.addrows(len(stamps))
    for name, values in cells.items():
        table.putcol(name, values)
