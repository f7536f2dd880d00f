"""The normal matrix of a sky's components, as independent blocks of close neighbours.

An imager's components lie far closer together than the array can resolve, so neighbours must be solved together.
Distant ones couple only through sidelobes, and iteration deals with that. The blocks come from a sample of the
baselines. They steer the iteration, and give the variances from which the prior is learned.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.spatial import KDTree

from psc_cli.engines.fringe_kernel import put
from psc_cli.kernels.jit import kernel
from psc_cli.kernels.simd import LANES, far_phasor, load, pad, padded
from psc_cli.measures import geometry
from psc_cli.running.pool import Pool, checkpoint

_NEIGHBOURS = 12
_BATCH_PAIRS = 1024  # of components, in the blocks that are solved together
_ROWS_EACH = 30  # of the sample, for each component of a block
_FEWEST_ROWS = 400


class BaselineSample(NamedTuple):
    """Baselines that stand for all the data.

    delay, drift: (row, 4): as in `Rows` but along J2000's axes, and then along the phase centre's direction.
    weights: (row, node), at each of a few frequencies. fields: (row,). widths: (row,), of a channel; 0 if unsmeared.
    """

    delay: np.ndarray
    drift: np.ndarray
    weights: np.ndarray
    fields: np.ndarray
    widths: np.ndarray

    def of(self, fields: list[int]) -> "BaselineSample":
        """The rows of some fields."""
        rows = np.isin(self.fields, fields)
        return BaselineSample(*(values[rows] for values in self))

    def thinned(self, count: int) -> "BaselineSample":
        """About `count` rows with the same expected sums. It favours long baselines, which tell neighbours apart."""
        weight = self.weights.sum(axis=1)
        lengths = np.linalg.norm(self.delay[:, :3], axis=1)
        if not weight.any():
            return BaselineSample(*(values[:0] for values in self))
        fractions = np.mean([weights / max(weights.sum(), 1e-300) for weights in (weight, weight * lengths**2)], axis=0)
        order = np.argsort(lengths, kind="stable")
        marks = (np.arange(count) + 0.5) / count * fractions.sum()
        picks = order[np.searchsorted(np.cumsum(fractions[order]), marks, "right").clip(max=len(order) - 1)]
        rows, repeats = np.unique(picks[fractions[picks] > 0], return_counts=True)
        kept = BaselineSample(*(values[rows] for values in self))
        return kept._replace(weights=kept.weights * (repeats / count / fractions[rows])[:, None])

    def mean_squared_delays(self, axes: np.ndarray) -> np.ndarray:
        """The weighted mean (axis,) along some `axes` (axis, 3)."""
        weights = self.weights.sum(axis=1)
        return weights @ (self.delay[:, :3] @ axes.T) ** 2 / max(weights.sum(), 1e-300)

    def resolution(self, frequency: float) -> float:
        """About the width of the naturally weighted PSF, in radians."""
        across = (self.delay[:, :3] ** 2).sum(axis=1) - self.delay[:, 3] ** 2
        return 0.3 / frequency / np.sqrt(max(np.average(across, weights=self.weights.sum(axis=1)), 1e-30))


def clusters(vectors: np.ndarray, reach: float, largest: int) -> list[np.ndarray]:
    """Groups of at most `largest` directions, made by joining the closest pairs first, up to `reach` radians apart."""
    count = len(vectors)
    distances, others = KDTree(vectors).query(vectors, list(range(1, _NEIGHBOURS + 2)), distance_upper_bound=reach)
    first, rank = np.nonzero(np.isfinite(distances))
    order = np.argsort(distances[first, rank], kind="stable")
    leader = list(range(count))
    groups = {k: [k] for k in range(count)}
    for a, b in zip(first[order].tolist(), others[first, rank][order].tolist(), strict=True):
        a = leader[a]
        b = leader[b]
        if a != b and len(groups[a]) + len(groups[b]) <= largest:
            a, b = (a, b) if len(groups[a]) >= len(groups[b]) else (b, a)
            for member in groups[b]:
                leader[member] = a
            groups[a] += groups.pop(b)
    return [np.sort(group) for group in groups.values()]


def _visibilities(
    vectors: np.ndarray, ellipses: np.ndarray, sample: BaselineSample, nodes: np.ndarray
) -> Iterator[np.ndarray]:
    """At each node, the root of the weight times each component's visibility: (real then imaginary rows, component).

    The components have unit flux and no beam, and phases are counted from the first. Each result overwrites the last.
    """
    middle = np.append(vectors[0], -1)
    uvw = sample.delay[:, :3]
    delays = uvw @ (vectors - vectors[0]).T
    exponents = np.zeros(1)
    if ellipses[:, :2].any():
        east, north = (uvw @ geometry.axes_at(vectors[0])[:2].T).T[..., None]
        major, minor, angle = ellipses.T
        along = east * np.sin(angle) + north * np.cos(angle)
        across = east * np.cos(angle) - north * np.sin(angle)
        exponents = np.pi**2 / (4 * np.log(2)) * ((major * along) ** 2 + (minor * across) ** 2)
    across = sample.delay @ middle
    over = sample.drift @ middle
    parts = np.empty((2, len(uvw), padded(len(vectors))))
    smearing = np.sinc(sample.widths * across) * np.sinc(nodes[:, None] * over)
    delays = pad(delays, np.float64)
    for frequency, amplitude in zip(nodes, np.sqrt(sample.weights.T) * smearing, strict=True):
        checkpoint()
        _fringes(delays, frequency, amplitude, parts)
        if exponents.any():
            parts[..., : len(vectors)] *= np.exp(-exponents * frequency**2)
        yield parts.reshape(2 * len(uvw), -1)[:, : len(vectors)]


@kernel
def _fringes(delays: np.ndarray, frequency: float, amplitude: np.ndarray, out: np.ndarray) -> None:
    """amplitude[row] exp(2 pi i frequency delays), as float64 `out` (part, row, component)."""
    phasors = np.empty((2, delays.shape[1]), np.float32)
    for row in range(len(delays)):
        for k in range(0, delays.shape[1], LANES):
            put(phasors, 0, k, far_phasor(load(delays, (row, k)) * frequency))
        for part in range(2):
            for k in range(delays.shape[1]):
                out[part, row, k] = amplitude[row] * phasors[part, k]


def rows_needed(components: int) -> int:
    """How large a sample `products` needs for a block of that size."""
    return max(_FEWEST_ROWS, _ROWS_EACH * components)


def products(
    vectors: np.ndarray,
    ellipses: np.ndarray,
    flux: np.ndarray,
    fractions: np.ndarray,
    axes: np.ndarray,
    sample: BaselineSample,
    nodes: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Re sum over the sample of weight conj(V_i) X, for the components V of one block, of unit flux.

    First with X = V_j: (node, i, j). Then with X = i (delay . axis) sum_j flux_j V_j, which is what phases of the
    antennas do when they move the sky along each of two `axes`: (axis, node, i).

    shares: (component, field), the root of the part of each one's power that is in each field. Two components couple
    only as far as the same fields see them.
    """
    grams = []
    shifts = []
    delays = (axes @ sample.delay[:, :3].T)[:, None]
    overlap = fractions @ fractions.T
    for parts, node_flux in zip(_visibilities(vectors, ellipses, sample, nodes), flux, strict=True):
        real, imaginary = np.split((parts @ (node_flux[:, None] * fractions)).T, 2, axis=1)
        grams.append(parts.T @ parts * overlap)
        by_field = np.concatenate([-delays * imaginary, delays * real], axis=-1) @ parts
        shifts.append((by_field * fractions.T).sum(axis=1))
    return np.array(grams), np.stack(shifts, axis=1)


