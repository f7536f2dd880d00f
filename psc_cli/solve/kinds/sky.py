"""`--refine sky`: the flux and spectrum of every component or pixel."""

import sys
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from threading import Lock
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from psc_cli import log
from psc_cli.beams.terms import TILTS
from psc_cli.engines.adjoint import Adjoint, AdjointPass
from psc_cli.engines.forward import ForwardModel
from psc_cli.errors import UsageError
from psc_cli.running.pool import Pool
from psc_cli.sky.corrections import Corrected
from psc_cli.solutions.types import Learned, Solutions
from psc_cli.solve.intervals import Interval
from psc_cli.solve.joint.prior import Prior
from psc_cli.solve.kinds.components import Components
from psc_cli.solve.kinds.dish import ABSORBED
from psc_cli.solve.kinds.protocol import Curvature, Derivatives, Directions, Point, Residuals, SharedKind
from psc_cli.solve.kinds.sky_blocks import BaselineSample, NeighbourBlocks, clusters, products, rows_needed
from psc_cli.solve.kinds.sky_patterns import Pattern, PatternColumns
from psc_cli.solve.refitting import BYTES_EACH

_LARGEST_BLOCK = 160
_BLOCK_ENTRIES = 1e6  # components times the size of a block, beyond which the blocks are made smaller
_REACH = 4.0  # resolution elements across which a block's components are joined
_SAMPLE = 6000  # rows
_SOURCES = 12  # the brightest blocks, whose spectra and positions trade against the instrument
_HALF_POWER_SLOPE = 2.8  # the relative change of flux at the half-power point, for an offset of one beam width
_SCALE = 1e-3  # how far the flux scale may stray from one gain window to another
_POSITION = 2e-4  # of a resolution element: how far the whole field may move
_FAINT_BEAM = 0.02


def _unit_fluxes(components: Components, field: int) -> list:
    pieces = components.pieces(np.flatnonzero(components.seen(field)))
    return [(Corrected.unit(part), places) for part, places in pieces]


