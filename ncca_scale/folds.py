"""Private: every way in which rows are held out, or shuffled.

What is held out together is a unit: a whole group, a run of near copies, or a single row.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from ncca_scale.errors import InputError
from ncca_scale.linalg.sampling import row_hashes
from ncca_scale.runtime.job import Job
from ncca_scale.storage.blocks import Block, write_block
from ncca_scale.views import Rows, View, take_rows
from ncca_scale.views.batching import dense, step_rows

_LISTED_UNITS = 2**16
_STRETCHES = 6
_STRETCH_ROWS = 128
_LAGS = (1, 2, 4, 8, 16, 32, 64)
# The share of rows that are nearer to a later row than to any row of the other stretches.
_NEAR_COPIES, _APART = 0.1, 0.05
_RUN_LAGS = 25
_FEWEST_RUNS = 50
_FEWEST_UNITS = 8  # In a fold, where a fifth of them allows.
_SAMPLED_RUNS, _FEWEST_SAMPLED_GROUPS = 200, 10
_VALIDATION_ROWS, _VALIDATION_FRACTION = 1000, 0.02

Numbering = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Fold:
    """The units ranked from ``first`` up to ``last``, which have ``share`` of the rows.

    Of their rows, about ``thinning`` are scored, and none within ``margin`` of a run's ends.
    """

    ranks: Numbering
    first: int
    last: int
    share: float
    thinning: float
    run: int = 1
    margin: int = 0
    numbers: np.ndarray | None = None
    """Where the fold is of a sample: each of its rows' number among all."""

    def held(self, rows: np.ndarray) -> np.ndarray:
        ranks = self.ranks(self._original(rows))
        return np.asarray((self.first <= ranks) & (ranks < self.last))

    def kept(self, rows: np.ndarray) -> np.ndarray:
        return ~self.held(rows)

    def scored(self, rows: np.ndarray) -> np.ndarray:
        numbers = self._original(rows)
        inside = np.minimum(numbers % self.run, ~numbers % self.run) >= self.margin
        return np.asarray(self.held(rows) & inside & (row_hashes(numbers, -1) < self.thinning))

    def _original(self, rows: np.ndarray) -> np.ndarray:
        return rows if self.numbers is None else self.numbers[rows]


