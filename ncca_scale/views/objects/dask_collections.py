"""Dask collections: computed once, where the cluster holds them, into blocks that stay there."""

import math
from collections.abc import Iterable, Mapping
from functools import partial
from operator import methodcaller
from typing import Any

import dask

from ncca_scale.errors import InputError
from ncca_scale.views.base import Rows, View
from ncca_scale.views.checks import real_dtype, table_shape
from ncca_scale.views.columns import SAMPLE_ROWS
from ncca_scale.views.context import Context
from ncca_scale.views.levels import Levels, merged
from ncca_scale.views.objects.arrays import is_sparse, numbers
from ncca_scale.views.objects.frames import FrameLayout, names_its_rows
from ncca_scale.views.staging import Piece, batches_of, staged_view, write_pieces
from ncca_scale.views.table import PIECE_BYTES, as_csr


def array_width(array: Any, name: str) -> int:
    """Check a dask array's dtype and shape, and return its number of columns."""
    real_dtype(name, array.dtype)
    if any(math.isnan(size) for size in array.shape[1:]):
        raise InputError(
            f"{name} has an unknown number of columns. Call its compute_chunk_sizes() first."
        )
    return table_shape(name, [1 if math.isnan(size) else size for size in array.shape])[1]


def block_rows_of(block: Any, name: str, n_columns: int) -> Rows:
    """Return one computed block of whole rows as a table."""
    if is_sparse(block):
        return as_csr(block)
    return numbers(block, name).reshape(len(block), n_columns)


def stage_array(array: Any, context: Context) -> View:
    n_columns = array_width(array, context.name)
    chunks: dict[int, Any] = dict.fromkeys(range(1, array.ndim), -1)
    if array.npartitions > array.numblocks[0] and not math.isnan(array.shape[0]):
        # Joining tall chunks side by side would make one that no worker can hold.
        fitting = max(1, 4 * PIECE_BYTES // (n_columns * array.dtype.itemsize))
        if max(array.chunks[0]) > fitting:
            chunks[0] = fitting
    folder = context.folder()
    write = partial(_write_array_block, folder, context.name, n_columns)
    parts = context.map(write, _numbered(array.rechunk(chunks).to_delayed().ravel()))
    return staged_view(context.name, folder, parts)


def stage_frame(frame: Any, context: Context) -> View:
    frame = frame.to_frame(0) if frame.ndim == 1 else frame
    first = frame.partitions[0].map_partitions(methodcaller("head", SAMPLE_ROWS), meta=frame._meta)
    head = first.compute(scheduler=context.scheduler)
    # An unnamed integer index starts again in each partition, unless the divisions are known.
    index = frame._meta.index
    counts = index.name is None and index.dtype.kind in "iu" and not frame.known_divisions
    layout = FrameLayout.of(head, context, names_its_rows(index) and not counts)
    folder = context.folder()
    write = partial(_write_partition, folder, context.name, layout)
    parts = context.map(write, _numbered(frame.to_delayed()))
    pieces, levels = zip(*parts, strict=True)
    return staged_view(
        context.name,
        folder,
        pieces,
        columns=layout.names(head),
        tabular=True,
        levels=merged(levels),
    )


def _numbered(parts: Iterable[Any]) -> list[Any]:
    return [dask.delayed(pair) for pair in enumerate(parts)]


def _write_partition(
    folder: str, name: str, layout: FrameLayout, task: tuple[int, Any]
) -> tuple[list[Piece], Mapping[int, Levels]]:
    part, frame = task
    if len(frame) == 0:
        return [], {}
    view = layout.view(frame, f"partition {part} of {name}")
    return write_pieces(folder, part, batches_of(view)), view.levels


def _write_array_block(folder: str, name: str, width: int, task: tuple[int, Any]) -> list[Piece]:
    part, block = task
    return write_pieces(folder, part, [(block_rows_of(block, name, width), None)])
