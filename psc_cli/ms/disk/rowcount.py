"""The number of rows in a casacore table that has lost its lock file.

casacore keeps the current row count in `table.lock`, and rewrites `table.dat` only when the table's layout changes.
Once the lock file is deleted, or left out of an archive, the table opens with a stale count, often zero. The indices
of its storage managers still hold the true one.
"""

import re
import struct
from pathlib import Path
from typing import BinaryIO

from psc_cli import log

_EMPTY_LOCK = 264  # bytes in a lock file that records no row count
_HEADER = 512  # bytes before a storage manager's first bucket
_COUNT_AT = 21  # where version 2 of table.dat has its row count
_NEWEST = {b"StandardStMan": 3, b"IncrementalStMan": 5, b"SSMIndex": 2, b"ISMIndex": 2, b"Block": 1, b"Table": 3}


class UnknownVersion(Exception):
    """An object is newer than those whose layout is known here."""


class _Stream:
    """A reader of casacore's AipsIO objects."""

    def __init__(self, data: bytes, order: str, at: int = 4) -> None:
        self.data = data
        self.order = order
        self.at = at

    def read(self, code: str) -> tuple:
        values = struct.unpack_from(self.order + code, self.data, self.at)
        self.at += struct.calcsize(self.order + code)
        return values

    def enter(self) -> tuple[bytes, int]:
        """Step into an object; gives its type and version."""
        _, length = self.read("II")
        name, version = self.read(f"{length}sI")
        if version > _NEWEST.get(name, version):
            raise UnknownVersion(f"{name.decode()} version {version}")
        return name, version

    def skip(self) -> None:
        """Step over an object."""
        start = self.at
        self.at = start + self.read("I")[0]

    def block(self, wide: bool) -> tuple:
        self.enter()
        return self.read(f"{self.read('I')[0]}{'Q' if wide else 'I'}")


def lost_row_count(path: Path) -> int | None:
    """The true number of rows of the table at `path`, if casacore would open it with another."""
    lock = path / "table.lock"
    if lock.exists() and lock.stat().st_size > _EMPTY_LOCK:
        return None
    try:
        with open(path / "table.dat", "rb") as file:
            description = _Stream(file.read(64), ">")
        if description.enter() != (b"Table", 2):
            return None
        recorded, little_endian = description.read("II")
        for name in sorted(entry for entry in path.iterdir() if re.fullmatch(r"table\.f\d+", entry.name)):
            with open(name, "rb") as file:
                count = _stored_rows(file, "<" if little_endian else ">")
            if count is not None:
                return count if count != recorded else None
    except UnknownVersion as unknown:
        log.warning(
            "%s has lost its table.lock, and may open without its last rows (%s): restore that file", path, unknown
        )
    except (struct.error, IndexError):
        pass  # a damaged table: casacore reports it on opening
    return None


def has_known_versions(path: Path) -> bool:
    """Whether a table's description and storage managers are of versions that are known here."""
    try:
        for entry in path.iterdir():
            if re.fullmatch(r"table\.(dat|f\d+)", entry.name) and entry.is_file():
                with open(entry, "rb") as file:
                    head = file.read(64)
                if head[12:].startswith(tuple(_NEWEST)):
                    _Stream(head, "<" if head[8] else ">").enter()
    except UnknownVersion:
        return False
    return True


def recorded_row_count(description: Path) -> int | None:
    """The count in a `table.dat`, if it is of the version that `record_row_count` can correct."""
    stream = _Stream(description.read_bytes(), ">")
    return stream.read("I")[0] if stream.enter() == (b"Table", 2) else None


def record_row_count(description: Path, count: int) -> None:
    """Correct the count in a `table.dat`."""
    with open(description, "r+b") as file:
        file.seek(_COUNT_AT)
        file.write(struct.pack(">I", count))


def _stored_rows(file: BinaryIO, order: str) -> int | None:
    header = _Stream(file.read(_HEADER), order)
    if header.data[12:25] == b"StandardStMan":
        header.read("?" if header.enter()[1] >= 3 else "")
        size, _, _, _, _, buckets, bucket, offset = header.read("IIIIiIiI")
        data = b""
        for _ in range(buckets):
            file.seek(_HEADER + bucket * size)
            content = file.read(size)
            bucket = struct.unpack_from(">i", content)[0]
            data = data + content[offset or 8 :]
        index = _Stream(data, order)
        wide = index.enter()[1] > 1
        used = index.read("III")[0]
        index.skip()
        return index.block(wide)[used - 1] + 1 if used else 0
    if header.data[12:28] == b"IncrementalStMan":
        header.read("?" if header.enter()[1] >= 5 else "")
        size, buckets = header.read("II")
        file.seek(_HEADER + size * buckets)
        index = _Stream(file.read(), order)
        wide = index.enter()[1] > 1
        used = index.read("I")[0]
        return index.block(wide)[used]
    return None
