"""The rounds of a self-calibration: what each solves for, how deep it cleans, and whether it is kept."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from psc_cli import log
from psc_cli.beams.terms import POINTING_TERMS
from psc_cli.engines.checks import check_model
from psc_cli.engines.forward import ForwardModel, read_sky
from psc_cli.imaging.deconvolve import Deconvolver, Depth
from psc_cli.imaging.imager import AppliedSolutions, Imager, Images, imaging_bytes
from psc_cli.imaging.restore import Restored, noise, rasterised, restore
from psc_cli.ms.dataset import MeasurementSet
from psc_cli.options import Imaging, Loop, PointingSolve
from psc_cli.running.pool import Pool
from psc_cli.selfcal.found_sky import FoundSky
from psc_cli.selfcal.rounds import Progress, Round
from psc_cli.sky.load import Sky
from psc_cli.solutions.binding import blank_solutions
from psc_cli.solutions.dishes import Dishes
from psc_cli.solutions.jones import GainChain
from psc_cli.solutions.reader import CalibratedReader
from psc_cli.solutions.types import Solutions
from psc_cli.solve.absorbed import on_the_datas_scale
from psc_cli.solve.choose import model_terms, refinements
from psc_cli.solve.job import SolveJob
from psc_cli.solve.loop import run_here, solve
from psc_cli.solve.plan import Plan, require_dishes

_PROGRESS = 0.9  # the noise must fall to this fraction of the last round's for another joint fit to follow
_PLANE_BYTES = 32  # for a pixel: the best round's images, and the deconvolver's copies
_LIBRARY_BYTES = 70e6  # Radler, and the parts of SciPy and Astropy that a solve does without
_ACCURACY = 1e-3  # of the images. They show only what the model leaves, and that is subtracted to the model's own


class _RoundPlan(NamedTuple):
    """What a round solves for, and how deep it then cleans. Early models are shallow, lest they absorb errors."""

    solves: str
    depth: Depth


_STAGES = (
    _RoundPlan("nothing", Depth(10, 3)),
    _RoundPlan("phases", Depth(8, 2)),
    _RoundPlan("gains", Depth(8, 1)),
    _RoundPlan("pointing", Depth(6, 1)),
    _RoundPlan("pointing", Depth(4.5, 0.5)),
)


class Cycle:
    """Makes each round from the `Progress` so far."""

    def __init__(self, ms: MeasurementSet, pool: Pool, job: SolveJob, imaging: Imaging, loop: Loop) -> None:
        assert isinstance(job.recipe.solve, PointingSolve)
        self.ms = ms
        self.pool = pool
        self.job = job
        self.loop = loop
        self.model = job.model
        self.solve = job.recipe.solve
        if not loop.gains_only:
            require_dishes(ms)
        reader = CalibratedReader(ms, job.recipe.data_column, job.recipe.prior)
        coarse = replace(self.model, accuracy=_ACCURACY)
        self.terms = POINTING_TERMS if loop.gains_only else model_terms(self.solve)
        size = _LIBRARY_BYTES + _PLANE_BYTES * (loop.sub_bands + loop.spectral_terms) * imaging.size**2
        remedy = "use a smaller --size, or fewer --sub-bands"
        pool.memory.require(size + imaging_bytes(imaging.size, loop.sub_bands), "imaging and deconvolving", remedy)
        pool.memory.hold(self, size)
        self.imager = Imager(reader, coarse, imaging, pool, loop.sub_bands, self.terms)
        self.deconvolver = Deconvolver(self.imager, loop.spectral_terms, loop.multiscale)
        self.given = read_sky(ms, self.model, pool) if self.model.has_sky else Sky(())
        if self.model.has_sky:
            check_model(ForwardModel(ms, self.model, pool, self.given))
        field = self.imager.field
        self.outside = rasterised(self.given.for_field(field.id, field.phase_axes), self.imager)
        self._plan("gains" if loop.gains_only else "pointing", Sky((), 1.0))  # to refuse bad options before any work

    def found_sky(self, state: Progress | None) -> FoundSky:
        if state is None:
            shape = self.deconvolver.spectrum.terms, *self.imager.box.shape
            return FoundSky(self.deconvolver, self.given, np.zeros(shape, np.float32))
        return FoundSky(
            self.deconvolver, self.given, state.model, state.solutions.refinement if state.solutions else None
        )

    def _plan(self, kind: str, sky: Sky) -> Plan:
        options = self.solve
        if kind == "pointing":
            wanted = refinements(options) - ({"sky"} if len(sky.parts) == sky.fixed else set())
            recipe = replace(self.job.recipe, solve=replace(options, refine=",".join(wanted)))
            return recipe.plan(self.ms, self.pool, sky)
        gains = options.gains_alone("phase" if kind == "phases" else "diagonal")
        return replace(self.job.recipe, solve=gains).plan(self.ms, self.pool, sky)

    def _solved(self, kind: str, seen: FoundSky, earlier: Solutions | None) -> Solutions:
        if seen.is_empty:
            log.info("the image shows no source, so the first phases are solved against a point at its centre")
        plan = self._plan(kind, Sky((), 1.0) if seen.is_empty else seen.sky)
        result = solve(plan, run_here(plan, self.pool), self.pool, earlier)
        solutions = self.job.solutions(result, blank_solutions(self.ms))
        # Without a given sky, nothing else ties the flux scale to that of the data.
        return solutions if self.model.has_sky else on_the_datas_scale(solutions, np.inf)

    def _imaged(self, solutions: Solutions | None, start: FoundSky, depth: Depth) -> tuple[FoundSky, Images]:
        """Clean what the `start` leaves of the data."""
        chain = GainChain(self.ms, solutions.all_gains if solutions else ())
        corrections = AppliedSolutions(chain, Dishes.solved(solutions.dish if solutions else None, self.terms).at)

        def residual(sky: FoundSky, like: Images | None = None) -> Images:
            if sky.is_empty:
                return self.imager.image(corrections, None, like)
            forward = ForwardModel(self.ms, self.model, self.pool, sky.sky, self.terms).refined(sky.refinement)
            return self.imager.image(corrections, forward, like)

        first = residual(start)
        cleaned, images = self.deconvolver.clean(first, lambda model: residual(start.plus(model), first), depth)
        return start.plus(cleaned), images

    def restored(self, sky: FoundSky, images: Images) -> Restored:
        return restore(images, self.deconvolver.apparent(sky.folded().model, images) + self.outside * images.beam)

    def is_finished(self, state: Progress) -> bool:
        return state.stage >= len(_STAGES) or len(state.rounds) > self.loop.rounds

    def next_round(self, state: Progress | None) -> Progress:
        number = state.stage if state else 0
        kind, depth = _STAGES[number]
        kind = "gains" if kind == "pointing" and self.loop.gains_only else kind
        # A starting sky is better than anything that uncalibrated data would add to it.
        seen = self.found_sky(None if self.model.has_sky and state and state.solutions is None else state)
        solutions = self._solved(kind, seen, state.solutions) if state else None
        # Until a joint fit has mended the model, it holds the last round's errors, and is better made afresh.
        if solutions and solutions.refinement and solutions.provenance["settled"]:
            start = replace(seen, refinement=solutions.refinement).rescaled()
        else:
            start = self.found_sky(None)
        sky, images = self._imaged(solutions, start, depth)
        model = sky.model
        solutions = solutions and replace(solutions, refinement=sky.refinement)
        restored = self.restored(sky, images)
        rounds = state.rounds if state else []
        level = noise(restored.residual, restored.beam)
        lost = _lost(images, state)
        fall = level / state.best.noise_jy if state else 0.0
        this_round = Round(
            len(rounds),
            kind,
            level,
            float(restored.restored.max() / level),
            int(model.any(axis=0).sum()),
            fall < 1 and not lost,
        )
        log.info(
            "round %d, solving %s: noise %.3g Jy/beam, dynamic range %.0f%s",
            *(
                this_round.number,
                kind,
                level,
                this_round.dynamic_range,
                "" if this_round.kept else "; no better, so it is dropped",
            ),
        )
        again = this_round.kept and number == len(_STAGES) - 1 and fall < _PROGRESS
        stage = number + (not again)
        if state and not this_round.kept:
            return replace(state, rounds=[*rounds, this_round], stage=stage)
        return Progress([*rounds, this_round], stage, model, images, solutions)


def _lost(images: Images, state: Progress | None) -> bool:
    """Whether the solutions flagged so much that the image is not of the same data."""
    return bool(state and images.samples < 0.5 * state.images.samples)
