"""Solution tables on disk. docs/tables.md gives the format."""

import json
import re
from dataclasses import fields
from pathlib import Path

import numpy as np
from casacore.tables import makearrcoldesc, makescacoldesc, maketabdesc
from casacore.tables import table as Table

from psc_cli import registry
from psc_cli.beams.terms import unit_of
from psc_cli.errors import PscError
from psc_cli.ms.dataset import MeasurementSet
from psc_cli.ms.disk.lockfile import no_writer
from psc_cli.ms.disk.tables import CASACORE, is_table, open_table, storing
from psc_cli.ms.fingerprint import Fingerprint
from psc_cli.running.files import check_destination, displaced, replacing, set_aside
from psc_cli.running.guard import note_input
from psc_cli.sky.refinement import Refinement
from psc_cli.solutions.types import SLOT, FactorLayer, Layer, Solutions

FORMAT_VERSION = 5
TRUE_POINTING = "PSC_TRUE_POINTING"  # of a simulated set
TRUE_GAINS = "PSC_TRUE_GAINS"
_TYPE = "PSC Solutions"
_SLOT_COLUMNS = {
    "field": ("FIELD_ID", None),
    "spw": ("SPECTRAL_WINDOW_ID", None),
    "start": ("TIME_START", "s"),
    "end": ("TIME_END", "s"),
    "low": ("FREQ_LOW", "Hz"),
    "high": ("FREQ_HIGH", "Hz"),
}
_VALUE_COLUMNS = {"GAINS": "GAIN", "DISH": "PARAMETER"}  # by KIND; a `FactorLayer` names its own
_PRIOR = "PRIOR_"  # before the KIND of a layer that the solve was given
_OPTIONAL = {"chi2": "CHI2", "common_error": "PARAMETER_COMMON_ERROR"}


def is_solution_table(path: Path) -> bool:
    """Whether psc wrote the table at `path`."""
    info = path / "table.info"
    return is_table(path) and info.is_file() and _TYPE in info.read_text(errors="replace")


def solution_names(ms_path: Path) -> list[str]:
    """The solution tables inside a set."""
    names = [entry.name for entry in ms_path.iterdir() if entry.name[0] != "." and is_solution_table(entry)]
    return sorted(names + [path.name for path in displaced(ms_path) if is_solution_table(set_aside(path))])


def unfinished_mark(path: Path) -> Path:
    """The file that lies beside each table of several sets while any of them is being replaced."""
    return path.with_name(f".{path.name}.psc-unfinished")


def is_unfinished(path: Path) -> bool:
    return bool(path.name) and unfinished_mark(path).exists()


def locate(ms_path: Path, name: str) -> Path:
    """The table called `name` inside the set, or else the one at that path, or this set's in that folder."""
    inside = [ms_path / name, set_aside(ms_path / name)] if re.fullmatch(r"\w+", name) else []
    outside = [Path(name), set_aside(Path(name))] if Path(name).name else [Path(name)]
    paths = *inside, *outside, Path(name, ms_path.resolve().name)
    located = next((path for path in paths if is_table(path) or is_unfinished(path)), None)
    if located and is_unfinished(located):
        raise PscError(
            f"a solve of several sets was stopped while it was writing {located}, so some may have the old table "
            "and some the new: run it again, with --resume"
        )
    if located is None:
        known = solution_names(ms_path) if ms_path.is_dir() else []
        fix = f"the set has {', '.join(known)}" if known else "run solve-di or solve-pointing first"
        raise PscError(f"there is no table {name} in {ms_path}, nor at that path: {fix}")
    note_input(located)
    return located


def destination(ms: MeasurementSet, name: str, output: str | Path | None) -> Path:
    """Where a solution table is to go. Nothing but another solution table is ever replaced."""
    if output is None and not re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII):
        raise PscError(f"'{name}' cannot name a subtable: use letters, digits and underscores, or --output for a path")
    path = ms.path / name if output is None else Path(output)
    taken = path.exists() or (output is None and name in ms.table.keywordnames() and not _is_link(ms, name))
    if taken and not is_solution_table(path):
        raise PscError(f"{path} exists and is not a psc solution table: choose another --name or --output")
    check_destination(path)
    return path


