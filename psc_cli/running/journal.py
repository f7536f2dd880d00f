"""The finished work of a run, kept on disk so that the run can be resumed."""

import io
import json
import math
import os
import struct
import tempfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import fields
from pathlib import Path
from typing import Any, BinaryIO, Self, TypeVar

import numpy as np
from numpy.lib.format import descr_to_dtype, dtype_to_descr

from psc_cli import log
from psc_cli.errors import LockedError
from psc_cli.running.locks import exclusive

Item = TypeVar("Item")

_FRAME = struct.Struct("<QI")  # a record's length and checksum
_FORMAT = b"json and bytes: "  # before the key, so that records in another encoding are never read


class Journal:
    """A file of results beside `output`, in the order in which a run asks for them. A torn last record is dropped.

    The results are read again only with `resume`, and for the same `key`. They are made of arrays, plain values and
    the dataclasses or named tuples in `types`. The file is removed when its `with` block ends normally.

    A `header` is what the run decided before its first result. It is the first record, and does not count as a result.
    A run that resumes takes it from `read_header`, since results that were made under another are not read.

    It belongs to one run at a time. Another run for the same output keeps a nameless one, and cannot be resumed.
    """

    def __init__(self, output: Path, key: bytes, types: Iterable[type], resume: bool, header: Any = None) -> None:
        self.path: Path | None = journal_path(output)
        self.resumed = 0
        self._held = ExitStack()
        self._types = {kind.__name__: kind for kind in types}
        self._preamble = [_FORMAT + key]
        if header is not None:
            self._preamble.append(bytes(_encode(header, self._types)))
        try:
            self._held.enter_context(exclusive(self.path, 0))
            self._file: BinaryIO = open(self.path, "r+b" if self.path.exists() else "w+b")  # noqa: SIM115
        except LockedError:
            log.warning("another run is solving for %s too: the table of the one that ends later will stay", output)
            self._file = tempfile.TemporaryFile(dir=output.parent)  # noqa: SIM115
            self.path = None
        self._replaying = resume and all(_read(self._file) == record for record in self._preamble)
        if not self._replaying:
            if resume:
                log.info("there is no unfinished run with these options and data: starting afresh")
            self._file.seek(0)
            self._write_preamble()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, *_: object) -> None:
        with self._held:
            self._file.close()
            if kind is None:
                self.discard()

    def discard(self) -> None:
        """Leave nothing to resume, however the run ends."""
        if self.path:
            _scratch(self.path).unlink(missing_ok=True)
            self.path.unlink(missing_ok=True)

    def recorded(self) -> Any:
        """The next result of the run that is being resumed; None once there are no more."""
        if self._replaying and (record := _read(self._file)) is not None:
            self.resumed += 1
            return _decode(record, self._types)
        self._replaying = False
        return None

    def map(self, function: Callable[[Sequence[Item]], Iterable], items: Sequence[Item]) -> Iterator:
        """The results of `items`: those that are recorded, and then those that `function` gives for the rest."""
        done = 0
        was_replaying = self._replaying
        while done < len(items) and (result := self.recorded()) is not None:
            done += 1
            yield result
        if done < len(items):
            if was_replaying:
                log.info("resuming after %d finished intervals", self.resumed)
            for result in function(items[done:]):
                self._append(_encode(result, self._types))
                yield result

    def keep_only(self, result: Any) -> None:
        """Record a result that stands for all the earlier ones. A kill leaves either those or this."""
        if self.path:
            self._file.close()
            self._file = open(_scratch(self.path), "w+b")  # noqa: SIM115
            self._write_preamble()
            self._append(_encode(result, self._types))
            os.replace(_scratch(self.path), self.path)

    def _write_preamble(self) -> None:
        for record in self._preamble:
            self._append(record)

    def _append(self, record: bytes | memoryview) -> None:
        self._file.truncate()
        self._file.writelines([_FRAME.pack(len(record), zlib.crc32(record)), record])
        self._file.flush()


def journal_path(output: Path) -> Path:
    return output.with_name(f".{output.name}.psc-resume")


def read_header(output: Path, key: bytes, types: Iterable[type]) -> Any:
    """The header of the unfinished run with that `key`, or None if there is none. Nothing is written."""
    try:
        with open(journal_path(output), "rb") as file:
            record = _read(file) if _read(file) == _FORMAT + key else None
    except FileNotFoundError:
        return None
    if record is None:
        return None
    return _decode(record, {kind.__name__: kind for kind in types})


def _scratch(path: Path) -> Path:
    return path.with_name(f"{path.name}-new")


def _read(file: BinaryIO) -> bytes | None:
    """The next record; or None, with the file left where that would start."""
    start = file.tell()
    frame = file.read(_FRAME.size)
    if len(frame) == _FRAME.size:
        length, checksum = _FRAME.unpack(frame)
        if 0 < length < 1 << 34 and zlib.crc32(record := file.read(length)) == checksum:
            return record
    file.seek(start)
    return None


def _encode(result: Any, types: dict[str, type]) -> memoryview:
    """A line of JSON for the result's structure, and then its arrays in order. Reading a pickle could run code."""
    arrays: list[np.ndarray | np.generic] = []
    buffer = io.BytesIO()
    buffer.write(json.dumps(_described(result, types, arrays)).encode() + b"\n")
    buffer.writelines(array.tobytes() for array in arrays)
    return buffer.getbuffer()


def _described(value: Any, types: dict[str, type], arrays: list) -> Any:
    """A plain value as it is, a dict as a dict, and anything else as a list that starts with its kind."""
    if type(value) in types.values():
        names = value._fields if isinstance(value, tuple) else [field.name for field in fields(value)]  # type: ignore[attr-defined]
        return [type(value).__name__, {name: _described(getattr(value, name), types, arrays) for name in names}]
    if isinstance(value, np.ndarray | np.generic):
        assert not value.dtype.hasobject
        arrays.append(value)
        return ["array" if isinstance(value, np.ndarray) else "scalar", [dtype_to_descr(value.dtype), value.shape]]
    if isinstance(value, dict):
        return {name: _described(item, types, arrays) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [type(value).__name__, [_described(item, types, arrays) for item in value]]
    return value


def _decode(record: bytes, types: dict[str, type]) -> Any:
    buffer = io.BytesIO(record)
    return _built(json.loads(buffer.readline()), types, buffer)


def _built(node: Any, types: dict[str, type], arrays: BinaryIO) -> Any:
    if isinstance(node, dict):
        return {name: _built(item, types, arrays) for name, item in node.items()}
    if not isinstance(node, list):
        return node
    kind, content = node
    if kind in ("array", "scalar"):
        dtype = descr_to_dtype(content[0])
        shape = content[1]
        array = np.frombuffer(arrays.read(math.prod(shape) * dtype.itemsize), dtype).reshape(shape).copy()
        return array if kind == "array" else array[()]
    if kind in ("list", "tuple"):
        return (list if kind == "list" else tuple)(_built(item, types, arrays) for item in content)
    return types[kind](**_built(content, types, arrays))
