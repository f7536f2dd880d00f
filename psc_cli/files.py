"""Reading text that people saved, and replacing files and folders in one step."""

import ctypes
import hashlib
import json
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from psc_cli.errors import PscError
from psc_cli.locks import exclusive

_CURRENT_FOLDER, _EXCHANGE = -100, 2  # AT_FDCWD and RENAME_EXCHANGE
_ARCHIVES = b"\x1f\x8b", b"\xfd7zXZ", b"BZh9", b"PK\x03\x04", b"\x28\xb5\x2f\xfd", b"\xd0\xcf\x11\xe0"
_PLAIN = {"\r\n": "\n", "\r": "\n", "\N{NO-BREAK SPACE}": " ", "\N{ZERO WIDTH NO-BREAK SPACE}": ""}


def read_text(path: Path) -> str:
    """A file's text with plain newlines and spaces: UTF-8, UTF-16 or UTF-32, with or without a byte-order mark."""
    raw = path.read_bytes()
    if raw.startswith(_ARCHIVES):
        raise PscError(f"{path} is compressed, an archive or a spreadsheet: unpack it, or save it as text")
    encoding = json.detect_encoding(raw)  # by the mark, or else by where the first characters have zero bytes
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise PscError(f"{path}, line {line}: this is not UTF-8 text; save the file as UTF-8") from None
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise PscError(f"{path}, line {line}: this is binary data, not text; check the path, or restore the file")
    for odd, plain in _PLAIN.items():
        text = text.replace(odd, plain)
    return text.rstrip("\x1a")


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
    with exclusive(path):
        _tidy(path, scratch)
        try:
            yield scratch
            if scratch.is_dir() and path.is_dir():
                _exchange(scratch, path)
            else:
                os.replace(scratch, path)
        finally:
            _tidy(path, scratch)


def _tidy(path: Path, scratch: Path) -> None:
    if set_aside(path).exists() and not path.exists():
        set_aside(path).rename(path)
    _remove(set_aside(path))
    _remove(scratch)


def write_text(path: Path, text: str) -> None:
    """Write a whole file or nothing. Devices and pipes are written in place."""
    if path.exists() and not path.is_file():
        path.write_text(text, encoding="utf-8")
        return
    with replacing(path.resolve()) as scratch:
        scratch.write_text(text, encoding="utf-8")


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def _exchange(first: Path, second: Path) -> None:
    """Swap two folders: atomically where the file system can, else through a third name that keeps the old one."""
    swap = getattr(ctypes.CDLL(None), "renameat2", None)
    if swap and swap(_CURRENT_FOLDER, bytes(first), _CURRENT_FOLDER, bytes(second), _EXCHANGE) == 0:
        return
    second.rename(set_aside(second))
    first.rename(second)
    set_aside(second).rename(first)


def set_aside(path: Path) -> Path:
    """Where the old folder lies if a process died in the middle of a swap that was not atomic."""
    return path.with_name(f".{path.name}.psc-old")


def displaced(folder: Path) -> list[Path]:
    """The paths in `folder` that such a death has left empty."""
    paths = [folder / aside.name[1:].removesuffix(".psc-old") for aside in folder.glob(".*.psc-old")]
    return [path for path in paths if not path.exists()]
