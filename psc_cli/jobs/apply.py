"""`psc apply`: calibrated data, into a column."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from psc_cli import log
from psc_cli.engines.checks import check_model, turning_removed, warned
from psc_cli.engines.forward import ForwardModel
from psc_cli.engines.settling import settle
from psc_cli.errors import PscError
from psc_cli.measures.units import quantity
from psc_cli.ms import columns, flags
from psc_cli.ms.contents import CORRECTED, applied_message, is_calibrated_by_others
from psc_cli.ms.dataset import Chunk, MeasurementSet
from psc_cli.ms.group import Paths, open_each
from psc_cli.ms.index import Piece
from psc_cli.ms.samples import dropouts, is_blank
from psc_cli.ms.working import chunk_results, mapping
from psc_cli.options import Model, Resources, Selection, SettledModel
from psc_cli.running.pool import Pool, open_pool, progress
from psc_cli.sky.refinement import Refinement
from psc_cli.solutions.binding import default_tables
from psc_cli.solutions.calibration import Calibration, load_calibration
from psc_cli.solutions.dishes import Dishes
from psc_cli.solutions.hand_ratio import HandRatio
from psc_cli.solutions.jones import GainChain
from psc_cli.solutions.lookup import Interpolation, Lookup
from psc_cli.solutions.records import check_beam, matching_refinement, read_record
from psc_cli.solutions.sharing import check_together
from psc_cli.solutions.types import Layer
from psc_cli.solve.checks.gate import MUCH


@dataclass(frozen=True)
class Applied:
    """Counts are of visibilities: rows times channels times correlations.

    flagged: those that psc alone flags. nominal: those with a flagged offset, left at nominal pointing.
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


class _CalibratedChunk(NamedTuple):
    """Cells (row, channel, correlation), those to flag, and how many are at nominal pointing or were zero."""

    cells: np.ndarray
    bad: np.ndarray
    nominal: int
    zeros: int


@dataclass(frozen=True)
class _ApplyRecipe:
    """`model` is a sky model, the name of a model column, or None if gains are all that is applied."""

    mode: str
    source: str
    model: SettledModel | str | None
    refinement: Refinement | None
    dishes: Dishes
    gains: tuple[Layer, ...]
    timing: Interpolation
    keeping_ratio: tuple[Layer, ...]

    def forward(self, ms: MeasurementSet, pool: Pool) -> ForwardModel | None:
        if not isinstance(self.model, SettledModel):
            return None
        return ForwardModel(ms, self.model, pool, terms=self.dishes.terms).refined(self.refinement)

    def open(
        self, ms: MeasurementSet, pool: Pool, forward: ForwardModel | None = None
    ) -> Callable[[Piece], _CalibratedChunk]:
        forward = forward or self.forward(ms, pool)
        chain = GainChain(ms, self.gains, self.timing)
        ready = forward and forward.prepared()
        is_filled = not is_blank(ms, self.source)
        ratio = HandRatio(ms, () if self.mode == "residual" else self.keeping_ratio, self.timing)
        restored = None
        if ready and self.mode != "residual":
            restored = ready.static() if self.mode == "apparent" else ready.of_identical_dishes()

        def work(chunk: Chunk) -> _CalibratedChunk:
            cells = ms.read(self.source, chunk)
            empty = dropouts(cells, chunk.band) & ((chunk.antenna1 != chunk.antenna2) & is_filled)[:, None, None]
            spoilt = (empty | ~np.isfinite(cells)).any(axis=-1, keepdims=True) if chain.is_full else False
            values = np.ascontiguousarray(cells.swapaxes(1, 2))
            bad = chain.transform(chunk, chunk.band.hands, values, invert=True).swapaxes(1, 2)
            dish, unknown = self.dishes.with_flags(chunk)
            if isinstance(self.model, str):
                values -= ms.read(self.model, chunk).swapaxes(1, 2)
            elif ready:
                seen = ready.predict(chunk, dish)
                values -= (seen - restored.predict(chunk) if restored else seen)[:, :, 0]
            ratio.restore(chunk, values)
            zeros = (empty & ~ms.read("FLAG", chunk, bool))[chunk.selected].sum() if empty.any() else 0
            counts = _count(chunk, unknown), int(zeros)
            return _CalibratedChunk(np.ascontiguousarray(values.swapaxes(1, 2)), bad | empty | spoilt, *counts)

        return lambda piece: pool.call(lambda: work(ms.chunk(piece)))


