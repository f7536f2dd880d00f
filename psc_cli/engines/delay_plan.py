"""Which components the delay engine transforms over which channels, and with how many taps."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from psc_cli.beams.array import ArrayBeam
from psc_cli.engines.aproject.survey import Survey
from psc_cli.engines.delay_kernel import FEWEST_TAPS, MOST_TAPS, NODES, DelayTransform
from psc_cli.engines.delay_transform import delay_transform, interpolation, node_frequencies, tap_error
from psc_cli.engines.direct import ComponentBlock, DirectEngine
from psc_cli.engines.direct_kernel import SourceBlock
from psc_cli.engines.fringe_kernel import Run
from psc_cli.kernels.simd import LANES, pad
from psc_cli.measures import geometry
from psc_cli.measures.units import LIGHT_SPEED
from psc_cli.sky.model import Part

# Costs on one baseline, in units of one component and channel in the direct engine; see `scripts/benchmark kernel`.
_SPREADING_COST = 12  # of one component
_FFT_COST = 3000
SHORTEST_RUN = 2 * _SPREADING_COST  # channels
_LONGEST_RUN = 256  # channels, beyond which the grid leaves the processor's cache
_WIDEST = 0.1  # of a run, over its frequency. Across that, NODES points follow a beam into its far sidelobes
_RESPONSE_BYTES = 16 << 20  # for the components that are transformed together
_TESTED_CHANNELS = 24  # of each run, at which the interpolation is tested
_MARGIN = 3.0  # on the accuracy, since it is tested with nominal beams at one time


def relative_cost(components: int, channels: int) -> float:
    """The time that a transform takes, over that of the direct sum."""
    return (_SPREADING_COST * components + _FFT_COST) / max(components * channels, 1)


def run_length(survey: Survey, frequency: float, step: float, accuracy: float) -> int:
    """The most channels of that spacing that one transform can serve, up from a `frequency`.

    The smearing over an integration is a cubic in frequency, which errs by up to (a x)^4 / (24 a) of the flux for
    a = pi (turns of the fringe in an integration), at a fraction x from the middle of the run.
    """
    widest = _WIDEST
    if survey.smearing:
        ms = survey.ms
        longest = np.linalg.norm(np.ptp(ms.metadata.antennas.positions[ms.active], axis=0))
        reach = min(3 * min(beam.fwhm(frequency) for beam in survey.beams), 0.1)
        turned = geometry.EARTH_ROTATION * float(ms.runs["interval"].max())
        angle = max(np.pi * longest * frequency / LIGHT_SPEED * turned * reach, 1.0)
        widest = min(widest, 2 * (24 * angle * accuracy) ** 0.25 / angle)
    return int(min(_LONGEST_RUN, widest * frequency / max(abs(step), 1e-9)))


class DelayBlock(NamedTuple):
    """Components that are transformed together. `flux` is float32 (node, component), and `sky` has it in lanes."""

    components: ComponentBlock
    flux: np.ndarray
    sky: SourceBlock
    transform: DelayTransform


class Stretch(NamedTuple):
    """Some `channels` of a run, with `blocks` to transform and `rough` components for a `direct` engine."""

    channels: slice
    nodes: np.ndarray
    blocks: list[DelayBlock]
    rough: np.ndarray
    direct: DirectEngine


def plan_run(part: Part, survey: Survey, beam: ArrayBeam, run: Run, accuracy: float) -> list[Stretch]:
    """Stretches whose predictions add up to that of the part's Stokes I.

    A component of an apparent model may pass into or out of the beam within a run, and its flux then jumps from zero.
    Such components are transformed between the jumps.
    """
    shining = np.flatnonzero(part.shines(0))
    flux, power, error = _test_interpolation(part.take(shining), survey, beam, run)
    allowed = (accuracy / _MARGIN) ** 2 * power.sum()
    blocks, rough = _blocks(part, shining, survey, beam, run, (flux, power, error), allowed)
    nothing = DirectEngine(part, survey.field, [])
    stretches = [Stretch(slice(0, run.size), node_frequencies(run), blocks, rough[:0], nothing)]
    is_lit = part.take(rough).flux(run.first + run.step * np.arange(run.size)) != 0
    jumps = np.flatnonzero((is_lit[1:] != is_lit[:-1]).any(axis=1)) + 1
    for start, stop in pairwise([0, *jumps.tolist(), run.size]):
        shorter = run._replace(first=run.first + run.step * start, size=stop - start)
        left = rough[is_lit[start]]
        blocks = []
        if len(jumps) and relative_cost(len(left), shorter.size) < 1:
            tested = _test_interpolation(part.take(left), survey, beam, shorter)
            blocks, left = _blocks(part, left, survey, beam, shorter, tested, allowed)
        direct = DirectEngine(part.take(left), survey.field, [0]) if len(left) else nothing
        stretches.append(Stretch(slice(start, stop), node_frequencies(shorter), blocks, left, direct))
    return stretches


def _blocks(
    part: Part,
    members: np.ndarray,
    survey: Survey,
    beam: ArrayBeam,
    run: Run,
    tested: tuple[np.ndarray, ...],
    allowed: float,
) -> tuple[list[DelayBlock], np.ndarray]:
    """Blocks of the smoothest `members`, and the others.

    Half of the `allowed` squared error goes to the interpolation, and half to the transforms.
    """
    flux, power, error = tested
    by_error = np.argsort(error, kind="stable")
    count = int(np.searchsorted(np.cumsum(error[by_error]), allowed / 2, "right"))
    smooth = by_error[:count]
    smooth = smooth[np.argsort(-power[smooth], kind="stable")]
    is_extended = part.ellipses()[members[smooth], :2].any(axis=1)
    most = _RESPONSE_BYTES // (8 * LANES * beam.count)
    groups = []
    for alike in smooth[~is_extended], smooth[is_extended]:
        if relative_cost(len(alike), run.size) < 1:
            groups += np.array_split(alike, -(-len(alike) // most))
    blocks = []
    for group in groups:
        taps = FEWEST_TAPS
        while taps < MOST_TAPS and tap_error(taps) ** 2 * power[group].sum() > allowed / 2 / len(groups):
            taps += 1
        components = ComponentBlock(part, members[group], 0, survey.field)
        own_flux = pad(flux[:, group], np.float32)
        sky = SourceBlock(components.lmn, components.tapers, pad(np.tile(own_flux.T, 2), np.float32))
        blocks.append(DelayBlock(components, own_flux, sky, delay_transform(run, taps)))
    return blocks, np.setdiff1d(members, members[np.concatenate([by_error[:0], *groups])])


def _test_interpolation(part: Part, survey: Survey, beam: ArrayBeam, run: Run) -> tuple[np.ndarray, ...]:
    """The fluxes (node, component); and each component's mean squared visibility, and squared error in it."""
    tested = np.unique(np.linspace(0, run.size - 1, _TESTED_CHANNELS).round().astype(int))
    frequencies = np.concatenate([node_frequencies(run), run.first + run.step * tested])
    flux = part.flux(frequencies)
    l, m = survey.field.pointing_axes[:2] @ part.vectors().T
    x, y = geometry.dish_frame(l, m, survey.middle_angle)
    power = np.zeros(len(part))
    error = np.zeros(len(part))
    for kind in beam.kinds():
        seen = flux[:, None] * np.abs(kind.voltages(x, y, frequencies)[:, :, 0]) ** 2
        missed = np.tensordot(interpolation(run.size)[tested], seen[:NODES], 1) - seen[NODES:]
        power = np.maximum(power, (seen**2).mean(axis=(0, 1)))
        error = np.maximum(error, (missed**2).mean(axis=(0, 1)))
    return flux[:NODES], power, error
