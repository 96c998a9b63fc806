"""Tables of rows, dense or sparse, and the size of the pieces in which they are handled."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from ncca_scale import storage
from ncca_scale.errors import InputError, NCCAError, StorageError

Rows = Any  # A 2-D NumPy array, or a SciPy csr_array when the view is sparse.

PIECE_BYTES = 2**23  # What a reader or a copier handles at a time.
_BAND_BYTES = 2**26
_UNSUPPORTED = re.compile(
    r"(?i)unsupported|not supported|codec.* not available|unknown codec|encrypt"
)


@contextmanager
def reading(what: str) -> Iterator[None]:
    """Turn a library's failure to read ``what`` into an error that names the fix."""
    try:
        yield
    except (StorageError, MemoryError, InterruptedError, Warning):
        raise
    except Exception as error:  # Each codec and file format has exceptions of its own.
        if fault := storage.fault_behind(error, what):
            raise fault from error
        if isinstance(error, NCCAError):
            raise
        kind: type[NCCAError] = InputError
        fix = "It is corrupt, cut short or in another format: copy or write it again."
        if isinstance(error, NotImplementedError | ImportError) or _UNSUPPORTED.search(str(error)):
            fix = "It uses a feature that the installed libraries lack: save it without that."
        if isinstance(error, FileNotFoundError | PermissionError):
            kind = StorageError
            fix = "Check that it is still there, and that the driver and every worker may read it."
        raise kind(storage.redact(f"Cannot read {what}: {error}. {fix}")) from error


def as_csr(*arguments: Any, **keywords: Any) -> Rows:
    import scipy.sparse

    return scipy.sparse.csr_array(*arguments, **keywords)


def stack(parts: Iterable[Rows], n_rows: int, dtype: Any = None) -> Rows:
    """Join parts that have ``n_rows`` rows in all. Dense ones are held one at a time."""
    parts = iter(parts)
    part = next(parts)
    if not isinstance(part, np.ndarray):
        import scipy.sparse

        rest = list(parts)
        return scipy.sparse.vstack([part, *rest], format="csr") if rest else part
    rows, filled = np.empty((n_rows, part.shape[1]), part.dtype if dtype is None else dtype), 0
    while part is not None:
        rows[filled : filled + len(part)] = part
        filled, part = filled + len(part), next(parts, None)
    return rows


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


def pieces_of(view: Any, start: int, stop: int) -> Iterator[tuple[int, int]]:
    """Cut a range of a view's rows where its pieces end."""
    step = piece_rows(view)
    for first in range(start - start % step, stop, step):
        yield max(first, start), min(first + step, stop)


def covering(
    bounds: Sequence[int] | np.ndarray, start: int, stop: int
) -> Iterator[tuple[int, int, int]]:
    """Yield each part that holds some of these rows, with their range within it."""
    first = int(np.searchsorted(bounds, start, "right")) - 1
    for part in range(first, min(len(bounds) - 1, int(np.searchsorted(bounds, stop)))):
        low, high = int(bounds[part]), int(bounds[part + 1])
        yield part, max(start, low) - low, min(stop, high) - low
