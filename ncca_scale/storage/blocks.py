"""The workspace's files: named plain arrays, each with a checksum, written once.

Blocks differ in length, and an exchange reads one array out of many, which suits neither zarr's
regular grid nor .npz. A file holds the arrays' bytes, a JSON table of them, and the table's length.
"""

import json
import math
import mmap
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import xxhash

from ncca_scale import storage
from ncca_scale.errors import StorageError
from ncca_scale.storage.memory import Memory, current_memory

_ALIGNMENT = 64
_LENGTH_BYTES = 8
_TAIL_BYTES = 2**16
_MAPPED_BYTES = 2**17  # Less is quicker to copy.

Arrays = Mapping[str, np.ndarray]


@contextmanager
def in_memory(folder: str, cache_bytes: int) -> Iterator[None]:
    """In this thread, keep up to ``cache_bytes`` of the blocks written under ``folder``.

    Those that are left at the end become files, in the order of their writing.
    """
    token = current_memory.set(Memory(folder, cache_bytes))
    try:
        yield
        spill()
    finally:
        current_memory.reset(token)


def spill() -> None:
    """Make files of the blocks that are in memory, in the order of their writing."""
    if memory := current_memory.get():
        for url, arrays in [*memory.blocks.items()]:
            write_block(url, iter(arrays.items()))
            memory.forget(url)


class Link(NamedTuple):
    """Stands, in a block, for an array that lies in another ``file`` of the same folder."""

    dtype: str
    shape: list[int]
    offset: int
    checksum: int
    file: str


def write_block(url: str, arrays: Arrays | Iterable[tuple[str, np.ndarray | Link]]) -> None:
    """Write ``arrays``; given a generator of pairs, hold only one array at a time."""
    memory = current_memory.get()
    if memory and isinstance(arrays, Mapping) and memory.keep(url, arrays):
        return
    table: dict[str, tuple[Any, ...]] = {}
    offset = 0
    with storage.create(url) as file:
        for name, array in arrays.items() if isinstance(arrays, Mapping) else arrays:
            if isinstance(array, Link):
                table[name] = array
                continue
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
        self._loaded: list[tuple[int, bytes]] = []
        self._arrays = memory.blocks.get(url, {}) if (memory := current_memory.get()) else {}
        self._table: dict[str, Any] = {name: (a.dtype, a.shape) for name, a in self._arrays.items()}
        try:
            self._table = self._table or json.loads(self._footer())
        except FileNotFoundError:
            raise self._damaged("is missing", _Missing) from None
        except ValueError:
            raise self._damaged("is corrupt") from None

    @classmethod
    def find(cls, url: str) -> "Block | None":
        try:
            return cls(url)
        except _Missing:
            return None

    def __iter__(self) -> Iterator[str]:
        return iter(self._table)

    def __contains__(self, name: str) -> bool:
        return name in self._table

    def __getitem__(self, name: str) -> np.ndarray:
        if name in self._arrays:
            return self._arrays[name]
        try:
            dtype, shape, offset, checksum, *file = self._table[name]
            raw = self._bytes(offset, self._size(name), *file)
        except FileNotFoundError:
            raise self._damaged("is missing") from None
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

    def preload(self, names: Iterable[str], largest: int) -> None:
        """Fetch those of these arrays that are small, with one read for each run of neighbours."""
        runs: list[list[int]] = []
        for name in names:
            if len(self._table[name]) == 4 and (size := self._size(name)) <= largest:
                offset = self._table[name][2]
                if not runs or not 0 <= offset - runs[-1][1] < _ALIGNMENT:
                    runs.append([offset, offset])
                runs[-1][1] = offset + size
        for start, stop in runs:
            if start < stop and self._in_hand(start, stop - start) is None:
                self._loaded.append((start, _read(self.url, start, stop - start)))

    def forwarded(self, name: str, largest: int) -> np.ndarray | Link:
        """Return what another block should hold of an array: itself if small, or else a link."""
        entry = self._table[name]
        if name in self._arrays or (len(entry) == 4 and self._size(name) <= largest):
            return self[name]
        return Link._make([*entry, os.path.basename(self.url)][:5])

    def _size(self, name: str) -> int:
        return int(math.prod(self._table[name][1]) * np.dtype(self._table[name][0]).itemsize)

    def _footer(self) -> bytes:
        tail = _read(self.url, -_TAIL_BYTES, _TAIL_BYTES)
        if len(tail) < _TAIL_BYTES:
            self._loaded.append((0, tail))  # It saves an object store a request for each array.
        length = int.from_bytes(tail[-_LENGTH_BYTES:], "little") + _LENGTH_BYTES
        if length > len(tail) and length < 2**30:
            tail = _read(self.url, -length, length)
        return tail[-length:-_LENGTH_BYTES]

    def _in_hand(self, offset: int, size: int) -> np.ndarray | None:
        for start, raw in self._loaded:
            if start <= offset and offset + size <= start + len(raw):
                return np.frombuffer(raw, np.uint8, size, offset - start)
        return None

    def _bytes(self, offset: int, size: int, linked: str | None = None) -> np.ndarray:
        if size == 0:
            return np.empty(0, np.uint8)
        if linked is None and (raw := self._in_hand(offset, size)) is not None:
            return raw.copy()
        url = f"{os.path.dirname(self.url)}/{linked}" if linked else self.url
        if size < _MAPPED_BYTES or not storage.is_local(url):
            return np.frombuffer(_read(url, offset, size), np.uint8).copy()
        skip = offset % mmap.ALLOCATIONGRANULARITY
        with open(url, "rb", buffering=0) as file:
            pages = mmap.mmap(
                file.fileno(), size + skip, access=mmap.ACCESS_COPY, offset=offset - skip
            )
        return np.frombuffer(pages, np.uint8, size, skip)

    def _damaged(self, problem: str, kind: type[StorageError] = StorageError) -> StorageError:
        return kind(
            f"Workspace block {storage.redact(self.url)} {problem}. Check that every worker sees "
            "the work folder; if so, delete that folder and run again."
        )


class _Missing(StorageError):
    pass


def _read(url: str, start: int, size: int) -> bytes:
    """A negative ``start`` counts from the end."""
    if not storage.is_local(url):
        return storage.read_bytes(url, start, start + size if start >= 0 else None)
    with open(url, "rb", buffering=0) as file:
        file.seek(start if start >= 0 else max(0, file.seek(0, os.SEEK_END) + start))
        return file.read(size)
