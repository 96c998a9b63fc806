"""Some of a view's rows, read without holding the others."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ncca_scale.views.base import RowIds, Rows, View
from ncca_scale.views.table import piece_rows, row_bytes, stack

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
    return stack(_gather(view.read, indices, piece_rows(view), gap), len(indices))


def subset(view: View, keep: Keep) -> View:
    """Return a lazy view of the rows for which ``keep(row_numbers)`` is true.

    ``keep`` must pickle, and its answer for a row must depend only on that row's number.
    """
    counts = [
        int(np.count_nonzero(keep(np.arange(start, min(start + _MASK_ROWS, view.n_rows)))))
        for start in range(0, view.n_rows, _MASK_ROWS)
    ]
    kept = _Subset(view, keep, np.cumsum([0, *counts]))
    piece_bytes = piece_rows(view) * row_bytes(view.n_columns, view.dtype, view.density)
    return View.of(
        view.name,
        (sum(counts), view.n_columns),
        view.dtype,
        kept.rows,
        chunk_rows=max(1, view.chunk_rows * sum(counts) // view.n_rows),
        read_overhead=view.read_overhead + 2 * piece_bytes,
        density=view.density,
        columns=view.columns,
        ids=RowIds(kept.ids) if view.ids else None,
        portable=view.portable,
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
class _Subset:
    view: Any
    keep: Keep
    before: np.ndarray  # Kept rows ahead of each run of _MASK_ROWS.

    def rows(self, start: int, stop: int) -> Rows:
        return take_rows(self.view, self._numbers(start, stop))

    def ids(self, start: int, stop: int) -> np.ndarray:
        numbers = self._numbers(start, stop)
        parts = _gather(self.view.ids.read, numbers, _MASK_ROWS) if len(numbers) else []
        return np.concatenate([np.empty(0, str), *parts])

    def _numbers(self, start: int, stop: int) -> np.ndarray:
        first = int(np.searchsorted(self.before, start, "right")) - 1
        last = int(np.searchsorted(self.before, stop))
        rows = np.arange(first * _MASK_ROWS, min(last * _MASK_ROWS, self.view.n_rows))
        kept = rows[np.asarray(self.keep(rows), bool)]
        return kept[start - self.before[first] : stop - self.before[first]]
