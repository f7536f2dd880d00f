"""`psc selfcal`: imaging to find the sky's components, and fitting them together with the instrument, in turn."""

import glob
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np

from psc_cli import log
from psc_cli.engines.checks import warned
from psc_cli.engines.forward import ForwardModel
from psc_cli.errors import NothingToSolve, UsageError
from psc_cli.imaging.deconvolve import require_radler
from psc_cli.imaging.fits import write_image
from psc_cli.imaging.imager import Images
from psc_cli.ms.group import Paths
from psc_cli.ms.working import working_on
from psc_cli.options import Imaging, Loop, Model, PointingSolve, Resources, Selection
from psc_cli.running.files import check_destination
from psc_cli.running.guard import guarded
from psc_cli.running.journal import Journal
from psc_cli.running.locks import exclusive
from psc_cli.selfcal.cycle import Cycle
from psc_cli.selfcal.found_sky import FoundSky
from psc_cli.selfcal.rounds import STATE_TYPES, Progress, Round
from psc_cli.solutions.records import model_record
from psc_cli.solutions.summary import AntennaOffsets, antenna_offsets
from psc_cli.solve.checks.gate import costly_gains
from psc_cli.solve.checks.warnings import UNSETTLED
from psc_cli.solve.job import SolveJob
from psc_cli.solve.refitting import with_limits
from psc_cli.solve.resuming import HEADER_TYPES, Decisions

_MEAN_OFFSET = (
    "without an outside sky model the array's mean offset is only weakly constrained, since the image absorbs it: "
    "the uncertainties include that, and the differences between antennas are better known"
)


@dataclass(frozen=True)
class SelfCalibrated:
    """`noise_jy` and `dynamic_range` are those of the last round that was kept; `images` has each file by its kind."""

    table: str
    images: dict[str, str]
    rounds: list[Round]
    noise_jy: float
    dynamic_range: float
    antennas: list[AntennaOffsets]
    tables: list[str]


@guarded()
def selfcal(
    path: Paths,
    out: str | Path,
    imaging: Imaging,
    model: Model = Model(),
    solve: PointingSolve = PointingSolve(),
    loop: Loop = Loop(),
    *,
    name: str | None = None,
    output: str | Path | None = None,
    gains: Sequence[str] = (),
    data_column: str | None = None,
    resume: bool = False,
    selection: Selection = Selection(),
    resources: Resources = Resources(),
) -> SelfCalibrated:
    """Find the sky, the gains and the offsets from the data alone.

    path: a Measurement Set, or a list of them.
    out: the start of the images' names.
    imaging: the image's size in pixels, its cell as an angle, and the weighting.
    model: the beam, and any intrinsic sky to start from.
    solve: the intervals and the flagging.
    loop: how to image, and when to stop.
    name: the subtable to write; by default PSC_POINTING, or PSC_GAINS if only gains are solved.
    output: write the table at this path instead, and leave the set untouched. For several sets, a folder.
    gains: tables of gains to divide out first, by name or path. CASA's G, T and B tables will do.
    data_column: the column to read; DATA by default.
    resume: go on from what an interrupted run has recorded.
    selection: which of the data to use.
    resources: the threads, the memory, and how long to wait for a lock.
    """
    require_radler()
    for kind in "residual", "restored", "restored-pb", "beam", *(f"model.tt{term}" for term in range(10)):
        check_destination(Path(f"{out}-{kind}.fits"))
    name = name or ("PSC_GAINS" if loop.gains_only else "PSC_POINTING")
    with (
        exclusive(Path(f"{out}-restored"), resources.lock_seconds),  # and with it the journal
        working_on(path, selection, resources, write=output is None) as (ms, pool),
    ):
        # The images judge the rounds, so there is no gate.
        solve = replace(solve, refine=f"all,{solve.refine}".strip(","), smooth=True, max_flagged=1.0)
        job = SolveJob(ms, model, solve, name, output, gains, data_column)
        if model.has_sky and job.model.sky_flux == "apparent":
            raise UsageError("selfcal builds an intrinsic model: start it from an intrinsic --sky, or from none")
        options = {"imaging": asdict(imaging), "loop": asdict(replace(loop, rounds=0))}
        decisions = job.earlier_decisions(ms, Path(out), **options) if resume else None
        if decisions is None:
            decisions = Decisions(with_limits(replace(job.model, sky_flux="intrinsic"), pool.memory))
        job.adopt(decisions)
        cycle = Cycle(ms, pool, job, imaging, loop)
        with Journal(Path(out), job.key(ms, **options), (*STATE_TYPES, *HEADER_TYPES), resume, decisions) as journal:
            if state := journal.recorded():
                log.info("resuming after round %d", len(state.rounds) - 1)
            while not state or not cycle.is_finished(state):
                state = cycle.next_round(state)
                journal.keep_only(state)
            return _finish(cycle, state, out, resources.lock_seconds)


