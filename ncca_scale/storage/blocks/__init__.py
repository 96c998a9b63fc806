"""Blocks by URL. Those under a job's root are where its engine keeps them; others are files."""

import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

from ncca_scale.storage.blocks.base import Arrays, Block, BlockStore, Pairs
from ncca_scale.storage.blocks.files import Files

__all__ = ["Arrays", "Block"]

_SCHEME = "blocks://"
_ROOT_LENGTH = len(_SCHEME) + 32
_FILES = Files()
_of_process: dict[str, BlockStore] = {}
# A worker may share its process with the driver, or with other workers.
_of_task = ContextVar[tuple[str, BlockStore]]("blocks", default=("", _FILES))


def new_root() -> str:
    return _SCHEME + uuid.uuid4().hex


@contextmanager
def mounted(root: str, store: BlockStore) -> Iterator[None]:
    _of_process[root] = store
    try:
        yield
    finally:
        _of_process.pop(root, None)


@contextmanager
def mounted_for_task(root: str, store: BlockStore) -> Iterator[None]:
    token = _of_task.set((root, store))
    try:
        yield
    finally:
        _of_task.reset(token)


def write_block(url: str, arrays: Arrays | Pairs) -> None:
    _store_of(url).write(url, arrays.items() if isinstance(arrays, Mapping) else arrays)


def open_block(url: str) -> Block:
    return _store_of(url).open(url)


def find_block(url: str) -> Block | None:
    return _store_of(url).find(url)


def open_parts(urls: Sequence[str], number: int) -> list[Block]:
    return _store_of(urls[0]).parts(urls, number) if urls else []


def remove_blocks(url: str) -> None:
    _store_of(url).remove(url)


def is_on_store(url: str) -> bool:
    return not url.startswith(_SCHEME)


def _store_of(url: str) -> BlockStore:
    if is_on_store(url):
        return _FILES
    root, own = _of_task.get()
    if url[:_ROOT_LENGTH] == root:
        return own
    if (store := _of_process.get(url[:_ROOT_LENGTH])) is None:
        raise InterruptedError(f"The job that held {url} has ended.")
    return store