@dataclass(frozen=True)
class _ApplyArguments:
    """The arguments of `apply`. `named_column` is None if the user has left it to the default."""

    mode: str
    named_column: str | None
    data_column: str | None
    pointing: str | None
    shape: str | None
    gains: Sequence[str]
    changes: dict[str, Any]
    timing: Interpolation
    from_field: str | None

    @property
    def column(self) -> str:
        return self.named_column or CORRECTED

    def _check_replacement(self, ms: MeasurementSet, solved: Calibration) -> None:
        """Another program's calibration is not to be replaced unasked, least of all by one that knows nothing of it."""
        if self.named_column or not is_calibrated_by_others(ms):
            return
        if solved.last and solved.last.provenance.get("passed_over_calibration") and len(solved.names) == 1:
            raise PscError(
                f"CORRECTED_DATA of {ms.path} holds another program's calibration, and {solved.names[-1]} was solved "
                "on DATA without it: solve with --data-column CORRECTED_DATA and apply to a new --column; or, to "
                "replace it, give --column CORRECTED_DATA"
            )
        log.warning(
            "replacing CORRECTED_DATA of %s, which another program has written or changed: name a --column to choose",
            ms.path,
        )

    def _calibration(self, ms: MeasurementSet) -> Calibration:
        pointing = self.pointing
        gains = self.gains
        if not (pointing or self.shape or gains):
            pointing, gains = default_tables(ms, sound=True)
        if not (pointing or self.shape or gains):
            raise PscError(
                f"{ms.path} has neither PSC_POINTING nor PSC_GAINS: solve first, or give --pointing or --gains"
            )
        return load_calibration(ms, self.data_column, gains, pointing, self.shape, self.timing, self.from_field)

    def prepared(self, ms: MeasurementSet, pool: Pool) -> tuple[Calibration, _ApplyRecipe, ForwardModel | None]:
        """What is to be done to one set, whose selection this narrows to what was solved."""
        solved = self._calibration(ms)
        mode = self.mode
        last = solved.last
        dish = solved.dishes.pointing and solved.dishes.pointing.lookup.layer
        assert last is not None
        pool.memory.reserve(solved, solved.size, f"the solutions of {ms.path}", "apply fewer tables or sets at a time")
        _narrow(ms, dish or solved.gains[-1])
        needs_model = dish is not None or mode != "correct"
        record = read_record(last)
        model = None
        if needs_model and (record or Model(**self.changes).has_sky):
            model = settle(self.changes, ms, record, solved.column)
        model_column = last.provenance.get("model_column") if mode == "residual" and not model else None
        if needs_model and not (model or model_column):
            raise PscError(f"{solved.names[-1]} records no sky model: give one with --sky")
        for name in filter(None, (solved.column, model_column)):
            ms.require(name)
            columns.check_writable(ms, self.column, name)
        self._check_replacement(ms, solved)
        if model:
            warned(turning_removed(ms, solved.column, model))
        elif not model_column and self.changes:
            log.warning("the sky model and the beam have no effect where only gains are divided out")
        refinement = matching_refinement(last, model) if model else None
        recipe = _ApplyRecipe(
            mode,
            solved.column,
            model or model_column,
            refinement,
            solved.dishes,
            solved.gains,
            self.timing,
            solved.keeping_ratio,
        )
        if forward := recipe.forward(ms, pool):
            check_model(forward, names=bool({"sky", "field_skies", "sky_flux"} & set(self.changes)))
            if not {"beam", "antenna_beams"} & set(self.changes):
                check_beam(last, forward.beam_name)
        return solved, recipe, forward


