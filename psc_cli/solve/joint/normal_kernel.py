"""The products of the derivatives on a piece of the sample, which make the normal matrices of a joint fit.

A gain's parameters are its phase and the logarithm of its amplitude. Their derivatives are i V and V for the first
antenna of a baseline, and -i V and V for the second. A gain may have a third, which is a phase times a rate that
depends on the channel; see `gain_equations`.

blocks: (correlation, channel), each sample's gain block. weight: (row, correlation, channel).
planes: (row, correlation, term, channel): V, its derivatives for the first antenna's terms, and those for the second's.
parameters: (correlation, antenna, term), the one behind each of those terms, or -1 if it is not the interval's.
"""

from typing import NamedTuple

import numpy as np

from psc_cli.kernels.jit import helper, kernel


class Incidence(NamedTuple):
    """Which parameters each sample depends on. `rates` (channel,) are zeros if the gains have no third one."""

    antenna1: np.ndarray
    antenna2: np.ndarray
    blocks: np.ndarray
    parameters: np.ndarray
    rates: np.ndarray


@helper
def _dot(first: complex, second: complex) -> float:
    return np.float64(first.real) * second.real + np.float64(first.imag) * second.imag


@kernel
def add_dish_products(
    incidence: Incidence,
    planes: np.ndarray,
    weight: np.ndarray,
    power: np.ndarray,
    with_gains: np.ndarray,
    among: np.ndarray,
) -> None:
    """Add Re(J^H W J) for the gains and the m dish parameters.

    power: (block, 1 or 3, antenna, antenna), the sums of weight |V|^2 rate^(0, 1, 2) on each baseline, one way round.
    with_gains: (block, parameter of a gain, antenna, m). among: (m, m).
    """
    terms = incidence.parameters.shape[2]
    parameters = np.empty(2 * terms, np.int64)
    for row, k in np.ndindex(weight.shape[:2]):
        p = incidence.antenna1[row]
        q = incidence.antenna2[row]
        parameters[:terms] = incidence.parameters[k, p]
        parameters[terms:] = incidence.parameters[k, q]
        for channel in range(weight.shape[2]):
            w = np.float64(weight[row, k, channel])
            block = incidence.blocks[k, channel]
            value = planes[row, k, 0, channel]
            rate = incidence.rates[channel]
            moment = w * _dot(value, value)
            for order in range(power.shape[1]):
                power[block, order, p, q] += moment
                moment *= rate
            for i, parameter in enumerate(parameters):
                if parameter < 0:
                    continue
                derivative = planes[row, k, 1 + i, channel]
                phase = w * _dot(value * np.complex64(1j), derivative)
                amplitude = w * _dot(value, derivative)
                with_gains[block, 0, p, parameter] += phase
                with_gains[block, 0, q, parameter] -= phase
                with_gains[block, 1, p, parameter] += amplitude
                with_gains[block, 1, q, parameter] += amplitude
                if with_gains.shape[1] > 2:
                    with_gains[block, 2, p, parameter] += rate * phase
                    with_gains[block, 2, q, parameter] -= rate * phase
                for j, other in enumerate(parameters):
                    if other >= 0:
                        among[parameter, other] += w * _dot(derivative, planes[row, k, 1 + j, channel])


@kernel
def add_column_products(
    incidence: Incidence,
    planes: np.ndarray,
    weight: np.ndarray,
    columns: np.ndarray,
    with_gains: np.ndarray,
    with_dishes: np.ndarray,
) -> None:
    """Add Re(J^H W column), for further derivatives `columns` (row, correlation, channel, n).

    with_gains: (block, parameter of a gain, antenna, n). with_dishes: (block, m, n), or empty if that is not wanted.
    """
    terms = incidence.parameters.shape[2]
    count = columns.shape[3]
    real = np.empty(count)
    imaginary = np.empty(count)
    for row, k, channel in np.ndindex(weight.shape):
        w = np.float64(weight[row, k, channel])
        if w == 0:
            continue
        for j in range(count):
            real[j] = w * columns[row, k, channel, j].real
            imaginary[j] = w * columns[row, k, channel, j].imag
        value = planes[row, k, 0, channel]
        block = incidence.blocks[k, channel]
        for end, antenna in enumerate((incidence.antenna1[row], incidence.antenna2[row])):
            sign = 1 - 2 * end
            for j in range(count):
                with_gains[block, 0, antenna, j] += sign * (value.real * imaginary[j] - value.imag * real[j])
                with_gains[block, 1, antenna, j] += value.real * real[j] + value.imag * imaginary[j]
            if with_gains.shape[1] > 2:
                rate = sign * incidence.rates[channel]
                for j in range(count):
                    with_gains[block, 2, antenna, j] += rate * (value.real * imaginary[j] - value.imag * real[j])
            for term in range(terms if len(with_dishes) else 0):
                parameter = incidence.parameters[k, antenna, term]
                if parameter >= 0:
                    derivative = planes[row, k, 1 + end * terms + term, channel]
                    for j in range(count):
                        with_dishes[block, parameter, j] += derivative.real * real[j] + derivative.imag * imaginary[j]


