"""The cost of the inner loops, their vector instructions, and their share of what the processor can do."""

import re
import time
from collections.abc import Callable
from unittest import mock

import numba
import numpy as np
from threadpoolctl import threadpool_limits

from psc_cli import simd
from psc_cli.beams.analytic import airy
from psc_cli.beams.array import ArrayBeam
from psc_cli.engines import direct_kernel
from psc_cli.engines.fringe_kernel import STATE_ROWS, Rows, Run
from psc_cli.engines.polarisation import products
from psc_cli.jobs.solve import solve_pointing
from psc_cli.options import Model, Resources
from psc_cli.solve.blocks import Blocks

ANTENNAS, CHANNELS, SOURCES = 27, 16, 336
# Vector multiplies, fused or not, for each direction and hand: half a step of the phasor, the flux, and the sums.
MULTIPLIES = {False: 2 + 1 + 3, True: 2 + 1 + 14}


def best(function: Callable[[], object], repeats: int = 60) -> float:
    function()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


@numba.njit
def saturate(count: int, values: np.ndarray) -> complex:
    """Five independent chains of 16-lane multiply-adds, which is enough to fill the pipes."""
    x, y = simd.load(values, (0,)), simd.load(values, (16,))
    a, b, c, d, e = x, x + y, x - y, x * y, y
    for _ in range(count):
        a, b, c, d, e = a * x + y, b * x + y, c * x + y, d * x + y, e * x + y
    return simd.total(a + b + c, d + e)


def report() -> None:
    rng, (first, second) = np.random.default_rng(0), np.triu_indices(ANTENNAS, 1)
    motion = rng.normal(size=(2, len(first), 3)) * [[[3e-6]], [[3e-9]]]
    rows = Rows(first.astype(np.int32), second.astype(np.int32), *motion, np.tile([0.0, 0, 0, 1], (len(first), 1)))
    lmn = simd.pad(rng.normal(0, 0.01, (3, SOURCES)), np.float64)
    sky = direct_kernel.Directions(lmn, np.zeros((0, 3, SOURCES)), simd.pad(np.ones((CHANNELS, SOURCES)), np.float32))
    x, y = (simd.pad(np.tile(own, (ANTENNAS, 1)), np.float32) for own in lmn[:2])
    beam = ArrayBeam(((airy(25), np.arange(ANTENNAS)),), ANTENNAS, np.array([3e-4, 0]))
    pose, count = beam.pose(1.5e9 + 1e6 * np.arange(CHANNELS)), len(first) * CHANNELS * SOURCES * 2
    peak = 80 * 10**6 / best(lambda: saturate(10**6, np.full(32, 0.5, np.float32)), 20)
    print(f"peak: {2 * peak / 1e9:.0f} Gflop/s in float32 on one core")
    for derivatives in False, True:
        beams, out = (
            beam.sample(x, y, pose, derivatives),
            np.zeros((len(first), 2, 1 + 4 * derivatives, CHANNELS), np.complex64),
        )
        scratch = simd.aligned((STATE_ROWS, SOURCES)), np.zeros(out.shape[2], np.complex64)
        arguments = (
            rows,
            0,
            len(first),
            sky,
            Run(1.5e9, 1e6, 0.0, CHANNELS),
            0,
            beams,
            beam.screens(simd.pad(lmn[:2], np.float32), pose),
            products(("RR", "LL"), 2, 0),
            *scratch,
            out,
        )
        summing = best(lambda own=arguments: direct_kernel.sum_directions(*own))
        sampling = best(lambda own=derivatives: beam.sample(x, y, pose, own))
        print(
            f"sum {'with derivatives' if derivatives else 'of values'}: {1e9 * summing / count:.2f} ns per sample, "
            f"hand and source, at {MULTIPLIES[derivatives] * count / summing / peak:.0%} of the peak rate of "
            f"multiplies; the beams add {1e9 * sampling / count:.2f} ns"
        )
    fresh = numba.njit(
        **{key: value for key, value in direct_kernel.sum_directions.targetoptions.items() if key != "nopython"}
    )
    compiled = fresh(direct_kernel.sum_directions.py_func)  # cached code cannot be inspected
    compiled(*arguments)
    multiplies = re.findall(r"\tv(?:fn?m\w+|mul)([ps])[sd]\t(.*)", compiled.inspect_asm(compiled.signatures[0]))
    wide = sum(kind == "p" and "xmm" not in operands for kind, operands in multiplies)
    print(f"generated code: {wide} of {len(multiplies)} multiplies are x86 vector instructions of 256 bits or more")


def normal_share(ms: str, sky: str) -> float:
    """The share of a one-thread solve that is spent fitting the sums."""
    spent, fit = [], Blocks.fitted

    def timed(*arguments: object) -> object:
        start, found = time.perf_counter(), fit(*arguments)
        spent.append(time.perf_counter() - start)
        return found

    with mock.patch.object(Blocks, "fitted", timed), threadpool_limits(1):
        start = time.perf_counter()
        solve_pointing(ms, Model((sky,), smearing=False), resources=Resources(threads=1))
    return sum(spent) / (time.perf_counter() - start)
