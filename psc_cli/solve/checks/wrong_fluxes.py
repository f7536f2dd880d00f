"""Whether the residuals show errors in the fluxes of the sky model's own components.

That is a score test. The gradient of chi-square for each bright component's flux is summed over a sample of the
residuals. If the fluxes are wrong, all baselines agree on it, and it shrinks when each baseline gets a random sign.
Noise and sources that the model lacks give about the same with those signs as without. Gains that change inside their
intervals do not, so most of the gradient must also be left when each integration gets gains of its own.
"""

from dataclasses import replace

import numpy as np

from psc_cli.ms.index import Piece
from psc_cli.running.pool import Pool
from psc_cli.solve.checks.residuals import PIECE_SAMPLES, ResidualSample, residual_sample, spread_out
from psc_cli.solve.joint.components import Components
from psc_cli.solve.joint.model import ComponentSum, DirectViews
from psc_cli.solve.joint.passes import random_signs
from psc_cli.solve.loop import Found

_COMPONENTS = 128
_DRAWS = 3
_FRACTION = 0.02  # of the data: with the draws, that costs less than a tenth of any solve
_GAIN_ITERATIONS = 12  # from gains of 1, which are nearly right
_COHERENT = 4.0  # in power. With the gradient twice what chance gives, most of it must be the fluxes' own


def has_wrong_fluxes(found: Found, pool: Pool) -> bool:
    forward = found.plan.forward
    components = Components(forward, _COMPONENTS)
    if not len(components):
        return False
    summed = ComponentSum(forward, components, np.arange(len(components)), replace(forward.model, engine="direct"))
    antennas = found.plan.layout.antennas
    signs = [random_signs(seed, antennas) for seed in range(_DRAWS)]

    def gradients(chosen: tuple[int, Piece]) -> np.ndarray:
        sample = residual_sample(found.plan, found.outcomes[chosen[0]], chosen[1])
        chunk = sample.chunk
        views = DirectViews(chunk, sample.view)
        regained = _weighted_residual(sample, antennas)
        flipped = [pair_signs[chunk.antenna1, chunk.antenna2][:, None, None] * regained for pair_signs in signs]
        out = np.zeros((2 + _DRAWS, len(components)))
        for number, weighted in enumerate([sample.weight * sample.residual, regained, *flipped]):
            for piece in summed.flux_gradient(views, weighted):
                out[number, piece.members] += piece.values.sum(axis=0)
        return out

    total = sum(pool.map(gradients, _sampled_pieces(found)), np.zeros((2 + _DRAWS, len(components))))
    as_solved, with_own_gains, *by_chance = (total**2).sum(axis=1)
    return bool(with_own_gains > max(_COHERENT * np.mean(by_chance), as_solved / 2))


def _weighted_residual(sample: ResidualSample, antennas: int) -> np.ndarray:
    """w conj(G) (data - G model), for the best G = g_p conj(g_q) in each integration and hand.

    The gains come from StEFCal (Salvini & Wijnholds 2014), with each iterate averaged with the one before.
    """
    chunk = sample.chunk
    data = sample.model + sample.residual
    shape = len(chunk.times), antennas, antennas, data.shape[1]
    baselines = chunk.time_index, chunk.antenna1, chunk.antenna2
    products = np.zeros(shape, complex)
    powers = np.zeros(shape)
    np.add.at(products, baselines, np.sum(sample.weight * data * sample.model.conj(), axis=-1))
    np.add.at(powers, baselines, np.sum(sample.weight * np.abs(sample.model) ** 2, axis=-1))
    products = products + products.swapaxes(1, 2).conj()
    powers = powers + powers.swapaxes(1, 2)
    gains = np.ones_like(products[:, 0])
    for _ in range(_GAIN_ITERATIONS):
        power = np.einsum("tpqh,tqh->tph", powers, np.abs(gains) ** 2)
        gains = (gains + np.einsum("tpqh,tqh->tph", products, gains) / np.maximum(power, 1e-300)) / 2
    factors = (gains[chunk.time_index, chunk.antenna1] * gains[chunk.time_index, chunk.antenna2].conj())[..., None]
    return (sample.weight * factors.conj() * (data - factors * sample.model)).astype(np.complex64)


def _sampled_pieces(found: Found) -> list[tuple[int, Piece]]:
    """Each with the number of its interval."""
    intervals = found.plan.intervals
    wanted = max(3, int(_FRACTION * sum(interval.samples for interval in intervals) / PIECE_SAMPLES))
    numbers = spread_out(found.outcomes, wanted)
    chosen = []
    for number in numbers:
        pieces = intervals[number].pieces(PIECE_SAMPLES)
        count = min(len(pieces), max(1, wanted // len(numbers)))
        chosen += [(number, pieces[(2 * k + 1) * len(pieces) // (2 * count)]) for k in range(count)]
    return chosen
