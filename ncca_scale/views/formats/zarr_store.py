"""Zarr arrays, v2 and v3, read so that a chunk that has gone missing is never taken for zeros."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import zarr
from zarr.buffer.cpu import NDBuffer
from zarr.storage import FsspecStore, LocalStore, WrapperStore, ZipStore

from ncca_scale import storage
from ncca_scale.errors import StorageError
from ncca_scale.views.checks import pickle_refused, report_absent
from ncca_scale.views.formats.zarr_zip import open_zipped
from ncca_scale.views.table import PIECE_BYTES, Table, band_rows

METADATA = ("zarr.json", ".zarray", ".zgroup", ".zattrs", ".zmetadata")


@dataclass(frozen=True, eq=False)
class ZarrNode:
    """An array or group at ``path`` in a store, which is a URL or else a zarr Store."""

    store: Any
    path: str = ""
    zipped: bool = False
    zarr_format: Any = None
    complete: bool = False

    @classmethod
    def of(cls, opened: Any) -> "ZarrNode":
        store = opened.store
        if isinstance(store, LocalStore):
            return cls(storage.locate(store.root), opened.path)
        if isinstance(store, ZipStore) and store.read_only:
            return cls(storage.locate(store.path), opened.path, zipped=True)
        return cls(store, opened.path)

    def at(self, member: str) -> "ZarrNode":
        return replace(self, path=f"{self.path}/{member}".strip("/"))

    def table(self, name: str, warn: Callable[[str], None]) -> Table:
        return zarr_table(self, name, warn)

    def values(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        """Read an array of any kind, text included."""
        with self.open() as array:
            return np.asarray(array[start:stop])

    @property
    def portable(self) -> bool:
        if isinstance(self.store, FsspecStore):
            return "memory" not in getattr(self.store.fs, "sync_fs", self.store.fs).protocol
        return isinstance(self.store, str) and not self.store.startswith("memory://")

    @contextmanager
    def open(self) -> Iterator[Any]:
        """Read the metadata afresh, which fails in a process that cannot see the store."""
        with open_zipped(self.store) if self.zipped else nullcontext(self._open_store()) as store:
            guarded = _CompleteStore(store) if self.complete else store
            path = zarr.storage.StorePath(guarded, self.path)
            try:
                opened = zarr.open(path, mode="r", zarr_format=self.zarr_format)
                pickled = isinstance(opened, zarr.Array) and _has_pickle_codec(opened)
            except ValueError as error:  # Zarr itself refuses some pickle filters.
                if "'pickle'" not in str(error):
                    raise
                pickled = True
            if pickled:
                raise pickle_refused(storage.redact(f"{self.store}::{self.path}".strip(":")))
            yield opened

    def _open_store(self) -> Any:
        if not isinstance(self.store, str):
            return self.store if self.store.read_only else _ReadOnlyStore(self.store)
        if storage.is_local(self.store):
            return LocalStore(self.store, read_only=True)
        storage.filesystem(self.store)
        return FsspecStore.from_url(self.store, {"use_listings_cache": False}, read_only=True)


def _has_pickle_codec(array: Any) -> bool:
    return "pickle" in repr((array.filters, array.compressors)).lower()


class _ReadOnlyStore(WrapperStore):
    @property
    def read_only(self) -> bool:
        return True


class _CompleteStore(WrapperStore):
    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        value = await self._store.get(key, prototype, byte_range)
        if value is None and key.rsplit("/", 1)[-1] not in METADATA:
            raise StorageError(
                storage.redact(
                    f"Chunk {key} of {self._store} was there when the job began and is missing "
                    "now. Check that every worker sees the store, and that nothing is changing it."
                )
            )
        return value


def surveyed(node: ZarrNode, name: str, warn: Callable[[str], None]) -> ZarrNode:
    """Count an array's chunks. Report absent ones, or else insist on all of them from now on."""
    with node.open() as array:
        grid = array.shards or array.chunks
        expected = math.prod(
            -(-size // max(1, c)) for size, c in zip(array.shape, grid, strict=True)
        )
        absent = expected - _count_chunks(array) if array.store.supports_listing else None
        if absent:
            report_absent(name, absent, expected, array.fill_value, warn)
        return replace(node, zarr_format=array.metadata.zarr_format, complete=absent == 0)


def _count_chunks(array: Any) -> int:
    from zarr.core.sync import sync

    grid = array.shards or array.chunks
    counts = [-(-size // max(1, c)) for size, c in zip(array.shape, grid, strict=True)]
    prefix = f"{array.path}/" if array.path else ""

    async def count() -> int:
        found = 0
        async for key in array.store.list_prefix(prefix):
            parts = (
                key.removeprefix(prefix).removeprefix("c").replace("/", ".").strip(".").split(".")
            )
            found += len(parts) == len(counts) and all(
                part.isdecimal() and int(part) < limit
                for part, limit in zip(parts, counts, strict=True)
            )
        return found

    return sync(count())


def zarr_table(node: ZarrNode, name: str, warn: Callable[[str], None]) -> Table:
    with node.open() as array:
        table = Table.of(name, array.shape, array.dtype, _ZarrRows(node, 1))
        chunks, shards = array.chunks, array.shards
    chunk_bytes = math.prod(chunks) * table.dtype.itemsize
    band_bytes = chunks[0] * table.n_columns * table.dtype.itemsize
    step = chunks[0] * max(1, PIECE_BYTES // band_bytes)
    at_once = min(int(zarr.config.get("async.concurrency") or 10) * chunk_bytes, band_bytes)
    # Each chunk in flight is held compressed and decoded; a shard's part is assembled as well.
    overhead = 2 * max(at_once, chunk_bytes, PIECE_BYTES) + (2 * band_bytes if shards else 0)
    return replace(
        table,
        reader=_ZarrRows(surveyed(node, name, warn), step),
        chunk_rows=band_rows(min(chunks[0], table.n_rows), band_bytes // chunks[0]),
        read_overhead=overhead,
        portable=node.portable,
    )


@dataclass(frozen=True)
class _ZarrRows:
    node: ZarrNode
    step: int

    def __call__(self, start: int, stop: int) -> np.ndarray:
        with self.node.open() as array:
            rows = np.empty((stop - start, *array.shape[1:]), array.dtype.newbyteorder("="))
            for first in range(start - start % self.step, stop, self.step):
                low, high = max(first, start), min(first + self.step, stop)
                out = NDBuffer.from_numpy_array(rows[low - start : high - start])
                array.get_basic_selection(slice(low, high), out=out)
        return rows
