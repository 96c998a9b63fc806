"""A zarr store in a zip file, wherever that is: zarr's own ZipStore opens only local paths."""

import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from zarr.buffer.cpu import Buffer
from zarr.storage import MemoryStore

from ncca_scale.views.locations import open_file


@contextmanager
def open_zipped(url: str) -> Iterator[MemoryStore]:
    with open_file(url) as file, zipfile.ZipFile(file) as archive:
        yield _Zipped(archive)


class _Entries(Mapping[str, Buffer]):
    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        self._names = {name for name in archive.namelist() if not name.endswith("/")}

    def __getitem__(self, key: str) -> Buffer:
        return Buffer.from_bytes(self._archive.read(key))

    def __contains__(self, key: object) -> bool:
        return key in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


class _Zipped(MemoryStore):
    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive, self._entries = archive, _Entries(archive)
        super().__init__(self._entries, read_only=True)  # type: ignore[arg-type]

    def __str__(self) -> str:
        return "the zip file"

    async def get(self, key: str, prototype: Any = None, byte_range: Any = None) -> Any:
        """Read a range without the rest of its entry, which may be a large shard."""
        if key not in self._entries:
            return None
        with self._archive.open(key) as file:
            if hasattr(byte_range, "suffix"):
                file.seek(max(0, self._archive.getinfo(key).file_size - byte_range.suffix))
            elif byte_range is not None:
                file.seek(getattr(byte_range, "start", getattr(byte_range, "offset", 0)))
            size = byte_range.end - byte_range.start if hasattr(byte_range, "end") else -1
            return Buffer.from_bytes(file.read(size))
