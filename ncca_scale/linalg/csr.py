"""A CSR matrix in row blocks.

A block numbers its columns compactly, and its `Routes` say which real columns those are. So a
product reads only the rows of the operand that the block touches. Products are kept in the
matrix's own folder, where a resumed job finds them.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from ncca_scale.linalg.panel import Panel, Tall, joined, name_for, store, width
from ncca_scale.linalg.routes import Routes, aligned, as_columns
from ncca_scale.partition import Partition
from ncca_scale.runtime.job import Job
from ncca_scale.runtime.plan import COMPILED_TERMS, WIDEST_PRODUCT
from ncca_scale.storage.blocks import open_block, remove_blocks, write_block


@dataclass(frozen=True)
class BlockCSR:
    folder: str
    rows: Partition
    routes: Routes
    dtype: np.dtype

    @classmethod
    def new(cls, folder: str, rows: Partition, columns: Partition, dtype: np.dtype) -> "BlockCSR":
        """Return a matrix whose blocks are yet to be written."""
        routes = Routes(f"{folder}/routes", len(rows), columns)
        return cls(folder, rows, routes, dtype)

    def is_too_wide(self, operand: Tall) -> bool:
        """The memory plan counts on it: a block may refer to many more rows than it has."""
        is_split = max(len(self.rows), len(self.routes.owners)) > 1
        return is_split and operand.layout[1] > (WIDEST_PRODUCT,)

    def times(self, job: Job, operand: Tall) -> Panel:
        if self.is_too_wide(operand):
            return joined(job, [self.times(job, each) for each in _strips(operand)])
        folder = f"{self.folder}/times-{name_for(operand)}"
        exchange = self.distribute(job.at(folder), operand)
        product = store(job, folder, partial(self._pull, exchange), self.rows)
        remove_blocks(exchange)
        return product

    def transposed_times(self, job: Job, operand: Tall) -> Panel:
        if self.is_too_wide(operand):
            return joined(job, [self.transposed_times(job, each) for each in _strips(operand)])
        job = job.at(f"{self.folder}/transposed-times-{name_for(operand)}")
        exchange = job.folder("exchange")
        job.map_once("sent", partial(self._push, operand, exchange), self.rows.blocks)
        collect = partial(self.routes.collect, folder=exchange)
        product = store(job, job.workspace, collect, self.routes.owners)
        remove_blocks(exchange)
        return product

    def with_columns(self, job: Job, numbers: Panel, owners: Partition) -> "BlockCSR":
        """Return the matrix whose column ``numbers[j]`` is this one's ``j``. No entry moves."""
        job = job.at(f"{self.routes.folder}/to-{name_for(numbers)}")
        new, exchange = (
            replace(self.routes, folder=job.workspace, owners=owners),
            job.folder("sent"),
        )
        job.map_once(
            "sent", partial(_distribute, self.routes, numbers, exchange), numbers.partition.blocks
        )
        job.map_once("done", partial(_reroute, self.routes, new, exchange), self.rows.blocks)
        remove_blocks(exchange)
        return replace(self, routes=new)

    def distribute(self, job: Job, operand: Tall) -> str:
        """Send each row block the operand's rows that it needs, and return the exchange."""
        exchange = job.folder("exchange")
        job.map_once("sent", partial(self._send, operand, exchange), self.routes.owners.blocks)
        return exchange

    def _push(self, operand: Tall, exchange: str, index: int) -> None:
        self.block(index).push(operand.block(index), exchange)

    def _send(self, operand: Tall, exchange: str, owner: int) -> None:
        self.routes.distribute(owner, operand.block(owner).astype(self.dtype, copy=False), exchange)

    def _pull(self, exchange: str, index: int) -> np.ndarray:
        return self.block(index).pull(exchange)

    def write_selection(self, index: int, columns: np.ndarray) -> None:
        """Store a block that has a single 1 in each row. Distinct columns keep their order."""
        distinct, slots = columns, np.arange(len(columns))
        if not np.diff(np.sort(columns)).all():
            distinct, slots = np.unique(columns, return_inverse=True)
        parts = np.ones(len(slots)), slots, np.arange(len(slots) + 1)
        self.write(index, sparse.csr_array(parts, shape=(len(slots), len(distinct))), distinct)

    def write(self, index: int, block: sparse.csr_array, columns: np.ndarray) -> None:
        """Store a block whose column ``j`` is the matrix's column ``columns[j]``."""
        self.routes.write(index, columns)
        arrays = {
            "indptr": block.indptr.astype(np.int32, copy=False),
            "indices": block.indices.astype(np.int32, copy=False),
            "data": block.data.astype(self.dtype, copy=False),
            "shape": np.array(block.shape),
        }
        write_block(f"{self.folder}/{index}", arrays)

    def block(self, index: int) -> "CSRBlock":
        stored = open_block(f"{self.folder}/{index}")
        parts = stored["data"], stored["indices"], stored["indptr"]
        return CSRBlock(self, index, sparse.csr_array(parts, shape=tuple(stored["shape"])))


def _strips(operand: Tall) -> list[Tall]:
    return [operand.columns(*span) for span in Partition.of_size(width(operand), WIDEST_PRODUCT)]


def _distribute(routes: Routes, numbers: Panel, exchange: str, owner: int) -> None:
    routes.distribute(owner, numbers.block(owner), exchange)


def _reroute(old: Routes, new: Routes, exchange: str, index: int) -> None:
    new.write(index, old.receive(index, exchange))


@dataclass(frozen=True)
class CSRBlock:
    parent: BlockCSR
    index: int
    matrix: sparse.csr_array

    def pull(self, exchange: str) -> np.ndarray:
        """Return this block's rows of ``M @ operand``, from the operand's distributed rows."""
        return self.times(self.parent.routes.receive(self.index, exchange))

    def push(self, values: np.ndarray, exchange: str) -> None:
        """Send this block's terms of ``M.T @ operand``, given its rows of the operand."""
        self.parent.routes.send(self.index, self.times(values, transposed=True), exchange)

    def times(self, values: np.ndarray, transposed: bool = False) -> np.ndarray:
        matrix = self.matrix
        values = np.ascontiguousarray(values, matrix.dtype)
        if matrix.dtype != np.float32 and matrix.nnz * values[0].size < COMPILED_TERMS:
            return np.asarray((matrix.T if transposed else matrix) @ values)
        out = aligned((matrix.shape[int(transposed)], *values.shape[1:]), matrix.dtype)
        return add_product(out, matrix, values, transposed)

    def with_real_columns(self) -> sparse.csr_array:
        routes, matrix = self.parent.routes, self.matrix
        parts = matrix.data, routes.references(self.index)[matrix.indices], matrix.indptr
        return sparse.csr_array(parts, shape=(matrix.shape[0], routes.owners.n_rows))


def add_product(
    out: np.ndarray, matrix: sparse.csr_array, values: np.ndarray, transposed: bool = False
) -> np.ndarray:
    """Add ``matrix @ values``, or ``matrix.T @ values``, to ``out``: compiled, and in its dtype."""
    from ncca_scale.kernels.sparse import multiply

    data, values = (np.ascontiguousarray(part, out.dtype) for part in (matrix.data, values))
    by_row, by_column = map(as_columns, (values, out) if transposed else (out, values))
    multiply(matrix.indptr, matrix.indices, data, by_row, by_column, transposed)
    return out