class SkyComponents(SharedKind):
    """Amplitudes (component, mode) in Jy; see `Components`.

    In each mode, a component's prior has three parts: a share of its own flux, a share of its neighbours', and a
    floor. The data size each, so a spectrum has only the freedom that its signal supports.

    The gauges need care. In each of their `windows`, free gains can tell neither the flux scale nor the position of
    the whole field, so both are held. An offset of all dishes that is fixed on the sky is nearly a gradient of the
    fluxes, and an imager's model has absorbed it; so that gradient stays loose, and only what the data and the
    offsets' own prior say of it counts.
    """

    name, is_large = "sky", True

    def __init__(
        self, forward: ForwardModel, intervals: Sequence[Interval], windows: int, most: int | None = None
    ) -> None:
        self.components = components = Components(forward, most or forward.model.refitted or sys.maxsize)
        if not len(components):
            raise UsageError("--refine sky needs a sky model from a file, with flux in Stokes I: give one with --sky")
        if components.left_out and not most:
            log.info(
                "refining the %d brightest components, and not the other %d: --memory allows no more",
                len(components),
                components.left_out,
            )
        forward.pool.memory.hold(self, BYTES_EACH * len(components))
        self.modes, self.windows = components.spectrum.terms, windows
        self.size, self.rows = len(components) * self.modes, sum(int(own.runs["count"].sum()) for own in intervals)
        self.adjoint = Adjoint(
            forward.refined(components.refinement(np.zeros(self.size))),
            partial(_unit_fluxes, components),
            len(components),
            components.modes,
        )
        self._is_exact = len(np.unique(forward.ms.selected_frequencies)) <= self.modes
        self._blocks: NeighbourBlocks | None = None
        self._columns: WeakKeyDictionary[ForwardModel, PatternColumns] = WeakKeyDictionary()
        self._lock = Lock()

    def place(self, values: np.ndarray, errors: np.ndarray, point: Point) -> Point:
        return replace(point, refinement=replace(point.refinement, corrections=self.components.corrections(values)))

    def derivatives(self, model: ForwardModel, values: np.ndarray, field: int, recipe: Any) -> Derivatives:
        if recipe is None:
            return _SkyDerivatives(self, field, None)
        with self._lock:  # the tasks of a round share their engines, which go when that round's model does
            if model not in self._columns or self._columns[model].field != field:
                self._columns.clear()
                self._columns[model] = PatternColumns(self.components, model, field, recipe)
            return _SkyDerivatives(self, field, self._columns[model])

    def start(self, earlier: Solutions) -> np.ndarray:
        corrections = earlier.refinement and earlier.refinement.corrections
        return self.components.amplitudes(corrections) if corrections else super().start(earlier)

    def is_batched(self, field: int) -> bool:
        return self.adjoint.is_gridded(field)

    def joined(self, surveys: list[np.ndarray]) -> np.ndarray:
        return np.concatenate(surveys)

    def curvature(self, survey: np.ndarray, values: np.ndarray, pool: Pool) -> Curvature:
        own, sample = self.components, BaselineSample.unpacked(survey)
        if self._blocks is None:
            weights = np.bincount(sample.fields, sample.weights.sum(axis=1))
            self._response, self._slope = own.response({k: w / weights.sum() for k, w in enumerate(weights) if w})
            self._resolution = sample.resolution(float(np.median(own.nodes)))
            entries = min(_BLOCK_ENTRIES, pool.memory.spare / 4 / 8 / len(own.nodes))
            largest = int(np.clip(entries / len(own), 2, _LARGEST_BLOCK))
            self._blocks = NeighbourBlocks(clusters(own.vectors, _REACH * self._resolution, largest), [], own.moments)
            self.prior = self._prior(self._resolution)
            self._find_gradients(own.flux)
            self._sample = sample.thinned(_SAMPLE)
            self._measure(values, pool)
        else:  # `directions` has just made the blocks, but on the last weights
            change = sample.weights.sum(axis=0) / np.maximum(self._sample.weights.sum(axis=0), 1e-300)
            self._blocks.reweight(change)
            self._sample = sample.thinned(_SAMPLE)
        self._hold_scale(values)
        return self._blocks

    def _measure(self, values: np.ndarray, pool: Pool) -> np.ndarray:
        """Make the blocks. Gives the data's pull (axis, node, component) towards a shift east and north."""
        assert self._blocks is not None
        own, blocks, flux = self.components, self._blocks, self._flux(values)
        axes, pulls = own.forward.fields[int(self._sample.fields[0])].phase_axes[:2], np.zeros((2, *flux.shape))

        thinned = lru_cache(8)(self._sample.thinned)  # most blocks are small, and need the same

        def block(chosen: np.ndarray) -> np.ndarray:
            response = self._response[:, chosen]
            where = own.vectors[chosen], own.ellipses[chosen]
            gram, shifts = products(
                *where, flux[:, chosen] * response, axes, thinned(rows_needed(len(chosen))), own.nodes
            )
            pulls[..., chosen] = shifts * response
            return gram * response[:, None] * response[..., None]

        blocks.renew(pool.map(block, blocks.members))
        modes = own.modes(own.nodes)
        self._hold_position(np.einsum("afc,fk,fw->ckaw", pulls, modes, modes[:, : self.windows]), axes)
        return pulls

    def _distortions(self, pulls: np.ndarray) -> np.ndarray:
        """From those `pulls`, four more: shifts that grow across the field, and fall with frequency.

        That is what ionospheric tilts do if they are proportional to the antennas' positions.
        """
        own = self.components
        axes = own.forward.fields[int(self._sample.fields[0])].pointing_axes[:2]
        growth = (axes @ own.vectors.T / own.fwhm())[:, None] * (np.median(own.nodes) / own.nodes)[:, None]
        return (pulls[:, None] * growth).reshape(4, *pulls.shape[1:])

    def _hold_position(self, pulls: np.ndarray, axes: np.ndarray) -> None:
        """Find how a change of the amplitudes moves the field, in resolution elements times the power of the sky."""
        squares = np.average((self._sample.delay[:, :3] @ axes.T) ** 2, 0, self._sample.weights.sum(axis=1))
        rate = 2 * np.pi * np.median(self.components.nodes) * self._resolution * np.maximum(squares, 1e-300)
        self._position_gauges = pulls.reshape(self.size, 2, -1) / rate[:, None]

    def _hold_scale(self, values: np.ndarray) -> None:
        """Find how a change of the amplitudes changes the flux scale, in one mode for each gain window."""
        assert self._blocks is not None
        scales = self._times_modes(self._flux(values))[:, : self.windows]
        self._scale_gauges = self._blocks.applied(scales)
        self._scale_power = np.maximum((scales * self._scale_gauges).sum(axis=0), 1e-300)

    def _find_gradients(self, flux: np.ndarray) -> None:
        """The changes (size, 2) that stand for an offset of one beam width, east and north."""
        self._gradients = np.stack([self._fitted(flux * slope) for slope in self._slope], axis=1)

    def _prior(self, resolution: float) -> Prior:
        own, tree = self.components, KDTree(self.components.vectors)
        beam = np.sqrt((self._response**2).mean(axis=0)).clip(_FAINT_BEAM)
        flux = np.sqrt(((own.flux * self._response) ** 2).mean(axis=0))
        distances, others = tree.query(own.vectors, list(range(1, 65)), distance_upper_bound=_REACH * resolution)
        nearby = (np.append(flux, 0)[others] / (1 + (distances / resolution) ** 2)).sum(axis=1)
        floor = np.full(len(own), max(float(np.median(flux)), 1e-30))
        shapes = np.repeat(np.array([flux, nearby, floor]) / beam, self.modes, axis=1)
        sizes, none = np.outer([0.1, 0.01, 0.1], np.ones(self.modes)), np.zeros((self.size, 0))
        return Prior(shapes, np.arange(self.size) % self.modes, sizes, np.array([[0.5], [0.2], [2.0]]), none, none)

    def adjust(self, scale: float) -> None:
        absorbed = ABSORBED
        if self.components.forward.model.sky_flux == "intrinsic":  # a catalogue that proves right has absorbed nothing
            absorbed = min(absorbed, float(np.linalg.norm(self.prior.sizes[:2, 0])) / _HALF_POWER_SLOPE)
        self.prior.loose = self._gradients * absorbed
        # The overall scale is an exact gauge, so it is held as firmly as known gains would hold it.
        allowed = np.maximum(_SCALE * (np.arange(len(self._scale_power)) > 0), (scale * self._scale_power) ** -0.5)
        positions = (self._position_gauges / self._scale_power / _POSITION).reshape(self.size, -1)
        self.prior.gauges = np.hstack([self._scale_gauges / self._scale_power / allowed, positions])

    def _spectra(self, values: np.ndarray) -> np.ndarray:
        """Amplitudes as spectra (node, component)."""
        own = self.components
        return own.modes(own.nodes) @ values.reshape(len(own), -1).T

    def _flux(self, values: np.ndarray) -> np.ndarray:
        return self.components.flux + self._spectra(values)

    @cached_property
    def _fitting(self) -> np.ndarray:
        """(component, mode, node): weighted least squares, from a spectrum to its amplitudes."""
        modes, weights = self.components.modes(self.components.nodes), self._response**2 + 1e-8
        weighted = weights.T[:, None] * modes.T
        normal = weighted @ modes
        normal += 1e-12 * np.trace(normal, axis1=1, axis2=2)[:, None, None] * np.eye(self.modes)
        return np.linalg.solve(normal, weighted)

    def _fitted(self, spectra: np.ndarray) -> np.ndarray:
        """The amplitudes that come closest to `spectra` (node, component), as the array sees them."""
        return np.einsum("ckf,fc->ck", self._fitting, spectra).ravel()

    def _times_modes(self, spectra: np.ndarray) -> np.ndarray:
        """The amplitudes (size, mode) of `spectra` multiplied by each mode."""
        modes = self.components.modes(self.components.nodes)
        return np.stack([self._fitted(spectra * mode[:, None]) for mode in modes.T], axis=1)

    def directions(self, values: np.ndarray, scale: float, pool: Pool) -> Directions:
        """The flux and the position of each bright source and of all the rest, mode by mode.

        Then the two gradients, and any distortions.
        """
        assert self._blocks is not None
        own, flux, members = self.components, self._flux(values), self._blocks.members
        # A hundredth of a resolution element, so that the prior allows the shift wherever the components can make it.
        pulls = self._measure(values, pool) * (0.01 * self._resolution * 2 * np.pi * np.median(own.nodes))
        if TILTS[0] in own.forward.terms:
            pulls = np.concatenate([pulls, self._distortions(pulls)])
        pulls = np.einsum("afc,fk->cka", pulls, own.modes(own.nodes)).reshape(self.size, -1)
        shifts, distortions = np.split(self._blocks.solve(scale * pulls, scale, self.prior.variances, pool)[0].T, [2])
        self._find_gradients(flux)
        apparent = (flux * self._response).mean(axis=0)
        sources = [members[k] for k in np.argsort([-abs(apparent[some].sum()) for some in members])[:_SOURCES]]
        # A spectrum times a mode must again be a sum of the modes, as it always is if there is one for each channel.
        degree = self.modes if self._is_exact else self.modes // 2
        count = self.modes if self._is_exact else self.modes - degree + 1

        def smooth(amplitudes: np.ndarray) -> np.ndarray:
            return (amplitudes.reshape(len(own), -1) * (np.arange(self.modes) < degree)).ravel()

        moving = [some for some in sources if len(some) > 1]
        patterns = [Pattern(smooth(self._fitted(flux)), sources, count)]
        patterns += [Pattern(smooth(shift), moving, min(count, max(2, self.windows))) for shift in shifts]
        patterns += [Pattern(change, [], 1) for change in (*self._gradients.T, *distortions)]
        vectors = [pattern.vectors(self._times_modes(self._spectra(pattern.amplitudes))) for pattern in patterns]
        return Directions(sparse.hstack(vectors, format="csr"), patterns)

    def learned(self) -> list[Learned]:
        own, nearby, floor = self.prior.sizes[:, 0].tolist()
        return [
            Learned(self.name, "own flux", 100 * own, "%"),
            Learned(self.name, "neighbours' flux", 100 * nearby, "%"),
            Learned(self.name, "floor", 1e3 * floor * float(self.prior.shapes[2].min()), "mJy"),
        ]


