"""The normal matrix of the `DishParameters`, as one block for each antenna.

A block takes all other antennas as known. Its antenna's own gains and interval parameters are eliminated, since with a
few bright sources those can imitate nearly any error of its beam. The blocks precondition the steps, and give the
variances from which the priors are learned.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from psc_cli.beams import aperture_errors
from psc_cli.engines.responses import MODES, SOURCES
from psc_cli.kernels.jit import kernel
from psc_cli.running.pool import checkpoint
from psc_cli.solve.fitting.optimiser import damped
from psc_cli.solve.joint.jacobian import GainSlot, Jacobian, JacobianPiece
from psc_cli.solve.joint.parameters import DISH, GAIN, DishParameters, Terms
from psc_cli.solve.joint.problem import Problem, Values
from psc_cli.solve.joint.smoothing import IntervalPrior

_DAMPING = 1e-6  # of the diagonal: the derivatives are float32


class DishBlocks(NamedTuple):
    """H for each antenna's n parameters of the `kinds`, and for the d that it has in each interval.

    places: (antenna, d), those of the latter among an interval's. They are in units of their ranges.
    shared: (antenna, n, n). cross: (interval, antenna, d, n). dishes: (interval, antenna, d, d).
    counts: how many of the n each kind has. diagonals: see `DishParameters.survey`.
    """

    kinds: Sequence[DishParameters]
    places: np.ndarray
    shared: np.ndarray
    cross: np.ndarray
    dishes: np.ndarray
    counts: list[int]
    diagonals: list[np.ndarray]


def dish_blocks(jacobian: Jacobian, kinds: Sequence[DishParameters]) -> DishBlocks:
    """Those of the `kinds`, on a sample."""
    problem = jacobian.problem
    antennas = problem.layout.antennas
    index, own_terms = _interval_terms(problem)
    first_terms = [kind.terms(jacobian.pieces[0].at) for kind in kinds]
    counts = [len(terms.fields) * len(terms.modes) for terms in first_terms]
    d = index.shape[1]
    size = d + sum(counts)
    shared = np.zeros((antennas, size, size))
    by_interval = np.zeros((len(jacobian.surveyed), antennas, d, size))
    matrices = jacobian.pool.map(lambda slot: _slot_matrices(slot, own_terms, kinds, problem), jacobian.slots)
    for slot, (terms, matrix) in zip(jacobian.slots, matrices, strict=True):
        places, modes = _time_modes(terms)
        _add_expanded(matrix, places, modes, shared)
        by_interval[slot.interval] += matrix[:, :d, places] * modes
    diagonals = [kind.survey(jacobian) for kind in kinds]
    return DishBlocks(
        kinds,
        index,
        shared[:, d:, d:].copy(),
        by_interval[..., d:],
        by_interval[..., :d],
        counts,
        [np.zeros((antennas, 0)) if diagonal is None else diagonal for diagonal in diagonals],
    )


def _interval_terms(problem: Problem) -> tuple[np.ndarray, Terms]:
    """The interval parameters that belong to one antenna alone: `DishBlocks.places`, and how they act."""
    index = problem.term_index
    is_own = (index[:, 0] >= 0) & (index[:, 0] != index[:, -1])
    _, firsts = np.unique(index[:, 0][is_own], return_index=True)
    hands, terms = np.argwhere(is_own)[firsts].T
    places = index[hands, :, terms].T
    factors = (index[:, 0, terms] == places[0]) * problem.ranges[places[0]]
    return places, Terms(DISH, terms, factors[None], np.ones(1))


def _slot_matrices(
    slot: GainSlot, own_terms: Terms, kinds: Sequence[DishParameters], problem: Problem
) -> tuple[list[Terms], np.ndarray]:
    """The `own_terms` and then the kinds', and H (antenna, term, term) for them with the gains eliminated."""
    matrix = None
    for piece in slot.pieces:
        gains = _gain_terms(piece, slot.shape[0], slot.shape[1] if problem.layout.free else 0)
        terms = [own_terms, *(kind.terms(piece.at) for kind in kinds)]
        fields, factors = _joined([gains, *terms], piece)
        if matrix is None:
            matrix = np.zeros((problem.layout.antennas, len(fields), len(fields)))
        _add_terms(_field_products(piece, len(matrix)), fields, factors, matrix)
    assert matrix is not None
    count = len(gains.fields)
    among = matrix[:, :count, :count]
    slopes = np.arange(2 * slot.shape[0], count)
    among[:, slopes, slopes] += slot.precision
    taken = matrix[:, count:, :count] @ np.linalg.solve(damped(among, _DAMPING), matrix[:, :count, count:])
    return terms, matrix[:, count:, count:] - taken


