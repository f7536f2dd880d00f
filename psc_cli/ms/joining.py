"""One numbering for the antennas, fields and bands of several sets, if those belong together."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from psc_cli.errors import PscError
from psc_cli.measures.units import ARCSEC, LIGHT_SPEED
from psc_cli.ms.dataset import MeasurementSet
from psc_cli.ms.subtables.metadata import Antennas, Band, Field, Metadata

_SAME_CENTRE = 1e-10  # radians: a thousandth of a turn on a million wavelengths
_NEAR = 4.0  # wavelengths per diameter, within which fields see some of the same sky
_MOSTLY = 0.8  # of the narrower of two bands
_MOVED = 1e5  # metres: no antenna goes further and stays in its array
_APART = "work on each by itself"


class Numbers(NamedTuple):
    """The joint number of each of one set's antennas, fields, bands and spectral windows."""

    antennas: np.ndarray
    fields: np.ndarray
    bands: np.ndarray
    spws: dict[int, int]


def joined(sets: Sequence[MeasurementSet]) -> tuple[Metadata, list[Numbers]]:
    """Antennas are matched by name, fields by direction, and spectral windows by their channels.

    Every band stays its set's own, so that no piece of the data spans two sets.
    """
    first = sets[0].metadata
    fields = list[Field]()
    bands = list[Band]()
    numbers = []
    windows: dict[tuple[bytes, bytes, int], int] = {}
    names = list(dict.fromkeys(name for ms in sets for name in ms.metadata.antennas.names))
    for ms in sets:
        _check_array(sets[0], ms)
        spws = _spw_numbers(ms, windows)
        set_metadata = ms.metadata
        antennas = np.array([names.index(name) for name in set_metadata.antennas.names], np.int32)
        start = len(bands)
        bands += [replace(band, id=start + band.id, spw=spws[band.spw]) for band in set_metadata.bands]
        numbers.append(
            Numbers(antennas, _field_numbers(set_metadata.fields, fields), np.arange(start, len(bands)), spws)
        )
    metadata = replace(first, antennas=_antennas(sets, numbers), fields=tuple(fields), bands=_with_company(bands, sets))
    for (one, ours), (other, theirs) in combinations(zip(sets, numbers, strict=True), 2):
        _check_overlap(one, ours, other, theirs)
    _check_sky(sets)
    return metadata, numbers


def _spw_numbers(ms: MeasurementSet, known: dict[tuple[bytes, bytes, int], int]) -> dict[int, int]:
    """Two windows of one set stay apart, even if they are tuned alike."""
    numbers: dict[int, int] = {}
    for band in {band.spw: band for band in ms.metadata.bands}.values():
        keys = ((band.frequencies.tobytes(), band.widths.tobytes(), repeat) for repeat in range(len(numbers) + 1))
        key = next(key for key in keys if known.get(key) not in numbers.values())
        numbers[band.spw] = known.setdefault(key, len(known))
    return numbers


def _field_numbers(fields: Sequence[Field], known: list[Field]) -> np.ndarray:
    numbers: list[int] = []
    for field in fields:
        same = [other.id for other in known if other.id not in numbers and _is_same(field, other)]
        numbers.append(same[0] if same else len(known))
        known += [] if same else [replace(field, id=len(known))]
    return np.array(numbers)


def _is_same(one: Field, other: Field) -> bool:
    centred = np.abs(one.phase_axes - other.phase_axes).max() < _SAME_CENTRE
    return bool(centred and _separation(one, other) < 0.01 * ARCSEC and one.problem == other.problem)


def _separation(one: Field, other: Field) -> float:
    return float(np.linalg.norm(one.pointing_axes[2] - other.pointing_axes[2]))


def _antennas(sets: Sequence[MeasurementSet], numbers: list[Numbers]) -> Antennas:
    """Each as the first set that has data for it describes it."""
    rows: dict[int, tuple[Antennas, int]] = {}
    receptors: dict[tuple[int, int], float] = {}
    for ms, numbering in zip(sets, numbers, strict=True):
        for row in ms.active:
            rows.setdefault(numbering.antennas[row], (ms.metadata.antennas, row))
    for ms, numbering in zip(sets, numbers, strict=True):
        table = ms.metadata.antennas
        for row, number in enumerate(numbering.antennas.tolist()):
            rows.setdefault(number, (table, row))
            for spw, joint in numbering.spws.items():
                if (angle := table.receptors.get((row, spw), table.receptors.get((row, -1)))) is not None:
                    receptors.setdefault((number, joint), angle)
    listed = [rows[number] for number in sorted(rows)]
    names, stations, positions, diameters, mounts = (
        tuple(getattr(table, name)[row] for table, row in listed)
        for name in ("names", "stations", "positions", "diameters", "mounts")
    )
    lost = tuple(number for number, (table, row) in enumerate(listed) if row in table.placeholders)
    clock = sets[0].metadata.antennas.clock
    return Antennas(names, stations, np.array(positions), np.array(diameters), mounts, lost, receptors, clock)


