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
from psc_cli.solve.intervals import Interval
from psc_cli.solve.joint.components import Components
from psc_cli.solve.joint.gain_equations import GainEquations
from psc_cli.solve.joint.model import ComponentSum, DirectViews, ModelChange, ModelGradient, width_rates
from psc_cli.solve.joint.normal_kernel import (
    Incidence,
    add_column_products,
    add_dish_products,
    subtract_gains,
    through_dishes,
    weighted_parts,
)
from psc_cli.solve.joint.parameters import Place, SharedParameters
from psc_cli.solve.joint.patches import PatchPiece, SkyPatches
from psc_cli.solve.joint.problem import Problem, Values, Vector
from psc_cli.solve.joint.sample import Cells, CellWeights, SamplePiece, sample_pieces
from psc_cli.solve.refitting import DEFAULT_BYTES

_PIECE_BYTES = 16_000  # for each row and channel of a piece: its columns, twice over on each of two threads
_SAMPLE_ACCURACY = 0.1  # the fraction by which the sample's normal matrix differs from that of all the data anyway
_RESPONSE_BYTES = 16  # for an antenna, a channel and a component
_TESTED = 64  # rows, and components


@dataclass(frozen=True)
class JacobianPiece:
    """One time and band of the sample.

    weight: (row, correlation, channel), the inverse variance of a real or an imaginary part.
    planes: (row, correlation, term, channel), the visibilities and their derivatives; see `Engine.add`.
    widened: the change of the visibilities for a unit `ModelChange.widening`; None if no kind has any.
    patches: likewise None if no kind has any `ModelChange.responses`.
    """

    at: Place
    views: DirectViews
    weight: np.ndarray
    planes: np.ndarray
    widened: np.ndarray | None
    components: ComponentSum
    incidence: Incidence
    patches: PatchPiece | None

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
        if change.responses and self.patches:
            self.patches.add_change(change.responses, out)
        return out

    def transposed(self, weighted: np.ndarray, *, fluxes: bool) -> ModelGradient:
        """The adjoint of `apply`. The part for the `fluxes` costs a sum over the components, and may be left out."""
        view = self.at.view
        widening = 0.0
        if self.widened is not None:
            widening = np.sum((self.widened.conj() * weighted).real, dtype=float)
        flux = self.components.flux_gradient(self.views, weighted) if fluxes else []
        responses = self.patches.gradients(weighted) if self.patches else []
        dish = dish_gradient(view, self.planes, weighted)
        return ModelGradient(dish, widening, flux, self.predicted.conj() * weighted, responses)


class FactoredColumns(NamedTuple):
    """The change of a piece's visibilities along k directions: direction j is `base[..., places[j]] factors[..., j]`.

    base: complex (row, correlation, channel, n). factors: real, and they broadcast to (correlation, channel, k).
    Most directions differ only by a spectrum or a time mode, so n is far less than k.
    """

    base: np.ndarray
    places: np.ndarray
    factors: np.ndarray

    @classmethod
    def plain(cls, columns: np.ndarray) -> "FactoredColumns":
        """From every direction's own column (row, correlation, channel, k)."""
        return cls(columns, np.arange(columns.shape[-1]), np.ones(columns.shape[-1]))

    @classmethod
    def joined(cls, parts: Sequence["FactoredColumns"]) -> "FactoredColumns":
        starts = np.cumsum([0, *(part.base.shape[-1] for part in parts[:-1])])
        factors = [np.broadcast_to(part.factors, (*part.base.shape[1:3], len(part.places))) for part in parts]
        return cls(
            np.concatenate([part.base for part in parts], axis=-1, dtype=np.complex64),
            np.concatenate([start + part.places for start, part in zip(starts, parts, strict=True)]),
            np.concatenate(factors, axis=-1, dtype=float),
        )


Columns = Callable[[JacobianPiece], FactoredColumns]


class Normals(NamedTuple):
    """H for each interval's m dish parameters and the k directions of the shared kinds' subspaces.

    dishes: (interval, m, m). cross: (interval, m, k). shared: (k, k).
    gain_response: (interval, hand, antenna, m), how the logarithm of a gain's amplitude follows the dish parameters.
    """

    dishes: np.ndarray
    cross: np.ndarray
    shared: np.ndarray
    gain_response: np.ndarray


