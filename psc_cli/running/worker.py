"""A job as a Dask worker holds it: opened for its first item, and closed when its client ends or dies."""

import math
import pickle
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from typing import Any

from psc_cli import __version__
from psc_cli.errors import PscError
from psc_cli.options import Resources
from psc_cli.running.limits import available_cores
from psc_cli.running.pool import Pool, open_pool

_PAUSE = 0.8  # of a worker's memory limit, at which Dask stops giving it work
_WATCH_SECONDS = 5.0  # between two checks for clients that have died

# Opens a job on a worker: what is to be closed goes on the stack, and the result does one item. It must pickle.
Opener = Callable[[ExitStack, Pool], Callable[[Any], Any]]

_jobs: dict[str, tuple[ExitStack, Callable]] = {}  # those that are open, by their keys
_lock = threading.RLock()


@dataclass(frozen=True)
class Order:
    """A job. The scheduler knows its `key` for as long as its client lives. `opener` is a pickled `Opener`."""

    key: str
    version: str
    resources: Resources
    opener: bytes

    def __call__(self, item: bytes) -> Any:
        """Do one pickled item."""
        with _lock:
            if self.key not in _jobs:
                self._open()
            function = _jobs[self.key][1]
        return function(pickle.loads(item))

    def _open(self) -> None:
        from distributed import get_worker

        if self.version != __version__:
            raise PscError(f"a worker has psc {__version__} and the client {self.version}: install the same on both")
        worker = get_worker()
        _close_abandoned(worker)
        threads = self.resources.threads or min(worker.state.nthreads, available_cores())
        ceiling = _PAUSE * (worker.memory_manager.memory_limit or math.inf)
        with ExitStack() as stack, ExitStack() as inputs:
            pool = stack.enter_context(open_pool(replace(self.resources, threads=threads), ceiling))
            function = pickle.loads(self.opener)(inputs, pool)
            inputs.push(stack.pop_all())  # the pool stops before they close
            _jobs[self.key] = inputs.pop_all(), function
        threading.Thread(target=_watch, args=(worker, self.key), daemon=True).start()


def close_job(key: str) -> None:
    """Stop a job's work, and close its files."""
    with _lock:
        if key in _jobs:
            _jobs.pop(key)[0].close()


def _close_abandoned(worker: Any) -> None:
    """Casacore hands an open table to whoever opens its path again, even if the files have since been replaced."""
    from distributed.utils import sync

    with _lock:
        if _jobs:
            states = sync(worker.loop, worker.scheduler.get_task_status, keys=list(_jobs))
            for key, state in states.items():
                if state in (None, "released", "forgotten"):
                    close_job(key)


def _watch(worker: Any, key: str) -> None:
    """A client that is killed cannot close its job, which would keep the worker's memory."""
    while key in _jobs:
        time.sleep(_WATCH_SECONDS)
        with suppress(OSError, RuntimeError):  # the worker is itself closing
            _close_abandoned(worker)
