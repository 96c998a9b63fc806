"""The reduced pairs, dealt at random into buckets small enough to hold beside a model."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ncca_scale.methods.base import FitContext
from ncca_scale.reduce.pca import Reduced
from ncca_scale.runtime.plan import BATCH_BYTES
from ncca_scale.storage.blocks import Block, write_block
from ncca_scale.storage.partition import group_by

_BUCKET_ROWS = 16_384
_FEWEST_ROWS = 256  # So that no bucket is left empty by chance.


@dataclass(frozen=True)
class Pairs:
    """A shuffle that depends on the seed alone, and not on how the rows were cut into blocks."""

    folder: str
    n_senders: int
    n_buckets: int

    def bucket(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        files = [Block(f"{self.folder}/{sender}") for sender in range(self.n_senders)]
        files = [file for file in files if f"key{index}" in file]
        order = np.argsort(np.concatenate([file[f"key{index}"] for file in files]))
        x, y = (np.concatenate([file[f"{v}{index}"] for file in files])[order] for v in "xy")
        return x, y

    def sample(self, side: int, n_rows: int) -> np.ndarray:
        """Return ``n_rows`` random rows of view 0 or 1, or all of them if there are fewer."""
        parts: list[np.ndarray] = []
        for index in range(self.n_buckets):
            if (missing := n_rows - sum(map(len, parts))) > 0:
                parts.append(self.bucket(index)[side][:missing].copy())
        return np.concatenate(parts)


def bucket_bytes(dims: Sequence[int], at_least: int = _FEWEST_ROWS) -> int:
    """Return what reading a bucket holds: its parts, the sorted copy, and the bucket before."""
    return 3 * (4 * sum(dims) + 16) * _bucket_rows(dims, at_least)


def deal(fit: FitContext, at_least: int = _FEWEST_ROWS) -> Pairs:
    """Buckets average over half of ``at_least`` rows, unless there is only one."""
    job, partition = fit.job, fit.plan.partition
    n_buckets = math.ceil(partition.n_rows / _bucket_rows((fit.x.dims, fit.y.dims), at_least))
    pairs = Pairs(job.folder("pairs"), len(partition), n_buckets)
    with job.stage("shuffle"):
        task = partial(_deal_block, fit.x, fit.y, pairs, fit.seed)
        job.map_once("pairs/done", task, partition.blocks)
    return pairs


def _bucket_rows(dims: Sequence[int], at_least: int) -> int:
    return max(at_least, _FEWEST_ROWS, min(_BUCKET_ROWS, BATCH_BYTES // (4 * sum(dims))))


def _deal_block(x: Reduced, y: Reduced, pairs: Pairs, seed: int, index: int) -> None:
    start, stop = x.rows.partition.span(index)
    keys = np.random.PCG64(seed).advance(start).random_raw(stop - start)
    hands = list(group_by((keys % pairs.n_buckets).astype(np.int64)))

    def parts() -> Iterator[tuple[str, np.ndarray]]:
        yield from ((f"key{bucket}", keys[chosen]) for bucket, chosen in hands)
        for letter, view in (("x", x), ("y", y)):
            rows = view.rows.block(index)
            for bucket, chosen in hands:
                yield f"{letter}{bucket}", rows[chosen]
            del rows  # One view's block at a time.

    write_block(f"{pairs.folder}/{index}", parts())
