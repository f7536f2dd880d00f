"""One interval at given dish parameters and the best gains for them: the noise that is left, and the uncertainties."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from psc_cli.running.lazy import unlocked_property
from psc_cli.solve.fitting import gains
from psc_cli.solve.fitting.blocks import Blocks, Totals
from psc_cli.solve.fitting.equations import Equations, Layout, State
from psc_cli.solve.fitting.model_error import Scatter, dish_scatter
from psc_cli.solve.fitting.parts import Parts
from psc_cli.solve.fitting.predictions import Points
from psc_cli.solve.fitting.sweep import Sweep

Result = TypeVar("Result")

_PRECISION = 1e-6  # of float32 data and models; smaller residuals are rounding, and say nothing about the noise
_SHRINKAGE = 20  # samples' worth of the array's noise level that go into each antenna's


def rounding(totals: Totals) -> float:
    """The variance below which residuals are lost in rounding."""
    return float(_PRECISION**2 * totals.power / max(totals.kept.sum(), 1))


def derivative_rounding(layout: Layout, totals: Totals) -> float:
    """The variance below which rounding errors in the derivatives would pass for information."""
    return rounding(totals) * float(totals.kept.sum()) / layout.antennas


def noise_variance(layout: Layout, totals: Totals) -> float:
    """That of a complex sample of unit weight, from the residuals."""
    measured = totals.misfit.sum() / totals.freedom if totals.freedom >= 1 else 2.0  # or else trust the weights
    floor = derivative_rounding(layout, totals) if layout.shared_size else rounding(totals)
    return max(float(measured), floor, 1e-300)


@dataclass(frozen=True)
class Fit:
    """A state, and its totals on one sweep. `variance` is that of a complex sample of unit weight.

    widths: (m,), of a Gaussian prior about zero that keeps unconstrained dish parameters finite.
    gained: (block,), by how much fitting the gains has lowered the weighted squared residual.
    """

    parts: Parts
    sweep: Sweep
    state: State
    totals: Totals
    widths: np.ndarray
    variance: float
    gained: np.ndarray

    @classmethod
    def at(cls, parts: Parts, sweep: Sweep, start: State, widths: np.ndarray) -> "Fit":
        """Fit the gains, from those of `start` if it has any."""

        def fitted(blocks: slice, equations: Equations) -> tuple[np.ndarray, np.ndarray, Totals]:
            first_gains = (
                start.gains[blocks] if start.gains.size else gains.starting_gains(parts.layout, equations.sums)
            )
            solved, gained = Blocks.fitted(equations, State(first_gains, start.shared))
            return solved.state.gains, gained, solved.totals()

        solved = []
        gained = []
        totals = None
        for part_totals, fall, more in parts.map(fitted, sweep):
            solved.append(part_totals)
            gained.append(fall)
            totals = totals.plus(more) if totals else more
        assert totals is not None
        state = State(np.concatenate(solved), start.shared)
        variance = noise_variance(parts.layout, totals)
        return cls(parts, sweep, state, totals, widths, variance, np.concatenate(gained))

    def moved(self, shared: np.ndarray) -> "Fit":
        """Cheaply at other dish parameters: with the gains and the misfit for them, but this fit's curvature."""

        def refitted(blocks: Blocks) -> tuple[np.ndarray, np.ndarray]:
            held = blocks.equations.held_at(shared)
            state = held.relaxed(State(blocks.state.gains, shared[:0]))
            return state.gains, held.misfit(state).sum(axis=0)

        solved, misfits = zip(*self.map(refitted), strict=True)
        slope = self.totals.slope - self.totals.matrix @ (shared - self.state.shared)
        totals = self.totals._replace(slope=slope, misfit=np.sum(misfits, axis=0))
        state = State(np.concatenate(solved), shared)
        return replace(self, state=state, totals=totals, variance=noise_variance(self.layout, totals))

    @property
    def layout(self) -> Layout:
        return self.parts.layout

    def map(self, function: Callable[[Blocks], Result]) -> Iterator[Result]:
        """A function's results on each batch of blocks."""
        solved, shared = self.state
        return self.parts.map(
            lambda fitted_blocks, equations: function(Blocks(equations, State(solved[fitted_blocks], shared))),
            self.sweep,
        )

    @unlocked_property
    def precision(self) -> np.ndarray:
        """The inverse of `covariance`."""
        return self.totals.matrix * 2 / self.variance + np.diag(self.widths**-2.0)

    @unlocked_property
    def slope(self) -> np.ndarray:
        """Of -chi-square / 2, prior included."""
        return self.totals.slope * 2 / self.variance - self.state.shared / self.widths**2

    @unlocked_property
    def covariance(self) -> np.ndarray:
        """Of the shared parameters, with the gains marginalised."""
        return self.parts.pool.call(lambda: np.linalg.inv(self.precision)) if len(self.widths) else self.precision

    @unlocked_property
    def scatter(self) -> Scatter:
        """Of the shared parameters."""
        arguments = self.layout, self.totals, self.covariance, self.widths, self.variance
        return self.parts.pool.call(lambda: dish_scatter(*arguments))

    @unlocked_property
    def antenna_noise(self) -> np.ndarray:
        """Each antenna's variance over the array's."""
        misfit, count = self.layout.by_antenna(np.stack([self.totals.misfit.clip(0), self.totals.kept]))
        if misfit.sum() <= self.variance * count.sum() / 4:  # the variance is a floor, not a measurement
            return np.ones(len(count))
        return (misfit * count.sum() / misfit.sum() + _SHRINKAGE) / (count + _SHRINKAGE)

    @unlocked_property
    def shared_errors(self) -> np.ndarray:
        """One sigma (m,), each on the noise of the antennas that it belongs to."""
        index = self.layout.shared_index
        if not index.size:
            return np.zeros(0)
        noise = np.broadcast_to(self.antenna_noise[:, None], index.shape)
        parameter_noise = np.bincount(index.ravel(), noise.ravel()) / np.maximum(np.bincount(index.ravel()), 1)
        return np.sqrt(np.abs(np.diag(self.covariance)) * parameter_noise)

    @unlocked_property
    def conditional_errors(self) -> np.ndarray:
        """One sigma (m,) of each shared parameter if the others were known."""
        return np.abs(np.diag(self.precision)) ** -0.5


def bounds(parts: Parts, ranges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cramer-Rao bounds on the shared parameters' covariance, for unit gains and weights of 1 / sigma^2.

    Gives those (gains known or free, m, m), and which antennas have data.
    """
    zeros = np.zeros(len(ranges))
    matrices = np.diag(ranges**-2.0)
    present = np.zeros(parts.layout.antennas, bool)

    def information(_: slice, equations: Equations) -> tuple[np.ndarray, np.ndarray]:
        unit_gains = Blocks(equations, State(np.ones((len(equations.sums.gram), len(present), 1, 1), complex), zeros))
        return np.array([unit_gains.normal.shared, unit_gains.reduced.matrix]), unit_gains.present.max(axis=0)

    for part_information, seen in parts.map(information, Sweep(Points.at(zeros), None, None)):
        matrices = matrices + part_information
        present = present | seen
    return np.linalg.inv(matrices), present
