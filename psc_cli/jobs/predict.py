"""`psc predict`: a sky model through the beams, into a column."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from psc_cli.engines.forward import ForwardModel
from psc_cli.jobs.common import each_chunk, matching_refinement, working_on
from psc_cli.ms import columns
from psc_cli.ms.dataset import Chunk
from psc_cli.options import Model, Resources, Selection
from psc_cli.solutions.binding import gain_layers, load_for, load_gains
from psc_cli.solutions.jones import GainChain
from psc_cli.solutions.lookup import Lookup, dish_at


@dataclass(frozen=True)
class Prediction:
    """`samples` counts rows times channels."""

    column: str
    samples: int
    components: int
    beam: str


def corrupted(forward: ForwardModel, chunk: Chunk, dish: Lookup | None, gains: GainChain) -> np.ndarray:
    """The model (row, correlation, channel) as an array with those offsets and gains would record it."""
    values = forward.predict(chunk, dish_at(dish, chunk)[0] if dish else None)[:, :, 0]
    gains.transform(chunk, chunk.band.hands, values, invert=False)
    return values


def predict(
    path: str | Path,
    model: Model,
    *,
    column: str = "MODEL_DATA",
    pointing: str | None = None,
    gains: Sequence[str] = (),
    selection: Selection = Selection(),
    resources: Resources = Resources(),
) -> Prediction:
    """Write model visibilities, with the offsets and refinements of table `pointing`, and the gains of `gains`."""
    with working_on(path, selection, resources, write=True) as (ms, pool):
        columns.check_writable(ms, column)
        solved = load_for(ms, pointing) if pointing else None
        dish = Lookup(solved.require_dish(pointing)) if solved and pointing else None
        chain = GainChain(ms, gain_layers(load_gains(ms, gains)))
        forward = (
            ForwardModel(ms, model, pool).refined(matching_refinement(solved, model) if solved else None).prepared()
        )
        with columns.writing(ms, column) as writer:

            def work(chunk: Chunk) -> int:
                writer.write(chunk, corrupted(forward, chunk, dish, chain))
                return int(chunk.selected.sum())

            samples = sum(each_chunk(ms, pool, work, "predict"))
        ms.add_history(f"predict wrote {column}")
        return Prediction(column, samples, forward.components, forward.beam_name)
