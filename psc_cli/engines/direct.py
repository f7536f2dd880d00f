"""The direct engine: an exact sum over components."""

from collections.abc import Iterable, Iterator

import numpy as np

from psc_cli import geometry
from psc_cli.beams.array import Pose
from psc_cli.engines.direct_kernel import Directions, project_directions, sum_directions
from psc_cli.engines.fringe_kernel import STATE_ROWS, Run
from psc_cli.engines.polarisation import products
from psc_cli.engines.protocol import View, aim
from psc_cli.execution import checkpoint
from psc_cli.ms.metadata import Field
from psc_cli.simd import aligned, pad, padded
from psc_cli.sky.model import Part

_BLOCK = 336  # directions summed at once
_RUN = 32  # channels over which a phasor is stepped before it is computed afresh
_KEPT_FLUXES = 1 << 22  # values


class _Block:
    """Components that are summed together: of one Stokes parameter, and all points or all Gaussians."""

    def __init__(self, whole: Part, members: np.ndarray, stokes: int, field: Field) -> None:
        part = whole.take(members)
        self.part, self.members, self.stokes = part, members, stokes
        self.lmn, self.lm = aim(part.vectors(), field)
        major, minor, angle = part.ellipses().T
        self.tapers = np.zeros((0, 3, self.lmn.shape[1]))
        if major.any() or minor.any():
            centres = np.where(part.own_north()[:, None], part.vectors(), field.phase_axes[2])
            east, north = (field.phase_axes @ own.T for own in geometry.east_and_north(centres))
            sine, cosine = np.sin(angle), np.cos(angle)
            axes = np.array([major * (sine * east + cosine * north), minor * (cosine * east - sine * north)])
            self.tapers = pad(axes * np.pi / (2 * np.log(2)), np.float64)


def _blocks(part: Part, field: Field, parameters: Iterable[int]) -> Iterator[_Block]:
    extended = part.ellipses()[:, :2].any(axis=1)
    for stokes in parameters:
        shining = part.shines(stokes)
        for members in np.flatnonzero(shining & ~extended), np.flatnonzero(shining & extended):
            size = padded(-(-len(members) // max(1, -(-len(members) // _BLOCK))))
            for start in range(0, len(members), size or 1):
                yield _Block(part, members[start : start + size], stokes, field)


class DirectEngine:
    """Costs one beam product for every sample and component."""

    grid_bytes = 0

    def __init__(self, part: Part, field: Field, stokes: Iterable[int] = range(4)) -> None:
        self._blocks, self._count = list(_blocks(part, field, stokes)), len(part)
        self._fluxes: dict[tuple[int, bytes], np.ndarray] = {}
        self._room = _KEPT_FLUXES

    def _flux(self, block: _Block, frequencies: np.ndarray) -> np.ndarray:
        key = id(block), frequencies.tobytes()
        if (flux := self._fluxes.get(key)) is None:
            flux = pad(block.part.flux(frequencies, block.stokes), np.float32)
            if self._room > 0:
                self._fluxes[key], self._room = flux, self._room - flux.size
        return flux

    def add(self, view: View, out: np.ndarray) -> None:
        """See `Engine.add`."""
        stages, sums = _stages(view), np.empty(view.terms, np.complex64)
        for block in self._blocks:
            for arguments in self._calls(view, stages, block):
                sum_directions(*arguments, sums, out)

    def project(self, view: View, data: np.ndarray, modes: np.ndarray) -> np.ndarray:
        """Re sum conj(data) modes V_s (mode, component), where V_s is component s's own visibility.

        data: complex64 (row, correlation, channel). modes: (channel, mode).
        """
        stages, out = _stages(view), np.zeros((modes.shape[1], self._count))
        for block in self._blocks:
            sums = pad(np.zeros((len(view.frequencies), len(block.members))), np.float32)
            for arguments in self._calls(view, stages, block):
                project_directions(*arguments, data, sums)
            out[:, block.members] += modes.T @ sums[:, : len(block.members)]
        return out

    def _calls(self, view: View, stages: list[list[tuple[int, Run, Pose]]], block: _Block) -> Iterator[tuple]:
        """The arguments that both kernels start with, for each time and run of channels."""
        sky = Directions(block.lmn, block.tapers, self._flux(block, view.frequencies))
        state, angles = aligned((STATE_ROWS, block.lmn.shape[1])), view.angles.astype(np.float32)[..., None]
        for time, (start, stop) in enumerate(zip(view.bounds, view.bounds[1:], strict=False)):
            elements = stages[time][0][2].elements
            wanted = products(view.correlations, elements, block.stokes, view.feed_angles[time], view.derotated)
            if not len(wanted.target):
                continue
            x, y = geometry.dish_frame(block.lm[0], block.lm[1], angles[time])
            for at, run, pose in stages[time]:
                checkpoint()
                beams, screens = view.beam.sample(x, y, pose, view.derivatives), view.beam.screens(block.lm, pose)
                yield view.rows, start, stop, sky, run, at, beams, screens, wanted, state


def _stages(view: View) -> list[list[tuple[int, Run, Pose]]]:
    """For each time, the runs of channels: where each starts, the run, and the dishes in it."""
    runs = view.runs(_RUN // (1 + view.derivatives))  # the beams must stay in the cache
    poses = (view.pose(time) for time in range(len(view.angles)))
    return [[(channels.start, run, pose.channels(channels)) for channels, run in runs] for pose in poses]