def _gain_terms(piece: JacobianPiece, blocks: int, parameters: int) -> Terms:
    """An antenna's phase in each block, its amplitudes, and any slopes: the first so many `parameters` of those."""
    in_block = np.zeros((piece.weight.shape[2], 2, blocks))
    in_block[:, piece.at.hands] = piece.incidence.blocks.T[..., None] == np.arange(blocks)
    slopes = 1j * piece.incidence.rates[:, None, None] * (in_block[..., ::2] + in_block[..., 1::2])
    factors = np.concatenate([in_block[..., :0], *[1j * in_block, in_block, slopes][:parameters]], axis=-1)
    return Terms(GAIN, np.zeros(factors.shape[-1], int), factors, np.ones(1))


def _joined(terms: list[Terms], piece: JacobianPiece) -> tuple[np.ndarray, np.ndarray]:
    """Each term's place among the `_field_products`, and its factors (channel, correlation, term)."""
    starts = {GAIN: 0, DISH: 1, MODES: 1 + len(piece.at.view.beam.terms)}
    starts[SOURCES] = starts[MODES] + len(aperture_errors.MODES)
    channels = piece.weight.shape[2]
    factors = [np.broadcast_to(group.factors, (channels, 2, len(group.fields)))[:, piece.at.hands] for group in terms]
    fields = np.concatenate([starts[group.family] + group.fields for group in terms])
    return fields, np.ascontiguousarray(np.concatenate(factors, axis=-1), complex)


def _field_products(piece: JacobianPiece, antennas: int) -> np.ndarray:
    """D^H W D (antenna, channel, correlation, field, field), for the derivatives D of an antenna's baselines.

    The fields are its gain, its dish terms, and those of any patches. Baselines are taken with that antenna first.
    """
    chunk = piece.at.chunk
    terms = len(piece.at.view.beam.terms)
    second_end = [0, *range(1 + terms, 1 + 2 * terms)]
    patterns = piece.patches.patterns() if piece.patches else np.zeros(0)
    products = None
    for antenna in np.union1d(chunk.antenna1, chunk.antenna2).tolist():
        checkpoint()
        rows = np.flatnonzero((chunk.antenna1 == antenna) | (chunk.antenna2 == antenna))
        is_second = chunk.antenna2[rows] == antenna
        planes = piece.planes[rows]
        own_planes = np.where(
            is_second[:, None, None, None], planes[:, :, second_end].conj(), planes[:, :, : 1 + terms]
        )
        derivatives = own_planes.transpose(3, 1, 0, 2)
        if piece.patches:
            by_field = piece.patches.derivatives(antenna, rows, is_second) @ patterns[antenna]
            derivatives = np.concatenate([derivatives, by_field], axis=-1)
        weighted = derivatives * np.sqrt(piece.weight[rows], dtype=float).T[..., None]
        if products is None:
            products = np.zeros((antennas, *weighted.shape[:2], weighted.shape[3], weighted.shape[3]), complex)
        products[antenna] = weighted.conj().mT @ weighted
    assert products is not None
    return products


@kernel
def _add_terms(products: np.ndarray, fields: np.ndarray, factors: np.ndarray, out: np.ndarray) -> None:
    """Add to out[antenna, i, j] the sum of Re(conj(factor_i) products[field_i, field_j] factor_j)."""
    real = np.empty((products.shape[3], len(fields)))
    imaginary = np.empty_like(real)
    for antenna, channel, k in np.ndindex(products.shape[:3]):
        for field, j in np.ndindex(real.shape):
            value = products[antenna, channel, k, field, fields[j]] * factors[channel, k, j]
            real[field, j] = value.real
            imaginary[field, j] = value.imag
        for i, field in enumerate(fields):
            factor = factors[channel, k, i]
            if factor != 0:
                for j in range(len(fields)):
                    out[antenna, i, j] += factor.real * real[field, j] + factor.imag * imaginary[field, j]


def _time_modes(terms: list[Terms]) -> tuple[np.ndarray, np.ndarray]:
    """For each parameter, its place among all the `terms` and the value of its time mode."""
    starts = np.cumsum([0, *(len(group.fields) for group in terms)])
    places = [
        start + np.tile(np.arange(len(group.fields)), len(group.modes))
        for start, group in zip(starts, terms, strict=False)
    ]
    return np.concatenate(places), np.concatenate([np.repeat(group.modes, len(group.fields)) for group in terms])


