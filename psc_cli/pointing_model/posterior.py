"""The Gaussian posterior of all the dishes' terms, for given priors and changes. `tracks` has the linear model.

A dish's terms are a sum of blocks: one that the whole array shares, the dish's own, and one for each change so far.
Each dish's nightly errors are eliminated first, and then the array's, which leaves a dense system in those blocks.
"""

from dataclasses import dataclass

import numpy as np

from psc_cli.pointing_model.changes import Shift
from psc_cli.pointing_model.tracks import NIGHTLY, NightlyTracks


@dataclass
class Priors:
    """Variances in square arcsec.

    array_terms: of each term that all dishes share. dish_terms: (dish,), of each term of a dish's own.
    array_nightly, dish_nightly: (order,), of the nightly errors on each axis.
    bad_nights: (track,), what is added to all of a track's nightly variances, if it was far off for just that night.
    shifts: each dish's changes.
    """

    array_terms: float
    dish_terms: np.ndarray
    array_nightly: np.ndarray
    dish_nightly: np.ndarray
    bad_nights: np.ndarray
    shifts: list[list[Shift]]


class Posterior:
    """A state is one dish between two of its changes. States are in order of dish, and then of time.

    state: (track,). first_state: (dish + 1,). membership: (state, block), which blocks add up to each state.
    Block 0 is the array's, and block 1 + s is that which starts with state s.
    blocks: (block, term), the posterior means. covariance: (block, term, block, term).
    terms: (track, term). array_nightly: (night, NIGHTLY). dish_nightly: (track, NIGHTLY).
    Each `measured_...` has, for each of those values, the fraction of it that the data decide and not its prior.
    """

    def __init__(self, tracks: NightlyTracks, priors: Priors) -> None:
        self._tracks = tracks
        self._count = len(tracks.terms)
        block_variances = self._lay_out(priors)
        matrices, right_hand_sides = tracks.normal_equations()

        dish_variances = np.repeat(priors.dish_nightly, 2) + priors.bad_nights[:, None]
        nightly_rows = matrices[:, self._count :]
        dish_covariance = np.linalg.inv(nightly_rows[..., self._count :] + _diagonal(1 / dish_variances))
        response = dish_covariance @ nightly_rows
        alone = np.einsum("tij,tj->ti", dish_covariance, right_hand_sides[:, self._count :])
        self._matrices = matrices - nightly_rows.mT @ response
        self._right_hand_sides = right_hand_sides - np.einsum("tij,ti->tj", nightly_rows, alone)

        array_variances = np.tile(np.repeat(priors.array_nightly, 2), (len(tracks.nights), 1))
        array_variances[:, :2] += np.array([night.common_variance for night in tracks.nights])[:, None]
        night_information = np.add.reduceat(self._matrices[:, self._count :, self._count :], tracks.starts)
        self._array_covariance = np.linalg.inv(night_information + _diagonal(1 / array_variances))
        self._solve_blocks(block_variances)

        self.terms = (self.membership @ self.blocks)[self.state]
        self.array_nightly = np.einsum("nij,nj->ni", self._array_covariance, self._night_gradients())
        known = np.hstack([self.terms, self.array_nightly[tracks.night]])
        self.dish_nightly = alone - np.einsum("tij,tj->ti", response, known)

        self.measured_blocks = 1 - np.einsum("bibi->bi", self.covariance) / block_variances
        self.measured_array_nightly = 1 - self._array_variances_left() / array_variances
        self.measured_dish_nightly = 1 - self._dish_variances_left(dish_covariance, response) / dish_variances

    def _lay_out(self, priors: Priors) -> np.ndarray:
        """Number the states. Gives the prior variances (block, term)."""
        self.first_state = np.cumsum([0, *(1 + len(shifts) for shifts in priors.shifts)])
        self.state = np.zeros(len(self._tracks.dish), int)
        self.membership = np.zeros((self.first_state[-1], 1 + self.first_state[-1]))
        self.membership[:, 0] = 1
        variances = [np.full(self._count, priors.array_terms)]
        for dish, shifts in enumerate(priors.shifts):
            first, stop = self.first_state[dish : dish + 2]
            tracks = self._tracks.of_dish[dish]
            starts = [shift.start for shift in shifts]
            self.state[tracks] = first + np.searchsorted(starts, np.arange(len(tracks)), "right")
            self.membership[first:stop, 1 + first : 1 + stop] = np.tri(stop - first)
            variances.append(np.full(self._count, priors.dish_terms[dish]))
            variances += [shift.variances for shift in shifts]
        return np.array(variances)

    def _solve_blocks(self, variances: np.ndarray) -> None:
        tracks = self._tracks
        count = self._count
        states = len(self.membership)
        within = np.zeros((states, count, count))
        np.add.at(within, self.state, self._matrices[:, :count, :count])
        gradient = np.zeros((states, count))
        np.add.at(gradient, self.state, self._right_hand_sides[:, :count])
        by_state = np.zeros((len(tracks.nights), NIGHTLY, states, count))
        by_state[tracks.night, :, self.state] = self._matrices[:, count:, :count]
        cross = by_state.reshape(len(by_state), NIGHTLY, -1)
        coupling = self._array_covariance @ cross
        night_gradients = np.add.reduceat(self._right_hand_sides[:, count:], tracks.starts)

        information = np.einsum("sij,st->sitj", within, np.eye(states)).reshape(states * count, -1)
        information -= np.tensordot(cross, coupling, ((0, 1), (0, 1)))
        gradient = gradient.ravel() - np.tensordot(night_gradients, coupling, 2)
        to_states = np.kron(self.membership, np.eye(count))
        covariance = np.linalg.inv(to_states.T @ information @ to_states + np.diag(1 / variances.ravel()))
        self.blocks = (covariance @ to_states.T @ gradient).reshape(-1, count)
        self.covariance = covariance.reshape(*self.blocks.shape, *self.blocks.shape)
        self._coupling = coupling
        self._state_covariance = to_states @ covariance @ to_states.T

    def _track_gradients(self) -> np.ndarray:
        """(track, NIGHTLY): each track's gradient for the array's nightly error, at zero and given the terms."""
        cross = self._matrices[:, self._count :, : self._count]
        return self._right_hand_sides[:, self._count :] - np.einsum("tij,tj->ti", cross, self.terms)

    def _night_gradients(self) -> np.ndarray:
        return np.add.reduceat(self._track_gradients(), self._tracks.starts)

    def _array_variances_left(self) -> np.ndarray:
        """(night, NIGHTLY), with the terms marginalised."""
        coupling = self._coupling.reshape(-1, self._coupling.shape[-1])
        through_terms = ((coupling @ self._state_covariance) * coupling).sum(axis=1).reshape(-1, NIGHTLY)
        return np.einsum("nii->ni", self._array_covariance) + through_terms

    def _dish_variances_left(self, covariance: np.ndarray, response: np.ndarray) -> np.ndarray:
        """(track, NIGHTLY), with the terms and the array's nightly error marginalised, as if they were independent.

        What all dishes' terms share does not count: it trades against the array's nightly error, and not the dishes'.
        """
        count = self._count
        differences = self.membership - self.membership[self.state].mean(axis=0)
        state_covariance = np.einsum("sb,bicj,sc->sij", differences, self.covariance, differences, optimize=True)
        variances = np.einsum("tii->ti", covariance).copy()
        for part, others in (
            (response[..., :count], state_covariance[self.state]),
            (response[..., count:], self._array_covariance[self._tracks.night]),
        ):
            variances += ((part @ others) * part).sum(axis=-1)
        return variances

    def covariance_of(self, weights: np.ndarray) -> np.ndarray:
        """(term, term), of the sum of the blocks with those `weights` (block,)."""
        return np.tensordot(weights, np.tensordot(weights, self.covariance, 1), (0, 1))

    def each_track_alone(self) -> tuple[np.ndarray, np.ndarray]:
        """What each track says of its dish's own terms, given the array's terms and the other dishes'.

        That is the information (track, term, term), and the gradient (track, term) at own terms of zero.
        """
        count = self._count
        night = self._tracks.night
        cross = self._matrices[:, count:, :count]
        coupling = self._array_covariance[night] @ cross
        information = self._matrices[:, :count, :count] - cross.mT @ coupling
        night_gradient = self._night_gradients()[night] - self._track_gradients() + self._right_hand_sides[:, count:]
        gradient = self._right_hand_sides[:, :count] - np.einsum("tij,ti->tj", coupling, night_gradient)
        return information, gradient - information @ self.blocks[0]


def _diagonal(values: np.ndarray) -> np.ndarray:
    """Diagonal matrices (..., n, n) from (..., n)."""
    return values[..., None] * np.eye(values.shape[-1])
