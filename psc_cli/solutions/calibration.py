"""Everything that a set of named tables says about the data, and whether the tables belong together."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from psc_cli import log
from psc_cli.errors import PscError
from psc_cli.ms.dataset import MeasurementSet
from psc_cli.ms.selection import find_fields
from psc_cli.solutions.binding import is_own, load_for
from psc_cli.solutions.dishes import Dishes
from psc_cli.solutions.hand_ratio import layers_to_keep
from psc_cli.solutions.lookup import Interpolation, across_subarrays
from psc_cli.solutions.types import Layer, Solutions


@dataclass(frozen=True)
class Calibration:
    """The tables' `names`, all their gains, the dishes' state, and the `last` table, whose model goes with them.

    column: the data that they are to be applied to. keeping_ratio: see `hand_ratio.layers_to_keep`.
    """

    names: list[str]
    gains: tuple[Layer, ...]
    dishes: Dishes
    last: Solutions | None
    column: str
    keeping_ratio: tuple[Layer, ...] = ()

    @property
    def size(self) -> int:
        """About the bytes that it holds, with a copy for the look-ups."""
        return 2 * sum(layer.value.nbytes + layer.error.nbytes for layer in self.gains)


def load_calibration(
    ms: MeasurementSet,
    column: str | None,
    gains: Sequence[str],
    pointing: str | None = None,
    shape: str | None = None,
    timing: Interpolation = Interpolation(),
    from_field: str | None = None,
) -> Calibration:
    """Table `pointing` brings its gains; so does `shape`, and its offsets too, unless `pointing` is also given.

    A `column` of None means the one that the first of psc's tables was solved on.
    """
    names = list(dict.fromkeys(name for name in (*gains, shape, pointing) if name))
    tables = {name: load_for(ms, name) for name in names}
    for name, table in tables.items():
        if name in gains and not table.all_gains:
            raise PscError(f"{name} holds no gains: name a table that was solved with them")
        if failure := table.provenance.get("failed"):
            log.warning("%s failed its quality gate: %s", name, failure)
    pointing = pointing or shape
    chain = {name: tables[name] for name in (*gains, pointing) if name}
    column = column or next((table.data_column for table in chain.values() if "casa" not in table.provenance), "DATA")
    _check_chain(ms, chain, column)
    if from_field is not None:
        tables = {name: _carried(name, table, ms, from_field) for name, table in tables.items()}
    used = [tables[name] for name in (*gains, pointing) if name]
    dishes = Dishes.of(tables, pointing, shape, timing)
    keeping_ratio = layers_to_keep([tables[name] for name in chain])
    return Calibration(names, gain_layers(used), dishes, used[-1] if used else None, column, keeping_ratio)


def gain_layers(tables: Iterable[Solutions]) -> tuple[Layer, ...]:
    """The gains of all the tables in order. A layer that one table took from another counts once."""
    layers: list[Layer] = []
    for table in tables:
        layers += _not_among(table.all_gains, layers)
    return tuple(layers)


def _not_among(layers: Iterable[Layer], known: Sequence[Layer]) -> list[Layer]:
    return [layer for layer in layers if not any(map(layer.same_as, known))]


def _check_chain(ms: MeasurementSet, chain: dict[str, Solutions], column: str) -> None:
    """Gains that were solved on a column hold all that its data need, but for those that their solve was given."""
    solved_here = {name: _is_solved_on(ms, name, table, column) for name, table in chain.items()}
    for place, (name, table) in enumerate(chain.items()):
        if place == 0 and solved_here[name] is False:
            log.warning(
                "%s was solved on other values than %s of this set holds: if those are calibrated already, "
                "it is applied twice",
                *(name, column),
            )
        for earlier, other in list(chain.items())[: place if table.gains else 0]:
            apart = _not_among(other.all_gains, table.all_gains) and _not_among(table.all_gains, other.all_gains)
            if not apart or solved_here[name] is False:
                continue
            message = (
                f"{name} was solved on {table.data_column} without the gains of {earlier}, so its own include them, "
                f"and they would be applied twice: leave out --gains {earlier}, or solve {name} again with that option"
            )
            if solved_here[name] and solved_here[earlier]:
                raise PscError(message)
            if solved_here[name] or _have_one_origin(table, other):
                log.warning("unless %s was solved later on the corrected data, %s", earlier, message)


def _is_solved_on(ms: MeasurementSet, name: str, table: Solutions, column: str) -> bool | None:
    """None if that cannot be told, as of CASA's tables and those of other observations."""
    if table.fingerprint and len(table.fingerprint.times):
        return {"same": True, "compressed": True, "changed": False}.get(table.fingerprint.compare(ms, column))
    return table.data_column == column if "casa" not in table.provenance and is_own(ms, name) else None


def _have_one_origin(first: Solutions, second: Solutions) -> bool:
    return all(first.provenance.get(key, 0) == second.provenance.get(key) for key in ("data_column", "bands"))


def _carried(name: str, table: Solutions, ms: MeasurementSet, fields: str) -> Solutions:
    """The table with only the solutions of those fields, belonging to no field in particular."""
    wanted = np.flatnonzero(find_fields(fields, [field.name for field in ms.metadata.fields]))

    def carried(layer: Layer) -> Layer:
        chosen = layer.take(np.isin(layer.slots["field"], wanted))
        chosen.slots["field"] = -1
        return across_subarrays(chosen) if len(chosen.slots) else layer

    if not np.isin((table.dish or table.all_gains[-1]).slots["field"], wanted).any():
        raise PscError(f"{name} has no solutions for field {fields}: choose a solved field for --from-field")
    return table.changed(carried)
