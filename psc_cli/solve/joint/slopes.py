"""Fitting a slope of each gain's phase across its window, in turn with the gains themselves.

Like the gains, the slopes are fitted afresh in every pass, and no task carries them.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from psc_cli.kernels.jit import kernel
from psc_cli.solutions.types import FactorLayer
from psc_cli.solve.fitting.fit import Fit
from psc_cli.solve.fitting.solver import IntervalSolver
from psc_cli.solve.fitting.sweep import Loaded
from psc_cli.solve.fitting.trust import SETTLED
from psc_cli.solve.joint.gain_equations import GainEquations
from psc_cli.solve.joint.normal_kernel import Incidence, add_gain_products, subtract_gains
from psc_cli.solve.joint.parameters import PhaseSlopes
from psc_cli.solve.joint.prior import Prior
from psc_cli.solve.joint.residuals import gain_blocks, residuals_of

_MOST_STEPS = 8
_UPDATES = 6  # of the size, each by a limited factor
_NEGLIGIBLE = SETTLED**3  # of chi-square: a tenth of the rise that would shorten a step of the joint fit


class SlopeEstimates(NamedTuple):
    """The posterior `mean` and `variance` of the slopes that had data. Leaving them out would add `chi_square`."""

    mean: np.ndarray
    variance: np.ndarray
    chi_square: float


def learned_size(kind: PhaseSlopes, size: float, estimates: Sequence[SlopeEstimates]) -> tuple[float, float]:
    """A better size than the one that the `estimates` had, and by how much it changes the fraction that is measured."""
    mean = np.concatenate([estimate.mean for estimate in estimates])
    variance = np.concatenate([estimate.variance for estimate in estimates])
    if not len(mean):
        return size, 0.0
    prior = Prior.simple(np.zeros(len(mean), int), [kind.widest])
    prior.sizes[:] = size
    information = (1 / variance - 1 / size**2).clip(0)
    for _ in range(_UPDATES):
        variances = 1 / (information + 1 / prior.variances)
        prior.learn(mean / variance * variances, variances)
    change = (variances / prior.variances).mean() - variance.mean() / size**2
    return float(prior.sizes[0, 0]), abs(float(change))


class SlopeFit:
    """The slopes of the `kind` for the gains that a `solver` fits, under a prior of that `size`.

    values, variances: (gain slot, antenna). has_data: likewise. found: the gains that go with the values.
    """

    def __init__(self, kind: PhaseSlopes, size: float, solver: IntervalSolver) -> None:
        self._kind = kind
        self._size = size
        interval = solver.parts.interval
        self.values = np.zeros((len(interval.gain_slots), solver.parts.layout.antennas))
        self.found = solver.first_fit(np.zeros(0))
        for done in range(_MOST_STEPS + 1):
            gained = self._find_step(self.found)
            is_settled = gained <= _NEGLIGIBLE * self.found.totals.misfit.sum()
            if done == _MOST_STEPS or (done and is_settled):
                break
            self.values = self.values + self._step[::2, 2]
            solver.parts.sweeper.modulation = self.turned
            self.found = solver.free_fit(start_gains=self.found.state.gains)

    def estimates(self) -> SlopeEstimates:
        mean = self.values + self._step[::2, 2]
        chi_square = float(np.einsum("sa,sab,sb", mean, self._information, mean))
        return SlopeEstimates(mean[self.has_data], self.variances[self.has_data], chi_square)

    def measured(self) -> float:
        """How many slopes' worth the data decide, and not the prior."""
        return float((1 - self.variances / self._size**2).clip(0).sum())

    def layer(self) -> FactorLayer:
        """The errors are about the array's mean slope, which does nothing and which only the prior holds."""
        errors = np.where(self.has_data, np.sqrt(self._relative_variances), np.inf)
        return self._kind.layer(self.found.parts.interval.gain_slots, self.values, errors)

    def _rates(self, loaded: Loaded) -> np.ndarray:
        return self._kind.rates_in(loaded.part.interval, loaded.chunk)

    def turned(self, loaded: Loaded, model: np.ndarray, sign: int = 1) -> np.ndarray:
        """A chunk's `model` (row, correlation, channel) with the slopes' phases, or with their opposites."""
        chunk = loaded.chunk
        slopes = self.values[gain_blocks(loaded)[:, 0] // 2]
        phases = (sign * slopes * self._rates(loaded)[:, None]).astype(np.float32).swapaxes(1, 2)
        phasors = np.ascontiguousarray(np.cos(phases) + 1j * np.sin(phases))
        return _multiplied(phasors, chunk.time_index, chunk.antenna1, chunk.antenna2, model)

    def _by_time(self, loaded: Loaded) -> Iterator[tuple[slice, Incidence]]:
        """The rows of each time, on which the blocks depend only on the correlation and the channel."""
        chunk = loaded.chunk
        no_parameters = np.zeros((len(loaded.targets), self.values.shape[1], 0), np.int64)
        rates = self._rates(loaded)
        for blocks, (start, stop) in zip(gain_blocks(loaded), pairwise(chunk.bounds), strict=True):
            rows = slice(start, stop)
            yield rows, Incidence(chunk.antenna1[rows], chunk.antenna2[rows], blocks, no_parameters, rates)

    def _sums(self, fit: Fit, loaded: Loaded, model: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A chunk's part of the power and of the gradient, as `GainEquations` takes them."""
        slots, antennas = self.values.shape
        predicted = np.ascontiguousarray(model[:, :, 0])
        weighted, weight = residuals_of(fit, loaded, predicted)
        power = np.zeros((2 * slots, 3, antennas, antennas))
        gradient = np.zeros((2 * slots, 3, antennas, 1))
        for rows, incidence in self._by_time(loaded):
            add_gain_products(incidence, predicted[rows], weight[rows], weighted[rows], power, gradient)
        return power, gradient

    def _find_step(self, fit: Fit) -> float:
        """The Gauss-Newton step of the slopes and the gains. Gives by how much it would lower the misfit."""
        slots, antennas = self.values.shape
        power = np.zeros((2 * slots, 3, antennas, antennas))
        gradient = np.zeros((2 * slots, 3, antennas, 1))
        for own_power, own_gradient in fit.parts.visit(fit.sweep.points, partial(self._sums, fit)):
            power += own_power
            gradient += own_gradient
        precision = fit.variance / 2 / self._size**2
        gradient[::2, 2, :, 0] -= precision * self.values
        equations = GainEquations(power, precision)
        self._step = equations.step(gradient)[..., 0]
        self.variances = equations.slope_variances() * fit.variance / 2
        self._information = equations.slope_information * 2 / fit.variance
        has_baselines = np.count_nonzero(power[:, 0] + power[:, 0].mT, axis=-1) > 0
        self.has_data = has_baselines[0::2] | has_baselines[1::2]
        self._relative_variances = equations.slope_variances(self.has_data) * fit.variance / 2
        return float(np.vdot(self._step, gradient))

    def finish(self, loaded: Loaded, predicted: np.ndarray, weight: np.ndarray, weighted: np.ndarray) -> None:
        """Take the last step, to first order, on a chunk's `weighted` residual.

        What was left of the slopes' gradient would swamp that of any parameter that they nearly imitate.
        """
        step = np.ascontiguousarray(self._step)
        for rows, incidence in self._by_time(loaded):
            subtract_gains(incidence, predicted[rows], weight[rows], step, weighted[rows])


@kernel
def _multiplied(
    phasors: np.ndarray, times: np.ndarray, antenna1: np.ndarray, antenna2: np.ndarray, model: np.ndarray
) -> np.ndarray:
    """phasor_p conj(phasor_q) model, for `phasors` (time, antenna, channel)."""
    out = np.empty(model.shape, np.complex64)
    for row, k in np.ndindex(model.shape[:2]):
        first = phasors[times[row], antenna1[row]]
        second = phasors[times[row], antenna2[row]]
        for channel in range(model.shape[2]):
            out[row, k, channel] = first[channel] * np.conj(second[channel]) * model[row, k, channel]
    return out
