"""Forming a factored matrix, as a sum over blocks of the index that its factors share."""

import math
from functools import partial

import numpy as np
from scipy import sparse

from ncca_scale.linalg.csr import BlockCSR
from ncca_scale.linalg.operators import Factored
from ncca_scale.linalg.panel import Panel
from ncca_scale.linalg.routes import Routes
from ncca_scale.runtime.job import Job, current_job
from ncca_scale.storage.blocks import Arrays
from ncca_scale.storage.exchange import Exchange, dealt
from ncca_scale.storage.partition import Partition, group_by

_ENTRY = ("row", "column", "value")


def assemble(
    folder: str, factors: Factored, row_ids: Routes, column_ids: Routes, block_entries: int
) -> tuple[BlockCSR, list[int]]:
    """Return S, with rows and columns renumbered by the ids, and each row block's entry count."""
    job, shared = current_job(folder), factors.left.routes.owners
    left = _sent_entries(job, "left", factors.left, factors.left_scale, row_ids)
    right = _sent_entries(job, "right", factors.right, factors.right_scale, column_ids)
    counted = job.map_once("counted", partial(_count_terms, left, right), shared.blocks)
    n_rows = row_ids.owners.n_rows
    # Hubs make rows longer than k², so the blocks follow the count, with room for uneven ones.
    n_blocks = math.ceil(1.25 * sum(int(part["terms"]) for part in counted) / block_entries)
    rows = Partition.of_size(n_rows, math.ceil(n_rows / n_blocks))
    terms = Exchange(job.folder("terms"), len(shared))
    job.map_once("multiplied", partial(_multiply, left, right, rows, terms), shared.blocks)
    matrix = BlockCSR.new(job.folder("blocks"), rows, column_ids.owners, factors.dtype)
    summed = job.map_once("summed", partial(_sum, terms, matrix), rows.blocks)
    for exchange in (left, right, terms):
        exchange.remove()
    return matrix, [int(part["entries"]) for part in summed]


def _sent_entries(job: Job, name: str, factor: BlockCSR, scale: Panel, ids: Routes) -> Exchange:
    out = Exchange(job.folder(name), len(factor.rows))
    job.map_once(f"{name}-sent", partial(_send, factor, scale, ids, out), factor.rows.blocks)
    return out


def _send(factor: BlockCSR, scale: Panel, ids: Routes, out: Exchange, index: int) -> None:
    entries, shared = factor.block(index).with_real_columns().tocoo(), factor.routes.owners
    owners = shared.block_of(entries.col)
    row = ids.references(index)[entries.row]
    column = entries.col - np.array(shared.bounds, entries.col.dtype)[owners]
    value = entries.data * scale.block(index)[entries.row]
    out.send(index, dealt(owners, row=row, column=column, value=value))


def _count_terms(left: Exchange, right: Exchange, owner: int) -> Arrays:
    [first], [second] = left.joined(owner, "column"), right.joined(owner, "column")
    return {"terms": np.bincount(second, minlength=first.max() + 1)[first].sum()}


def _multiply(left: Exchange, right: Exchange, rows: Partition, out: Exchange, owner: int) -> None:
    row, column, value = right.joined(owner, *_ENTRY)
    transposed = sparse.csr_array((value, (column, row)))
    row, column, value = left.joined(owner, *_ENTRY)

    def terms(target: int, chosen: np.ndarray) -> Arrays:
        present, local = np.unique(row[chosen] - rows.bounds[target], return_inverse=True)
        where, shape = (local.astype(np.int32), column[chosen]), (len(present), transposed.shape[0])
        part = sparse.csr_array((value[chosen], where), shape=shape) @ transposed
        lengths = np.diff(part.indptr)
        return {"rows": present, "lengths": lengths, "indices": part.indices, "data": part.data}

    out.send(owner, ((to, terms(to, chosen)) for to, chosen in group_by(rows.block_of(row))))


def _sum(terms: Exchange, matrix: BlockCSR, index: int) -> Arrays:
    present, lengths, indices, data = terms.joined(index, "rows", "lengths", "indices", "data")
    shape = matrix.rows.size(index), matrix.routes.owners.n_rows
    block = sparse.csr_array((data, (np.repeat(present, lengths), indices)), shape=shape)
    del data, indices
    columns = np.unique(block.indices)
    parts = block.data, np.searchsorted(columns, block.indices).astype(np.int32), block.indptr
    matrix.write(index, sparse.csr_array(parts, shape=(shape[0], len(columns))), columns)
    return {"entries": np.array(block.nnz)}
