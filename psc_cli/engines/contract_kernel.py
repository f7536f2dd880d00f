"""The sum over directions that both engines end with: fringes times the two antennas' beams.

`left` and `right` are those beams in one channel, float32 (element, term, part, direction). The terms are the value
alone, or the value and two or more derivatives.
"""

from typing import Any, NamedTuple

import numpy as np

from psc_cli.engines.fringe_kernel import FRINGE, PHASOR, STEP, get, put
from psc_cli.kernels.jit import helper
from psc_cli.kernels.simd import LANES, REGISTER, fill, fill_register, load, load_register, prefetch, product, total


class Products(NamedTuple):
    """Correlation `target[k]` receives `weight[k]` times the sum of fringe E_p[first[k]] conj(E_q[second[k]])."""

    first: np.ndarray
    second: np.ndarray
    target: np.ndarray
    weight: np.ndarray


@helper
def both_beams(left: Any, right: Any, i: int, j: int, left_term: int, right_term: int, k: int) -> Any:
    """E_p[i] conj(E_q[j]), or a derivative of it, for complex beams."""
    pr = load(left, (i, left_term, 0, k))
    pi = load(left, (i, left_term, 1, k))
    qr = load(right, (j, right_term, 0, k))
    qi = load(right, (j, right_term, 1, k))
    return pr * qr + pi * qi, pi * qr - pr * qi


@helper
def _real_value(state: Any, left: Any, right: Any, i: int, j: int, sums: Any) -> None:
    real = imaginary = fill(0)
    for k in range(0, state.shape[1], LANES):
        both = load(left, (i, 0, 0, k)) * load(right, (j, 0, 0, k))
        fringe = get(state, FRINGE, k)
        real = real + both * fringe[0]
        imaginary = imaginary + both * fringe[1]
    sums[0] = total(real, imaginary)


@helper
def _real_slopes(state: Any, left: Any, right: Any, i: int, j: int, sums: Any) -> None:
    """The value, and the derivatives with respect to both antennas' offsets."""
    vr = vi = pxr = pxi = pyr = pyi = qxr = qxi = qyr = qyi = fill_register(0)
    for k in range(0, state.shape[1], REGISTER):
        real = load_register(state, (FRINGE, k))
        imaginary = load_register(state, (FRINGE + 1, k))
        ep = load_register(left, (i, 0, 0, k))
        eq = load_register(right, (j, 0, 0, k))
        ar = real * eq
        ai = imaginary * eq
        dx = load_register(left, (i, 1, 0, k))
        dy = load_register(left, (i, 2, 0, k))
        vr = vr + ar * ep
        vi = vi + ai * ep
        pxr = pxr + ar * dx
        pxi = pxi + ai * dx
        pyr = pyr + ar * dy
        pyi = pyi + ai * dy
        ar = real * ep
        ai = imaginary * ep
        dx = load_register(right, (j, 1, 0, k))
        dy = load_register(right, (j, 2, 0, k))
        qxr = qxr + ar * dx
        qxi = qxi + ai * dx
        qyr = qyr + ar * dy
        qyi = qyi + ai * dy
    sums[0] = total(vr, vi)
    sums[1] = total(pxr, pxi)
    sums[2] = total(pyr, pyi)
    second = 1 + len(sums) // 2
    sums[second] = total(qxr, qxi)
    sums[second + 1] = total(qyr, qyi)


