"""One pass over an interval's data: samples and model in, sums out."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from psc_cli.engines.forward import ForwardModel
from psc_cli.ms.dataset import Chunk, MeasurementSet
from psc_cli.ms.index import Piece
from psc_cli.ms.samples import SampleReader, Samples
from psc_cli.running.pool import Pool, progress
from psc_cli.solutions.jones import GainChain
from psc_cli.solve.fitting.equations import Layout, State, Sums
from psc_cli.solve.fitting.noise import Noise
from psc_cli.solve.fitting.predictions import Points, Predictions, Store
from psc_cli.solve.fitting.sums_kernel import BINS, GainCells, accumulate, add_cells
from psc_cli.solve.intervals import Interval

Visited = TypeVar("Visited")
Predictor = Callable[[Chunk], np.ndarray]  # gives the parallel hands' visibilities (row, correlation, channel)


@dataclass(frozen=True)
class Inputs:
    """The data, any further `factors` to divide out of them, and the model.

    A forward model has every one of its terms fitted. The name of a column or a `Predictor` serves for gains alone.
    """

    ms: MeasurementSet
    reader: SampleReader
    factors: GainChain
    model: ForwardModel | Predictor | str

    @property
    def terms(self) -> int:
        """How many dish terms the model may be differentiated for."""
        return len(self.model.terms) if isinstance(self.model, ForwardModel) else 0


class Sweep(NamedTuple):
    """How sums are made: with the model at those `points`, and residuals from `state` or else from zero.

    `noise`, if given, turns the residuals into robust weights.
    """

    points: Points
    state: State | None
    noise: Noise | None

    @property
    def about(self) -> np.ndarray:
        return self.points.about


class IntervalPart(NamedTuple):
    """Some of an interval's gain slots, as an `interval` of their own: its `blocks`, from its `first_window` on."""

    interval: Interval
    blocks: slice
    first_window: int
    pieces: list[Piece]


class Loaded(NamedTuple):
    """A chunk's samples, and where they belong in a `part`.

    correlations: indices into the band's, of those that are fitted; `targets` are their places among a slot's.
    groups: (time slot, baseline) of each of `cells.group`. windows: the frequency slot between each pair of edges.
    """

    part: IntervalPart
    chunk: Chunk
    samples: Samples
    cells: GainCells
    correlations: np.ndarray
    targets: np.ndarray
    groups: tuple[np.ndarray, np.ndarray]
    windows: np.ndarray

    def places(self) -> tuple[np.ndarray, ...]:
        """The index (group, slot, correlation) into an array (time slot, frequency slot, correlation, baseline)."""
        times, pairs = (values[:, None, None] for values in self.groups)
        return times, self.windows[:, None], self.targets, pairs


