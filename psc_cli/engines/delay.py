"""The delay engine: a sum over components whose cost hardly grows with the number of channels.

It transforms each baseline from delay to frequency; `delay_kernel` has the equations. That needs evenly spaced
channels, over which a component's flux and beams are smooth. Whatever it cannot do to its accuracy goes to the direct
engine: short runs of channels, components with rough spectra, polarised flux, leakage and derivatives.
"""

import threading
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from psc_cli.beams.array import Pose
from psc_cli.engines.aproject.survey import Survey
from psc_cli.engines.delay_kernel import MOST_TAPS, NODES, TABLE_SIZE, from_lanes, project_delays, sum_delays, to_lanes
from psc_cli.engines.delay_plan import SHORTEST_RUN, DelayBlock, Stretch, plan_run, run_length
from psc_cli.engines.direct import DirectEngine, empty_gradient
from psc_cli.engines.fringe_kernel import Run, cache_order
from psc_cli.engines.gradient_kernel import GradientSums
from psc_cli.engines.polarisation import products
from psc_cli.engines.protocol import EngineGradient, FluxGradient, View
from psc_cli.engines.responses import Responses, merged
from psc_cli.kernels.simd import LANES, aligned, pad
from psc_cli.running.pool import checkpoint
from psc_cli.sky.model import Part

_SAMPLED_TOGETHER = 256  # components whose beams are evaluated at once


class DelayEngine:
    """Predicts a part to an rms error of `accuracy` times the rms of its own visibilities.

    Unless `polarised`, it leaves out Stokes Q, U and V.
    """

    grid_bytes = 0

    def __init__(self, part: Part, survey: Survey, accuracy: float, *, polarised: bool = True) -> None:
        self._part = part
        self._survey = survey
        self._accuracy = accuracy
        self._unpolarised = DirectEngine(part, survey.field, [0])
        self._polarised = DirectEngine(part, survey.field, [1, 2, 3] if polarised else [])
        self._plans: dict[Run, list[Stretch]] = {}
        self._planning = threading.Lock()

    def add(self, view: View, out: np.ndarray) -> None:
        """See `Engine.add`."""
        self._polarised.add(view, out)
        stretches = [] if view.derivatives else self._stretches(view)
        if not stretches:
            self._unpolarised.add(view, out)
        for stretch in stretches:
            if len(stretch.rough):
                rough = np.zeros(out[..., stretch.channels].shape, np.complex64)
                stretch.direct.add(view.cut(stretch.channels), rough)
                out[..., stretch.channels] += rough
            for call in _calls(view, stretch, adjoint=False):
                sum_delays(*call.arguments, out)

    def gradient(self, view: View, data: np.ndarray) -> EngineGradient:
        """See `Engine.gradient`."""
        dish = self._polarised.gradient(view, data).dish
        stretches = self._stretches(view)
        if not stretches:
            gradient = self._unpolarised.gradient(view, data)
            return gradient._replace(dish=dish + gradient.dish)
        whole = EngineGradient(dish, [], [])
        for stretch in stretches:
            if len(stretch.rough):
                own_data = np.ascontiguousarray(data[..., stretch.channels])
                gradient = stretch.direct.gradient(view.cut(stretch.channels), own_data)
                dish += gradient.dish
                whole.flux.extend(piece._replace(members=stretch.rough[piece.members]) for piece in gradient.flux)
                whole.responses.extend(gradient.responses)
            for call in _calls(view, stretch, adjoint=True):
                project_delays(*call.arguments, data)
                _add_contracted(view, call, whole)
        return whole._replace(responses=merged(whole.responses))

    def _stretches(self, view: View) -> list[Stretch]:
        """Those of all the runs, with their channels counted from the view's first."""
        stretches = []
        for channels, run in self._runs(view):
            with self._planning:
                if run not in self._plans:
                    self._plans[run] = plan_run(self._part, self._survey, view.beam, run, self._accuracy)
            for stretch in self._plans[run]:
                own_channels = slice(channels.start + stretch.channels.start, channels.start + stretch.channels.stop)
                stretches.append(stretch._replace(channels=own_channels))
        return stretches

    def _runs(self, view: View) -> list[tuple[slice, Run]]:
        """The runs of channels over which the dishes do not change; none if transforms would not pay."""
        count = len(view.frequencies)
        if count < SHORTEST_RUN or any(beam.elements > 2 for beam, _ in view.beam.groups):
            return []
        step = float(np.median(np.diff(view.frequencies)))
        longest = run_length(self._survey, float(view.frequencies.min()), step, self._accuracy)
        if longest < SHORTEST_RUN:
            return []
        groups = None
        if view.dish is not None and view.dish.shape[2] > 1:
            changes = np.diff(view.dish, axis=2).any(axis=(0, 1, 3, 4))
            groups = np.cumsum(np.append(0, changes))
        runs = view.runs(longest, groups)
        return runs if 2 * count >= SHORTEST_RUN * len(runs) else []


