"""Opening casacore tables."""

import os
import shutil
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from casacore.tables import table as Table

from psc_cli import log
from psc_cli.errors import LockedError, PscError
from psc_cli.ms.rowcount import lost_row_count, record_row_count

CASACORE = threading.RLock()
"""Held around every use of a table that threads share: casacore is not thread-safe."""


def is_table(path: Path) -> bool:
    """Whether `path` is a casacore table."""
    return (path / "table.dat").is_file()


@contextmanager
def open_table(path: Path, *, write: bool = False, timeout: float = 0) -> Iterator[Table]:
    """A table. Readers neither take nor wait for locks; a writer waits `timeout` seconds for the write lock."""
    if not is_table(path):
        raise PscError(f"{path} {'is not a casacore table' if path.exists() else 'does not exist'}: check the path")
    if write and not (os.access(path, os.W_OK) and os.access(path / "table.dat", os.W_OK)):
        raise PscError(f"{path} is read-only: work on a writable copy, or write solutions elsewhere with --output")
    with ExitStack() as stack:
        location = path
        if (count := lost_row_count(path)) is not None:
            log.debug("%s has lost its lock file; its storage holds %d rows", path, count)
            if not write:
                location = _mirror(path, Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="psc-"))))
            record_row_count(location / "table.dat", count)
        yield stack.enter_context(_open(location, path, write, timeout))


def _mirror(path: Path, folder: Path) -> Path:
    """A stand-in for the table, with a `table.dat` of its own, so that reading changes nothing."""
    for entry in path.resolve().iterdir():
        if entry.name == "table.dat":
            shutil.copyfile(entry, folder / entry.name)
        elif entry.name != "table.lock":
            (folder / entry.name).symlink_to(entry)
    return folder


def _open(location: Path, path: Path, write: bool, timeout: float) -> Table:
    # A writer's lock is a permanent one, because python-casacore drops any other kind whenever rows are selected.
    deadline = time.monotonic() + timeout
    while True:
        try:
            return Table(
                str(location), readonly=not write, lockoptions="permanent" if write else "usernoread", ack=False
            )
        except RuntimeError as error:
            if "could not be acquired" not in str(error):
                raise PscError(f"casacore cannot open {path} ({error}): restore it from a copy") from None
        if time.monotonic() >= deadline:
            raise LockedError(f"{path} is locked by another process: try again later, or raise --lock-timeout")
        time.sleep(0.2)
