"""The finished tasks of a running solve, kept on disk so that it can be resumed."""

import hashlib
import io
import json
import struct
import tempfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

import numpy as np

from psc_cli import __version__, log
from psc_cli.errors import LockedError
from psc_cli.locks import exclusive
from psc_cli.ms.dataset import MeasurementSet
from psc_cli.solutions.reader import Given
from psc_cli.solutions.types import Layer
from psc_cli.solve.linearise import Linearised, Weighting
from psc_cli.solve.model_error import Scatter
from psc_cli.solve.noise import Noise
from psc_cli.solve.outcome import Outcome
from psc_cli.solve.tasks import Linearisation

Item = TypeVar("Item")

_FRAME = struct.Struct("<QI")  # a record's length and checksum
_TYPES = {own.__name__: own for own in (Outcome, Layer, Linearisation, Linearised, Weighting, Noise, Scatter)}
_LAYOUT = 3  # of the records


def fingerprint(ms: MeasurementSet, description: dict[str, Any], prior: Given) -> bytes:
    """Changes if the solve's options or inputs do, or any stored column of the set."""
    folders = [folder for own in ms.members for folder in (own.path, *own.storage.parts)]
    files = [entry for folder in folders for entry in sorted(folder.glob("table.f*"))]
    stored = [(entry.name, entry.stat().st_size, entry.stat().st_mtime_ns) for entry in files]
    digest = hashlib.sha256(json.dumps([__version__, _LAYOUT, description, stored], sort_keys=True).encode())
    for layer in chain.from_iterable(prior):
        digest.update(layer.slots.tobytes() + layer.value.tobytes() + layer.flag.tobytes())
    return digest.digest()


class Journal:
    """An append-only file of results, in the order in which a solve asks for them. A torn last record is dropped.

    It belongs to one run at a time. Another run for the same table keeps a nameless one, and cannot be resumed.
    """

    def __init__(self, table: Path, key: bytes, resume: bool) -> None:
        self.path: Path | None = table.with_name(f".{table.name}.psc-resume")
        self.resumed, self._held = 0, ExitStack()
        try:
            self._held.enter_context(exclusive(self.path, 0))
            self._file: BinaryIO = open(self.path, "r+b" if self.path.exists() else "w+b")  # noqa: SIM115
        except LockedError:
            log.warning("another run is solving for %s too: the table of the one that ends later will stay", table)
            self.path, self._file = None, tempfile.TemporaryFile(dir=table.parent)  # noqa: SIM115
        self._replaying = resume and _read(self._file) == key
        if not self._replaying:
            if resume:
                log.info("there is no unfinished solve with these options and data: starting afresh")
            self._file.seek(0)
            self._append(key)

    def map(self, solve: Callable[[Sequence[Item]], Iterable], items: Sequence[Item]) -> Iterator:
        """The results of `items`: those that are recorded, and then those that `solve` gives for the rest."""
        done = 0
        while self._replaying and done < len(items) and (record := _read(self._file)) is not None:
            done, self.resumed = done + 1, self.resumed + 1
            yield _decode(record)
        if done < len(items):
            if self._replaying:
                log.info("resuming after %d finished intervals", self.resumed)
            self._replaying = False
            for outcome in solve(items[done:]):
                self._append(_encode(outcome))
                yield outcome

    def close(self, *, finished: bool) -> None:
        with self._held:
            self._file.close()
            if finished and self.path:
                self.path.unlink(missing_ok=True)

    def _append(self, record: bytes) -> None:
        self._file.truncate()
        self._file.write(_FRAME.pack(len(record), zlib.crc32(record)) + record)
        self._file.flush()


def _read(file: BinaryIO) -> bytes | None:
    """The next record; or None, with the file left where that would start."""
    start, frame = file.tell(), file.read(_FRAME.size)
    if len(frame) == _FRAME.size:
        length, checksum = _FRAME.unpack(frame)
        if 0 < length < 1 << 34 and zlib.crc32(record := file.read(length)) == checksum:
            return record
    file.seek(start)
    return None


def _encode(result: Any) -> bytes:
    """A result's structure as JSON, beside its arrays. Reading a pickle could run code."""
    arrays: dict[str, Any] = {}

    def described(value: Any) -> Any:
        if type(value) in _TYPES.values():
            return [type(value).__name__, described(value._asdict() if hasattr(value, "_asdict") else vars(value))]
        if isinstance(value, dict):
            return {name: described(own) for name, own in value.items()}
        if isinstance(value, list):
            return ["list", list(map(described, value))]
        if value is not None:
            arrays[f"a{len(arrays)}"] = value
            return f"a{len(arrays) - 1}"
        return None

    structure = json.dumps(described(result))
    np.savez(buffer := io.BytesIO(), structure=structure, **arrays)
    return buffer.getvalue()


def _decode(record: bytes) -> Any:
    def built(node: Any) -> Any:
        if isinstance(node, dict):
            return {name: built(own) for name, own in node.items()}
        if isinstance(node, list):
            return list(map(built, node[1])) if node[0] == "list" else _TYPES[node[0]](**built(node[1]))
        return node and arrays[node][()]

    with np.load(io.BytesIO(record)) as arrays:
        return built(json.loads(str(arrays["structure"])))
