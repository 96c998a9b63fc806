"""An input as the blocks of a dask array, for transforms that are computed later."""

import uuid
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ncca_scale.partition import Partition
from ncca_scale.views.base import Rows, View
from ncca_scale.views.checks import warn_now
from ncca_scale.views.features.conforming import encoded, treated
from ncca_scale.views.features.schema import Schema
from ncca_scale.views.missing_values import masked
from ncca_scale.views.objects.annotated import Annotated, is_annotated, take_apart
from ncca_scale.views.objects.arrays import is_instance
from ncca_scale.views.objects.dask_collections import array_width, block_rows_of
from ncca_scale.views.options import ReadOptions
from ncca_scale.views.sources import memory_context, memory_view

RowFunction = Callable[[Rows], np.ndarray]


@dataclass(frozen=True, eq=False)
class LazyRows:
    """Row blocks that are read only when a mapped array is computed.

    ``read(argument, start, stop)`` gives a block's checked rows. Its argument is the matching
    block of ``array`` if the input is a dask array, and otherwise None.
    """

    name: str
    n_columns: int
    columns: tuple[str, ...] | None
    partition: Partition
    read: Callable[[Any, int, int], Rows]
    array: Any = None

    def map(self, function: RowFunction, width: int, dtype: Any, name: str) -> Any:
        """Return the dask array of ``function(rows)``, whose tasks are called ``name``."""
        import dask.array
        from dask.highlevelgraph import HighLevelGraph

        key = f"{name}-{uuid.uuid4().hex}"  # Fresh: dask must not reuse an older file's result.
        apply = partial(_apply, self.read, function, np.dtype(dtype))
        layer: dict[Any, Any] = {}
        for block, span in enumerate(self.partition):
            source = None
            if self.array is not None:
                source = (self.array.name, block, *[0] * (self.array.ndim - 1))
            layer[key, block, 0] = (apply, source, *span)
        needs = [] if self.array is None else [self.array]
        graph = HighLevelGraph.from_collections(key, layer, dependencies=needs)
        chunks = tuple(stop - start for start, stop in self.partition), (width,)
        return dask.array.Array(graph, key, chunks, meta=np.empty((0, 0), dtype))


def lazy_blocks(
    source: Any,
    name: str,
    options: ReadOptions,
    block_rows: Callable[[int], int],
    schema: Schema | None = None,
) -> LazyRows:
    """Cut ``source`` into blocks of about ``block_rows(n_columns)`` rows, in a schema's columns.

    Gaps are counted and reported block by block, when they are computed.
    """
    expected = schema.expected if schema else None
    parts = Annotated(source, None, None)
    if is_annotated(source) and len(getattr(source, "data_vars", ())) < 2:
        parts = take_apart(source, memory_context(name, options, expected))
    array = parts.matrix if is_instance(parts.matrix, "dask.array", "Array") else None
    if array is None or options.transposes(name):
        array, view = None, memory_view(source, name, options, expected)
        rows = max(1, block_rows(view.n_columns))
        rows -= rows % view.chunk_rows * (rows > view.chunk_rows)
        partition = Partition.of_size(view.n_rows, rows)
    else:
        array = _in_row_blocks(array, name, block_rows)
        labels = {"columns": parts.columns, "dims": parts.dims, "fields": parts.fields}
        view = View.of(name, array.shape, array.dtype, None, **labels)
        partition = Partition((0, *np.cumsum(array.chunks[0]).tolist()))
    shown = view if schema is None else encoded(view, schema, options.missing, warn_now)
    read = partial(_read, shown if array is None else view, schema, options)
    return LazyRows(view.name, shown.n_columns, shown.columns, partition, read, array)


def _in_row_blocks(array: Any, name: str, block_rows: Callable[[int], int]) -> Any:
    if np.isnan(array.shape).any():
        array = array.copy().compute_chunk_sizes()
    rows, chunk_rows = max(1, block_rows(array_width(array, name))), max(array.chunks[0])
    if rows > chunk_rows:
        rows -= rows % chunk_rows
    return array.rechunk((min(rows, len(array)), *array.shape[1:]), method="tasks")


def _read(
    view: View, schema: Schema | None, options: ReadOptions, block: Any, start: int, stop: int
) -> Rows:
    missing = options.missing
    if block is not None:
        rows = block_rows_of(block, view.name, view.n_columns)
        density = None if isinstance(rows, np.ndarray) else 1.0
        view = replace(view, dtype=rows.dtype, density=density, reader=partial(_held, rows, start))
        view = masked(view, options.missing_values)
        view = view if schema is None else encoded(view, schema, missing, lambda said: None)
    if view.allows_gaps:
        name = view.name if stop - start == view.n_rows else f"{view.name}, from row {start:,}"
        reader = partial(_held, view.read(start, stop), start)
        view = treated(
            replace(view, name=name, reader=reader), missing, warn_now, None, (start, stop)
        )
    return view.read(start, stop)


def _held(rows: Rows, first: int, start: int, stop: int) -> Rows:
    return rows[start - first : stop - first]


def _apply(
    read: Callable[..., Rows], function: RowFunction, dtype: np.dtype, *block: Any
) -> np.ndarray:
    return np.asarray(function(read(*block)), dtype)