@kernel
def add_gain_products(
    incidence: Incidence,
    predicted: np.ndarray,
    weight: np.ndarray,
    weighted: np.ndarray,
    power: np.ndarray,
    gradient: np.ndarray,
) -> None:
    """For gains of three parameters alone: add the `power` of `add_dish_products`, and Re(J^H weighted).

    gradient: (block, 3, antenna, 1). This sees all the data, so each run of channels in one block is summed at once.
    """
    for k in range(weight.shape[1]):
        blocks = incidence.blocks[k]
        edges = np.flatnonzero(np.diff(np.concatenate((blocks[:1] - 1, blocks, blocks[-1:] + 1))))
        for row, run in np.ndindex(len(weight), len(edges) - 1):
            total = first_moment = second_moment = amplitude = phase = slope = 0.0
            for channel in range(np.uint64(edges[run]), np.uint64(edges[run + 1])):
                value = predicted[row, k, channel]
                residual = weighted[row, k, channel]
                rate = incidence.rates[channel]
                squared = weight[row, k, channel] * _dot(value, value)
                total += squared
                first_moment += rate * squared
                second_moment += rate * rate * squared
                turned = np.float64(value.real) * residual.imag - np.float64(value.imag) * residual.real
                amplitude += _dot(value, residual)
                phase += turned
                slope += rate * turned
            block = blocks[edges[run]]
            p = incidence.antenna1[row]
            q = incidence.antenna2[row]
            power[block, 0, p, q] += total
            power[block, 1, p, q] += first_moment
            power[block, 2, p, q] += second_moment
            for antenna, sign in (p, 1), (q, -1):
                gradient[block, 0, antenna, 0] += sign * phase
                gradient[block, 1, antenna, 0] += amplitude
                gradient[block, 2, antenna, 0] += sign * slope


@kernel
def subtract_gains(
    incidence: Incidence, predicted: np.ndarray, weight: np.ndarray, step: np.ndarray, weighted: np.ndarray
) -> None:
    """Take from `weighted` the weight times what a `step` (block, parameter of a gain, antenna) does to `predicted`."""
    for row, k, channel in np.ndindex(weight.shape):
        p = incidence.antenna1[row]
        q = incidence.antenna2[row]
        block = incidence.blocks[k, channel]
        phase = step[block, 0, p] - step[block, 0, q]
        if step.shape[1] > 2:
            phase += incidence.rates[channel] * (step[block, 2, p] - step[block, 2, q])
        relative = complex(step[block, 1, p] + step[block, 1, q], phase)
        weighted[row, k, channel] -= weight[row, k, channel] * relative * predicted[row, k, channel]


@kernel
def weighted_parts(columns: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Float64 X (2 sample, n) with X^T X = Re(C^H diag(weight) C), for complex `columns` C (sample, n)."""
    out = np.empty((2 * len(columns), columns.shape[1]))
    for sample in range(len(columns)):
        root = np.sqrt(np.float64(weight[sample]))
        for j in range(columns.shape[1]):
            out[2 * sample, j] = root * columns[sample, j].real
            out[2 * sample + 1, j] = root * columns[sample, j].imag
    return out


@kernel
def through_dishes(antenna1: np.ndarray, antenna2: np.ndarray, planes: np.ndarray, dish: np.ndarray) -> np.ndarray:
    """The change of the visibilities (row, correlation, channel) for one of the dishes (correlation, antenna, term)."""
    terms = dish.shape[2]
    out = np.zeros((*planes.shape[:2], planes.shape[3]), np.complex64)
    for row, k in np.ndindex(planes.shape[:2]):
        for end, antenna in enumerate((antenna1[row], antenna2[row])):
            for term in range(terms):
                amount = np.float32(dish[k, antenna, term])
                if amount != 0:
                    for channel in range(planes.shape[3]):
                        out[row, k, channel] += amount * planes[row, k, 1 + end * terms + term, channel]
    return out
