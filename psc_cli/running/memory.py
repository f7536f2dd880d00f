"""The one owner of the memory budget."""

import math
import weakref
from collections.abc import Callable
from threading import RLock

from psc_cli.errors import UsageError
from psc_cli.measures.units import quantity
from psc_cli.running.allocator import share_one_heap
from psc_cli.running.limits import available_bytes

PROCESS_BYTES = 300e6  # the interpreter and its libraries
_LEAST_EACH = 20e6  # for a thread
_AMPLE_EACH = 1e9  # likewise, for long chunks to take no more than a quarter
_LASTING = 0.7


class Memory:
    """Shares out what `limit` leaves beside the process itself, which is `spare`.

    A quarter of that is for the chunks that threads work on, `working` bytes each. Most of the rest is `free` for
    whatever lasts, such as uv grids. What those leave is `room` for the intervals that are being solved.
    Without a limit, what lasts may take most of the machine, or of any lower `ceiling` in bytes.

    Memory is only ever held for an owner, and comes back by itself when nothing refers to that owner any more.
    """

    def __init__(self, limit: str | None, threads: int, ceiling: float = math.inf) -> None:
        self.is_capped = bool(limit)
        self._threads = threads
        self._lock = RLock()
        least = PROCESS_BYTES + _LEAST_EACH * threads
        if limit:
            if quantity(limit, "size") < least:
                raise UsageError(f"--memory {limit} is too little for {threads} threads: give {least / 1e6:.0f}MB")
            share_one_heap()
            self.spare = quantity(limit, "size") - PROCESS_BYTES
            self._free = _LASTING * self.spare
            self._most_room = 0.6 * self.spare
            self.is_ample = False
        else:
            available = max(min(available_bytes(), ceiling), least)
            self.spare = min(max(1e9, 250e6 * threads), available) - PROCESS_BYTES
            self._free = min(0.6 * available, _LASTING * (available - PROCESS_BYTES))
            self._most_room = max(0.6 * self.spare, available / 8)
            self.is_ample = available > _AMPLE_EACH * threads
        self.working = self.spare / 4 / threads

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
