"""Embeddings as .npy, with their ids in a second file.

The attributes and a mark follow the values, where readers of the format do not look.
"""

import json
from collections.abc import Callable, Iterable
from contextlib import ExitStack, closing
from typing import IO, Any

import numpy as np

from ncca_scale import storage
from ncca_scale.outputs.blocks import MARK, Computed, Embedding
from ncca_scale.runtime.job import Job
from ncca_scale.storage.locks import committing
from ncca_scale.storage.publish import hidden_beside

_TRAILER = f"\n{MARK}\n".encode()


def ids_url(url: str) -> str:
    return f"{url[: -len('.npy')]}.ids.npy"


def is_ours(url: str) -> bool:
    return storage.read_bytes(url, -len(_TRAILER)) == _TRAILER


def attributes(url: str) -> dict[str, Any]:
    tail = storage.read_bytes(url, -4096)
    return dict(json.loads(tail[tail.rindex(b'{"model"') :].removesuffix(_TRAILER)))


def write(url: str, embedding: Embedding, job: Job, confirm: Callable[[], None]) -> None:
    shape = embedding.n_rows, embedding.width
    with closing(Computed(embedding, job)) as computed, ExitStack() as files:
        if embedding.has_ids or storage.exists(ids_url(url)):  # Two writers' files must not mix.
            files.enter_context(committing(hidden_beside(url, "lock"), url))
        confirm()
        storage.prepare_output(ids_url(url))
        file = files.enter_context(storage.create(url))
        _write_array(file, "<f4", shape, (values for values, _ in computed), embedding.attributes)
        file.flush()
        if embedding.has_ids:
            file = files.enter_context(storage.create(ids_url(url)))
            dtype = f"<U{computed.longest_id}"
            _write_array(file, dtype, shape[:1], (ids for _, ids in computed), {})
        if storage.is_local(url):  # As in `create`, but once for both files.
            confirm()
        if not embedding.has_ids:
            storage.remove(ids_url(url))


def _write_array(
    file: IO[bytes], dtype: str, shape: tuple[int, ...], blocks: Iterable[Any], attributes: Any
) -> None:
    header = {"descr": dtype, "fortran_order": False, "shape": tuple(map(int, shape))}
    np.lib.format.write_array_header_1_0(file, header)
    for block in blocks:
        file.write(block.astype(dtype, copy=False).tobytes())
    file.write(json.dumps(attributes).encode() + _TRAILER)
