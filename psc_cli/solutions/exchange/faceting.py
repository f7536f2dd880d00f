"""From a solution table to the two files that an imager needs to correct facet by facet."""

from pathlib import Path

import numpy as np

from psc_cli import log
from psc_cli.engines.forward import ForwardModel
from psc_cli.engines.instrument import Instrument
from psc_cli.engines.settling import settle
from psc_cli.engines.signal import group_sources
from psc_cli.errors import PscError, UsageError
from psc_cli.ms.dataset import MeasurementSet
from psc_cli.ms.subtables.antennas import given_name
from psc_cli.ms.working import working_on
from psc_cli.options import Resources, Selection
from psc_cli.running.files import check_destination, replacing, write_text
from psc_cli.running.pool import Pool
from psc_cli.sky.refinement import Refinement
from psc_cli.solutions.binding import load_for
from psc_cli.solutions.exchange.facet_beams import FacetBeams
from psc_cli.solutions.exchange.facets import Facet, choose_facets, format_regions, is_psc_regions, read_regions
from psc_cli.solutions.exchange.h5parm import require_h5py, write_h5parm
from psc_cli.solutions.exchange.sampling import solved_fields
from psc_cli.solutions.records import read_record
from psc_cli.solutions.types import Solutions

_MOST_FACETS = 1000
_ONE_IMAGE = np.radians(10)  # fields that lie further from their middle cannot share facets
_SAMPLED = 10_000  # components of each part, for its extent


def export(path: Path, output: Path, table: str, facets: int | str | Path, resources: Resources) -> str:
    """See `jobs.export.export_h5parm`."""
    require_h5py()
    is_chosen = isinstance(facets, int)
    regions = output.with_suffix(".reg") if isinstance(facets, int) else Path(facets)
    if isinstance(facets, int) and not 0 < facets <= _MOST_FACETS:
        raise UsageError(f"--facets {facets} is out of range: give 1 to {_MOST_FACETS}, or a region file")
    if output.is_dir():
        raise UsageError(f"{output} is a folder: name a file, such as obs.h5")
    check_destination(output)
    if is_chosen:
        check_destination(regions, "--output")
        if regions.exists() and not is_psc_regions(regions):
            raise UsageError(f"{regions} is in the way of the facets: give it as --facets, or choose another --output")
    with working_on(path, Selection(), resources, write=False) as (ms, pool):
        solutions = load_for(ms, table)
        dish, names = solutions.require_dish(table), _antenna_names(ms)
        if dish.flag.all():
            raise PscError(f"{table} has no unflagged offsets: solve again, or use another table")
        ms.select(Selection(field=",".join(str(field.id) for field in solved_fields(ms, dish))))
        instrument = _instrument(ms, solutions, table, pool)
        refinement = (solutions.refinement or Refinement(1.0, [])).for_antennas(ms.metadata.antennas.names)
        instrument.refine_beams(refinement)
        found = _chosen(instrument, solutions, facets) if isinstance(facets, int) else read_regions(regions)
        beams = FacetBeams(instrument, dish, np.array([facet.direction for facet in found]), refinement)
        with replacing(output) as scratch:
            write_h5parm(scratch, beams, names)
            if is_chosen:
                write_text(regions, format_regions(found), "--output")
    if flagged := int(dish.failed.sum()):
        log.warning("%d of %d offsets are flagged, and those beams are nominal", flagged, dish.attempted.sum())
    return str(regions)


def _antenna_names(ms: MeasurementSet) -> list[str]:
    names = list(map(given_name, ms.metadata.antennas.names))
    used = [names[antenna] for antenna in ms.active]
    if "" in used or any(names.count(name) > 1 for name in used):
        raise PscError("imagers find antennas by name, and some names are empty or repeated: rename them in ANTENNA")
    return names


def _instrument(ms: MeasurementSet, solutions: Solutions, table: str, pool: Pool) -> Instrument:
    """The beams that the solve was given, for which the sky model's files need not be there."""
    record = read_record(solutions)
    if record is None:
        raise PscError(f"{table} records no beam: name a table that solve-pointing wrote")
    model = settle({"sky": ("point",), "smearing": False}, ms, record)
    return Instrument(ms, model, pool, solutions.terms)


def _chosen(instrument: Instrument, solutions: Solutions, count: int) -> list[Facet]:
    ms, centres = instrument.ms, np.array([field.pointing_axes[2] for field in instrument.fields.values()])
    middle = centres.mean(axis=0)
    if (centres @ middle < np.cos(_ONE_IMAGE) * np.linalg.norm(middle)).any():
        raise PscError("the solved fields are too far apart to share facets: give --facets the region file of one")
    try:
        model = settle({}, ms, read_record(solutions))
    except PscError as error:
        raise PscError(f"{str(error).rpartition(': ')[0]}: put it back, or give --facets a region file") from None
    forward = ForwardModel(ms, model, instrument.pool)
    parts, groups = forward.sky.parts, group_sources(forward, count)
    sources = [parts[group.part].take(group.members[:1]).vectors() for group in groups]
    extent = [part.take(slice(None, None, 1 + len(part) // _SAMPLED)).vectors() for part in parts]
    fwhm = min(forward.beams[band.id].fwhm(float(np.median(band.frequencies))) for band in ms.bands)
    near = [np.vstack([np.zeros((0, 3)), *own]) for own in (sources, extent)]
    sources_near, extent_near = (own[(own @ centres.T).max(axis=1) > np.cos(min(3 * fwhm, 0.3))] for own in near)
    return choose_facets(sources_near, extent_near, centres, fwhm, count)
