"""The model's derivatives J on the sample, and the normal matrix H = Re(J^H W J) with the gains eliminated.

H is there in two forms. `Jacobian.normals` gives it explicitly for the dish parameters and a few directions of each
shared kind. `Jacobian.normal_product` multiplies any vector by it, at the cost of one prediction and one adjoint.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import numpy as np

from psc_cli.beams.terms import WIDTH
from psc_cli.engines.protocol import View, dish_gradient
from psc_cli.ms.dataset import Chunk
from psc_cli.running.pool import Pool
from psc_cli.solve.fitting.optimiser import damped
from psc_cli.solve.intervals import Interval
from psc_cli.solve.joint.components import Components
from psc_cli.solve.joint.model import ComponentSum, DirectViews, ModelChange, ModelGradient, width_rates
from psc_cli.solve.joint.normal_kernel import (
    Incidence,
    add_column_products,
    add_dish_products,
    through_dishes,
    weighted_parts,
)
from psc_cli.solve.joint.parameters import Place, SharedParameters
from psc_cli.solve.joint.problem import Problem, Vector
from psc_cli.solve.joint.sample import Cells, CellWeights, SamplePiece, sample_pieces
from psc_cli.solve.refitting import DEFAULT_BYTES

_PIECE_BYTES = 16_000  # for each row and channel of a piece: its columns, twice over on each of two threads
_SAMPLE_ACCURACY = 0.1  # the fraction by which the sample's normal matrix differs from that of all the data anyway
_TESTED = 64  # rows, and components
_CACHED_SAMPLES = 512  # whose columns stay in the processor's cache
_GAUGE_DAMPING = 1e-12  # keeps a block's common phase finite, and is too slight to pass for information


@dataclass(frozen=True)
class JacobianPiece:
    """One time and band of the sample.

    weight: (row, correlation, channel), the inverse variance of a real or an imaginary part.
    planes: (row, correlation, term, channel), the visibilities and their derivatives; see `Engine.add`.
    widened: the change of the visibilities for a unit `ModelChange.widening`; None if no kind has any.
    """

    at: Place
    views: DirectViews
    weight: np.ndarray
    planes: np.ndarray
    widened: np.ndarray | None
    components: ComponentSum
    incidence: Incidence

    @property
    def predicted(self) -> np.ndarray:
        return self.planes[:, :, 0]

    def apply(self, change: ModelChange) -> np.ndarray:
        """The change of the visibilities (row, correlation, channel)."""
        chunk = self.at.chunk
        if change.dish is None:
            out = np.zeros(self.weight.shape, np.complex64)
        else:
            dish = np.ascontiguousarray(change.dish[0].swapaxes(0, 1)[self.at.hands])
            out = through_dishes(chunk.antenna1, chunk.antenna2, self.planes, dish)
        if change.widening and self.widened is not None:
            out += np.float32(change.widening) * self.widened
        if change.flux is not None:
            out += self.components.changed(self.views, change.flux)
        if change.factor is not None:
            out += change.factor * self.predicted
        return out

    def transposed(self, weighted: np.ndarray, *, fluxes: bool) -> ModelGradient:
        """The adjoint of `apply`. The part for the `fluxes` costs a sum over the components, and may be left out."""
        view = self.at.view
        widening = 0.0
        if self.widened is not None:
            widening = np.sum((self.widened.conj() * weighted).real, dtype=float)
        flux = self.components.flux_gradient(self.views, weighted) if fluxes else []
        return ModelGradient(
            dish_gradient(view, self.planes, weighted), widening, flux, self.predicted.conj() * weighted
        )


Columns = Callable[[JacobianPiece], np.ndarray]  # see `Subspace.columns`


class Normals(NamedTuple):
    """H for each interval's m dish parameters and the k directions of the shared kinds' subspaces.

    dishes: (interval, m, m). cross: (interval, m, k). shared: (k, k).
    gain_response: (interval, hand, antenna, m), how the logarithm of a gain's amplitude follows the dish parameters.
    """

    dishes: np.ndarray
    cross: np.ndarray
    shared: np.ndarray
    gain_response: np.ndarray


class _GainSlot:
    """The pieces of an interval that lie in one gain interval. They share `blocks` gains for each antenna."""

    def __init__(self, interval: int, pieces: list[JacobianPiece], blocks: int, problem: Problem) -> None:
        self.interval = interval
        self.pieces = pieces
        self._layout = problem.layout
        self._shape = blocks, 2, problem.layout.antennas
        self._inverses = np.zeros(0)

    def normals(self, directions: Sequence[Columns], k: int) -> tuple[np.ndarray, ...]:
        """This slot's part of each array of `Normals`, with the dish parameters in their own units."""
        m = self._layout.shared_size
        power = np.zeros((self._shape[0], self._layout.antennas, self._layout.antennas))
        gains_dishes = np.zeros((*self._shape, m))
        gains_shared = np.zeros((*self._shape, k))
        dishes = np.zeros((m, m))
        cross = np.zeros((m, k))
        shared = np.zeros((k, k))
        for piece in self.pieces:
            add_dish_products(piece.incidence, piece.planes, piece.weight, power, gains_dishes, dishes)
            if k:
                columns = np.concatenate([own(piece) for own in directions], axis=-1, dtype=np.complex64)
                add_column_products(piece.incidence, piece.planes, piece.weight, columns, gains_shared, cross)
                shared += _gram(columns, piece.weight)
        if not self._layout.free:
            return dishes, cross, shared, np.zeros((2, self._layout.antennas, m))
        diagonal = power.sum(axis=-1, keepdims=True) * np.eye(self._layout.antennas)
        matrices = damped(np.stack([diagonal - power, diagonal + power], axis=1), _GAUGE_DAMPING)
        # Only the inverse of a Cholesky factor keeps the products below as exact as the differences need.
        self._inverses = np.linalg.inv(np.linalg.cholesky(matrices))
        whitened_dishes = self._inverses @ gains_dishes
        whitened_shared = (self._inverses @ gains_shared).reshape(int(np.prod(self._shape)), k)
        amplitudes = self._inverses[:, 1].mT @ whitened_dishes[:, 1]
        whitened_dishes = whitened_dishes.reshape(-1, m)
        return (
            dishes - whitened_dishes.T @ whitened_dishes,
            cross - whitened_dishes.T @ whitened_shared,
            shared - whitened_shared.T @ whitened_shared,
            amplitudes.reshape(-1, 2, *amplitudes.shape[1:]).mean(axis=0),
        )

    def without_gains(self, changes: list[np.ndarray]) -> list[np.ndarray]:
        """Each piece's change of the visibilities, less what the gains would take up, times its weights."""
        if not self._layout.free:
            return [piece.weight * change for piece, change in zip(self.pieces, changes, strict=True)]
        gradient = np.zeros((*self._shape, 1))
        for piece, change in zip(self.pieces, changes, strict=True):
            add_column_products(
                piece.incidence, piece.planes, piece.weight, change[..., None], gradient, np.zeros((0, 1))
            )
        step = (self._inverses.mT @ (self._inverses @ gradient))[..., 0]
        logs = (step[:, 1] + 1j * step[:, 0]).T
        weighted = []
        for piece, change in zip(self.pieces, changes, strict=True):
            antenna1, antenna2, blocks, _ = piece.incidence
            taken = logs[antenna1][:, blocks] + logs[antenna2][:, blocks].conj()
            weighted.append((piece.weight * (change - taken * piece.predicted)).astype(np.complex64, order="C"))
        return weighted