class _DelayCall(NamedTuple):
    """One `block` at one `time`, with its `responses` filled in, and the first `arguments` of the kernels."""

    time: int
    block: DelayBlock
    pose: Pose
    responses: np.ndarray
    arguments: tuple


def _calls(view: View, stretch: Stretch, *, adjoint: bool) -> Iterator[_DelayCall]:
    """Each overwrites the responses of the last."""
    if not stretch.blocks:
        return
    order = cache_order(view.rows, view.bounds)
    count = view.beam.count
    each = 2 if adjoint else 1, 2, LANES
    space = aligned((count * max(block.flux.shape[1] for block in stretch.blocks), *each))
    vector = aligned((count, NODES, 2, 2, 2, LANES))
    table = aligned((TABLE_SIZE,))
    grid = aligned(((2 * len(stretch.blocks[0].transform.twiddles) + MOST_TAPS) * 2 * LANES,))
    dishes = view.cut(stretch.channels).dish
    for time, (start, stop) in enumerate(pairwise(view.bounds)):
        dish = None if dishes is None else dishes[time % len(dishes), :, :1]
        pose = view.pose(stretch.nodes, dish)._replace(elements=2)
        wanted = products(view.correlations, 2, 0, view.feed_angles[time], view.derotated)
        antennas = view.antennas(time)
        has_responses = adjoint or view.sources or not view.beam.is_flat or (dish is not None and dish.any())
        for block in stretch.blocks:
            checkpoint()
            responses = space[:0]
            if has_responses:
                responses = space[: count * block.flux.shape[1]].reshape(count, -1, *each)
                responses[:, :, 1:] = 0
                for first, _, beams, screens in _sampled(view, time, block, pose, derivatives=False):
                    to_lanes(antennas, beams, screens, first, vector, responses)
            arguments = view.rows, order[start:stop], block.sky, block.transform, stretch.channels.start
            yield _DelayCall(time, block, pose, responses, (*arguments, responses.reshape(-1), wanted, table, grid))


def _sampled(view: View, time: int, block: DelayBlock, pose: Pose, *, derivatives: bool) -> Iterator[tuple]:
    """A block's components, a few at a time: the number of the first, their `Responses`, beams and screens."""
    turn = view.turns()[time]
    for first in range(0, block.flux.shape[1], _SAMPLED_TOGETHER):
        lm = pad(block.components.lm[:, first : first + _SAMPLED_TOGETHER], np.float32)
        responses = Responses(view.beam, view.sources, time, turn, lm)
        yield first, responses, responses.sample(pose, derivatives), view.beam.screens(lm, pose)


def _add_contracted(view: View, call: _DelayCall, whole: EngineGradient) -> None:
    """Add to the `whole` gradient what a call's back-projections give."""
    antennas = view.antennas(call.time)
    dish = empty_gradient(view)
    vector = aligned((view.beam.count, NODES, 2, 2, 2, LANES))
    by_flux = []
    for first, responses, beams, screens in _sampled(view, call.time, call.block, call.pose, derivatives=True):
        flux = pad(call.block.flux[:, first : first + _SAMPLED_TOGETHER], np.float32)
        sums = GradientSums(dish, np.zeros_like(flux), responses.empty_projections(call.pose))
        from_lanes(antennas, beams, screens, flux, first, vector, call.responses, sums)
        by_flux.append(sums.flux)
        whole.responses.extend(responses.gradients(call.pose, sums.projections))
    members = call.block.components.members
    whole.dish[call.time] += dish.sum(axis=-1, dtype=float)
    whole.flux.append(FluxGradient(call.pose.frequencies, members, np.hstack(by_flux)[:, : len(members)]))
