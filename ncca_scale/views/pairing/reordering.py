"""A view's rows in another order, by an exchange through the workspace."""

from collections.abc import Iterator
from functools import partial
from uuid import uuid4

import numpy as np

from ncca_scale import storage
from ncca_scale.runtime.job import Job
from ncca_scale.storage.blocks import Block, write_block
from ncca_scale.storage.partition import Partition, group_by
from ncca_scale.views.base import View
from ncca_scale.views.staging import Piece, pack, staged_table, unpack, write_pieces
from ncca_scale.views.table import Table, piece_rows, stack

_PIECES_IN_BLOCK = 4


def reordered(view: View, rows: np.ndarray, job: Job) -> Table:
    """Return a copy of these distinct ``rows`` of the view, in this order."""
    step = piece_rows(view) * (_PIECES_IN_BLOCK if view.chunk_rows < piece_rows(view) else 1)
    sources, targets = Partition.of_size(view.n_rows, step), Partition.of_size(len(rows), step)
    destination = np.full(view.n_rows, -1)
    destination[rows] = np.arange(len(rows))
    folder = job.folder(f"views/matched-{uuid4().hex}")
    for block, (start, stop) in enumerate(sources):
        write_block(f"{folder}/order-{block}", {"destination": destination[start:stop]})
    job.map(partial(_send, view, folder, sources, targets), sources.blocks)
    senders = [(block, np.unique(rows[a:b] // step)) for block, (a, b) in enumerate(targets)]
    parts = job.map(partial(_receive, folder, view.n_columns), senders)
    for block in sources.blocks:
        storage.remove(f"{folder}/sent-{block}")
    return staged_table(view.name, folder, [p for part in parts for p in part], view.columns)


def _send(view: View, folder: str, sources: Partition, targets: Partition, block: int) -> None:
    destination = Block(f"{folder}/order-{block}")["destination"]
    kept = np.flatnonzero(destination >= 0)
    rows = view.read(*sources.span(block))
    ids = view.ids.read(*sources.span(block)) if view.ids else None

    def arrays() -> Iterator[tuple[str, np.ndarray]]:
        for target, positions in group_by(targets.block_of(destination[kept])):
            yield from pack(rows[kept[positions]], f"{target}/").items()
            yield f"{target}/destination", destination[kept[positions]]
            if ids is not None:
                yield f"{target}/ids", ids[kept[positions]]

    write_block(f"{folder}/sent-{block}", arrays())


def _receive(folder: str, n_columns: int, task: tuple[int, np.ndarray]) -> list[Piece]:
    target, senders = task
    rows, ids, destinations = [], [], []
    for sender in senders:
        block = Block(f"{folder}/sent-{sender}")
        # Copied, since each mapped array holds a file descriptor.
        rows.append(unpack(block, n_columns, f"{target}/").copy())
        destinations.append(block[f"{target}/destination"].copy())
        if f"{target}/ids" in block:
            ids.append(block[f"{target}/ids"].copy())
    order = np.argsort(np.concatenate(destinations))
    batch = stack(rows)[order], np.concatenate(ids)[order] if ids else None
    return write_pieces(folder, target, [batch])
