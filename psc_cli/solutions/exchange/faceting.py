"""From solution tables to the two files that an imager needs to correct facet by facet."""

from collections.abc import Sequence
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple

import numpy as np

from psc_cli import log
from psc_cli.engines.forward import ForwardModel
from psc_cli.engines.instrument import Instrument
from psc_cli.engines.settling import settle
from psc_cli.engines.signal import group_sources
from psc_cli.errors import PscError, UsageError
from psc_cli.ms.dataset import MeasurementSet
from psc_cli.ms.group import Paths, SetGroup, open_each
from psc_cli.ms.subtables.antennas import given_name
from psc_cli.options import Resources, Selection
from psc_cli.running.files import check_destination, replacing, write_text
from psc_cli.running.pool import Pool, open_pool
from psc_cli.sky.refinement import Refinement
from psc_cli.solutions.binding import load_for
from psc_cli.solutions.exchange.facet_beams import FacetBeams, JoinedBeams
from psc_cli.solutions.exchange.facets import (
    Facet,
    choose_facets,
    format_regions,
    imager_angles,
    is_psc_regions,
    read_regions,
)
from psc_cli.solutions.exchange.h5parm import require_h5py, write_h5parm
from psc_cli.solutions.exchange.sampling import solved_fields
from psc_cli.solutions.records import read_record
from psc_cli.solutions.sharing import check_together
from psc_cli.solutions.types import Layer, Solutions

_MOST_FACETS = 1000
_ONE_IMAGE = np.radians(10)  # fields that lie further from their middle cannot share facets
_SAMPLED = 10_000  # components of each part, for its extent


class _SolvedSet(NamedTuple):
    """One set's table, and the beams that its solve was given."""

    solutions: Solutions
    dish: Layer
    refinement: Refinement
    instrument: Instrument


def export(paths: Paths, output: Path, table: str, facets: int | str | Path, resources: Resources) -> str:
    """See `jobs.export.export_h5parm`."""
    require_h5py()
    regions = _region_file(output, facets)
    opened = open_each(paths, Selection(), write=False, timeout=resources.lock_seconds)
    with opened as sets, open_pool(resources) as pool:
        solved = [_load(ms, table, pool) for ms in sets]
        check_together(sets, [one.solutions for one in solved])
        whole = sets[0] if len(sets) == 1 else SetGroup(sets)
        names = _antenna_names(whole)
        facet_list = _chosen(solved, facets) if isinstance(facets, int) else read_regions(regions)
        vectors = np.array([facet.direction for facet in facet_list])
        beams = JoinedBeams(whole, [FacetBeams(one.instrument, one.dish, vectors, one.refinement) for one in solved])
        with replacing(output) as scratch:
            write_h5parm(scratch, beams, names, imager_angles(facet_list, sets[0].fields[0].phase_axes[2]))
            if isinstance(facets, int):
                write_text(regions, format_regions(facet_list), "--output")
                _warn_of_absent_sets(sets, solved[0].solutions)
        _advise_on_wsclean(whole)
    if flagged := sum(int(one.dish.failed.sum()) for one in solved):
        attempted = sum(int(one.dish.attempted.sum()) for one in solved)
        log.warning("%d of %d offsets are flagged, and those beams are nominal", flagged, attempted)
    return str(regions)


def _region_file(output: Path, facets: int | str | Path) -> Path:
    """The user's, or the one to write. Refuses destinations that cannot be used."""
    if isinstance(facets, int) and not 0 < facets <= _MOST_FACETS:
        raise UsageError(f"--facets {facets} is out of range: give 1 to {_MOST_FACETS}, or a region file")
    if output.is_dir():
        raise UsageError(f"{output} is a folder: name a file, such as obs.h5")
    check_destination(output)
    if not isinstance(facets, int):
        return Path(facets)
    regions = output.with_suffix(".reg")
    check_destination(regions, "--output")
    if regions.exists() and not is_psc_regions(regions):
        raise UsageError(f"{regions} is in the way of the facets: give it as --facets, or choose another --output")
    return regions