def _finish(cycle: Cycle, state: Progress, out: str | Path, timeout: float) -> SelfCalibrated:
    sky = cycle.found_sky(state).folded()
    files = _write_images(cycle, sky, state.images, out)
    solutions = state.solutions
    job = cycle.job
    if solutions is None:
        raise NothingToSolve(
            f"no solve improved the image, so only {out}-*.fits are written: "
            "try another --solint, a larger --size, or a starting --sky"
        )
    if solutions.dish is None and not cycle.loop.gains_only:
        job.warnings.append("solving for pointing did not lower the noise, so the table holds gains only")
    elif solutions.dish and not cycle.model.has_sky:
        job.warnings.append(_MEAN_OFFSET)
    if not solutions.provenance.get("settled", True):
        job.warnings.append(UNSETTLED)
    job.warnings = warned(*job.warnings, costly_gains(solutions))
    final = replace(cycle.model, sky=(*cycle.model.sky, *([files["model"]] if state.model.any() else [])))
    provenance = {"model": model_record(final), "beam": cycle.imager.instrument.beam_name, "warnings": job.warnings}
    written = ForwardModel(cycle.ms, final, cycle.pool).sky if final.has_sky else sky.sky
    refinement = sky.corrections_for(
        written, len(cycle.given.parts) - len(cycle.given.only)
    )  # each field's own come last
    solutions = replace(solutions, refinement=refinement, provenance=solutions.provenance | provenance)
    job.write(solutions, cycle.ms, timeout)
    offsets = antenna_offsets(solutions, solutions.dish) if solutions.dish else []
    tables = list(map(str, job.destination.paths))
    best = state.best
    return SelfCalibrated(tables[0], files, state.rounds, best.noise_jy, best.dynamic_range, offsets, tables)


def _write_images(cycle: Cycle, sky: FoundSky, images: Images, out: str | Path) -> dict[str, str]:
    restored = cycle.restored(sky, images)
    lattice = cycle.imager.box.lattice
    for old in Path(out).parent.glob(f"{glob.escape(Path(out).name)}-model.tt[0-9].fits"):
        old.unlink()  # an earlier run may have had more terms
    for term, plane in enumerate(sky.model):
        write_image(
            Path(f"{out}-model.tt{term}.fits"),
            plane,
            lattice,
            cycle.ms,
            "JY/PIXEL",
            CRVAL3=cycle.deconvolver.spectrum.reference,
        )
    major, minor, angle = np.degrees(np.array(restored.ellipse) * [cycle.imager.cell, cycle.imager.cell, 1])
    files = {"model": f"{out}-model.tt0.fits"}
    for kind, values in (
        ("residual", restored.residual),
        ("restored", restored.restored),
        ("restored-pb", restored.corrected),
    ):
        files[kind] = f"{out}-{kind}.fits"
        write_image(Path(files[kind]), values, lattice, cycle.ms, "JY/BEAM", BMAJ=major, BMIN=minor, BPA=angle)
    write_image(Path(files.setdefault("beam", f"{out}-beam.fits")), restored.beam, lattice, cycle.ms, "")
    return files
