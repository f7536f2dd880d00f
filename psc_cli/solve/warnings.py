"""Signs that a solution should not be trusted. Each check gives a warning with its remedy, or None."""

from collections.abc import Sequence

import numpy as np

from psc_cli import geometry
from psc_cli.engines.checks import warned
from psc_cli.engines.forward import ForwardModel
from psc_cli.engines.signal import group_sources
from psc_cli.errors import PscError
from psc_cli.execution import Pool
from psc_cli.solutions.types import Layer, Solutions
from psc_cli.solve.loop import Found
from psc_cli.solve.outcome import Outcome
from psc_cli.solve.plan import Plan
from psc_cli.solve.residuals import closure_share, residual_over_noise
from psc_cli.units import ARCSEC

_LOUD = 1.5  # residuals over noise
_MODEL_ERRORS = 1.3  # the inflation of the variances from which a refit of the sky is tried
_NEGLIGIBLE = 1e-3  # beam widths
UNSETTLED = (
    "the joint fit had not settled when it was stopped, so its last step is added to the uncertainties: "
    "flag any interference, check --sky-flux and --beam, or refine less"
)


def check_solution(found: Found, solutions: Solutions, pool: Pool, *, misread: bool = False) -> list[str]:
    """Run every check on a pointing solution, and log what they find. A `misread` model is not worth refitting."""
    plan, outcomes, forward, dish = found.plan, found.outcomes, found.plan.forward, solutions.dish
    assert dish is not None
    excess = residual_over_noise(plan, outcomes, pool)
    return warned(
        None if found.is_settled else UNSETTLED,
        _loud(found, excess, pool) if excess > _LOUD else None if misread else _worth_refitting(found, solutions, pool),
        _dominant_source(forward, dish, outcomes),
        _fixed_on_sky(forward, dish),
        _mostly_noise(plan, dish),
    )


def _loud(found: Found, excess: float, pool: Pool) -> str:
    start = f"the residuals are {excess:.1f} times the noise"
    if not (found.point and found.point.baselines) and closure_share(found.plan, found.outcomes, pool) > 0.5:
        return f"{start}, mostly from closure errors, which stay on their baselines: add baselines to --refine"
    first = "" if found.plan.forward.refinement.corrections else "--refine all, "
    return (
        f"{start}, so errors in the models may bias the offsets by more than their uncertainties: "
        f"try {first}a deeper sky model, another --beam, or a shorter --gain-solint"
    )


def _worth_refitting(found: Found, solutions: Solutions, pool: Pool) -> str | None:
    """A model that was made from these data has absorbed part of the errors, and still leaves small residuals."""
    forward, inflation = found.plan.forward, np.median([own.inflation for own in found.outcomes if own.samples])
    if (
        inflation < _MODEL_ERRORS
        or forward.refinement.corrections
        or not any(part.shines(0).any() for part in forward.sky.parts)
    ):
        return None
    from psc_cli.solve.trial import sky_refit_move

    try:
        if sky_refit_move(found, solutions, 1, pool) < 1:
            return None
    except PscError:  # its grid does not fit
        return None
    return (
        "refitting the sky model on a sample of the data moves the offsets by more than their uncertainties, so they "
        "hold the model's errors: give --refine all, or --refine sky"
    )


def _mostly_noise(plan: Plan, dish: Layer) -> str | None:
    """Applying such offsets adds more error than it removes."""
    if plan.smooth or dish.flag.all() or dish.common_error is None:
        return None
    value, error, common = (own[~dish.flag][:, :2] for own in (dish.value, dish.error, dish.common_error))
    is_tied = plan.dish_kinds[0].index.shape[1] == 1
    size, noise = np.sqrt(np.mean(value**2)), np.sqrt(np.mean(error**2 - (0 if is_tied else common**2)).clip(0))
    if 2 * noise**2 < size**2 or noise < _NEGLIGIBLE * plan.ranges(plan.intervals[0])[0]:
        return None
    return (
        f"the offsets are mostly noise ({size / ARCSEC:.1f} arcsec rms, with uncertainties of {noise / ARCSEC:.1f}): "
        f"give --smooth{', or a longer --solint' * (dish.intervals > 1)}"
    )


def _dominant_source(forward: ForwardModel, dish: Layer, outcomes: Sequence[Outcome]) -> str | None:
    elongation = np.median([outcome.elongation for outcome in outcomes if outcome.samples])
    if elongation < 4 and dish.failed.sum() < 0.25 * dish.attempted.sum():
        return None
    groups = group_sources(forward, 30)
    powers = np.array([forward.sky.central_flux, *(group.apparent for group in groups)]) ** 2
    if powers.max() <= 0.8 * powers.sum():
        return None
    top = powers.argmax() - 1
    name = (
        forward.sky.parts[groups[top].part].take(groups[top].members[:1]).labels()[0]
        if top >= 0
        else "the central point"
    )
    return (
        f"one source ({name}, {powers.max() / powers.sum():.1%} of the apparent power) dominates, and leaves at least "
        "one axis poorly constrained: use a longer --solint or --tie-antennas, a model with the fainter sources, or "
        "another field"
    )


def _fixed_on_sky(forward: ForwardModel, dish: Layer) -> str | None:
    """Fit each field's mean offsets with one vector fixed in the dish and another fixed on the sky."""
    for field in forward.fields.values():
        own = dish.take((dish.slots["field"] == field.id) & ~dish.flag.all(axis=(1, 2)))
        if len(own.slots) < 3:
            continue
        # Offsets of single dishes are fixed in their frames too, so each is given a constant of its own.
        weight = np.where(own.flag, 0, 1 / np.maximum(own.error[..., :2], 1e-12).mean(axis=-1) ** 2)[..., None]
        angles = forward.ms.metadata.antennas.dish_angles(own.times, field.pointing_axes)[:, forward.ms.active[0]]
        turned = np.array([geometry.dish_frame(l, m, angles) for l, m in np.eye(2)]).transpose(2, 1, 0)
        series = np.concatenate([turned[:, None, None] + 0 * weight[..., None], own.value[..., :2, None]], axis=-1)
        weight = weight[..., None]
        series = series - (series * weight).sum(axis=0) / np.maximum(weight.sum(axis=0), 1e-300)
        means = ((series * weight).sum(axis=(1, 2)) / weight.sum(axis=(1, 2))).reshape(-1, 3)
        design, spread = means[:, :2], np.sqrt((means[:, :2] ** 2).sum() / 2)
        if spread < 0.1 * np.sqrt(len(angles)):  # the dishes hardly turned
            continue
        vector = np.linalg.lstsq(design, means[:, 2], rcond=None)[0]
        left = ((means[:, 2] - design @ vector) ** 2).sum()
        noise = np.sqrt(max(left / (len(means) - 4), np.mean(1 / weight.sum(axis=(1, 2)))))
        size = np.hypot(*vector)
        if size > max(5 * noise / spread, ARCSEC) and left < 0.3 * (means[:, 2] ** 2).sum():
            return (
                f"the array's mean offset in field {field.name} has {size / ARCSEC:.1f} arcsec that stays fixed on the "
                "sky, not in the dishes' frame, which marks an error in the sky model or the pointing centre: try "
                "--refine sky, and check --pointing-centre"
            )
    return None
