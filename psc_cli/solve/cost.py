"""What a joint fit would cost, for `budget`. The factors are measured by `scripts/benchmark whole`."""

from dataclasses import dataclass

from psc_cli.engines.choose import summing_seconds
from psc_cli.running.memory import PROCESS_BYTES
from psc_cli.solve.footprint import gain_bytes, joint_bytes, sample_size
from psc_cli.solve.plan import Plan
from psc_cli.solve.refitting import BYTES_EACH, DEFAULT_BYTES

_PASSES = 6  # over all the data, with the one for the final gains
_CYCLES = 6  # in which the sample is linearised and iterated on
_SUMS_IN_A_PASS = 7  # a prediction and an adjoint with phase screens, in units of `summing_seconds`
_SUMS_OF_THE_FAINT = 4  # likewise, for all the predictions of the components that are not refitted
_SUMS_IN_A_CYCLE = 42  # likewise on the sample, in units of `_SAMPLE_SECONDS`
_SAMPLE_SECONDS = 0.45e-9  # for one sample and component
_BLOCK_SECONDS = 0.1  # for one antenna in a cycle: the normal matrix of its aperture and its gains towards sources
_READING_SECONDS = 2e-7  # for one sample in a pass, with the fit of its gains
_GRID_SECONDS = 1e-6  # for one sample in a prediction: about the most, since a grid then takes over from the sums
_THREAD_BYTES = 150e6


@dataclass(frozen=True)
class RefitCost:
    """About what `--refine all --smooth` would take: its time on one core, and its memory without `--memory`.

    refitted: how many of the sky's components it would refit.
    """

    processor_seconds: float
    memory_bytes: float
    refitted: int


def refit_cost(plan: Plan, threads: int) -> RefitCost:
    """For the plan of a joint fit."""
    assert plan.joint is not None
    forward = plan.forward
    refitted = len(plan.joint.problem.components)
    seconds = _CYCLES * _SUMS_IN_A_CYCLE * _SAMPLE_SECONDS * sample_size(plan) * refitted
    seconds += _CYCLES * _BLOCK_SECONDS * len(forward.ms.active)
    for field in forward.fields.values():
        survey = forward.survey(field, forward.ms.bands)
        one_pass = _SUMS_IN_A_PASS * summing_seconds(refitted, survey, forward.model)
        seconds += _PASSES * (one_pass + _READING_SECONDS * survey.samples)
        if forward.components > refitted:
            rest = summing_seconds(forward.components - refitted, survey, forward.model)
            seconds += _SUMS_OF_THE_FAINT * min(rest, 3 * _GRID_SECONDS * survey.samples)
    held = gain_bytes(plan) + joint_bytes(plan) + BYTES_EACH * refitted + DEFAULT_BYTES / 2
    return RefitCost(seconds, PROCESS_BYTES + held + threads * _THREAD_BYTES, refitted)
