"""A CSR matrix in row blocks.

A block numbers its columns compactly, and its `Routes` say which real columns those are. So a
product reads only the rows of the operand that the block touches.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ncca_scale.linalg.routes import Routes
from ncca_scale.storage.blocks import Block, write_block
from ncca_scale.storage.partition import Partition


@dataclass(frozen=True)
class BlockCSR:
    folder: str
    rows: Partition
    routes: Routes
    compiled: bool

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.float32 if self.compiled else np.float64)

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
        stored = Block(f"{self.folder}/{index}")
        parts = stored["data"], stored["indices"], stored["indptr"]
        return CSRBlock(self, index, sparse.csr_array(parts, shape=tuple(stored["shape"])))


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
        if not self.parent.compiled or values.ndim == 1:
            return np.asarray((matrix.T if transposed else matrix) @ values)
        out = np.zeros((matrix.shape[int(transposed)], values.shape[1]), np.float32)
        return add_product(out, matrix, values, transposed)

    def with_real_columns(self) -> sparse.csr_array:
        routes, matrix = self.parent.routes, self.matrix
        parts = matrix.data, routes.references(self.index)[matrix.indices], matrix.indptr
        return sparse.csr_array(parts, shape=(matrix.shape[0], routes.owners.n_rows))


def add_product(
    out: np.ndarray, matrix: sparse.csr_array, values: np.ndarray, transposed: bool = False
) -> np.ndarray:
    """Add ``matrix @ values``, or ``matrix.T @ values``, to ``out``: compiled, and in float32."""
    from ncca_scale.kernels.sparse import multiply

    data, values = (np.ascontiguousarray(part, np.float32) for part in (matrix.data, values))
    multiply(matrix.indptr, matrix.indices, data, values, out, transposed)
    return out
