"""`psc image`: a dirty or residual image, with its PSF and mean beam."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from psc_cli import log
from psc_cli.engines.checks import check_model, turning_removed, warned
from psc_cli.engines.forward import ForwardModel
from psc_cli.engines.settling import settle
from psc_cli.errors import PscError
from psc_cli.imaging.fits import write_image
from psc_cli.imaging.imager import AppliedSolutions, Imager
from psc_cli.imaging.restore import noise
from psc_cli.ms.contents import default_column
from psc_cli.ms.dataset import Chunk, MeasurementSet
from psc_cli.ms.group import Paths, SetGroup
from psc_cli.ms.working import working_on
from psc_cli.options import Imaging, Model, Resources, Selection
from psc_cli.running.files import check_destination
from psc_cli.running.guard import guarded
from psc_cli.solutions.binding import default_tables
from psc_cli.solutions.calibration import Calibration, load_calibration
from psc_cli.solutions.jones import GainChain
from psc_cli.solutions.reader import CalibratedReader
from psc_cli.solutions.records import matching_refinement, read_record
from psc_cli.solutions.sharing import check_together, solve_of
from psc_cli.solutions.staleness import with_its_column
from psc_cli.solutions.table import locate, read_solutions
from psc_cli.solutions.types import Solutions


@dataclass(frozen=True)
class Imaged:
    """The files, the solution tables that were applied, and the image's peak and robust rms."""

    image: str
    psf: str
    beam: str
    tables: list[str]
    peak_jy: float
    rms_jy: float


@guarded()
def image(
    path: Paths,
    out: str,
    imaging: Imaging,
    model: Model = Model(),
    *,
    pointing: str | None = None,
    shape: str | None = None,
    gains: Sequence[str] = (),
    solutions: bool = True,
    data_column: str | None = None,
    selection: Selection = Selection(),
    resources: Resources = Resources(),
) -> Imaged:
    """Write a dirty image in Jy/beam, its PSF and the mean beam.

    path: a Measurement Set, or a list of them.
    out: the start of the files' names, which end in `-dirty.fits`, `-psf.fits` and `-beam.fits`.
    imaging: the image's size in pixels, its cell as an angle, and the weighting.
    model: the beam. Any sky is subtracted, and the image is then `-residual.fits`.
    pointing: a table of offsets, by name or path.
    shape: a table of aperture terms, by name or path.
    gains: tables of gains to divide out first, by name or path. CASA's G, T and B tables will do.
    solutions: with no table named, apply PSC_POINTING or else PSC_GAINS, if it was solved on this column.
    data_column: the column to read; DATA by default.
    selection: which of the data to use.
    resources: the threads, the memory, and how long to wait for a lock.
    """
    files = [Path(f"{out}-{kind}.fits") for kind in ("residual" if model.has_sky else "dirty", "psf", "beam")]
    for file in files:
        check_destination(file)
    with working_on(path, selection, resources, write=False) as (ms, pool):
        column = default_column(ms, data_column, has_gains=bool(gains or pointing or shape))
        each = [_calibration(member, column, gains, pointing, shape, default=solutions) for member in ms.members]
        solved = each[0]
        reader = CalibratedReader(ms, column, [calibration.gains for calibration in each])
        _check_alike(ms, each, subtracts=model.has_sky)
        settled = settle(model, ms, read_record(solved.last), column)
        warned(turning_removed(ms, column, settled))
        imager = Imager(reader, settled, imaging, pool, terms=solved.dishes.terms)
        forward = None
        if model.has_sky:
            refinement = matching_refinement(solved.last, settled) if solved.last else None
            forward = ForwardModel(ms, settled, pool, terms=solved.dishes.terms).refined(refinement).prepared()
            check_model(forward)
        images = imager.image(AppliedSolutions(GainChain(ms, ()), partial(_dishes, ms, each)), forward)
        for file, values, unit in zip(files, images[:3], ("JY/BEAM", "JY/BEAM", ""), strict=True):
            write_image(file, values[0], imager.box.lattice, ms, unit)
    return Imaged(
        str(files[0]),
        str(files[1]),
        str(files[2]),
        solved.names,
        float(images.dirty.max()),
        noise(images.dirty, images.beam),
    )


def _calibration(
    ms: MeasurementSet, column: str, gains: Sequence[str], pointing: str | None, shape: str | None, *, default: bool
) -> Calibration:
    """From the tables that are named; without any, by `default` from the set's own if that suits the column."""
    ms.require(column)
    if default and not (pointing or shape or gains):
        defaults = default_tables(ms, sound=True)
        name = defaults[0] or next(iter(defaults[1]), None)
        if name and with_its_column(ms, name, read_solutions(locate(ms.path, name))).data_column == column:
            pointing, gains = defaults
            log.info("applying %s; --no-solutions leaves it out", name)
    return load_calibration(ms, column, gains, pointing, shape)


def _check_alike(ms: MeasurementSet, each: list[Calibration], *, subtracts: bool) -> None:
    """One image has one kind of beam, and one refined sky to subtract."""
    check_together(ms.members, [applied.last for applied in each])
    first = each[0]
    for member, calibration in zip(ms.members[1:], each[1:], strict=True):
        both = f"{ms.path} and {member.path}"
        if (calibration.names, calibration.dishes.terms) != (first.names, first.dishes.terms):
            raise PscError(f"{both} have different kinds of solutions: solve them together, or give --no-solutions")
        if subtracts and _refinement_key(first.last) != _refinement_key(calibration.last):
            raise PscError(f"{both} have refined the sky each on its own: solve them together, or image each by itself")


def _refinement_key(table: Solutions | None) -> object:
    """The same for tables with the same refined sky: those of one solve, or one table that is given by its path."""
    return (solve_of(table) or table.provenance) if table and table.refinement else None


def _dishes(ms: MeasurementSet, each: list[Calibration], chunk: Chunk) -> np.ndarray | None:
    number, home_chunk = chunk.home
    dish = each[number].dishes.at(home_chunk)
    if dish is None or not isinstance(ms, SetGroup):
        return dish
    joint = np.zeros((len(dish), len(ms.metadata.antennas), *dish.shape[2:]))
    joint[:, ms.numbers[number].antennas] = dish
    return joint
