"""Vector operations for kernels. LLVM maps them to whatever the processor has.

They take flat C-ordered arrays, of float32 unless they say otherwise, and do not check bounds.
"""

from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.registry import cpu_target

intrinsic: Any = extending.intrinsic  # Callers do not pass the first argument, the typer.

LANES = 8
MASK_LANES = 64
_CODEGEN: Any = cpu_target.target_context.codegen()
FEATURES = _CODEGEN.magic_tuple()[2].split(",")
"""What numba compiles for. Its settings may leave out some of what the processor has."""
# The sums of a tile fill twelve vector registers.
TILE_HEIGHT, TILE_WIDTH = 6, 32 if {"+avx", "+avx2", "+avx512f"} <= {*FEATURES} else 16


def vector_pointer(context: Any, builder: Any, kind: Any, array: Any, at: Any, lanes: int) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    vector = ir.VectorType(context.get_data_type(kind.dtype), lanes)
    return builder.bitcast(builder.gep(data, [at]), vector.as_pointer())


def broadcast(builder: Any, scalar: Any, lanes: int) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, lanes), ir.Undefined)
    first = builder.insert_element(empty, scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(
        first, empty, ir.Constant(ir.VectorType(ir.IntType(32), lanes), None)
    )


def _compare(builder: Any, array: Any) -> Any:
    return builder.fcmp_ordered if array.dtype == types.float32 else builder.icmp_unsigned


@intrinsic
def tile_product(
    typer: Any, left: Any, chosen: Any, strip: Any, at: Any, out: Any, column: Any
) -> Any:
    """GEMM's inner kernel: ``out[:, column:][:, :TILE_WIDTH] = [left[chosen], 1] @ S``.

    ``chosen`` has TILE_HEIGHT row numbers, and S is ``strip[at:]`` as rows of TILE_WIDTH. Unlike
    BLAS, it reads scattered rows in place, and leaves its result in the first-level cache.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        index, vector = args[3].type, ir.VectorType(ir.FloatType(), TILE_WIDTH)
        rows, numbers, scores = (
            context.make_array(signature.args[i])(context, builder, args[i]) for i in (0, 1, 4)
        )
        dims, stride = (builder.extract_value(array.shape, 1) for array in (rows, scores))
        fused = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(vector, [vector] * 3), f"llvm.fmuladd.v{TILE_WIDTH}f32"
        )

        def line(d: Any) -> Any:
            offset = builder.add(args[3], builder.mul(d, index(TILE_WIDTH)))
            return builder.load(
                vector_pointer(context, builder, strip, args[2], offset, TILE_WIDTH), align=4
            )

        firsts = [
            builder.mul(builder.load(builder.gep(numbers.data, [index(i)])), dims)
            for i in range(TILE_HEIGHT)
        ]
        starts = [builder.gep(rows.data, [first]) for first in firsts]
        sums = [cgutils.alloca_once_value(builder, line(dims)) for _ in starts]
        with cgutils.for_range(builder, dims) as loop:
            values = line(loop.index)
            for start, total in zip(starts, sums, strict=True):
                factor = broadcast(
                    builder, builder.load(builder.gep(start, [loop.index])), TILE_WIDTH
                )
                builder.store(builder.call(fused, [factor, values, builder.load(total)]), total)
        for i, total in enumerate(sums):
            offset = builder.add(args[5], builder.mul(stride, index(i)))
            builder.store(
                builder.load(total),
                vector_pointer(context, builder, out, args[4], offset, TILE_WIDTH),
                align=4,
            )

    return types.void(left, chosen, strip, types.int64, out, types.int64), generate


@intrinsic
def prefetch(typer: Any, values: Any, at: Any) -> Any:
    """Start loading the cache line of flat position ``at``, which need not exist."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        data = context.make_array(values)(context, builder, args[0]).data
        address, flag = (
            builder.bitcast(builder.gep(data, [args[1]]), cgutils.voidptr_t),
            ir.IntType(32),
        )
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, flag, flag, flag])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(hint, [address, flag(0), flag(2), flag(1)])

    return types.void(values, types.int64), generate


@intrinsic
def mask_at_most(typer: Any, values: Any, at: Any, limit: Any) -> Any:
    """Return the bits of ``values[at : at + MASK_LANES] <= limit``, the first one lowest.

    The values may be uint16. ``limit`` is cast to their type.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = vector_pointer(context, builder, values, args[0], args[1], MASK_LANES)
        limits = broadcast(builder, args[2], MASK_LANES)
        passed = _compare(builder, values)("<=", builder.load(pointer, align=2), limits)
        return builder.bitcast(passed, ir.IntType(MASK_LANES))

    return types.uint64(values, types.int64, values.dtype), generate


@intrinsic
def lowest_bit(typer: Any, mask: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], ir.IntType(1)(0))

    return types.int64(types.uint64), generate


@intrinsic
def count_bits(typer: Any, mask: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.ctpop(args[0])

    return types.int64(types.uint64), generate


@intrinsic
def lower_to(typer: Any, minima: Any, values: Any, at: Any) -> Any:
    """``minima[:] = minimum(minima, values[at : at + MASK_LANES])``, which may be uint16."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        target = vector_pointer(context, builder, minima, args[0], args[2].type(0), MASK_LANES)
        origin = vector_pointer(context, builder, values, args[1], args[2], MASK_LANES)
        old, new = builder.load(target, align=2), builder.load(origin, align=2)
        lower = builder.select(_compare(builder, values)("<", new, old), new, old)
        builder.store(lower, target, align=2)

    return types.void(minima, values, types.int64), generate


@intrinsic
def row_distance(typer: Any, left: Any, i: Any, right: Any, j: Any) -> Any:
    """Return ``|left[i] - right[j]|²`` for 2-D arrays, summed in the same order at every call."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        index = args[1].type
        dims = builder.extract_value(context.make_array(left)(context, builder, args[0]).shape, 1)
        firsts = builder.mul(args[1], dims), builder.mul(args[3], dims)
        total, done = ir.FloatType()(0), index(0)
        for lanes in (16, 4, 1):
            sums = cgutils.alloca_once_value(builder, ir.VectorType(ir.FloatType(), lanes)(None))
            stop = builder.and_(dims, index(-lanes))
            with cgutils.for_range_slice(builder, done, stop, index(lanes)) as (d, _):
                a = vector_pointer(
                    context, builder, left, args[0], builder.add(firsts[0], d), lanes
                )
                b = vector_pointer(
                    context, builder, right, args[2], builder.add(firsts[1], d), lanes
                )
                gap = builder.fsub(builder.load(a, align=4), builder.load(b, align=4))
                builder.store(builder.fadd(builder.load(sums), builder.fmul(gap, gap)), sums)
            total, done = builder.fadd(total, sum_lanes(builder, builder.load(sums))), stop
        return total

    return types.float32(left, types.int64, right, types.int64), generate


def sum_lanes(builder: Any, vector: Any) -> Any:
    while (half := vector.type.count // 2) > 0:
        picks = ir.VectorType(ir.IntType(32), half)
        low, high = (picks(list(range(first, first + half))) for first in (0, half))
        halves = (builder.shuffle_vector(vector, vector, part) for part in (low, high))
        vector = builder.fadd(*halves)
    return builder.extract_element(vector, ir.IntType(32)(0))
