"""Compiled products of sparse matrices, and moves of whole rows. Arrays are C-ordered."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from ncca_scale.kernels.compiled import helper, kernel
from ncca_scale.kernels.simd import broadcast, intrinsic, prefetch, vector_pointer

_AHEAD, _ENTRIES_AHEAD = 24, 48  # Rows whose loads are under way.


def _row_product(lanes: int, transposed: bool) -> Any:
    """Return the product of a sparse row with ``lanes`` dense columns, held in registers."""

    @intrinsic
    def product(
        typer: Any, entries: Any, span: Any, own: Any, at: Any, wide: Any, lane: Any
    ) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
            indices, data = (
                context.make_array(kind)(context, builder, array).data
                for kind, array in zip(entries, cgutils.unpack_tuple(builder, args[0]), strict=True)
            )
            first, last = cgutils.unpack_tuple(builder, args[1])
            shape = context.make_array(wide)(context, builder, args[4]).shape
            home = vector_pointer(context, builder, own, args[2], args[3], lanes)
            held = cgutils.alloca_once_value(builder, builder.load(home, align=4))
            vector = home.type.pointee
            name = f"llvm.fmuladd.v{lanes}f{own.dtype.bitwidth}"
            kind = ir.FunctionType(vector, [vector] * 3)
            fused = cgutils.get_or_insert_function(builder.module, kind, name)
            with cgutils.for_range_slice(builder, first, last, first.type(1)) as (entry, _):
                column = builder.zext(builder.load(builder.gep(indices, [entry])), first.type)
                offset = builder.add(builder.mul(column, builder.extract_value(shape, 1)), args[5])
                away = vector_pointer(context, builder, wide, args[4], offset, lanes)
                weight = broadcast(builder, builder.load(builder.gep(data, [entry])), lanes)
                source, target = (held, away) if transposed else (away, held)
                terms = [weight, builder.load(source, align=4), builder.load(target, align=4)]
                builder.store(builder.call(fused, terms), target, align=4)
            if not transposed:
                builder.store(builder.load(held), home, align=4)

        pair = types.UniTuple(types.int64, 2)
        return types.void(entries, pair, own, types.int64, wide, types.int64), generate

    return product


def _all_lanes(transposed: bool) -> Any:
    by_16, by_8, by_4, by_1 = (_row_product(lanes, transposed) for lanes in (16, 8, 4, 1))

    @helper
    def row(entries: Any, span: Any, own: np.ndarray, at: int, wide: np.ndarray) -> None:
        width = wide.shape[1]
        for lane in range(0, width - 15, 16):
            by_16(entries, span, own, at + lane, wide, lane)
        if width & 8:
            by_8(entries, span, own, at + (width & -16), wide, width & -16)
        if width & 4:
            by_4(entries, span, own, at + (width & -8), wide, width & -8)
        for lane in range(width & -4, width):
            by_1(entries, span, own, at + lane, wide, lane)

    return row


_gather, _scatter = _all_lanes(False), _all_lanes(True)


@kernel
def multiply(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    by_row: np.ndarray,
    by_column: np.ndarray,
    transposed: bool,
) -> None:
    """Add ``M @ by_column`` to ``by_row``, or ``M.T @ by_row`` to ``by_column``."""
    width = by_row.shape[1]
    for row in range(len(indptr) - 1):
        span, at = (np.int64(indptr[row]), np.int64(indptr[row + 1])), row * width
        if width >= 8:
            last = min(int(span[1]) + _ENTRIES_AHEAD, len(indices))
            for entry in range(span[0] + _ENTRIES_AHEAD, last):
                prefetch(by_column, np.int64(indices[np.uint64(entry)]) * width)
        if transposed:
            _scatter((indices, data), span, by_row, at, by_column)
        else:
            _gather((indices, data), span, by_row, at, by_column)


def _row_move(lanes: int) -> Any:
    @intrinsic
    def move(typer: Any, out: Any, write: Any, values: Any, read: Any, adding: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
            target = vector_pointer(context, builder, out, args[0], args[1], lanes)
            origin = vector_pointer(context, builder, values, args[2], args[3], lanes)
            new = builder.load(origin, align=4)
            total = builder.fadd(builder.load(target, align=4), new)
            builder.store(builder.select(args[4], total, new), target, align=4)

        return types.void(out, types.int64, values, types.int64, types.boolean), generate

    return move


_move_8, _move_4, _move_1 = map(_row_move, (8, 4, 1))


@helper
def _move(out: np.ndarray, to: int, values: np.ndarray, row: int, adding: bool) -> None:
    width = out.shape[1]
    write, read = to * width, row * width
    for lane in range(0, width - 7, 8):
        _move_8(out, write + lane, values, read + lane, adding)
    if width & 4:
        _move_4(out, write + (width & -8), values, read + (width & -8), adding)
    for lane in range(width & -4, width):
        _move_1(out, write + lane, values, read + lane, adding)


@helper
def _fetch_ahead(array: np.ndarray, rows: np.ndarray, i: int) -> None:
    first = np.int64(rows[np.uint64(min(i + _AHEAD, len(rows) - 1))]) * array.shape[1]
    prefetch(array, first)
    prefetch(array, first + array.shape[1] - 1)


@kernel
def add_rows(out: np.ndarray, rows: np.ndarray, values: np.ndarray) -> None:
    """``out[rows] += values``"""
    for i in range(len(rows)):
        _fetch_ahead(out, rows, i)
        _move(out, rows[i], values, i, True)


@kernel
def take_rows(out: np.ndarray, rows: np.ndarray, values: np.ndarray) -> None:
    """``out[:] = values[rows]``"""
    for i in range(len(rows)):
        _fetch_ahead(values, rows, i)
        _move(out, i, values, rows[i], False)


@kernel
def join(parents: np.ndarray, heads: np.ndarray, tails: np.ndarray) -> None:
    """Union-find: join each head with its tail. Afterwards every parent is its set's least."""
    for edge in range(len(heads)):
        head, tail = _root(parents, heads[edge]), _root(parents, tails[edge])
        parents[max(head, tail)] = min(head, tail)
    for node in range(len(parents)):
        parents[node] = parents[parents[node]]


@helper
def _root(parents: np.ndarray, node: int) -> int:
    while parents[node] != node:
        parents[node] = parents[parents[node]]
        node = parents[node]
    return node
