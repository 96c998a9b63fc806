"""Some of a view's rows or columns, read without holding the others."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import starmap

import numpy as np

from ncca_scale.views.base import Origin, RowIds, Rows, View
from ncca_scale.views.checks import table_shape
from ncca_scale.views.table import piece_rows, pieces_of, row_bytes, stack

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
    n_rows = sum(counts)
    return replace(
        view,
        n_rows=n_rows,
        reader=kept.rows,
        chunk_rows=max(1, view.chunk_rows * n_rows // view.n_rows),
        read_overhead=view.read_overhead + 2 * piece_bytes,
        ids=RowIds(partial(kept.each, view.ids.read), view.ids.seconds) if view.ids else None,
        origin=Origin((view.origin or view).n_rows, partial(kept.each, view.input_rows)),
        unimputed=view.unimputed and subset(view.unimputed, keep),
        confounds=view.confounds and subset(view.confounds, keep),
        sampling_weights=view.sampling_weights and subset(view.sampling_weights, keep),
    )


def spread_rows(
    n_rows: int, chunk_rows: int, size: int, fewest_chunks: int, seed: int
) -> np.ndarray:
    """Return ``size`` ascending row numbers from few chunks, which are spread over all the rows.

    Reading one row costs its whole chunk.
    """
    rng, n_chunks = np.random.default_rng(seed), -(-n_rows // chunk_rows)
    count = min(n_chunks, max(fewest_chunks, -(-size // chunk_rows) + (n_rows % chunk_rows > 0)))
    bounds = np.arange(count + 1) * n_chunks // count
    chunks = rng.integers(bounds[:-1], bounds[1:])
    available = count * chunk_rows - max(0, (chunks[-1] + 1) * chunk_rows - n_rows)
    places = np.sort(rng.choice(available, min(available, size), replace=False))
    return np.asarray(chunks[places // chunk_rows] * chunk_rows + places % chunk_rows)


def take_columns(view: View, positions: Sequence[int] | np.ndarray) -> View:
    """Return a lazy view of these columns, in this order. The others are never checked."""
    positions = np.asarray(positions, np.int64)
    if np.array_equal(positions, np.arange(view.n_columns)):
        return view
    moved = list(enumerate(positions.tolist())) if view.levels or view.gaps else []
    piece_bytes = piece_rows(view) * row_bytes(view.n_columns, view.dtype, view.density)
    return replace(
        view,
        n_columns=table_shape(view.name, (view.n_rows, len(positions)))[1],
        reader=partial(_columns, view, positions),
        read_overhead=view.read_overhead + 2 * piece_bytes,
        # The chosen columns may hold all of the entries, as antibodies nearly do among genes.
        density=view.density and min(1, view.density * view.n_columns / len(positions)),
        columns=view.columns and tuple(view.columns[position] for position in positions),
        headings=None,
        levels={new: view.levels[old] for new, old in moved if old in view.levels},
        gaps={new: view.gaps[old] for new, old in moved if old in view.gaps},
        dims=view.dims[:1],
        fields=(),
        column_numbers=positions if view.column_numbers is None else view.column_numbers[positions],
    )


def places_of(requested: Sequence[str], names: Sequence[str]) -> np.ndarray:
    """Return where each requested name is among ``names``, or -1. Repeated names match in turn."""
    places = defaultdict(list)
    for position in reversed(range(len(names))):
        places[names[position]].append(position)
    return np.array([places[name].pop() if places[name] else -1 for name in requested], np.int64)


def _columns(view: View, positions: np.ndarray, start: int, stop: int) -> Rows:
    def part(low: int, high: int) -> Rows:
        rows = view.raw(low, high)
        if view.density is None:
            return rows.take(positions, axis=1)
        return rows[:, positions].sorted_indices()

    return stack(starmap(part, pieces_of(view, start, stop)), stop - start)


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
    view: View
    keep: Keep
    before: np.ndarray  # Kept rows ahead of each run of _MASK_ROWS.

    def rows(self, start: int, stop: int) -> Rows:
        return take_rows(self.view, self._numbers(start, stop))

    def each(self, read: Callable[[int, int], np.ndarray], start: int, stop: int) -> np.ndarray:
        """Pick the kept rows' values, of which ``read`` gives one for each row."""
        numbers = self._numbers(start, stop)
        if len(numbers) == 0:
            return read(0, 0)
        return np.concatenate(list(_gather(read, numbers, _MASK_ROWS)))

    def _numbers(self, start: int, stop: int) -> np.ndarray:
        first = int(np.searchsorted(self.before, start, "right")) - 1
        last = int(np.searchsorted(self.before, stop))
        rows = np.arange(first * _MASK_ROWS, min(last * _MASK_ROWS, self.view.n_rows))
        kept = rows[np.asarray(self.keep(rows), bool)]
        return kept[start - self.before[first] : stop - self.before[first]]
