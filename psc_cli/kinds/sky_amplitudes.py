"""The parameters of `--refine sky`: their derivative, their prior and gauges, and the directions that are soft."""

from dataclasses import replace
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from psc_cli import log
from psc_cli.engines.protocol import baselines
from psc_cli.errors import UsageError
from psc_cli.kinds.sky_blocks import BaselineSample, NeighbourBlocks, clusters, products, rows_needed
from psc_cli.kinds.sky_groups import SkyGroups, split_columns
from psc_cli.kinds.sky_spectra import SpectralModes, array_response, middle_fwhm, null_doubt
from psc_cli.sky.corrections import Corrections
from psc_cli.solutions.types import Learned, Solutions
from psc_cli.solve.joint.jacobian import Columns, FactoredColumns, Jacobian, JacobianPiece
from psc_cli.solve.joint.model import ComponentSum, ModelChange, ModelGradient
from psc_cli.solve.joint.parameters import ABSORBED, Place, Point, Setting
from psc_cli.solve.joint.prior import Prior
from psc_cli.solve.joint.subspace import StructuredParameters, Subspace
from psc_cli.solve.refitting import BYTES_EACH, DEFAULT_BYTES, most_in_memory

_REACH = 4.0  # resolution elements across which a block's components are joined
_LARGEST_BLOCK = 160
_NEIGHBOURS = 64  # whose flux counts towards a component's prior
_SOURCES = 12  # the brightest blocks, whose spectra and positions trade against the instrument
_HALF_POWER_SLOPE = 2.8  # the relative change of flux at the half-power point, for an offset of one beam width
_FALSE_SIGNAL = 2.0  # the factor by which a refit under a wrong beam may add to the offset that a model hides
_SHIFT = 0.01  # of a resolution element: so small a shift that the prior allows it wherever the components can make it
_FAINT_BEAM = 0.02
_FIRST_SIZES = [0.1, 0.01, 0.1]  # of the prior's three parts
_WIDEST_SIZES = [0.5, 0.2, 2.0]


class _Pattern(NamedTuple):
    """A change of all `amplitudes` (size,), made apart in each of the `sources` and in each sky's rest.

    sources: the numbers of each one's components. modes: by how many of the first modes each change is multiplied.
    """

    amplitudes: np.ndarray
    sources: list[np.ndarray]
    modes: int

    def owners(self, groups: SkyGroups) -> np.ndarray:
        """The source of each component. The skies' rests come last."""
        owners = groups.skies + len(self.sources)
        for number, members in enumerate(self.sources):
            owners[members] = number
        return owners

    def vectors(self, changes: np.ndarray, groups: SkyGroups) -> Any:
        """Sparse (size, source and mode), from `changes` (size, every mode): the amplitudes times each mode."""
        return split_columns(changes[:, : self.modes], self.owners(groups), len(self.sources) + groups.sky_count)