@dataclass(frozen=True)
class Split:
    """Units (``kind`` says what they are) in a random order. ``ranks`` gives each row's unit.

    ``ends`` holds the share of rows up to the end of each unit, unless they are all of a size.
    """

    kind: str
    n_rows: int
    n_units: int
    ranks: Numbering
    ends: np.ndarray | None = None
    run: int = 1
    margin: int = 0

    def folds(self, shares: Iterable[float], most: int, first: int = 0) -> list[Fold]:
        """Return disjoint folds, as many as the units allow, each scoring about ``most`` rows."""
        folds: list[Fold] = []
        for share in shares:
            last = max(self._unit_at(self._share_before(first) + share), first + 1)
            last = max(last, first + min(_FEWEST_UNITS, self.n_units // 5))
            if last > self.n_units or (first == 0 and last == self.n_units):
                break
            held = self._share_before(last) - self._share_before(first)
            if held > 0.5 and folds:
                break
            thinning = most / (held * self.n_rows * (1 - 2 * self.margin / self.run))
            folds.append(Fold(self.ranks, first, last, held, thinning, self.run, self.margin))
            first = last
        return folds

    def share_for(self, n_scored: int) -> float:
        """Return the share to hold out. Rows of one unit are alike, so more units are needed."""
        return min(0.2, max(n_scored / self.n_rows, 0 if self.kind == "rows" else 0.04))

    def _share_before(self, unit: int) -> float:
        if self.ends is None:
            return unit / self.n_units
        return float(self.ends[unit - 1]) if unit else 0.0

    def _unit_at(self, share: float) -> int:
        if self.ends is None:
            return round(share * self.n_units)
        return int(np.abs(self.ends - share).argmin()) + 1


def of_sample(fold: Fold, numbers: np.ndarray, n_rows: int) -> Fold:
    """Return the fold for a view of these rows alone, scoring as many as before if it can."""
    return replace(fold, numbers=numbers, thinning=fold.thinning * n_rows / len(numbers))


def make_split(job: Job, views: Sequence[View], groups: np.ndarray | None, seed: int) -> Split:
    n_rows = views[0].n_rows
    if groups is not None:
        return _by_groups(job, groups, seed)
    lag = job.once("near-copies", lambda: max(job.map(near_copy_lag, views)))
    run = max(1, min(_RUN_LAGS * lag, n_rows // _FEWEST_RUNS))
    n_units = math.ceil(n_rows / run)
    order = _order(n_units, seed) if n_units <= _LISTED_UNITS else None
    ranks = partial(_run_ranks, run, n_units, order, seed)
    kind = "rows" if run == 1 else "runs"
    return Split(kind, n_rows, n_units, ranks, None, run, min(lag, run // 6))


def near_copy_lag(view: View) -> int:
    """Return how many rows apart two rows are no longer near copies, or 0 if they never are."""
    fitting = step_rows(view.n_columns, view.density) // 2
    length = min(_STRETCH_ROWS, view.n_rows // _STRETCHES, max(16, fitting))
    if length < 8:
        return 0
    starts = np.linspace(0, view.n_rows - length, _STRETCHES).astype(int).tolist()
    parts = [view.read(start, start + length).astype(np.float64) for start in starts]
    if sparse.issparse(parts[0]):
        rows = sparse.vstack(parts, format="csr")
        rows /= max(abs(rows).max(), 1e-300)
    else:
        rows = np.vstack(parts)
        rows -= rows.mean(axis=0)
        rows = (rows / np.maximum(np.abs(rows).mean(axis=0), 1e-300)).astype(np.float32)
    products = dense(rows @ rows.T)
    squares = products.diagonal()[:, None] + products.diagonal() - 2 * products
    stretch, numbers = np.arange(len(squares)) // length, np.arange(len(squares))
    elsewhere = np.where(stretch[:, None] == stretch, np.inf, squares).min(axis=1)
    for lag in (lag for lag in _LAGS if lag <= length // 2):
        early = numbers[numbers % length < length - lag]
        nearer = np.mean(squares[early, early + lag] < 0.999 * elsewhere[early])
        if nearer < (_NEAR_COPIES if lag == 1 else _APART) + 1 / length:
            return 0 if lag == 1 else lag
    return length


def units_of_sample(numbers: np.ndarray, n_rows: int, groups: np.ndarray | None) -> np.ndarray:
    """Return the units of some of ``n_rows`` rows: their groups, if those are enough, or runs."""
    if groups is not None and len(np.unique(groups[numbers])) >= _FEWEST_SAMPLED_GROUPS:
        return np.asarray(groups[numbers])
    return np.asarray(numbers * _SAMPLED_RUNS // n_rows)


def k_folds(units: np.ndarray, count: int) -> np.ndarray:
    """Return the fold of each row in memory."""
    return np.asarray(np.unique(units, return_inverse=True)[1] % count)


def n_validation_rows(n_rows: int) -> int:
    """Return how many rows to hold out, where they are independent and in random order."""
    return max(min(n_rows // 5, _VALIDATION_ROWS), int(_VALIDATION_FRACTION * n_rows))


def shuffled_view(view: View, order: Numbering) -> View:
    """Return the view with row ``order(i)`` in place of row i."""
    return replace(view, reader=partial(_reordered, view, order), chunk_rows=1, ids=None)


def _reordered(view: View, order: Numbering, start: int, stop: int) -> Rows:
    sources = order(np.arange(start, stop))
    return take_rows(view, np.sort(sources))[np.argsort(np.argsort(sources))]


def shuffled(numbers: np.ndarray, n: int, seed: int) -> np.ndarray:
    """Apply a random permutation of ``range(n)`` without holding it: a Feistel network."""
    half = np.uint64(max(1, ((n - 1).bit_length() + 1) // 2))
    mask = (np.uint64(1) << half) - np.uint64(1)
    keys = np.random.default_rng(seed).integers(2**63, size=6, dtype=np.uint64)
    result, outside = numbers.astype(np.uint64), np.arange(len(numbers))
    while len(outside):  # The network permutes a power of 4; walk on until back in range.
        left, right = result[outside] >> half, result[outside] & mask
        for key in keys:
            mixed = (right ^ key) * np.uint64(0x9E3779B97F4A7C15)
            mixed = (mixed ^ (mixed >> np.uint64(32))) * np.uint64(0xBF58476D1CE4E5B9)
            left, right = right, left ^ (mixed >> (np.uint64(64) - half))
        result[outside] = (left << half) | right
        outside = outside[result[outside] >= n]
    return result.astype(np.int64)


def _order(count: int, seed: int) -> np.ndarray:
    """A stream of its own: rows that a user shuffled with this seed would fall back in order."""
    return np.random.default_rng([seed, 11]).permutation(count)


def _by_groups(job: Job, groups: np.ndarray, seed: int) -> Split:
    _, codes, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    if len(sizes) < 2:
        raise InputError(
            "All rows are in one group, so none can be held out. Give at least two groups, or none."
        )
    order = _order(len(sizes), seed)
    order = order[np.argsort(sizes[order] > len(groups) / 2, kind="stable")]  # It is never held.
    url = f"{job.folder('groups')}/ranks"
    write_block(url, {"ranks": np.argsort(order).astype(np.int32)[codes]})
    ends = np.cumsum(sizes[order]) / len(groups)
    return Split("groups", len(groups), len(sizes), partial(_stored_ranks, url), ends)


def _stored_ranks(url: str, rows: np.ndarray) -> np.ndarray:
    return np.asarray(Block(url)["ranks"][rows])


def _run_ranks(
    run: int, n_units: int, order: np.ndarray | None, seed: int, rows: np.ndarray
) -> np.ndarray:
    units = rows // run
    return (row_hashes(units, seed) * n_units).astype(np.int64) if order is None else order[units]
