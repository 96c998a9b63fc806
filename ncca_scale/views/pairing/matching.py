"""Matching rows by id. The driver holds a hash of each id, never the ids themselves."""

import unicodedata
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import xxhash

from ncca_scale.errors import InputError
from ncca_scale.storage.partition import Partition
from ncca_scale.views.base import ReadOptions
from ncca_scale.views.checks import listed

_ROWS_AT_ONCE = 2**16
BY_POSITION = "To pair by position instead, remove the ids from one input."


class HashedIds:
    def __init__(self, view: Any) -> None:
        self.name, self.ids, self.n_rows = view.name, view.ids, view.n_rows
        self.hashes = np.empty(self.n_rows, np.uint64)
        for start, texts in self._batches():
            if "" in texts:
                raise InputError(
                    f"{self.name} has no id at row {start + texts.index('')}, counting from 0. "
                    "Give every row an id."
                )
            self.hashes[start : start + len(texts)] = list(map(_hash, texts))

    def only_count(self) -> bool:
        """Whether the ids are 0, 1, 2... or 1, 2, 3..., as tools make them up."""
        first = self.ids.read(0, 1)[0]
        return first in ("0", "1") and all(
            texts == list(map(str, range(start + int(first), start + int(first) + len(texts))))
            for start, texts in self._batches()
        )

    def repeats(self) -> str:
        """Describe the repeated ids; empty if there are none."""
        ordered = np.sort(self.hashes)
        repeated = np.unique(ordered[1:][ordered[1:] == ordered[:-1]])
        if len(repeated) == 0:
            return ""
        row = np.isin(self.hashes, repeated).argmax()
        rows = np.flatnonzero(self.hashes == self.hashes[row])
        return (
            f"{self.name} has {len(repeated):,} repeated id(s), such as {examples(self, rows[:1])} "
            f"in samples {rows[0]} and {rows[1]}, counting from 0."
        )

    def _batches(self) -> Iterator[tuple[int, list[str]]]:
        for start, stop in Partition.of_size(self.n_rows, _ROWS_AT_ONCE):
            yield start, self.ids.read(start, stop).tolist()


def examples(view: Any, rows: np.ndarray) -> str:
    return listed([view.ids.read(row, row + 1)[0] if view.ids else row for row in rows[:4]], 3)


def rows_for(
    x: HashedIds, y: HashedIds, options: ReadOptions, warn: Callable[[str], None]
) -> np.ndarray | None:
    """Return the row of ``y`` for each row of ``x``, or -1; None if they pair by position."""
    if np.array_equal(x.hashes, y.hashes):
        if repeats := x.repeats():
            warn(f"{repeats} Both inputs have the same ids in the same order, which was kept.")
        return None
    for keys in (x, y):
        if repeats := keys.repeats():
            raise InputError(
                f"{repeats} Rows are matched by id, so each needs its own. {BY_POSITION}"
            )
    order = np.argsort(y.hashes)
    rows = order[np.searchsorted(y.hashes, x.hashes, sorter=order) % y.n_rows]
    rows[y.hashes[rows] != x.hashes] = -1
    unrelated, first = rows.max() < 0, np.arange(min(4, x.n_rows, y.n_rows))
    begin = (
        f"those of {x.name} begin {examples(x, first)}, and those of {y.name} {examples(y, first)}"
    )
    if options.id_column is None and x.n_rows == y.n_rows:
        counting = x.only_count(), y.only_count()
        if all(counting) or (any(counting) and unrelated):
            warn(f"Rows were paired by position, since some ids only number the rows: {begin}.")
            return None
    if unrelated:
        raise InputError(
            f"The inputs have no id in common: {begin}. Name the right column with --id-column "
            f"(ReadOptions.id_column). {BY_POSITION}"
        )
    return rows


def _hash(text: str) -> int:
    normal = text if text.isascii() else unicodedata.normalize("NFC", text)
    normal = normal.strip().removesuffix(" 00:00:00")  # A date in a text file, or a timestamp.
    if normal.endswith(".0") and normal[:-2].isdigit():  # An integer that passed through a float.
        normal = normal[:-2]
    return xxhash.xxh3_64_intdigest(normal.encode(errors="replace"))
