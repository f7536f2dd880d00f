"""What errors of the antennas' responses do on the sample, with the sky lumped into a few patches.

Such errors are smooth across a source, so one value at a patch's centre serves all its components. Each bright source
is a patch, and the faint sky joins its nearest. The normal matrix only steers the fit, so that is accurate enough. The
gradient is taken on all the data and every component.
"""

from dataclasses import dataclass

import numpy as np

from psc_cli.beams import aperture_errors
from psc_cli.beams.aperture_errors import AperturePose
from psc_cli.engines.apparent import SOFT_FLOOR
from psc_cli.engines.direct import DirectEngine, PreparedView
from psc_cli.engines.protocol import ResponseGradient, View, aim
from psc_cli.engines.responses import BRIGHTNESS, KEPT_MODES, MODES, SOURCES, Responses
from psc_cli.kernels.simd import LANES, aligned, pad
from psc_cli.ms.dataset import Chunk
from psc_cli.sky.corrections import Corrected
from psc_cli.solve.joint.components import band_at
from psc_cli.solve.joint.model import ComponentSum, JointModel
from psc_cli.solve.joint.patch_kernel import add_patch_changes, add_patch_gradient

PATCHES = 3 * LANES
_RADIUS = 0.05  # beam widths, across which a far field changes by about a tenth


@dataclass(frozen=True)
class PatchPiece:
    """The patches on one piece of the sample. See `patch_kernel` for the first arrays.

    hands: (correlation,). pose: that of the apertures, if they have errors.
    fields: complex64 (channel, field, patch), their `far_fields`.
    keeping: complex64 (channel, mode, patch). ln(voltage) changes by Re(conj(keeping) c) to keep the apparent flux.
    sources: float32 (source, patch), 1 where the patch is that source.
    factors: float32 (channel, correlation, patch), by which a source's variation and polarisation scale a voltage.
    """

    chunk: Chunk
    unbeamed: np.ndarray
    responses: np.ndarray
    hands: np.ndarray
    pose: AperturePose | None
    fields: np.ndarray
    keeping: np.ndarray
    sources: np.ndarray
    factors: np.ndarray

    def add_change(self, coefficients: dict[str, np.ndarray], out: np.ndarray) -> None:
        """Add what a `ModelChange.responses` does to the visibilities."""
        added = np.zeros(self.responses[..., 0, :].shape, np.complex64)
        relative = np.zeros(self.factors.shape, np.float32)
        if self.pose and {MODES, KEPT_MODES} & set(coefficients):
            amounts = np.asarray(coefficients.get(MODES, 0) + coefficients.get(KEPT_MODES, 0))
            added += _combined(self.pose.to_fields(amounts)[:, :, self.hands], self.fields)
        if KEPT_MODES in coefficients:
            relative += (coefficients[KEPT_MODES][0][:, self.hands] @ self.keeping.conj()).real
        if SOURCES in coefficients:
            added += _combined(coefficients[SOURCES][:, :, self.hands], self.sources[None])
        if BRIGHTNESS in coefficients:
            relative += coefficients[BRIGHTNESS][0][:, self.hands].real @ self.sources
        changes = _parts(added * self.factors)
        changes += relative[:, :, None] * self.responses
        add_patch_changes(self.chunk.antenna1, self.chunk.antenna2, self.unbeamed, self.responses, changes, out)

    def gradients(self, weighted: np.ndarray) -> list[ResponseGradient]:
        """The adjoint of `add_change`."""
        parts = aligned(self.responses.shape)
        parts[:] = 0
        add_patch_gradient(self.chunk.antenna1, self.chunk.antenna2, self.unbeamed, self.responses, weighted, parts)
        added = _complex(parts) * self.factors
        relative = (parts * self.responses).sum(axis=(0, 3))[None]
        by_family = {
            SOURCES: self._by_hand(_combined(added, self.sources.T[None])),
            BRIGHTNESS: self._by_hand(relative @ self.sources.T),
        }
        if self.pose:
            by_family[MODES] = self.pose.to_modes(self._by_hand(_combined(added, self.fields.mT)))
            kept = self._by_hand(relative @ self.keeping.mT)
            by_family[KEPT_MODES] = by_family[MODES].sum(axis=0, keepdims=True) + kept
        return [ResponseGradient(family, 0, self.chunk.frequencies, values) for family, values in by_family.items()]

    def _by_hand(self, values: np.ndarray) -> np.ndarray:
        """From (antenna, channel, correlation, n) to (antenna, channel, hand, n)."""
        out = np.zeros((*values.shape[:2], 2, values.shape[3]), values.dtype)
        out[:, :, self.hands] = values
        return out

    def patterns(self) -> np.ndarray:
        """The MODES and then the SOURCES: complex64 (antenna, channel, correlation, patch, field)."""
        modes = len(aperture_errors.MODES)
        patterns = np.zeros((*self.responses[..., 0, :].shape, modes + len(self.sources)), np.complex64)
        if self.pose:
            for mode, unit in enumerate(np.eye(modes, dtype=np.complex64)):
                patterns[..., mode] = _combined(self.pose.to_fields(unit[None])[:, :, self.hands], self.fields)
        patterns[..., modes:] = self.sources.T
        return patterns * self.factors[..., None]

    def derivatives(self, antenna: int, rows: np.ndarray, is_second: np.ndarray) -> np.ndarray:
        """For the `antenna`'s response towards each patch: complex (channel, correlation, row, patch).

        They are those of its `rows`' visibilities, conjugated where it `is_second`.
        """
        others = self.chunk.antenna1[rows] + self.chunk.antenna2[rows] - antenna
        unbeamed = _complex(self.unbeamed[rows])
        unbeamed[is_second] = unbeamed[is_second].conj()
        return np.ascontiguousarray(
            (unbeamed[:, :, None] * _complex(self.responses[others]).conj()).transpose(1, 2, 0, 3)
        )


