"""Forming a factored matrix. Each block of the left factor is sent the rows that it multiplies."""

from collections.abc import Iterable
from functools import partial

import numpy as np
from scipy import sparse

from ncca_scale.linalg.csr import BlockCSR
from ncca_scale.linalg.operators import Factored
from ncca_scale.linalg.panel import Panel, store
from ncca_scale.linalg.routes import Routes
from ncca_scale.partition import Partition, group_by
from ncca_scale.runtime.job import Job
from ncca_scale.runtime.plan import operator_block_entries
from ncca_scale.storage.blocks import Arrays, Block
from ncca_scale.storage.exchange import Exchange


def assemble(job: Job, folder: str, factors: Factored) -> BlockCSR:
    """Return S, with rows and columns in the orders of the factors' rows."""
    with job.stage("assemble"):
        return _assemble(job.at(folder), factors)


def _assemble(job: Job, factors: Factored) -> BlockCSR:
    left, right = factors.left, factors.right
    shared, block_entries = left.routes.owners, operator_block_entries(left.rows.size(0))
    sent, passed = (
        Exchange(job.folder(name), len(senders))
        for name, senders in (("sent", right.rows), ("passed", shared))
    )
    job.map_once("transposed", partial(_send_transposed, factors, sent), right.rows.blocks)
    job.map_once("joined", partial(_pass_on, factors, sent, passed), shared.blocks)
    cuts = job.map_once("cut", partial(_cut, left, passed, block_entries), left.rows.blocks)
    rows = Partition((0, *np.concatenate([part["ends"] for part in cuts]).tolist()))
    matrix = BlockCSR.new(job.folder("blocks"), rows, right.rows, factors.dtype)
    job.map_once("multiplied", partial(_multiply, factors, passed, matrix), left.rows.blocks)
    sent.remove()
    passed.remove()
    return matrix


