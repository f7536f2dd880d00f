"""`psc predict`: a sky model through the beams, into a column."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from psc_cli.engines.checks import check_model
from psc_cli.engines.forward import ForwardModel
from psc_cli.engines.settling import settle
from psc_cli.ms import columns
from psc_cli.ms.dataset import Chunk, MeasurementSet
from psc_cli.ms.index import Piece
from psc_cli.ms.working import chunk_results, mapping, working_on
from psc_cli.options import Model, Resources, Selection, SettledModel
from psc_cli.running.pool import Pool
from psc_cli.sky.refinement import Refinement
from psc_cli.solutions.binding import load_for
from psc_cli.solutions.calibration import load_calibration
from psc_cli.solutions.dishes import Dishes
from psc_cli.solutions.jones import GainChain
from psc_cli.solutions.records import matching_refinement, read_record
from psc_cli.solutions.types import Layer


@dataclass(frozen=True)
class Prediction:
    """`samples` counts rows times channels."""

    column: str
    samples: int
    components: int
    beam: str


def corrupted(forward: ForwardModel, chunk: Chunk, dishes: Dishes, gains: GainChain) -> np.ndarray:
    """The model (row, channel, correlation) as an array with those dishes and gains would record it."""
    values = forward.predict(chunk, dishes.at(chunk))[:, :, 0]
    gains.transform(chunk, chunk.band.hands, values, invert=False)
    return np.ascontiguousarray(values.swapaxes(1, 2))


@dataclass(frozen=True)
class _PredictRecipe:
    model: SettledModel
    refinement: Refinement | None
    dishes: Dishes
    gains: tuple[Layer, ...]

    def forward(self, ms: MeasurementSet, pool: Pool) -> ForwardModel:
        return ForwardModel(ms, self.model, pool, terms=self.dishes.terms).refined(self.refinement)

    def open(
        self, ms: MeasurementSet, pool: Pool, forward: ForwardModel | None = None
    ) -> Callable[[Piece], np.ndarray]:
        ready = (forward or self.forward(ms, pool)).prepared()
        chain = GainChain(ms, self.gains)
        return lambda piece: pool.call(lambda: corrupted(ready, ms.chunk(piece), self.dishes, chain))


def predict(
    path: str | Path,
    model: Model,
    *,
    column: str = "MODEL_DATA",
    pointing: str | None = None,
    shape: str | None = None,
    gains: Sequence[str] = (),
    selection: Selection = Selection(),
    resources: Resources = Resources(),
) -> Prediction:
    """Write model visibilities in Jy into a column.

    path: a Measurement Set.
    model: the sky and the beam.
    column: the column to write.
    pointing: a table whose offsets and refinements the dishes get.
    shape: a table whose aperture terms they get.
    gains: tables whose gains multiply the visibilities.
    selection: which of the data to use.
    resources: the threads, the memory, and how long to wait for a lock.
    """
    with working_on(path, selection, resources, write=True) as (ms, pool):
        columns.check_writable(ms, column)
        tables = {name: load_for(ms, name) for name in (pointing, shape) if name}
        settled = settle(model, ms, read_record(tables.get(pointing or shape or "")))
        refinement = matching_refinement(tables[pointing], settled) if pointing else None
        dishes = Dishes.of(tables, pointing, shape)
        layers = load_calibration(ms, None, gains).gains
        recipe = _PredictRecipe(settled, refinement, dishes, layers)
        forward = recipe.forward(ms, pool)
        samples = 0
        check_model(forward)
        with (
            mapping(recipe, lambda: recipe.open(ms, pool, forward), ms, pool, resources) as mapped,
            columns.writing(ms, column) as writer,
        ):
            for chunk, values in chunk_results(mapped, ms, pool, "predict"):
                writer.write(chunk, values.swapaxes(1, 2))
                samples += int(chunk.selected.sum())
        ms.add_history(f"predict wrote {column}")
        return Prediction(column, samples, forward.components, forward.beam_name)
