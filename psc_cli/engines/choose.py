"""Which engine predicts which components."""

import numpy as np

from psc_cli import log
from psc_cli.engines.aproject.survey import Survey
from psc_cli.engines.delay import DelayEngine
from psc_cli.engines.delay_plan import SHORTEST_RUN, relative_cost, run_length
from psc_cli.engines.direct import DirectEngine
from psc_cli.engines.protocol import Engine
from psc_cli.options import Model
from psc_cli.sky.model import Part

# Seconds on one core; see `scripts/benchmark kernel`.
_DIRECT_SECONDS = 0.45e-9  # for one sample and component
_SMEARED_SECONDS = 0.6e-9  # the same with smearing
_FEW = 1000  # no grid beats the direct sum over so few components
_BRIGHTEST = 64
_HOPELESS = 1e5  # seconds
_NEGLIGIBLE = 0.5  # seconds, which no planning can save


def direct_seconds(count: int, survey: Survey) -> float:
    """About how long one core takes to sum that many components directly."""
    return (_SMEARED_SECONDS if survey.smearing else _DIRECT_SECONDS) * count * survey.samples


def _delay_seconds(count: int, survey: Survey, accuracy: float) -> float:
    """Likewise for the delay engine; infinite if it cannot serve these channels or beams."""
    band = max(survey.bands, key=lambda band: len(band.frequencies))
    channels = len(band.frequencies)
    if channels < SHORTEST_RUN or any(beam.elements > 2 for array in survey.beams for beam, _ in array.groups):
        return np.inf
    step = np.ptp(band.frequencies) / (channels - 1)
    longest = run_length(survey, float(np.median(band.frequencies)), step, accuracy)
    if longest < SHORTEST_RUN:
        return np.inf
    runs = -(-channels // longest)
    return direct_seconds(count, survey) * relative_cost(count, channels // runs)


def summing_seconds(count: int, survey: Survey, model: Model) -> float:
    """About how long `summing_engine` takes, without derivatives."""
    direct = direct_seconds(count, survey)
    if model.engine == "direct" or direct < _NEGLIGIBLE:
        return direct
    return min(direct, _delay_seconds(count, survey, model.accuracy))


def summing_engine(part: Part, survey: Survey, model: Model) -> DirectEngine | DelayEngine:
    """The faster of the two engines that need no grid. `--engine direct` asks for the exact one."""
    if summing_seconds(len(part), survey, model) < direct_seconds(len(part), survey):
        return DelayEngine(part, survey, model.accuracy)
    return DirectEngine(part, survey.field)


def is_quick(count: int, survey: Survey) -> bool:
    """Whether planning a grid is not worth its time."""
    return count <= _FEW or direct_seconds(count, survey) < _NEGLIGIBLE


def make_engines(part: Part, survey: Survey, model: Model) -> list[Engine]:
    """Engines that together predict `part`. Gaussians never go on a grid, as the sums have their exact transform."""
    if model.engine == "direct" or (model.engine == "auto" and is_quick(len(part), survey)):
        return [summing_engine(part, survey, model)]
    ellipses = part.ellipses()
    points = (ellipses[:, 0] == 0) & (ellipses[:, 1] == 0)
    engines: list[Engine] = [] if points.all() else [summing_engine(part.take(~points), survey, model)]
    for stokes in range(4):
        chosen = points & part.shines(stokes)
        if chosen.any():
            engines += _for_points(part if chosen.all() else part.take(chosen), stokes, survey, model)
    return engines


def _for_points(part: Part, stokes: int, survey: Survey, model: Model) -> list[Engine]:
    from psc_cli.engines.aproject import engine, raster

    strength = raster.strengths(part, stokes, survey.frequencies)
    if model.engine == "aproject":
        plan = engine.plan_engine(part, strength, stokes, survey, model.accuracy)
        engine.warn_if_short(plan.design, model.accuracy)
        return [plan.build()]
    direct: list[Engine] = []
    rest = part
    beside = 0.0
    candidates = np.flatnonzero(strength > strength.sum() / 100 / _BRIGHTEST)
    bright = candidates[np.argsort(-strength[candidates])[:_BRIGHTEST]]
    if len(bright) < len(part) and strength[bright].sum() > 0.9 * strength.sum():  # the rest can then be far coarser
        faint = np.ones(len(part), bool)
        faint[bright] = False
        direct = [DirectEngine(part.take(bright), survey.field, [stokes])]
        rest = part.take(faint)
        strength = strength[faint]
        beside = engine.apparent_power(part.take(bright), np.ones(len(bright)), stokes, survey)[1]
    can_transform = stokes == 0 and not survey.derivatives
    seconds = summing_seconds(len(rest), survey, model) if can_transform else direct_seconds(len(rest), survey)
    try:
        plan = engine.plan_engine(rest, strength, stokes, survey, model.accuracy, beside)
    except engine.Unfit as reason:
        if seconds > _HOPELESS:
            raise
        say = log.debug if survey.pool.has_declined_grid else log.info  # a joint fit asks again in every pass
        say("summing the components without a grid, since %s", reason)
        survey.pool.has_declined_grid = True
    else:
        if plan.design.seconds < seconds and (plan.design.excess <= 1 or seconds > _HOPELESS):
            engine.warn_if_short(plan.design, model.accuracy)
            return [*direct, plan.build()]
    if can_transform and seconds < direct_seconds(len(rest), survey):
        return [DelayEngine(part, survey, model.accuracy, polarised=False)]
    return [DirectEngine(part, survey.field, [stokes])]
