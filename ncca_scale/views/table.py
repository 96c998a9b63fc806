"""The View that every format returns: a function that reads rows, behind the checks."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from ncca_scale import storage
from ncca_scale.errors import InputError, NCCAError, StorageError
from ncca_scale.views.base import RowIds, Rows
from ncca_scale.views.checks import check_finite, real_dtype, table_shape

PIECE_BYTES = 2**23  # What a reader or a copier handles at a time.
_BAND_BYTES = 2**26


@dataclass(frozen=True, eq=False)
class Table:
    """A `View`. It is ``portable`` if it pickles small and can be read in another process."""

    name: str
    n_rows: int
    n_columns: int
    dtype: np.dtype
    reader: Callable[[int, int], Rows]
    chunk_rows: int = 1
    read_overhead: int = 0
    density: float | None = None
    columns: tuple[str, ...] | None = None
    ids: RowIds | None = None
    portable: bool = True
    tabular: bool = False  # Made of separate columns, one of which may be an id.

    @classmethod
    def of(
        cls,
        name: str,
        shape: Sequence[int],
        dtype: Any,
        reader: Callable[[int, int], Rows],
        **details: Any,
    ) -> "Table":
        """Check an array's dtype and shape. ``reader`` may return its rows unflattened."""
        dtype = real_dtype(name, dtype)
        return cls(name, *table_shape(name, shape), dtype, reader, **details)

    def read(self, start: int, stop: int) -> Rows:
        stop = min(stop, self.n_rows)
        if start >= stop:
            empty = np.empty((0, self.n_columns), self.dtype)
            return empty if self.density is None else as_csr(empty)
        with reading(f"rows {start} to {stop - 1} of {self.name}"):
            rows = self.reader(start, stop)
        if self.density is None:
            rows = rows.reshape(stop - start, self.n_columns)
        rows = rows.astype(self.dtype, copy=False)
        check_finite(self.name, rows, start, self.columns)
        return rows


@contextmanager
def reading(what: str) -> Iterator[None]:
    """Turn a library's failure to read ``what`` into an error that names the fix."""
    try:
        yield
    except (NCCAError, MemoryError, InterruptedError, Warning):
        raise
    except Exception as error:  # Each codec and file format has exceptions of its own.
        raise unreadable(what, error) from error


def unreadable(what: str, error: Exception) -> NCCAError:
    if isinstance(error, FileNotFoundError | PermissionError | ConnectionError | TimeoutError):
        fix = "Check that it is still there, and that the driver and every worker may read it."
        return StorageError(storage.redact(f"Cannot read {what}: {error}. {fix}"))
    fix = "It is corrupt, cut short or in another format: copy or write it again."
    return InputError(storage.redact(f"Cannot read {what}: {error}. {fix}"))


def as_csr(*arguments: Any, **keywords: Any) -> Rows:
    import scipy.sparse

    return scipy.sparse.csr_array(*arguments, **keywords)


def stack(pieces: Sequence[Rows]) -> Rows:
    """Join dense or sparse rows."""
    if len(pieces) == 1:
        return pieces[0]
    if isinstance(pieces[0], np.ndarray):
        return np.concatenate(pieces)
    import scipy.sparse

    return scipy.sparse.vstack(pieces, format="csr")


def row_bytes(n_columns: int, dtype: np.dtype, density: float | None = None) -> int:
    """Return the mean size of a row."""
    if density is None:
        return n_columns * dtype.itemsize
    return int(n_columns * density * (dtype.itemsize + 4)) + 8


def band_rows(chunk_rows: int, bytes_in_row: int) -> int:
    """Return a stored array's `View.chunk_rows`.

    Where tall chunks lie side by side, one band of them may not fit in memory. It is then read in
    parts, at the price of decoding each chunk once for each part.
    """
    parts = -(-chunk_rows * bytes_in_row // _BAND_BYTES)
    return -(-chunk_rows // parts)


def piece_rows(view: Any) -> int:
    """Return how many rows of a view to handle at a time: a whole number of its chunks."""
    rows = min(2**16, PIECE_BYTES // row_bytes(view.n_columns, view.dtype, view.density))
    return int(max(1, rows // view.chunk_rows) * view.chunk_rows)
