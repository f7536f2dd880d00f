"""The fit on one set of sums: the best state, the noise that it leaves, and the uncertainties."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from psc_cli.solve.equations import Equations, Layout, State, Sums
from psc_cli.solve.kinds import gains
from psc_cli.solve.optimiser import Normal, Reduced, eliminate, minimise

_PRECISION = 1e-6  # of float32 data and models; smaller residuals are rounding, and say nothing about the noise
_PINNED = 1e6  # in units of the inverse range of a parameter
_SHRINKAGE = 20  # samples' worth of the array's noise level that go into each antenna's


@dataclass(frozen=True)
class Fit:
    """A state, and the equations that it solves. `variance` is that of a complex sample of unit weight."""

    equations: Equations
    state: State
    variance: float

    @cached_property
    def normal(self) -> Normal:
        return self.equations.normal(self.state)

    @cached_property
    def reduced(self) -> Reduced:
        return eliminate(self.normal)

    @cached_property
    def covariance(self) -> np.ndarray:
        """Of the shared parameters, with the gains marginalised."""
        return np.linalg.inv(self.reduced.matrix) * self.variance / 2

    @cached_property
    def antenna_noise(self) -> np.ndarray:
        """Each antenna's variance over the array's."""
        layout = self.equations.layout
        misfit = layout.by_antenna(self.equations.misfit(self.state).clip(0).sum(axis=0, keepdims=True))[0]
        count = layout.by_antenna(self.equations.sums.kept.sum(axis=(0, 1))[None])[0]
        if misfit.sum() <= self.variance * count.sum() / 4:  # the variance is a floor, not a measurement
            return np.ones(len(count))
        return (misfit * count.sum() / misfit.sum() + _SHRINKAGE) / (count + _SHRINKAGE)

    @cached_property
    def shared_errors(self) -> np.ndarray:
        """One sigma (m,), each on the noise of the antennas that it belongs to."""
        index = self.equations.layout.shared_index
        if not index.size:
            return np.zeros(0)
        noise = np.broadcast_to(self.antenna_noise[:, None], index.shape)
        own = np.bincount(index.ravel(), noise.ravel()) / np.maximum(np.bincount(index.ravel()), 1)
        return np.sqrt(np.abs(np.diag(self.covariance)) * own)

    @cached_property
    def conditional_errors(self) -> np.ndarray:
        """One sigma (m,) of each shared parameter if the others were known."""
        return np.sqrt(self.variance / 2 / np.abs(np.diag(self.reduced.matrix)))

    def elongation(self) -> float:
        """The median over the antennas of the ratio of the axes of an offset's error ellipse."""
        pairs = self.equations.layout.shared_index[0, :, :2]
        if not pairs.size:
            return 1.0
        variances = np.abs(np.linalg.eigvalsh(self.covariance[pairs[:, :, None], pairs[:, None]]))
        return float(np.sqrt(np.median(variances.max(axis=1) / variances.min(axis=1))))

    def gain_errors(self, *, marginal: bool = True) -> np.ndarray:
        """One sigma (block, antenna, e, e) of each gain's amplitude, or of its phase if only that is free.

        `marginal` includes what the uncertainty of the shared parameters adds.
        """
        layout = self.equations.layout
        variance = gains.variances(layout, self.normal.local) * self.variance / 2
        if marginal and len(self.state.shared):
            variance += ((self.reduced.coupling @ self.covariance) * self.reduced.coupling).sum(axis=-1)
        variance = variance.reshape(*self.state.gains.shape, layout.free)[..., -1]
        return np.sqrt(np.abs(variance) * self.antenna_noise[:, None, None])


def freedom(layout: Layout, sums: Sums) -> float:
    """The number of complex samples, less half the real parameters that they are spent on."""
    present = layout.by_antenna(sums.kept.sum(axis=1)) > 0
    gain_parameters = present.sum() * layout.rank**2 * layout.free - present.any(axis=1).sum() * min(layout.free, 1)
    shared = len(np.unique(layout.block_index(len(present))[present]))
    return float(sums.kept.sum() - (gain_parameters + shared) / 2)


def rounding(sums: Sums) -> float:
    """The variance below which residuals are lost in rounding."""
    return float(_PRECISION**2 * sums.gram[..., -1, -1].real.sum() / max(sums.kept.sum(), 1))


def derivative_rounding(layout: Layout, sums: Sums) -> float:
    """The variance below which rounding errors in the derivatives would pass for information."""
    return rounding(sums) * float(sums.kept.sum()) / layout.antennas


def noise_variance(equations: Equations, state: State) -> float:
    """That of a complex sample of unit weight, from the residuals."""
    sums, left = equations.sums, freedom(equations.layout, equations.sums)
    measured = equations.misfit(state).sum() / left if left >= 1 else 2.0  # with nothing left over, trust the weights
    floor = derivative_rounding(equations.layout, sums) if len(state.shared) else rounding(sums)
    return max(float(measured), floor, 1e-300)


def _curvature(found: Fit, ranges: np.ndarray) -> np.ndarray | float:
    """A phase term that all dishes share shows only at second order, where Gauss-Newton steps are wild.

    This restraint stands in for the curvature that they leave out. It is negligible where the data have any say.
    """
    if found.equations.layout.shared_index.shape[2] <= 2:
        return 0.0
    return 1 / (found.conditional_errors * ranges)


def fit(
    layout: Layout,
    sums: Sums,
    start: State,
    ranges: np.ndarray,
    pinned: np.ndarray,
    restraint: np.ndarray | float = 0.0,
) -> Fit:
    """Minimise from `start`. `restraint` is that of `Equations`, in inverse variances of the parameters.

    A Gaussian prior of width `ranges` (m,) keeps unconstrained shared parameters finite; the `pinned` stay at zero.
    """
    equations, state = Equations(layout, sums, np.zeros(len(ranges))), start
    variance = noise_variance(equations, state)
    for _ in range(4):  # the prior and the tolerance are relative to the noise, which only the fit reveals
        equations = replace(equations, prior=variance / 2 * (np.where(pinned, _PINNED, 1) / ranges) ** 2)
        power = sums.gram[..., -1, -1].real.sum(axis=(1, 2))
        restrained = replace(
            equations, restraint=variance / 2 * (restraint + _curvature(Fit(equations, state, variance), ranges))
        )
        state = minimise(restrained, state, 1e-3 * variance + 1e-14 * power)
        assumed, variance = variance, noise_variance(equations, state)
        if variance > assumed / 2:
            break
    return Fit(equations, state, variance)


def bound(layout: Layout, sums: Sums, ranges: np.ndarray) -> np.ndarray:
    """The Cramer-Rao bound (m, m) on the shared parameters' covariance, for unit gains and weights of 1 / sigma^2."""
    state = State(np.ones((len(sums.gram), layout.antennas, 1, 1), complex), sums.about)
    return Fit(Equations(layout, sums, ranges**-2.0), state, 2.0).covariance
