"""Short vectors for Numba kernels.

A `SimdVector` is an LLVM vector of floats, which the compiler maps onto the processor's widest registers. Loops written
with them do not depend on the auto-vectoriser, which gives up on recurrences, table look-ups and many accumulators.
Nothing here checks bounds.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from psc_cli.kernels.jit import helper

LANES = 16  # arrays of directions are padded to a multiple of this
HALF = LANES // 2
# Loops with many accumulators take one register's worth at a time, or they would run out of registers.
REGISTER = LANES if "+avx512f" in binding.get_host_cpu_features().flatten() else HALF
_INDEX = ir.IntType(32)
_CONTRACT = ("contract",)


class SimdVector(types.Type):
    """`count` floats of `dtype`."""

    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype = dtype
        self.count = count
        super().__init__(f"SimdVector({dtype}, {count})")


@register_model(SimdVector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: SimdVector) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), kind.count))


def padded(count: int) -> int:
    """`count` rounded up to whole vectors."""
    return -(-count // LANES) * LANES


def aligned(shape: tuple[int, ...], dtype: Any = np.float32) -> np.ndarray:
    """An empty array that starts on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    start = -raw.__array_interface__["data"][0] % 64
    return raw[start : start + size].view(dtype).reshape(shape)


def pad(values: np.ndarray, dtype: type) -> np.ndarray:
    """An aligned copy, with the last axis filled out to whole vectors by zeros."""
    count = values.shape[-1]
    out = aligned((*values.shape[:-1], padded(count)), dtype)
    out[..., :count] = values
    out[..., count:] = 0
    return out


def _shuffle(builder: Any, first: Any, second: Any, lanes: Any) -> Any:
    lanes = list(lanes)
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INDEX, len(lanes)), lanes))


def _spread(context: Any, builder: Any, value: Any, source: Any, target: SimdVector) -> Any:
    if isinstance(source, SimdVector):
        return value
    blank = ir.Constant(context.get_value_type(target), ir.Undefined)
    one = builder.insert_element(blank, context.cast(builder, value, source, target.dtype), _INDEX(0))
    return _shuffle(builder, one, blank, [0] * target.count)


def _address(context: Any, builder: Any, kinds: Any, values: Any, vector: SimdVector) -> Any:
    array = context.make_array(kinds[0])(context, builder, values[0])
    parts = zip(cgutils.unpack_tuple(builder, values[1]), kinds[1], strict=True)
    index = [context.cast(builder, value, kind, types.intp) for value, kind in parts]
    pointer = cgutils.get_item_pointer(context, builder, kinds[0], array, index)
    return builder.bitcast(pointer, context.get_value_type(vector).as_pointer())


def _loader(count: int) -> Any:
    @intrinsic
    def load(typing: Any, array: Any, index: Any) -> Any:
        if array.layout != "C":
            return None

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return builder.load(_address(context, builder, signature.args, values, signature.return_type), align=4)

        return SimdVector(array.dtype, count)(array, index), generate

    return load


def _filler(count: int) -> Any:
    @intrinsic
    def fill(typing: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return _spread(context, builder, values[0], signature.args[0], signature.return_type)

        return SimdVector(types.float32, count)(value), generate

    return fill


load = _loader(LANES)  # load(array, index): consecutive elements along the last axis
load_half = _loader(HALF)
fill = _filler(LANES)  # fill(value): float32 in every lane
fill_half = _filler(HALF)
load_register = _loader(REGISTER)
fill_register = _filler(REGISTER)


@intrinsic
def broadcast(typing: Any, array: Any, index: Any) -> Any:
    """One float32 element in every lane. Unlike `fill` of an indexed value, it does not test for negative indices."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = _address(context, builder, signature.args, values, signature.return_type)
        value = builder.load(builder.bitcast(pointer, ir.FloatType().as_pointer()))
        return _spread(context, builder, value, types.float32, signature.return_type)

    return SimdVector(types.float32, LANES)(array, index), generate


@intrinsic
def store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write the lanes to consecutive elements along the last axis."""
    if array.layout != "C" or array.dtype != vector.dtype:
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, signature.args, values, signature.args[2]), align=4)

    return types.void(array, index, vector), generate


@intrinsic
def prefetch(typing: Any, array: Any, offset: Any) -> Any:
    """Start fetching the element `offset` from the array's first into the cache. It may lie beyond the end."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        first = context.make_array(signature.args[0])(context, builder, values[0]).data
        pointer = builder.bitcast(builder.gep(first, [values[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INDEX, _INDEX, _INDEX])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [pointer, _INDEX(0), _INDEX(2), _INDEX(1)])

    return types.void(array, offset), generate


def _arithmetic(operation: Callable, emit: Callable) -> None:
    @type_callable(operation)
    def typer(context: Any) -> Callable:
        return lambda left, right: next((kind for kind in (left, right) if isinstance(kind, SimdVector)), None)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_spread(context, builder, value, kind, signature.return_type) for value, kind in pairs))

    for operands in (SimdVector, SimdVector), (SimdVector, types.Number), (types.Number, SimdVector):
        lower_builtin(operation, *operands)(generate)


def larger(left: Any, right: Any) -> Any:
    """The greater of two vectors, or of a vector and a number, lane by lane; `right` where `left` is NaN."""


def smaller(left: Any, right: Any) -> Any:
    """The lesser, likewise."""


for _operations, _name in (
    ((operator.add, operator.iadd), "fadd"),
    ((operator.sub, operator.isub), "fsub"),
    ((operator.mul, operator.imul), "fmul"),
    ((operator.truediv,), "fdiv"),
):
    for _operation in _operations:
        _arithmetic(_operation, lambda builder, a, b, name=_name: getattr(builder, name)(a, b, flags=_CONTRACT))
_arithmetic(larger, lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
_arithmetic(smaller, lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))


def _lanewise(name: str) -> Any:
    @intrinsic
    def function(typing: Any, vector: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            kind = values[0].type
            symbol = f"llvm.{name}.v{vector.count}f{vector.dtype.bitwidth}"
            return builder.call(
                cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind]), symbol), values
            )

        return vector(vector), generate

    return function


sqrt, rint, floor, absolute = (_lanewise(name) for name in ("sqrt", "rint", "floor", "fabs"))


@intrinsic
def single(typing: Any, vector: Any) -> Any:
    """A float64 vector as float32."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.fptrunc(values[0], context.get_value_type(signature.return_type))

    return SimdVector(types.float32, vector.count)(vector), generate


