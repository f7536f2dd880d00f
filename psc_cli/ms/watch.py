"""Reading a set that another process is appending to, without ever taking its lock."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

from psc_cli.errors import PscError, UsageError
from psc_cli.ms import index
from psc_cli.ms.dataset import MeasurementSet
from psc_cli.ms.disk.tables import is_table, open_table
from psc_cli.options import Selection

_POLL = 0.05  # seconds


class Watcher:
    """Sees what the writer has flushed, which must be whole rows in order of time."""

    def __init__(self, path: Path, selection: Selection) -> None:
        if not is_table(path):
            raise PscError(f"{path} is not a Measurement Set: start following once the writer has created it")
        self.path = path
        self.selection = selection
        self.problem: Exception | None = None  # why the last look failed
        self.grown = time.monotonic()
        self._settled = np.zeros(0, index.RUN), np.zeros((0, 2), np.int32)
        self._rows = 0
        self._stamp = self._files()

    def _files(self) -> list[tuple[int, int]]:
        try:
            return [
                (status.st_size, status.st_mtime_ns) for status in map(Path.stat, sorted(self.path.glob("table.*")))
            ]
        except FileNotFoundError:  # a file was being replaced
            return []

    def wait(self, idle: float) -> bool:
        """Wait for the files to change. False once no row has come for `idle` seconds."""
        while time.monotonic() - self.grown < idle:
            time.sleep(_POLL)
            if (stamp := self._files()) != self._stamp:
                self._stamp = stamp
                return True
        return False

    @contextmanager
    def look(self) -> Iterator[MeasurementSet | None]:
        """The set as it is now; None if it has no selected rows yet, or is in the middle of a flush."""
        with ExitStack() as stack:
            try:
                table = stack.enter_context(open_table(self.path))
                if table.nrows() != self._rows:
                    self._rows = table.nrows()
                    self.grown = time.monotonic()
                runs, pairs = index.scan_rows(table, int(self._settled[0]["count"].sum()))
                runs = np.concatenate([self._settled[0], runs[: np.argmin(np.append(runs["time"] > 0, False))]])
                pairs = np.unique(np.concatenate([self._settled[1], pairs]), axis=0)
                ms = MeasurementSet(self.path, table, self.selection, (runs.copy(), pairs))
                self.problem = None
                self._settled = runs[: np.argmax(runs["time"] == runs["time"][-1])], pairs
            except UsageError:
                raise
            except (PscError, RuntimeError) as error:
                ms = None
                self.problem = error
            yield ms


def next_time(ms: MeasurementSet) -> float:
    """The time of the rows that will come next: the last one's, unless it has as many rows as the one before."""
    times, place = np.unique(ms.all_runs["time"], return_inverse=True)
    rows = np.bincount(place, ms.all_runs["count"])
    return float(times[-1] + (ms.all_runs["interval"][-1] if len(times) > 1 and rows[-1] >= rows[-2] else 0))
