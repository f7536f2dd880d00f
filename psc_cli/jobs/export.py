"""`psc export`: solutions in other formats."""

from pathlib import Path
from typing import Literal

from psc_cli import log, registry
from psc_cli.errors import PscError
from psc_cli.ms.dataset import MeasurementSet, open_set
from psc_cli.ms.group import Paths
from psc_cli.options import Resources
from psc_cli.running.guard import guarded
from psc_cli.solutions.binding import load_for
from psc_cli.solutions.exchange import pointing_table, text
from psc_cli.solutions.exchange.casa_write import write_caltable
from psc_cli.solutions.exchange.ddfacet import as_ddfacet
from psc_cli.solutions.exchange.sampling import solved_fields
from psc_cli.solutions.exchange.tracks import Track, track
from psc_cli.solutions.horizon import horizon_angles
from psc_cli.solutions.table import locate, read_solutions
from psc_cli.solutions.types import FactorLayer, Solutions


def export_text(
    path: str | Path,
    table: str = "PSC_POINTING",
    to: Literal["csv", "json"] = "csv",
    part: str | None = None,
) -> str:
    """A table's solutions as text. Offsets are in arcsec, and phases and directions in degrees.

    path: a Measurement Set.
    table: the solution table, by name or path.
    to: the format.
    part: `pointing`, `gains`, or one of `registry.part_names()`. By default the offsets, or the gains if there are
        none.
    """
    solutions = read_solutions(locate(Path(path), table))
    if part is not None and part in registry.part_names():
        kind = registry.load(part)
        rows = kind.export_rows(solutions)
        if rows is None:
            raise PscError(f"{table} holds no {kind.noun}: solve with --refine {part}")
    elif part == "pointing" or (part is None and solutions.dish):
        dish = solutions.require_dish(table)
        columns = text.dish_columns(dish, solutions.terms)
        columns |= text.direction_columns(dish, *horizon_angles(solutions, dish, Path(path)))
        rows = text.records(solutions, dish, columns)
    elif solutions.gains:
        rows = text.records(solutions, solutions.gains, text.gain_columns(solutions.gains))
    else:
        raise PscError(f"{table} was solved without gains: export its offsets with --part pointing")
    return text.as_csv(rows) if to == "csv" else text.as_json(solutions, rows)


@guarded()
def export_casa(
    path: str | Path,
    output: str | Path,
    table: str = "PSC_POINTING",
    *,
    prior: bool = True,
    resources: Resources = Resources(),
) -> str:
    """Write a table's gains for CASA's applycal. Returns the kind written, `G` or `B`.

    path: a Measurement Set.
    output: the CASA table to write.
    table: the solution table, by name or path.
    prior: include the gains that the solve was given.
    resources: the threads, the memory, and how long to wait for a lock.
    """
    with open_set(path) as ms:
        solutions = load_for(ms, table)
        wanted = solutions.all_gains[0 if prior else len(solutions.prior_gains) :]
        layers = [layer for layer in wanted if not isinstance(layer, FactorLayer)]
        if not layers:
            fix = "leave out --no-prior" if solutions.prior_gains else "name a table that has them"
            raise PscError(f"{table} was solved without gains: {fix}")
        kind = write_caltable(Path(output), ms, layers, resources.lock_seconds)
    if solutions.prior_gains:
        log.info(
            "the gains that the solve was given are %s",
            "included: do not apply them again" if prior else "left out: apply them too",
        )
    for name in dict.fromkeys(layer.kind for layer in wanted if isinstance(layer, FactorLayer)):
        log.warning("%s", registry.load(name).omission_note("a CASA gain table"))
    if solutions.dish:
        log.info("a CASA table holds no offsets: --to pointing exports them")
    if (column := solutions.data_column) != "DATA":
        log.warning("%s was solved on %s, but applycal starts from DATA: add the tables that made it", table, column)
    return kind


def export_pointing(path: str | Path, table: str = "PSC_POINTING", *, resources: Resources = Resources()) -> None:
    """Replace the POINTING subtable with the solved directions. Fields that were not solved get nominal ones.

    path: a Measurement Set.
    table: the solution table, by name or path.
    resources: the threads, the memory, and how long to wait for a lock.
    """
    with open_set(path, write=True, timeout=resources.lock_seconds) as ms:
        tracks = _solved_tracks(ms, table, load_for(ms, table))
        solved = {one_track.field.id for one_track in tracks}
        tracks += [track(ms, field, None) for field in ms.fields if field.id not in solved]
        pointing_table.write_pointing(ms, tracks, resources.lock_seconds)
        ms.add_history(f"export wrote POINTING from {table}")


def restore_pointing(path: str | Path, *, resources: Resources = Resources()) -> None:
    """Put back the POINTING subtable from before the first `export_pointing`.

    path: a Measurement Set.
    resources: the threads, the memory, and how long to wait for a lock.
    """
    with open_set(path, write=True, timeout=resources.lock_seconds) as ms:
        pointing_table.restore_pointing(ms, resources.lock_seconds)
        ms.add_history("export restored the original POINTING")


def export_ddfacet(path: str | Path, table: str = "PSC_POINTING") -> str:
    """A table's offsets, as DDFacet's --PointingSolutions-PointingSolsCSV reads them.

    path: a Measurement Set.
    table: the solution table, by name or path.
    """
    with open_set(path) as ms:
        solutions = load_for(ms, table)
        return as_ddfacet(ms, _solved_tracks(ms, table, solutions), solutions.feeds)


@guarded()
def export_h5parm(
    path: Paths,
    output: str | Path,
    table: str = "PSC_POINTING",
    *,
    facets: int | str | Path = 25,
    resources: Resources = Resources(),
) -> str:
    """Write each antenna's solved beam towards some facets, for an imager. Returns the facets' region file.

    path: a Measurement Set, or a list of them that get one file together.
    output: the H5parm to write.
    table: the solution table, by name or path.
    facets: a DS9 region file; or the most facets to choose, which are written beside `output` with the suffix `.reg`.
    resources: the threads, the memory, and how long to wait for a lock.
    """
    from psc_cli.solutions.exchange import faceting

    return faceting.export(path, Path(output), table, facets, resources)


def _solved_tracks(ms: MeasurementSet, table: str, solutions: Solutions) -> list[Track]:
    from psc_cli.engines.instrument import pointed

    dish = solutions.require_dish(table)
    centre = (solutions.provenance.get("model") or {}).get("pointing_centre")
    tracks = [track(ms, pointed(field, centre), dish) for field in solved_fields(ms, dish)]
    solved = [one_track.solved[:, ms.active] for one_track in tracks]
    good = sum(int(some.sum()) for some in solved)
    total = sum(some.size for some in solved)
    if not good:
        raise PscError(f"{table} has no unflagged offsets at the times of {ms.path}: solve again, or use another table")
    if good < total:
        log.warning("%d of %d directions have no good solution, and are nominal", total - good, total)
    return tracks
