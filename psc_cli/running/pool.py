"""Threads and progress."""

import logging
import math
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

from threadpoolctl import threadpool_limits

from psc_cli import log
from psc_cli.measures.times import duration_text
from psc_cli.options import Resources
from psc_cli.running.limits import available_cores
from psc_cli.running.memory import Memory

Item = TypeVar("Item")
Result = TypeVar("Result")

BYTES_PER_SAMPLE = 320  # the working arrays for one row and channel
_MOST_SAMPLES = 1 << 18
_SILENCE = 60.0  # seconds between log lines that show progress
_thread = threading.local()


class Pool:
    """All heavy work goes through `map` and `call`, so that no more than `threads` cores are ever busy.

    `samples` is the size of a chunk in rows times channels. For the `ceiling`, see `Memory`.
    """

    def __init__(self, resources: Resources, ceiling: float = math.inf) -> None:
        self.threads = resources.threads or available_cores()
        self.memory = Memory(resources.memory, self.threads, ceiling)
        self.samples = int(min(_MOST_SAMPLES, self.memory.working / BYTES_PER_SAMPLE))
        self.has_declined_grid = False
        self._stop = threading.Event()
        self._workers, self._drivers = (ThreadPoolExecutor(self.threads, initializer=self._enlist) for _ in range(2))

    def prefer_long_chunks(self) -> None:
        """Work that is shared between integrations gains from longer chunks, if there is memory for them."""
        if self.memory.is_ample:
            self.samples = 3 * _MOST_SAMPLES

    def _enlist(self) -> None:
        _thread.stop = self._stop

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """Results in order, computed a few items ahead."""
        return _ordered(self._workers, function, items, self.threads + 1)

    def call(self, function: Callable[[], Result]) -> Result:
        """Run one function on a worker."""
        return self._workers.submit(function).result()

    def drive(self, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """`map` for functions that themselves use `map` and `call`; at most `threads` of them run at once."""
        return _ordered(self._drivers, function, items, 2 * self.threads)

    def close(self) -> None:
        """Abandon queued work, and wait until running work reaches a checkpoint."""
        self._stop.set()
        self._workers.shutdown(cancel_futures=True)
        self._drivers.shutdown(cancel_futures=True)


def _ordered(executor: ThreadPoolExecutor, function: Callable, items: Iterable, ahead: int) -> Iterator:
    pending: deque[Future] = deque()
    for item in items:
        pending.append(executor.submit(function, item))
        if len(pending) >= ahead:
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()


@contextmanager
def open_pool(resources: Resources, ceiling: float = math.inf) -> Iterator[Pool]:
    """A pool, with BLAS held to one thread inside each of its own."""
    pool = Pool(resources, ceiling)
    with threadpool_limits(1):
        try:
            yield pool
        finally:
            pool.close()


def checkpoint() -> None:
    """Called often in long work, to give up once the pool is closing."""
    if hasattr(_thread, "stop") and _thread.stop.is_set():
        raise CancelledError


def progress(results: Iterable[Result], total: int, label: str, delay: float = 0) -> Iterable[Result]:
    """`results`, with a bar on a terminal after `delay` seconds; elsewhere, with a log line now and then."""
    if not log.isEnabledFor(logging.INFO):
        return results
    if not sys.stderr.isatty():
        return _logged(results, total, label)
    from tqdm import tqdm

    return tqdm(results, label, total, leave=False, delay=delay)


def _logged(results: Iterable[Result], total: int, label: str) -> Iterator[Result]:
    start = last = time.monotonic()
    for done, result in enumerate(results, 1):
        if time.monotonic() - last > _SILENCE:
            last = time.monotonic()
            left = (last - start) / done * (total - done)
            log.info(
                "%s: %d of %d after %s; about %s left",
                label,
                done,
                total,
                duration_text(last - start),
                duration_text(left),
            )
        yield result


class Countdown:
    """Tells how a long iteration is getting on. It keeps quiet until that has taken a minute."""

    def __init__(self) -> None:
        self._start = time.monotonic()
        self._last = self._start

    def report(self, news: str, rounds_left: float) -> None:
        """Call it after each round. Those that are left are taken to be as long as the last."""
        now = time.monotonic()
        if now - self._start > _SILENCE:
            log.info("%s; about %s left", news, duration_text((now - self._last) * rounds_left))
        self._last = now