@kernel
def _add_expanded(matrices: np.ndarray, places: np.ndarray, modes: np.ndarray, out: np.ndarray) -> None:
    """out[antenna, i, j] += modes_i modes_j matrices[antenna, places_i, places_j]."""
    rows = np.empty((matrices.shape[1], len(places)))
    for antenna in range(len(out)):
        for i, j in np.ndindex(rows.shape):
            rows[i, j] = modes[j] * matrices[antenna, i, places[j]]
        for i, place in enumerate(places):
            for j in range(len(places)):
                out[antenna, i, j] += modes[i] * rows[place, j]


class DishLevel:
    """The `blocks` times a `scale`, with the priors as they now are. Only the `free` interval parameters have data.

    variances: of each kind's parameters.
    dish_covariances: (interval, antenna, d, d), what their uncertainty adds to that of the interval parameters.
    """

    def __init__(self, blocks: DishBlocks, scale: float, prior: IntervalPrior, free: np.ndarray) -> None:
        self._blocks = blocks
        antennas = len(blocks.places)
        is_free = free[:, blocks.places]
        cross = np.where(is_free[..., None], scale * blocks.cross, 0)
        information = np.where(is_free[..., None] & is_free[..., None, :], scale * blocks.dishes, 0)
        coupling = prior.solved_alone(blocks.places, information, cross)
        by_antenna = [matrices.swapaxes(0, 1).reshape(antennas, -1, cross.shape[-1]) for matrices in (cross, coupling)]
        priors = [kind.prior.variances.reshape(antennas, -1) for kind in blocks.kinds]
        in_block = np.hstack([variances[:, :count] for variances, count in zip(priors, blocks.counts, strict=True)])
        self._covariances = np.empty(blocks.shared.shape, np.float64)
        for antenna, (own_cross, own_coupling) in enumerate(zip(*by_antenna, strict=True)):
            matrix = scale * blocks.shared[antenna]
            diagonal = _DAMPING * matrix.diagonal() + 1 / in_block[antenna]
            self._covariances[antenna] = _inverse(matrix - own_cross.T @ own_coupling + np.diag(diagonal))
        spread = (by_antenna[1] @ self._covariances).reshape(antennas, len(cross), *cross.shape[2:]).swapaxes(0, 1)
        self.dish_covariances = spread @ coupling.mT

        self._has_data = np.einsum("aii->a", blocks.shared) > 0
        self._of_the_sum = _inverse(self._covariances[self._has_data].sum(axis=0)) if self._has_data.any() else None
        self._others = [
            1 / (scale * diagonal + 1 / variances[:, count:])
            for diagonal, variances, count in zip(blocks.diagonals, priors, blocks.counts, strict=True)
        ]
        self.variances = self._by_kind(np.einsum("aii->ai", self._covariances), self._others)

    def _by_kind(self, in_block: np.ndarray, others: list[np.ndarray]) -> Values:
        pieces = np.split(in_block, np.cumsum(self._blocks.counts)[:-1], axis=1)
        return {
            kind.name: np.hstack(values).ravel()
            for kind, *values in zip(self._blocks.kinds, pieces, others, strict=True)
        }

    def solve(self, residual: Values) -> Values:
        """The blocks' solution, under the constraint that it sums to zero over the antennas that have data."""
        blocks = self._blocks
        has_data = self._has_data[:, None]
        by_antenna = [residual[kind.name].reshape(len(has_data), -1) for kind in blocks.kinds]
        in_block = np.hstack(
            [block_residual[:, :count] for block_residual, count in zip(by_antenna, blocks.counts, strict=True)]
        )
        solved = (self._covariances @ in_block[..., None])[..., 0]
        if self._of_the_sum is not None:
            multipliers = self._of_the_sum @ solved[self._has_data].sum(axis=0)
            solved -= np.where(has_data, self._covariances @ multipliers, 0)
        others = []
        for kind_residual, count, variances in zip(by_antenna, blocks.counts, self._others, strict=True):
            free = variances * kind_residual[:, count:]
            constrained = np.where(has_data, variances, 0)
            total = np.where(has_data, free, 0).sum(axis=0)
            others.append(free - constrained * total / np.maximum(constrained.sum(axis=0), 1e-300))
        return self._by_kind(solved, others)


def _inverse(matrix: np.ndarray) -> np.ndarray:
    """Of a positive definite matrix."""
    from scipy.linalg import lapack

    factor, failure = lapack.dpotrf(matrix, lower=True)
    if failure:
        raise np.linalg.LinAlgError("an antenna's normal matrix is not positive definite")
    lower = lapack.dpotri(factor, lower=True)[0]
    return lower + np.tril(lower, -1).T
