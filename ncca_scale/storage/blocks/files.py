"""A block as a file: the arrays' bytes, a JSON table of them, and the table's length.

Blocks differ in length, and an exchange reads one array out of many, which suits neither zarr's
regular grid nor .npz.
"""

import json
import math
import mmap
import os
from typing import IO, Any

import numpy as np
import xxhash

from ncca_scale import storage
from ncca_scale.errors import StorageError
from ncca_scale.storage.blocks.base import Block, BlockStore, Pairs

_ALIGNMENT = 64
_LENGTH_BYTES = 8
_TAIL_BYTES = 2**16
_MAPPED_BYTES = 2**17  # Less is quicker to copy.
_READ_AHEAD_BYTES = 2**22  # As quick to read from an object store as a request is to begin.


class Files(BlockStore):
    """Blocks whose URLs are those of their files."""

    def write(self, url: str, arrays: Pairs) -> None:
        with storage.create(url) as file:
            write_arrays(file, arrays)

    def find(self, url: str) -> Block | None:
        return self.open(url) if storage.exists(url) else None

    def open(self, url: str) -> Block:
        try:
            tail = _read(url, -_TAIL_BYTES, _TAIL_BYTES)
            length = int.from_bytes(tail[-_LENGTH_BYTES:], "little") + _LENGTH_BYTES
            if len(tail) < length < 2**30:
                tail = _read(url, -length, length)
            return BlockFile(url, json.loads(tail[-length:-_LENGTH_BYTES])).block()
        except FileNotFoundError:
            raise _damaged(url, "is missing") from None
        except (AttributeError, TypeError, ValueError):
            raise _damaged(url, "is corrupt") from None

    def remove(self, url: str) -> None:
        storage.remove(url)


def write_arrays(file: IO[bytes], arrays: Pairs, checksums: bool = True) -> dict[str, Any]:
    """Return the file's table. Given a generator, this holds only one array at a time."""
    table, offset = {}, 0
    for name, values in arrays:
        array = np.asarray(values, order="C")
        raw = array.reshape(-1).view(np.uint8).data
        checksum = xxhash.xxh3_64_intdigest(raw) if checksums else None
        table[name] = array.dtype.str, array.shape, offset, checksum
        padding = -len(raw) % _ALIGNMENT
        file.write(raw)
        file.write(bytes(padding))
        offset += len(raw) + padding
    footer = json.dumps(table).encode()
    file.write(footer + len(footer).to_bytes(_LENGTH_BYTES, "little"))
    return table


class _Pages(mmap.mmap):
    owner: "BlockFile"
    """Kept alive, because a spilled file that has none may be written over."""


class BlockFile:
    """``table`` has each array's dtype, shape, offset and checksum.

    Local arrays are private memory maps: they take memory only while they are referenced.
    """

    def __init__(self, url: str, table: dict[str, Any]) -> None:
        self.url, self._table = url, table
        self._ahead = 0, b""

    def block(self) -> Block:
        layouts = {name: (dtype, tuple(shape)) for name, (dtype, shape, *_) in self._table.items()}
        return Block(layouts, self._array)

    def _array(self, name: str) -> np.ndarray:
        try:
            dtype, shape, offset, checksum = self._table[name]
            raw = self._bytes(offset, math.prod(shape) * np.dtype(dtype).itemsize)
        except FileNotFoundError:
            raise _damaged(self.url, "is missing") from None
        except (KeyError, TypeError, ValueError):
            raise _damaged(self.url, "is corrupt") from None
        if checksum is not None and xxhash.xxh3_64_intdigest(raw.data) != checksum:
            raise _damaged(self.url, "is corrupt")
        # Not a view: SciPy copies an array whose base has over twice as many items.
        return np.frombuffer(raw.data, dtype).reshape(shape)

    def _bytes(self, offset: int, size: int) -> np.ndarray:
        if size == 0:
            return np.empty(0, np.uint8)
        if not storage.is_local(self.url):
            start, held = self._ahead
            if not start <= offset <= start + len(held) - size:
                start, held = offset, _read(self.url, offset, max(size, _READ_AHEAD_BYTES))
                self._ahead = start, held if size < _READ_AHEAD_BYTES else b""
            return np.frombuffer(held, np.uint8, size, offset - start).copy()
        if size < _MAPPED_BYTES:
            return np.frombuffer(_read(self.url, offset, size), np.uint8, size).copy()
        skip = offset % mmap.ALLOCATIONGRANULARITY
        with open(self.url, "rb", buffering=0) as file:
            pages = _Pages(
                file.fileno(), size + skip, access=mmap.ACCESS_COPY, offset=offset - skip
            )
        pages.owner = self
        return np.frombuffer(pages, np.uint8, size, skip)


def _damaged(url: str, problem: str) -> StorageError:
    return StorageError(
        f"Workspace block {storage.redact(url)} {problem}. Check that every worker sees "
        "the work folder; if so, delete that folder and run again."
    )


def _read(url: str, start: int, size: int) -> bytes:
    """A negative ``start`` counts from the end."""
    if not storage.is_local(url):
        return storage.read_bytes(url, start, start + size if start >= 0 else None)
    with open(url, "rb", buffering=0) as file:
        file.seek(start if start >= 0 else max(0, file.seek(0, os.SEEK_END) + start))
        return file.read(size)
