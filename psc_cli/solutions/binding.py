"""Tying solutions to a set: recording which set they came from, and renumbering them for the one they are used on."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from psc_cli import __version__
from psc_cli.errors import PscError
from psc_cli.measures import geometry
from psc_cli.measures.units import ARCSEC
from psc_cli.ms.dataset import MeasurementSet, command_line
from psc_cli.ms.subtables.antennas import given_name
from psc_cli.solutions.exchange.casa_read import is_caltable, read_caltable
from psc_cli.solutions.lookup import Lookup, across_subarrays
from psc_cli.solutions.staleness import data_change, with_its_column
from psc_cli.solutions.table import is_unfinished, locate, read_solutions, solution_names
from psc_cli.solutions.types import Layer, Solutions


def blank_solutions(ms: MeasurementSet, **provenance: Any) -> Solutions:
    """Solutions for this set, with no layers yet."""
    ra, dec = geometry.angles(np.array([field.phase_axes[2] for field in ms.metadata.fields]))
    fields = tuple(zip((field.name for field in ms.metadata.fields), ra.tolist(), dec.tolist(), strict=True))
    standard = {"version": __version__, "command_line": command_line(), "bands": _bands(ms)}
    return Solutions(ms.metadata.antennas.names, ms.bands[0].feeds, fields, provenance=standard | provenance)


def _bands(ms: MeasurementSet) -> list[list[float]]:
    return [[band.spw, len(band.frequencies), *band.edges()] for band in ms.metadata.bands]


def load_for(ms: MeasurementSet, name: str) -> Solutions:
    """The psc or CASA table `name`, with antennas matched to the set's by name, and fields and windows by place.

    A subtable that no longer describes its set is refused. A table given by its path may come from any set.
    """
    path = locate(ms.path, name)
    foreign = is_caltable(path)
    here = blank_solutions(ms)
    solutions = read_caltable(path, ms) if foreign else with_its_column(ms, name, read_solutions(path))
    if (
        not foreign
        and is_own(ms, name)
        and (change := _layout_change(solutions, here) or data_change(ms, name, solutions))
    ):
        raise PscError(
            f"{name} is stale: {change}. Solve again; or, if these data are still uncalibrated, give its path, "
            f"{path.absolute()}"
        )
    rows = [_namesakes(antenna, solutions.antennas) for antenna in here.antennas]
    if not any(rows[antenna] for antenna in ms.active):
        raise PscError(f"{name} shares no antenna names with {ms.path}: use a table from the same array")
    fields = np.array(_field_numbers(solutions, here))
    windows = _window_numbers(solutions, here)

    def renumbered(layer: Layer) -> Layer:
        slots = layer.slots.copy()
        slots["field"] = np.where(slots["field"] >= 0, fields[slots["field"]], -1)
        for theirs, ours in windows.items():
            slots["spw"][layer.slots["spw"] == theirs] = ours
        return across_subarrays(replace(layer.for_antennas(rows), slots=slots))

    solutions = replace(solutions.changed(renumbered), antennas=here.antennas, fields=here.fields)
    if not foreign:
        _check_feeds(ms, name, solutions)
    return solutions


def is_own(ms: MeasurementSet, name: str) -> bool:
    """Whether `name` is that of a subtable, and not a path."""
    return Path(name).name == name and locate(ms.path, name).parent == ms.path


def _layout_change(solutions: Solutions, here: Solutions) -> str | None:
    for what, same in (
        ("antennas", solutions.antennas == here.antennas),
        ("fields", _field_numbers(solutions, here) == list(range(len(here.fields)))),
        ("spectral windows", solutions.provenance["bands"] == here.provenance["bands"]),
    ):
        if not same:
            return f"the set's {what} have changed since it was solved, as after a split"
    return None


def _check_feeds(ms: MeasurementSet, name: str, solutions: Solutions) -> None:
    """A set may have other feeds in other windows, so only those at the table's frequencies count."""
    lookup = Lookup(solutions.dish or solutions.all_gains[-1])
    feeds = [band.feeds for band in ms.bands if lookup.covers(ms.fields[0].id, band)]
    if feeds and solutions.feeds not in feeds:
        raise PscError(f"{name} is for {solutions.feeds} feeds and the set has {feeds[0]}: use another table")


def _namesakes(name: str, antennas: tuple[str, ...]) -> list[int]:
    """The antenna of that very name or, for one that was moved, all its rows."""
    if name in antennas:
        return [antennas.index(name)]
    return [row for row, antenna in enumerate(antennas) if given_name(antenna) == given_name(name) != ""]


def _window_numbers(solutions: Solutions, here: Solutions) -> dict[int, int]:
    """For each spectral window of `solutions`, that of `here` with the nearest edges; its own number if possible."""
    spws, _, lows, highs = np.array(here.provenance["bands"]).T
    numbers = {}
    for spw, _, low, high in solutions.provenance.get("bands", []):
        shared = (np.minimum(highs, high) - np.maximum(lows, low)) / (np.maximum(highs, high) - np.minimum(lows, low))
        best = np.lexsort([spws == spw, shared.round(6)])[-1]
        numbers[spw] = int(spws[best]) if shared[best] > 0 else -1
    return numbers


def default_tables(ms: MeasurementSet, *, sound: bool = False) -> tuple[str | None, list[str]]:
    """The pointing table and the gain tables to use if none is named. One that must be `sound` passed its gate."""
    names = solution_names(ms.path)
    name = next(
        (
            candidate
            for candidate in ("PSC_POINTING", "PSC_GAINS")
            if candidate in names or is_unfinished(ms.path / candidate)
        ),
        None,
    )
    if name is None:
        return None, []
    table = read_solutions(locate(ms.path, name))
    if sound and (failure := table.provenance.get("failed")):
        option = "--pointing" if table.dish else "--gains"
        raise PscError(
            f"{name} failed its quality gate ({failure}): solve again, or use it anyway with {option} {name}"
        )
    # `selfcal` leaves gains alone in PSC_POINTING, if offsets did not help.
    return (name, []) if table.dish and name == "PSC_POINTING" else (None, [name])


def _field_numbers(solutions: Solutions, here: Solutions) -> list[int]:
    """For each field of `solutions`, the field of `here` in the same direction (its own number if possible), or -1."""
    theirs, ours = (geometry.unit_vectors(*np.array([field[1:] for field in s.fields]).T) for s in (solutions, here))
    same = np.linalg.norm(theirs[:, None] - ours, axis=-1) < ARCSEC
    return [k if k < len(ours) and row[k] else int(row.argmax()) if row.any() else -1 for k, row in enumerate(same)]
