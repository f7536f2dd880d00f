"""The direct engine: an exact sum over components."""

from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from psc_cli.beams.array import Pose, Screens
from psc_cli.beams.array_kernel import apply_screens
from psc_cli.engines.antenna_kernel import SEEN, TILE, Scratch, Stations, find_stations, sum_antennas
from psc_cli.engines.contract_kernel import Products
from psc_cli.engines.direct_kernel import SourceBlock, sum_directions
from psc_cli.engines.fringe_kernel import STATE_ROWS, Run, cache_order
from psc_cli.engines.gradient_kernel import GradientSums, direct_gradient, fill_matrices, matrix_gradient
from psc_cli.engines.polarisation import products
from psc_cli.engines.protocol import EngineGradient, FluxGradient, View, aim
from psc_cli.engines.responses import Responses, merged
from psc_cli.kernels.simd import LANES, aligned, pad, padded
from psc_cli.measures import geometry
from psc_cli.ms.subtables.metadata import Field
from psc_cli.running.pool import checkpoint
from psc_cli.sky.model import Part

_BLOCK = 640  # directions summed at once
_RUN = 32  # channels over which a phasor is stepped before it is computed afresh
_KEPT_FLUXES = 1 << 22  # values
_FRINGE_TOLERANCE = 1e-7  # turns: a fringe that errs by less is as good as float32 makes it
_FILLED = 0.6  # of all pairs of antennas: with fewer baselines, the matrix product makes too many that are not wanted


class ComponentBlock:
    """Components that are summed together: of one Stokes parameter, and all points or all Gaussians."""

    def __init__(self, whole: Part, members: np.ndarray, stokes: int, field: Field) -> None:
        part = whole.take(members)
        self.part = part
        self.members = members
        self.stokes = stokes
        self.lmn, self.lm = aim(part.vectors(), field)
        major, minor, angle = part.ellipses().T
        self.tapers = np.zeros((0, 3, self.lmn.shape[1]))
        if major.any() or minor.any():
            centres = np.where(part.own_north()[:, None], part.vectors(), field.phase_axes[2])
            east, north = (field.phase_axes @ vectors.T for vectors in geometry.east_and_north(centres))
            sine = np.sin(angle)
            cosine = np.cos(angle)
            axes = np.array([major * (sine * east + cosine * north), minor * (cosine * east - sine * north)])
            self.tapers = pad(axes * np.pi / (2 * np.log(2)), np.float64)
        self._reach = float(np.abs(self.lmn).sum(axis=0).max())

    def can_factorise(self, uvw_error: float) -> bool:
        """Whether each fringe is a product of two antennas' phasors, given UVW that close to so many wavelengths."""
        return not len(self.tapers) and uvw_error < np.inf and uvw_error * self._reach < _FRINGE_TOLERANCE