@helper
def _real_further(state: Any, left: Any, right: Any, i: int, j: int, term: int, sums: Any) -> None:
    """One more derivative for each antenna."""
    pr = pi = qr = qi = fill(0)
    for k in range(0, state.shape[1], LANES):
        real, imaginary = get(state, FRINGE, k)
        first = load(left, (i, term, 0, k)) * load(right, (j, 0, 0, k))
        second = load(left, (i, 0, 0, k)) * load(right, (j, term, 0, k))
        pr = pr + first * real
        pi = pi + first * imaginary
        qr = qr + second * real
        qi = qi + second * imaginary
    sums[term] = total(pr, pi)
    sums[term + len(sums) // 2] = total(qr, qi)


@helper
def _complex(state: Any, left: Any, right: Any, i: int, j: int, sums: Any) -> None:
    terms = left.shape[1]
    for term in range(2 * terms - 1):
        left_term, right_term = (term, 0) if term < terms else (0, term - terms + 1)
        real = imaginary = fill(0)
        for k in range(0, state.shape[1], LANES):
            ar, ai = product(both_beams(left, right, i, j, left_term, right_term, k), get(state, FRINGE, k))
            real = real + ar
            imaginary = imaginary + ai
        sums[right_term + len(sums) // 2 if right_term else left_term] = total(real, imaginary)


@helper
def beamed_fringe(state: Any, left: Any, right: Any, i: int, j: int, k: int) -> Any:
    """FRINGE E_p[i] conj(E_q[j]), for real or complex beams."""
    fringe = get(state, FRINGE, k)
    if left.shape[2] == 2:
        return product(both_beams(left, right, i, j, 0, 0, k), fringe)
    both = load(left, (i, 0, 0, k)) * load(right, (j, 0, 0, k))
    return both * fringe[0], both * fringe[1]


@helper
def _screen_derivatives(state: Any, left: Any, right: Any, i: int, j: int, lm: Any, rate: float, sums: Any) -> None:
    """Each antenna's last two derivatives: +-i rate (l, m) times every direction's share of the value."""
    lr = li = mr = mi = fill(0)
    for k in range(0, state.shape[1], LANES):
        real, imaginary = beamed_fringe(state, left, right, i, j, k)
        l = load(lm, (0, k))
        m = load(lm, (1, k))
        lr = lr + real * l
        li = li + imaginary * l
        mr = mr + real * m
        mi = mi + imaginary * m
    last = len(sums) // 2
    turn = np.complex64(1j * rate)
    sums[last - 1] = turn * total(lr, li)
    sums[last] = turn * total(mr, mi)
    sums[2 * last - 1], sums[2 * last] = -sums[last - 1], -sums[last]


@helper
def screen(state: Any, screens: Any, p: int, q: int, c: int) -> None:
    """Multiply FRINGE by antenna p's phase screen, and by the conjugate of q's, in channel c of the run."""
    if len(screens.phasors):
        first = screens.phasors[p, c]
        second = screens.phasors[q, c]
        for k in range(0, state.shape[1], LANES):
            pr, pi = get(first, 0, k)
            qr, qi = get(second, 0, k)
            put(state, FRINGE, k, product(get(state, FRINGE, k), (pr * qr + pi * qi, pi * qr - pr * qi)))


@helper
def contract(
    state: Any, left: Any, right: Any, lm: Any, rate: float, products: Any, scale: float, sums: Any, out: Any, c: int
) -> None:
    """Add `scale` times the sums with FRINGE to channel c of one row's `out`.

    out: complex64 (correlation, term, channel): the value, then derivatives for antenna p, then for q. If it has more
    terms than the beams do, each antenna's last two are the screen terms; for `lm` and `rate` see `Screens`.
    sums: complex64 scratch, one for each term of `out`.
    """
    for k in range(len(products.target)):
        i = products.first[k]
        j = products.second[k]
        if k == 0 or i != products.first[k - 1] or j != products.second[k - 1]:
            if left.shape[2] == 2:
                _complex(state, left, right, i, j, sums)
            elif left.shape[1] == 1:
                _real_value(state, left, right, i, j, sums)
            else:
                _real_slopes(state, left, right, i, j, sums)
                for term in range(3, left.shape[1]):
                    _real_further(state, left, right, i, j, term, sums)
            if len(sums) >= 2 * left.shape[1]:
                _screen_derivatives(state, left, right, i, j, lm, rate, sums)
        for term in range(len(sums)):
            out[products.target[k], term, c] += products.weight[k] * scale * sums[term]


@helper
def is_plain(beams: Any, screens: Any, products: Any) -> bool:
    """Whether `contract_plain` applies: real beams, no derivatives or screens, and each hand paired with itself."""
    plain = beams.shape[2] <= 2 and beams.shape[3] == 1 and beams.shape[4] == 1 and not len(screens.phasors)
    for k in range(len(products.target)):
        plain &= products.first[k] == products.second[k]
    return plain


@helper
def _register_pair(values: Any, row: int, k: int) -> Any:
    return load_register(values, (row, k)), load_register(values, (row + 1, k))


@helper
def _accumulated(sums: Any, phasor: Any, amplitude: Any, left: Any, right: Any, k: int) -> Any:
    """`sums`, the real and imaginary parts for each hand, plus one register of directions in one channel."""
    last = len(left) - 1
    first = load_register(left, (0, 0, 0, k)) * load_register(right, (0, 0, 0, k))
    second = load_register(left, (last, 0, 0, k)) * load_register(right, (last, 0, 0, k))
    if len(amplitude) == 2:
        real, imaginary = product(phasor, _register_pair(amplitude, 0, k))
    else:
        real = phasor[0] * load_register(amplitude, (0, k))
        imaginary = phasor[1] * load_register(amplitude, (0, k))
    return sums[0] + first * real, sums[1] + first * imaginary, sums[2] + second * real, sums[3] + second * imaginary


@helper
def _deliver(sums: Any, products: Any, scale: float, out: Any, c: int) -> None:
    hands = total(sums[0], sums[1]), total(sums[2], sums[3])
    for k in range(len(products.target)):
        out[products.target[k], 0, c] += products.weight[k] * scale * hands[products.first[k]]


@helper
def contract_plain(
    state: Any, lower: Any, upper: Any, coming: Any, left: Any, right: Any, products: Any, out: Any, c: int
) -> None:
    """`emit` and `contract` for both hands and two channels in one loop, which the commonest case deserves.

    lower, upper: each channel's amplitude and scale. `left` and `right` have the channels as a first axis; the last
    of a run may come alone. `coming` is an amplitude of the next call: if complex, it is fetched meanwhile.
    """
    last = len(left) - 1
    first = second = fill_register(0), fill_register(0), fill_register(0), fill_register(0)
    for k in range(0, state.shape[1], REGISTER):
        if len(coming) == 2:
            for line in range(0, 2 * REGISTER, LANES):
                prefetch(coming, 2 * k + line)
        phasor = _register_pair(state, PHASOR, k)
        step = _register_pair(state, STEP, k)
        first = _accumulated(first, phasor, lower[0], left[0], right[0], k)
        phasor = product(phasor, step)
        second = _accumulated(second, phasor, upper[0], left[last], right[last], k)
        put(state, PHASOR, k, product(phasor, step))
    _deliver(first, products, lower[1], out, c)
    if last:
        _deliver(second, products, upper[1], out, c + 1)