def _with_company(bands: list[Band], sets: Sequence[MeasurementSet]) -> tuple[Band, ...]:
    """A set that was split by window no longer shows what each was observed with."""
    spans = np.array([(ms.all_runs["time"].min(), ms.all_runs["time"].max()) for ms in sets])
    edges = [{edges for band in ms.bands for edges in band.together} for ms in sets]
    company = []
    for number, (ms, (start, end)) in enumerate(zip(sets, spans, strict=True)):
        others = [edges[k] for k in np.flatnonzero((spans[:, 0] <= end) & (spans[:, 1] >= start)) if k != number]
        company += [set().union(*others)] * len(ms.metadata.bands)
    pairs = zip(bands, company, strict=True)
    return tuple(replace(band, together=tuple(sorted({*band.together, *more}))) for band, more in pairs)


def _check_array(first: MeasurementSet, other: MeasurementSet) -> None:
    both = f"{first.path} and {other.path}"
    ours = first.metadata
    theirs = other.metadata
    telescopes = [metadata.telescope.upper().replace("JVLA", "EVLA") for metadata in (ours, theirs)]
    if all(telescopes) and telescopes[0] != telescopes[1]:
        raise PscError(f"{both} are from different telescopes, {ours.telescope} and {theirs.telescope}: {_APART}")
    one = ours.antennas
    two = theirs.antennas
    if not set(one.given_names) & set(two.given_names):
        raise PscError(f"{both} have no antenna name in common: give them the same names, or {_APART}")
    if (one.clock == 0) != (two.clock == 0):
        raise PscError(f"{both} keep TIME on different scales, UTC and TAI: {_APART}")
    rows = {one.names[row]: row for row in first.active}
    for b in other.active:
        if (a := rows.get(two.names[b])) is None:
            continue
        located = a not in one.placeholders and b not in two.placeholders
        for what, differs in (
            ("diameter", abs(one.diameters[a] - two.diameters[b]) > 0.1),
            ("mount", one.mounts[a] != two.mounts[b]),
            ("site", located and np.linalg.norm(one.positions[a] - two.positions[b]) > _MOVED),
        ):
            if differs:
                raise PscError(f"{both} give antenna {two.names[b]} another {what}: correct ANTENNA, or {_APART}")


def _check_overlap(one: MeasurementSet, ours: Numbers, other: MeasurementSet, theirs: Numbers) -> None:
    """Sets of the same times must share their fields, and must not hold the same samples."""
    if one.runs["time"].max() < other.runs["time"].min() or other.runs["time"].max() < one.runs["time"].min():
        return
    both = f"{one.path} and {other.path}"
    share_baselines = bool(_baselines(one, ours) & _baselines(other, theirs))
    for a, b in product(one.fields, other.fields):
        first = one.runs[one.runs["field"] == a.id]
        second = other.runs[other.runs["field"] == b.id]
        if _separation(a, b) > ARCSEC or not _are_simultaneous(first, second):
            continue
        if ours.fields[a.id] != theirs.fields[b.id]:
            raise PscError(f"{both} have field {a.name} at different phase centres: rephase them alike, or {_APART}")
        if share_baselines and any(
            _are_alike(x, one.selected_edges(x), y, other.selected_edges(y))
            and _are_simultaneous(first[first["band"] == x.id], second[second["band"] == y.id])
            for x, y in product(one.bands, other.bands)
        ):
            raise PscError(f"{both} hold the same times, baselines and frequencies, which would count twice: give one")


def _are_simultaneous(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether any integration of the first runs has its middle within one of the second, or the reverse."""
    if not (len(first) and len(second)):
        return False
    times = np.unique(second["time"])
    reach = 0.49 * max(first["interval"].max(), second["interval"].max())
    return bool((np.searchsorted(times, first["time"] + reach) > np.searchsorted(times, first["time"] - reach)).any())


def _are_alike(one: Band, ours: tuple[float, float], other: Band, theirs: tuple[float, float]) -> bool:
    shared = min(ours[1], theirs[1]) - max(ours[0], theirs[0])
    return shared > _MOSTLY * min(np.ptp(ours), np.ptp(theirs)) and bool({*one.correlations} & {*other.correlations})


def _baselines(ms: MeasurementSet, numbers: Numbers) -> set[tuple[int, int]]:
    return {(min(pair), max(pair)) for pair in numbers.antennas[ms.pairs].tolist() if pair[0] != pair[1]}


def _check_sky(sets: Sequence[MeasurementSet]) -> None:
    """Intervals never span fields, so sets that see different skies have nothing to share."""
    lowest = min(ms.edges[0] for ms in sets)
    diameters = sets[0].metadata.antennas.diameters
    reach = _NEAR * LIGHT_SPEED / lowest / diameters.max() if diameters.max() > 0 else np.inf
    reached = [sets[0]]
    for ms in reached:
        waiting = [other for other in sets if other not in reached]
        reached += [
            other for other in waiting if min(_separation(*two) for two in product(ms.fields, other.fields)) < reach
        ]
    if lost := [ms for ms in sets if ms not in reached]:
        raise PscError(
            f"{lost[0].path} (field {lost[0].fields[0].name}) looks at another part of the sky than {sets[0].path} "
            f"(field {sets[0].fields[0].name}): check --field, or {_APART}"
        )
