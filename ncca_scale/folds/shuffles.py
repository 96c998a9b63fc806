"""Breaking the pairing of views, while each keeps its own groups and its own order in time."""

from dataclasses import replace
from functools import partial

import numpy as np

from ncca_scale.folds.split import Numbering, Split, looked_up
from ncca_scale.storage.blocks import write_block
from ncca_scale.views import take_rows
from ncca_scale.views.base import Rows, View


def shuffling(split: Split | None, n_rows: int, seed: int, folder: str) -> Numbering:
    """Return a permutation that moves whole units, or that shifts a series round in a circle."""
    rng = np.random.default_rng(seed)
    if split is None or split.kind == "rows":
        return partial(shuffled, n=n_rows, seed=seed)
    if split.kind == "runs":
        return partial(_shifted, int(rng.integers(n_rows // 5, n_rows - n_rows // 5)), n_rows)
    units = split.ranks(0, np.arange(n_rows))
    sizes, sources = np.bincount(units), np.empty(n_rows, np.int32)
    # Units of about one size change places, so that few are cut in two.
    places = (np.argsort(np.argsort(sizes * rng.uniform(1, 2, len(sizes)))) for _ in range(2))
    before, after = (np.argsort(each[units], kind="stable") for each in places)
    sources[before] = after
    write_block(url := f"{folder}/order-{seed}", {"sources": sources})
    return partial(looked_up, url, "sources")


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


def _shifted(shift: int, n_rows: int, rows: np.ndarray) -> np.ndarray:
    return (rows + shift) % n_rows
