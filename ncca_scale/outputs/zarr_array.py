"""Embeddings as a plain zarr v3 array, with their ids in a second array in its ``ids`` folder.

Tasks write the chunks and the driver writes the metadata last, so a partial array never opens.
"""

import json
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ncca_scale import storage
from ncca_scale.errors import StorageError
from ncca_scale.outputs.blocks import MARK, Embedding
from ncca_scale.runtime.job import Job
from ncca_scale.storage.publish import publishing

_UNFINISHED = ".ncca-scale-unfinished"
_OUR_NAMES = re.compile(rf"zarr\.json|ids|c(\.\d+)*|\..*\.partial|\.DS_Store|{_UNFINISHED}")


def is_ours(url: str) -> bool:
    mark = storage.read_json(f"{url}/zarr.json")["attributes"]["written_by"]
    return mark == MARK and all(map(_OUR_NAMES.fullmatch, storage.children(url)))


def is_unfinished(url: str) -> bool:
    """Whether ``url`` holds only what a killed run left on an object store."""
    names = storage.children(url)
    return (
        _UNFINISHED in names and "zarr.json" not in names and all(map(_OUR_NAMES.fullmatch, names))
    )


def write(url: str, embedding: Embedding, job: Job, confirm: Callable[[], None]) -> None:
    if not storage.is_local(url):
        _write_in_place(url, embedding, job, confirm)
        return
    with publishing(url, True, is_ours) as folder:
        array = _Array(folder, embedding, ".")
        array.write_chunks(job)
        array.write_metadata()
        confirm()


def _write_in_place(url: str, embedding: Embedding, job: Job, confirm: Callable[[], None]) -> None:
    """Replace an array where nothing can be renamed.

    The new chunks take the key separator that the old ones do not use. Both sets can then exist
    at once, and writing the metadata switches from one to the other.
    """
    old = None
    if storage.exists(f"{url}/zarr.json"):
        encoding = storage.read_json(f"{url}/zarr.json")["chunk_key_encoding"]
        old = encoding["configuration"]["separator"]
    new = "/" if old == "." else "."
    array = _Array(url, embedding, new)
    storage.write_json(f"{url}/{_UNFINISHED}", MARK)
    try:
        _remove_chunks(url, new)
        array.write_chunks(job)
        if not storage.exists(f"{url}/{_UNFINISHED}"):
            raise StorageError(f"Another job changed {storage.redact(url)} while it was written.")
        confirm()
    except BaseException:
        if old is not None or not storage.exists(f"{url}/zarr.json"):
            _remove_chunks(url, new)
        storage.remove(f"{url}/{_UNFINISHED}")
        raise
    array.write_metadata()
    if old is not None:
        _remove_chunks(url, old)
    if not embedding.has_ids:
        storage.remove(f"{url}/ids")
    storage.remove(f"{url}/{_UNFINISHED}")


def _remove_chunks(url: str, separator: str) -> None:
    fs, path = storage.filesystem(url)
    prefixes = f"{path}/c{separator}", f"{path}/ids/c{separator}"
    chunks = [name for name in fs.find(path) if name.startswith(prefixes)]
    if chunks:
        fs.rm(chunks)


@dataclass(frozen=True)
class _Array:
    url: str
    embedding: Embedding
    separator: str

    def write_chunks(self, job: Job) -> None:
        job.runner.check_folder(self.url)
        if self.embedding.has_ids:
            storage.make_folder(f"{self.url}/ids")
        write: Callable[[_Array, int], Exception | None]
        write = _write_block if storage.is_local(self.url) else _write_block_in_place
        for error in job.map(partial(write, self), self.embedding.blocks):
            if error is not None:
                raise error

    def write_metadata(self) -> None:
        for ids in (True, False) if self.embedding.has_ids else (False,):
            _, files = self.in_memory(ids)
            metadata = json.loads(files["zarr.json"].to_bytes())
            storage.write_json(f"{self.url}/{'ids/' * ids}zarr.json", metadata)

    def in_memory(self, ids: bool) -> tuple[Any, dict[str, Any]]:
        """Return an empty twin of the values or the ids, and the files that it encodes into."""
        import zarr
        from zarr.codecs import ZstdCodec

        embedding, files = self.embedding, dict[str, Any]()
        across = () if ids else (embedding.width,)
        array = zarr.create_array(
            zarr.storage.MemoryStore(files),
            shape=(embedding.n_rows, *across),
            chunks=(embedding.block_rows, *across),
            dtype=str if ids else "<f4",
            fill_value="" if ids else np.nan,
            compressors=ZstdCodec(level=1, checksum=True),
            chunk_key_encoding={"name": "default", "separator": self.separator},  # type: ignore[arg-type]
            attributes={} if ids else embedding.attributes,
            dimension_names=["row", "component"][: 1 + len(across)],
            config={"write_empty_chunks": True},
            zarr_format=3,
        )
        return array, files


def _write_block_in_place(target: _Array, block: int) -> Exception | None:
    """Return a failure and make later tasks skip, so that none is writing during the clean-up."""
    marker = f"{target.url}/{_UNFINISHED}"
    try:
        if storage.exists(marker):
            _write_block(target, block)
    except Exception as error:
        storage.remove(marker)
        return error
    return None


def _write_block(target: _Array, block: int) -> None:
    start = block * target.embedding.block_rows
    for ids, content in zip((False, True), target.embedding.compute(block), strict=True):
        if content is None:
            continue
        array, files = target.in_memory(ids)
        array[start : start + len(content)] = content
        for key in files.keys() - {"zarr.json"}:
            with storage.create(f"{target.url}/{'ids/' * ids}{key}") as file:
                file.write(files[key].to_bytes())
