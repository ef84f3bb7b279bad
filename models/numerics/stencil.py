"""A weighted sum over 4 x 4 x 4 neighbouring values, for compiled code.

Numba does not see that each run of four along the last axis is one vector, which more than halves the time.
"""

from __future__ import annotations

from functools import reduce
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

_FOUR = ir.VectorType(ir.FloatType(), 4)
_INDEX = ir.IntType(32)
_FUSED = ("contract",)


def _weighted_cube(typing: Any, array: Any, corner: Any, steps: Any, weights: Any) -> Any:
    """The sum from the flat index ``corner`` of a C-contiguous float32 array, which is not checked.

    ``steps`` are the strides in values of the first two axes, and ``weights`` four floats for each axis.
    """

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, values[0]).data
        across, along = (builder.extract_value(values[2], axis) for axis in range(2))

        def weighted(terms: list[Any], axis: int) -> Any:
            products = []
            for n, term in enumerate(terms):
                weight = builder.extract_value(values[3], (axis, n))
                if term.type == _FOUR:
                    weight = builder.insert_element(_FOUR(None), weight, _INDEX(0))
                    weight = builder.shuffle_vector(weight, weight, ir.VectorType(_INDEX, 4)([0] * 4))
                products.append(builder.fmul(term, weight, flags=_FUSED))
            return reduce(lambda total, product: builder.fadd(total, product, flags=_FUSED), products)

        def run(a: int, b: int) -> Any:
            offset = builder.add(builder.mul(across, across.type(a)), builder.mul(along, along.type(b)))
            address = builder.gep(data, [builder.add(values[1], offset)])
            return builder.load(builder.bitcast(address, _FOUR.as_pointer()), align=4)

        total = weighted([weighted([run(a, b) for b in range(4)], 1) for a in range(4)], 0)
        return weighted([builder.extract_element(total, _INDEX(n)) for n in range(4)], 2)

    by_axis = types.UniTuple(types.UniTuple(types.float32, 4), 3)
    return types.float32(array, types.intp, types.UniTuple(types.intp, 2), by_axis), build


weighted_cube: Any = intrinsic(_weighted_cube)
