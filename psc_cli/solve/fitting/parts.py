"""An interval in parts whose sums fit in memory, and those in batches of blocks for the threads."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from psc_cli.running.pool import BYTES_PER_SAMPLE, Pool, progress
from psc_cli.solve.fitting.equations import Equations, Layout, Sums
from psc_cli.solve.fitting.predictions import Points
from psc_cli.solve.fitting.sweep import Inputs, IntervalPart, Loaded, Sweep, Sweeper
from psc_cli.solve.intervals import Interval

Result = TypeVar("Result")

_BATCH_BYTES = 20e6  # larger batches leave the cache, and share out less evenly


def slot_bytes(layout: Layout) -> tuple[int, int]:
    """For one slot of the gains' grid: the size of its sums, and of the arrays with which it is fitted."""
    size = layout.basis_size
    cells = 2 * layout.rank * len(layout.pairs)
    blocks = 2 // layout.rank
    local = layout.antennas * layout.rank**2 * layout.free
    sums = cells * (16 * (size + 1) ** 2 + 16 * size + 8)
    return sums, cells * (48 * size + 100) + blocks * 32 * local * (local + layout.shared_size)


class Parts:
    """Usually there is one part, and its latest sums are kept. Several are swept again whenever they are needed.

    `histogram` is that of the last sweep; see `Sweeper.sums`.
    """

    def __init__(
        self,
        inputs: Inputs,
        layout: Layout,
        interval: Interval,
        pool: Pool,
        room: float | None = None,
    ) -> None:
        self.layout = layout
        self.interval = interval
        self.pool = pool
        self.histogram = np.zeros(0)
        room = room or pool.memory.room
        sums, fitting = slot_bytes(layout)
        each = 2 // layout.rank
        self._batch = each * max(1, int(min(_BATCH_BYTES, pool.memory.working) / fitting))
        self._parts: list[IntervalPart] = []
        samples = self._piece_size(inputs)
        start = 0
        largest = 0
        for stretch, first_window in interval.parts(max(1, int(room / sums))):
            slots = len(stretch.gain_times) * len(stretch.gain_windows)
            self._parts.append(
                IntervalPart(stretch, slice(start, start + each * slots), first_window, stretch.pieces(samples))
            )
            start = start + each * slots
            largest = max(largest, slots)
        self.sweeper = Sweeper(inputs, layout, interval, pool, room - largest * sums)
        self._space = np.empty(largest * 2 * layout.rank * len(layout.pairs) * (layout.basis_size + 1) ** 2, complex)
        self._latest: tuple[Sweep, Sums] | None = None

    def _piece_size(self, inputs: Inputs) -> int:
        """In rows times channels: fewer with many derivatives, or if few samples share each cell."""
        interval = self.interval
        layout = self.layout
        cells = len(interval.gain_windows) / interval.channels * len(interval.gain_times) / interval.integrations
        size = BYTES_PER_SAMPLE * max(1, (1 + 2 * inputs.terms) / 5)
        sums = 2 * cells * slot_bytes(layout)[0] / len(layout.pairs)
        return max(64, int(min(self.pool.samples * BYTES_PER_SAMPLE / size, self.pool.memory.working / sums)))

    @property
    def samples(self) -> float:
        """How many the last sweep has found."""
        return float(self.histogram.sum() / 2)

    def one_integration(self) -> "Parts | None":
        """The middle one, in the memory of one thread's chunk; None if its sums are too large for that."""
        some = self.interval.thinned(1)
        room = self.pool.memory.working
        if len(some.gain_windows) * slot_bytes(self.layout)[0] > room:
            return None
        return Parts(self.sweeper.inputs, self.layout, some, self.pool, room=room)

    def close(self) -> None:
        """Give up the sums and the samples, for good."""
        self.sweeper.forget()
        self._latest = None
        self._space = np.zeros(0, complex)

    def visit(self, points: Points, function: Callable[[Loaded, np.ndarray], Result]) -> Iterator[Result]:
        """`Sweeper.visit` for every part."""
        for part in self._parts:
            yield from self.sweeper.visit(part, points, function)

    def map(self, function: Callable[[slice, Equations], Result], sweep: Sweep) -> Iterator[Result]:
        """`function(blocks, their equations)` for each batch in order."""
        if self._latest and self._latest[0] is sweep:
            yield from self._mapped(function, self._latest[1], 0)
            return
        self._latest = None
        self.histogram = np.zeros((), np.int64)
        for part in progress(self._parts, len(self._parts), "parts", delay=2) if self._parts[1:] else self._parts:
            sums, histogram = self.sweeper.sums(part, sweep, self._space)
            self._latest = (sweep, sums) if len(self._parts) == 1 else None
            self.histogram = self.histogram + histogram
            yield from self._mapped(function, sums, part.blocks.start)

    def _mapped(self, function: Callable[[slice, Equations], Result], sums: Sums, first: int) -> Iterator[Result]:
        def batch(start: int) -> Result:
            batch_sums = sums.take(slice(start, start + self._batch))
            return function(
                slice(first + start, first + start + len(batch_sums.gram)), Equations(self.layout, batch_sums)
            )

        return self.pool.map(batch, range(0, len(sums.gram), self._batch))
