"""Which products of beams make up each correlation: V_ab = sum over c and d of E_p[a, c] B[c, d] conj(E_q[b, d])."""

from functools import lru_cache
from itertools import product

import numpy as np

from psc_cli.engines.contract_kernel import Products
from psc_cli.ms.subtables.metadata import HAND

# The brightness matrix B of one jansky in each of Stokes I, Q, U and V.
_LINEAR = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, 1j], [-1j, 0]]])
_CIRCULAR = _LINEAR[[0, 2, 3, 1]]


def products(
    correlations: tuple[str, ...], elements: int, stokes: int, angle: float = 0, derotated: bool = False
) -> Products:
    """The products for beams of that many Jones `elements`, one Stokes parameter, and feeds turned by `angle`.

    If the data are `derotated`, the correlations are those of R^H V R, where R turns the feeds by that angle.
    """
    seen = [float(parameter == stokes) for parameter in range(4)]
    if stokes in (1, 2):
        turned = complex(seen[1], seen[2]) * np.exp(-2j * angle)
        seen[1:3] = turned.real, turned.imag
    return _products(correlations, elements, tuple(seen), angle if derotated else 0.0)


@lru_cache(1024)
def _products(correlations: tuple[str, ...], elements: int, stokes: tuple[float, ...], back: float) -> Products:
    weights: dict[tuple[int, int, int], complex] = {}
    linear_turn = np.array([[np.cos(back), np.sin(back)], [-np.sin(back), np.cos(back)]])
    circular_turn = np.diag(np.exp([-1j * back, 1j * back]))
    for target, name in enumerate(correlations):
        brightness = np.tensordot(stokes, _CIRCULAR if name[0] in "RL" else _LINEAR, 1)
        turn = circular_turn if name[0] in "RL" else linear_turn
        fractions = np.eye(2) / 2 if name == "I" else np.outer(turn[:, HAND[name[0]]].conj(), turn[:, HAND[name[1]]])
        for a, b, c, d in product((0, 1), repeat=4):
            if fractions[a, b] and brightness[c, d] and (elements == 4 or (a, b) == (c, d)):
                key = (a + 2 * (a != c)) % elements, (b + 2 * (b != d)) % elements, target
                weights[key] = weights.get(key, 0) + brightness[c, d] * fractions[a, b]
    keys = sorted(weights)
    first, second, targets = np.array(keys, np.int64).reshape(-1, 3).T.copy()
    return Products(first, second, targets, np.array([weights[key] for key in keys], np.complex64))
