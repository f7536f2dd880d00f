"""Signs that a solution should not be trusted. Each check gives a warning with its remedy, or None."""

from collections.abc import Sequence

import numpy as np

from psc_cli.engines.checks import warned
from psc_cli.engines.forward import ForwardModel
from psc_cli.engines.signal import group_sources
from psc_cli.measures.units import ARCSEC
from psc_cli.running.pool import Pool
from psc_cli.solutions.types import Layer, Solutions
from psc_cli.solve.checks.advice import Advice, either
from psc_cli.solve.checks.residuals import diagnosis, residual_over_noise
from psc_cli.solve.checks.sky_offset import offset_on_the_sky
from psc_cli.solve.checks.wrong_fluxes import has_wrong_fluxes
from psc_cli.solve.fitting.model_error import MODEL_ERRORS
from psc_cli.solve.loop import Found
from psc_cli.solve.outcome import Outcome
from psc_cli.solve.plan import Plan

_LOUD = 1.5  # residuals over noise
_NEGLIGIBLE = 1e-3  # beam widths
_ELONGATED = 4  # the ratio of an error ellipse's axes
_MANY_FLAGGED = 0.25  # of the offsets
_DOMINANT = 0.8  # of the apparent power
UNSETTLED = (
    "the joint fit had not settled when it was stopped, so its last step is added to the uncertainties: "
    "flag any interference, check --sky-flux and --beam, or refine less"
)


def check_solution(found: Found, solutions: Solutions, pool: Pool, *, misread: bool = False) -> list[str]:
    """Run every check on a pointing solution, and log what they find. A `misread` model is not worth refitting."""
    plan = found.plan
    outcomes = found.outcomes
    forward = found.plan.forward
    dish = solutions.dish
    assert dish is not None
    advice = Advice.on(solutions)
    if (excess := residual_over_noise(plan, outcomes, pool)) > _LOUD:
        wrong_model: str | None = _loud(found, excess, pool, advice)
    else:
        wrong_model = None if misread else _worth_refitting(found, pool)
    return warned(
        None if found.is_settled else UNSETTLED,
        wrong_model,
        _dominant_source(forward, dish, outcomes, advice),
        _fixed_on_sky(forward, dish),
        _mostly_noise(plan, dish),
    )


def _loud(found: Found, excess: float, pool: Pool, advice: Advice) -> str:
    start = f"the residuals are {excess:.1f} times the noise"
    solved = [layer.kind for layer in found.point.factors] if found.point else []
    # Gains that were not fitted would pass for other errors.
    if found.plan.layout.free and (clause := diagnosis(found.plan, found.outcomes, pool, solved)):
        return f"{start}, {clause}"
    return (
        f"{start}, so errors in the models may bias the offsets by more than their uncertainties: "
        f"try {either(advice.refine_all, 'a deeper sky model', 'another --beam', advice.more_gains)}"
    )


def _worth_refitting(found: Found, pool: Pool) -> str | None:
    """A model that was made from these data has absorbed part of the errors, and still leaves small residuals."""
    inflation = np.median([outcome.inflation for outcome in found.outcomes if outcome.samples])
    if inflation < MODEL_ERRORS or found.plan.forward.refinement.corrections or not has_wrong_fluxes(found, pool):
        return None
    return (
        "the residuals show errors in the fluxes of the sky model, so the offsets hold those errors too: "
        "give --refine all, or --refine sky"
    )


def _mostly_noise(plan: Plan, dish: Layer) -> str | None:
    """Applying such offsets adds more error than it removes."""
    if plan.smooth or dish.flag.all() or dish.common_error is None:
        return None
    value, error, common = (radians[~dish.flag][:, :2] for radians in (dish.value, dish.error, dish.common_error))
    is_tied = plan.by_interval[0].index.shape[1] == 1
    variance = error**2 if is_tied else error**2 - common**2
    size = np.sqrt(np.mean(value**2))
    noise = np.sqrt(max(variance.mean(), 0))
    beam_width = plan.ranges(plan.intervals[0])[0]
    if noise**2 < size**2 / 2 or noise < _NEGLIGIBLE * beam_width:
        return None
    longer = ", or a longer --solint" if dish.intervals > 1 else ""
    return (
        f"the offsets are mostly noise ({size / ARCSEC:.1f} arcsec rms, with uncertainties of {noise / ARCSEC:.1f}): "
        f"give --smooth{longer}"
    )


def _dominant_source(forward: ForwardModel, dish: Layer, outcomes: Sequence[Outcome], advice: Advice) -> str | None:
    elongation = np.median([outcome.elongation for outcome in outcomes if outcome.samples])
    if elongation < _ELONGATED and dish.failed.sum() < _MANY_FLAGGED * dish.attempted.sum():
        return None
    groups = group_sources(forward, 30)
    powers = np.array([forward.sky.central_flux, *(group.apparent for group in groups)]) ** 2
    if powers.max() <= _DOMINANT * powers.sum():
        return None
    name = "the central point"
    if powers.argmax():
        top = groups[powers.argmax() - 1]
        name = forward.sky.parts[top.part].take(top.members[:1]).labels()[0]
    remedies = either(advice.longer_solint, advice.tie_antennas, "a model with the fainter sources", "another field")
    return (
        f"one source ({name}, {powers.max() / powers.sum():.1%} of the apparent power) dominates, and leaves at least "
        f"one axis poorly constrained: use {remedies}"
    )


def _fixed_on_sky(forward: ForwardModel, dish: Layer) -> str | None:
    if forward.refinement.corrections:  # the error bars allow for such an offset
        return None
    for field in forward.fields.values():
        in_field = dish.take((dish.slots["field"] == field.id) & ~dish.flag.all(axis=(1, 2)))
        if len(in_field.slots) < 3:
            continue
        angles = forward.ms.metadata.antennas.dish_angles(in_field.times, field.pointing_axes)[:, forward.ms.active[0]]
        if size := offset_on_the_sky(in_field, angles):
            return (
                f"the array's mean offset in field {field.name} has {size / ARCSEC:.1f} arcsec that stays fixed on the "
                "sky, not in the dishes' frame, which marks an error in the sky model or the pointing centre: try "
                "--refine sky, and check --pointing-centre"
            )
    return None
