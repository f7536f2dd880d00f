"""Everything that a set of named tables says about the data."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from psc_cli.errors import PscError
from psc_cli.ms.dataset import MeasurementSet
from psc_cli.ms.selection import find_fields
from psc_cli.solutions.binding import gain_layers, load_for, load_gains
from psc_cli.solutions.dishes import Dishes
from psc_cli.solutions.lookup import Interpolation
from psc_cli.solutions.types import Layer, Solutions


@dataclass(frozen=True)
class Calibration:
    """The tables' `names`, all their gains, the dishes' state, and the `last` table, whose model goes with them."""

    names: list[str]
    gains: tuple[Layer, ...]
    dishes: Dishes
    last: Solutions | None


def load_calibration(
    ms: MeasurementSet,
    gains: Sequence[str],
    pointing: str | None,
    shape: str | None,
    timing: Interpolation = Interpolation(),
    from_field: str | None = None,
) -> Calibration:
    """Table `pointing` brings its gains; so does `shape`, and its offsets too, unless `pointing` is also given."""
    names = list(dict.fromkeys(name for name in (*gains, shape, pointing) if name))
    tables = dict(zip(dict.fromkeys(gains), load_gains(ms, gains), strict=True))
    tables |= {name: load_for(ms, name) for name in names if name not in tables}
    if from_field is not None:
        tables = {name: _carried(name, table, ms, from_field) for name, table in tables.items()}
    pointing = pointing or shape
    used = [tables[name] for name in (*gains, pointing) if name]
    return Calibration(names, gain_layers(used), Dishes.of(tables, pointing, shape, timing), used[-1] if used else None)


def _carried(name: str, table: Solutions, ms: MeasurementSet, fields: str) -> Solutions:
    """The table with only the solutions of those fields, belonging to no field in particular."""
    wanted = np.flatnonzero(find_fields(fields, [field.name for field in ms.metadata.fields]))

    def carried(layer: Layer) -> Layer:
        own = layer.take(np.isin(layer.slots["field"], wanted))
        own.slots["field"] = -1
        return own if len(own.slots) else layer

    if not np.isin((table.dish or table.all_gains[-1]).slots["field"], wanted).any():
        raise PscError(f"{name} has no solutions for field {fields}: choose a solved field for --from-field")
    return table.changed(carried)
