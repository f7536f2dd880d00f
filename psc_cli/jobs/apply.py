"""`psc apply`: calibrated data, into a column."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from psc_cli import log
from psc_cli.engines.forward import ForwardModel
from psc_cli.errors import PscError
from psc_cli.jobs.common import each_chunk, matching_refinement, recorded_model, working_on
from psc_cli.ms import columns, flags
from psc_cli.ms.dataset import Chunk, MeasurementSet
from psc_cli.ms.selection import find_fields
from psc_cli.options import Resources, Selection
from psc_cli.solutions.binding import default_tables, gain_layers, load_for, load_gains
from psc_cli.solutions.jones import GainChain
from psc_cli.solutions.lookup import Interpolation, Lookup, dish_at
from psc_cli.solutions.types import Layer, Solutions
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


def apply(
    path: str | Path,
    *,
    mode: Literal["correct", "residual"] = "correct",
    column: str = "CORRECTED_DATA",
    data_column: str | None = None,
    pointing: str | None = None,
    gains: Sequence[str] = (),
    model_changes: dict[str, Any] | None = None,
    interpolation: Literal["nearest", "linear"] = "nearest",
    max_gap: str = "30min",
    from_field: str | None = None,
    selection: Selection = Selection(),
    resources: Resources = Resources(),
) -> Applied:
    """Write `data / gains - model(solved beams) + model(nominal beams)`; `residual` leaves out the last term.

    With no table named, PSC_POINTING is used, or else PSC_GAINS. The data column and the model are those of the solve,
    unless `data_column` or `model_changes` (fields of `Model`) say otherwise. A field with no solutions of its own
    uses those of the others; `from_field` names the only fields whose solutions are to be used, for all the data.
    """
    timing = Interpolation(interpolation, quantity(max_gap, "duration", zero=True))
    with working_on(path, selection, resources, write=True) as (ms, pool):
        if not pointing and not gains:
            pointing, gains = default_tables(ms)
        if not pointing and not gains:
            raise PscError(
                f"{ms.path} has neither PSC_POINTING nor PSC_GAINS: solve first, or give --pointing or --gains"
            )
        names = [*gains, *([pointing] if pointing else [])]
        tables = load_gains(ms, gains) + ([load_for(ms, pointing)] if pointing else [])
        if from_field is not None:
            tables = [_carried(table, ms, from_field) for table in tables]
        last, layers = tables[-1], gain_layers(tables)
        dish = Lookup(last.require_dish(pointing), timing) if pointing else None
        _narrow(ms, dish.layer if dish else layers[-1])
        source = data_column or last.provenance.get("data_column", "DATA")
        ms.require(source)
        columns.check_writable(ms, column, source)
        chain = GainChain(ms, layers, timing)
        model = recorded_model(last, model_changes or {}) if dish or mode == "residual" else None
        forward = ForwardModel(ms, model, pool).refined(matching_refinement(last, model)).prepared() if model else None
        if forward:
            check_overlap(forward)
        model_column = last.provenance.get("model_column") if mode == "residual" and not forward else None
        if model_column:
            ms.require(model_column)
            columns.check_writable(ms, column, model_column)
        elif mode == "residual" and not forward:
            raise PscError("these gains record no model to subtract: give one with --sky")

        with columns.writing(ms, column, source) as writer:

            def work(chunk: Chunk) -> tuple[int, int, int]:
                values = np.ascontiguousarray(ms.read(source, chunk).swapaxes(1, 2))
                bad = chain.transform(chunk, chunk.band.hands, values, invert=True)
                offsets, unknown = dish_at(dish, chunk) if dish else (None, None)
                if model_column:
                    values -= ms.read(model_column, chunk).swapaxes(1, 2)
                elif forward:
                    change = forward.predict(chunk, offsets)
                    values -= (change - forward.predict(chunk) if mode == "correct" else change)[:, :, 0]
                writer.write(chunk, values)
                flagged = flags.set_own_flags(ms, chunk, bad.swapaxes(1, 2))
                return int(chunk.selected.sum()) * values.shape[1], flagged, _count(chunk, unknown)

            visibilities, flagged, nominal = np.sum(each_chunk(ms, pool, work, "apply"), axis=0).tolist()
        ms.add_history(f"apply wrote {column} from {', '.join(names)}")
        flagged_offsets = int((dish.layer.flag & dish.layer.attempted).sum()) if dish else 0
        return Applied(column, mode, names, visibilities, flagged, nominal, flagged_offsets)


def undo_flags(
    path: str | Path, *, selection: Selection = Selection(), resources: Resources = Resources()
) -> Unflagged:
    """Take back the flags that `apply` set. Flags that were there before it stay."""
    with working_on(path, selection, resources, write=True) as (ms, pool):
        count = sum(each_chunk(ms, pool, lambda chunk: flags.undo_own_flags(ms, chunk), "unflag"))
        ms.add_history(f"apply took back {count} flags")
        return Unflagged(count)


def _carried(table: Solutions, ms: MeasurementSet, fields: str) -> Solutions:
    """The table with only the solutions of those fields, belonging to no field in particular."""
    wanted = np.flatnonzero(find_fields(fields, [field.name for field in ms.metadata.fields]))

    def carried(layer: Layer) -> Layer:
        own = layer.take(np.isin(layer.slots["field"], wanted))
        own.slots["field"] = -1
        return own if len(own.slots) else layer

    if not np.isin((table.dish or table.all_gains[-1]).slots["field"], wanted).any():
        raise PscError(f"a table has no solutions for field {fields}: choose a solved field for --from-field")
    gains, dish = (layer and carried(layer) for layer in (table.gains, table.dish))
    return replace(table, gains=gains, dish=dish, prior_gains=tuple(map(carried, table.prior_gains)))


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
