"""Signs that a solution should not be trusted. Each check gives a warning with its remedy, or None."""

from collections.abc import Sequence

import numpy as np

from psc_cli.engines.checks import warned
from psc_cli.engines.forward import ForwardModel
from psc_cli.engines.signal import group_sources
from psc_cli.measures import geometry
from psc_cli.measures.units import ARCSEC
from psc_cli.running.pool import Pool
from psc_cli.solutions.types import Layer, Solutions
from psc_cli.solve.checks.residuals import diagnosis, residual_over_noise
from psc_cli.solve.checks.wrong_fluxes import has_wrong_fluxes
from psc_cli.solve.fitting.model_error import MODEL_ERRORS
from psc_cli.solve.loop import Found
from psc_cli.solve.outcome import Outcome
from psc_cli.solve.plan import Plan

_LOUD = 1.5  # residuals over noise
_NEGLIGIBLE = 1e-3  # beam widths
_ELONGATED, _MANY_FLAGGED = 4, 0.25  # an error ellipse's axial ratio, and a share of the offsets
_DOMINANT = 0.8  # of the apparent power
_LEAST_TURN = 0.1  # radians rms, by which the dishes must turn to tell their frame from the sky's
_SIGNIFICANT, _EXPLAINED = 5, 0.7  # sigma, and a share of the variance
UNSETTLED = (
    "the joint fit had not settled when it was stopped, so its last step is added to the uncertainties: "
    "flag any interference, check --sky-flux and --beam, or refine less"
)


def check_solution(found: Found, solutions: Solutions, pool: Pool, *, misread: bool = False) -> list[str]:
    """Run every check on a pointing solution, and log what they find. A `misread` model is not worth refitting."""
    plan, outcomes, forward, dish = found.plan, found.outcomes, found.plan.forward, solutions.dish
    assert dish is not None
    if (excess := residual_over_noise(plan, outcomes, pool)) > _LOUD:
        wrong_model: str | None = _loud(found, excess, pool)
    else:
        wrong_model = None if misread else _worth_refitting(found, pool)
    return warned(
        None if found.is_settled else UNSETTLED,
        wrong_model,
        _dominant_source(forward, dish, outcomes),
        _fixed_on_sky(forward, dish),
        _mostly_noise(plan, dish),
    )


def _loud(found: Found, excess: float, pool: Pool) -> str:
    start = f"the residuals are {excess:.1f} times the noise"
    solved = [layer.kind for layer in found.point.factors] if found.point else []
    if clause := diagnosis(found.plan, found.outcomes, pool, solved):
        return f"{start}, {clause}"
    first = "" if found.plan.forward.refinement.corrections else "--refine all, "
    return (
        f"{start}, so errors in the models may bias the offsets by more than their uncertainties: "
        f"try {first}a deeper sky model, another --beam, or a shorter --gain-solint"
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
    value, error, common = (own[~dish.flag][:, :2] for own in (dish.value, dish.error, dish.common_error))
    is_tied = plan.by_interval[0].index.shape[1] == 1
    variance = error**2 if is_tied else error**2 - common**2
    size, noise = np.sqrt(np.mean(value**2)), np.sqrt(max(variance.mean(), 0))
    beam_width = plan.ranges(plan.intervals[0])[0]
    if noise**2 < size**2 / 2 or noise < _NEGLIGIBLE * beam_width:
        return None
    longer = ", or a longer --solint" if dish.intervals > 1 else ""
    return (
        f"the offsets are mostly noise ({size / ARCSEC:.1f} arcsec rms, with uncertainties of {noise / ARCSEC:.1f}): "
        f"give --smooth{longer}"
    )


def _dominant_source(forward: ForwardModel, dish: Layer, outcomes: Sequence[Outcome]) -> str | None:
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
    return (
        f"one source ({name}, {powers.max() / powers.sum():.1%} of the apparent power) dominates, and leaves at least "
        "one axis poorly constrained: use a longer --solint or --tie-antennas, a model with the fainter sources, or "
        "another field"
    )


def _fixed_on_sky(forward: ForwardModel, dish: Layer) -> str | None:
    if forward.refinement.corrections:  # the error bars allow for such an offset
        return None
    for field in forward.fields.values():
        own = dish.take((dish.slots["field"] == field.id) & ~dish.flag.all(axis=(1, 2)))
        if len(own.slots) < 3:
            continue
        angles = forward.ms.metadata.antennas.dish_angles(own.times, field.pointing_axes)[:, forward.ms.active[0]]
        if size := _offset_on_the_sky(own, angles):
            return (
                f"the array's mean offset in field {field.name} has {size / ARCSEC:.1f} arcsec that stays fixed on the "
                "sky, not in the dishes' frame, which marks an error in the sky model or the pointing centre: try "
                "--refine sky, and check --pointing-centre"
            )
    return None


def _offset_on_the_sky(dish: Layer, angles: np.ndarray) -> float:
    """The length of a vector fixed on the sky that explains how the array's mean offset changes; 0 if none does."""
    weight = np.where(dish.flag, 0, np.maximum(dish.error[..., :2], 1e-12).mean(axis=-1) ** -2)
    east, north = (np.stack(geometry.dish_frame(l, m, angles), axis=-1)[:, None, None] for l, m in np.eye(2))
    design = np.column_stack([_changes_of_the_mean(own, weight) for own in (east, north)])
    seen = _changes_of_the_mean(dish.value[..., :2], weight)
    leverage = np.sqrt((design**2).sum() / 2)
    if leverage < _LEAST_TURN * np.sqrt(len(angles)):
        return 0.0
    vector = np.linalg.lstsq(design, seen, rcond=None)[0]
    size, unexplained = float(np.hypot(*vector)), ((seen - design @ vector) ** 2).sum()
    variance = max(unexplained / (len(seen) - 4), np.mean(1 / weight.sum(axis=(1, 2))))
    is_significant = size > max(_SIGNIFICANT * np.sqrt(variance) / leverage, ARCSEC)
    return size if is_significant and unexplained < (1 - _EXPLAINED) * (seen**2).sum() else 0.0


def _changes_of_the_mean(offsets: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The array's mean (time and axis) of `offsets` (time, antenna, hand, axis), each dish's less its own constant."""
    weight = weight[..., None]
    constants = (offsets * weight).sum(axis=0) / np.maximum(weight.sum(axis=0), 1e-300)
    return (((offsets - constants) * weight).sum(axis=(1, 2)) / weight.sum(axis=(1, 2))).ravel()
