"""Changing a table so that it can be opened at every moment, wherever the process dies.

casacore does not promise that. It empties the header of a tiled storage manager before writing it again, deletes a
column's files while `table.dat` still names them, and updates the count of columns in `table.lock` after `table.dat`.
A death at any of those points leaves the whole table unreadable. So casacore works in a stage: a hidden folder in the
table with copies of those small files, and links to the rest. Each flush then moves the changes over by renaming.
"""

import errno
import os
import re
import secrets
import shutil
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import casacore
from casacore.tables import table as Table

from psc_cli import log
from psc_cli.errors import PscError
from psc_cli.ms.disk import lockfile
from psc_cli.ms.disk.lockfile import WriteLock
from psc_cli.ms.disk.rowcount import has_known_versions, lost_row_count, record_row_count, recorded_row_count

_PREFIX = ".psc-stage-"
_DESCRIPTIONS = "table.info", "table.dat"
_REWRITTEN = b"Tiled", b"StManAipsIO"  # the managers that empty their main file at each flush
_LEAST_ROOM = 1 << 18  # bytes; casacore aborts the process if it cannot write table.dat
_SUBTABLE = "Table: "


def is_plain(path: Path) -> bool:
    """Whether a table keeps its own data, in separate files: the kind that can be staged."""
    with open(path / "table.dat", "rb") as file:
        return b"PlainTable" in file.read(64) and not any(path.glob("table.mf*"))


def is_understood(path: Path, lock: WriteLock) -> bool:
    """Whether this casacore and a table's files are of the versions that the stage was made for."""
    return casacore.__version__.startswith("3.") and has_known_versions(path) and lockfile.is_understood(lock.content())


class Stage:
    """The stage of the table at `path`."""

    def __init__(self, path: Path, lock: WriteLock) -> None:
        self.path = path
        self.lock = lock
        self.folder = path / f"{_PREFIX}{secrets.token_hex(4)}"  # casacore remembers open tables by name

    def build(self) -> bool:
        """Make the folder; False on a file system without symbolic links."""
        for abandoned in self.path.glob(f"{_PREFIX}*"):
            shutil.rmtree(abandoned, ignore_errors=True)
        if shutil.disk_usage(self.path).free < _LEAST_ROOM:
            raise PscError(f"the disk of {self.path} is full: make room")
        names = set(os.listdir(self.path)) - {"table.lock", "table.dat_tmp"}
        self.folder.mkdir()
        for name in names:
            if name in _DESCRIPTIONS or _is_rewritten(self.path / name):
                shutil.copyfile(self.path / name, self.folder / name)
                continue
            try:
                self.link(name)
            except OSError as error:
                if error.errno in (errno.EPERM, errno.ENOSYS, errno.EOPNOTSUPP):
                    return False
                raise
        (self.folder / "table.lock").write_bytes(self.lock.content())
        if (count := lost_row_count(self.path)) is not None:
            record_row_count(self.folder / "table.dat", count)
        # Kept open, because closing any descriptor of this file would drop casacore's lock on it.
        self._record = os.open(self.folder / "table.lock", os.O_RDONLY)
        return True

    def link(self, name: str) -> Path:
        """The place in the stage of a file or subtable of the table."""
        if not os.path.lexists(self.folder / name):
            (self.folder / name).symlink_to(Path("..", name))
        return self.folder / name

    def publish(self) -> None:
        """Bring the table up to date with the stage: data, then the headers that point to them, then `table.dat`."""
        storage = sorted(self.folder.glob("table.f*"), reverse=True)  # table.f1_TSM0 and table.f1i before table.f1
        redescribed = self._differs("table.dat")
        for entry in storage:
            if redescribed and entry.is_symlink() and entry.is_file():
                _sync(entry)  # the new description may call these data complete
            elif not entry.is_symlink() and _is_rewritten(entry):
                self._replace(entry.name)
            elif not entry.is_symlink():
                _sync(entry)
                entry.replace(self.path / entry.name)
                self.link(entry.name)
        self._replace("table.info")
        if redescribed:
            count = recorded_row_count(self.folder / "table.dat")
            if count is not None and recorded_row_count(self.path / "table.dat") not in (None, count):
                record_row_count(self.path / "table.dat", count)
            self.lock.forget()
            self._replace("table.dat")
        self.lock.record(os.pread(self._record, 1 << 20, 0))

    def remove(self) -> None:
        if hasattr(self, "_record"):
            os.close(self._record)
        with suppress(OSError):
            for entry in self.folder.glob("table.f*"):
                if not entry.is_symlink():
                    os.truncate(entry, 0)  # frees the space even if casacore still has the file open
        shutil.rmtree(self.folder, ignore_errors=True)

    def _differs(self, name: str) -> bool:
        staged = self.folder / name
        real = self.path / name
        return not real.exists() or staged.read_bytes() != real.read_bytes()

    def _replace(self, name: str) -> None:
        staged = self.folder / name
        real = self.path / name
        spare = self.folder / "spare"
        # casacore does not notice when a full disk leaves table.info empty.
        if not staged.exists() or not staged.stat().st_size or not self._differs(name):
            return
        shutil.copyfile(staged, spare)
        with suppress(OSError):
            shutil.copymode(real, spare)
            os.chown(spare, -1, real.stat().st_gid)
            os.chown(spare, real.stat().st_uid, -1)
        _sync(spare)
        spare.replace(real)


