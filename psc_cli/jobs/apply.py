"""`psc apply`: calibrated data, into a column."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from psc_cli import log
from psc_cli.engines.forward import ForwardModel
from psc_cli.errors import PscError
from psc_cli.execution import Pool, progress
from psc_cli.jobs.common import chunk_results, mapping, working_on
from psc_cli.ms import columns, flags
from psc_cli.ms.dataset import Chunk, MeasurementSet
from psc_cli.ms.index import Piece
from psc_cli.options import Model, Resources, Selection
from psc_cli.sky.refinement import Refinement
from psc_cli.solutions.binding import default_tables
from psc_cli.solutions.calibration import load_calibration
from psc_cli.solutions.dishes import Dishes
from psc_cli.solutions.jones import GainChain
from psc_cli.solutions.lookup import Interpolation, Lookup
from psc_cli.solutions.records import matching_refinement, portable, recorded_model
from psc_cli.solutions.types import Layer
from psc_cli.solve.warnings import check_overlap
from psc_cli.units import quantity


@dataclass(frozen=True)
class Applied:
    """Counts are of visibilities: rows times channels times correlations.

    flagged: those flagged only because a gain was. nominal: those with a flagged offset, left at nominal pointing.
    """

    column: str
    mode: str
    tables: list[str]
    visibilities: int
    flagged: int
    nominal: int
    flagged_offsets: int


@dataclass(frozen=True)
class Unflagged:
    """How many flags were taken back."""

    unflagged: int


@dataclass(frozen=True)
class _Recipe:
    """`model` is a sky model, the name of a model column, or None if gains are all that is applied."""

    mode: str
    source: str
    model: Model | str | None
    refinement: Refinement | None
    dishes: Dishes
    gains: tuple[Layer, ...]
    timing: Interpolation

    def forward(self, ms: MeasurementSet, pool: Pool) -> ForwardModel | None:
        if not isinstance(self.model, Model):
            return None
        return ForwardModel(ms, self.model, pool, terms=self.dishes.terms).refined(self.refinement)

    def open(self, ms: MeasurementSet, pool: Pool, forward: ForwardModel | None = None) -> Callable[[Piece], tuple]:
        forward, chain = forward or self.forward(ms, pool), GainChain(ms, self.gains, self.timing)
        ready = forward and forward.prepared()
        restored = {"correct": ready, "apparent": ready and ready.static(), "residual": None}[self.mode]

        def work(chunk: Chunk) -> tuple[np.ndarray, np.ndarray, int]:
            """The cells, those that have a flagged gain, and the number left at nominal pointing."""
            values = np.ascontiguousarray(ms.read(self.source, chunk).swapaxes(1, 2))
            bad = chain.transform(chunk, chunk.band.hands, values, invert=True)
            dish, unknown = self.dishes.with_flags(chunk)
            if isinstance(self.model, str):
                values -= ms.read(self.model, chunk).swapaxes(1, 2)
            elif ready:
                seen = ready.predict(chunk, dish)
                values -= (seen - restored.predict(chunk) if restored else seen)[:, :, 0]
            return np.ascontiguousarray(values.swapaxes(1, 2)), bad.swapaxes(1, 2), _count(chunk, unknown)

        return lambda piece: pool.call(lambda: work(ms.chunk(piece)))


def apply(
    path: str | Path,
    *,
    mode: Literal["correct", "apparent", "residual"] = "correct",
    column: str = "CORRECTED_DATA",
    data_column: str | None = None,
    pointing: str | None = None,
    shape: str | None = None,
    gains: Sequence[str] = (),
    model_changes: dict[str, Any] | None = None,
    interpolation: Literal["nearest", "linear"] = "nearest",
    max_gap: str = "30min",
    from_field: str | None = None,
    selection: Selection = Selection(),
    resources: Resources = Resources(),
) -> Applied:
    """Write `data / gains - model(solved beams) + model(nominal beams)`.

    In mode `apparent` the last term has one mean beam that is fixed on the sky. `residual` leaves it out.

    With no table named, PSC_POINTING is used, or else PSC_GAINS. The data column and the model are those of the solve,
    unless `data_column` or `model_changes` (fields of `Model`) say otherwise. A field with no solutions of its own
    uses those of the others; `from_field` names the only fields whose solutions are to be used, for all the data.
    """
    timing = Interpolation(interpolation, quantity(max_gap, "duration", zero=True))
    with working_on(path, selection, resources, write=True) as (ms, pool):
        if not (pointing or shape or gains):
            pointing, gains = default_tables(ms)
        if not (pointing or shape or gains):
            raise PscError(
                f"{ms.path} has neither PSC_POINTING nor PSC_GAINS: solve first, or give --pointing or --gains"
            )
        solved = load_calibration(ms, gains, pointing, shape, timing, from_field)
        last, dish = solved.last, solved.dishes.pointing and solved.dishes.pointing.lookup.layer
        assert last is not None
        _narrow(ms, dish or solved.gains[-1])
        source = data_column or last.provenance.get("data_column", "DATA")
        model = recorded_model(last, model_changes or {}) if dish or mode != "correct" else None
        model_column = last.provenance.get("model_column") if mode == "residual" and not model else None
        if (dish or mode != "correct") and not (model or model_column):
            raise PscError(f"{solved.names[-1]} records no sky model: give one with --sky")
        for name in filter(None, (source, model_column)):
            ms.require(name)
            columns.check_writable(ms, column, name)
        refinement = matching_refinement(last, model) if model else None
        model = portable(model) if model and resources.scheduler else model
        recipe = _Recipe(mode, source, model or model_column, refinement, solved.dishes, solved.gains, timing)
        if forward := recipe.forward(ms, pool):
            check_overlap(forward)
        visibilities = flagged = nominal = 0
        with (
            mapping(recipe, lambda: recipe.open(ms, pool, forward), ms, pool, resources) as mapped,
            columns.writing(ms, column, source) as writer,
        ):
            for chunk, (values, bad, unknown) in chunk_results(mapped, ms, pool, "apply"):
                writer.write(chunk, values.swapaxes(1, 2))
                flagged += flags.set_own_flags(ms, chunk, bad)
                visibilities, nominal = visibilities + int(chunk.selected.sum()) * values.shape[2], nominal + unknown
        ms.add_history(f"apply wrote {column} from {', '.join(solved.names)}")
        flagged_offsets = int(dish.failed.sum()) if dish else 0
        return Applied(column, mode, solved.names, visibilities, flagged, nominal, flagged_offsets)


def undo_flags(
    path: str | Path, *, selection: Selection = Selection(), resources: Resources = Resources()
) -> Unflagged:
    """Take back the flags that `apply` set. Flags that were there before it stay."""
    with working_on(path, selection, resources, write=True) as (ms, pool):
        pieces = ms.pieces(pool.samples)
        count = sum(flags.undo_own_flags(ms, ms.chunk(piece)) for piece in progress(pieces, len(pieces), "unflag"))
        ms.add_history(f"apply took back {count} flags")
        return Unflagged(count)


def _narrow(ms: MeasurementSet, layer: Layer) -> None:
    """Unless the user chose them, keep to the fields and spectral windows that were solved."""
    lookup, selection = Lookup(layer), ms.selection
    fields = [field.id for field in ms.fields if field.id in layer.slots["field"]]
    spws = sorted({band.spw for band in ms.bands if any(lookup.covers(field.id, band) for field in ms.fields)})
    if not spws:
        raise PscError("the solutions cover none of the selected frequencies: use a table from the same band")
    if not selection.field and 0 < len(fields) < len(ms.fields):
        selection = replace(selection, field=",".join(map(str, fields)))
        log.info("applying to the solved field %s only; --field chooses others", selection.field)
    if not selection.spw and len(spws) < len({band.spw for band in ms.bands}):
        selection = replace(selection, spw=",".join(map(str, spws)))
        log.info("applying to the solved spectral window %s only", selection.spw)
    ms.select(selection)


def _count(chunk: Chunk, flag: np.ndarray | None) -> int:
    """The selected visibilities for which `flag` (time, antenna, channel, hand) is set on either antenna."""
    if flag is None or not flag.any():
        return 0
    first, second = (chunk.band.hands % flag.shape[-1]).T
    times = chunk.time_index
    either = flag[times, chunk.antenna1][..., first] | flag[times, chunk.antenna2][..., second]
    return int((either & chunk.selected[..., None]).sum())
