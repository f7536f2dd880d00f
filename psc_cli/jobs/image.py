"""`psc image`: a dirty or residual image, with its PSF and mean beam."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from psc_cli import log
from psc_cli.engines.checks import check_model
from psc_cli.engines.forward import ForwardModel
from psc_cli.engines.instrument import with_the_sets_frames
from psc_cli.files import check_destination
from psc_cli.guard import guarded
from psc_cli.imaging.fits import write_image
from psc_cli.imaging.imager import Corrections, Imager
from psc_cli.imaging.restore import noise
from psc_cli.jobs.common import working_on
from psc_cli.ms.dataset import MeasurementSet
from psc_cli.ms.samples import SampleReader, default_column
from psc_cli.options import Imaging, Model, Resources, Selection
from psc_cli.sky.origin import with_origins
from psc_cli.solutions.binding import default_tables
from psc_cli.solutions.calibration import load_calibration
from psc_cli.solutions.jones import GainChain
from psc_cli.solutions.records import as_solved, matching_refinement
from psc_cli.solutions.staleness import with_its_column
from psc_cli.solutions.table import locate, read_solutions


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
    path: str | Path,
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
    """Write `<out>-dirty.fits` (`-residual.fits`, if `model` has a sky to subtract), `-psf.fits` and `-beam.fits`.

    With `solutions` and no table named, PSC_POINTING or else PSC_GAINS is applied, if it was solved on this column.
    """
    files = [Path(f"{out}-{kind}.fits") for kind in ("residual" if model.has_sky else "dirty", "psf", "beam")]
    for file in files:
        check_destination(file)
    with working_on(path, selection, resources, write=False) as (ms, pool):
        reader = SampleReader(ms, default_column(ms, data_column))
        if solutions and not (pointing or shape or gains):
            found = default_tables(ms, sound=True)
            if (name := found[0] or next(iter(found[1]), None)) and _solved_on(ms, name) == reader.column:
                pointing, gains = found
                log.info("applying %s; --no-solutions leaves it out", name)
        solved = load_calibration(ms, reader.column, gains, pointing, shape)
        model = with_the_sets_frames(with_origins(as_solved(model, solved.last)), ms, reader.column)
        imager, forward = Imager(reader, model, imaging, pool, terms=solved.dishes.terms), None
        if model.has_sky:
            refinement = matching_refinement(solved.last, model) if solved.last else None
            forward = ForwardModel(ms, model, pool, terms=solved.dishes.terms).refined(refinement).prepared()
            check_model(forward)
        made = imager.image(Corrections(GainChain(ms, solved.gains), solved.dishes), forward)
        for file, values, unit in zip(files, made[:3], ("JY/BEAM", "JY/BEAM", ""), strict=True):
            write_image(file, values[0], imager.box.lattice, ms, unit)
    return Imaged(
        str(files[0]), str(files[1]), str(files[2]), solved.names, float(made.dirty.max()), noise(made.dirty, made.beam)
    )


def _solved_on(ms: MeasurementSet, name: str) -> str:
    return with_its_column(ms, name, read_solutions(locate(ms.path, name))).data_column
