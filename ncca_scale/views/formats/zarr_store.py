"""Zarr arrays, v2 and v3, read so that a chunk that has gone missing is never taken for zeros."""

import asyncio
import base64
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice, product
from typing import Any

import numpy as np
import zarr
from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
from fsspec.implementations.zip import ZipFileSystem
from zarr.buffer.cpu import NDBuffer
from zarr.core.sync import sync
from zarr.storage import FsspecStore, LocalStore, WrapperStore, ZipStore

from ncca_scale import storage
from ncca_scale.errors import StorageError
from ncca_scale.storage.arrays import zarr_store
from ncca_scale.views.base import View
from ncca_scale.views.checks import pickle_refused, report_absent
from ncca_scale.views.conventions import ATTRIBUTES
from ncca_scale.views.locations import is_web, is_zarr, open_file, slashed
from ncca_scale.views.table import PIECE_BYTES, band_rows

METADATA = ("zarr.json", ".zarray", ".zgroup", ".zattrs", ".zmetadata")


@dataclass(frozen=True, eq=False)
class ZarrNode:
    """An array or group at ``path`` in a store, which is a URL or else a zarr Store."""

    store: Any
    path: str = ""
    zipped: bool = False
    zarr_format: Any = None
    complete: bool = False
    metadata: Any = None  # Of a complete array on S3, where asking again would double the requests.

    @classmethod
    def of(cls, opened: Any) -> "ZarrNode":
        store = opened.store
        if isinstance(store, LocalStore):
            return cls(storage.locate(store.root), opened.path)
        if isinstance(store, ZipStore) and store.read_only:
            return cls(storage.locate(store.path), opened.path, zipped=True)
        return cls(store, opened.path)

    @property
    def name(self) -> str:
        return (self.path or slashed(str(self.store))).rpartition("/")[2]

    def at(self, member: str) -> "ZarrNode":
        return replace(self, path=f"{self.path}/{member}".strip("/"))

    def parent(self) -> "ZarrNode | None":
        """The group above, even if the store was named by the path of one of its arrays."""
        if self.path:
            above = replace(self, path=self.path.rpartition("/")[0], zarr_format=None)
            with suppress(FileNotFoundError), above.open():
                return above
        elif isinstance(self.store, str) and not self.zipped:
            with suppress(OSError):
                if is_zarr(folder := slashed(self.store).rpartition("/")[0]):
                    return ZarrNode(folder)
        return None

    def dimensions(self) -> tuple[str, ...]:
        with self.open() as array:
            names = getattr(array.metadata, "dimension_names", None)
            names = tuple(names or array.attrs.get("_ARRAY_DIMENSIONS", ()))
        return names if all(names) else ()

    def attributes(self) -> dict[str, Any]:
        with self.open() as array:
            found = {key: array.attrs[key] for key in ATTRIBUTES if key in array.attrs}
            fill = found.get("_FillValue")
            if "_ARRAY_DIMENSIONS" in array.attrs and array.metadata.zarr_format == 2:
                fill = array.metadata.fill_value if fill is None else fill
        if isinstance(fill, str) and fill.endswith("="):  # How xarray writes a float in zarr v3.
            (fill,) = np.frombuffer(base64.b64decode(fill), "<f8")
        return {
            key: value for key, value in (found | {"_FillValue": fill}).items() if value is not None
        }

    def view(self, name: str, warn: Callable[[str], None]) -> View:
        with self.open() as array:
            table = View.of(name, array.shape, array.dtype, self.values)
            chunks, shards = array.chunks, array.shards
        chunk_bytes = math.prod(chunks) * table.dtype.itemsize
        band_bytes = chunks[0] * table.n_columns * table.dtype.itemsize
        step = chunks[0] * max(1, PIECE_BYTES // band_bytes)
        at_once = min(int(zarr.config.get("async.concurrency") or 10) * chunk_bytes, band_bytes)
        # Each chunk in flight is held compressed and decoded; a shard's part is assembled as well.
        overhead = 2 * max(at_once, chunk_bytes, PIECE_BYTES) + (2 * band_bytes if shards else 0)
        return replace(
            table,
            reader=partial(_read_rows, _surveyed(self, name, warn), step),
            chunk_rows=band_rows(min(chunks[0], table.n_rows), band_bytes // chunks[0]),
            read_overhead=overhead,
            portable=self.portable,
        )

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
        with _open_zipped(self.store) if self.zipped else nullcontext(self._open_store()) as store:
            guarded = _CompleteStore(store) if self.complete else store
            path = zarr.storage.StorePath(guarded, self.path)
            if self.metadata:
                yield zarr.Array.from_dict(path, self.metadata)
                return
            try:
                opened = zarr.open(path, mode="r", zarr_format=self.zarr_format)
                codecs = (opened.filters, opened.compressors) if type(opened) is zarr.Array else ()
                pickled = "pickle" in repr(codecs).lower()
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
        return zarr_store(self.store, read_only=True)


@contextmanager
def _open_zipped(url: str) -> Iterator[FsspecStore]:
    """Zarr's own ZipStore opens only local paths."""
    with open_file(url) as file:
        yield _Zipped(AsyncFileSystemWrapper(ZipFileSystem(file), asynchronous=True), True, "")


class _Zipped(FsspecStore):
    async def get(self, *arguments: Any, **named: Any) -> Any:
        try:
            return await super().get(*arguments, **named)
        except KeyError:  # How an older fsspec says that the archive has no such file.
            return None

    async def list_dir(self, prefix: str) -> Any:  # FsspecStore expects names to begin with "/".
        for name in self.fs.sync_fs.ls(prefix, detail=False):
            yield name.rsplit("/", 1)[-1]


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


def _surveyed(node: ZarrNode, name: str, warn: Callable[[str], None]) -> ZarrNode:
    """Count an array's chunks. Report absent ones, or else insist on all of them from now on."""
    with node.open() as array:
        grid = zip(array.shape, array.shards or array.chunks, strict=True)
        counts = [-(-size // max(1, chunk)) for size, chunk in grid]
        expected = math.prod(counts)
        absent = None
        if isinstance(node.store, str) and is_web(node.store) and not node.zipped:
            absent = expected - sync(_ask_for_chunks(array, counts))
        elif array.store.supports_listing:
            absent = expected - _count_chunks(array, counts)
        if absent:
            report_absent(name, absent, expected, array.fill_value, warn)
        node = replace(node, zarr_format=array.metadata.zarr_format, complete=absent == 0)
        is_on_s3 = isinstance(node.store, str) and storage.is_s3(node.store) and not node.zipped
        if is_on_s3 and node.complete and node.zarr_format == 3:
            return replace(node, metadata=array.metadata.to_dict() | {"attributes": {}})
        return node


def _count_chunks(array: Any, counts: list[int]) -> int:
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


async def _ask_for_chunks(array: Any, counts: list[int]) -> int:
    """Count the chunks of a store that cannot be listed."""
    found, keys = 0, map(array.metadata.encode_chunk_key, product(*map(range, counts)))
    while some := list(islice(keys, 16)):
        found += sum(await asyncio.gather(*((array.store_path / key).exists() for key in some)))
    return found


def _read_rows(node: ZarrNode, step: int, start: int, stop: int) -> np.ndarray:
    with node.open() as array:
        rows = np.empty((stop - start, *array.shape[1:]), array.dtype.newbyteorder("="))
        for first in range(start - start % step, stop, step):
            low, high = max(first, start), min(first + step, stop)
            out = NDBuffer.from_numpy_array(rows[low - start : high - start])
            array.get_basic_selection(slice(low, high), out=out)
    return rows