def _load(ms: MeasurementSet, table: str, pool: Pool) -> _SolvedSet:
    """Also narrows the set to its solved fields. The sky model's files need not be there."""
    solutions = load_for(ms, table)
    dish = solutions.require_dish(table)
    if dish.flag.all():
        raise PscError(f"{table} has no unflagged offsets for {ms.path}: solve again, or use another table")
    record = read_record(solutions)
    if record is None:
        raise PscError(f"{table} records no beam: name a table that solve-pointing wrote")
    ms.select(Selection(field=",".join(str(field.id) for field in solved_fields(ms, dish))))
    model = settle({"sky": ("point",), "sky_flux": "intrinsic", "smearing": False}, ms, record)
    instrument = Instrument(ms, model, pool, solutions.terms)
    refinement = (solutions.refinement or Refinement(1.0, [])).for_antennas(ms.metadata.antennas.names)
    instrument.refine_beams(refinement)
    return _SolvedSet(solutions, dish, refinement, instrument)


def _antenna_names(ms: MeasurementSet) -> list[str]:
    names = list(map(given_name, ms.metadata.antennas.names))
    used = [names[antenna] for antenna in ms.active]
    if "" in used or any(names.count(name) > 1 for name in used):
        raise PscError("imagers find antennas by name, and some names are empty or repeated: rename them in ANTENNA")
    return names


def _chosen(solved: Sequence[_SolvedSet], count: int) -> list[Facet]:
    """At most `count` facets for all the sets. Each set in turn names its next brightest source."""
    centres = np.array([field.pointing_axes[2] for one in solved for field in one.instrument.fields.values()])
    middle = centres.mean(axis=0)
    if (centres @ middle < np.cos(_ONE_IMAGE) * np.linalg.norm(middle)).any():
        raise PscError("the solved fields are too far apart to share facets: give --facets the region file of one")
    fwhm = min(
        one.instrument.beams[band.id].fwhm(float(np.median(band.frequencies)))
        for one in solved
        for band in one.instrument.ms.bands
    )

    def near(pieces: list[np.ndarray]) -> np.ndarray:
        vectors = np.vstack([np.zeros((0, 3)), *pieces])
        return vectors[(vectors @ centres.T).max(axis=1) > np.cos(min(3 * fwhm, 0.3))]

    skies = [_brightest_and_extent(one, count) for one in solved]
    ranks = zip_longest(*(brightest for brightest, _ in skies))
    sources = [vector for rank in ranks for vector in rank if vector is not None]
    extent = [vectors for _, sample in skies for vectors in sample]
    return choose_facets(near(sources), near(extent), centres, fwhm, count)


def _brightest_and_extent(solved: _SolvedSet, count: int) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Unit vectors towards the `count` apparently brightest sources, and towards a sample of each part of the sky."""
    ms = solved.instrument.ms
    try:
        model = settle({}, ms, read_record(solved.solutions))
    except PscError as error:
        raise PscError(f"{str(error).rpartition(': ')[0]}: put it back, or give --facets a region file") from None
    forward = ForwardModel(ms, model, solved.instrument.pool)
    parts = forward.sky.parts
    brightest = [parts[group.part].take(group.members[:1]).vectors() for group in group_sources(forward, count)]
    extent = [part.take(slice(None, None, 1 + len(part) // _SAMPLED)).vectors() for part in parts]
    return brightest, extent


def _warn_of_absent_sets(sets: Sequence[MeasurementSet], solutions: Solutions) -> None:
    """WSClean takes one region file for all its sets, and checks only the number of directions."""
    if len(sets) < len(solutions.provenance.get("sets", {}).get("paths", [])):
        log.warning(
            "%s was solved together with other Measurement Sets, whose own exports would have other facets: to image "
            "them together, name them all in one export, or give each the same --facets file",
            sets[0].path,
        )


def _advise_on_wsclean(ms: MeasurementSet) -> None:
    if any(band.frequencies[0] > band.frequencies[-1] for band in ms.bands):
        log.warning(
            "the channels of these data run downwards, and WSClean crashes when it applies an H5parm to such data: "
            "image a copy whose channels rise, as CASA's mstransform(regridms=True) writes it"
        )
    if any(len(band.correlations) == 2 for band in ms.bands):
        log.info("these data have two correlations, so WSClean 3.5 and later also need -diagonal-visibilities")
