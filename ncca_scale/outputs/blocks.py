"""An embedding that has yet to be computed, and its blocks once they are."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any
from uuid import uuid4

import numpy as np

from ncca_scale.runtime.job import Job
from ncca_scale.storage.blocks import open_block, remove_blocks, write_block
from ncca_scale.views.base import Rows, View
from ncca_scale.views.fields import Field

MARK = "ncca-scale embedding"


@dataclass(frozen=True, eq=False)
class Embedding:
    """``function`` of the view's rows from ``first`` on, in blocks of ``block_rows``."""

    view: View
    function: Callable[[Rows], np.ndarray]
    width: int
    first: int
    n_rows: int
    block_rows: int
    attributes: dict[str, Any]
    names: Sequence[str] | None = None
    fields: Sequence[Field] = ()

    @property
    def blocks(self) -> range:
        return range(-(-self.n_rows // self.block_rows))

    @property
    def has_ids(self) -> bool:
        return self.view.ids is not None

    @property
    def columns(self) -> list[str]:
        return list(self.names or column_names(self.width))

    def compute(self, block: int) -> tuple[np.ndarray, np.ndarray | None]:
        """Return a block's values and ids."""
        start = self.first + block * self.block_rows
        stop = min(start + self.block_rows, self.first + self.n_rows)
        values = np.ascontiguousarray(self.function(self.view.read(start, stop)), "<f4")
        if values.shape != (stop - start, self.width):
            raise ValueError(f"Expected shape {(stop - start, self.width)}, got {values.shape}.")
        return values, self.view.ids.read(start, stop) if self.view.ids else None


def column_names(width: int) -> list[str]:
    return [f"ncca_{component}" for component in range(width)]


class Computed:
    """An embedding's blocks in the workspace, for formats that one writer has to stream."""

    def __init__(self, embedding: Embedding, job: Job) -> None:
        self.embedding = embedding
        self._folder = job.folder(f"output-{uuid4().hex}")
        try:
            ids = job.map(partial(_store, embedding, self._folder), embedding.blocks)
        except BaseException:
            self.close()
            raise
        self.longest_id = max((length for length, _ in ids), default=1)
        self.ascii_ids = all(is_ascii for _, is_ascii in ids)

    def __iter__(self) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
        for index in self.embedding.blocks:
            block = open_block(f"{self._folder}/{index}")
            yield block["values"], block["ids"] if self.embedding.has_ids else None

    def close(self) -> None:
        remove_blocks(self._folder)


def _store(embedding: Embedding, folder: str, block: int) -> tuple[int, bool]:
    values, ids = embedding.compute(block)
    if ids is None:
        write_block(f"{folder}/{block}", {"values": values})
        return 1, True
    ids = np.array(ids.tolist(), str)
    write_block(f"{folder}/{block}", {"values": values, "ids": ids})
    return ids.itemsize // 4, bool(ids.view(np.uint32).max() < 128)