def _complex(parts: np.ndarray) -> np.ndarray:
    """From float32 (..., part, patch)."""
    values = np.empty(parts[..., 0, :].shape, np.complex64)
    values.real = parts[..., 0, :]
    values.imag = parts[..., 1, :]
    return values


def _parts(values: np.ndarray) -> np.ndarray:
    return pad(np.stack([values.real, values.imag], axis=-2), np.float32)


def _combined(values: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """`values` (antenna, channel, correlation, n) times `matrices` (channel or 1, n, k)."""
    by_channel = values.swapaxes(0, 1).astype(np.complex64, order="C")
    products = by_channel.reshape(len(by_channel), -1, values.shape[-1]) @ matrices.astype(np.complex64)
    return products.reshape(*by_channel.shape[:3], -1).swapaxes(0, 1)


class SkyPatches:
    """Those of one `field` of a `model`. Each has the direction of its brightest component."""

    def __init__(self, model: JointModel, field: int) -> None:
        components = model.components
        forward = model.forward
        own_field = forward.fields[field]
        middle = np.median(np.unique(forward.ms.selected_frequencies), keepdims=True)
        beam = forward.beams[band_at(forward, middle[0])]
        seen = np.flatnonzero(components.seen(field))
        vectors = components.vectors[seen]
        self._power = np.ones(len(components))
        self._power[seen] = forward.mean_beam(own_field, beam).power(vectors, middle)[0] + SOFT_FLOOR
        apparent = np.abs(components.flux(middle)[0, seen])
        if forward.model.sky_flux == "intrinsic":
            apparent *= self._power[seen]

        lm = aim(vectors, own_field)[1][:, : len(seen)]
        bright = forward.refinement.bright
        sources = bright.sources.owners(own_field.pointing_axes, lm) if bright else np.full(len(seen), -1)
        owners, centres = _lumped(lm, apparent, sources, _RADIUS * beam.fwhm(middle[0]))
        self._centres = seen[centres]
        self._lm = pad(lm[:, centres], np.float32)
        self._sources = pad(sources[centres] == np.arange(len(bright.sources) if bright else 0)[:, None], np.float32)
        self._engines = [
            (patch, numbers, DirectEngine(Corrected.unit(part), own_field, [0]))
            for patch in range(len(centres))
            for part, numbers in components.pieces(seen[owners == patch])
        ]

    def piece(self, chunk: Chunk, view: View, hands: np.ndarray, components: ComponentSum) -> PatchPiece:
        """For a piece of the sample with that `view`. The `components` must be all of them."""
        frequencies = view.frequencies
        count = len(self._centres)
        flux = np.zeros((len(frequencies), len(self._power)), np.float32)
        is_beamed = np.zeros(len(self._power), bool)
        keeping = np.zeros((len(frequencies), len(aperture_errors.MODES), self._lm.shape[1]), np.complex64)
        for route in components.routes(chunk):
            flux[:, route.numbers] = route.fluxes(frequencies)
            is_beamed[route.numbers] = route.side.beamed
            if view.beam.errors and route.side.beamed:
                _, patches, in_route = np.intersect1d(self._centres, route.numbers, return_indices=True)
                keeping[..., patches] = route.keeping(frequencies, in_route) / 2

        # In a wide patch, each component gets the flux with which it would look as bright at the centre.
        power = np.where(is_beamed, self._power, 1)
        plain = PreparedView(view.unbeamed()._replace(sources=None, correlations=view.correlations[:1]))
        unbeamed = np.zeros((count, len(chunk.rows), 1, 1, len(frequencies)), np.complex64)
        for patch, numbers, engine in self._engines:
            moved = power[numbers] / power[self._centres[patch]]
            if self._sources[:, patch].any():
                moved[is_beamed[numbers] == is_beamed[self._centres[patch]]] = 1
            engine.add_fluxes(plain, flux[:, numbers] * moved, unbeamed[patch])

        is_inside = pad(is_beamed[self._centres], np.float32) > 0
        responses = np.where(is_inside, self._responses(view, hands), self._responses(view.unbeamed(), hands))
        turn = view.turns()[0]
        pose = view.poses([slice(None)])[0][0]
        fields = np.zeros(0, np.complex64)
        if pose.apertures:
            x, y = turn @ self._lm
            by_kind = [fields for _, fields in view.beam.aperture_fields(x, y, pose)]
            fields = np.where(is_inside, np.tensordot(view.beam.fractions, by_kind, 1), 0).astype(np.complex64)
        factors = Responses(view.beam, view.sources, 0, turn, self._lm).factors(frequencies)[:, hands]
        by_row = _parts(np.moveaxis(unbeamed[:, :, 0, 0], 0, -1))
        return PatchPiece(
            chunk, by_row, pad(responses, np.float32), hands, pose.apertures, fields, keeping, self._sources, factors
        )

    def _responses(self, view: View, hands: np.ndarray) -> np.ndarray:
        """Towards the centres, without the screens."""
        pose = view.poses([slice(None)])[0][0].complex_in_both_hands()
        beams = Responses(view.beam, view.sources, 0, view.turns()[0], self._lm).sample(pose, derivatives=False)
        responses = np.zeros((len(beams), len(view.frequencies), len(hands), *beams.shape[4:]), np.float32)
        responses[view.beam.members] = beams[view.beam.members][:, :, hands, 0]
        return responses


def _lumped(lm: np.ndarray, flux: np.ndarray, sources: np.ndarray, radius: float) -> tuple[np.ndarray, np.ndarray]:
    """Each component's patch, and each patch's brightest component. `sources` is each one's bright source, or -1."""
    owners = np.full(len(flux), -1)
    centres: list[int] = []
    for source in np.unique(sources[sources >= 0]):
        owners[sources == source] = len(centres)
        centres.append(int(np.argmax(np.where(sources == source, flux, -1))))
    first = len(centres)
    while len(centres) < PATCHES and (owners < 0).any():
        centre = int(np.argmax(np.where(owners < 0, flux, -1)))
        owners[(owners < 0) & (np.hypot(*(lm - lm[:, [centre]])) <= radius)] = len(centres)
        centres.append(centre)
    if (owners < 0).any():
        distances = np.hypot(*(lm[:, owners < 0, None] - lm[:, None, centres[first:]]))
        owners[owners < 0] = first + distances.argmin(axis=1)
    return owners, np.array(centres, int)
