"""Means and covariances that stay accurate when the mean is huge beside the spread."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from operator import add
from typing import TypeVar

import numpy as np
from scipy import sparse

from ncca_scale.linalg.panel import Tall, name_for
from ncca_scale.linalg.totals import total
from ncca_scale.runtime.job import Job
from ncca_scale.storage.blocks import Arrays
from ncca_scale.views.base import Rows
from ncca_scale.views.batching import dense

T = TypeVar("T")

_STEP_ROWS = 2048


@dataclass(frozen=True)
class Moments:
    """``scatter`` sums the centred rows' outer products; if 1-D, it is only their diagonal."""

    count: int
    mean: np.ndarray
    scatter: np.ndarray

    @property
    def covariance(self) -> np.ndarray:
        return self.scatter / self.count

    @property
    def variance(self) -> np.ndarray:
        return (self.scatter if self.scatter.ndim == 1 else self.scatter.diagonal()) / self.count

    def __add__(self, other: "Moments") -> "Moments":
        """Chan, Golub and LeVeque's update, which never squares the mean."""
        count = self.count + other.count
        shift = other.mean - self.mean
        weighted = shift * (self.count * other.count / count)
        scatter = shift * weighted if self.scatter.ndim == 1 else np.outer(shift, weighted)
        scatter += self.scatter
        scatter += other.scatter
        return Moments(count, self.mean + shift * (other.count / count), scatter)


def summed(job: Job, name: str, measure: Callable[[T], Moments], items: Sequence[T]) -> Moments:
    """Return the moments of all the items together."""
    return _unpacked(total(job, name, partial(_packed, measure), items, _merged))


def moments(job: Job, *talls: Tall) -> Moments:
    """Return the moments of tall arrays that stand side by side."""
    measure, job = partial(_block_moments, talls), job.at(talls[0].folder)
    return summed(job, f"moments-{name_for(*talls)}", measure, talls[0].partition.blocks)


def moments_of(
    batches: Iterable[Rows], *, diagonal: bool = False, use_float32: bool = False
) -> Moments:
    """With ``use_float32``, each batch's products are float32 wherever its values allow."""
    with np.errstate(over="ignore", invalid="ignore"):
        return reduce(add, (_batch_moments(rows, diagonal, use_float32) for rows in batches))


def _block_moments(talls: Sequence[Tall], index: int) -> Moments:
    blocks = [tall.block(index) for tall in talls]
    starts = range(0, len(blocks[0]), _STEP_ROWS)
    return moments_of(np.hstack([block[at : at + _STEP_ROWS] for block in blocks]) for at in starts)


def _batch_moments(rows: Rows, diagonal: bool, use_float32: bool) -> Moments:
    count = rows.shape[0]
    if diagonal and sparse.issparse(rows):
        width = rows.shape[1]
        mean = np.bincount(rows.indices, rows.data, width) / count
        stored = np.bincount(rows.indices, (rows.data - mean[rows.indices]) ** 2, width)
        return Moments(
            count, mean, stored + (count - np.bincount(rows.indices, None, width)) * mean**2
        )
    rows = dense(rows)
    dtype = np.promote_types(rows.dtype, np.float32) if use_float32 else np.dtype(np.float64)
    origin = rows[0].astype(dtype)  # A real row, so that a constant column is exactly zero.
    centred = np.subtract(rows, origin, dtype=dtype)
    offset = centred.sum(axis=0) / dtype.type(count)
    centred -= offset
    scatter = np.einsum("ij,ij->j", centred, centred) if diagonal else centred.T @ centred
    if dtype == np.float32 and not 1e-15 < scatter.max() < 1e30:
        return _batch_moments(rows, diagonal, use_float32=False)
    return Moments(count, origin.astype(np.float64) + offset, scatter.astype(np.float64))


def _packed(measure: Callable[[T], Moments], item: T) -> Arrays:
    return vars(measure(item))


def _unpacked(arrays: Arrays) -> Moments:
    return Moments(int(arrays["count"]), arrays["mean"], arrays["scatter"])


def _merged(first: Arrays, second: Arrays) -> Arrays:
    with np.errstate(over="ignore", invalid="ignore"):
        return vars(_unpacked(first) + _unpacked(second))
