"""A numba type that holds ``LANES`` complex numbers, so that each operation is one SIMD instruction.

The compiler does not vectorise an FFT's butterflies by itself, because it cannot prove that rows never
overlap. LLVM splits these vectors to suit the processor. Indices count the elements of a C-contiguous array,
and are not checked.

This is the only module that uses llvmlite, whose interface changes between versions. Only ``llvm_fft`` may
import it, so that ``toeplitz`` can fall back to SciPy if it fails.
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

from .fft_plan import LANES

_CACHE_LINE_BYTES = 64
_FLOATS = ir.VectorType(ir.FloatType(), 2 * LANES)  # real and imaginary parts in turn
_PAIRS = ir.VectorType(ir.DoubleType(), LANES)  # each complex number as one element, to move it whole
_FUSED = ("contract",)  # lets LLVM fuse a multiplication with an addition


class _Lanes(types.Type):
    """The numba type of a vector of complex numbers."""

    def __init__(self) -> None:
        super().__init__("ComplexLanes")


_LANES = _Lanes()
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _FLOATS))


def _instruction(function: Callable[..., Any]) -> Any:
    """Apply numba's ``intrinsic``, but hide its type: callers omit the first argument, which mypy rejects."""
    return intrinsic(function)


def empty_aligned(*shape: int) -> np.ndarray:
    """Return an uninitialised complex64 array that starts on a cache line, so that no vector spans two."""
    size = math.prod(shape) * np.dtype(np.complex64).itemsize
    memory = np.empty(size + _CACHE_LINE_BYTES, np.uint8)
    return memory[-memory.ctypes.data % _CACHE_LINE_BYTES :][:size].view(np.complex64).reshape(shape)


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any, vector: Any) -> Any:
    """Emit a pointer to a vector that starts at ``array.flat[index]``.

    Parameters
    ----------
    context, builder
        numba's target context and LLVM's instruction builder.
    kind, array
        The array's numba type and its LLVM value.
    index, vector
        The element's index, and the LLVM type to point to.
    """
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), vector.as_pointer())


def _shuffle_mask(indices: list[int]) -> Any:
    """Return the indices as an LLVM constant for ``shuffle_vector``."""
    return ir.VectorType(ir.IntType(32), len(indices))(indices)


def _shuffled(builder: Any, vector: Any, order: list[int]) -> Any:
    """Emit ``vector[order]``."""
    return builder.shuffle_vector(vector, vector, _shuffle_mask(order))


def _broadcast(builder: Any, scalar: Any) -> Any:
    """Emit a vector whose every element is ``scalar``."""
    return _shuffled(
        builder, builder.insert_element(_FLOATS(None), scalar, ir.IntType(32)(0)), [0] * 2 * LANES
    )


@_instruction
def load(typing: Any, array: Any, index: Any) -> Any:
    """Return ``array.flat[index : index + LANES]`` of a complex64 array."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(
            _address(context, builder, signature.args[0], values[0], values[1], _FLOATS), align=4
        )

    return _LANES(array, types.intp), build


@_instruction
def store(typing: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Set ``array.flat[index : index + LANES] = lanes`` in a complex64 array."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(
            values[2], _address(context, builder, signature.args[0], values[0], values[1], _FLOATS), align=4
        )

    return types.void(array, types.intp, _LANES), build


@_instruction
def scale_by_int16(typing: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Return ``array.flat[index : index + LANES] * lanes`` for an int16 array."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(
            context, builder, signature.args[0], values[0], values[1], ir.VectorType(ir.IntType(16), LANES)
        )
        factors = _shuffled(builder, builder.load(address, align=2), [n // 2 for n in range(2 * LANES)])
        return builder.fmul(builder.sitofp(factors, _FLOATS), values[2], flags=_FUSED)

    return _LANES(array, types.intp, _LANES), build


@_instruction
def transpose(typing: Any, source: Any, start: Any, step: Any, target: Any, place: Any, stride: Any) -> Any:
    """Copy a square of ``LANES`` by ``LANES`` complex numbers, transposed.

    Parameters
    ----------
    typing
        Supplied by numba.
    source, start, step
        The array to read, the flat index of the square's first element, and the distance between its rows.
    target, place, stride
        The same for the array to write.
    """

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        def addresses(side: int) -> list[Any]:
            array, first, gap = values[side : side + 3]
            indices = (builder.add(first, builder.mul(gap, gap.type(n))) for n in range(LANES))
            return [_address(context, builder, signature.args[side], array, n, _PAIRS) for n in indices]

        rows, half = [builder.load(address, align=4) for address in addresses(0)], LANES // 2
        # Interleaving the first half of the rows with the second, log2(LANES) times, transposes them.
        orders = [_shuffle_mask([at + n // 2 + n % 2 * LANES for n in range(LANES)]) for at in (0, half)]
        for _ in range(half.bit_length()):
            rows = [builder.shuffle_vector(rows[n], rows[n + half], o) for n in range(half) for o in orders]
        for row, address in zip(rows, addresses(3), strict=True):
            builder.store(row, address, align=4)

    return types.void(source, types.intp, types.intp, target, types.intp, types.intp), build


@_instruction
def times_i(typing: Any, lanes: Any) -> Any:
    """Return ``1j * lanes``."""
    return _LANES(_LANES), lambda context, builder, signature, values: _times_i(builder, values[0])


def _times_i(builder: Any, vector: Any) -> Any:
    """Emit the product with i, which turns each pair (real, imaginary) into (-imaginary, real)."""
    swapped = _shuffled(builder, vector, [n ^ 1 for n in range(2 * LANES)])
    return builder.fmul(swapped, _FLOATS([-1.0, 1.0] * LANES), flags=_FUSED)


def _complex_product(builder: Any, vector: Any, factor: Any) -> Any:
    """Emit the product of a vector and one complex64 number."""
    real, imag = (_broadcast(builder, builder.extract_value(factor, part)) for part in range(2))
    parts = (
        builder.fmul(vector, real, flags=_FUSED),
        builder.fmul(_times_i(builder, vector), imag, flags=_FUSED),
    )
    return builder.fadd(*parts, flags=_FUSED)


def _overload_operator(operation: Any, second_type: Any, emit: Any) -> None:
    """Define ``operation(lanes, second)`` for one type of ``second``, by the code that ``emit`` builds."""

    @_instruction
    def apply(typing: Any, first: Any, second: Any) -> Any:
        return _LANES(_LANES, second_type), lambda context, builder, signature, values: emit(builder, *values)

    overload(operation)(lambda a, b: (lambda a, b: apply(a, b)) if (a, b) == (_LANES, second_type) else None)


_overload_operator(operator.add, _LANES, lambda builder, a, b: builder.fadd(a, b, flags=_FUSED))
_overload_operator(operator.sub, _LANES, lambda builder, a, b: builder.fsub(a, b, flags=_FUSED))
_overload_operator(operator.mul, types.complex64, _complex_product)
_overload_operator(
    operator.mul, types.float32, lambda builder, a, b: builder.fmul(a, _broadcast(builder, b), flags=_FUSED)
)
