"""Reading text that people saved, and replacing files and folders in one step."""

import codecs
import ctypes
import hashlib
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from psc_cli.errors import PscError

_CURRENT_FOLDER, _EXCHANGE = -100, 2  # AT_FDCWD and RENAME_EXCHANGE


def read_text(path: Path) -> str:
    """A file's text with plain newlines: UTF-8, or UTF-16 with a byte-order mark."""
    raw = path.read_bytes()
    encoding = "utf-16" if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
    try:
        return raw.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise PscError(f"{path}, line {line}: this is not UTF-8 text; save the file as UTF-8") from None


def checksum(path: Path) -> str:
    """The SHA-256 of a file."""
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def check_destination(path: Path) -> None:
    """Refuse, before any work, a path that could not be written."""
    if not path.parent.is_dir():
        raise PscError(f"cannot write {path}: the folder {path.parent} does not exist; create it first")
    if not os.access(path.parent, os.W_OK):
        raise PscError(f"cannot write {path}: the folder {path.parent} is read-only; choose another place")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A scratch path beside `path`. The file or folder made there takes its place if the block ends normally."""
    check_destination(path)
    scratch = path.with_name(f".{path.name}.psc-new")
    _remove(scratch)
    try:
        yield scratch
        if scratch.is_dir() and path.is_dir():
            _exchange(scratch, path)
        else:
            os.replace(scratch, path)
    finally:
        _remove(scratch)


def write_text(path: Path, text: str) -> None:
    """Write a whole file or nothing. Devices and pipes are written in place."""
    if path.exists() and not path.is_file():
        path.write_text(text, encoding="utf-8")
        return
    with replacing(path.resolve()) as scratch:
        scratch.write_text(text, encoding="utf-8")


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def _exchange(first: Path, second: Path) -> None:
    """Swap two folders: atomically where the file system can, else through a third name that keeps the old one."""
    swap = getattr(ctypes.CDLL(None), "renameat2", None)
    if swap and swap(_CURRENT_FOLDER, bytes(first), _CURRENT_FOLDER, bytes(second), _EXCHANGE) == 0:
        return
    aside = set_aside(second)
    _remove(aside)
    second.rename(aside)
    first.rename(second)
    aside.rename(first)


def set_aside(path: Path) -> Path:
    """Where the old folder lies if a process died in the middle of a swap that was not atomic."""
    return path.with_name(f".{path.name}.psc-old")