class _SkyDerivatives(Derivatives):
    def __init__(self, kind: SkyComponents, field: int, columns: PatternColumns | None) -> None:
        self.kind, self.projection, self._columns = kind, AdjointPass(kind.adjoint, field), columns

    def slope(self, at: Residuals) -> np.ndarray:
        return self.projection.add(at.chunk, at.view._replace(derivatives=False), at.weighted).T.ravel()

    def finish(self) -> np.ndarray:
        return self.projection.finish().T.ravel()

    def survey(self, at: Residuals) -> np.ndarray:
        own, view, axes = self.kind.components, at.view, at.chunk.field.phase_axes
        weights = at.weight.sum(axis=1, dtype=float) @ np.eye(len(own.nodes))[own.node_of(view.frequencies)]
        delay, drift = (np.column_stack([rows @ axes, rows[:, 2]]) for rows in (view.rows.delay, view.rows.drift))
        count, width = len(weights), view.widths.mean()
        sample = BaselineSample(
            delay, drift * bool(width), weights, np.full(count, at.chunk.field.id), np.full(count, width)
        )
        return sample.thinned(2 + 4 * _SAMPLE * count // self.kind.rows).packed()

    def columns(self, at: Residuals) -> np.ndarray:
        assert self._columns is not None
        return self._columns.at(at)
