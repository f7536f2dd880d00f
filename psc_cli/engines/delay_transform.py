"""The non-uniform FFT of the delay engine, and the interpolation between its frequencies."""

from functools import cache, lru_cache

import numpy as np
from numpy.polynomial import chebyshev, legendre

from psc_cli.engines.delay_kernel import NODES, POWERS, DelayTransform
from psc_cli.engines.fringe_kernel import Run
from psc_cli.kernels.simd import pad

_OVERSAMPLING = 2
_SHAPE = 2.3  # of the kernel, for each tap: the best at this oversampling (Barnett, Magland & af Klinteberg 2019)


def node_frequencies(run: Run) -> np.ndarray:
    """The NODES Chebyshev points of a run of channels, in Hz."""
    return run.first + run.step * (run.size - 1) * (1 + chebyshev.chebpts1(NODES)) / 2


def interpolation(channels: int) -> np.ndarray:
    """The Lagrange polynomials (channel, node), which take values at `node_frequencies` to each channel."""
    at_nodes = chebyshev.chebvander(chebyshev.chebpts1(NODES), NODES - 1)
    at_channels = chebyshev.chebvander(np.linspace(-1, 1, channels), NODES - 1)
    return at_channels @ np.linalg.inv(at_nodes)


@cache
def _tap_polynomials(taps: int) -> np.ndarray:
    """`DelayTransform.taps` for the kernel exp(beta (sqrt(1 - z^2) - 1)), where z runs from -1 to 1 over the taps."""
    distances = chebyshev.chebpts1(4 * taps)
    z = _tap_positions(taps, distances) / (taps / 2)
    kernel = np.exp(_SHAPE * taps * (np.sqrt(1 - z**2) - 1))
    return np.polyfit(distances, kernel, POWERS - 1).T


def _tap_positions(taps: int, distances: np.ndarray) -> np.ndarray:
    """How many cells each tap lies beyond a component (distance, tap), for `distances` from -1 to 1."""
    return np.arange(taps) + (1 - taps - distances[:, None]) / 2


def _tap_transform(taps: int, turns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The taps' response to waves of so many `turns` a cell: its mean over a component's place in a cell, and rms."""
    distances, weights = legendre.leggauss(16)
    kernel = np.vander(distances, POWERS) @ _tap_polynomials(taps).T
    waves = np.exp(2j * np.pi * turns[:, None, None] * _tap_positions(taps, distances))
    responses = (waves * kernel).sum(axis=-1)
    mean = (responses @ weights).real / 2
    return mean, np.sqrt(np.abs(responses - mean[:, None]) ** 2 @ weights / 2)


@cache
def tap_error(taps: int) -> float:
    """The rms error of a component's visibilities with that many taps, over its flux."""
    mean, scatter = _tap_transform(taps, np.linspace(0, 0.5 / _OVERSAMPLING, 32))
    return float(np.sqrt(np.mean((scatter / mean) ** 2)))


@lru_cache(256)
def delay_transform(run: Run, taps: int) -> DelayTransform:
    """The transform to a run of channels."""
    bits = int(np.ceil(np.log2(_OVERSAMPLING * run.size)))
    cells = 1 << bits
    offsets = np.arange(run.size) - run.size // 2
    middle = run.first + run.step * (run.size // 2)
    weights = interpolation(run.size) / _tap_transform(taps, offsets / cells)[0][:, None]
    x = np.tile(node_frequencies(run) / middle - 1, 2)
    powers = np.vstack([x ** np.arange(4)[:, None] / (1 + x), (1 + x) ** 2])
    angles = 2 * np.pi * np.arange(cells // 2) / cells
    twiddles = np.column_stack([np.cos(angles), np.sin(angles)])
    reversed_bits = sum((((offsets % cells) >> bit) & 1) << (bits - 1 - bit) for bit in range(bits))
    return DelayTransform(
        middle,
        run.step,
        run.width,
        np.ascontiguousarray(_tap_polynomials(taps), np.float32),
        pad(weights, np.float32),
        pad(powers, np.float32),
        twiddles.astype(np.float32),
        np.asarray(reversed_bits),
    )