def _is_link(ms: MeasurementSet, name: str) -> bool:
    return str(ms.table.getkeyword(name)).startswith("Table: ")


def attach(ms: MeasurementSet, path: Path) -> None:
    """Make a table inside the set one of its subtables, unless the set's keywords belong to another table."""
    with CASACORE:
        if not ms.storage.parts and path.name not in ms.table.keywordnames():
            ms.table.putkeyword(path.name, f"Table: {path.absolute()}")
            ms.table.flush(recursive=False)


def write_solutions(path: Path, solutions: Solutions, timeout: float = 0) -> None:
    """Write a table, replacing any earlier one in a single step, once no other process is writing to that."""
    layers = [(_PRIOR + _kind_of(layer), layer) for layer in solutions.prior_gains]
    layers += [(_kind_of(layer), layer) for layer in solutions.own_gains]
    if solutions.dish:
        layers.append(("DISH", solutions.dish))
    rows = sum(len(layer.slots) for _, layer in layers)
    with (
        CASACORE,
        storing(path),
        no_writer(path, timeout),
        replacing(path) as scratch,
        Table(str(scratch), _description(), nrow=rows, ack=False) as table,
    ):
        start = 0
        for number, (kind, layer) in enumerate(layers):
            count = len(layer.slots)
            _, stem = _storage(kind)
            cells = {column: layer.slots[name] for name, (column, _) in _SLOT_COLUMNS.items()}
            cells |= {stem: layer.value, f"{stem}_ERROR": layer.error, "FLAG": layer.flag}
            cells |= {
                column: optional for name, column in _OPTIONAL.items() if (optional := getattr(layer, name)) is not None
            }
            table.putcol("KIND", [kind] * count, start, count)
            for column, values in (cells | {"LAYER": np.full(count, number, np.int32)}).items():
                table.putcol(column, np.ascontiguousarray(values), start, count)
            start += count
        table.putkeywords(
            {
                "FORMAT_VERSION": FORMAT_VERSION,
                "ANTENNA_NAMES": list(solutions.antennas),
                "FEEDS": solutions.feeds,
                "FIELDS": json.dumps(solutions.fields),
                "TERMS": list(solutions.terms),
                "TERM_UNITS": [unit_of(term) for term in solutions.terms],
                "PROVENANCE": json.dumps(solutions.provenance),
                "REFINEMENT": json.dumps(solutions.refinement and solutions.refinement.record()),
                "REFINED_TERMS": json.dumps(solutions.refined_terms),
            }
        )
        for keyword, record in _kind_records(solutions).items():
            table.putkeyword(keyword, record)
        if solutions.fingerprint:
            table.putkeyword("FINGERPRINT", _fingerprint_record(solutions.fingerprint))
        table.putinfo({"type": _TYPE, "subType": "", "readme": "Written by psc"})


def _kind_of(layer: Layer) -> str:
    """The KIND of a layer that multiplies the visibilities."""
    return layer.kind.upper() if isinstance(layer, FactorLayer) else "GAINS"


def _storage(kind: str) -> tuple[type[Layer], str]:
    """For rows of that KIND, the type of their layer and the column of their values."""
    kind = kind.removeprefix(_PRIOR)
    if kind in _VALUE_COLUMNS:
        return Layer, _VALUE_COLUMNS[kind]
    layer_type = registry.load(kind.lower()).layer_type
    return layer_type, layer_type.column


def _kind_records(solutions: Solutions) -> dict[str, dict]:
    """What the kinds of parameter store besides their layers, by keyword."""
    keywords = {entry.name: entry.keyword for entry in registry.ENTRIES}
    records = {}
    for kind in solutions.kinds():
        keyword = keywords[kind.name]
        if keyword and (record := kind.record(solutions)):
            records[keyword] = record
    return records


