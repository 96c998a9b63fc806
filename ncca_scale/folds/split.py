"""Units of rows in a random order, and the folds that are cut from that order."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np

from ncca_scale.linalg.sampling import row_hashes
from ncca_scale.partition import Partition
from ncca_scale.storage.blocks import open_block, write_block

FOLDS, REPEATS = 5, 2
SCORED_ROWS = 3000
"""With no more rows than this, every row is scored. With more, about so many are."""
_ATTEMPTS = 30
_LISTED_UNITS = 2**16
_FEWEST_UNITS, _FEWEST_RUNS = 24, 6  # In a lone fold, where a fifth of them allows.
_GAPS_IN_A_RUN, _GAPS_IN_A_STRETCH = 12, 2

Numbering = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Fold:
    """The units ranked from ``first`` up to ``last``, which have ``share`` of the rows.

    Of their rows, about ``scored_share`` are scored. No row within ``gap`` of them is trained on.
    """

    ranks: Numbering
    first: int
    last: int
    share: float
    scored_share: float
    n_rows: int
    gap: int = 0
    numbers: np.ndarray | None = None
    """Where the fold is of a sample: each of its rows' number among all."""

    def kept(self, rows: np.ndarray) -> np.ndarray:
        return ~self.left_out(rows)

    def left_out(self, rows: np.ndarray) -> np.ndarray:
        numbers, shifts = self._original(rows), {-self.gap, 0, self.gap}
        nearby = [self._held((numbers + shift).clip(0, self.n_rows - 1)) for shift in shifts]
        return np.asarray(np.any(nearby, axis=0))

    def scored(self, rows: np.ndarray) -> np.ndarray:
        numbers = self._original(rows)
        return np.asarray(self._held(numbers) & (row_hashes(numbers, -1) < self.scored_share))

    def scored_rows(self) -> np.ndarray:
        spans = Partition.of_size(self.n_rows, 2**20)
        return np.concatenate([a + np.flatnonzero(self.scored(np.arange(a, b))) for a, b in spans])

    def of_sample(self, numbers: np.ndarray) -> "Fold":
        """Return the fold for a view of these rows alone."""
        return replace(self, numbers=numbers)

    def _held(self, numbers: np.ndarray) -> np.ndarray:
        ranks = self.ranks(numbers)
        return np.asarray((self.first <= ranks) & (ranks < self.last))

    def _original(self, rows: np.ndarray) -> np.ndarray:
        return rows if self.numbers is None else self.numbers[rows]


