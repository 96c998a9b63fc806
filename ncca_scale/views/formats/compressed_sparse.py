"""Sparse matrices stored as three arrays: rows are read in place, columns are turned into rows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ncca_scale.partition import Partition
from ncca_scale.views.base import Rows, View
from ncca_scale.views.context import Context
from ncca_scale.views.staging import side_by_side, stage
from ncca_scale.views.table import PIECE_BYTES, as_csr

_ENTRIES_AT_ONCE = PIECE_BYTES // 2


@dataclass(frozen=True)
class Parts:
    """The arrays of a CSR or CSC matrix, each as a table of one column."""

    data: View
    indices: View
    indptr: View

    @property
    def dtype(self) -> np.dtype:
        """That of the data, unless it is float16, which SciPy lacks."""
        return np.dtype(np.float32) if self.data.dtype == np.float16 else self.data.dtype


def sparse_view(parts: Parts, shape: Sequence[int], by_rows: bool, context: Context) -> View:
    n_rows, n_columns = (int(size) for size in shape)
    slices, width = (n_rows, n_columns) if by_rows else (n_columns, n_rows)
    entries = int(parts.indptr.reader(slices, slices + 1).item())
    stored = min(parts.data.n_rows, parts.indices.n_rows)
    if parts.indptr.n_rows != slices + 1 or entries > stored:
        raise ValueError("the arrays of its sparse matrix disagree in length")
    reader = _Slices(parts, width)
    table = View.of(
        context.name,
        shape,
        parts.dtype,
        reader,
        density=entries / max(1, n_rows * n_columns),
        read_overhead=max(PIECE_BYTES, parts.data.read_overhead, parts.indices.read_overhead),
        portable=parts.data.portable,
    )
    return table if by_rows else _turned(reader, table, context)


@dataclass(frozen=True)
class _Slices:
    """Reads rows of a CSR matrix, or columns of a CSC one as rows."""

    parts: Parts
    width: int

    def __call__(self, start: int, stop: int) -> Rows:
        indptr = self.parts.indptr.read(start, stop + 1).ravel().astype(np.int64)
        low, high = int(indptr[0]), int(indptr[-1])
        if low < 0 or (np.diff(indptr) < 0).any():
            raise ValueError("the offsets of its sparse matrix are out of order")
        # The bare reader, so that a NaN is reported by its row and column in the matrix.
        data = self.parts.data.reader(low, high).ravel() if high > low else np.empty(0)
        indices = self.parts.indices.read(low, high).ravel()
        if len(indices) and not 0 <= indices.min() <= indices.max() < self.width:
            raise ValueError("its sparse matrix has an index outside its shape")
        index = np.int32 if max(self.width, high - low) < 2**31 else np.int64
        rows = as_csr(
            (
                data.astype(self.parts.dtype, copy=False),
                indices.astype(index),
                (indptr - low).astype(index),
            ),
            shape=(stop - start, self.width),
        )
        rows.sum_duplicates()
        return rows


def _turned(columns: _Slices, shape: View, context: Context) -> View:
    indptr = columns.parts.indptr.read(0, shape.n_columns + 1).ravel().astype(np.int64)
    marks = np.searchsorted(indptr, np.arange(0, indptr[-1], _ENTRIES_AT_ONCE))
    bands = Partition(tuple(np.unique([0, *marks, shape.n_columns]).tolist()))
    cuts = Partition.of_size(shape.n_rows, -(-shape.n_rows // len(bands)))

    def band(first: int, last: int) -> Iterator[Rows]:
        rows = columns(first, last).T.tocsr()
        yield from (rows[start:stop] for start, stop in cuts)

    joined = side_by_side([band(first, last) for first, last in bands])
    return stage(context, ((rows, None) for rows in joined))
