"""The spectra that `--refine sky` may add to the components, and how strongly the array sees each component."""

import numpy as np

from psc_cli.engines.apparent import SOFT_FLOOR
from psc_cli.engines.forward import ForwardModel
from psc_cli.measures.series import Legendre
from psc_cli.solve.groups import mean_power
from psc_cli.solve.joint.components import Components, band_at

_MODES = 8
_NODES = 12
_DISTINCT = 1e-4  # over windows far apart, higher polynomials than this allows are told apart only by huge coefficients
_STEP = 0.01  # of the beam's width, for the gradient of the mean beam
_DOUBTFUL = 0.02  # of the power beam: an error of a few percent in the voltage changes so little power by a third
_NULL = 0.01  # keeps the gradient of the logarithm of the mean beam finite


class SpectralModes:
    """Polynomials that are orthonormal over the channels: mode j is `legendre(frequencies) @ mixing[:, j]`.

    nodes: a few frequencies that stand for all the channels.
    moments: (node, mode, mode), the mean product of two modes over each node's channels.
    """

    def __init__(self, forward: ForwardModel) -> None:
        ms = forward.ms
        channels = np.unique(ms.selected_frequencies)
        edges = np.array([ms.selected_edges(band) for band in ms.bands])
        legendre = Legendre(min(_MODES, len(channels)), float(edges.min()), float(edges.max()))
        triangle = np.linalg.qr(legendre(channels) / np.sqrt(len(channels))).R
        self.count = int(np.cumprod(np.abs(np.diag(triangle)) > _DISTINCT).sum())
        self.is_complete = self.count >= len(channels)
        self.legendre = Legendre(self.count, legendre.low, legendre.high)
        positive = triangle * np.sign(np.diag(triangle))[:, None]
        self.mixing = np.linalg.inv(positive[: self.count, : self.count])
        groups = np.array_split(channels, min(_NODES, len(channels)))
        self.nodes = np.array([group.mean() for group in groups])
        self.moments = np.array([self(group).T @ self(group) / len(group) for group in groups])
        self._starts = [group[0] for group in groups[1:]]

    def __call__(self, frequencies: np.ndarray) -> np.ndarray:
        """(frequency, mode)."""
        return self.legendre(frequencies) @ self.mixing

    def node_fractions(self, frequencies: np.ndarray) -> np.ndarray:
        """The fraction of some channels that belongs to each node."""
        nodes = np.searchsorted(self._starts, frequencies, "right")
        return np.bincount(nodes, minlength=len(self.nodes)) / len(frequencies)


def middle_fwhm(forward: ForwardModel, nodes: np.ndarray) -> float:
    """Of the beam in the middle of the band, in radians."""
    frequency = float(np.median(nodes))
    return forward.beams[band_at(forward, frequency)].fwhm(frequency)


def array_response(
    components: Components, nodes: np.ndarray, fractions: dict[int, float]
) -> tuple[np.ndarray, np.ndarray]:
    """How strongly fields with those `fractions` of the weight see each component.

    First the rms visibility of one jansky as the model states it (node, component). Then the gradient east and north
    of the logarithm of the mean beam, for each of its widths (axis, node, component).
    """
    forward = components.forward
    squared = np.zeros((len(nodes), len(components)))
    total = np.zeros_like(squared)
    gradient = np.zeros((2, *squared.shape))
    for field, fraction in fractions.items():
        seen = components.seen(field)
        vectors = components.vectors[seen]
        power = mean_power(forward, field, vectors, nodes)
        squared[:, seen] += fraction if forward.model.sky_flux == "apparent" else fraction * power**2
        total[:, seen] += fraction * (power**2 + _NULL**2)
        for axis, step in enumerate(forward.fields[field].pointing_axes[:2] * _STEP * middle_fwhm(forward, nodes)):
            ahead = mean_power(forward, field, vectors + step, nodes)
            behind = mean_power(forward, field, vectors - step, nodes)
            gradient[axis][:, seen] += fraction * power * (ahead - behind) / (2 * _STEP)
    return np.sqrt(squared), gradient / np.maximum(total, 1e-300)


def null_doubt(components: Components, nodes: np.ndarray, fractions: dict[int, float]) -> np.ndarray:
    """By how much less certain each apparent flux is, for having to be divided by a power beam that nears a null."""
    forward = components.forward
    least = np.zeros(len(components))
    for field in fractions:
        power = mean_power(forward, field, components.vectors, nodes).min(axis=0)
        least = np.maximum(least, power * components.seen(field))
    return 1 + _DOUBTFUL / (least + SOFT_FLOOR)