def renumbered(
    job: Job, matrix: BlockCSR, row_ids: Routes, row_blocks: Partition, column_ids: Routes
) -> tuple[BlockCSR, list[int]]:
    """Return the matrix in the order of the ids, and each of its row blocks' count of entries.

    The ids are the references of two permutations, whose clients are ``row_blocks`` and the blocks
    of the matrix's columns.
    """
    columns = matrix.routes.owners
    own = store(job, job.folder("row-ids"), row_ids.references, row_blocks)
    ids, moved = job.folder("column-ids"), Exchange(job.folder("moved"), len(matrix.rows))
    job.map_once("told", partial(_tell_ids, matrix.routes, column_ids, ids), columns.blocks)
    n_rows = matrix.rows.n_rows
    rows = Partition.of_size(n_rows, -(-n_rows // len(matrix.rows)))
    job.map_once("dealt", partial(_deal, matrix, own, ids, rows, moved), matrix.rows.blocks)
    out = BlockCSR.new(job.folder("blocks"), rows, column_ids.owners, matrix.dtype)
    written = job.map_once("written", partial(_write_in_order, moved, out), rows.blocks)
    moved.remove()
    return out, [int(part["entries"]) for part in written]


def _packed(matrix: sparse.csr_array, first_column: int = 0) -> dict[str, np.ndarray]:
    indices = matrix.indices.astype(np.int32, copy=False) + first_column
    return {"lengths": np.diff(matrix.indptr), "indices": indices, "data": matrix.data}


def _stacked(parcels: Iterable[tuple[int, Block]], n_columns: int) -> sparse.csr_array:
    parts = [parcel for _, parcel in parcels]
    data, indices, lengths = (
        np.concatenate([part[name] for part in parts]) for name in ("data", "indices", "lengths")
    )
    indptr = np.concatenate([[0], lengths]).cumsum().astype(np.int32)
    return sparse.csr_array((data, indices, indptr), shape=(len(lengths), n_columns))


def _scaled(factor: BlockCSR, scale: Panel, index: int) -> sparse.csr_array:
    block = factor.block(index).matrix
    block.data = block.data * np.repeat(scale.block(index), np.diff(block.indptr))
    return block


def _compacted(matrix: sparse.csr_array) -> tuple[sparse.csr_array, np.ndarray]:
    """Drop the empty columns. Also return the numbers of the others."""
    if matrix.shape[1] > 4 * matrix.nnz:
        columns, indices = np.unique(matrix.indices, return_inverse=True)
    else:
        used = np.zeros(matrix.shape[1], bool)
        used[matrix.indices] = True
        columns, indices = np.flatnonzero(used), (used.cumsum(dtype=np.int32) - 1)[matrix.indices]
    parts = matrix.data, indices.astype(np.int32, copy=False), matrix.indptr
    return sparse.csr_array(parts, shape=(matrix.shape[0], len(columns))), columns


def _send_transposed(factors: Factored, out: Exchange, index: int) -> None:
    right = factors.right
    transposed, first = (
        _scaled(right, factors.right_scale, index).T.tocsr(),
        right.rows.bounds[index],
    )
    parts = enumerate(right.routes.parts(index))
    out.send(index, ((owner, _packed(transposed[part], first)) for owner, part in parts))


def _pass_on(factors: Factored, inbox: Exchange, out: Exchange, owner: int) -> None:
    routes = factors.right.routes
    pieces = _stacked(inbox.receive(owner, "lengths"), factors.right.rows.n_rows)
    rows = np.concatenate(routes.asked(owner))
    # A row's pieces are in different columns, so that adding them is putting them end to end.
    pieces = pieces[np.argsort(rows, kind="stable")]
    ends = np.bincount(rows + 1, minlength=routes.owners.size(owner) + 1).cumsum()
    shape = len(ends) - 1, pieces.shape[1]
    whole = sparse.csr_array((pieces.data, pieces.indices, pieces.indptr[ends]), shape=shape)
    asked = enumerate(factors.left.routes.asked(owner))
    out.send(owner, ((client, _packed(whole[rows])) for client, rows in asked))


def _arrival_order(left: BlockCSR, index: int) -> np.ndarray:
    """Return where each of a block's columns is among the rows that it receives."""
    order = np.concatenate(left.routes.parts(index))
    places = np.empty_like(order)
    places[order] = np.arange(len(order), dtype=order.dtype)
    return places


def _cut(left: BlockCSR, inbox: Exchange, block_entries: int, index: int) -> Arrays:
    """Hubs make rows longer than k², so the blocks follow the count of terms."""
    [lengths], block = inbox.joined(index, "lengths"), left.block(index).matrix
    terms = lengths[_arrival_order(left, index)][block.indices].cumsum()[block.indptr[1:] - 1]
    shares = np.linspace(0, terms[-1], -(-terms[-1] // block_entries) + 1)[1:-1]
    ends = np.unique([*np.searchsorted(terms, shares) + 1, len(terms)])
    return {"ends": left.rows.bounds[index] + ends}


def _multiply(factors: Factored, inbox: Exchange, out: BlockCSR, index: int) -> None:
    left, (first, last) = factors.left, factors.left.rows.span(index)
    right, columns = _compacted(_stacked(inbox.receive(index, "lengths"), out.routes.owners.n_rows))
    block = _scaled(left, factors.left_scale, index)
    block.indices = _arrival_order(left, index)[block.indices]
    for number, (start, stop) in enumerate(out.rows):
        if first <= start < last:
            product, used = _compacted(block[start - first : stop - first] @ right)
            out.write(number, product, columns[used])


def _tell_ids(routes: Routes, ids: Routes, out: str, owner: int) -> None:
    routes.distribute(owner, ids.references(owner), out)


def _deal(
    matrix: BlockCSR, own: Panel, ids: str, rows: Partition, out: Exchange, index: int
) -> None:
    block, numbers = matrix.block(index).matrix, own.read(*matrix.rows.span(index))
    parts = block.data, matrix.routes.receive(index, ids)[block.indices], block.indptr
    block = sparse.csr_array(parts, shape=(len(numbers), matrix.routes.owners.n_rows))
    dealt = group_by(rows.block_of(numbers))
    out.send(index, ((to, {**_packed(block[at]), "ids": numbers[at]}) for to, at in dealt))


def _write_in_order(inbox: Exchange, out: BlockCSR, index: int) -> Arrays:
    [ids] = inbox.joined(index, "ids")
    block = _stacked(inbox.receive(index, "ids"), out.routes.owners.n_rows)[np.argsort(ids)]
    block.sort_indices()
    out.write(index, *_compacted(block))
    return {"entries": np.array(block.nnz)}