def _gram(columns: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Re(C^H W C) in float64."""
    flat = columns.reshape(-1, columns.shape[-1])
    gram = np.zeros((flat.shape[1], flat.shape[1]))
    for start in range(0, len(flat), _CACHED_SAMPLES):
        some = slice(start, start + _CACHED_SAMPLES)
        scaled = weighted_parts(flat[some], weight.ravel()[some])
        gram += scaled.T @ scaled
    return gram


def _smearing_loss(view: View, chunk: Chunk, components: Components) -> float:
    """The mean fraction of a component's information that smearing takes away. Without it, sums are much faster."""
    seen = np.flatnonzero(components.seen(chunk.field.id))
    if not len(seen):
        return 1.0
    lmn = chunk.field.phase_axes @ components.vectors[seen[:: 1 + len(seen) // _TESTED]].T - [[0], [0], [1]]
    rows = slice(None, None, 1 + len(chunk.rows) // _TESTED)
    across = np.sinc(view.widths.max() * view.rows.delay[rows] @ lmn)
    over = np.sinc(view.frequencies.max() * view.rows.drift[rows] @ lmn)
    return float(1 - np.mean((across * over) ** 2))


class Surveyed(NamedTuple):
    """An interval with its cells, and what a pass found in them. `scale` turns those weights into inverse variances."""

    interval: Interval
    cells: Cells
    found: CellWeights
    scale: float


class Jacobian:
    """The derivatives of a `problem` at a `point`, on the sample of the `surveyed` intervals."""

    def __init__(self, problem: Problem, point: Vector, surveyed: Sequence[Surveyed], pool: Pool) -> None:
        self.problem = problem
        self.state = problem.state(point.shared)
        self.surveyed = surveyed
        self.pool = pool
        self.model = self.state.model
        self._point = point
        self._components = self.model.exact(np.arange(len(problem.components)))
        self._slots = list(pool.map(self._linearised, self._planned_slots()))

    @property
    def pieces(self) -> list[JacobianPiece]:
        return [piece for slot in self._slots for piece in slot.pieces]

    def _planned_slots(self) -> list[tuple[int, list[SamplePiece]]]:
        most = (self.model.forward.model.refit_bytes or DEFAULT_BYTES) // _PIECE_BYTES
        planned = []
        for number, (interval, cells, found, _) in enumerate(self.surveyed):
            pieces = list(sample_pieces(self.model.forward.ms, interval, self.problem.layout.pairs, cells, found, most))
            slots = interval.time_slots(np.array([piece.chunk.times[0] for piece in pieces]))
            for _, group in groupby(range(len(pieces)), slots.__getitem__):
                planned.append((number, [pieces[k] for k in group]))
        return planned

    def _linearised(self, planned: tuple[int, list[SamplePiece]]) -> _GainSlot:
        number, pieces = planned
        interval, _, _, scale = self.surveyed[number]
        problem = self.problem
        windows = np.unique(np.concatenate([piece.windows for piece in pieces]))
        linearised = []
        for chunk, weight, own_windows in pieces:
            at = self.state.place(interval, chunk, problem.spread(self._point.dishes[number]), own_windows)
            if at.view.widths.any() and _smearing_loss(at.view, chunk, problem.components) < _SAMPLE_ACCURACY:
                at = at._replace(view=at.view._replace(widths=np.zeros_like(at.view.widths)))
            views = DirectViews(chunk, at.view)
            differentiated = at.view._replace(derivatives=True)
            planes = self._components.predict(chunk, differentiated)
            widened = None
            if self.model.forward.refinement.keeps_apparent:
                widths = np.zeros((len(at.hands), problem.layout.antennas, len(at.view.beam.terms)))
                widths[..., at.view.beam.terms.index(WIDTH)] = width_rates(at.view)
                widened = through_dishes(chunk.antenna1, chunk.antenna2, planes, widths)
                widened += self._components.widened(views)
            self.model.add_rest(chunk, differentiated, planes)
            blocks = 2 * np.searchsorted(windows, own_windows) + at.hands[:, None]
            incidence = Incidence(chunk.antenna1, chunk.antenna2, blocks, problem.term_index[at.hands])
            linearised.append(
                JacobianPiece(at, views, weight * np.float32(scale), planes, widened, self._components, incidence)
            )
        return _GainSlot(number, linearised, 2 * len(windows), problem)

    def normals(self, directions: Sequence[Columns], k: int) -> Normals:
        """For `directions` that are `k` in all, and dish parameters in units of their ranges.

        It must come before any `normal_product`.
        """
        ranges = self.problem.ranges
        count = len(self.surveyed)
        normals = Normals(
            np.zeros((count, len(ranges), len(ranges))),
            np.zeros((count, len(ranges), k)),
            np.zeros((k, k)),
            np.zeros((count, 2, self.problem.layout.antennas, len(ranges))),
        )
        slots = np.bincount([slot.interval for slot in self._slots], minlength=count)
        parts = self.pool.map(lambda slot: slot.normals(directions, k), self._slots)
        for slot, (dishes, cross, shared, response) in zip(self._slots, parts, strict=True):
            normals.dishes[slot.interval] += dishes * ranges * ranges[:, None]
            normals.cross[slot.interval] += cross * ranges[:, None]
            normals.shared[:] += shared
            normals.gain_response[slot.interval] += response * ranges / slots[slot.interval]
        return normals

    def normal_product(self, vector: Vector) -> Vector:
        """H times a vector."""
        problem = self.problem

        def product(slot: _GainSlot) -> Vector:
            changes = []
            has_fluxes = False
            for piece in slot.pieces:
                change = ModelChange(dish=problem.spread(vector.dishes[slot.interval])[None])
                for kind in problem.shared:
                    change = change.plus(kind.change(vector.shared[kind.name], piece.at))
                has_fluxes = change.flux is not None
                changes.append(piece.apply(change))
            sums = problem.no_gradient()
            for piece, weighted in zip(slot.pieces, slot.without_gains(changes), strict=True):
                sums = sums.plus(problem.gradient(piece.transposed(weighted, fluxes=has_fluxes), piece.at))
            return sums

        total = problem.zeros()
        for slot, part in zip(self._slots, self.pool.map(product, self._slots), strict=True):
            total.dishes[slot.interval] += part.dishes
            for name, values in part.shared.items():
                total.shared[name] += values
        return total

    def lag_gradient(self, dishes: np.ndarray, faint: Vector) -> np.ndarray:
        """What predicting the faint rest at the point `faint`, and not with these `dishes`, does to their gradient."""
        problem = self.problem
        lagging = problem.state(faint.shared, for_faint=True)

        def rest(at: Place, parameters: np.ndarray) -> np.ndarray:
            view = lagging.place(at.interval, at.chunk, problem.spread(parameters), at.windows).view
            return lagging.model.predict_rest(at.chunk, view)[:, :, 0]

        def gradient(slot: _GainSlot) -> np.ndarray:
            own = slot.interval
            changes = [rest(piece.at, dishes[own]) - rest(piece.at, faint.dishes[own]) for piece in slot.pieces]
            pairs = zip(slot.pieces, slot.without_gains(changes), strict=True)
            parts = [dish_gradient(piece.at.view, piece.planes, weighted) for piece, weighted in pairs]
            return problem.dish_gradient(np.concatenate(parts))

        total = np.zeros_like(dishes)
        for slot, part in zip(self._slots, self.pool.map(gradient, self._slots), strict=True):
            total[slot.interval] += part
        return total

    def projection(
        self, kind: SharedParameters, visibilities: Callable[[JacobianPiece], np.ndarray], fields: Sequence[int]
    ) -> np.ndarray:
        """Re(J^H W v) for one kind and any visibilities v in some `fields`, as if the gains were known."""

        def project(piece: JacobianPiece) -> np.ndarray:
            return kind.gradient(piece.transposed(piece.weight * visibilities(piece), fluxes=True), piece.at)

        pieces = [piece for piece in self.pieces if piece.at.interval.field in fields]
        return sum(self.pool.map(project, pieces), np.zeros(kind.size))
