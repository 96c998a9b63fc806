"""Zarr arrays, for what other programs must be able to open: a workspace's blocks are private."""

from typing import Any

import google_crc32c
import numpy as np

from ncca_scale import storage


def zarr_store(url: str, read_only: bool = False) -> Any:
    from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
    from zarr.storage import FsspecStore, LocalStore

    if storage.is_local(url):
        return LocalStore(url, read_only=read_only)
    fs, path = storage.filesystem(url)
    if storage.is_s3(url):  # Through this process's one client, which retries, and is closed.
        return FsspecStore(AsyncFileSystemWrapper(fs, asynchronous=True), read_only, path)
    return FsspecStore.from_url(url, {"use_listings_cache": False}, read_only=read_only)


def create_array(
    url: str, name: str, shape: tuple[int, ...], chunk_rows: int, separator: str = ".", **more: Any
) -> None:
    """Lay out an array, at ``name`` in the store, whose chunks hold whole rows."""
    import zarr

    keys: Any = {"name": "default", "separator": separator}
    layout: Any = {"shape": shape, "chunks": (chunk_rows, *shape[1:]), "chunk_key_encoding": keys}
    with storage.explained(url):
        zarr.create_array(zarr_store(url), name=name, zarr_format=3, **layout, **more)


def write_rows(url: str, start: int, values: np.ndarray) -> None:
    """Write whole chunks, as `create` writes any file. None is left out for being empty."""
    import zarr

    files: dict[str, Any] = {}  # A twin of the array encodes into these.
    path = zarr.storage.StorePath(zarr.storage.MemoryStore(files))
    config: Any = {"write_empty_chunks": True}
    with storage.explained(url):
        array = zarr.Array(zarr.AsyncArray(storage.read_json(f"{url}/zarr.json"), path, config))
    array[start : start + len(values)] = values
    for key, content in files.items():
        with storage.create(f"{url}/{key}") as file:
            file.write(content.as_numpy_array().data)


def write_plain_chunk(url: str, values: np.ndarray, chunk_rows: int) -> None:
    """Write a chunk with the codecs ``bytes`` and ``crc32c``. Zarr would copy it four times."""
    if len(values) < chunk_rows:
        padding = np.zeros((chunk_rows - len(values), *values.shape[1:]), values.dtype)
        values = np.concatenate([values, padding])
    raw = np.ascontiguousarray(values, values.dtype.newbyteorder("<")).reshape(-1).view(np.uint8)
    with storage.create(url) as file:
        file.write(raw.data)
        file.write(_checksum(raw))


def read_plain_chunk(url: str, dtype: str, shape: tuple[int, ...]) -> np.ndarray:
    """Read such a chunk. An absent one is an error, where zarr would read zeros."""
    if storage.is_local(url):
        raw = np.fromfile(url, np.uint8)
    else:
        raw = np.frombuffer(storage.read_bytes(url), np.uint8).copy()
    if _checksum(raw[:-4]) != raw[-4:].tobytes():
        raise ValueError("its checksum is wrong")
    return raw[:-4].view(np.dtype(dtype).newbyteorder("<")).reshape(shape)


def _checksum(raw: np.ndarray) -> bytes:
    return int(google_crc32c.value(raw)).to_bytes(4, "little")