@intrinsic
def total(typing: Any, real: Any, imaginary: Any) -> Any:
    """The sum over the lanes of two float32 vectors, as one complex number."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def fold(vector: Any, until: int) -> Any:
            while (count := vector.type.count) > until:
                halves = (_shuffle(builder, vector, vector, range(k, k + count // 2)) for k in (0, count // 2))
                vector = builder.fadd(*halves)
            return vector

        parts = [fold(value, 8) for value in values]
        woven = (
            _shuffle(builder, parts[0], parts[1], [k + lane for lane in (0, 8, 1, 9, 4, 12, 5, 13)]) for k in (0, 2)
        )
        pair = fold(builder.fadd(*woven), 2)
        result = context.make_complex(builder, types.complex64)
        result.real, result.imag = (builder.extract_element(pair, _INDEX(k)) for k in (0, 1))
        return result._getvalue()

    return types.complex64(real, imaginary), generate


@intrinsic
def lookup(typing: Any, table: Any, rows: Any) -> Any:
    """The four columns of float32 `table` (n, 4) at `rows`, a half vector of whole numbers.

    Eight short loads and a transpose are several times faster than four gather instructions.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(table)(context, builder, values[0]).data
        data = builder.bitcast(data, ir.VectorType(ir.FloatType(), 4).as_pointer())
        whole = builder.fptosi(values[1], ir.VectorType(_INDEX, HALF))
        index = [builder.zext(builder.extract_element(whole, _INDEX(lane)), ir.IntType(64)) for lane in range(HALF)]
        loaded = [builder.load(builder.gep(data, [row]), align=4) for row in index]
        a, b, c, d = (_shuffle(builder, loaded[lane], loaded[lane + 4], range(8)) for lane in range(4))
        columns = []
        for k in (0, 2):
            weave = [k + lane for lane in (0, 8, 1, 9, 4, 12, 5, 13)]
            first = _shuffle(builder, a, b, weave)
            second = _shuffle(builder, c, d, weave)
            columns += [
                _shuffle(builder, first, second, [j + lane for lane in (0, 1, 8, 9, 4, 5, 12, 13)]) for j in (0, 2)
            ]
        return context.make_tuple(builder, signature.return_type, columns)

    return types.UniTuple(rows, 4)(table, rows), generate


@intrinsic
def _power_of_two(typing: Any, whole: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        integers = ir.VectorType(_INDEX, whole.count)
        biased = builder.add(builder.fptosi(values[0], integers), ir.Constant(integers, [127] * whole.count))
        return builder.bitcast(builder.shl(biased, ir.Constant(integers, [23] * whole.count)), values[0].type)

    return whole(whole), generate


@helper
def halvings(count: Any) -> Any:
    """2 ** -count for count >= 0, to 2e-7. It stops at 2 ** -40, well clear of denormals."""
    count = smaller(count, 40.0)
    whole = rint(count)
    x = (whole - count) * np.log(2.0)
    series = 1.0 + x * (1.0 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720))))))
    return series * _power_of_two(0.0 - whole)


@helper
def phasor(turns: Any) -> tuple[Any, Any]:
    """The cosine and sine of 2 pi `turns`, for float32 |turns| <= 1/2, from Taylor series of the half angle."""
    x = turns * np.pi
    s = x * x
    sine = x + x * s * (
        -1 / 6 + s * (1 / 120 + s * (-1 / 5040 + s * (1 / 362880 + s * (-1 / 39916800 + s * 1.587e-10))))
    )
    cosine = 1.0 + s * (-1 / 2 + s * (1 / 24 + s * (-1 / 720 + s * (1 / 40320 + s * (-1 / 3628800 + s * 2.06e-9)))))
    twice = sine + sine
    return 1.0 - twice * sine, twice * cosine


@helper
def far_phasor(turns: Any) -> tuple[Any, Any]:
    """`phasor` of any float64 number of turns."""
    return phasor(single(turns - rint(turns)))


@helper
def load_complex(values: Any, at: int) -> tuple[Any, Any]:
    """From a flat array: a vector of real parts, and then one of imaginary parts."""
    return load(values, (at,)), load(values, (at + LANES,))


@helper
def store_complex(values: Any, at: int, vector: Any) -> None:
    """The reverse of `load_complex`."""
    store(values, (at,), vector[0])
    store(values, (at + LANES,), vector[1])


@helper
def product(left: Any, right: Any) -> tuple[Any, Any]:
    """The product of two complex vectors, each a pair of real and imaginary parts."""
    return left[0] * right[0] - left[1] * right[1], left[0] * right[1] + left[1] * right[0]
