"""What each dish adds to the beam of its kind: a width of its own, errors of its aperture, and a phase screen."""

from typing import Any

import numpy as np

from psc_cli.kernels.jit import helper, lean_kernel
from psc_cli.kernels.simd import (
    HALF,
    LANES,
    broadcast,
    fill,
    fill_half,
    floor,
    load,
    load_half,
    lookup,
    phasor,
    product,
    rint,
    smaller,
    sqrt,
    store,
)


@lean_kernel
def add_width_derivative(
    x: np.ndarray, y: np.ndarray, centres: np.ndarray, narrowing: np.ndarray, antennas: np.ndarray, out: np.ndarray
) -> None:
    """Turn the derivatives of F(x - centre) into those of E = F(s (x - centre)), where s = 1 / (1 + width).

    dE/dcentre = s dF/dcentre, and the last term becomes dE/dwidth = s (x - centre) . dF/dcentre, where x, y and
    `centres` are already multiplied by s, which is `narrowing` (antenna,). For the shapes see `Beam.sample`.
    """
    last = out.shape[3] - 1
    for antenna in antennas:
        scale = fill(narrowing[antenna])
        for channel in range(out.shape[1]):
            for element in range(out.shape[2]):
                cells = out[antenna, channel, element]
                centre = centres[antenna, channel, element % 2]
                for part in range(out.shape[4]):
                    for k in range(0, x.shape[1], LANES):
                        across = load(cells, (1, part, k)) * scale
                        up = load(cells, (2, part, k)) * scale
                        dx = load(x, (antenna, k)) - centre[0]
                        dy = load(y, (antenna, k)) - centre[1]
                        store(cells, (1, part, k), across)
                        store(cells, (2, part, k), up)
                        store(cells, (last, part, k), across * dx + up * dy)


@lean_kernel
def sample_screens(gradients: np.ndarray, lm: np.ndarray, out: np.ndarray) -> None:
    """exp(2 pi i gradient . (l, m)), for `gradients` (antenna, channel, 2) in turns and `lm` (2, direction).

    out: float32 (antenna, channel, part, direction).
    """
    for antenna in range(len(out)):
        for channel in range(out.shape[1]):
            gradient = gradients[antenna, channel]
            for k in range(0, lm.shape[1], LANES):
                turns = load(lm, (0, k)) * gradient[0] + load(lm, (1, k)) * gradient[1]
                cosine, sine = phasor(turns - rint(turns))
                store(out, (antenna, channel, 0, k), cosine)
                store(out, (antenna, channel, 1, k), sine)


@lean_kernel
def apply_screens(phasors: np.ndarray, beams: np.ndarray) -> None:
    """Multiply complex `beams` without derivatives by the `phasors` of `sample_screens`."""
    for antenna, channel, element in np.ndindex(beams.shape[:3]):
        beam = beams[antenna, channel, element, 0]
        screen = phasors[antenna, channel]
        for k in range(0, beam.shape[1], LANES):
            real, imaginary = product(
                (load(beam, (0, k)), load(beam, (1, k))), (load(screen, (0, k)), load(screen, (1, k)))
            )
            store(beam, (0, k), real)
            store(beam, (1, k), imaginary)


@helper
def _both_hands(beams: Any, term: int, k: int) -> Any:
    """The first hand's real and imaginary parts, and then the second's, from `beams` (hand, term, part, direction)."""
    return (
        load(beams, (0, term, 0, k)),
        load(beams, (0, term, 1, k)),
        load(beams, (1, term, 0, k)),
        load(beams, (1, term, 1, k)),
    )


@helper
def _store_hands(beams: Any, term: int, k: int, values: Any) -> None:
    store(beams, (0, term, 0, k), values[0])
    store(beams, (0, term, 1, k), values[1])
    store(beams, (1, term, 0, k), values[2])
    store(beams, (1, term, 1, k), values[3])


@helper
def _plus_field(sums: Any, amounts: Any, field: Any) -> Any:
    return (
        sums[0] + amounts[0] * field,
        sums[1] + amounts[1] * field,
        sums[2] + amounts[2] * field,
        sums[3] + amounts[3] * field,
    )


