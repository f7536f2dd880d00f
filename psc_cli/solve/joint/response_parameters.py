"""Parameters that change the antennas' responses. A table of `Terms` gives their derivative and its transpose."""

from abc import abstractmethod

import numpy as np
from scipy import sparse

from psc_cli.kernels.jit import kernel
from psc_cli.solve.joint.jacobian import FactoredColumns, Jacobian, JacobianPiece
from psc_cli.solve.joint.model import ModelChange, ModelGradient
from psc_cli.solve.joint.parameters import DishParameters, Place, SharedParameters, Terms
from psc_cli.solve.joint.subspace import StructuredParameters, Subspace


class ResponseParameters(SharedParameters):
    """Values (row, time mode, term), with one row for each antenna or one for the whole array.

    field_count: how many fields their family has.
    """

    changes_responses = True
    is_nuisance = True
    rows: int
    field_count: int

    @abstractmethod
    def terms_at(self, at: Place, time: int, frequencies: np.ndarray) -> Terms:
        """At one of a chunk's times."""

    def terms(self, at: Place) -> Terms:
        """On a piece of the sample."""
        return self.terms_at(at, 0, at.view.frequencies)

    def _by_field(self, terms: Terms) -> np.ndarray:
        """Each term's coefficients (term, channel, hand, field)."""
        is_own = terms.fields[:, None] == np.arange(self.field_count)
        return np.moveaxis(terms.factors, -1, 0)[..., None].astype(np.complex64) * is_own[:, None, None]

    def change(self, step: np.ndarray, at: Place) -> ModelChange:
        terms = self.terms(at)
        amounts = terms.modes @ step.reshape(self.rows, len(terms.modes), -1)
        coefficients = np.tensordot(amounts.astype(np.complex64), self._by_field(terms), 1)
        return ModelChange(responses={terms.family: coefficients})

    def gradient(self, gradient: ModelGradient, at: Place) -> np.ndarray:
        family = self.terms_at(at, 0, at.view.frequencies[:1]).family
        total = np.zeros(self.size)
        for response in gradient.responses:
            if response.family == family:
                terms = self.terms_at(at, response.time, response.frequencies)
                values = response.values if self.rows > 1 else response.values.sum(axis=0, keepdims=True)
                by_term = _projected(
                    np.ascontiguousarray(values, np.complex64),
                    np.ascontiguousarray(terms.fields, np.int64),
                    np.ascontiguousarray(terms.factors, complex),
                )
                total += (terms.modes[:, None] * by_term[:, None]).ravel()
        return total


@kernel
def _projected(values: np.ndarray, fields: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """(row, term): the sum over channels and hands of Re(conj(value) factor), for the value of each term's field.

    values: (row, channel, hand, field). fields: (term,). factors: (channel, hand, term).
    """
    out = np.zeros((len(values), len(fields)))
    for row, channel, hand in np.ndindex(values.shape[:3]):
        for term in range(len(fields)):
            value = values[row, channel, hand, fields[term]]
            factor = factors[channel, hand, term]
            out[row, term] += value.real * factor.real + value.imag * factor.imag
    return out


class EachDish(ResponseParameters, DishParameters):
    """Those of which each antenna has its own. The sizes of their prior come from the scatter among the inner antennas.

    All the baselines of an outer antenna are nearly alike, so whatever the model lacks of a source's structure looks
    like an error of that antenna. Real errors differ as much between the dishes in the middle of the array.

    is_inner: see `Setting.is_inner`. is_teaching: which of an antenna's parameters count.
    """

    is_inner: np.ndarray
    is_teaching: np.ndarray | bool = True

    def learn(self, mean: np.ndarray, variance: np.ndarray) -> None:
        values = mean.reshape(self.rows, -1)
        count = int(self.is_inner.sum())
        scatter = (values - values[self.is_inner].mean(axis=0)) * np.sqrt(count / max(count - 1, 1))
        counts = np.broadcast_to(self.is_inner[:, None] & self.is_teaching, values.shape).ravel()
        self.prior.learn(np.where(counts, scatter.ravel(), 0), np.where(counts, variance, self.prior.variances))


class WholeArray(ResponseParameters, StructuredParameters):
    """Those that all antennas share. The factors of each are either real or imaginary."""

    rows = 1
    is_damped = True

    def subspace(self, jacobian: Jacobian) -> Subspace:
        """Each part of a field is summed once, for all of its terms."""

        def columns(piece: JacobianPiece) -> FactoredColumns:
            terms = self.terms(piece.at)
            is_imaginary = terms.factors.imag.any(axis=(0, 1))
            distinct, places = np.unique(2 * terms.fields + is_imaginary, return_inverse=True)
            changes = []
            for field, part in zip(*np.divmod(distinct, 2), strict=True):
                unit = np.zeros((1, *terms.factors.shape[:2], self.field_count), np.complex64)
                unit[..., field] = 1j**part
                changes.append(piece.apply(ModelChange(responses={terms.family: unit})))
            factors = np.kron(terms.modes, (terms.factors.real + terms.factors.imag).swapaxes(0, 1)[piece.at.hands])
            return FactoredColumns(np.stack(changes, axis=-1), np.tile(places, len(terms.modes)), factors)

        return Subspace(sparse.eye_array(self.size, format="csr"), columns)


def on_both_hands(factors: np.ndarray, sign: int = 1) -> np.ndarray:
    """`Terms.factors` from those of the first hand (channel, term). The second's are those times the `sign`."""
    return np.stack([factors, sign * factors], axis=1)
