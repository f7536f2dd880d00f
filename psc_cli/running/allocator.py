"""Settings of the process's allocator. They do nothing where the C library is not glibc."""

import ctypes
import gc

# From malloc.h.
_TRIM_THRESHOLD = -1
_MMAP_THRESHOLD = -3
_ARENA_MAX = -8


def _set(parameter: int, value: int) -> None:
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(parameter, value)


def recycle_memory() -> None:
    """Collect garbage seldom, and reuse the chunks' arrays rather than fault fresh pages in for each."""
    gc.set_threshold(50_000)
    _set(_MMAP_THRESHOLD, 32 << 20)
    _set(_TRIM_THRESHOLD, 64 << 20)


def share_one_heap() -> None:
    """Let new threads reuse what others have freed. A heap for each is faster, but every one keeps its slack."""
    _set(_ARENA_MAX, 1)
