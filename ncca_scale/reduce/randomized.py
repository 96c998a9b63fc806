"""Randomized PCA for wide views, which forms no D×D matrix and keeps sparse rows sparse."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import iadd

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from ncca_scale.linalg.csr import add_product
from ncca_scale.linalg.panel import name_for
from ncca_scale.linalg.totals import added, total
from ncca_scale.partition import Partition
from ncca_scale.reduce.moments import Moments
from ncca_scale.runtime.job import Job
from ncca_scale.storage.blocks import Arrays, open_block, remove_blocks, write_block
from ncca_scale.views.base import Rows

Span = tuple[int, int]
Stream = Callable[[Span], Iterator[Rows]]

_POWER_STEPS = 6
_MAX_POWER_STEPS = 30
_CHEAP_PASS = 2e7  # Stored values. Passes this small go on until the subspace converges.


@dataclass(frozen=True)
class Covariance:
    """That of the scaled columns. ``use_float32`` is for sparse rows."""

    job: Job
    name: str
    stream: Stream
    partition: Partition
    mean: np.ndarray
    scales: np.ndarray
    use_float32: bool

    def times(self, basis: np.ndarray) -> np.ndarray:
        """One pass. The D×width matrices travel as blocks, one at a time, not as task results."""
        job, spans, scales = self.job, list(self.partition), self.scales[:, None]
        name = f"{self.name}/pass-{name_for(basis)}"
        folder = job.folder(name)
        scaled = np.empty(basis.shape, np.float32 if self.use_float32 else np.float64)
        np.multiply(scales, basis, out=scaled)
        write_block(f"{folder}/basis", {"mean": self.mean, "basis": scaled})
        groups = min(len(spans), job.resources.slots)
        shares = [spans[group::groups] for group in range(groups)]
        task = partial(_scatter_times, self.stream, folder, self.use_float32)
        product = total(job, name, task, shares, added)["product"]
        remove_blocks(folder)
        return np.asarray(product * (scales / self.partition.n_rows))


def pca_width(n_rows: int, n_columns: int, dims: int) -> int:
    """Directions that a randomized PCA tracks: all of them where that is cheap."""
    return min(n_rows, n_columns, n_rows if n_rows * n_columns <= 3e6 else dims + 30)


def suits_float32(moments: Moments) -> bool:
    """Sparse rows are centred after their products, so no column's mean may dwarf its spread."""
    used = (moments.variance > 0) | (moments.mean != 0)
    mean, variance = moments.mean[used], moments.variance[used]
    return bool(((mean**2 < 100 * variance) & (variance > 1e-20) & (variance < 1e20)).all())


def leading_directions(
    covariance: Covariance, dims: int, density: float | None, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return ascending variances and their directions."""
    n_rows, n_columns = covariance.partition.n_rows, len(covariance.mean)
    cheap = n_rows * n_columns * (density or 1) <= _CHEAP_PASS
    shape, steps = (
        (n_columns, pca_width(n_rows, n_columns, dims)),
        _MAX_POWER_STEPS if cheap else _POWER_STEPS,
    )
    iterate = partial(_iterate, covariance, shape, dims, steps, seed)
    return covariance.job.iterate(len(covariance.partition), iterate)


def _iterate(
    covariance: Covariance, shape: tuple[int, int], dims: int, steps: int, seed: int, job: Job
) -> tuple[np.ndarray, np.ndarray]:
    return subspace_iteration(replace(covariance, job=job).times, shape, dims, steps, seed)


def subspace_iteration(
    times: Callable[[np.ndarray], np.ndarray],
    shape: tuple[int, int],
    dims: int,
    steps: int,
    seed: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Track a basis of this ``shape``, until its leading ``dims`` eigenvectors have converged."""
    product = np.random.default_rng(seed).standard_normal(shape)
    for _ in range(steps):
        basis = _orthonormal(product)
        product = times(basis)
        values, rotation = np.linalg.eigh(basis.T @ product)
        kept = rotation[:, -dims:]
        errors = np.linalg.norm(product @ kept - basis @ (kept * values[-dims:]), axis=0)
        if errors.max() <= 1e-6 * values[-1]:
            break
    return values, basis @ rotation


def _orthonormal(columns: np.ndarray) -> np.ndarray:
    """Two rounds of Cholesky QR are far quicker than Householder's, unless the rank is in doubt."""
    for _ in range(2):
        columns = columns / (np.abs(columns).max() or 1)
        squares = np.linalg.eigvalsh(gram := columns.T @ columns)
        if not squares[0] > 1e-12 * squares[-1]:
            return np.asarray(np.linalg.qr(columns)[0])
        columns = columns @ np.linalg.inv(np.linalg.cholesky(gram)).T
        if squares[0] > 1e-5 * squares[-1]:  # One round has then left an error of 1e-11.
            break
    return columns


def scatter_times(
    parts: Iterable[Rows], mean: np.ndarray, basis: np.ndarray, use_float32: bool = False
) -> np.ndarray:
    """Return ``Xᵀ X basis``, with X the centred rows. ``use_float32`` is for sparse ones."""
    dtype = np.float32 if use_float32 else np.float64
    offset, sums = mean @ basis, np.zeros(basis.shape[1])
    basis, product = basis.astype(dtype, copy=False), np.zeros(basis.shape, dtype)
    for rows in parts:
        if use_float32:
            scores = add_product(np.tile(-offset.astype(dtype), (rows.shape[0], 1)), rows, basis)
            add_product(product, rows, scores, transposed=True)
            sums += scores.sum(axis=0, dtype=np.float64)
        elif sparse.issparse(rows):
            scores = rows @ basis - offset
            product += rows.T @ scores
            sums += scores.sum(axis=0)
        else:
            centred = rows - mean
            product += centred.T @ (centred @ basis)
    return np.asarray(blas.dger(-1, sums, mean, a=product.T, overwrite_a=True).T)


def _scatter_times(stream: Stream, folder: str, use_float32: bool, spans: list[Span]) -> Arrays:
    stored = open_block(f"{folder}/basis")
    mean, basis = stored["mean"], stored["basis"]
    parts = (scatter_times(stream(span), mean, basis, use_float32) for span in spans)
    product = reduce(iadd, parts)  # So float32 sums end with the block.
    return {"product": product.astype(basis.dtype, copy=False)}
