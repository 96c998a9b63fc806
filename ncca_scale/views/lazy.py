"""An input as the blocks of a dask array, for transforms that are computed later."""

import shutil
import tempfile
import uuid
import weakref
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask
import numpy as np

from ncca_scale.storage.partition import Partition
from ncca_scale.views.base import ReadOptions, Rows, View
from ncca_scale.views.checks import check_finite, table_shape, warn_now
from ncca_scale.views.objects.annotated import is_annotated, take_apart
from ncca_scale.views.objects.arrays import is_instance
from ncca_scale.views.objects.dask_collections import array_width, block_rows_of
from ncca_scale.views.sources import open_source
from ncca_scale.views.staging import Context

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
    source: Any, name: str, options: ReadOptions, block_rows: Callable[[int], int]
) -> LazyRows:
    """Cut ``source`` into blocks of about ``block_rows(n_columns)`` rows."""
    if is_instance(source, "dask.array", "Array"):
        return _array_blocks(source, name, block_rows)
    scratch = _Scratch()
    context = Context(name, options, scratch.make, warn_now)
    if is_annotated(source):
        parts = take_apart(source, context)
        if is_instance(parts.matrix, "dask.array", "Array"):
            return replace(_array_blocks(parts.matrix, name, block_rows), columns=parts.columns)
    view = open_source(source, context)
    rows = max(1, block_rows(view.n_columns))
    if rows > view.chunk_rows:
        rows -= rows % view.chunk_rows
    partition = Partition.of_size(view.n_rows, rows)
    read = partial(_read_view, view, scratch)
    return LazyRows(view.name, view.n_columns, view.columns, partition, read)


def _array_blocks(array: Any, name: str, block_rows: Callable[[int], int]) -> LazyRows:
    if np.isnan(array.shape).any():
        array = array.copy().compute_chunk_sizes()
    n_columns = array_width(array, name)
    n_rows, _ = table_shape(name, array.shape)
    rows, chunk_rows = max(1, block_rows(n_columns)), max(array.chunks[0])
    if rows > chunk_rows:
        rows -= rows % chunk_rows
    array = array.rechunk((min(rows, n_rows), *array.shape[1:]), method="tasks")
    partition = Partition((0, *np.cumsum(array.chunks[0]).tolist()))
    return LazyRows(name, n_columns, None, partition, partial(_read_block, name, n_columns), array)


class _Scratch:
    """A temporary folder that lasts as long as this object; its pickled copies own nothing."""

    def make(self) -> str:
        parent = dask.config.get("temporary-directory", None)
        folder = tempfile.mkdtemp(prefix="ncca-input-", dir=parent)
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        return folder


def _read_view(view: View, _scratch: _Scratch, _block: None, start: int, stop: int) -> Rows:
    return view.read(start, stop)


def _read_block(name: str, n_columns: int, block: Any, start: int, _stop: int) -> Rows:
    rows = block_rows_of(block, name, n_columns)
    check_finite(name, rows, start, None)
    return rows


def _apply(
    read: Callable[..., Rows], function: RowFunction, dtype: np.dtype, *block: Any
) -> np.ndarray:
    return np.asarray(function(read(*block)), dtype)
