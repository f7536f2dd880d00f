"""The rounds of a self-calibration: what each solves for, how deep it cleans, and whether it is kept."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from psc_cli import log
from psc_cli.engines.forward import ForwardModel
from psc_cli.execution import Pool
from psc_cli.imaging.deconvolve import Deconvolver, Depth
from psc_cli.imaging.imager import Corrections, Imager, Images
from psc_cli.imaging.restore import Restored, noise, rasterised, restore
from psc_cli.jobs.rounds import Progress, Round
from psc_cli.jobs.solving import SolveJob
from psc_cli.ms.dataset import MeasurementSet
from psc_cli.ms.samples import SampleReader
from psc_cli.options import GainSolve, Imaging, Loop, Model, PointingSolve
from psc_cli.sky.load import Sky
from psc_cli.solutions.binding import blank_solutions
from psc_cli.solutions.dishes import Dishes
from psc_cli.solutions.jones import GainChain
from psc_cli.solutions.types import Solutions
from psc_cli.solve.loop import run_here, solve
from psc_cli.solve.plan import Plan, require_dishes

_PROGRESS = 0.98  # the noise must fall to this share of the last round's for another round to follow
_LEAP = 0.5  # and to this share for an early stage to be repeated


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


class Cycle:
    """Makes each round from the `Progress` so far."""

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
        found = self.job.solutions(solve(plan, run_here(plan, self.pool), self.pool), blank_solutions(self.ms))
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

    def restored(self, model: np.ndarray, images: Images) -> Restored:
        return restore(images, self.deconvolver.apparent(model, images) + self.outside * images.beam)

    def is_finished(self, state: Progress) -> bool:
        return state.stage >= len(_STAGES) or len(state.rounds) > self.loop.rounds

    def next_round(self, state: Progress | None) -> Progress:
        number = state.stage if state else 0
        kind, depth = _STAGES[number]
        kind = "gains" if kind == "pointing" and self.loop.gains_only else kind
        # A starting sky is better than anything that uncalibrated data would add to it.
        seen = None if not state or (self.model.has_sky and state.solutions is None) else state.model
        solutions = self._solved(kind, seen) if state else None
        model, images = self._imaged(solutions, depth)
        restored, rounds = self.restored(model, images), state.rounds if state else []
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


def _lost(images: Images, state: Progress | None) -> bool:
    """Whether the solutions flagged so much that the image is not of the same data."""
    return bool(state and images.samples < 0.5 * state.images.samples)
