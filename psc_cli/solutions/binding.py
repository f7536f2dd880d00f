"""Tying solutions to a set: recording which set they came from, and renumbering them for the one they are used on."""

import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from psc_cli import __version__, geometry
from psc_cli.errors import PscError
from psc_cli.ms.dataset import MeasurementSet, command_line
from psc_cli.ms.tables import CASACORE, is_table, open_table
from psc_cli.solutions.casa_read import is_caltable, read_caltable
from psc_cli.solutions.table import locate, read_solutions, solution_names
from psc_cli.solutions.types import BaselineLayer, Layer, Solutions
from psc_cli.units import ARCSEC


def blank_solutions(ms: MeasurementSet, **provenance: Any) -> Solutions:
    """Solutions for this set, with no layers yet."""
    ra, dec = geometry.angles(np.array([field.phase_axes[2] for field in ms.metadata.fields]))
    fields = tuple(zip((field.name for field in ms.metadata.fields), ra.tolist(), dec.tolist(), strict=True))
    made = {"version": __version__, "command_line": command_line(), "bands": _bands(ms)}
    return Solutions(ms.metadata.antennas.names, ms.bands[0].feeds, fields, provenance=made | provenance)


def _bands(ms: MeasurementSet) -> list[list[float]]:
    return [[band.spw, len(band.frequencies), *band.edges()] for band in ms.metadata.bands]


def load_for(ms: MeasurementSet, name: str) -> Solutions:
    """The psc or CASA table `name`, with antennas matched to the set's by name and fields by direction.

    A subtable that no longer describes its set is refused. A table given by its path may come from any set.
    """
    path = locate(ms.path, name)
    foreign, here = is_caltable(path), blank_solutions(ms)
    solutions = read_caltable(path, ms) if foreign else read_solutions(path)
    if not foreign and Path(name).name == name and path.parent == ms.path:
        for what, same in (
            ("antennas", solutions.antennas == here.antennas),
            ("fields", _field_numbers(solutions, here) == list(range(len(here.fields)))),
            ("spectral windows", solutions.provenance["bands"] == here.provenance["bands"]),
            ("data", not _split_since(ms, name)),
        ):
            if not same:
                raise PscError(
                    f"{name} is stale: the set's {what} have changed since it was solved, as after a split. "
                    f"Solve again; or, if these data are still uncalibrated, give its path, {path.absolute()}"
                )
    if solutions.feeds != here.feeds:
        raise PscError(f"{name} is for {solutions.feeds} feeds and the set has {here.feeds}: use another table")
    order = np.array([solutions.antennas.index(own) if own in solutions.antennas else -1 for own in here.antennas])
    if (order[ms.active] < 0).all():
        raise PscError(f"{name} shares no antenna names with {ms.path}: use a table from the same array")
    numbers = np.array(_field_numbers(solutions, here))

    def renumbered(layer: Layer) -> Layer:
        layer = layer.take(antennas=order)
        slots = layer.slots.copy()
        slots["field"] = np.where(slots["field"] >= 0, numbers[slots["field"]], -1)
        missing = (order < 0)[:, None] | (order < 0) if isinstance(layer, BaselineLayer) else (order < 0)[:, None]
        return replace(layer, slots=slots, flag=layer.flag | missing)

    return replace(solutions.changed(renumbered), antennas=here.antennas, fields=here.fields)


def _split_since(ms: MeasurementSet, name: str) -> bool:
    """Whether HISTORY shows that CASA moved the corrected data into DATA after the table was solved."""
    if not is_table(ms.storage.subtables / "HISTORY"):
        return False
    with CASACORE, open_table(ms.storage.subtables / "HISTORY") as history:
        rows = list(zip(history.getcol("ORIGIN"), history.getcol("MESSAGE"), strict=True)) if history.nrows() else []
    solves = [number for number, (_, message) in enumerate(rows) if message == f"solved {name}"]
    return bool(solves) and any(
        origin in ("split", "mstransform") and re.match(r"datacolumn\s*=\s*.corrected\b", message, re.IGNORECASE)
        for origin, message in rows[solves[-1] :]
    )


def default_tables(ms: MeasurementSet) -> tuple[str | None, list[str]]:
    """The pointing table and the gain tables to use if none is named."""
    names = solution_names(ms.path)
    if "PSC_POINTING" not in names:
        return None, ["PSC_GAINS"] * ("PSC_GAINS" in names)
    # `selfcal` leaves gains alone in it, if offsets did not help.
    return ("PSC_POINTING", []) if read_solutions(locate(ms.path, "PSC_POINTING")).dish else (None, ["PSC_POINTING"])


def gain_layers(tables: Iterable[Solutions]) -> tuple[Layer, ...]:
    """The gains of all the tables in order. A layer that one table took from another counts once."""
    layers: list[Layer] = []
    for table in tables:
        layers += [layer for layer in table.all_gains if not any(layer.same_as(known) for known in layers)]
    return tuple(layers)


def load_gains(ms: MeasurementSet, names: Iterable[str]) -> list[Solutions]:
    """The tables that `--gains` names."""
    tables = {name: load_for(ms, name) for name in names}
    for name, table in tables.items():
        if not table.all_gains:
            raise PscError(f"{name} holds no gains: name a table that was solved with them")
    return list(tables.values())


def _field_numbers(solutions: Solutions, here: Solutions) -> list[int]:
    """For each field of `solutions`, the field of `here` in the same direction (its own number if possible), or -1."""
    theirs, ours = (geometry.unit_vectors(*np.array([field[1:] for field in s.fields]).T) for s in (solutions, here))
    same = np.linalg.norm(theirs[:, None] - ours, axis=-1) < ARCSEC
    return [k if k < len(ours) and row[k] else int(row.argmax()) if row.any() else -1 for k, row in enumerate(same)]
