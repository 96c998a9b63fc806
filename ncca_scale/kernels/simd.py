"""Vector operations for kernels. LLVM maps them to whatever the processor has.

They take flat C-ordered float32 arrays and do not check bounds.
"""

from typing import Any

from llvmlite import binding, ir
from numba import config, extending, types
from numba.core import cgutils

intrinsic: Any = extending.intrinsic  # Callers do not pass the first argument, the typer.

LANES = 8
MASK_LANES = 64
_CHOSEN = config.CPU_FEATURES  # type: ignore[attr-defined]
_AVX512 = "+avx512f" in (binding.get_host_cpu_features().flatten() if _CHOSEN is None else _CHOSEN)
# The sums of a tile fill twelve vector registers.
TILE_HEIGHT, TILE_WIDTH = 6, 32 if _AVX512 else 16


def _vector_pointer(context: Any, builder: Any, kind: Any, array: Any, at: Any, lanes: int) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(
        builder.gep(data, [at]), ir.VectorType(ir.FloatType(), lanes).as_pointer()
    )


def _broadcast(builder: Any, scalar: Any, lanes: int) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, lanes), ir.Undefined)
    first = builder.insert_element(empty, scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(
        first, empty, ir.Constant(ir.VectorType(ir.IntType(32), lanes), None)
    )


@intrinsic
def add_scaled(typer: Any, out: Any, write: Any, weight: Any, source: Any, read: Any) -> Any:
    """``out[write : write + LANES] += weight * source[read : read + LANES]``"""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        target = _vector_pointer(context, builder, out, args[0], args[1], LANES)
        origin = _vector_pointer(context, builder, source, args[3], args[4], LANES)
        scaled = builder.fmul(_broadcast(builder, args[2], LANES), builder.load(origin, align=4))
        builder.store(builder.fadd(builder.load(target, align=4), scaled), target, align=4)

    return types.void(out, types.int64, types.float32, source, types.int64), generate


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
                _vector_pointer(context, builder, strip, args[2], offset, TILE_WIDTH), align=4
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
                factor = _broadcast(
                    builder, builder.load(builder.gep(start, [loop.index])), TILE_WIDTH
                )
                builder.store(builder.call(fused, [factor, values, builder.load(total)]), total)
        for i, total in enumerate(sums):
            offset = builder.add(args[5], builder.mul(stride, index(i)))
            builder.store(
                builder.load(total),
                _vector_pointer(context, builder, out, args[4], offset, TILE_WIDTH),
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
    """Return the bits of ``values[at : at + MASK_LANES] <= limit``, the first one lowest."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = _vector_pointer(context, builder, values, args[0], args[1], MASK_LANES)
        limits = _broadcast(builder, args[2], MASK_LANES)
        passed = builder.fcmp_ordered("<=", builder.load(pointer, align=4), limits)
        return builder.bitcast(passed, ir.IntType(MASK_LANES))

    return types.uint64(values, types.int64, types.float32), generate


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
    """``minima[:] = minimum(minima, values[at : at + MASK_LANES])``"""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        target = _vector_pointer(context, builder, minima, args[0], args[2].type(0), MASK_LANES)
        origin = _vector_pointer(context, builder, values, args[1], args[2], MASK_LANES)
        old, new = builder.load(target, align=4), builder.load(origin, align=4)
        builder.store(
            builder.select(builder.fcmp_ordered("<", new, old), new, old), target, align=4
        )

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
                a = _vector_pointer(
                    context, builder, left, args[0], builder.add(firsts[0], d), lanes
                )
                b = _vector_pointer(
                    context, builder, right, args[2], builder.add(firsts[1], d), lanes
                )
                gap = builder.fsub(builder.load(a, align=4), builder.load(b, align=4))
                builder.store(builder.fadd(builder.load(sums), builder.fmul(gap, gap)), sums)
            total, done = builder.fadd(total, _sum_lanes(builder, builder.load(sums))), stop
        return total

    return types.float32(left, types.int64, right, types.int64), generate


def _sum_lanes(builder: Any, vector: Any) -> Any:
    while (half := vector.type.count // 2) > 0:
        picks = ir.VectorType(ir.IntType(32), half)
        low, high = (picks(list(range(first, first + half))) for first in (0, half))
        halves = (builder.shuffle_vector(vector, vector, part) for part in (low, high))
        vector = builder.fadd(*halves)
    return builder.extract_element(vector, ir.IntType(32)(0))
