"""Embeddings as a plain zarr v3 array, with their ids in a second array in its ``ids`` folder."""

import re
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from ncca_scale import storage
from ncca_scale.outputs.blocks import MARK, Embedding
from ncca_scale.runtime.job import Job
from ncca_scale.storage.arrays import create_array, write_rows
from ncca_scale.storage.publish import UNFINISHED, publishing

_OUR_NAMES = re.compile(rf"zarr\.json|ids|c(\.\d+)*|\..*\.partial|\.DS_Store|{UNFINISHED}.*")


def attributes(url: str) -> dict[str, Any]:
    return dict(storage.read_json(f"{url}/zarr.json")["attributes"])


def is_ours(url: str) -> bool:
    only_ours = all(map(_OUR_NAMES.fullmatch, storage.children(url)))
    return only_ours and attributes(url)["written_by"] == MARK


def write(url: str, embedding: Embedding, job: Job, confirm: Callable[[], None]) -> None:
    from zarr.codecs import ZstdCodec

    with publishing(url, True, is_ours) as folder:
        create = partial(
            create_array,
            name="",
            chunk_rows=embedding.block_rows,
            separator=_unused_separator(url),
            compressors=ZstdCodec(level=1, checksum=True),
        )
        create(
            folder,
            shape=(embedding.n_rows, embedding.width),
            dtype="<f4",
            fill_value=np.nan,
            attributes=embedding.attributes,
            dimension_names=["row", "component"],
        )
        if embedding.has_ids:
            create(f"{folder}/ids", shape=(embedding.n_rows,), dtype=str, dimension_names=["row"])
        job.require_shared(folder)
        job.map(partial(_write_block, folder, embedding), embedding.blocks)
        confirm()


def _unused_separator(url: str) -> str:
    """With other names for its chunks, an earlier array stays whole until the new one is."""
    if not storage.is_local(url):
        with suppress(FileNotFoundError):
            keys = storage.read_json(f"{url}/zarr.json")["chunk_key_encoding"]
            return "/" if keys["configuration"]["separator"] == "." else "."
    return "."


def _write_block(url: str, embedding: Embedding, block: int) -> None:
    values, ids = embedding.compute(block)
    write_rows(url, block * embedding.block_rows, values)
    if ids is not None:
        write_rows(f"{url}/ids", block * embedding.block_rows, ids)
