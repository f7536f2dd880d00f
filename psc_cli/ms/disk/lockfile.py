"""A table's `table.lock`, used as casacore uses it (casa/IO/LockFile.cc).

A lock on byte 0 is the table's read or write lock; read locks on bytes 1 and 2 say that it is open, and locked for
good. The file holds a list of waiting processes, then a record of the table's rows, columns and changes.
"""

import fcntl
import os
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from psc_cli import log
from psc_cli.running.locks import attempts, queue_for_lock, try_lock

_PLACES = 32
_REQUESTS = struct.Struct(f">{1 + 2 * _PLACES}i")  # a count, then pairs of process and host


_RECORD = struct.Struct(">II8x4sI")  # its length, and the start of an AipsIO object: a mark, a type and a version
_MARK = 0xBEBEBEBE
_VERSIONS = (1, 2)


def is_understood(content: bytes) -> bool:
    """Whether a lock file is laid out as described above. Nothing is written into one that is not."""
    waiting, *_ = _REQUESTS.unpack(content[: _REQUESTS.size].ljust(_REQUESTS.size, b"\0"))
    length, *head = _RECORD.unpack(content[_REQUESTS.size :][: _RECORD.size].ljust(_RECORD.size, b"\0"))
    return 0 <= waiting <= _PLACES and (not length or head in [[_MARK, b"sync", version] for version in _VERSIONS])


@dataclass(frozen=True)
class WriteLock:
    """A table's write lock. `shared` says that another process has the table open."""

    descriptor: int
    shared: bool

    def content(self) -> bytes:
        """The file without its waiting list."""
        return bytes(_REQUESTS.size) + os.pread(self.descriptor, 1 << 20, _REQUESTS.size)

    def forget(self) -> None:
        """Drop the record, so that casacore goes by `table.dat` alone."""
        os.ftruncate(self.descriptor, _REQUESTS.size)

    def record(self, content: bytes) -> None:
        """Take over the record in another lock file's `content`."""
        if content[_REQUESTS.size :] != self.content()[_REQUESTS.size :]:
            os.pwrite(self.descriptor, content[_REQUESTS.size :], _REQUESTS.size)


@contextmanager
def write_lock(path: Path, timeout: float) -> Iterator[WriteLock]:
    """The write lock of the table at `path`, waited for up to `timeout` seconds."""
    descriptor = os.open(path / "table.lock", os.O_RDWR | os.O_CREAT, 0o666)
    asked = False
    try:
        try:
            for _ in attempts(
                timeout, f"{path} is locked by another process: try again later, or raise --lock-timeout"
            ):
                if try_lock(descriptor):
                    break
                if not asked and timeout > 0:
                    queue_for_lock(descriptor)
                    log.info("waiting for another process to let go of %s", path)
                asked = True
                _request(descriptor, True)
        finally:
            if asked:
                _request(descriptor, False)
        if os.fstat(descriptor).st_size < _REQUESTS.size:
            os.ftruncate(descriptor, _REQUESTS.size)
        shared = not try_lock(descriptor, 1)
        for byte in 1, 2:
            try_lock(descriptor, byte, fcntl.F_RDLCK)
        yield WriteLock(descriptor, shared)
    finally:
        os.close(descriptor)


def _request(descriptor: int, waiting: bool) -> None:
    """Join or leave the waiting list. A program with casacore's default locking lets go only for those on it."""
    if not is_understood(os.pread(descriptor, _REQUESTS.size + _RECORD.size, 0)):
        return
    count, *numbers = _REQUESTS.unpack(os.pread(descriptor, _REQUESTS.size, 0).ljust(_REQUESTS.size, b"\0"))
    listed = list(zip(numbers[::2], numbers[1::2], strict=True))[: max(count, 0)]
    request = (os.getpid(), 0)
    if (request in listed) != waiting:
        listed = [*listed[: _PLACES - 1], request] if waiting else [entry for entry in listed if entry != request]
        numbers = [number for entry in listed for number in entry]
        os.pwrite(descriptor, _REQUESTS.pack(len(listed), *numbers, *[0] * (2 * _PLACES - len(numbers))), 0)


@contextmanager
def no_writer(path: Path, timeout: float) -> Iterator[None]:
    """Keep writers from the table at `path`, if there is one, having waited for any that has it. Readers may stay."""
    if not (path / "table.lock").is_file():
        yield
        return
    with open(path / "table.lock", "rb") as file:
        for _ in attempts(timeout, f"{path} is locked by another process: try again later, or raise --lock-timeout"):
            if try_lock(file.fileno(), 0, fcntl.F_RDLCK):
                break
        yield