class GainSlot:
    """The pieces of an interval that lie in one gain interval. They share `blocks` gains for each antenna.

    precision: that of the prior on any slopes of the gains. shape: (block, parameter of a gain, antenna).
    """

    def __init__(
        self, interval: int, pieces: list[JacobianPiece], blocks: int, problem: Problem, precision: float
    ) -> None:
        self.interval = interval
        self.pieces = pieces
        self._layout = problem.layout
        self.shape = blocks, 3 if problem.slopes else 2, problem.layout.antennas
        self.precision = precision
        self._equations: GainEquations | None = None

    def normals(self, directions: Sequence[Columns], k: int) -> tuple[np.ndarray, ...]:
        """This slot's part of each array of `Normals`, with the dish parameters in their own units."""
        m = self._layout.shared_size
        power = np.zeros((self.shape[0], 2 * self.shape[1] - 3, self._layout.antennas, self._layout.antennas))
        gains_dishes = np.zeros((*self.shape, m))
        gains_shared = np.zeros((*self.shape, k))
        dishes = np.zeros((m, m))
        cross = np.zeros((m, k))
        shared = np.zeros((k, k))
        for piece in self.pieces:
            add_dish_products(piece.incidence, piece.planes, piece.weight, power, gains_dishes, dishes)
            if k:
                columns = FactoredColumns.joined([direction(piece) for direction in directions])
                _add_columns(piece, columns, gains_shared, cross, shared)
        if not self._layout.free:
            return dishes, cross, shared, np.zeros((2, self._layout.antennas, m))
        self._equations = GainEquations(power, self.precision)
        whitened_dishes = self._equations.whitened(gains_dishes)
        whitened_shared = self._equations.whitened(gains_shared)
        amplitudes = self._equations.step(gains_dishes)[:, 1]
        return (
            dishes - whitened_dishes.T @ whitened_dishes,
            cross - whitened_dishes.T @ whitened_shared,
            shared - whitened_shared.T @ whitened_shared,
            amplitudes.reshape(-1, 2, *amplitudes.shape[1:]).mean(axis=0),
        )

    def without_gains(self, changes: list[np.ndarray]) -> list[np.ndarray]:
        """Each piece's change of the visibilities, less what the gains would take up, times its weights."""
        weighted = [piece.weight * change for piece, change in zip(self.pieces, changes, strict=True)]
        if self._equations is None:
            return weighted
        gradient = np.zeros((*self.shape, 1))
        for piece, change in zip(self.pieces, changes, strict=True):
            add_column_products(
                piece.incidence, piece.planes, piece.weight, change[..., None], gradient, np.zeros((0, 0, 1))
            )
        step = np.ascontiguousarray(self._equations.step(gradient)[..., 0])
        for piece, residual in zip(self.pieces, weighted, strict=True):
            subtract_gains(piece.incidence, np.ascontiguousarray(piece.predicted), piece.weight, step, residual)
        return weighted


