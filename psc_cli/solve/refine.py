"""Refining the sky and the beam across all intervals: which sources, and the outer iteration."""

from collections.abc import Callable, Iterable

import numpy as np

from psc_cli import log
from psc_cli.engines.forward import ForwardModel
from psc_cli.engines.signal import group_sources
from psc_cli.errors import UsageError
from psc_cli.execution import Pool
from psc_cli.options import PointingSolve
from psc_cli.sky.refinement import RefinedSource, Refinement, name_of
from psc_cli.solve.plan import Plan, Task
from psc_cli.solve.refiner import Refining
from psc_cli.solve.residuals import residual_over_noise
from psc_cli.solve.solver import Outcome

_ROUNDS = 20
_WIDE_BAND = 1.15  # the ratio of frequencies from which spectral indices are solved
_MOST_INDICES = 30
_MARGIN = 1.3  # on the ratio of the variances of residuals and noise, which is only an estimate
_MODES = 200


def start_refining(forward: ForwardModel, solve: PointingSolve) -> Refining | None:
    """The parameters that `solve.refine` asks for, at the model's own values."""
    wanted = {word.strip().lower() for word in solve.refine.split(",") if word.strip()}
    if not wanted <= {"flux", "beam"}:
        raise UsageError(f"cannot read --refine '{solve.refine}': give flux, beam, or flux,beam")
    if "beam" in wanted and forward.model.sky_flux == "apparent":
        raise UsageError("apparent fluxes already hold the beam's width: use --refine flux, or an intrinsic model")
    if not wanted:
        return None
    ms = forward.ms
    frequencies = ms.selected_frequencies
    reference, sources = float(np.exp(np.log(frequencies).mean())), []
    for number, members, _ in group_sources(forward, solve.refine_sources) if "flux" in wanted else ():
        own = forward.sky.parts[number].take(members)
        flux = float(own.flux(np.array([reference])).sum())
        sources.append(
            RefinedSource(name_of(forward.sky.parts[number], members.tolist()), number, members.tolist(), flux)
        )
    if "flux" in wanted and not sources:
        raise UsageError("--refine flux needs a sky model from a file, with flux in Stokes I: give one with --sky")
    indices = min(len(sources), _MOST_INDICES) * bool(frequencies.max() > _WIDE_BAND * frequencies.min())
    return Refining(Refinement(reference, sources), indices, "beam" in wanted)


def refine(
    refining: Refining, plan: Plan, solve_all: Callable[[list[Task], str], Iterable[Outcome]], pool: Pool
) -> tuple[list[Outcome], Refinement]:
    """Gauss-Newton on the shared parameters, with every interval solved afresh for each step.

    Only the sum of the intervals' information is kept, so memory does not grow with their number.
    """
    starts: list[np.ndarray | None] = [None] * len(plan.intervals)
    for number in range(1, _ROUNDS + 1):
        away, widest = refining.prior()
        total, outcomes = np.zeros((len(away), len(away) + 1)), []
        tasks = [Task(interval, start, refining) for interval, start in zip(plan.intervals, starts, strict=True)]
        for outcome in solve_all(tasks, f"refine {number}"):
            total += outcome.information if outcome.information.size else 0
            outcomes.append(outcome.without_information())
        # Residuals above the noise are errors of the model. They do not average down as noise does, and would
        # drive the parameters far along whatever the data hardly constrain; so they count as a few hundred samples.
        excess = max(0, 1 - _MARGIN / residual_over_noise(plan, outcomes, refining.refinement, pool) ** 2)
        total /= 1 + excess * sum(outcome.freedom for outcome in outcomes) / _MODES
        starts, stiffness = [outcome.shared for outcome in outcomes], _prior_widths(total, away, widest) ** -2.0
        matrix, slope = total[:, :-1] + np.diag(stiffness), total[:, -1] - stiffness * away
        covariance = np.linalg.inv(matrix)
        step = covariance @ slope
        gained = float(step @ slope)
        log.debug("refinement round %d: the next step would gain %.3g in chi-square", number, gained)
        if number > 1 and (gained < 0.25 or np.abs(step).max() < 1e-6):
            break
        if number == _ROUNDS:
            log.warning("the refinement had not settled after %d rounds: lower --refine-sources", _ROUNDS)
            break
        refining = refining.moved(step, covariance)
    return outcomes, refining.moved(np.zeros(len(step)), covariance).refinement


def _prior_widths(total: np.ndarray, away: np.ndarray, widest: np.ndarray) -> np.ndarray:
    """How wrong each kind of parameter is in this model, as far as the data tell (MacKay's evidence update).

    An offset of all dishes that is fixed on the sky can nearly be traded for changes in the sources' spectra. Only the
    knowledge that those changes are small tells them apart, so it pays to measure how small they are.
    """
    fisher, widths = total[:, :-1], widest.copy()
    for _ in range(20):
        covariance = np.linalg.inv(fisher + np.diag(widths**-2.0))
        values, measured = covariance @ (total[:, -1] + fisher @ away), 1 - np.diag(covariance) / widths**2
        for width in np.unique(widest):
            kind = widest == width
            if kind.sum() > 1:
                variance = (values[kind] @ values[kind] + 0.1 * width**2) / (measured[kind].sum() + 0.1)
                widths[kind] = min(width, np.sqrt(variance))
    return widths