@dataclass(frozen=True)
class NeighbourBlocks:
    """A `BlockDiagonal` for parameters (component, mode).

    members: each block's components. grams: for each, (node, member, member).
    moments: (node, mode, mode), the mean product of two modes over each node's channels.
    """

    members: list[np.ndarray]
    grams: list[np.ndarray]
    moments: np.ndarray
    pool: Pool

    def _places(self, block: int) -> np.ndarray:
        count = self.moments.shape[1]
        return (self.members[block][:, None] * count + np.arange(count)).ravel()

    def _roots(self, variances: np.ndarray, blocks: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """For blocks of one size: their places, and R such that R R^T inverts the matrix plus 1 / variances."""
        checkpoint()
        places = np.array([self._places(block) for block in blocks])
        sizes = np.sqrt(variances[places])[..., None]
        diagonal = np.arange(places.shape[1])
        matrices = np.tensordot([self.grams[block] for block in blocks], self.moments, (1, 0))
        matrices = np.ascontiguousarray(matrices.swapaxes(2, 3)).reshape(*places.shape, -1)
        matrices *= sizes
        matrices *= sizes.mT
        matrices[:, diagonal, diagonal] += 1 + 1e-13 * np.trace(matrices, axis1=1, axis2=2)[:, None]
        for matrix in matrices:  # in place, as its transpose is in Fortran's order
            lower, fault = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
            if fault:
                raise np.linalg.LinAlgError("a block of the sky's normal matrix is not positive definite")
            matrix[:] = lapack.dtrtri(lower, lower=True, overwrite_c=True)[0].T
        return places, np.multiply(matrices, sizes, out=matrices)

    def _batches(self) -> Iterator[list[int]]:
        """Blocks of one size, the largest first. Most are tiny, and are best solved many at a time."""
        counts = np.array([len(block) for block in self.members])
        for count in np.unique(counts)[::-1]:
            blocks = np.flatnonzero(counts == count).tolist()
            step = max(1, _BATCH_PAIRS // count**2)
            yield from (blocks[start : start + step] for start in range(0, len(blocks), step))

    def factorised(self, variances: np.ndarray) -> tuple[Callable[[np.ndarray], np.ndarray], np.ndarray]:
        """See `BlockDiagonal`. The function takes (n,) or (n, r)."""
        batches = list(self.pool.map(partial(self._roots, variances), self._batches()))
        diagonal = np.empty(len(variances))
        for places, roots in batches:
            diagonal[places] = np.einsum("bij,bij->bi", roots, roots)

        def solve(values: np.ndarray) -> np.ndarray:
            columns = values.reshape(len(values), -1)
            solved = np.empty_like(columns)
            for places, roots in batches:
                solved[places] = roots @ (roots.mT @ columns[places])
            return solved.reshape(values.shape)

        return solve, diagonal

    def times(self, block: int, values: np.ndarray) -> np.ndarray:
        """A block's matrix times `values` (member and mode, r)."""
        if not values.size:
            return values
        shaped = values.reshape(len(self.members[block]), -1)
        summed = (self.grams[block] @ shaped).reshape(len(self.moments), len(shaped), -1, values.shape[1])
        return np.einsum("fjk,fckr->cjr", self.moments, summed, optimize=len(shaped) > 8).reshape(values.shape)

    def applied(self, values: np.ndarray) -> np.ndarray:
        """The whole matrix times `values` (n, r)."""
        out = np.empty_like(values)
        for block in range(len(self.members)):
            out[self._places(block)] = self.times(block, values[self._places(block)])
        return out

    def along(self, directions: Any) -> np.ndarray:
        out = np.zeros((directions.shape[1],) * 2)
        for block in range(len(self.members)):
            rows = directions[self._places(block)]
            if len(used := np.unique(rows.indices)):
                dense = rows.toarray()[:, used]
                out[used[:, None], used] += dense.T @ self.times(block, dense)
        return out
