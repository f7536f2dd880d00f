"""`psc selfcal`: imaging with the solutions fixed, and solving with the sky fixed, in turn."""

import glob
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from psc_cli import log
from psc_cli.engines.forward import ForwardModel
from psc_cli.errors import NothingToSolve, UsageError
from psc_cli.execution import Pool, progress
from psc_cli.files import check_destination
from psc_cli.imaging.deconvolve import Deconvolver, Depth, require_radler
from psc_cli.imaging.fits import write_image
from psc_cli.imaging.imager import Corrections, Imager, Images
from psc_cli.imaging.restore import Restored, noise, rasterised, restore
from psc_cli.jobs.common import working_on
from psc_cli.jobs.rounds import Checkpoint, Progress, Round
from psc_cli.jobs.solving import SolveJob
from psc_cli.ms.dataset import MeasurementSet
from psc_cli.ms.samples import SampleReader
from psc_cli.options import GainSolve, Imaging, Loop, Model, PointingSolve, Resources, Selection
from psc_cli.sky.load import Sky
from psc_cli.solutions import table
from psc_cli.solutions.binding import blank_solutions
from psc_cli.solutions.dishes import Dishes
from psc_cli.solutions.jones import GainChain
from psc_cli.solutions.records import model_record
from psc_cli.solutions.summary import AntennaOffsets, antenna_offsets
from psc_cli.solutions.types import Solutions
from psc_cli.solve.journal import fingerprint
from psc_cli.solve.plan import Plan, Task, require_dishes

_PROGRESS = 0.98  # the noise must fall to this share of the last round's for another round to follow
_LEAP = 0.5  # and to this share for an early stage to be repeated
_MEAN_OFFSET = (
    "without an outside sky model the array's mean offset is only weakly constrained, since the image absorbs it: "
    "trust the differences between antennas"
)


class _Stage(NamedTuple):
    """What a round solves for, and how deep it then cleans. Early models are shallow, lest they absorb errors."""

    solves: str
    depth: Depth