@dataclass(frozen=True)
class Split:
    """Units of a ``kind``: "rows", "copies", "groups" or "runs". Each repeat has its own order.

    ``ranks(repeat, rows)`` gives the place of each row's unit. ``ends`` holds, for each repeat,
    the share of rows up to the end of each unit, unless they are all of a size. Rows of a series
    that are more than ``gap`` apart count as independent.
    """

    kind: str
    n_rows: int
    n_units: int
    ranks: Callable[[int, np.ndarray], np.ndarray]
    ends: Sequence[np.ndarray] = ()
    gap: int = 0

    @classmethod
    def by_runs(cls, n_rows: int, gap: int, seed: int) -> "Split":
        """With no ``gap``, each run is a single row."""
        n_units = FOLDS * max(1, n_rows // (FOLDS * _GAPS_IN_A_RUN * gap)) if gap else n_rows
        ranks = partial(_run_ranks, n_rows, n_units, seed)
        return cls("runs" if gap else "rows", n_rows, n_units, ranks, (), gap)

    @classmethod
    def by_labels(cls, kind: str, labels: np.ndarray, seed: int, folder: str) -> "Split":
        _, codes, sizes = np.unique(labels, return_inverse=True, return_counts=True)
        orders = [_order_of_sizes(kind, sizes, seed, repeat) for repeat in range(REPEATS)]
        ranks = {
            f"{at}": np.argsort(each).astype(np.int32)[codes] for at, each in enumerate(orders)
        }
        ends, url = [np.cumsum(sizes[each]) / len(labels) for each in orders], f"{folder}/ranks"
        write_block(url, ranks)
        return cls(kind, len(labels), len(sizes), partial(looked_up, url), ends)

    def partition(self, most: int, repeat: int = 0, first: int = 0) -> list[Fold]:
        """Return up to `FOLDS` folds of all units from ``first``. Each scores ``most`` rows."""
        shares = np.linspace(self._share_before(first, repeat), 1, FOLDS + 1)[1:]
        bounds = sorted({first, self.n_units, *(self._unit_at(each, repeat) for each in shares)})
        is_lopsided = self._share_before(self.n_units - 1, repeat) < 0.5
        if is_lopsided:
            bounds = sorted({min(bound, self.n_units - 1) for bound in bounds})
        return [self._fold(*span, most, repeat) for span in pairwise(bounds) if span[0] >= first]

    def lone_fold(self, most: int, first: int = 0) -> Fold:
        """Return a small fold that scores ``most`` rows, from many units if they are alike."""
        share = min(1 / FOLDS, max(most / self.n_rows, 0 if self.kind == "rows" else 0.04))
        last = self._unit_at(self._share_before(first, 0) + share, 0)
        fewest = _FEWEST_RUNS if self.gap else _FEWEST_UNITS
        last = max(last, first + max(1, min(fewest, self.n_units // FOLDS)))
        return self._fold(first, last, most, 0)

    def clusters(self, rows: np.ndarray) -> np.ndarray:
        """Return labels such that rows with different ones are independent."""
        if self.kind == "runs":
            return rows * max(1, self.n_rows // (_GAPS_IN_A_STRETCH * self.gap)) // self.n_rows
        return rows if self.kind == "rows" else self.ranks(0, rows)

    def _fold(self, first: int, last: int, most: int, repeat: int) -> Fold:
        share = self._share_before(last, repeat) - self._share_before(first, repeat)
        gap = min(self.gap, self.n_rows // (2 * FOLDS))  # Or nothing would be left to train on.
        scored_share, ranks = most / (share * self.n_rows), partial(self.ranks, repeat)
        return Fold(ranks, first, last, share, scored_share, self.n_rows, gap)

    def _share_before(self, unit: int, repeat: int) -> float:
        if not self.ends:
            return unit / self.n_units
        return float(self.ends[repeat][unit - 1]) if unit else 0.0

    def _unit_at(self, share: float, repeat: int) -> int:
        if not self.ends:
            return round(share * self.n_units)
        return int(np.abs(self.ends[repeat] - share).argmin()) + 1


def looked_up(url: str, name: str | int, rows: np.ndarray) -> np.ndarray:
    """A `Numbering` that is stored in a block."""
    return np.asarray(open_block(url)[f"{name}"][rows])


def _order(count: int, seed: int, repeat: int) -> np.ndarray:
    """A stream of its own: rows that a user shuffled with this seed would fall back in order."""
    return np.random.default_rng([seed, 11, repeat]).permutation(count)


def _order_of_sizes(kind: str, sizes: np.ndarray, seed: int, repeat: int) -> np.ndarray:
    """An order is drawn again if one large unit would make up most of a lone fold."""
    n_rows, orders = int(sizes.sum()), []
    for attempt in range(_ATTEMPTS if n_rows > SCORED_ROWS else 1):
        order = _order(len(sizes), seed, repeat + REPEATS * attempt)
        orders.append(order := order[np.argsort(sizes[order] > n_rows / 2, kind="stable")])
        split = Split(kind, n_rows, len(sizes), np.add, [np.cumsum(sizes[order]) / n_rows])
        held = sizes[order[: split.lone_fold(SCORED_ROWS).last]].astype(float)
        if held.sum() ** 2 / np.square(held).sum() >= _FEWEST_UNITS / 2:
            return order
    return orders[0]


def _run_ranks(n_rows: int, n_units: int, seed: int, repeat: int, rows: np.ndarray) -> np.ndarray:
    """Each repeat cuts a series at other places."""
    units = (rows + repeat * n_rows // (REPEATS * n_units)) % n_rows * n_units // n_rows
    if n_units <= _LISTED_UNITS:
        return np.asarray(_order(n_units, seed, repeat)[units])
    return (row_hashes(units, seed + repeat) * n_units).astype(np.int64)
