"""Some of a view's rows, read without holding the others."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ncca_scale.views.base import RowIds, Rows, View
from ncca_scale.views.table import Table, piece_rows, row_bytes, stack

_MASK_ROWS = 2**16
_SKIPPED_BYTES = 2**19  # A longer gap costs more to read through than to seek over.

Keep = Callable[[np.ndarray], np.ndarray]


def take_rows(view: View, sorted_indices: np.ndarray) -> Rows:
    """Return the rows with these ascending numbers, reading each chunk at most once."""
    indices = np.asarray(sorted_indices, np.int64)
    if len(indices) == 0:
        return view.read(0, 0)
    if indices[0] < 0 or indices[-1] >= view.n_rows or (np.diff(indices) < 0).any():
        raise IndexError(f"Row numbers must ascend from 0 to at most {view.n_rows - 1}.")
    gap = None
    if view.chunk_rows == 1 and view.read_overhead == 0:
        gap = 1 + _SKIPPED_BYTES // row_bytes(view.n_columns, view.dtype, view.density)
    parts = _gather(view.read, indices, piece_rows(view), gap)
    if view.density is not None:
        return stack(list(parts))
    rows = np.empty((len(indices), view.n_columns), view.dtype)
    filled = 0
    for part in parts:
        rows[filled : filled + len(part)] = part
        filled += len(part)
    return rows


def subset(view: View, keep: Keep) -> View:
    """Return a lazy view of the rows for which ``keep(row_numbers)`` is true.

    ``keep`` must pickle, and its answer for a row must depend only on that row's number.
    """
    counts = [
        int(np.count_nonzero(keep(np.arange(start, min(start + _MASK_ROWS, view.n_rows)))))
        for start in range(0, view.n_rows, _MASK_ROWS)
    ]
    kept = _Kept(keep, view.n_rows, np.cumsum([0, *counts]))
    piece_bytes = piece_rows(view) * row_bytes(view.n_columns, view.dtype, view.density)
    return Table.of(
        view.name,
        (sum(counts), view.n_columns),
        view.dtype,
        _KeptRows(view, kept),
        chunk_rows=max(1, view.chunk_rows * sum(counts) // view.n_rows),
        read_overhead=view.read_overhead + 2 * piece_bytes,
        density=view.density,
        columns=view.columns,
        ids=_KeptIds(view.ids, kept) if view.ids else None,
        portable=getattr(view, "portable", True),
    )


def _gather(
    read: Callable[[int, int], Rows], indices: np.ndarray, step: int, gap: int | None = None
) -> Iterator[Rows]:
    breaks = np.diff(indices // step) > 0
    if gap is not None:
        breaks |= np.diff(indices) > gap
    for run in np.split(indices, np.flatnonzero(breaks) + 1):
        yield read(int(run[0]), int(run[-1]) + 1)[run - run[0]]


@dataclass(frozen=True, eq=False)
class _Kept:
    keep: Keep
    n_rows: int
    before: np.ndarray  # Kept rows ahead of each run of _MASK_ROWS.

    def numbers(self, start: int, stop: int) -> np.ndarray:
        first = int(np.searchsorted(self.before, start, "right")) - 1
        last = int(np.searchsorted(self.before, stop))
        rows = np.arange(first * _MASK_ROWS, min(last * _MASK_ROWS, self.n_rows))
        kept = rows[np.asarray(self.keep(rows), bool)]
        return kept[start - self.before[first] : stop - self.before[first]]


@dataclass(frozen=True, eq=False)
class _KeptRows:
    view: View
    kept: _Kept

    def __call__(self, start: int, stop: int) -> Rows:
        return take_rows(self.view, self.kept.numbers(start, stop))


@dataclass(frozen=True, eq=False)
class _KeptIds:
    ids: RowIds
    kept: _Kept

    def read(self, start: int, stop: int) -> np.ndarray:
        numbers = self.kept.numbers(start, stop)
        if len(numbers) == 0:
            return np.empty(0, str)
        return np.concatenate(list(_gather(self.ids.read, numbers, _MASK_ROWS)))