class SkyAmplitudes(StructuredParameters):
    """Amplitudes (component, mode) in Jy; see `SpectralModes`.

    In each mode, a component's prior has three parts: a fraction of its own flux, a fraction of its neighbours', and a
    floor. The data size each, so a spectrum has only the freedom that its signal supports.

    The gauges need care. In each gain window, free gains can tell neither the flux scale nor the position of the whole
    field, so both are held. An offset of all dishes that is fixed on the sky is nearly a gradient of the fluxes, and
    an imager's model has absorbed it; `beam_shift` deals with that.
    In a mosaic, each of the `SkyGroups` has a scale and a position.
    """

    name = "sky"

    def __init__(self, setting: Setting) -> None:
        self._components = components = setting.components
        self._forward = forward = components.forward
        if not len(components):
            raise UsageError("--refine sky needs a sky model from a file, with flux in Stokes I: give one with --sky")
        forward.pool.memory.hold(self, BYTES_EACH * len(components))
        self._modes = SpectralModes(forward)
        self._has_sidelobes = forward.model.sky_flux == "apparent" and bool(setting.refined & {"apertures", "sources"})
        self.size = len(components) * self._modes.count
        windows = {(window.low, window.high) for interval in setting.intervals for window in interval.gain_windows}
        self._scale_modes = min(len(windows), self._modes.count) if setting.layout.free else 0
        self._has_delays = "delays" in setting.refined  # in each window, they move the field in one more mode
        self._position_modes = min((2 if self._has_delays else 1) * self._scale_modes, self._modes.count)
        unchanged = Corrections(self._modes.legendre, components.parts, components.members, np.zeros(0), np.zeros(0))
        self._corrections = replace(unchanged, checksum=unchanged.places(forward.sky.parts))
        self._members: list[np.ndarray] = []  # of each block, once the resolution is known

    def _by_component(self, amplitudes: np.ndarray) -> np.ndarray:
        return amplitudes.reshape(len(self._components), self._modes.count)

    def _spectra(self, amplitudes: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
        """(frequency, component)."""
        return self._modes(frequencies) @ self._by_component(amplitudes).T

    def place(self, values: np.ndarray, errors: np.ndarray, point: Point) -> Point:
        corrections = replace(self._corrections, coefficients=self._modes.mixing @ self._by_component(values).T)
        refinement = replace(point.refinement, corrections=corrections)
        absorbed = max(self.absorbed(), self._imitated_offset()) if self._members else 0.0
        return replace(point, refinement=refinement, absorbed=absorbed)

    def change(self, step: np.ndarray, at: Place) -> ModelChange:
        return ModelChange(flux=self._spectra(step, at.view.frequencies))

    def gradient(self, gradient: ModelGradient, at: Place) -> np.ndarray:
        amplitudes = self._by_component(np.zeros(self.size))
        for frequencies, members, values in gradient.flux:
            amplitudes[members] += values.T @ self._modes(frequencies)
        return amplitudes.ravel()

    def start(self, earlier: Solutions) -> np.ndarray:
        """Components that had no corrections get zeros."""
        amplitudes = self._by_component(np.zeros(self.size))
        corrections = earlier.refinement and earlier.refinement.corrections
        if corrections:
            keys = [listed.parts.astype(np.int64) << 32 | listed.members for listed in (self._corrections, corrections)]
            _, ours, theirs = np.intersect1d(*keys, return_indices=True)
            amplitudes[ours] = np.linalg.solve(self._modes.mixing, corrections.coefficients[:, theirs]).T
        return amplitudes.ravel()

    def subspace(self, jacobian: Jacobian) -> Subspace:
        """The flux and position of each bright source and of each rest, the two gradients, and any distortions."""
        sample = self._baseline_sample(jacobian)
        if not self._members:
            self._survey(sample)
        samples = self._groups.samples(sample)
        nodes = self._modes.nodes
        flux = self._components.flux(nodes) + self._spectra(jacobian.state.values[self.name], nodes)
        blocks, shift_gradients = self._blocks(samples, flux, jacobian)
        flux_gradients = [self._fitted(flux * gradient) for gradient in self._beam_gradient]
        self._set_gauges(blocks, samples, flux, shift_gradients)
        solve = blocks.factorised(self.prior.variances)[0]

        shift_gradients = shift_gradients * (_SHIFT * self._resolution * 2 * np.pi * np.median(nodes))
        if next(iter(self._forward.beams.values())).screen_terms:
            shift_gradients = np.concatenate([shift_gradients, self._distortions(shift_gradients)])
        shifts = solve(np.einsum("afc,fk->cka", shift_gradients, self._modes(nodes)).reshape(self.size, -1)).T
        patterns = self._source_patterns(flux, shifts[:2])
        patterns += [_Pattern(change, [], 1) for change in (*flux_gradients, *shifts[2:])]
        vectors = [
            pattern.vectors(self._times_modes(self._spectra(pattern.amplitudes, nodes)), self._groups)
            for pattern in patterns
        ]
        directions = sparse.hstack(vectors, format="csr")
        columns = self._columns(patterns, jacobian)
        return Subspace(directions, columns, blocks)

    def _baseline_sample(self, jacobian: Jacobian) -> BaselineSample:
        forward = self._forward
        samples = []
        for interval, cells, cell_weights, scale in jacobian.surveyed:
            field = forward.fields[interval.field]
            bands = [forward.ms.metadata.bands[number] for number in cells.bands]
            to_nodes = [
                self._modes.node_fractions(band.frequencies[first : last + 1])
                for band, first, last in zip(bands, cells.first, cells.last, strict=True)
            ]
            weights = scale * cell_weights.weight.sum(axis=2).reshape(-1, len(bands)) @ np.array(to_nodes)
            delay, drift = baselines(cell_weights.uvw.reshape(-1, 3), cell_weights.durations.ravel(), field)
            width = np.mean([band.widths.mean() for band in bands])
            if not forward.model.smearing:
                drift[:] = 0
                width = 0.0
            delay, drift = (np.column_stack([rows @ field.phase_axes, rows[:, 2]]) for rows in (delay, drift))
            samples.append((delay, drift, weights, np.full(len(delay), field.id), np.full(len(delay), width)))
        return BaselineSample(*map(np.concatenate, zip(*samples, strict=True)))

    def _survey(self, sample: BaselineSample) -> None:
        """From the first weights: how the array sees the components, which of them are neighbours, and their prior."""
        components = self._components
        nodes = self._modes.nodes
        if components.left_out:
            is_cramped = len(components) == most_in_memory(self._forward.pool.memory)
            remedy = "; more --memory would allow more" if is_cramped else ""
            log.info(
                "refining the %d brightest components, and not the other %d%s",
                len(components),
                components.left_out,
                remedy,
            )
        self._groups = groups = SkyGroups(components, sample)
        self._response, self._beam_gradient = array_response(components, nodes, groups.fractions)
        self._resolution = sample.resolution(float(np.median(nodes)))
        reach = _REACH * self._resolution
        self._members = self._neighbours(reach)

        flux = np.sqrt(((components.flux(nodes) * self._response) ** 2).mean(axis=0))
        ranks = list(range(1, _NEIGHBOURS + 1))
        nearby = np.zeros(len(components))
        for members in groups.members:
            vectors = components.vectors[members]
            distances, others = KDTree(vectors).query(vectors, ranks, distance_upper_bound=reach)
            falloff = 1 + (distances / self._resolution) ** 2
            nearby[members] = (np.append(flux[members], 0)[others] / falloff).sum(axis=1)
        floor = np.full(len(components), max(float(np.median(flux)), 1e-30))
        beam = np.sqrt((self._response**2).mean(axis=0)).clip(_FAINT_BEAM)
        count = self._modes.count
        if self._has_sidelobes:
            doubt = null_doubt(components, nodes, groups.fractions)
            flux *= doubt
            nearby *= doubt
        shapes = np.repeat(np.array([flux, nearby, floor]) / beam, count, axis=1)
        sizes = np.outer(_FIRST_SIZES, np.ones(count))
        none = np.zeros((self.size, 0))
        self.prior = Prior(shapes, np.arange(self.size) % count, sizes, np.array(_WIDEST_SIZES)[:, None], none)

        # Weighted least squares (component, mode, node), from a spectrum to its amplitudes.
        weighted = (self._response**2 + 1e-8).T[:, None] * self._modes(nodes).T
        normal = weighted @ self._modes(nodes)
        normal += 1e-12 * np.trace(normal, axis1=1, axis2=2)[:, None, None] * np.eye(count)
        self._fitting = np.linalg.solve(normal, weighted)

    def _neighbours(self, reach: float) -> list[np.ndarray]:
        """The members of each block. They are made smaller until their matrices and factors fit in memory."""
        room = self._forward.model.refit_bytes or DEFAULT_BYTES
        pair_bytes = 8 * (len(self._modes.nodes) + self._modes.count**2)
        largest = _LARGEST_BLOCK
        while True:
            members = [
                group[block]
                for group in self._groups.members
                for block in clusters(self._components.vectors[group], reach, largest)
            ]
            size = pair_bytes * sum(len(block) ** 2 for block in members)
            if size <= room or largest == 1:
                self._forward.pool.memory.hold(self, size)
                return members
            largest //= 2

    def _fitted(self, spectra: np.ndarray) -> np.ndarray:
        """The amplitudes that come closest to `spectra` (node, component), as the array sees them."""
        return np.einsum("ckf,fc->ck", self._fitting, spectra).ravel()

    def _times_modes(self, spectra: np.ndarray) -> np.ndarray:
        """The amplitudes (size, mode) of `spectra` multiplied by each mode."""
        return np.stack([self._fitted(spectra * mode[:, None]) for mode in self._modes(self._modes.nodes).T], axis=1)

    def _blocks(
        self, samples: list[BaselineSample], flux: np.ndarray, jacobian: Jacobian
    ) -> tuple[NeighbourBlocks, np.ndarray]:
        """The blocks, and the gradient (axis, node, component) that a shift of the sky east or north would cause."""
        components = self._components
        # Most blocks are small, and need the same.
        thinned = lru_cache(8)(lambda group, rows: samples[group].thinned(rows))
        shift_gradients = np.zeros((2, *flux.shape))

        def block(members: np.ndarray) -> np.ndarray:
            group = int(self._groups.owners[members[0]])
            response = self._response[:, members]
            gram, shifts = products(
                components.vectors[members],
                components.ellipses[members],
                flux[:, members] * response,
                self._groups.shares(members),
                self._groups.phase_axes[group],
                thinned(group, rows_needed(len(members))),
                self._modes.nodes,
            )
            shift_gradients[..., members] = shifts * response
            return gram * response[:, None] * response[..., None]

        grams = list(jacobian.pool.map(block, self._members))
        return NeighbourBlocks(self._members, grams, self._modes.moments, jacobian.pool), shift_gradients

    def absorbed(self) -> float:
        """How much of the array's mean offset the fluxes may hide, in beam widths. An exact catalogue hides none."""
        absorbed = ABSORBED
        if self._forward.model.sky_flux == "intrinsic" and self._members:
            absorbed = min(absorbed, self._imitated_offset())
        return _FALSE_SIGNAL * absorbed

    def _imitated_offset(self) -> float:
        """In beam widths, the offset that would change the fluxes by as much as their prior says."""
        return float(np.linalg.norm(self.prior.sizes[:2, 0])) / _HALF_POWER_SLOPE

    def _set_gauges(
        self, blocks: NeighbourBlocks, samples: list[BaselineSample], flux: np.ndarray, shift_gradients: np.ndarray
    ) -> None:
        """Hold each group's flux scale and position, in as many modes as the gains can change them."""
        scalings = self._times_modes(flux)[:, : self._position_modes]
        modes = self._modes(self._modes.nodes)
        shifts = np.einsum("afc,fk,fw->ckaw", shift_gradients, modes, modes[:, : self._position_modes])
        shifts = shifts.reshape(self.size, 2, self._position_modes)
        squared_delays = [
            sample.mean_squared_delays(axes) for sample, axes in zip(samples, self._groups.phase_axes, strict=True)
        ]
        rates = 2 * np.pi * np.median(self._modes.nodes) * self._resolution * np.maximum(squared_delays, 1e-300)
        self.prior.gauges = self._groups.gauges(scalings, blocks.applied(scalings), shifts, rates, self._scale_modes)

    def _distortions(self, shift_gradients: np.ndarray) -> np.ndarray:
        """Four more such gradients, for shifts that grow across the field and fall with frequency.

        That is what phase screens do if their slopes are proportional to the antennas' positions.
        """
        nodes = self._modes.nodes
        axes = self._groups.pointing_axes[self._groups.owners]
        places = np.einsum("cax,cx->ac", axes, self._components.vectors)
        growth = (places / middle_fwhm(self._forward, nodes))[:, None] * (np.median(nodes) / nodes)[:, None]
        return (shift_gradients[:, None] * growth).reshape(4, *shift_gradients.shape[1:])

    def _source_patterns(self, flux: np.ndarray, shifts: np.ndarray) -> list[_Pattern]:
        """Those that scale each bright source, and that make the `shifts` (axis, size) in it."""
        apparent = (flux * self._response).mean(axis=0)
        candidates = [subset for members in self._members for subset in self._groups.by_sky(members)]
        brightest = np.argsort([-abs(apparent[members].sum()) for members in candidates])[:_SOURCES]
        sources = [candidates[k] for k in brightest]
        movable = [members for members in sources if len(members) > 1]
        count = self._modes.count
        scale_modes = count if self._modes.is_complete else count - max(count // 2, 1) + 1
        shift_modes = min(scale_modes, max(2, self._position_modes))
        if self._has_delays:
            shift_modes = max(shift_modes, self._position_modes)
        moves = [_Pattern(self._smooth(shift, max(scale_modes, shift_modes)), movable, shift_modes) for shift in shifts]
        return [_Pattern(self._smooth(self._fitted(flux), scale_modes), sources, scale_modes), *moves]

    def _smooth(self, amplitudes: np.ndarray, modes: int) -> np.ndarray:
        """The `amplitudes` (size,) cut to such a degree that, times any of the first `modes`, they are a sum of modes.

        They always are if there is a mode for each channel.
        """
        if self._modes.is_complete:
            return amplitudes
        kept = np.arange(self._modes.count) <= self._modes.count - modes
        return np.where(kept, self._by_component(amplitudes), 0).ravel()

    def _columns(self, patterns: list[_Pattern], jacobian: Jacobian) -> Columns:
        """Each source of a pattern is summed once, for all of its modes."""

        @cache
        def summing(members: bytes) -> ComponentSum:
            """Most of the sky is summed fastest as all of it, whose beams the sample may have kept."""
            numbers = np.frombuffer(members, np.intp)
            return jacobian.components if 2 * len(numbers) > len(self._components) else jacobian.model.exact(numbers)

        sources = []
        for pattern in patterns:
            owners = pattern.owners(self._groups)
            for source in range(len(pattern.sources) + self._groups.sky_count):
                is_own = owners == source
                amplitudes = np.where(is_own[:, None], self._by_component(pattern.amplitudes), 0)
                sources.append((summing(np.flatnonzero(is_own).tobytes()), amplitudes, pattern.modes))
        counts = [count for _, _, count in sources]
        places = np.repeat(np.arange(len(sources)), counts)
        modes = np.concatenate([np.arange(count) for count in counts])

        def columns(piece: JacobianPiece) -> FactoredColumns:
            spectra = self._modes(piece.at.view.frequencies)
            base = [source_sum.changed(piece.views, spectra @ amplitudes.T) for source_sum, amplitudes, _ in sources]
            return FactoredColumns(np.stack(base, axis=-1), places, spectra[:, modes])

        return columns

    def learned(self) -> list[Learned]:
        relative, nearby, floor = self.prior.sizes[:, 0].tolist()
        return [
            Learned(self.name, "own flux", 100 * relative, "%"),
            Learned(self.name, "neighbours' flux", 100 * nearby, "%"),
            Learned(self.name, "floor", 1e3 * floor * float(self.prior.shapes[2].min()), "mJy"),
        ]
