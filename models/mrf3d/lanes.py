"""Eight complex numbers as one value in compiled code, so that each operation is a vector instruction.

The compiler does not vectorise an FFT's butterflies unaided, since it cannot tell that rows never overlap.
It splits these vectors to suit the processor. Indices count elements of a C-contiguous array, and are not
checked.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

LANES = 8
_CACHE_LINE = 64
_FLOATS = ir.VectorType(ir.FloatType(), 2 * LANES)
_PAIRS = ir.VectorType(ir.DoubleType(), LANES)
_FUSED = ("contract",)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("ComplexLanes")


_LANES = _Lanes()
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _FLOATS))


def _instruction(function: Callable[..., Any]) -> Any:
    """Callers leave out the first argument, which the type of ``intrinsic`` does not allow."""
    return intrinsic(function)


def aligned(*shape: int) -> np.ndarray:
    """An empty complex array in which no vector straddles two cache lines."""
    size = math.prod(shape) * np.dtype(np.complex64).itemsize
    memory = np.empty(size + _CACHE_LINE, np.uint8)
    return memory[-memory.ctypes.data % _CACHE_LINE :][:size].view(np.complex64).reshape(shape)


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any, vector: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), vector.as_pointer())


def _order(indices: list[int]) -> Any:
    return ir.VectorType(ir.IntType(32), len(indices))(indices)


def _shuffled(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, _order(order))


def _repeated(builder: Any, scalar: Any) -> Any:
    return _shuffled(
        builder, builder.insert_element(_FLOATS(None), scalar, ir.IntType(32)(0)), [0] * 2 * LANES
    )


@_instruction
def load(typing: Any, array: Any, index: Any) -> Any:
    """``array.flat[index : index + LANES]`` of complex64."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(
            _address(context, builder, signature.args[0], values[0], values[1], _FLOATS), align=4
        )

    return _LANES(array, types.intp), build


@_instruction
def store(typing: Any, array: Any, index: Any, lanes: Any) -> Any:
    """The reverse of ``load``."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(
            values[2], _address(context, builder, signature.args[0], values[0], values[1], _FLOATS), align=4
        )

    return types.void(array, types.intp, _LANES), build


@_instruction
def scaled(typing: Any, array: Any, index: Any, lanes: Any) -> Any:
    """``array.flat[index : index + LANES] * lanes``, for an array of int16."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(
            context, builder, signature.args[0], values[0], values[1], ir.VectorType(ir.IntType(16), LANES)
        )
        factors = _shuffled(builder, builder.load(address, align=2), [n // 2 for n in range(2 * LANES)])
        return builder.fmul(builder.sitofp(factors, _FLOATS), values[2], flags=_FUSED)

    return _LANES(array, types.intp, _LANES), build


@_instruction
def transpose(typing: Any, source: Any, start: Any, step: Any, target: Any, place: Any, stride: Any) -> Any:
    """Copy a square of ``LANES`` rows, ``step`` apart, to the columns of one with rows ``stride`` apart."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        def addresses(side: int) -> list[Any]:
            array, first, gap = values[side : side + 3]
            indices = (builder.add(first, builder.mul(gap, gap.type(n))) for n in range(LANES))
            return [_address(context, builder, signature.args[side], array, n, _PAIRS) for n in indices]

        rows, half = [builder.load(address, align=4) for address in addresses(0)], LANES // 2
        # Interleaving the first half of the rows with the second, log2(LANES) times, transposes them.
        orders = [_order([at + n // 2 + n % 2 * LANES for n in range(LANES)]) for at in (0, half)]
        for _ in range(half.bit_length()):
            rows = [builder.shuffle_vector(rows[n], rows[n + half], o) for n in range(half) for o in orders]
        for row, address in zip(rows, addresses(3), strict=True):
            builder.store(row, address, align=4)

    return types.void(source, types.intp, types.intp, target, types.intp, types.intp), build


@_instruction
def times_i(typing: Any, lanes: Any) -> Any:
    """``1j * lanes``."""
    return _LANES(_LANES), lambda context, builder, signature, values: _turned(builder, values[0])


def _turned(builder: Any, vector: Any) -> Any:
    swapped = _shuffled(builder, vector, [n ^ 1 for n in range(2 * LANES)])
    return builder.fmul(swapped, _FLOATS([-1.0, 1.0] * LANES), flags=_FUSED)


def _product(builder: Any, vector: Any, factor: Any) -> Any:
    real, imag = (_repeated(builder, builder.extract_value(factor, part)) for part in range(2))
    parts = (
        builder.fmul(vector, real, flags=_FUSED),
        builder.fmul(_turned(builder, vector), imag, flags=_FUSED),
    )
    return builder.fadd(*parts, flags=_FUSED)


def _define(operation: Any, second_type: Any, emit: Any) -> None:
    @_instruction
    def apply(typing: Any, first: Any, second: Any) -> Any:
        return _LANES(_LANES, second_type), lambda context, builder, signature, values: emit(builder, *values)

    overload(operation)(lambda a, b: (lambda a, b: apply(a, b)) if (a, b) == (_LANES, second_type) else None)


_define(operator.add, _LANES, lambda builder, a, b: builder.fadd(a, b, flags=_FUSED))
_define(operator.sub, _LANES, lambda builder, a, b: builder.fsub(a, b, flags=_FUSED))
_define(operator.mul, types.complex64, _product)
_define(
    operator.mul, types.float32, lambda builder, a, b: builder.fmul(a, _repeated(builder, b), flags=_FUSED)
)
