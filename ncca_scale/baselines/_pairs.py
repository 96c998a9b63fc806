"""The reduced pairs, dealt at random into buckets small enough to hold beside a model."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain

import numpy as np

from ncca_scale.fitting.description import Fit
from ncca_scale.linalg.panel import Panel
from ncca_scale.runtime.plan import BATCH_BYTES
from ncca_scale.storage.exchange import Exchange, split_by_block

_BUCKET_ROWS = 16_384
_FEWEST_ROWS = 256  # So that no bucket is left empty by chance.


@dataclass(frozen=True)
class Pairs:
    """A shuffle that depends on the seed alone, and not on how the rows were cut into blocks."""

    buckets: Exchange
    n_buckets: int

    def bucket(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        keys, x, y = self.buckets.joined(index, "keys", "x", "y")
        order = np.argsort(keys)
        return x[order], y[order]


def bucket_bytes(dims: Sequence[int], at_least: int = _FEWEST_ROWS) -> int:
    """Return what reading a bucket holds: its parts, the sorted copy, and the bucket before."""
    return 3 * (4 * sum(dims) + 16) * _bucket_rows(dims, at_least)


def deal(fit: Fit, at_least: int = _FEWEST_ROWS) -> Pairs:
    """Buckets average over half of ``at_least`` rows, unless there is only one."""
    job, partition = fit.job, fit.plan.partition
    size = _bucket_rows([view.dims for view in fit.views.values()], at_least)
    pairs = Pairs(Exchange(job.folder("pairs"), len(partition)), math.ceil(partition.n_rows / size))
    with job.stage("shuffle"):
        job.map_once(
            "pairs/done", partial(_deal_block, fit.rows, pairs, fit.seed), partition.blocks
        )
    return pairs


def _bucket_rows(dims: Sequence[int], at_least: int) -> int:
    return max(at_least, _FEWEST_ROWS, min(_BUCKET_ROWS, BATCH_BYTES // (4 * sum(dims))))


def _deal_block(views: Sequence[Panel], pairs: Pairs, seed: int, index: int) -> None:
    start, stop = views[0].partition.span(index)
    keys = np.random.PCG64(seed).advance(start).random_raw(stop - start)
    buckets = (keys % pairs.n_buckets).astype(np.int64)
    # One view's block at a time.
    rows = (
        split_by_block(buckets, **{v: view.block(index)})
        for v, view in zip("xy", views, strict=True)
    )
    pairs.buckets.send(index, chain(split_by_block(buckets, keys=keys), chain.from_iterable(rows)))