def _add_columns(
    piece: JacobianPiece, columns: FactoredColumns, with_gains: np.ndarray, with_dishes: np.ndarray, among: np.ndarray
) -> None:
    """Add the columns' products with the gains, the dish parameters and one another, all in float64.

    Those of the base are summed over the rows of each correlation and channel, and only then given their factors.
    """
    base, places, factors = columns
    cells = np.arange(piece.incidence.blocks.size).reshape(piece.incidence.blocks.shape)
    by_gain = np.zeros((cells.size, *with_gains.shape[1:3], base.shape[-1]))
    by_dish = np.zeros((cells.size, len(with_dishes), base.shape[-1]))
    add_column_products(piece.incidence._replace(blocks=cells), piece.planes, piece.weight, base, by_gain, by_dish)
    for (k, channel), cell in np.ndenumerate(cells):
        expansion = np.zeros((base.shape[-1], len(places)))
        expansion[places, np.arange(len(places))] = factors[k, channel]
        scaled = weighted_parts(base[:, k, channel], piece.weight[:, k, channel])
        with_gains[piece.incidence.blocks[k, channel]] += by_gain[cell] @ expansion
        with_dishes += by_dish[cell] @ expansion
        among += factors[k, channel][:, None] * (scaled.T @ scaled @ expansion)[places]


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
    """The derivatives of a `problem` at a `point`, on the sample of the `surveyed` intervals.

    `slope_size` is that of the prior on any slopes of the gains.
    """

    def __init__(
        self, problem: Problem, point: Vector, surveyed: Sequence[Surveyed], pool: Pool, slope_size: float = np.inf
    ) -> None:
        self.problem = problem
        self.state = problem.state(point.shared)
        self.surveyed = surveyed
        self.pool = pool
        self.model = self.state.model
        self._point = point
        self.components = self.model.exact(np.arange(len(problem.components)))
        self._slope_size = slope_size
        self._patches = {}
        if any(kind.changes_responses for kind in problem.shared):
            self._patches = {
                field: SkyPatches(self.model, field) for field in {survey.interval.field for survey in surveyed}
            }
        planned = self._planned_slots()
        # Beams with errors cost more to sample than to sum, and every minor cycle needs the same ones.
        channels = sum(piece.weight.shape[2] for _, pieces in planned for piece in pieces)
        size = _RESPONSE_BYTES * channels * problem.layout.antennas * len(problem.components)
        self._keeps_responses = bool(self._patches) and size < pool.memory.free / 4
        if self._keeps_responses:
            pool.memory.hold(self, size)
        self.slots = list(pool.map(self._linearised, planned))

    @property
    def pieces(self) -> list[JacobianPiece]:
        return [piece for slot in self.slots for piece in slot.pieces]

    def _planned_slots(self) -> list[tuple[int, list[SamplePiece]]]:
        most = (self.model.forward.model.refit_bytes or DEFAULT_BYTES) // _PIECE_BYTES
        planned = []
        for number, (interval, cells, weights, _) in enumerate(self.surveyed):
            pieces = list(
                sample_pieces(self.model.forward.ms, interval, self.problem.layout.pairs, cells, weights, most)
            )
            slots = interval.time_slots(np.array([piece.chunk.times[0] for piece in pieces]))
            for _, group in groupby(range(len(pieces)), slots.__getitem__):
                planned.append((number, [pieces[k] for k in group]))
        return planned

    def _linearised(self, planned: tuple[int, list[SamplePiece]]) -> GainSlot:
        number, pieces = planned
        interval, cells, _, scale = self.surveyed[number]
        problem = self.problem
        windows = np.unique(np.concatenate([piece.windows for piece in pieces]))
        linearised = []
        for chunk, weight, own_windows in pieces:
            at = self.state.place(interval, chunk, problem.spread(self._point.dishes[number]), own_windows)
            if at.view.widths.any() and _smearing_loss(at.view, chunk, problem.components) < _SAMPLE_ACCURACY:
                at = at._replace(view=at.view._replace(widths=np.zeros_like(at.view.widths)))
            views = DirectViews(chunk, at.view)
            if self._keeps_responses:
                self.components.keep_responses(views)
            differentiated = at.view._replace(derivatives=True)
            planes = self.components.predict(chunk, differentiated)
            widened = self._widened(at, views, planes)
            self.model.add_rest(chunk, differentiated, planes)
            blocks = 2 * np.searchsorted(windows, own_windows) + at.hands[:, None]
            rates = problem.slopes.rates_in(interval, chunk) if problem.slopes else np.zeros(len(own_windows))
            incidence = Incidence(chunk.antenna1, chunk.antenna2, blocks, problem.term_index[at.hands], rates)
            patches = None
            if self._patches:
                patches = self._patches[interval.field].piece(chunk, at.view, at.hands, self.components)
            weight = weight * np.float32(scale)
            linearised.append(JacobianPiece(at, views, weight, planes, widened, self.components, incidence, patches))
        # Each of the sample's slopes stands for several, and has all their priors.
        sampled = len(np.unique(interval.time_slots(cells.times))) * len(windows)
        precision = len(interval.gain_times) * len(interval.gain_windows) / sampled / self._slope_size**2
        return GainSlot(number, linearised, 2 * len(windows), problem, precision)

    def _widened(self, at: Place, views: DirectViews, planes: np.ndarray) -> np.ndarray | None:
        if not self.model.forward.refinement.keeps_apparent:
            return None
        widths = np.zeros((len(at.hands), self.problem.layout.antennas, len(at.view.beam.terms)))
        widths[..., at.view.beam.terms.index(WIDTH)] = width_rates(at.view)
        return through_dishes(at.chunk.antenna1, at.chunk.antenna2, planes, widths) + self.components.widened(views)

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
        slots = np.bincount([slot.interval for slot in self.slots], minlength=count)
        parts = self.pool.map(lambda slot: slot.normals(directions, k), self.slots)
        for slot, (dishes, cross, shared, response) in zip(self.slots, parts, strict=True):
            normals.dishes[slot.interval] += dishes * ranges * ranges[:, None]
            normals.cross[slot.interval] += cross * ranges[:, None]
            normals.shared[:] += shared
            normals.gain_response[slot.interval] += response * ranges / slots[slot.interval]
        return normals

    def normal_product(self, shared: Values, dishes: Callable[[np.ndarray], np.ndarray]) -> tuple[Vector, Vector]:
        """A vector with those `shared` values, and H times it.

        Its dish parameters are what `dishes` makes of their rows (interval, m) of H times the shared values alone. So
        it may eliminate them, at no further sum over the components.
        """
        problem = self.problem
        sampled = {kind.name: kind.sampled(shared[kind.name]) for kind in problem.shared}
        moving = [kind for kind in problem.shared if shared[kind.name].any()]

        def of_shared(slot: GainSlot) -> tuple[list[np.ndarray], np.ndarray]:
            changes = []
            for piece in slot.pieces:
                change = ModelChange()
                for kind in moving:
                    change = change.plus(kind.change(sampled[kind.name], piece.at))
                changes.append(piece.apply(change))
            pairs = zip(slot.pieces, slot.without_gains(changes), strict=True)
            parts = [dish_gradient(piece.at.view, piece.planes, weighted) for piece, weighted in pairs]
            return changes, problem.dish_gradient(np.concatenate(parts))

        rows = problem.zeros().dishes
        changes = []
        for slot, (own_changes, own_rows) in zip(self.slots, self.pool.map(of_shared, self.slots), strict=True):
            changes.append(own_changes)
            rows[slot.interval] += own_rows
        vector = Vector(dishes(rows), shared)
        at = self.pieces[0].at
        has_fluxes = any(kind.change(sampled[kind.name], at).flux is not None for kind in problem.shared)

        def product(number: int) -> Vector:
            slot = self.slots[number]
            of_dishes = ModelChange(dish=problem.spread(vector.dishes[slot.interval])[None])
            whole = [
                change + piece.apply(of_dishes) for piece, change in zip(slot.pieces, changes[number], strict=True)
            ]
            sums = problem.no_gradient()
            for piece, weighted in zip(slot.pieces, slot.without_gains(whole), strict=True):
                sums = sums.plus(problem.gradient(piece.transposed(weighted, fluxes=has_fluxes), piece.at))
            return sums

        total = problem.zeros()
        for slot, part in zip(self.slots, self.pool.map(product, range(len(self.slots))), strict=True):
            total.dishes[slot.interval] += part.dishes
            for name, values in part.shared.items():
                total.shared[name] += values
        products = {kind.name: kind.unsampled(shared[kind.name], total.shared[kind.name]) for kind in problem.shared}
        return vector, total._replace(shared=products)

    def chi_square(self, kind: SharedParameters, values: np.ndarray) -> float:
        """values^T H values for one kind, which needs no adjoint."""
        sampled = kind.sampled(values)

        def of_slot(slot: GainSlot) -> float:
            changes = [piece.apply(kind.change(sampled, piece.at)) for piece in slot.pieces]
            pairs = zip(changes, slot.without_gains(changes), strict=True)
            return sum(float(np.vdot(change.astype(complex), weighted).real) for change, weighted in pairs)

        return sum(self.pool.map(of_slot, self.slots)) + float(values @ kind.unsampled(values, np.zeros(kind.size)))

    def lag_gradient(self, dishes: np.ndarray, faint: Vector) -> np.ndarray:
        """What predicting the faint rest at the point `faint`, and not with these `dishes`, does to their gradient."""
        problem = self.problem
        lagging = problem.state(faint.shared, for_faint=True)

        def rest(at: Place, parameters: np.ndarray) -> np.ndarray:
            view = lagging.place(at.interval, at.chunk, problem.spread(parameters), at.windows).view
            return lagging.model.predict_rest(at.chunk, view)[:, :, 0]

        def gradient(slot: GainSlot) -> np.ndarray:
            interval = slot.interval
            changes = [
                rest(piece.at, dishes[interval]) - rest(piece.at, faint.dishes[interval]) for piece in slot.pieces
            ]
            pairs = zip(slot.pieces, slot.without_gains(changes), strict=True)
            parts = [dish_gradient(piece.at.view, piece.planes, weighted) for piece, weighted in pairs]
            return problem.dish_gradient(np.concatenate(parts))

        total = np.zeros_like(dishes)
        for slot, part in zip(self.slots, self.pool.map(gradient, self.slots), strict=True):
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
