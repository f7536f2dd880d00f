"""What one interval says about the parameters that all intervals share: source fluxes and the beam's width."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from psc_cli.engines.forward import ForwardModel, summed
from psc_cli.sky.refinement import Refinement
from psc_cli.solve.fit import Fit
from psc_cli.solve.noise import Noise
from psc_cli.solve.optimiser import Normal, eliminate
from psc_cli.solve.sweep import Loaded, Sweeper

# The most that a model is doubted, at 1 sigma; each kind has its own value. This also fixes the flux
# scale, which gains absorb.
_SCALE_PRIOR, _INDEX_PRIOR, _WIDTH_PRIOR = 0.2, 0.3, 0.1
_NUDGE = 1e-3  # of the beam's width, for its derivative


@dataclass(frozen=True)
class Refining:
    """A refinement under way.

    Its free parameters are each source's scale, the index of the first `indices` sources, and the beam's `width`.
    """

    refinement: Refinement
    indices: int
    width: bool
    covariance: np.ndarray | None = None

    def _vector(self, scales: list[float], indices: list[float], width: float) -> np.ndarray:
        return np.array([*scales, *indices[: self.indices], *[width] * self.width])

    def prior(self) -> tuple[np.ndarray, np.ndarray]:
        """How far each parameter is from the model as given, and how far it is expected to be."""
        sources, width = self.refinement.sources, self.refinement.beam_scale
        away = self._vector([s.scale - 1 for s in sources], [s.index for s in sources], width - 1)
        return away, self._vector([_SCALE_PRIOR] * len(sources), [_INDEX_PRIOR] * len(sources), _WIDTH_PRIOR)

    def moved(self, step: np.ndarray, covariance: np.ndarray) -> Self:
        """After a step, with the errors of that covariance."""
        old, count = self.refinement, len(self.refinement.sources)
        steps, errors = step.tolist(), np.sqrt(np.diag(covariance)).tolist()
        sources = [replace(s, scale=s.scale + steps[k], scale_error=errors[k]) for k, s in enumerate(old.sources)]
        for k in range(self.indices):
            sources[k] = replace(sources[k], index=sources[k].index + steps[count + k], index_error=errors[count + k])
        new = replace(old, sources=sources)
        if self.width:
            new = replace(new, beam_scale=old.beam_scale + steps[-1], beam_scale_error=errors[-1])
        return replace(self, refinement=new, covariance=covariance)


class Refiner:
    """Adds the shared parameters' columns to one interval's normal equations, in one more sweep."""

    def __init__(self, model: ForwardModel, refining: Refining) -> None:
        self.model, self.refining, self.size = model, refining, len(refining.prior()[0])
        self._wider = model.refined(replace(refining.refinement, beam_scale=refining.refinement.beam_scale + _NUDGE))

    def information(self, sweeper: Sweeper, found: Fit, noise: Noise | None) -> tuple[np.ndarray, np.ndarray]:
        """[Fisher matrix, slope] (size, size + 1) with the interval's own parameters marginalised, and the variance
        that the refinement's uncertainty adds to each of its dish parameters."""
        pool, model, shared = sweeper.pool, self.model, found.state.shared
        field, sources = model.fields[sweeper.interval.field], self.refining.refinement.sources
        self._sources = [
            model.engines(field, [model.sky.parts[s.part].take(np.array(s.members))] * model.sky.sees(field.id, s.part))
            for s in sources
        ]
        samples = max(64, pool.samples * 5 // (5 + self.size))
        self._sweeper, self._state = (
            Sweeper(sweeper.inputs, sweeper.layout, sweeper.interval, pool, samples),
            found.state,
        )
        self._gains = np.zeros((*found.state.gains.shape[:2], sweeper.layout.free, self.size))
        self._dish, self._own = np.zeros((len(shared), self.size)), np.zeros((self.size, self.size + 1))
        sums, _ = self._sweeper.sweep(shared, found.state, noise, self)
        return pool.call(lambda: self._reduced(replace(found.equations, sums=sums).normal(found.state), found.variance))

    def _reduced(self, own: Normal, variance: float) -> tuple[np.ndarray, np.ndarray]:
        m = len(own.shared)
        cross = np.concatenate([own.cross, self._gains.reshape(*own.local_slope.shape, self.size)], axis=2)
        shared = np.block([[own.shared, self._dish], [self._dish.T, self._own[:, :-1]]])
        slope = np.append(own.shared_slope, self._own[:, -1])
        reduced = eliminate(Normal(own.local, cross, shared, own.local_slope, slope))
        whole = np.column_stack([reduced.matrix, reduced.slope])
        following = np.linalg.solve(whole[:m, :m], whole[:m, m:])
        information = (whole[m:, m:] - whole[m:, :m] @ following) * 2 / variance
        information[:, :-1][~self._own[:, :-1].any(axis=1)] = 0  # sources that this field does not see
        covariance, coupling = self.refining.covariance, following[:, :-1]
        return information, np.zeros(m) if covariance is None else ((coupling @ covariance) * coupling).sum(axis=1)

    def _columns(self, loaded: Loaded, value: np.ndarray) -> np.ndarray:
        """The derivatives (row, correlation, parameter, channel) of the model without its gains."""
        chunk, refinement, dish = loaded.chunk, self.refining.refinement, self._sweeper.dish(self._state.shared)
        names = tuple(chunk.band.correlations[k] for k in loaded.correlations)
        view, ratio = self.model.view(chunk, dish, names), chunk.frequencies / refinement.reference_hz
        columns = np.empty((*value.shape[:2], self.size, value.shape[2]), complex)
        for k, (source, terms) in enumerate(zip(refinement.sources, self._sources, strict=True)):
            columns[:, :, k] = summed(terms[chunk.band.id], view)[:, :, 0] * ratio**source.index
            if k < self.refining.indices:
                columns[:, :, len(self._sources) + k] = columns[:, :, k] * (source.scale * np.log(ratio))
        if self.refining.width:
            columns[:, :, -1] = (self._wider.predict(chunk, dish, correlations=names)[:, :, 0] - value) / _NUDGE
        return columns

    def visit(self, loaded: Loaded, basis: np.ndarray, weight: np.ndarray) -> tuple:
        """The products of those derivatives with the model, its other derivatives, the residual, and one another."""
        cells, grid, gains = loaded.cells, self._sweeper.grid, self._state.gains[..., 0, 0]
        columns, ends = self._columns(loaded, basis[:, :, 0]), (cells.antenna1[:, None], cells.antenna2[:, None])
        slots = self._sweeper.interval.time_slots(loaded.chunk.times)[loaded.chunk.time_index]
        own, crossed = np.zeros_like(self._own), []
        for window, start, stop in zip(loaded.windows, cells.edges, cells.edges[1:], strict=False):
            blocks = (slots[:, None] * grid[1] + window) * 2 + loaded.targets
            both = (gains[blocks, ends[0]] * gains[blocks, ends[1]].conj())[..., None]
            root = np.sqrt(weight[:, :, start:stop])
            scaled = columns[..., start:stop] * (both * root)[:, :, None]
            known = basis[..., start:stop] * (both * root)[:, :, None]
            residual = loaded.samples.data[:, :, start:stop] * root - known[:, :, 0]
            flat = np.ascontiguousarray(np.moveaxis(scaled, 2, 0)).reshape(self.size, -1).view(float)
            own += np.column_stack([flat @ flat.T, flat @ residual.ravel().view(float)])
            crossed.append((blocks, ends, known.conj() @ scaled.swapaxes(2, 3)))
        return own, crossed

    def merge(self, found: tuple) -> None:
        own, crossed = found
        self._own += own
        layout, sizes = self._sweeper.layout, np.maximum(np.abs(self._state.gains[..., 0, 0]), 1e-150)
        for blocks, ends, products in crossed:
            for end, (antenna, sign) in enumerate(zip(ends, (1, -1), strict=True)):
                index = layout.shared_index[blocks % 2, antenna]
                np.add.at(self._dish, index, products[:, :, 1 + end * index.shape[2] :][:, :, : index.shape[2]].real)
                if layout.free:  # a gain's phase, then its amplitude
                    parts = np.stack([sign * products[:, :, 0].imag, products[:, :, 0].real], axis=2)
                    np.add.at(self._gains, (blocks, antenna), parts / sizes[blocks, antenna][..., None, None])
