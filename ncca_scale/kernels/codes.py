"""Rows as 8-bit codes, whose products take a quarter of the time of float32 ones.

A code is a row, moved and scaled, clipped to ±LARGEST and rounded. A *score* is half the squared
distance of two codes, to within a half, modulo 2¹⁶. Wrapping around can only make a far row look
near, so no near row is ever lost, and sums need only 16 bits.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from ncca_scale.kernels import simd
from ncca_scale.kernels.simd import (
    LANES,
    TILE_HEIGHT,
    broadcast,
    intrinsic,
    sum_lanes,
    vector_pointer,
)

LARGEST = 90
"""Two products of a code and a raised code still fit in 16 bits, where x86 would saturate."""
CODE_WIDTH = 2 * simd.TILE_WIDTH
_SUMS = CODE_WIDTH // 2  # In one register.
_INSTRUCTIONS = {
    16: ("+avx2", "llvm.x86.avx2.pmadd.ub.sw"),
    32: ("+avx512bw", "llvm.x86.avx512.pmaddubs.w.512"),
}
_BYTE, _SHORT, _INT = ir.IntType(8), ir.IntType(16), ir.IntType(32)


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


@intrinsic
def encode(typer: Any, rows: Any, row: Any, origin: Any, scale: Any, out: Any, line: Any) -> Any:
    """Write the code of ``(rows[row] - origin[0]) * scale``, raised by LARGEST, to ``out[line]``.

    Each uint16 holds two columns, and is written twice, since 32 bits are broadcast for free.
    ``origin`` and ``out`` have room for whole vectors. Return the squared lengths of the code, of
    its rounding error, and of what was clipped.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        index, floats = args[1].type, ir.VectorType(ir.FloatType(), LANES)
        source, target = (
            context.make_array(signature.args[i])(context, builder, args[i]) for i in (0, 4)
        )
        dims, stride = (builder.extract_value(array.shape, 1) for array in (source, target))
        read, write = builder.mul(args[1], dims), builder.mul(args[5], stride)
        sums = [cgutils.alloca_once_value(builder, floats(None)) for _ in range(3)]
        scales = broadcast(builder, args[3], LANES)

        def at(kind: Any, array: Any, first: Any, d: Any) -> Any:
            return vector_pointer(context, builder, kind, array, builder.add(first, d), LANES)

        def step(d: Any, values: Any) -> None:
            middle = builder.load(at(origin, args[2], index(0), d), align=4)
            clipped = scaled = builder.fmul(builder.fsub(values, middle), scales)
            for side, edge in (("<", LARGEST), (">", -LARGEST)):
                edges = floats([float(edge)] * LANES)
                clipped = builder.select(builder.fcmp_ordered(side, clipped, edges), clipped, edges)
            # Adding 2²³ rounds, and leaves the raised code in the lowest byte.
            magic = floats([2.0**23 + LARGEST] * LANES)
            raised = builder.fadd(clipped, magic)
            code = builder.fsub(raised, magic)
            parts = code, builder.fsub(clipped, code), builder.fsub(scaled, clipped)
            for total, part in zip(sums, parts, strict=True):
                name = f"llvm.fmuladd.v{LANES}f32"
                builder.store(_call(builder, name, floats, part, part, builder.load(total)), total)
            raw = builder.bitcast(raised, ir.VectorType(_BYTE, 4 * LANES))
            picks = [4 * (i // 4 * 2 + i % 2) for i in range(2 * LANES)]
            twice = builder.shuffle_vector(raw, raw, ir.VectorType(_INT, len(picks))(picks))
            shorts = builder.bitcast(twice, ir.VectorType(_SHORT, LANES))
            builder.store(shorts, at(out, args[4], write, d), align=2)

        whole = builder.and_(dims, index(-LANES))
        with cgutils.for_range_slice(builder, index(0), whole, index(LANES)) as (d, _):
            step(d, builder.load(at(rows, args[0], read, d), align=4))
        with builder.if_then(builder.icmp_signed("<", whole, dims)):
            rest = cgutils.alloca_once_value(builder, floats(None))
            lanes = ir.VectorType(index, LANES)(list(range(LANES)))
            with cgutils.for_range_slice(builder, whole, dims, index(1)) as (d, _):
                value = builder.load(builder.gep(source.data, [builder.add(read, d)]))
                lane = broadcast(builder, builder.sub(d, whole), LANES)
                here = builder.icmp_signed("==", lanes, lane)
                values = builder.select(here, broadcast(builder, value, LANES), builder.load(rest))
                builder.store(values, rest)
            step(whole, builder.load(rest))
        totals = [sum_lanes(builder, builder.load(total)) for total in sums]
        return context.make_tuple(builder, signature.return_type, totals)

    arguments = rows, types.int64, origin, types.float32, out, types.int64
    return types.UniTuple(types.float32, 3)(*arguments), generate


@intrinsic
def code_product(
    typer: Any, codes: Any, pairs: Any, strip: Any, at: Any, out: Any, column: Any
) -> Any:
    """Write the scores of TILE_HEIGHT queries and CODE_WIDTH rows to ``out[:, column:]``.

    ``codes`` is from `encode`, with each query's own term in ``codes[:, -2]``. ``strip[at:]`` has
    ``pairs`` lines of two negated columns of each row, and then a line of the rows' own terms.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        index, shorts = args[1].type, ir.VectorType(_SHORT, _SUMS)
        left, scores = (
            context.make_array(signature.args[i])(context, builder, args[i]) for i in (0, 4)
        )
        length, stride = (builder.extract_value(array.shape, 1) for array in (left, scores))
        starts = [
            builder.gep(left.data, [builder.mul(length, index(i))]) for i in range(TILE_HEIGHT)
        ]

        def halves(kind: Any, array: Any, first: Any) -> list[Any]:
            offsets = (builder.add(first, index(half)) for half in (0, _SUMS))
            return [vector_pointer(context, builder, kind, array, o, _SUMS) for o in offsets]

        def line(pair: Any) -> list[Any]:
            first = builder.add(args[3], builder.mul(pair, index(CODE_WIDTH)))
            return [builder.load(half, align=2) for half in halves(strip, args[2], first)]

        sums = []
        for start in starts:
            own = builder.load(builder.gep(start, [builder.sub(length, index(2))]))
            terms = (builder.add(half, broadcast(builder, own, _SUMS)) for half in line(args[1]))
            sums.append([cgutils.alloca_once_value(builder, term) for term in terms])
        with cgutils.for_range(builder, args[1]) as loop:
            rows, offset = line(loop.index), builder.mul(loop.index, index(2))
            for start, totals in zip(starts, sums, strict=True):
                twice = builder.bitcast(builder.gep(start, [offset]), _INT.as_pointer())
                query = broadcast(builder, builder.load(twice, align=2), _SUMS // 2)
                for half, total in zip(rows, totals, strict=True):
                    product = _paired_products(builder, builder.bitcast(query, shorts), half)
                    builder.store(builder.add(builder.load(total), product), total)
        for i, totals in enumerate(sums):
            targets = halves(out, args[4], builder.add(args[5], builder.mul(stride, index(i))))
            for total, target in zip(totals, targets, strict=True):
                builder.store(builder.load(total), target, align=2)

    return types.void(codes, types.int64, strip, types.int64, out, types.int64), generate


def _paired_products(builder: Any, unsigned: Any, signed: Any) -> Any:
    """Multiply the two bytes of each lane, and add the two products."""
    shorts, (feature, instruction) = unsigned.type, _INSTRUCTIONS[_SUMS]
    if {"+avx", feature} <= {*simd.FEATURES}:
        raw = (builder.bitcast(x, ir.VectorType(_BYTE, 2 * _SUMS)) for x in (unsigned, signed))
        return _call(builder, instruction, shorts, *raw)
    eight = shorts([8] * _SUMS)
    high = builder.mul(builder.lshr(unsigned, eight), builder.ashr(signed, eight))
    unsigned, signed = builder.shl(unsigned, eight), builder.shl(signed, eight)
    return builder.add(
        high, builder.mul(builder.lshr(unsigned, eight), builder.ashr(signed, eight))
    )