def _is_rewritten(entry: Path) -> bool:
    if not (re.fullmatch(r"table\.f\d+", entry.name) and entry.is_file()):
        return False
    with open(entry, "rb") as file:
        return file.read(32)[12:].startswith(_REWRITTEN)


def _sync(path: Path) -> None:
    with open(path, "rb") as file:
        os.fsync(file.fileno())


@contextmanager
def staged(path: Path, lock: WriteLock) -> Iterator[Stage | None]:
    """A stage, if the table and the file system allow one. What is not published when the block ends is dropped."""
    if not is_understood(path, lock):
        log.warning("%s is in a newer format than psc knows, so it is written in place: do not kill this run", path)
        yield None
        return
    stage = Stage(path, lock)
    try:
        yield stage if stage.build() else None
    finally:
        stage.remove()


class StagedTable(Table):
    """A table open for writing. New columns and keywords reach the real table at `flush`, all or nothing.

    Values written to a column that the real table already has go straight to it. Rows must not be added.
    """

    def __init__(self, stage: Stage) -> None:
        # A permanent lock, because python-casacore drops any other kind whenever rows are selected.
        super().__init__(str(stage.folder), readonly=False, lockoptions="permanent", ack=False)
        self._stage = stage
        self._selections: weakref.WeakValueDictionary[int, Table] = weakref.WeakValueDictionary()

    def close(self) -> None:
        """Close the selections too. One that a traceback kept alive would outlast the stage, and abort the process."""
        for rows in list(self._selections.values()):
            Table.close(rows)
        self._selections.clear()
        super().close()

    def flush(self, recursive: bool = False) -> None:
        super().flush(recursive)
        self._stage.publish()

    def selectrows(self, rownrs: Any) -> Table:
        """Rows that need no closing. That would flush this table, filling all of a new column in one long call."""
        rows = super().selectrows(rownrs)
        rows.close = lambda: None
        self._selections[id(rows)] = rows
        return rows

    def putkeyword(self, keyword: str, value: Any, makesubrecord: bool = False) -> None:
        """A subtable is named by its place in the stage, so that casacore records it as lying inside the table."""
        if isinstance(value, str) and value.startswith(_SUBTABLE):
            subtable = Path(value.removeprefix(_SUBTABLE))
            if subtable.parent.samefile(self._stage.path):
                value = f"{_SUBTABLE}{self._stage.link(subtable.name).absolute()}"
        super().putkeyword(keyword, value, makesubrecord)

    def removecols(self, columnnames: str | list[str]) -> None:
        """Remove columns at once. Their files go only when the table no longer names them."""
        names = {columnnames} if isinstance(columnnames, str) else set(columnnames)
        files = [
            entry
            for manager in self.getdminfo().values()
            if set(manager["COLUMNS"]) <= names
            for entry in self._stage.folder.iterdir()
            if re.fullmatch(rf"table\.f{manager['SEQNR']}(i|_TSM\d+)?", entry.name)
        ]
        for entry in files:  # casacore would follow the links, so it gets empty files to delete
            entry.unlink()
            entry.touch()
        super().removecols(columnnames)
        for entry in files:
            entry.unlink(missing_ok=True)
        self.flush()
        for entry in files:
            (self._stage.path / entry.name).unlink(missing_ok=True)