def _fingerprint_record(fingerprint: Fingerprint) -> dict:
    return {name.upper(): values for name, values in vars(fingerprint).items() if len(values)}


def _fingerprint(record: dict | None) -> Fingerprint | None:
    if record is None:
        return None
    return Fingerprint(*(record.get(field.name.upper(), np.zeros(0)) for field in fields(Fingerprint)))


def _description() -> dict:
    columns = [makescacoldesc("KIND", ""), makescacoldesc("LAYER", 0)]
    for column, unit in _SLOT_COLUMNS.values():
        columns.append(makescacoldesc(column, 0.0 if unit else 0, keywords={"QuantumUnits": [unit]} if unit else {}))
    columns += [makearrcoldesc("GAIN", 0j, 2, valuetype="dcomplex"), makearrcoldesc("GAIN_ERROR", 0.0, 2)]
    columns += [makearrcoldesc(name, 0.0, 3) for name in ("PARAMETER", "PARAMETER_ERROR", "PARAMETER_COMMON_ERROR")]
    columns += [makearrcoldesc("FACTOR", 0j, 3, valuetype="dcomplex"), makearrcoldesc("FACTOR_ERROR", 0.0, 3)]
    return maketabdesc([*columns, makearrcoldesc("FLAG", False, 2), makearrcoldesc("CHI2", 0.0, 2)])


def read_solutions(path: Path) -> Solutions:
    """Read a table that this or an earlier version of psc wrote."""
    with CASACORE, open_table(path) as table:
        if not is_solution_table(path):
            raise PscError(f"{path} is not a psc solution table: name one that solve-di or solve-pointing wrote")
        keywords = table.getkeywords()
        if keywords["FORMAT_VERSION"] > FORMAT_VERSION:
            raise PscError(
                f"{path} has format version {keywords['FORMAT_VERSION']}, which is newer than this psc: upgrade"
            )
        layers = _read_layers(table)
    solved = {kind: layer for kind, layer in layers if not kind.startswith(_PRIOR)}
    refinement = json.loads(keywords["REFINEMENT"])
    solutions = Solutions(
        antennas=tuple(keywords["ANTENNA_NAMES"]),
        feeds=keywords["FEEDS"],
        fields=tuple((name, ra, dec) for name, ra, dec in json.loads(keywords["FIELDS"])),
        gains=solved.get("GAINS"),
        dish=solved.get("DISH"),
        terms=tuple(keywords["TERMS"]),
        prior_gains=tuple(layer for kind, layer in layers if kind.startswith(_PRIOR)),
        provenance=json.loads(keywords["PROVENANCE"]),
        refinement=Refinement.from_record(refinement) if refinement else None,
        refined_terms=tuple(json.loads(keywords.get("REFINED_TERMS", "[]"))),
        factors=tuple(layer for layer in solved.values() if isinstance(layer, FactorLayer)),
        fingerprint=_fingerprint(keywords.get("FINGERPRINT")),
    )
    for entry in registry.ENTRIES:
        if entry.keyword in keywords:
            solutions = registry.load(entry.name).with_record(solutions, keywords[entry.keyword])
    return solutions


def _read_layers(table: Table) -> list[tuple[str, Layer]]:
    """Each layer with its KIND, in the order in which they were written."""
    layers = []
    _, starts, counts = np.unique(table.getcol("LAYER"), return_index=True, return_counts=True)
    for start, count in zip(starts.tolist(), counts.tolist(), strict=True):
        kind = table.getcell("KIND", start)
        layer_type, stem = _storage(kind)
        slots = np.zeros(count, SLOT)
        for name, (column, _) in _SLOT_COLUMNS.items():
            slots[name] = table.getcol(column, start, count)
        columns = {"value": stem, "error": f"{stem}_ERROR", "flag": "FLAG"}
        for name, column in _OPTIONAL.items():
            if column in table.colnames() and table.iscelldefined(column, start):
                columns[name] = column
        arrays = {name: table.getcol(column, start, count) for name, column in columns.items()}
        layers.append((kind, layer_type(slots, **arrays)))
    return layers
