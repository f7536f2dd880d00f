"""An explicit stand-in M for the normal matrix plus the priors. It preconditions the steps, and gives the covariances.

The gains are gone already. The dish parameters are eliminated next, by a `Smoother`. That leaves a small dense system
in the shared kinds' subspaces. A kind with more directions than its subspace adds independent blocks for those, which
makes M a two-level preconditioner. So do the `DishParameters`, which have no subspace. Without such kinds M is exact.

Dish parameters are in units of their ranges.
"""

from collections.abc import Callable
from functools import cached_property
from itertools import pairwise

import numpy as np

from psc_cli.solve.joint.dish_blocks import DishBlocks, DishLevel
from psc_cli.solve.joint.jacobian import Normals
from psc_cli.solve.joint.parameters import SharedParameters
from psc_cli.solve.joint.problem import Values, Vector
from psc_cli.solve.joint.smoothing import IntervalPrior
from psc_cli.solve.joint.subspace import Subspace

_DEPENDENT = 1e-6  # directions that differ by less of their curvature count as one: float32 cannot tell them apart


class CoarseSpace:
    """A shared kind's directions Z, as `vectors @ mixing`. The mixing drops those that depend on others."""

    def __init__(self, kind: SharedParameters, subspace: Subspace) -> None:
        self.kind = kind
        self.vectors = subspace.vectors
        self.blocks = subspace.blocks
        self.mixing = np.eye(self.vectors.shape[1])
        if self.blocks is not None:
            matrix = self.blocks.along(self.vectors)
            diagonal = matrix.diagonal()
            scales = np.divide(1, np.sqrt(diagonal), out=np.zeros(len(matrix)), where=diagonal > 0)
            values, axes = np.linalg.eigh(matrix * scales * scales[:, None])
            kept = values > _DEPENDENT
            self.mixing = (scales[:, None] * axes)[:, kept] / np.sqrt(values[kept])

    def restricted(self, values: np.ndarray) -> np.ndarray:
        """Z^T values."""
        return self.mixing.T @ (self.vectors.T @ values)

    def extended(self, amounts: np.ndarray) -> np.ndarray:
        """Z amounts."""
        return self.vectors @ (self.mixing @ amounts)

    def prior_precision(self) -> np.ndarray:
        return self.mixing.T @ self.kind.prior.precision_along(self.vectors) @ self.mixing


class _FineLevel:
    """The blocks of a `space`, times a `scale`, with its kind's prior as it now is."""

    def __init__(self, space: CoarseSpace, scale: float) -> None:
        assert space.blocks is not None
        self._space = space
        self._scale = scale
        variances = space.kind.prior.variances
        self._solve, scaled_variances = space.blocks.factorised(scale * variances)
        self.variances = scaled_variances / scale
        prior = (space.vectors.T @ space.vectors.multiply(1 / variances[:, None])).toarray()
        self._along = scale * np.eye(space.mixing.shape[1]) + space.mixing.T @ prior @ space.mixing

    def solve(self, residual: np.ndarray) -> np.ndarray:
        """The blocks' solution, less its part along Z."""
        along = np.linalg.solve(self._along, self._space.restricted(residual))
        return self._solve(residual) / self._scale - self._space.extended(along)


