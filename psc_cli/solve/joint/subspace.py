"""The directions in which a kind's normal matrix is formed explicitly. By default, those are all of its parameters."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse

from psc_cli.solve.joint.jacobian import Columns, FactoredColumns, Jacobian, JacobianPiece
from psc_cli.solve.joint.parameters import SharedParameters


class BlockDiagonal(Protocol):
    """The normal matrix H of many parameters as if all others were known, and roughly: as independent blocks."""

    def along(self, directions: Any) -> np.ndarray:
        """Z^T H Z, for sparse `directions` Z (n, k)."""

    def factorised(self, variances: np.ndarray) -> tuple[Callable[[np.ndarray], np.ndarray], np.ndarray]:
        """With M = H + diag(1 / variances): a function that multiplies by its inverse, and that inverse's diagonal."""


class Subspace(NamedTuple):
    """The directions in which a kind is eliminated exactly, together with all other kinds.

    vectors: sparse (size, k). columns: the change of a piece's visibilities along each.
    blocks: for the remaining directions, which conjugate gradients then reach; None if there are none.
    """

    vectors: Any
    columns: Columns
    blocks: BlockDiagonal | None = None


class StructuredParameters(SharedParameters):
    """Shared parameters that are too many to treat one by one, or whose gauges depend on the data."""

    @abstractmethod
    def subspace(self, jacobian: Jacobian) -> Subspace:
        """This is also when the kind sets its gauges."""


def every_direction(kind: SharedParameters) -> Subspace:
    def columns(piece: JacobianPiece) -> FactoredColumns:
        changes = [piece.apply(kind.change(step, piece.at)) for step in np.eye(kind.size)]
        return FactoredColumns.plain(np.stack(changes, axis=-1))

    return Subspace(sparse.eye_array(kind.size, format="csr"), columns)


def subspace_of(kind: SharedParameters, jacobian: Jacobian) -> Subspace:
    if isinstance(kind, StructuredParameters):
        return kind.subspace(jacobian)
    return every_direction(kind)
