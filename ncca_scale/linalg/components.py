"""Connected components of the graph in which a matrix row joins all of its columns."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ncca_scale.linalg.csr import BlockCSR
from ncca_scale.linalg.panel import name_for
from ncca_scale.runtime.job import Job

# A partial result: piece ids, a representative for each, and the columns counted under each.
_Forest = tuple[np.ndarray, np.ndarray, np.ndarray]


def component_sizes(job: Job, matrices: Sequence[BlockCSR]) -> np.ndarray:
    """Return the number of columns in each component, largest first.

    Each row block finds its own pieces, and each column then joins the pieces that touch it.
    """
    job = job.at(f"{matrices[0].folder}/components-{name_for(*matrices)}")
    inboxes = [job.folder(str(number)) for number in range(len(matrices))]
    blocks = [(n, index) for n, matrix in enumerate(matrices) for index in matrix.rows.blocks]
    job.map(partial(_send_pieces, matrices, inboxes), enumerate(blocks))
    owners = matrices[0].routes.owners
    _, roots, counts = job.map_reduce(
        partial(_join_pieces, matrices, inboxes), owners.blocks, _merge
    )
    sizes = np.bincount(np.unique(roots, return_inverse=True)[1], counts).astype(np.int64)
    return np.sort(sizes[sizes > 0])[::-1]


def _send_pieces(
    matrices: Sequence[BlockCSR], inboxes: list[str], task: tuple[int, tuple[int, int]]
) -> None:
    serial, (number, index) = task
    block = matrices[number].block(index).matrix
    first = np.repeat(block.indices[block.indptr[:-1]], np.diff(block.indptr))
    present = block.data > 0
    pieces = _label(
        first[present], block.indices[present], block.shape[1], block.dtype == np.float32
    )
    matrices[number].routes.send(index, pieces + (np.int64(serial) << 32), inboxes[number])


def _join_pieces(matrices: Sequence[BlockCSR], inboxes: list[str], owner: int) -> _Forest:
    """A column's anchor is the first piece that touches it. Pieces are numbered as they come."""
    anchors = np.full(matrices[0].routes.owners.size(owner), -1, np.int32)
    ids, heads, tails, count = [np.empty(0, np.int64)], [anchors[:0]], [anchors[:0]], 0
    for matrix, inbox in zip(matrices, inboxes, strict=True):
        for columns, pieces in matrix.routes.arrivals(owner, inbox):
            distinct, slots = np.unique(pieces, return_inverse=True)
            numbers, new = (count + slots).astype(np.int32), anchors[columns] < 0
            anchors[columns[new]], count = numbers[new], count + len(distinct)
            ids.append(distinct)
            heads.append(numbers[~new])
            tails.append(anchors[columns[~new]])
    compiled = matrices[0].dtype == np.float32
    labels = _label(np.concatenate(heads), np.concatenate(tails), count, compiled)
    return _forest(np.concatenate(ids), labels, np.bincount(anchors[anchors >= 0], None, count))


def _merge(first: _Forest, second: _Forest) -> _Forest:
    pieces, partners, counts = (np.concatenate(pair) for pair in zip(first, second, strict=True))
    ids = np.unique(np.concatenate([pieces, partners]))
    pieces, partners = np.searchsorted(ids, pieces), np.searchsorted(ids, partners)
    return _forest(ids, _label(pieces, partners, len(ids)), np.bincount(pieces, counts, len(ids)))


def _forest(ids: np.ndarray, labels: np.ndarray, counts: np.ndarray) -> _Forest:
    _, firsts, sets = np.unique(labels, return_index=True, return_inverse=True)
    return ids, ids[firsts][sets], counts


def _label(
    heads: np.ndarray, tails: np.ndarray, n_nodes: int, compiled: bool = False
) -> np.ndarray:
    if compiled:
        from ncca_scale.kernels.sparse import join

        join(labels := np.arange(n_nodes, dtype=np.int32), heads, tails)
        return labels
    graph = sparse.coo_array((np.ones(len(heads), bool), (heads, tails)), shape=(n_nodes, n_nodes))
    return np.asarray(connected_components(graph, directed=False)[1])
