"""Zarr arrays, for what other programs must be able to open: a workspace's blocks are private."""

from typing import Any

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
    with storage.explained(url):
        array, files = _in_memory(url)
    array[start : start + len(values)] = values
    for key, content in files.items():
        with storage.create(f"{url}/{key}") as file:
            file.write(content.as_numpy_array().data)


def read_chunk(url: str, index: int) -> np.ndarray:
    """Return one chunk's rows. An absent chunk is an error, where zarr would read zeros."""
    from zarr.buffer.cpu import Buffer

    array, files = _in_memory(url)
    key = array.metadata.encode_chunk_key((index, *[0] * (array.ndim - 1)))
    files[key] = Buffer.from_bytes(storage.read_bytes(f"{url}/{key}"))
    return array[index * array.chunks[0] : (index + 1) * array.chunks[0]]


def _in_memory(url: str) -> tuple[Any, dict[str, Any]]:
    """Return an empty twin of an array, and the files that it encodes into and decodes from."""
    import zarr

    files: dict[str, Any] = {}
    path = zarr.storage.StorePath(zarr.storage.MemoryStore(files))
    config: Any = {"write_empty_chunks": True}
    return zarr.Array(zarr.AsyncArray(storage.read_json(f"{url}/zarr.json"), path, config)), files
