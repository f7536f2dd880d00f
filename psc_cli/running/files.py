"""Replacing files and folders in one step, and telling whether they have changed."""

import ctypes
import hashlib
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from psc_cli.errors import PscError
from psc_cli.running.guard import claim_output, release_output
from psc_cli.running.locks import exclusive

_CURRENT_FOLDER = -100  # AT_FDCWD
_EXCHANGE = 2  # RENAME_EXCHANGE


def checksum(path: Path) -> str:
    """The SHA-256 of a file."""
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def check_destination(path: Path, role: str = "") -> None:
    """Refuse, before any work, a path that could not be written, or must not be; see `claim_output`."""
    claim_output(path, role)
    if not path.parent.is_dir():
        raise PscError(f"cannot write {path}: the folder {path.parent} does not exist; create it first")
    if not os.access(path.parent, os.W_OK):
        raise PscError(f"cannot write {path}: the folder {path.parent} is read-only; choose another place")


@contextmanager
def replacing(path: Path, role: str = "") -> Iterator[Path]:
    """A scratch path beside `path`. The file or folder made there takes its place if the block ends normally."""
    check_destination(path, role)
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
            release_output(path)


def _tidy(path: Path, scratch: Path) -> None:
    if set_aside(path).exists() and not path.exists():
        set_aside(path).rename(path)
    _remove(set_aside(path))
    _remove(scratch)


def write_text(path: Path, text: str, role: str = "") -> None:
    """Write a whole file or nothing. Devices and pipes are written in place."""
    if path.exists() and not path.is_file():
        path.write_text(text, encoding="utf-8")
        return
    with replacing(path.resolve(), role) as scratch:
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
