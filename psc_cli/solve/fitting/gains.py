"""Gains, which hold for one gain interval: their start, their gauge (a phase reference), uncertainties and flags."""

import numpy as np

from psc_cli.solutions.types import Layer
from psc_cli.solve.fitting.equations import Equations, Layout, State, Sums
from psc_cli.solve.fitting.optimiser import damped

_LEAST_BASELINES = 2
_UNCONSTRAINED = 1e30  # the error of a gain that has data, but too few baselines to tell it from its partner's


def starting_gains(layout: Layout, sums: Sums) -> np.ndarray:
    """Gains (block, antenna, e, e) close enough to descend from, whatever the true phases.

    The sum of data times conjugate model on baseline (p, q) has the phase of g_p conj(g_q), so the leading
    eigenvector of those sums has the phases of g.
    """
    blocks = len(sums.gram)
    e = layout.rank
    p, q = layout.pairs.T
    gains = np.tile(np.eye(e, dtype=complex), (blocks, layout.antennas, 1, 1))
    for hand in range(e if layout.free else 0):
        k = hand * 3
        cross = sums.gram[:, k, :, k, -1]
        power = sums.gram[:, k, :, k, k].real
        strength = layout.by_antenna(np.abs(cross))
        norm = layout.by_antenna(power)
        matrix = np.zeros((blocks, layout.antennas, layout.antennas), complex)
        matrix[:, p, q] = cross / np.sqrt(np.maximum(strength[:, p] * strength[:, q], 1e-300))
        phases = np.angle(np.linalg.eigh(matrix + matrix.conj().swapaxes(1, 2))[1][..., -1])
        seen = (strength > 0) & (norm > 0)
        typical = np.sqrt(strength.sum(axis=1) / np.maximum(norm.sum(axis=1), 1e-300))[:, None]
        amplitudes = np.divide(strength, norm * typical, out=np.ones_like(norm), where=seen & (layout.mode != "phase"))
        gains[:, :, hand, hand] = np.where(seen, amplitudes * np.exp(1j * phases), 1)
    return gains


def variances(layout: Layout, local: np.ndarray) -> np.ndarray:
    """Of each gain's amplitude, or of its phase if only that is free; without what no data could measure."""
    if layout.mode == "diagonal":  # the phases do not touch the amplitudes
        return np.einsum("bii->bi", np.linalg.inv(damped(local[:, 1::2, 1::2], 1e-10)))
    inverse = np.linalg.inv(damped(local, 1e-6))
    return np.einsum("bij,bji->bi", inverse @ local, inverse)[:, layout.free - 1 :: layout.free]


def assess(layout: Layout, sums: Sums, gains: np.ndarray, error: np.ndarray, min_snr: float) -> tuple[np.ndarray, ...]:
    """Errors (block, antenna, e, e), infinite where a gain had nothing to solve on, and flags (block, antenna)."""
    linked = sums.kept.sum(axis=1) > 0
    attempted = layout.by_antenna(linked) >= _LEAST_BASELINES
    attempted &= attempted.sum(axis=1, keepdims=True) > _LEAST_BASELINES
    seen = layout.by_antenna(np.einsum("bkpii->bp", sums.gram[..., :-1, :-1]).real) > 0
    unsolved = np.where(seen & (seen.sum(axis=1, keepdims=True) > _LEAST_BASELINES), _UNCONSTRAINED, np.inf)
    error = np.where((attempted & seen)[..., None, None], error, unsolved[..., None, None])
    strong = np.einsum("baii->bai", np.abs(gains) > min_snr * np.nan_to_num(error, posinf=0)).all(axis=-1)
    return error, ~(attempted & seen & strong)


def referenced(equations: Equations, state: State, flag: np.ndarray, order: np.ndarray, variance: float) -> np.ndarray:
    """Gains with zero phase on the first antenna in `order` that is not flagged.

    Full Jones matrices are fixed only up to a unitary matrix that leaves the model unchanged. As far as the model
    allows, that is chosen to make the reference antenna's matrix Hermitian.
    """
    gains = state.gains
    reference = gains[np.arange(len(gains)), order[np.argmin(flag[:, order], axis=1)]]
    phases = np.exp(-1j * np.angle(np.einsum("bii->bi", reference)))
    result = gains * phases[:, None, None, :1]
    if equations.layout.rank == 2:
        left, _, right = np.linalg.svd(reference)
        limit = equations.cost(state) + 10 * variance
        for turned in gains * phases[:, None, None, :], gains @ (left @ right).conj().swapaxes(1, 2)[:, None]:
            harmless = equations.cost(state._replace(gains=turned)) <= limit
            result[harmless] = turned[harmless]
    return result


def gain_layer(slots: np.ndarray, gains: np.ndarray, error: np.ndarray, flag: np.ndarray) -> Layer:
    """Blocks rearranged as a layer."""
    antennas, e = gains.shape[1:3]

    def elements(values: np.ndarray) -> np.ndarray:
        if e == 2:
            return values.reshape(len(slots), antennas, 4)[..., [0, 3, 1, 2]]
        return values.reshape(len(slots), 2, antennas).swapaxes(1, 2)

    flags = np.broadcast_to(flag[..., None, None], gains.shape)
    return Layer(slots, elements(np.where(error < _UNCONSTRAINED, gains, np.eye(e))), elements(error), elements(flags))