class Sweeper:
    """Makes the sums of the parts of one interval, as often as the fit asks. It keeps `room` bytes of what it reads.

    modulation: may change the model of a fit of gains alone, each time that it is used.
    """

    modulation: Callable[[Loaded, np.ndarray], np.ndarray] | None = None

    def __init__(self, inputs: Inputs, layout: Layout, interval: Interval, pool: Pool, room: float) -> None:
        self.inputs = inputs
        self.layout = layout
        self.interval = interval
        self.pool = pool
        self.bands = sorted(interval.window.channels)
        self._index = layout.shared_index
        self._pair = np.full((layout.antennas, layout.antennas), -1)
        self._pair[tuple(layout.pairs.T)] = np.arange(len(layout.pairs))
        model = inputs.model
        has_faint = isinstance(model, ForwardModel) and model.has_faint(interval.field)
        self.omits_derivatives = isinstance(model, ForwardModel) and model.omits_derivatives(interval.field)
        faint = min(room, 16 * interval.samples) if has_faint else 0
        self._store = Store(room - faint)
        self._faint = Store(faint) if has_faint else None

    def forget(self) -> None:
        """Let go of all that is kept."""
        for store in filter(None, (self._store, self._faint)):
            store.clear()
        self.modulation = None

    def visit(
        self, part: IntervalPart, points: Points, function: Callable[[Loaded, np.ndarray], Visited]
    ) -> Iterator[Visited]:
        """`function(samples, model)` for each piece of a part, in order."""

        def visited(numbered: tuple[int, Piece]) -> Visited:
            key = part.blocks.start, numbered[0]
            loaded = self._loaded(key, part, numbered[1])
            return function(loaded, self._predicted(key, loaded, points))

        return self.pool.map(visited, enumerate(part.pieces))

    def sums(self, part: IntervalPart, sweep: Sweep, space: np.ndarray) -> tuple[Sums, np.ndarray]:
        """The sums, made in the complex array `space`, and the histogram (band, antenna, bin) of the residuals."""
        layout = self.layout
        about = sweep.about
        _, state, noise = sweep
        size = self.layout.basis_size
        grid = len(part.interval.gain_times), len(part.interval.gain_windows), 2 * layout.rank, len(layout.pairs)
        if state:
            model = layout.coefficients(State(state.gains[part.blocks], state.shared), about).reshape(*grid, size)
        else:
            model = np.broadcast_to(0j, (*grid, size))
        count = np.zeros(grid)
        gram = space[: count.size * (size + 1) ** 2].reshape(*grid, size + 1, size + 1)
        gram[:] = 0
        histogram = np.zeros((len(self.bands), layout.antennas, BINS), np.int64)

        def reduce(loaded: Loaded, predicted: np.ndarray) -> tuple:
            places = loaded.places()
            band = self.bands.index(loaded.chunk.band.id)
            current = np.ascontiguousarray(model[places])
            basis = self._basis(predicted)
            reduced = np.zeros((*current.shape[:3], size + 1, size + 1), complex), np.zeros(current.shape[:3])
            tally = np.zeros(histogram.shape[1:], np.int64)
            weights = self.row_weights(loaded.chunk, noise)
            accumulate(loaded.cells, *loaded.samples, basis, current, *weights, *reduced, tally)
            return loaded, band, reduced, tally

        results = self.visit(part, sweep.points, reduce)
        for loaded, band, chunk_sums, tally in progress(results, len(part.pieces), "sweep", delay=2):
            add_cells(*chunk_sums, *loaded.groups, loaded.windows, loaded.targets.astype(np.int64), gram, count)
            histogram[band] += tally
        blocks = -1, layout.rank**2, len(layout.pairs)
        return Sums(gram.reshape(*blocks, size + 1, size + 1), count.reshape(blocks), about), histogram

    def row_weights(self, chunk: Chunk, noise: Noise | None) -> tuple[np.ndarray, np.ndarray]:
        """See `Noise.rows`."""
        if noise is None:
            return np.ones(len(chunk.rows)), np.full(len(chunk.rows), np.inf)
        return noise.rows(self.bands.index(chunk.band.id), chunk.antenna1, chunk.antenna2)

    def _loaded(self, key: tuple, part: IntervalPart, piece: Piece) -> Loaded:
        channels = piece.channels.stop - piece.channels.start
        size = int(piece.runs["count"].sum()) * (channels * (1 + 24 * self.layout.rank) + 96)
        return self._store.get(("data", key), b"", size, lambda: self._load(part, piece))

    def _load(self, part: IntervalPart, piece: Piece) -> Loaded:
        inputs = self.inputs
        full = self.layout.rank == 2
        chunk = inputs.ms.chunk(piece)
        hands = chunk.band.hands
        code = 2 * hands[:, 0] + hands[:, 1]
        fitted = np.argsort(code) if full else chunk.band.parallel
        samples = inputs.factors.calibrated(inputs.reader, chunk, fitted)
        pair = self._pair[chunk.antenna1, chunk.antenna2]
        slots = part.interval.time_slots(chunk.times)[chunk.time_index]
        count = len(self.layout.pairs)
        keys = np.where(pair < 0, -1, slots * count + pair)
        groups = np.unique(keys[keys >= 0])
        windows, edges = self._windows(part, chunk)
        cells = GainCells(np.where(keys < 0, -1, np.searchsorted(groups, keys)), edges, chunk.antenna1, chunk.antenna2)
        targets = code[fitted] if full else hands[fitted, 0]
        return Loaded(part, chunk, samples, cells, fitted, targets, np.divmod(groups, count), windows)

    def _windows(self, part: IntervalPart, chunk: Chunk) -> tuple[np.ndarray, np.ndarray]:
        """The gain windows of the chunk's band, and the channels at which they start.

        Channels between two windows are not selected, so they may go with either.
        """
        window_starts = [
            (w.channels[chunk.band.id].start, k)
            for k, w in enumerate(part.interval.gain_windows)
            if chunk.band.id in w.channels
        ]
        starts, windows = np.array(sorted(window_starts), np.int64).reshape(-1, 2).T
        count = len(chunk.frequencies)
        return windows, np.append((starts - chunk.channels.start).clip(0, count), count)

    def _predicted(self, key: tuple, loaded: Loaded, points: Points) -> np.ndarray:
        """The model and any derivatives (row, correlation, term, channel)."""
        model = self.inputs.model
        chunk = loaded.chunk
        if isinstance(model, ForwardModel):
            names = tuple(chunk.band.correlations[k] for k in loaded.correlations)
            return Predictions(model, self.dish, self._store, self._faint).at(key, chunk, names, points)
        if isinstance(model, str):
            compute = partial(self.inputs.reader.read_model, model, chunk, loaded.correlations)
        else:
            compute = partial(model, chunk)
        predicted = self._store.get(("model", key), b"", loaded.samples.data.nbytes, compute)
        if self.modulation:
            predicted = self.modulation(loaded, predicted)
        return predicted[:, :, None]

    def _basis(self, predicted: np.ndarray) -> np.ndarray:
        """The model and its derivatives, as `accumulate` wants them."""
        if self.layout.rank == 2:
            return predicted.reshape(len(predicted), 1, 4, -1)
        return predicted

    def dish(self, shared: np.ndarray) -> np.ndarray | None:
        """Shared parameters as `View.dish` wants them."""
        return shared[self._index].swapaxes(0, 1)[None, :, None] if len(shared) else None
