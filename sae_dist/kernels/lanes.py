"""Fused and vector operations, spelt out.

Left to fuse products or reorder sums itself, the compiler does so differently in a kernel that it
has just compiled, in one from its cache, and on another processor. Results must not differ.
"""

from collections.abc import Callable
from typing import Any, cast

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

LANES = 32


def _fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    if not a == b == c == types.float32:
        return None
    return a(a, b, c), lambda context, builder, signature, values: builder.fma(*values)


def _dot_lanes(typing: Any, left: Any, right: Any, start: Any, blocks: Any) -> Any:
    if any(a.dtype != types.float32 or a.layout != "C" for a in (left, right)):
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = ir.VectorType(ir.FloatType(), LANES)
        fused = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(vector, [vector] * 3), f"llvm.fma.v{LANES}f32"
        )
        pairs = zip((left, right), values, strict=False)
        arrays = [context.make_array(kind)(context, builder, value).data for kind, value in pairs]
        total = cgutils.alloca_once_value(builder, ir.Constant(vector, None))
        with cgutils.for_range(builder, values[3]) as loop:
            offset = builder.add(values[2], builder.mul(loop.index, loop.index.type(LANES)))
            starts = (
                builder.bitcast(builder.gep(a, [offset]), vector.as_pointer()) for a in arrays
            )
            factors = [builder.load(pointer, align=1) for pointer in starts]
            builder.store(builder.call(fused, [*factors, builder.load(total)]), total)
        sums, width = builder.load(total), LANES
        while width := width // 2:
            mask = ir.VectorType(ir.IntType(32), width)
            halves = (ir.Constant(mask, list(range(first, first + width))) for first in (0, width))
            sums = builder.fadd(*(builder.shuffle_vector(sums, sums, half) for half in halves))
        return builder.extract_element(sums, ir.IntType(32)(0))

    return types.float32(left, right, types.intp, types.intp), generate


# a b + c in single precision, rounded once.
fma = cast(Callable[[Any, Any, Any], Any], intrinsic(_fma))
# The sum of the products of `blocks` times LANES entries of two arrays, from `start` on.
dot_lanes = cast(Callable[[Any, Any, Any, Any], Any], intrinsic(_dot_lanes))
