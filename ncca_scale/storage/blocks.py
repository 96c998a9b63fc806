"""The workspace's files: named plain arrays, each with a checksum, written once.

Blocks differ in length, and an exchange reads one array out of many, which suits neither zarr's
regular grid nor .npz. A file holds the arrays' bytes, a JSON table of them, and the table's length.
"""

import json
import math
import mmap
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import xxhash

from ncca_scale import storage
from ncca_scale.errors import StorageError

_ALIGNMENT = 64
_LENGTH_BYTES = 8
_TAIL_BYTES = 2**16

Arrays = Mapping[str, np.ndarray]

_kept: dict[str, dict[str, Arrays]] = {}


@contextmanager
def in_memory(folder: str) -> Iterator[dict[str, Arrays]]:
    """Keep the blocks that are written under ``folder`` in this process. Yield them, by URL."""
    try:
        yield _kept.setdefault(f"{folder}/", {})
    finally:
        del _kept[f"{folder}/"]


def _keeper(url: str) -> dict[str, Arrays] | None:
    return next((kept for folder, kept in _kept.copy().items() if url.startswith(folder)), None)


def write_block(url: str, arrays: Arrays | Iterable[tuple[str, np.ndarray]]) -> None:
    """Write ``arrays``; given a generator of pairs, hold only one array at a time."""
    if (kept := _keeper(url)) is not None:
        kept[url] = {name: np.array(array) for name, array in dict(arrays).items()}
        return
    table = {}
    offset = 0
    with storage.create(url) as file:
        for name, array in arrays.items() if isinstance(arrays, Mapping) else arrays:
            array = np.asarray(array, order="C")
            raw = array.reshape(-1).view(np.uint8).data
            table[name] = (array.dtype.str, array.shape, offset, xxhash.xxh3_64_intdigest(raw))
            padding = -len(raw) % _ALIGNMENT
            file.write(raw)
            file.write(bytes(padding))
            offset += len(raw) + padding
        footer = json.dumps(table).encode()
        file.write(footer + len(footer).to_bytes(_LENGTH_BYTES, "little"))


class Block:
    """A file from `write_block`. ``block[name]`` reads and verifies one array.

    Local arrays are private memory maps: they take memory only while they are referenced.
    """

    def __init__(self, url: str) -> None:
        self.url = url
        self._whole: bytes | None = None
        self._arrays = (_keeper(url) or {}).get(url, {})
        self._table: dict[str, Any] = {name: (a.dtype, a.shape) for name, a in self._arrays.items()}
        try:
            self._table = self._table or json.loads(self._footer())
        except FileNotFoundError:
            raise self._damaged("is missing") from None
        except ValueError:
            raise self._damaged("is corrupt") from None

    def __contains__(self, name: str) -> bool:
        return name in self._table

    def __getitem__(self, name: str) -> np.ndarray:
        if name in self._arrays:
            return self._arrays[name].copy()
        try:
            dtype, shape, offset, checksum = self._table[name]
            raw = self._bytes(offset, math.prod(shape) * np.dtype(dtype).itemsize)
        except (KeyError, TypeError, ValueError):
            raise self._damaged("is corrupt") from None
        if xxhash.xxh3_64_intdigest(raw.data) != checksum:
            raise self._damaged("is corrupt")
        return raw.view(dtype).reshape(shape)

    def layout(self, name: str) -> tuple[np.dtype, tuple[int, ...]]:
        """Return an array's dtype and the shape of one of its rows, without reading it."""
        return np.dtype(self._table[name][0]), tuple(self._table[name][1][1:])

    def read_all(self) -> dict[str, np.ndarray]:
        return {name: self[name].copy() for name in self._table}

    def _footer(self) -> bytes:
        tail = self._tail(_TAIL_BYTES)
        if len(tail) < _TAIL_BYTES:
            self._whole = tail  # It saves an object store a request for each array.
        length = int.from_bytes(tail[-_LENGTH_BYTES:], "little") + _LENGTH_BYTES
        if length > len(tail) and length < 2**30:
            tail = self._tail(length)
        return tail[-length:-_LENGTH_BYTES]

    def _tail(self, size: int) -> bytes:
        if not storage.is_local(self.url):
            return storage.read_bytes(self.url, -size)
        with open(self.url, "rb", buffering=0) as file:
            file.seek(max(0, file.seek(0, 2) - size))
            return file.read()

    def _bytes(self, offset: int, size: int) -> np.ndarray:
        if size == 0:
            return np.empty(0, np.uint8)
        if self._whole is not None:
            return np.frombuffer(self._whole, np.uint8, size, offset).copy()
        if not storage.is_local(self.url):
            return np.frombuffer(storage.read_bytes(self.url, offset, offset + size), "u1").copy()
        skip = offset % mmap.ALLOCATIONGRANULARITY
        with open(self.url, "rb", buffering=0) as file:
            pages = mmap.mmap(
                file.fileno(), size + skip, access=mmap.ACCESS_COPY, offset=offset - skip
            )
        return np.frombuffer(pages, np.uint8, size, skip)

    def _damaged(self, problem: str) -> StorageError:
        return StorageError(
            f"Workspace block {storage.redact(self.url)} {problem}. Check that every worker sees "
            "the work folder; if so, delete that folder and run again."
        )