def _blocks(part: Part, field: Field, parameters: Iterable[int]) -> Iterator[ComponentBlock]:
    extended = part.ellipses()[:, :2].any(axis=1)
    for stokes in parameters:
        shining = part.shines(stokes)
        for members in np.flatnonzero(shining & ~extended), np.flatnonzero(shining & extended):
            size = padded(-(-len(members) // max(1, -(-len(members) // _BLOCK))))
            for start in range(0, len(members), size or 1):
                yield ComponentBlock(part, members[start : start + size], stokes, field)


class DirectEngine:
    """Costs one beam product for every sample and component."""

    grid_bytes = 0

    def __init__(self, part: Part, field: Field, stokes: Iterable[int] = range(4)) -> None:
        self._blocks = list(_blocks(part, field, stokes))
        self._fluxes: dict[tuple[int, bytes], np.ndarray] = {}
        self._room = _KEPT_FLUXES

    def _flux(self, block: ComponentBlock, frequencies: np.ndarray) -> np.ndarray:
        key = id(block), frequencies.tobytes()
        if (flux := self._fluxes.get(key)) is None:
            flux = pad(block.part.flux(frequencies, block.stokes), np.float32)
            if self._room > 0:
                self._fluxes[key] = flux
                self._room -= flux.size
        return flux

    def add(self, view: View, out: np.ndarray) -> None:
        """See `Engine.add`."""
        if self._blocks:
            prepared = PreparedView(view)
            for block in self._blocks:
                _add_block(prepared, block, self._flux(block, view.frequencies), out)

    def add_fluxes(self, prepared: "PreparedView", flux: np.ndarray, out: np.ndarray) -> None:
        """`add`, with another Stokes I `flux` (channel, component) in place of the part's own, and no other."""
        for block in self._blocks:
            if block.stokes == 0:
                _add_block(prepared, block, pad(flux[:, block.members], np.float32), out)

    def keep_responses(self, prepared: "PreparedView") -> None:
        """Let a view without derivatives keep its beams, times their screens, for `add_fluxes` and `flux_gradient`."""
        for block in self._blocks:
            if block.stokes == 0:
                flux = self._flux(block, prepared.view.frequencies)
                prepared.kept[block] = [_with_screens_applied(call) for call in _calls(prepared, block, flux)]

    def gradient(self, view: View, data: np.ndarray) -> EngineGradient:
        """See `Engine.gradient`."""
        result = EngineGradient(np.zeros((len(view.angles), view.beam.count, 2, len(view.beam.terms))), [], [])
        if self._blocks:
            prepared = PreparedView(view._replace(derivatives=True))
            for block in self._blocks:
                values = _block_gradient(prepared, block, self._flux(block, view.frequencies), data, result)
                if block.stokes == 0:
                    result.flux.append(FluxGradient(view.frequencies, block.members, values))
        return result._replace(responses=merged(result.responses))

    def flux_gradient(self, prepared: "PreparedView", data: np.ndarray) -> list[FluxGradient]:
        """The adjoint of `add_fluxes`."""
        frequencies = prepared.view.frequencies
        return [
            FluxGradient(
                frequencies, block.members, _block_gradient(prepared, block, self._flux(block, frequencies), data)
            )
            for block in self._blocks
            if block.stokes == 0
        ]


class PreparedView:
    """A view with what the direct engine works out for each of its times, so that many sums can share that."""

    def __init__(self, view: View) -> None:
        self.view = view
        self.times = _times(view)
        self.kept: dict[ComponentBlock, list[_Call]] = {}


def _add_block(prepared: PreparedView, block: ComponentBlock, flux: np.ndarray, out: np.ndarray) -> None:
    view = prepared.view
    scratch = None
    for call in _calls(prepared, block, flux):
        if call.is_matrix_product:
            scratch = scratch or _scratch(view, flux.shape[1])
            sum_antennas(view.rows, call.time.order, *call.arguments, call.products, call.time.stations, scratch, out)
        else:
            state = aligned((STATE_ROWS, flux.shape[1]))
            sums = np.empty(view.terms, np.complex64)
            sum_directions(view.rows, call.time.order, *call.arguments, call.products, state, sums, out)


def _block_gradient(
    prepared: PreparedView,
    block: ComponentBlock,
    flux: np.ndarray,
    data: np.ndarray,
    whole: EngineGradient | None = None,
) -> np.ndarray:
    """The gradient for a block's fluxes (channel, component). Those for the antennas are added to any `whole`."""
    view = prepared.view
    flux_sums = np.zeros_like(flux)
    for call in _calls(prepared, block, flux, both_hands=whole is not None):
        time = call.time
        _, run, first, beams, _ = call.arguments
        channels = slice(first, first + run.size)
        dish_sums = np.zeros((view.beam.count, 2, 0, LANES), np.float32)
        projections = np.zeros((0, 0, 0, 0, 0), np.float32)
        if whole is not None:
            dish_sums = empty_gradient(view)
            projections = call.responses.empty_projections(call.pose)
        sums = GradientSums(dish_sums, flux_sums[channels], projections)
        responses = aligned((*beams.shape[:3], 2, 2, LANES))
        if call.is_matrix_product:
            size = -(-len(time.stations.members) // TILE) * TILE
            matrices = np.zeros((*beams.shape[1:3], size, size), np.complex64)
            own_data = np.ascontiguousarray(data[:, :, channels])
            fill_matrices(
                view.rows, time.order, call.products, time.stations.place, own_data, whole is not None, matrices
            )
            flat_matrices = matrices.view(np.float32).reshape(*beams.shape[1:3], -1)
            scratch = pad(np.zeros((4, 2 * LANES * size)), np.float32)
            matrix_gradient(*call.arguments, time.stations, flat_matrices, responses, scratch, sums)
        else:
            values = data[time.order, :, channels][:, call.products.target].conj().swapaxes(1, 2) * call.products.weight
            flat_values = np.ascontiguousarray(values).view(np.float32).reshape(len(values), -1)
            more = call.products, time.stations.members, flat_values, responses, responses.reshape(-1), sums
            direct_gradient(view.rows, time.order, *call.arguments, *more)
        if whole is not None:
            whole.dish[time.number] += dish_sums.sum(axis=-1, dtype=float)
            whole.responses.extend(call.responses.gradients(call.pose, projections))
    return flux_sums[:, : len(block.members)]


def empty_gradient(view: View) -> np.ndarray:
    """Zeros for `GradientSums.dish`."""
    return pad(np.zeros((view.beam.count, 2, len(view.beam.terms), LANES)), np.float32)


class _Call(NamedTuple):
    """One time and run of channels. `arguments` are the sky, the run, its first channel, the beams and the screens."""

    time: "_Time"
    products: Products
    is_matrix_product: bool
    arguments: tuple[SourceBlock, Run, int, np.ndarray, Screens]
    responses: Responses
    pose: Pose


def _calls(
    prepared: PreparedView, block: ComponentBlock, flux: np.ndarray, *, both_hands: bool = False
) -> Iterator[_Call]:
    """With `both_hands`, the two have a beam each even if those are the same."""
    view = prepared.view
    sky = SourceBlock(block.lmn, block.tapers, flux)
    if block in prepared.kept:
        yield from (call._replace(arguments=(sky, *call.arguments[1:])) for call in prepared.kept[block])
        return
    for time in prepared.times:
        elements = max(time.poses[0].elements, 2 if both_hands else 1)
        wanted = products(view.correlations, elements, block.stokes, view.feed_angles[time.number], view.derotated)
        if not len(wanted.target):
            continue
        is_matrix_product = block.can_factorise(time.uvw_error) and wanted.first.tolist() == wanted.second.tolist()
        responses = Responses(view.beam, view.sources, time.number, time.turn, block.lm)
        for (channels, run), pose in zip(time.runs, time.poses, strict=True):
            checkpoint()
            beams = responses.sample(pose._replace(elements=elements), view.derivatives)
            screens = view.beam.screens(block.lm, pose)
            yield _Call(time, wanted, is_matrix_product, (sky, run, channels.start, beams, screens), responses, pose)


def _with_screens_applied(call: _Call) -> _Call:
    sky, run, first, beams, screens = call.arguments
    if beams.shape[4] == 1 or not len(screens.phasors):
        return call
    apply_screens(screens.phasors, beams)
    return call._replace(arguments=(sky, run, first, beams, screens._replace(phasors=screens.phasors[:0].copy())))


class _Time(NamedTuple):
    """The rows of one time in `order`, and the dishes in each of the `runs` of channels; see `View`.

    uvw_error: by how many wavelengths the `stations` miss the rows' UVW; infinite if they are of no use.
    """

    number: int
    order: np.ndarray
    runs: list[tuple[slice, Run]]
    poses: list[Pose]
    turn: np.ndarray
    stations: Stations
    uvw_error: float


def _times(view: View) -> list[_Time]:
    runs = view.runs(_RUN // 2 if view.derivatives else _RUN)  # the beams must stay in the cache
    antennas = view.beam.count
    order = cache_order(view.rows, view.bounds)
    is_smeared = view.widths.any()
    top = view.frequencies.max()
    poses = view.poses([channels for channels, _ in runs])
    times: list[_Time] = []
    for (start, stop), pose, turn in zip(pairwise(view.bounds), poses, view.turns(), strict=True):
        members = np.empty(antennas, int)
        place = np.full(antennas, -1)
        delay = np.empty((antennas, 3))
        count, error = find_stations(view.rows, start, stop, Stations(members, place, delay))
        is_useful = not is_smeared and stop - start >= _FILLED * count * (count - 1) / 2
        stations = Stations(members[:count], place, delay)
        times.append(
            _Time(len(times), order[start:stop], runs, pose, turn, stations, error * top if is_useful else np.inf)
        )
    return times


def _scratch(view: View, directions: int) -> Scratch:
    size = -(-view.beam.count // TILE) * TILE
    terms = 1 + view.terms // 2
    width = LANES * (directions // LANES | 1)  # an odd number of cache lines, so that the rows do not evict one another
    rows = aligned((TILE + size, 2, width))
    rows[:] = 0
    matrices = np.empty((terms, size, size), np.complex64)
    return Scratch(aligned((size, SEEN + 2, width)), rows[:TILE], rows[TILE:], matrices)
