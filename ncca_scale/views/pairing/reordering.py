"""A view's rows in another order, by an exchange through the workspace."""

from dataclasses import replace
from functools import partial
from uuid import uuid4

import numpy as np

from ncca_scale.partition import Partition, group_by
from ncca_scale.runtime.job import Job
from ncca_scale.storage.blocks import open_block, write_block
from ncca_scale.storage.exchange import Exchange
from ncca_scale.views.base import Origin, View
from ncca_scale.views.staging import Piece, copied, pack, staged_view, unpack, write_pieces
from ncca_scale.views.table import piece_rows, stack

_PIECES_IN_BLOCK = 4


def reordered(view: View, rows: np.ndarray, job: Job) -> View:
    """Return a copy of these distinct ``rows`` of the view, in this order."""
    step = piece_rows(view) * (_PIECES_IN_BLOCK if view.chunk_rows < piece_rows(view) else 1)
    sources, targets = Partition.of_size(view.n_rows, step), Partition.of_size(len(rows), step)
    destination = np.full(view.n_rows, -1)
    destination[rows] = np.arange(len(rows))
    folder = job.folder(f"views/matched-{uuid4().hex}")
    for block, (start, stop) in enumerate(sources):
        write_block(f"{folder}/order-{block}", {"destination": destination[start:stop]})
    origins = view.input_rows(0, view.n_rows)[rows]
    for block, (start, stop) in enumerate(targets):
        write_block(f"{folder}/origin-{block}", {"rows": origins[start:stop]})
    exchange = Exchange(f"{folder}/sent", len(sources))
    job.map(partial(_send, view, folder, exchange, sources, step), sources.blocks)
    senders = [(block, np.unique(rows[a:b] // step)) for block, (a, b) in enumerate(targets)]
    parts = job.map(partial(_receive, view, folder, exchange), senders)
    exchange.remove()
    moved = Origin((view.origin or view).n_rows, partial(_origin, folder, step))
    return replace(copied(view, staged_view(view.name, folder, parts)), origin=moved)


def _origin(folder: str, step: int, start: int, stop: int) -> np.ndarray:
    blocks = range(start // step, -(-stop // step))
    numbers = np.concatenate([open_block(f"{folder}/origin-{at}")["rows"].copy() for at in blocks])
    return numbers[start % step :][: stop - start]


def _send(view: View, folder: str, out: Exchange, blocks: Partition, step: int, block: int) -> None:
    destination = open_block(f"{folder}/order-{block}")["destination"]
    kept = np.flatnonzero(destination >= 0)
    rows = view.raw(*blocks.span(block))
    ids = view.ids.read(*blocks.span(block)) if view.ids else None

    def parcel(own: np.ndarray) -> dict[str, np.ndarray]:
        return pack(rows[own], None if ids is None else ids[own]) | {"to": destination[own]}

    out.send(block, ((to, parcel(kept[at])) for to, at in group_by(destination[kept] // step)))


def _receive(view: View, folder: str, sent: Exchange, task: tuple[int, np.ndarray]) -> list[Piece]:
    target, senders = task
    parcels = [sent.parcel(sender, target) for sender in senders]
    # Copied, since each mapped array holds a file descriptor.
    order = np.argsort(np.concatenate([parcel["to"].copy() for parcel in parcels]))
    ids = np.concatenate([parcel["ids"].copy() for parcel in parcels])[order] if view.ids else None
    width = None if view.density is None else view.n_columns
    rows = stack((unpack(parcel, width).copy() for parcel in parcels), len(order))
    return write_pieces(folder, target, [(rows[order], ids)])
