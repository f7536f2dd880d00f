"""The components of a sky model that are refitted, in one numbering, and how the array sees them."""

from functools import cached_property

import numpy as np

from psc_cli.engines.aproject.raster import strengths
from psc_cli.engines.forward import ForwardModel
from psc_cli.sky.corrections import Corrections, Legendre
from psc_cli.sky.model import Part
from psc_cli.sky.refinement import Refinement

_MODES = 8
_NODES = 12
_STEP = 0.01  # of the beam's width, for the gradient of the mean beam
_NULL = 0.01  # keeps the gradient of the logarithm of the mean beam finite


class Components:
    """The `most` brightest components that have Stokes I; component k is `members[k]` of part `parts[k]`.

    A change of spectrum is a polynomial of `spectrum.terms` modes, which are orthonormal over the channels: mode j is
    `spectrum(frequencies) @ mixing[:, j]`. `nodes` are a few frequencies that stand for all the channels,
    and `moments` is as in `Blocks`.
    """

    def __init__(self, forward: ForwardModel, most: int) -> None:
        self.forward, channels = forward, np.unique(forward.ms.selected_frequencies)
        groups = np.array_split(channels, min(_NODES, len(channels)))
        self.nodes, self._starts = np.array([own.mean() for own in groups]), [own[0] for own in groups[1:]]
        edges = np.array([forward.ms.selected_edges(band) for band in forward.ms.bands])
        self.spectrum = Legendre(min(_MODES, len(channels)), float(edges.min()), float(edges.max()))
        triangle = np.linalg.qr(self.spectrum(channels) / np.sqrt(len(channels))).R
        # Over windows far apart, the high polynomials are told apart only by huge coefficients.
        usable = int(np.cumprod(np.abs(np.diag(triangle)) > 1e-4).sum())
        self.spectrum = Legendre(usable, self.spectrum.low, self.spectrum.high)
        self.mixing = np.linalg.inv(triangle[:usable, :usable] * np.sign(np.diag(triangle))[:usable, None])
        self.moments = np.array([self.modes(own).T @ self.modes(own) / len(own) for own in groups])
        rows = [np.zeros((0, 3))]
        for number, part in enumerate(forward.sky.parts):
            if number >= forward.sky.fixed and len(members := np.flatnonzero(part.shines(0))):
                rows.append(np.column_stack([0 * members + number, members, strengths(part, 0, channels)[members]]))
        table = np.concatenate(rows)
        self.left_out = max(0, len(table) - most)
        self.parts, self.members = table[np.sort(np.argsort(-table[:, 2], kind="stable")[:most]), :2].astype(int).T

    def __len__(self) -> int:
        return len(self.members)

    def modes(self, frequencies: np.ndarray) -> np.ndarray:
        """(frequency, mode)."""
        return self.spectrum(frequencies) @ self.mixing

    def node_of(self, frequencies: np.ndarray) -> np.ndarray:
        return np.searchsorted(self._starts, frequencies, "right")

    def pieces(self, chosen: np.ndarray, corrections: Corrections | None = None) -> list[tuple[Part, np.ndarray]]:
        """The `chosen` components part by part, each with their numbers."""
        found = []
        for number in np.unique(self.parts[chosen]):
            part, own = self.forward.sky.parts[number], chosen[self.parts[chosen] == number]
            found.append(((corrections.applied(number, part) if corrections else part).take(self.members[own]), own))
        return found

    def seen(self, field: int) -> np.ndarray:
        """Which components a field sees."""
        seen = np.ones(len(self), bool)
        for number in np.unique(self.parts):
            if (near := self.forward.sky.near(field, number)) is not None:
                seen[self.parts == number] = near[self.members[self.parts == number]]
        return seen

    @cached_property
    def _whole(self) -> list[Part]:
        return [part for part, _ in self.pieces(np.arange(len(self)))]

    @cached_property
    def vectors(self) -> np.ndarray:
        return np.concatenate([part.vectors() for part in self._whole])

    @cached_property
    def ellipses(self) -> np.ndarray:
        return np.concatenate([part.ellipses() for part in self._whole])

    @cached_property
    def flux(self) -> np.ndarray:
        """As given: (node, component)."""
        return np.concatenate([part.flux(self.nodes) for part in self._whole], axis=1).astype(float)

    @cached_property
    def _checksum(self) -> np.ndarray:
        return Corrections(self.spectrum, self.parts, self.members, np.zeros(0), np.zeros(0)).places(
            self.forward.sky.parts
        )

    def corrections(self, values: np.ndarray) -> Corrections:
        """From the amplitudes (component and mode) in Jy."""
        coefficients = self.mixing @ values.reshape(len(self), -1).T
        return Corrections(self.spectrum, self.parts, self.members, coefficients, self._checksum)

    def amplitudes(self, corrections: Corrections) -> np.ndarray:
        """The inverse of `corrections`, for those of the same sky and band. Components without any get zeros."""
        values, keys = (
            np.zeros((len(self), self.spectrum.terms)),
            (own.parts << 32 | own.members for own in (self, corrections)),
        )
        _, ours, theirs = np.intersect1d(*keys, return_indices=True)
        values[ours] = np.linalg.solve(self.mixing, corrections.coefficients[:, theirs]).T
        return values.ravel()

    def refinement(self, values: np.ndarray) -> Refinement:
        return Refinement(1.0, [], corrections=self.corrections(values))

    def fwhm(self) -> float:
        """Of the beam in the middle of the band."""
        frequency = float(np.median(self.nodes))
        return self.forward.beams[self._band_at(frequency)].fwhm(frequency)

    def _band_at(self, frequency: float) -> int:
        return min(self.forward.ms.bands, key=lambda band: np.abs(band.frequencies - frequency).min()).id

    def _mean_beam(self, field: int, vectors: np.ndarray) -> np.ndarray:
        forward, bands = self.forward, np.array([self._band_at(node) for node in self.nodes])
        power = np.empty((len(self.nodes), len(vectors)))
        for band in np.unique(bands):
            mean = forward.mean_beam(forward.fields[field], forward.beams[band])
            power[bands == band] = mean.power(vectors, self.nodes[bands == band])
        return power

    def response(self, shares: dict[int, float]) -> tuple[np.ndarray, np.ndarray]:
        """How strongly fields with those shares of the weight see each component, (node, component).

        First the rms visibility of one jansky in the model's convention. Then, on a new first axis, the gradient
        east and north of the logarithm of the mean beam, for each of its widths.
        """
        squared, slope = np.zeros(self.flux.shape), np.zeros((2, *self.flux.shape))
        total, apparent = np.zeros(self.flux.shape), self.forward.model.sky_flux == "apparent"
        for field, share in shares.items():
            seen, axes = self.seen(field), self.forward.fields[field].pointing_axes
            power = self._mean_beam(field, self.vectors[seen])
            squared[:, seen] += share * (1 if apparent else power**2)
            total[:, seen] += share * (power**2 + _NULL**2)
            for axis, step in enumerate(axes[:2] * _STEP * self.fwhm()):
                ahead, behind = (self._mean_beam(field, self.vectors[seen] + own) for own in (step, -step))
                slope[axis][:, seen] += share * power * (ahead - behind) / (2 * _STEP)
        return np.sqrt(squared), slope / np.maximum(total, 1e-300)
