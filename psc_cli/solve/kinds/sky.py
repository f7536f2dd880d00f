"""`--refine sky`: the flux and spectrum of every component or pixel."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from psc_cli import log
from psc_cli.engines.adjoint import Adjoint, Projection
from psc_cli.engines.forward import ForwardModel, summed
from psc_cli.errors import UsageError
from psc_cli.execution import Pool
from psc_cli.sky.corrections import Corrected
from psc_cli.solutions.types import Learned
from psc_cli.solve.kinds.components import Components
from psc_cli.solve.kinds.protocol import Curvature, Derivatives, Directions, Point, Residuals, SharedKind
from psc_cli.solve.kinds.sky_blocks import Blocks, Sample, clusters, gram
from psc_cli.solve.prior import Prior

_BYTES_EACH = 6000  # for one component: its values in every remembered round, its directions and a small block
_LARGEST_BLOCK = 160
_BLOCK_ENTRIES = 1e6  # components times the size of a block, beyond which the blocks are made smaller
_REACH = 4.0  # resolution elements across which a block's components are joined
_SAMPLE = 6000  # rows
_SOURCES = 12  # the brightest blocks, whose spectra trade against the instrument
_ABSORBED = 0.015  # beam widths: the array's mean offset that a model made from the same data may have absorbed
_HALF_POWER_SLOPE = 2.8  # the relative change of flux at the half-power point, for an offset of one beam width
_SCALE = 1e-3  # how far the flux scale may stray
_FAINT_BEAM = 0.02


class _Recipe(NamedTuple):
    """The components of each bright source; and changes (2, size) that stand for an offset of all dishes."""

    sources: list[np.ndarray]
    gradients: np.ndarray


class SkyComponents(SharedKind):
    """Amplitudes (component, mode) in Jy; see `Components`.

    In each mode, a component's prior has three parts: a share of its own flux, a share of its neighbours', and a
    floor. The data size each, so a spectrum has only the freedom that its signal supports.

    Two gauges need care. Free gains cannot tell the flux scale in any of their `windows`, so that is held. An offset
    of all dishes that is fixed on the sky is nearly a gradient of the fluxes, and an imager's model has absorbed it;
    so that gradient stays loose, and only what the data and the offsets' own prior say of it counts.
    """

    name, is_large = "sky", True

    def __init__(self, forward: ForwardModel, windows: int, most: int | None = None) -> None:
        self.components = components = Components(forward, most or int(forward.pool.spare / 2 / _BYTES_EACH))
        if not len(components):
            raise UsageError("--refine sky needs a sky model from a file, with flux in Stokes I: give one with --sky")
        if components.left_out and not most:
            log.info(
                "refining the %d brightest components, and not the other %d: --memory allows no more",
                len(components),
                components.left_out,
            )
        self.modes, self.windows = components.spectrum.terms, windows
        self.size, self.rows = len(components) * self.modes, int(forward.ms.runs["count"].sum())
        self.adjoint = Adjoint(
            forward.refined(components.refinement(np.zeros(self.size))), self._units, len(components), components.modes
        )
        self._blocks: Blocks | None = None

    def _units(self, field: int) -> list:
        pieces = self.components.pieces(np.flatnonzero(self.components.seen(field)))
        return [(Corrected.unit(part), places) for part, places in pieces]

    def place(self, values: np.ndarray, errors: np.ndarray, point: Point) -> Point:
        return replace(point, refinement=replace(point.refinement, corrections=self.components.corrections(values)))

    def derivatives(self, model: ForwardModel, values: np.ndarray, field: int, recipe: Any) -> Derivatives:
        return _Derivatives(self, model, values, field, recipe)

    def is_batched(self, field: int) -> bool:
        return self.adjoint.is_gridded(field)

    def joined(self, surveys: list[np.ndarray]) -> np.ndarray:
        return np.concatenate(surveys)

    def curvature(self, survey: np.ndarray, values: np.ndarray, pool: Pool) -> Curvature:
        own, sample = self.components, Sample.unpacked(survey)
        if self._blocks is None:
            weights = np.bincount(sample.fields, sample.weights.sum(axis=1))
            self._response, self._slope = own.response({k: w / weights.sum() for k, w in enumerate(weights) if w})
            resolution = sample.resolution(float(np.median(own.nodes)))
            entries = min(_BLOCK_ENTRIES, pool.spare / 4 / 8 / len(own.nodes))
            members = clusters(own.vectors, _REACH * resolution, int(np.clip(entries / len(own), 2, _LARGEST_BLOCK)))
            self.prior = self._prior(resolution)
            self._find_gradients(own.flux)
        else:
            members, self._blocks.grams[:] = self._blocks.members, []

        def block(chosen: np.ndarray) -> np.ndarray:
            response = self._response[:, chosen]
            return (
                gram(own.vectors[chosen], own.ellipses[chosen], sample, own.nodes)
                * response[:, None]
                * response[..., None]
            )

        sample = sample.thinned(_SAMPLE)
        self._blocks = Blocks(members, list(pool.map(block, members)), own.modes(own.nodes))
        scales = self._spectral_changes(self._flux(values))[:, : self.windows]
        self._scale_gauges = self._blocks.applied(scales)
        self._scale_power = np.maximum((scales * self._scale_gauges).sum(axis=0), 1e-300)
        return self._blocks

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
        absorbed = _ABSORBED
        if self.components.forward.model.sky_flux == "intrinsic":  # a catalogue that proves right has absorbed nothing
            absorbed = min(absorbed, float(np.linalg.norm(self.prior.sizes[:2, 0])) / _HALF_POWER_SLOPE)
        self.prior.loose = self._gradients * absorbed
        allowed = np.maximum(_SCALE, (scale * self._scale_power) ** -0.5)
        self.prior.gauges = self._scale_gauges / self._scale_power / allowed

    def _flux(self, values: np.ndarray) -> np.ndarray:
        """The refined spectra (node, component)."""
        own = self.components
        return own.flux + own.modes(own.nodes) @ values.reshape(len(own), -1).T

    def _fitted(self, spectra: np.ndarray) -> np.ndarray:
        """The amplitudes that come closest to `spectra` (node, component), as the array sees them."""
        modes, weights = self.components.modes(self.components.nodes), self._response**2 + 1e-8
        normal = np.einsum("fc,fj,fk->cjk", weights, modes, modes, optimize=True)
        normal += 1e-12 * np.trace(normal, axis1=1, axis2=2)[:, None, None] * np.eye(self.modes)
        return np.linalg.solve(normal, ((weights * spectra).T @ modes)[..., None]).ravel()

    def _spectral_changes(self, flux: np.ndarray) -> np.ndarray:
        """(size, mode): the changes that multiply the whole sky by each mode."""
        return np.stack(
            [self._fitted(flux * mode[:, None]) for mode in self.components.modes(self.components.nodes).T], axis=1
        )

    def directions(self, values: np.ndarray) -> Directions:
        """Each mode of each bright source and of all the rest, and the two gradients."""
        assert self._blocks is not None
        flux, members = self._flux(values), self._blocks.members
        self._find_gradients(flux)
        apparent = (flux * self._response).mean(axis=0)
        sources = [members[k] for k in np.argsort([-abs(apparent[own].sum()) for own in members])[:_SOURCES]]
        owner = np.full(len(self.components), len(sources))
        for number, chosen in enumerate(sources):
            owner[chosen] = number
        columns = np.repeat(owner, self.modes)[:, None] * self.modes + np.arange(self.modes)
        entries = self._spectral_changes(flux).ravel(), columns.ravel(), np.arange(self.size + 1) * self.modes
        spectra = sparse.csr_array(entries, (self.size, (len(sources) + 1) * self.modes))
        vectors = sparse.hstack([spectra, sparse.csr_array(self._gradients)], format="csr")
        return Directions(vectors, _Recipe(sources, self._gradients.T))

    def learned(self) -> list[Learned]:
        own, nearby, floor = self.prior.sizes[:, 0].tolist()
        return [
            Learned(self.name, "own flux", 100 * own, "%"),
            Learned(self.name, "neighbours' flux", 100 * nearby, "%"),
            Learned(self.name, "floor", 1e3 * floor * float(self.prior.shapes[2].min()), "mJy"),
        ]


class _Derivatives(Derivatives):
    def __init__(self, kind: SkyComponents, model: ForwardModel, values: np.ndarray, field: int, recipe: Any) -> None:
        self.kind, self.model, self.projection = kind, model, Projection(kind.adjoint, field)
        own, seen = kind.components, kind.components.seen(field)
        self.sources, self.gradients = [], []
        for chosen in recipe.sources if recipe else ():
            pieces = own.pieces(chosen[seen[chosen]], model.refinement.corrections)
            self.sources.append(model.engines(model.fields[field], [part for part, _ in pieces]))
        for gradient in recipe.gradients if recipe else ():
            self.gradients.append(
                model.refined(replace(model.refinement, corrections=own.corrections(values + gradient)))
            )

    def slope(self, at: Residuals) -> np.ndarray:
        return self.projection.add(at.chunk, at.view._replace(derivatives=False), at.weighted).T.ravel()

    def finish(self) -> np.ndarray:
        for model in self.gradients:
            model.release()
        return self.projection.finish().T.ravel()

    def survey(self, at: Residuals) -> np.ndarray:
        own, view, axes = self.kind.components, at.view, at.chunk.field.phase_axes
        weights = at.weight.sum(axis=1, dtype=float) @ np.eye(len(own.nodes))[own.node_of(view.frequencies)]
        delay, drift = (np.column_stack([rows @ axes, rows[:, 2]]) for rows in (view.rows.delay, view.rows.drift))
        count, width = len(weights), view.widths.mean()
        sample = Sample(delay, drift * bool(width), weights, np.full(count, at.chunk.field.id), np.full(count, width))
        return sample.thinned(2 + 4 * _SAMPLE * count // self.kind.rows).packed()

    def columns(self, at: Residuals) -> np.ndarray:
        view, value = at.view._replace(derivatives=False), at.model[:, :, 0]
        sources = [summed(terms[at.chunk.band.id], view)[:, :, 0] for terms in self.sources]
        modes = self.kind.components.modes(view.frequencies).astype(np.float32)
        spectra = np.stack([*sources, value - sum(sources)], axis=-1)[..., None] * modes[:, None]
        changed = [model.predict(at.chunk, view.dish, correlations=view.correlations) for model in self.gradients]
        return np.concatenate(
            [spectra.reshape(*value.shape, -1), *((own[:, :, 0] - value)[..., None] for own in changed)], axis=-1
        )