class Preconditioner:
    """The `normals` times a `scale`, plus the priors as they now are.

    Only the dish parameters that are `free` (interval, m) have data.
    """

    def __init__(
        self,
        normals: Normals,
        scale: float,
        prior: IntervalPrior,
        spaces: list[CoarseSpace],
        blocks: DishBlocks | None,
        free: np.ndarray,
    ) -> None:
        self.kinds = [space.kind for space in spaces] + list(blocks.kinds if blocks else ())
        self._dish_level = DishLevel(blocks, scale, prior, free) if blocks else None
        self._fine = {space.kind.name: _FineLevel(space, scale) for space in spaces if space.blocks is not None}
        self.prior = prior
        self.spaces = spaces
        self.free = free
        edges = np.cumsum([0, *(space.mixing.shape[1] for space in spaces)])
        self._places = [slice(start, stop) for start, stop in pairwise(edges)]
        mixing = np.zeros((len(normals.shared), edges[-1]))
        row = 0
        for space, place in zip(spaces, self._places, strict=True):
            mixing[row : row + len(space.mixing), place] = space.mixing
            row += len(space.mixing)
        self.dishes = np.where(free[:, None] & free[..., None], scale * normals.dishes, 0)
        self._cross = np.where(free[..., None], scale * normals.cross @ mixing, 0)
        self._shared = scale * mixing.T @ normals.shared @ mixing
        self._smoother = prior.smoother(prior.chained(self.dishes))
        self._coupling = self.smoothed(self._cross)
        reduced = self._shared - np.tensordot(self._cross, self._coupling, ((0, 1), (0, 1)))
        for space, place in zip(spaces, self._places, strict=True):
            reduced[place, place] += space.prior_precision()
        self._reduced = reduced
        self._shared_covariance = _inverse(reduced)
        self._own_covariance = prior.unchained(self._smoother.covariances())
        self._blocks = blocks

    def smoothed(self, right_hand_sides: np.ndarray) -> np.ndarray:
        """(H + prior precision)^-1 b for the dish parameters alone; b is (interval, m, n)."""
        return self.prior.unchained(self._smoother.solve(self.prior.chained(right_hand_sides)))

    def dish_product(self, dishes: np.ndarray) -> np.ndarray:
        """H times dish parameters (interval, m), for those alone."""
        return (self.dishes @ dishes[..., None])[..., 0]

    def normal_product(self, shared: Values, dishes: Callable[[np.ndarray], np.ndarray]) -> tuple[Vector, Vector]:
        """`Jacobian.normal_product`, if no kind has blocks."""
        amounts = np.concatenate([np.zeros(0), *(shared[space.kind.name] for space in self.spaces)])
        rows = self._cross @ amounts
        vector = Vector(dishes(rows), shared)
        product = self._shared @ amounts + np.tensordot(vector.dishes, self._cross, 2)
        return vector, Vector(self.dish_product(vector.dishes) + rows, self._by_kind(product))

    def _by_kind(self, amounts: np.ndarray) -> Values:
        return {
            space.kind.name: space.extended(amounts[place])
            for space, place in zip(self.spaces, self._places, strict=True)
        }

    def solver(self, damping: Values) -> Callable[[Values], Values]:
        """Multiplies by (M + diag(damping))^-1 for the shared kinds, with the dish parameters eliminated.

        Only kinds without blocks may be damped.
        """
        inverse = self._shared_covariance
        if damping:
            diagonal = np.zeros(len(inverse))
            for space, place in zip(self.spaces, self._places, strict=True):
                diagonal[place] = damping.get(space.kind.name, 0)
            inverse = _inverse(self._reduced + np.diag(diagonal))

        def solve(residual: Values) -> Values:
            coarse = [space.restricted(residual[space.kind.name]) for space in self.spaces]
            solved = self._by_kind(inverse @ np.concatenate([np.zeros(0), *coarse]))
            for name, level in self._fine.items():
                solved[name] += level.solve(residual[name])
            return solved | (self._dish_level.solve(residual) if self._dish_level else {})

        return solve

    @cached_property
    def own_variances(self) -> np.ndarray:
        """Of the dish parameters (interval, m), as if the shared kinds were known."""
        return np.abs(np.einsum("tii->ti", self._own_covariance)) + 1e-30

    @cached_property
    def dish_variances(self) -> np.ndarray:
        """The same with the shared kinds marginalised, as in `covariance`."""
        variances = self.own_variances + np.abs(((self._coupling @ self._widened) * self._coupling).sum(axis=-1))
        if self._blocks and self._dish_level:
            variances[:, self._blocks.places] += np.einsum("taii->tai", self._dish_level.dish_covariances)
        return variances

    @cached_property
    def measured_dishes(self) -> np.ndarray:
        """For each of the m dish parameters, the number of intervals' worth that the data decide, and not the prior."""
        return np.einsum("tij,tji->i", self._own_covariance, self.dishes)

    @cached_property
    def measured(self) -> float:
        """The same for all the parameters together."""
        variances = self.shared_variances()
        shared = sum(kind.prior.measured(variances[kind.name]) for kind in self.kinds)
        return float(self.measured_dishes.sum() + shared)

    def shared_variances(self, *, widened: bool = False) -> Values:
        """Each shared parameter's; for `widened` see `covariance`. Those of blocks take all else as known."""
        diagonal = (self._widened if widened else self._shared_covariance).diagonal()
        variances = {
            space.kind.name: diagonal[place] if space.blocks is None else self._fine[space.kind.name].variances
            for space, place in zip(self.spaces, self._places, strict=True)
        }
        return variances | (self._dish_level.variances if self._dish_level else {})

    @cached_property
    def _widened(self) -> np.ndarray:
        covariance = self._shared_covariance.copy()
        for space, place in zip(self.spaces, self._places, strict=True):
            prior = space.kind.prior
            if prior.unfitted_variance:
                response = self._shared_covariance[:, place] / prior.variances
                covariance += prior.unfitted_variance * response @ response.T
        return covariance

    def covariance(self, interval: int) -> np.ndarray:
        """Of an interval's dish parameters, widened by what each `Prior.unfitted_variance` would move them."""
        coupling = self._coupling[interval]
        covariance = self._own_covariance[interval] + coupling @ self._widened @ coupling.T
        if self._blocks and self._dish_level:
            index = self._blocks.places
            covariance[index[:, :, None], index[:, None]] += self._dish_level.dish_covariances[interval]
        return covariance

    def correlation(self, index: np.ndarray) -> float:
        """The typical correlation between the errors of two intervals, for the dish parameters `index` (n,).

        It is the r that gives the weighted mean over the intervals its true variance w^T C w, as
        (1 - r) sum w^2 sigma^2 + r (sum w sigma)^2, with w proportional to 1 / sigma^2.
        """
        variances = self.dish_variances[:, index]
        if len(variances) == 1:
            return 0.0
        weights = 1 / variances
        weights /= weights.sum(axis=0)
        columns = np.arange(len(index))
        right_hand_sides = np.zeros((*self.own_variances.shape, len(index)))
        right_hand_sides[:, index, columns] = weights
        of_the_mean = (weights * self.smoothed(right_hand_sides)[:, index, columns]).sum(axis=0)
        coupling = np.einsum("tn,tns->ns", weights, self._coupling[:, index])
        of_the_mean += ((coupling @ self._widened) * coupling).sum(axis=-1)
        if self._blocks and self._dish_level:  # a dish's constants err alike in every interval
            constant = np.zeros(self.own_variances.shape)
            constant[:, self._blocks.places] = np.einsum("taii->tai", self._dish_level.dish_covariances)
            of_the_mean += (weights * np.sqrt(np.abs(constant[:, index]))).sum(axis=0) ** 2
        independent = (weights**2 * variances).sum(axis=0)
        alike = (weights * np.sqrt(variances)).sum(axis=0) ** 2
        return float(np.median((of_the_mean - independent) / np.maximum(alike - independent, 1e-300)).clip(0, 1))


def _inverse(matrix: np.ndarray) -> np.ndarray:
    """Of a matrix that is positive definite but for rounding."""
    scales = 1 / np.sqrt(np.maximum(np.abs(matrix.diagonal()), 1e-300))
    values, axes = np.linalg.eigh((matrix + matrix.T) / 2 * scales * scales[:, None])
    axes *= scales[:, None]
    return axes / np.maximum(np.abs(values), 1e-13) @ axes.T
