"""Forming a factored matrix, as a sum over blocks of the index that its factors share."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import sparse

from ncca_scale import storage
from ncca_scale.linalg.csr import BlockCSR
from ncca_scale.linalg.operators import Factored
from ncca_scale.linalg.panel import Panel
from ncca_scale.linalg.routes import Routes
from ncca_scale.runtime.job import Job
from ncca_scale.storage.blocks import Arrays, Block, write_block
from ncca_scale.storage.partition import Partition, group_by


def assemble(
    job: Job, name: str, factors: Factored, row_ids: Routes, column_ids: Routes, block_entries: int
) -> tuple[BlockCSR, list[int]]:
    """Return S, with rows and columns renumbered by the ids, and each row block's entry count."""
    left, right, terms = (job.folder(f"{name}/{part}") for part in ("left", "right", "terms"))
    for factor, scale, ids, outbox in (
        (factors.left, factors.left_scale, row_ids, left),
        (factors.right, factors.right_scale, column_ids, right),
    ):
        send = partial(_send_entries, factor, scale, ids, outbox)
        job.map_once(f"{name}/sent-{outbox.rsplit('/', 1)[1]}", send, factor.rows.blocks)

    shared = factors.left.routes.owners
    load = partial(_load_factors, left, right, row_ids, column_ids, shared)
    counted = job.map_once(f"{name}/counted", partial(_count_terms, load), shared.blocks)
    n_rows = row_ids.owners.n_rows
    # Hubs make rows longer than k², so the blocks follow the count, with room for uneven ones.
    n_blocks = math.ceil(1.25 * sum(int(part["terms"]) for part in counted) / block_entries)
    rows = Partition.of_size(n_rows, math.ceil(n_rows / n_blocks))
    job.map_once(f"{name}/multiplied", partial(_multiply, load, rows, terms), shared.blocks)

    routes = Routes(job.folder(f"{name}/routes"), len(rows), column_ids.owners)
    matrix = BlockCSR(job.folder(f"{name}/blocks"), rows, routes, factors.left.compiled)
    summed = job.map_once(f"{name}/summed", partial(_sum, terms, shared, matrix), rows.blocks)
    for folder in (left, right, terms):
        storage.remove(folder)
    return matrix, [int(part["entries"]) for part in summed]


def _send_entries(factor: BlockCSR, scale: Panel, ids: Routes, outbox: str, index: int) -> None:
    entries = factor.block(index).with_real_columns().tocoo()
    values = entries.data * scale.block(index)[entries.row]
    rows = ids.references(index)[entries.row]
    owners = factor.routes.owners

    def parts() -> Iterator[tuple[str, np.ndarray]]:
        for owner, chosen in group_by(owners.block_of(entries.col)):
            yield f"row{owner}", rows[chosen]
            yield f"column{owner}", entries.col[chosen] - owners.bounds[owner]
            yield f"value{owner}", values[chosen]

    write_block(f"{outbox}/{index}", parts())


def _load_factors(
    left: str, right: str, row_ids: Routes, column_ids: Routes, shared: Partition, owner: int
) -> tuple[tuple[np.ndarray, ...], tuple[np.ndarray, ...]]:
    """Return the (row, column, value) entries of both factors in one block of shared columns."""

    def entries(inbox: str, n_senders: int) -> tuple[np.ndarray, ...]:
        files = [Block(f"{inbox}/{sender}") for sender in range(n_senders)]
        files = [file for file in files if f"row{owner}" in file]
        fields = ("row", "column", "value")
        return tuple(np.concatenate([file[f"{f}{owner}"] for file in files]) for f in fields)

    return entries(left, row_ids.n_clients), entries(right, column_ids.n_clients)


def _count_terms(load: partial, owner: int) -> Arrays:
    left, right = load(owner)
    return {"terms": np.bincount(right[1], minlength=left[1].max() + 1)[left[1]].sum()}


def _multiply(load: partial, rows: Partition, outbox: str, owner: int) -> None:
    (row, column, value), right = load(owner)
    transposed = sparse.csr_array((right[2], (right[1], right[0])))
    del right

    def parts() -> Iterator[tuple[str, np.ndarray]]:
        for target, chosen in group_by(rows.block_of(row)):
            present, local = np.unique(row[chosen] - rows.bounds[target], return_inverse=True)
            shape = len(present), transposed.shape[0]
            where = local.astype(np.int32), column[chosen]
            product = sparse.csr_array((value[chosen], where), shape=shape) @ transposed
            yield f"rows{target}", present
            yield f"lengths{target}", np.diff(product.indptr)
            yield f"indices{target}", product.indices
            yield f"data{target}", product.data

    write_block(f"{outbox}/{owner}", parts())


def _sum(inbox: str, shared: Partition, matrix: BlockCSR, index: int) -> Arrays:
    files = [Block(f"{inbox}/{owner}") for owner in shared.blocks]
    files = [file for file in files if f"rows{index}" in file]
    present, lengths, indices, data = (
        np.concatenate([file[f"{field}{index}"] for file in files])
        for field in ("rows", "lengths", "indices", "data")
    )
    shape = matrix.rows.size(index), matrix.routes.owners.n_rows
    block = sparse.csr_array((data, (np.repeat(present, lengths), indices)), shape=shape)
    del data, indices
    columns = np.unique(block.indices)
    parts = block.data, np.searchsorted(columns, block.indices).astype(np.int32), block.indptr
    matrix.write(index, sparse.csr_array(parts, shape=(shape[0], len(columns))), columns)
    return {"entries": np.array(block.nnz)}
