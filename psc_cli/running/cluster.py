"""Running a job's pieces on Dask distributed. The scheduler sees only pickled bytes, so it needs no psc."""

import logging
import operator
import pickle
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from psc_cli import __version__, log
from psc_cli.errors import PscError
from psc_cli.options import Resources
from psc_cli.running.worker import Opener, Order, close_job

_PATIENCE = 20  # seconds, for the scheduler to answer
_NO_WORKERS = 600  # seconds without any worker; a batch queue may take a while to start them
_PAUSED = (
    "Dask has paused a worker that is near its memory limit: give `dask worker` a larger --memory-limit, or psc a "
    "smaller --memory"
)


@contextmanager
def on_cluster(opener: Opener, resources: Resources) -> Iterator[Callable[[Iterable], Iterator]]:
    """A function that maps items to their results, in order. The work of a worker that dies is done again elsewhere."""
    try:
        import distributed
    except ImportError:
        raise PscError(
            "--scheduler needs Dask: install psc with its `cluster` extra, as in pip install '.[cluster]'"
        ) from None
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    try:
        client = distributed.Client(resources.scheduler, timeout=_PATIENCE, set_as_default=False)
    except (OSError, ValueError) as error:
        raise PscError(f"cannot reach the scheduler at {resources.scheduler} ({error}): check the address") from None
    order = Order(f"psc-order-{uuid.uuid4().hex}", __version__, resources, pickle.dumps(opener))
    job = _Job(client, order)
    try:
        yield job.map
    finally:
        with suppress(OSError, TimeoutError, RuntimeError):
            if client.status == "running":
                client.cancel(job.order)
                client.run(close_job, order.key, on_error="ignore")
        client.close(timeout=2)


class _Job:
    """An `order` that a `client` has sent."""

    def __init__(self, client: Any, order: Order) -> None:
        self._client = client
        self._address = order.resources.scheduler
        # As a task, the order is sent once and can be made again if the worker that holds it dies.
        self.order = client.submit(pickle.loads, pickle.dumps(order), key=order.key)
        self._told: set[str] = set()

    def map(self, items: Iterable) -> Iterator:
        pending: deque[Any] = deque()
        ahead = 0
        counted = -float("inf")
        for item in items:
            if time.monotonic() - counted > 5:  # workers come and go
                ahead = 2 * max(2, sum(self._client.nthreads().values()))
                counted = time.monotonic()
            pending.append(self._client.submit(operator.call, self.order, pickle.dumps(item), pure=False, retries=1))
            while len(pending) >= ahead:
                yield self._result(pending.popleft())
        while pending:
            yield self._result(pending.popleft())

    def _result(self, future: Any) -> Any:
        from distributed import CancelledError, KilledWorker

        last_running = time.monotonic()
        while True:
            try:
                return future.result(timeout=2)
            except TimeoutError:
                obstacle = self._obstacle(future)
                if obstacle is None:
                    last_running = time.monotonic()
                elif time.monotonic() - last_running > _NO_WORKERS:
                    raise PscError(obstacle) from None
                elif obstacle not in self._told:
                    level = logging.WARNING if obstacle == _PAUSED else logging.INFO
                    log.log(level, "waiting for up to %.2g minutes, since %s", _NO_WORKERS / 60, obstacle)
                    self._told.add(obstacle)
            except ModuleNotFoundError as error:
                raise PscError(f"a worker cannot import {error.name}: install psc on every worker") from None
            except (KilledWorker, CancelledError) as error:
                raise PscError(
                    f"the cluster gave up ({type(error).__name__}): check its logs, and its workers' memory"
                ) from None

    def _obstacle(self, future: Any) -> str | None:
        """Why no worker can do that task now, and the remedy."""
        client = self._client
        if client.status != "running":
            raise PscError(f"lost the scheduler at {self._address}: restart it, and run again") from None
        workers = client.nthreads()
        if not workers:
            return f"the scheduler at {self._address} has no workers: start some"
        states = client.run(lambda dask_worker: dask_worker.status.name, on_error="ignore")
        paused = [address for address, state in states.items() if state == "paused"]
        if len(paused) == len(workers):
            return _PAUSED
        if any(future.key in keys for address, keys in client.processing().items() if address in paused):
            return _PAUSED
        return None
