"""`psc simulate`: an observation with known errors."""

from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np

from psc_cli.beams.choose import array_beam
from psc_cli.beams.terms import POINTING_TERMS, ordered, parse_terms
from psc_cli.engines.checks import check_model
from psc_cli.engines.forward import ForwardModel
from psc_cli.errors import PscError
from psc_cli.jobs.predict import corrupted
from psc_cli.measures.units import quantity
from psc_cli.ms import columns
from psc_cli.ms.dataset import MeasurementSet
from psc_cli.ms.disk.lockfile import no_writer
from psc_cli.ms.index import Piece
from psc_cli.ms.working import working_on
from psc_cli.options import Errors, Model, Observation, Resources, Selection
from psc_cli.running.files import check_destination, replacing, write_text
from psc_cli.running.guard import guarded
from psc_cli.running.pool import Pool, progress
from psc_cli.simulation import truth
from psc_cli.simulation.empty_set import create_set
from psc_cli.simulation.skies import random_sky
from psc_cli.sky.formats.lists.bbs_write import format_bbs
from psc_cli.solutions import table
from psc_cli.solutions.binding import blank_solutions
from psc_cli.solutions.dishes import Dishes
from psc_cli.solutions.jones import GainChain
from psc_cli.solutions.records import model_record
from psc_cli.solutions.table import TRUE_GAINS, TRUE_POINTING

_PIECE = 1 << 17  # fixed, because each piece seeds its own noise


@dataclass(frozen=True)
class Simulated:
    """`noise_jy` is the standard deviation of the real part of one visibility."""

    ms: str
    sky: list[str]
    beam: str
    antennas: int
    rows: int
    channels: int
    noise_jy: float


@guarded()
def simulate(
    path: str | Path,
    observation: Observation = Observation(),
    errors: Errors = Errors(),
    model: Model = Model(),
    *,
    sources: int = 50,
    total_flux: str = "1.5Jy",
    overwrite: bool = False,
    resources: Resources = Resources(),
) -> Simulated:
    """Write a set whose true offsets and gains are its tables PSC_TRUE_POINTING and PSC_TRUE_GAINS.

    path: the Measurement Set to write.
    observation: the array, the field, and the sampling in time and frequency.
    errors: the noise, and the sizes of the errors.
    model: the sky and the beam. Without a sky, one is drawn, and written beside the set as `<name>-sky.txt`.
    sources: how many points that sky has.
    total_flux: their flux together, such as `1.5Jy`.
    overwrite: replace an earlier simulation at that path.
    resources: the threads, the memory, and how long to wait for a lock.
    """
    path = Path(path)
    if path.exists() and not table.is_solution_table(path / TRUE_POINTING):
        raise PscError(f"{path} exists and is not a simulation, so it is never replaced: choose another name")
    if path.exists() and not overwrite:
        raise PscError(f"{path} exists: choose another name, or give --overwrite")
    sky_path = path.with_name(f"{path.stem}-sky.txt")
    if not model.has_sky and sky_path.exists() and not overwrite:
        raise PscError(f"{sky_path} exists: use it with --sky, choose another name, or give --overwrite")
    sefd = quantity(errors.sefd, "flux density", zero=True)
    total = quantity(total_flux, "flux density")
    sky_rng, offset_rng, gain_rng, shape_rng, layer_rng = np.random.default_rng(errors.seed).spawn(5)
    refined = truth.refined_terms(errors)
    terms = ordered(parse_terms(errors.terms), refined)
    # This sky is the truth, whatever made it.
    model = replace(model, smearing=model.smearing is not False)
    if not model.has_sky:
        check_destination(sky_path)
    with no_writer(path, resources.lock_seconds), replacing(path) as scratch:
        create_set(scratch, observation)
        with working_on(scratch, Selection(), resources, write=True) as (ms, pool):
            band = ms.bands[0]
            offsets = truth.true_offsets(ms, errors, offset_rng)
            gains = truth.true_gains(ms, errors, gain_rng)
            if not model.has_sky:
                beam = array_beam(model, ms.metadata, band, ms.active)
                beam = array_beam(Model(beam="airy"), ms.metadata, band, ms.active) if beam.is_flat else beam
                fwhm = beam.fwhm(quantity(observation.frequency, "frequency"))
                write_text(sky_path, format_bbs(random_sky(sky_rng, ms.fields[0].pointing_axes, fwhm, sources, total)))
                model = replace(model, sky=(str(sky_path),))
            forward = ForwardModel(ms, model, pool, terms=terms)
            check_model(forward)
            noise = float(truth.sample_noise(sefd, band.widths[0], float(ms.runs["interval"][0])))
            provenance = {
                "model": model_record(forward.model),
                "observation": asdict(observation),
                "errors": asdict(errors),
            }
            true = replace(
                blank_solutions(ms, **provenance), gains=gains, dish=offsets, terms=terms, refined_terms=refined
            )
            ranges = np.zeros(2)
            if len(terms) > 2:
                ranges = forward.beams[band.id].ranges(quantity(observation.frequency, "frequency"))
            true = truth.with_further_errors(true, forward, errors, ranges, shape_rng, layer_rng)
            dishes = Dishes.solved(true.dish, terms)
            _observe(
                ms,
                pool,
                forward.refined(true.refinement).prepared(),
                dishes,
                GainChain(ms, true.all_gains),
                noise,
                errors.seed,
            )
            without_dishes = replace(true, dish=None, terms=POINTING_TERMS, refined_terms=(), refinement=None)
            for name, solutions in (TRUE_GAINS, without_dishes), (TRUE_POINTING, true):
                table.write_solutions(scratch / name, solutions)
                table.attach(ms, scratch / name)
            ms.add_history("simulated")
            sizes = len(ms.active), ms.table.nrows(), observation.spws * observation.channels
    return Simulated(str(path), list(model.skies), forward.beam_name, *sizes, noise)


def _observe(
    ms: MeasurementSet, pool: Pool, forward: ForwardModel, dishes: Dishes, gains: GainChain, noise: float, seed: int
) -> None:
    def work(piece: Piece) -> None:
        chunk = ms.chunk(piece)
        values = corrupted(forward, chunk, dishes, gains)
        if noise:
            draws = np.random.default_rng([seed, chunk.rows[0], 1]).standard_normal((*values.shape, 2), np.float32)
            values = values + noise * draws.view(np.complex64)[..., 0]
            for column, level in ("SIGMA", noise), ("WEIGHT", noise**-2):
                columns.put(ms, column, chunk, np.full(values[:, 0].shape, level, np.float32))
        columns.put(ms, "DATA", chunk, values)

    pieces = ms.pieces(_PIECE)
    list(progress(pool.map(work, pieces), len(pieces), "simulate"))