_STAGES = (
    _Stage("nothing", Depth(10, 3)),
    _Stage("phases", Depth(8, 2)),
    _Stage("gains", Depth(8, 1)),
    _Stage("pointing", Depth(6, 1)),
    _Stage("pointing", Depth(5, 0.5)),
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


def selfcal(
    path: str | Path,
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
    """Find the sky, the gains and the offsets from the data alone; or what `model`'s sky lacks, if it has one.

    The table is `name`: by default PSC_POINTING, or PSC_GAINS if only gains are solved.
    """
    require_radler()
    check_destination(Path(f"{out}-restored.fits"))
    if model.has_sky and model.sky_flux == "apparent":
        raise UsageError("selfcal builds an intrinsic model: start it from an intrinsic --sky, or from none")
    if any(Path(sky).absolute().as_posix().startswith(f"{Path(out).absolute()}-model") for sky in model.sky):
        raise UsageError(f"--out {out} would replace the starting model: choose another prefix")
    name = name or ("PSC_GAINS" if loop.gains_only else "PSC_POINTING")
    with working_on(path, selection, resources, write=output is None) as (ms, pool):
        job = SolveJob(ms, replace(model, sky_flux="intrinsic"), solve, name, output, gains, data_column)
        cycle = _Cycle(ms, pool, job, imaging, loop)
        described = job.record | {"imaging": asdict(imaging), "loop": asdict(replace(loop, rounds=0))}
        checkpoint = Checkpoint(out, fingerprint(ms, described | model_record(model), job.recipe.prior))
        state = checkpoint.load() if resume else None
        while not state or (state.stage < len(_STAGES) and len(state.rounds) <= loop.rounds):
            state = cycle.next_round(state)
            checkpoint.save(state)
        result = cycle.finish(state, out)
        checkpoint.remove()
        return result


class _Cycle:
    def __init__(self, ms: MeasurementSet, pool: Pool, job: SolveJob, imaging: Imaging, loop: Loop) -> None:
        assert isinstance(job.recipe.model, Model) and isinstance(job.recipe.solve, PointingSolve)
        self.ms, self.pool, self.job, self.loop = ms, pool, job, loop
        self.model, self.solve = job.recipe.model, job.recipe.solve
        if not loop.gains_only:
            require_dishes(ms)
        self.imager = Imager(SampleReader(ms, job.recipe.data_column), self.model, imaging, pool, loop.sub_bands)
        self.deconvolver = Deconvolver(self.imager, loop.spectral_terms, loop.multiscale)
        self.given = ForwardModel(ms, self.model, pool).sky if self.model.has_sky else Sky(())
        field = self.imager.field
        self.outside = rasterised(self.given.for_field(field.id, field.phase_axes), self.imager)
        self.grid_memory = pool.grid_memory
        self._plan("gains" if loop.gains_only else "pointing", Sky((), 1.0))  # to refuse bad options before any work

    def _sky(self, model: np.ndarray | None) -> Sky | None:
        self.pool.grid_memory = self.grid_memory  # the last model's grids are gone
        found = () if model is None or not model.any() else (self.deconvolver.as_part(model),)
        return replace(self.given, parts=(*self.given.parts, *found)) if found or self.model.has_sky else None

    def _plan(self, kind: str, sky: Sky) -> Plan:
        own = self.solve
        timing = own.gain_solint or own.solint, own.gain_solbw
        gains = GainSolve("phase" if kind == "phases" else "diagonal", *timing, own.robust, own.refant, own.min_snr)
        return replace(self.job.recipe, solve=own if kind == "pointing" else gains).plan(self.ms, self.pool, sky)

    def _solved(self, kind: str, model: np.ndarray | None) -> Solutions:
        sky = self._sky(model)
        if sky is None:
            log.info("the image shows no source, so the first phases are solved against a point at its centre")
        plan = self._plan(kind, sky or Sky((), 1.0))
        outcomes = self.pool.drive(lambda interval: plan.solve(Task(interval), self.pool), plan.intervals)
        found = self.job.solutions(blank_solutions(self.ms), list(progress(outcomes, len(plan.intervals), kind)))
        if found.gains and not self.model.has_sky and not found.gains.flag.all():
            # Nothing else ties the flux scale to that of the data.
            scale = np.exp(np.log(np.abs(found.gains.value[~found.gains.flag])).mean())
            found = replace(
                found, gains=replace(found.gains, value=found.gains.value / scale, error=found.gains.error / scale)
            )
        return found

    def _imaged(self, solutions: Solutions | None, depth: Depth) -> tuple[np.ndarray, Images]:
        chain = GainChain(self.ms, solutions.all_gains if solutions else self.job.recipe.prior)
        corrections = Corrections(chain, Dishes.solved(solutions.dish if solutions else None))

        def residual(model: np.ndarray | None, like: Images | None = None) -> Images:
            sky = self._sky(model)
            return self.imager.image(
                corrections, ForwardModel(self.ms, self.model, self.pool, sky) if sky else None, like
            )

        start = residual(None)
        return self.deconvolver.clean(start, lambda model: residual(model, start), depth)

    def _restored(self, model: np.ndarray, images: Images) -> Restored:
        return restore(images, self.deconvolver.apparent(model, images) + self.outside * images.beam)

    def next_round(self, state: Progress | None) -> Progress:
        number = state.stage if state else 0
        kind, depth = _STAGES[number]
        kind = "gains" if kind == "pointing" and self.loop.gains_only else kind
        # A starting sky is better than anything that uncalibrated data would add to it.
        seen = None if not state or (self.model.has_sky and state.solutions is None) else state.model
        solutions = self._solved(kind, seen) if state else None
        model, images = self._imaged(solutions, depth)
        restored, rounds = self._restored(model, images), state.rounds if state else []
        level, lost = noise(restored.residual, restored.beam), _lost(images, state)
        fall = level / state.best.noise_jy if state else 0.0
        own = Round(
            len(rounds),
            kind,
            level,
            float(restored.restored.max() / level),
            int(model.any(axis=0).sum()),
            fall < 1 and not lost,
        )
        log.info(
            "round %d, solving %s: noise %.3g Jy/beam, dynamic range %.0f%s",
            *(own.number, kind, level, own.dynamic_range, "" if own.kept else "; no better, so it is dropped"),
        )
        again = state and own.kept and fall < (_PROGRESS if number == len(_STAGES) - 1 else _LEAP)
        stage = number + (not again)
        if state and not own.kept:
            return replace(state, rounds=[*rounds, own], stage=stage)
        return Progress([*rounds, own], stage, model, images, solutions)

    def finish(self, state: Progress, out: str | Path) -> SelfCalibrated:
        files, solutions, job = self._write_images(state, out), state.solutions, self.job
        if solutions is None:
            raise NothingToSolve(
                f"no solve improved the image, so only {out}-*.fits are written: "
                "try another --solint, a larger --size, or a starting --sky"
            )
        if solutions.dish is None and not self.loop.gains_only:
            job.warnings.append("solving for pointing did not lower the noise, so the table holds gains only")
        elif solutions.dish and not self.model.has_sky:
            job.warnings.append(_MEAN_OFFSET)
        for warning in job.warnings:
            log.warning(warning)
        final = replace(self.model, sky=(*self.model.sky, *[files["model"]] * bool(state.model.any())))
        made = {"model": model_record(final), "beam": self.imager.instrument.beam_name, "warnings": job.warnings}
        table.write_solutions(job.path, replace(solutions, provenance=solutions.provenance | made))
        if job.inside:
            job.link(self.ms)
        offsets = antenna_offsets(solutions, solutions.dish) if solutions.dish else []
        return SelfCalibrated(
            str(job.path), files, state.rounds, state.best.noise_jy, state.best.dynamic_range, offsets
        )

    def _write_images(self, state: Progress, out: str | Path) -> dict[str, str]:
        restored, lattice = self._restored(state.model, state.images), self.imager.box.lattice
        for old in Path(out).parent.glob(f"{glob.escape(Path(out).name)}-model.tt[0-9].fits"):
            old.unlink()  # an earlier run may have had more terms
        for term, plane in enumerate(state.model):
            write_image(
                Path(f"{out}-model.tt{term}.fits"),
                plane,
                lattice,
                self.ms,
                "JY/PIXEL",
                CRVAL3=self.deconvolver.spectrum.reference,
            )
        major, minor, angle = np.degrees(np.array(restored.ellipse) * [self.imager.cell, self.imager.cell, 1])
        files = {"model": f"{out}-model.tt0.fits"}
        for kind, values in (
            ("residual", restored.residual),
            ("restored", restored.restored),
            ("restored-pb", restored.corrected),
        ):
            files[kind] = f"{out}-{kind}.fits"
            write_image(Path(files[kind]), values, lattice, self.ms, "JY/BEAM", BMAJ=major, BMIN=minor, BPA=angle)
        write_image(Path(files.setdefault("beam", f"{out}-beam.fits")), restored.beam, lattice, self.ms, "")
        return files


def _lost(images: Images, state: Progress | None) -> bool:
    """Whether the solutions flagged so much that the image is not of the same data."""
    return bool(state and images.samples < 0.5 * state.images.samples)