def apply(
    path: Paths,
    *,
    mode: Literal["correct", "apparent", "residual"] = "correct",
    column: str | None = None,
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
    """Write data / gains - model(solved beams) + model(nominal beams) into a column.

    With no table named, PSC_POINTING is used, or else PSC_GAINS. Several sets are done in turn, each with its own
    tables, and the counts are their sums.

    path: a Measurement Set, or a list of them.
    mode: `apparent` gives the last term one mean beam that is fixed on the sky, and `residual` leaves it out.
    column: the column to write; CORRECTED_DATA by default. Name it to replace what another program has written there.
    data_column: the column to read; by default that of the solve.
    pointing: a table of offsets, by name or path.
    shape: a table of aperture terms, by name or path.
    gains: further tables of gains to divide out, or the only ones if no other table is named.
    model_changes: fields of `Model` that replace those of the solve.
    interpolation: how to go between the solutions in time.
    max_gap: the longest time without solutions to reach across, such as `30min`.
    from_field: the fields whose solutions serve all the data. By default a field has its own, or else the others'.
    selection: which of the data to use.
    resources: the threads, the memory, and how long to wait for a lock.
    """
    timing = Interpolation(interpolation, quantity(max_gap, "duration", zero=True))
    asked = _ApplyArguments(mode, column, data_column, pointing, shape, gains, model_changes or {}, timing, from_field)
    with open_each(path, selection, write=True, timeout=resources.lock_seconds) as sets, open_pool(resources) as pool:
        # Every set is checked before any is written.
        solved, recipe, forward = asked.prepared(sets[0], pool)
        ready = [(solved, recipe), *(asked.prepared(ms, pool)[:2] for ms in sets[1:])]
        check_together(sets, [solved.last for solved, _ in ready])
        _check_alike(sets, [solved for solved, _ in ready])
        column = asked.column
        names = list(dict.fromkeys(name for solved, _ in ready for name in solved.names))
        totals = np.zeros(4, int)
        for ms, (solved, recipe) in zip(sets, ready, strict=True):
            with mapping(recipe, partial(recipe.open, ms, pool, forward), ms, pool, resources) as mapped:
                results = chunk_results(mapped, ms, pool, f"apply {ms.path.name}")
                totals[:3] += _write(ms, column, recipe, solved.names, results)
            totals[3] += solved.dishes.pointing.lookup.layer.failed.sum() if solved.dishes.pointing else 0
            forward = None
            del mapped  # and with it the grids of that set
        return Applied(column, mode, names, *totals.tolist())


def _check_alike(sets: Sequence[MeasurementSet], calibrations: Sequence[Calibration]) -> None:
    """Warn if the sets do not all get the same kinds of correction."""
    described: dict[str, Path] = {}
    for ms, solved in zip(sets, calibrations, strict=True):
        kind = "pointing and gains" if solved.dishes.pointing else "gains alone"
        described.setdefault(f"{kind} from {', '.join(solved.names)}", ms.path)
    if len(described) > 1:
        cases = "; ".join(f"{path} gets {what}" for what, path in described.items())
        log.warning("the Measurement Sets are not corrected alike (%s): solve them together", cases)


def _write(
    ms: MeasurementSet,
    column: str,
    recipe: _ApplyRecipe,
    tables: list[str],
    results: Iterable[tuple[Chunk, _CalibratedChunk]],
) -> tuple[int, int, int]:
    """Write the column and its flags. Returns the counts of visibilities: in all, flagged, and left at nominal."""
    visibilities = flagged = nominal = zeros = 0
    mixed = GainChain(ms, recipe.gains).is_full
    with columns.writing(ms, column, recipe.source) as writer:
        added_flags = flags.OwnFlags(ms, column)
        for chunk, done in results:
            writer.write(chunk, done.cells.swapaxes(1, 2))
            flagged += added_flags.replace(chunk, done.bad, mixed=mixed)
            visibilities += int(chunk.selected.sum()) * done.cells.shape[2]
            nominal = nominal + done.nominal
            zeros = zeros + done.zeros
        # While the column is still marked as incomplete. After a kill it must never pass for another program's.
        columns.flush(ms)  # the digest is of the values as they are stored, perhaps compressed
        ms.add_history(applied_message(ms, column, tables, recipe.source, recipe.mode))
    if zeros:
        log.info("%d visibilities are exactly zero, as in a correlator's drop-out, and are flagged", zeros)
    if added_flags.kept:
        needing = " or ".join(sorted(added_flags.others))
        log.info(
            "%d flags of an earlier apply stay, as %s may need them; --undo-flags takes them back",
            added_flags.kept,
            needing,
        )
    if flagged > MUCH * visibilities:
        log.warning(
            "%.0f%% of the data are flagged for want of a good gain or value: check that the tables cover these "
            "antennas, times and frequencies; --undo-flags takes it back",
            100 * flagged / visibilities,
        )
    return visibilities, flagged, nominal


def undo_flags(path: Paths, *, selection: Selection = Selection(), resources: Resources = Resources()) -> Unflagged:
    """Take back the flags that `apply` set. Flags that were there before it stay.

    path: a Measurement Set, or a list of them.
    selection: which of the data to use.
    resources: the threads, the memory, and how long to wait for a lock.
    """
    total = 0
    with open_each(path, selection, write=True, timeout=resources.lock_seconds) as sets, open_pool(resources) as pool:
        for ms in sets:
            pieces = ms.pieces(pool.samples)
            count = sum(flags.undo_own_flags(ms, ms.chunk(piece)) for piece in progress(pieces, len(pieces), "unflag"))
            flags.forget_needs(ms)
            ms.add_history(f"apply took back {count} flags")
            total += count
    return Unflagged(total)


def _narrow(ms: MeasurementSet, layer: Layer) -> None:
    """Unless the user chose them, keep to the fields and spectral windows that were solved."""
    lookup = Lookup(layer)
    selection = ms.selection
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
