"""The one owner of the memory budget."""

import math
import os
import weakref
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from threading import RLock

from psc_cli.errors import UsageError
from psc_cli.measures.units import quantity
from psc_cli.running.allocator import share_one_heap

PROCESS_BYTES = 300e6  # the interpreter and its libraries
_LEAST_EACH = 20e6  # for a thread
_LASTING = 0.7


class Memory:
    """Shares out what `limit` leaves beside the process itself, which is `spare`.

    A quarter of that is for the chunks that threads work on, `working` bytes each. Most of the rest is `free` for
    whatever lasts, such as uv grids. What those leave is `room` for the intervals that are being solved.
    Without a limit, what lasts may take most of the machine.

    Memory is only ever held for an owner, and comes back by itself when nothing refers to that owner any more.
    """

    def __init__(self, limit: str | None, threads: int) -> None:
        self.is_capped, self._threads, self._lock = bool(limit), threads, RLock()
        self.spare = (quantity(limit, "size") if limit else max(1e9, 250e6 * threads)) - PROCESS_BYTES
        if self.spare < _LEAST_EACH * threads:
            least = (PROCESS_BYTES + _LEAST_EACH * threads) / 1e6
            raise UsageError(f"--memory {limit} is too little for {threads} threads: give {least:.0f}MB")
        if limit:
            share_one_heap()
        self.working = self.spare / 4 / threads
        self._free = _LASTING * self.spare if limit else 0.6 * _available()
        self._most_room = 0.6 * self.spare if limit else max(0.6 * self.spare, _available() / 8)

    @property
    def free(self) -> float:
        return self._free

    def _change(self, size: float) -> None:
        with self._lock:
            self._free += size

    def hold(self, owner: object, size: float) -> Callable[[], object]:
        """Count that many bytes as taken while the `owner` lives, or until the function that this returns is called."""
        self._change(-size)
        return weakref.finalize(owner, self._change, size)

    def require(self, size: float, what: str, remedy: str) -> None:
        """Refuse to hold `what`, if that would break a limit that the user has set."""
        if self.is_capped and size > self.free:
            enough = math.ceil((PROCESS_BYTES + self.spare + (size - self.free) / _LASTING) / 1e8) * 100
            raise UsageError(
                f"{what} would take {size / 1e6:.0f} MB, more than --memory leaves: "
                f"{remedy}, or give --memory {enough}MB or more"
            )

    def reserve(self, owner: object, size: float, what: str, remedy: str) -> None:
        """`require` it, and `hold` it."""
        self.require(size, what, remedy)
        self.hold(owner, size)

    @property
    def room(self) -> float:
        """For each of the intervals that are solved at once."""
        return max(min(self.free, self._most_room), 0.05 * self.spare) / self._threads


def _available(root: Path = Path("/")) -> float:
    """Bytes of memory: the machine's, or less if a container or a batch system's control group says so."""
    limits, groups = [float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))], [Path()]
    with suppress(OSError):
        own = [
            Path(line.split(":", 2)[-1].lstrip("/")) for line in (root / "proc/self/cgroup").read_text().splitlines()
        ]
        groups += [group for path in own for group in (path, *path.parents)]
    for group in set(groups):
        for name in group / "memory.max", "memory" / group / "memory.limit_in_bytes":
            with suppress(OSError, ValueError):
                limits.append(float((root / "sys/fs/cgroup" / name).read_text()))
    return min(limits)