@lean_kernel
def add_fields(fields: np.ndarray, coefficients: np.ndarray, antennas: np.ndarray, out: np.ndarray) -> None:
    """Add a complex combination of real `fields` to the beams of both hands, and to their first derivatives.

    fields: float32 (channel, field, direction). coefficients: float32 (antenna, channel, term, field, 4), where the
    last axis has the first hand's real and imaginary parts, and then the second's. For `out` see `Beam.sample`.
    Two vectors of directions are summed at once, which keeps the processor's pipes busy.
    """
    last = out.shape[5] - LANES
    for channel in range(out.shape[1]):
        own_fields = fields[channel]
        for antenna in antennas:
            beams = out[antenna, channel]
            for term in range(min(coefficients.shape[2], out.shape[3])):
                series = coefficients[antenna, channel, term]
                for k in range(0, last + 1, 2 * LANES):
                    next_k = min(k + LANES, last)
                    sums = _both_hands(beams, term, k)
                    next_sums = _both_hands(beams, term, next_k)
                    for j in range(len(series)):
                        amounts = (
                            broadcast(series, (j, 0)),
                            broadcast(series, (j, 1)),
                            broadcast(series, (j, 2)),
                            broadcast(series, (j, 3)),
                        )
                        sums = _plus_field(sums, amounts, load(own_fields, (j, k)))
                        next_sums = _plus_field(next_sums, amounts, load(own_fields, (j, next_k)))
                    _store_hands(beams, term, k, sums)
                    _store_hands(beams, term, next_k, next_sums)


@lean_kernel
def expand_about_centres(
    shared: np.ndarray,
    dishes: np.ndarray,
    series: np.ndarray,
    centres: np.ndarray,
    wavenumbers: np.ndarray,
    out: np.ndarray,
) -> None:
    """The coefficients `out` (antenna, channel, 3, n) of a value and of its two derivatives for the beam's centre.

    c = shared + series dishes. The derivatives are wavenumber c[1:], and the value is c[0] + centre . derivatives.
    shared: (channel, 3, n). dishes: (antenna or 1, spectral term, 3, n). series: (channel, spectral term).
    centres: (antenna, channel, hand, axis). wavenumbers: (antenna, channel). n is field x hand x real or imaginary.
    """
    for antenna, channel in np.ndindex(out.shape[:2]):
        own = dishes[antenna % len(dishes)]
        for slope in range(3):
            row = out[antenna, channel, slope]
            scale = wavenumbers[antenna, channel] if slope else np.float32(1)
            for k in range(len(row)):
                row[k] = scale * shared[channel, slope, k]
            for term in range(len(own)):
                factor = scale * series[channel, term]
                for k in range(len(row)):
                    row[k] += factor * own[term, slope, k]
        value = out[antenna, channel, 0]
        for axis in range(2):
            derivative = out[antenna, channel, 1 + axis]
            for k in range(len(value)):
                value[k] += centres[antenna, channel, (k >> 1) & 1, axis] * derivative[k]


@lean_kernel
def sample_far_fields(
    cubics: np.ndarray, steps: np.ndarray, x: np.ndarray, y: np.ndarray, norms: np.ndarray, out: np.ndarray
) -> None:
    """norms[mode] 2 J_(n+1)(u) / u (cos or sin)(m angle) at float32 x, y (direction,), into (channel, mode, direction).

    cubics: (n, step, 4), those radial functions. steps: (channel,), the table's steps for each radian.
    The modes run over n, then over rising m, then over the cosine and the sine.
    """
    last = cubics.shape[1] - 1
    for channel in range(len(steps)):
        for k in range(0, len(x), HALF):
            across = load_half(x, (k,)) + 1e-12
            up = load_half(y, (k,))
            distance = sqrt(across * across + up * up + 1e-30)
            turn = across / distance, up / distance
            radius = smaller(distance * steps[channel], last)
            step = floor(radius)
            t = radius - step
            mode = 0
            for n in range(len(cubics)):
                c0, c1, c2, c3 = lookup(cubics[n], step)
                radial = c0 + t * (c1 + t * (c2 + t * c3))
                harmonic = turn if n % 2 else (fill_half(1), fill_half(0))
                for m in range(n % 2, n + 1, 2):
                    for side in range(2 if m else 1):
                        store(out, (channel, mode, k), radial * harmonic[side] * norms[mode])
                        mode += 1
                    harmonic = product(product(harmonic, turn), turn)
