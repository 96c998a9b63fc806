"""Convention 1: centre, project by PCA, and scale to a root-mean-square row norm of 1."""

import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from ncca_scale.errors import InputError
from ncca_scale.linalg.panel import Panel
from ncca_scale.linalg.totals import added, total
from ncca_scale.reduce.moments import Moments, moments_of, summed
from ncca_scale.reduce.reducer import Reducer, project
from ncca_scale.reduce.rows import batches, pieces, step_rows, unit_length
from ncca_scale.runtime import storage
from ncca_scale.runtime.blocks import Arrays, Block, write_block
from ncca_scale.runtime.job import Job
from ncca_scale.runtime.partition import Partition
from ncca_scale.runtime.plan import COVARIANCE_COLUMNS, SMALL_ROWS, pca_width
from ncca_scale.views.base import Rows, View

_POWER_STEPS = 6
_MAX_POWER_STEPS = 30
_CHEAP_PASS = 2e7  # Stored values. Passes this small go on until the subspace has settled.


@dataclass(frozen=True)
class Reduction:
    """Keep at most ``dims`` directions. ``exact`` rules out float32 products."""

    dims: int
    standardize: bool = False
    cosine: bool = False
    exact: bool = False


@dataclass(frozen=True)
class Reduced:
    """A view's reduced rows, in their original order, and the file of the map that made them."""

    rows: Panel
    dims: int
    reducer_url: str

    @property
    def reducer(self) -> Reducer:
        return Reducer.load(self.reducer_url)


def reduce_view(
    job: Job, name: str, view: View, reduction: Reduction, partition: Partition, seed: int
) -> Reduced:
    url = f"{job.folder(name)}/reducer"

    def fit() -> tuple[int, bool]:
        # float32 is safe where PCA discards the small directions that its rounding would blur.
        single = (
            not reduction.exact and view.n_rows > SMALL_ROWS and view.n_columns > reduction.dims
        )
        reducer = fit_pca(job, name, view, reduction, partition, seed, single)
        reducer.save(url)
        in_range = 1e-15 < np.abs(reducer.projection).max() < 1e15
        return reducer.projection.shape[1], bool(single and in_range)

    dims, single = job.once(f"{name}/pca", fit)
    return Reduced(project(job, f"{name}/rows", view, url, partition, single), dims, url)


def fit_pca(
    job: Job,
    name: str,
    view: View,
    reduction: Reduction,
    partition: Partition,
    seed: int,
    single: bool,
) -> Reducer:
    wide = view.n_columns > COVARIANCE_COLUMNS
    stream = partial(_stream, view, reduction.cosine)
    measure = partial(_measure, stream, wide, single)
    moments = summed(job, f"{name}/moments", measure, list(partition))
    _check_spread(view, moments)
    variance = moments.variance
    scales = np.ones_like(variance)
    if reduction.standardize:
        varies = variance > (1e-15 * moments.mean) ** 2
        scales = np.divide(1, np.sqrt(variance), out=np.zeros_like(scales), where=varies)
    if wide:
        width = pca_width(view.n_rows, view.n_columns, reduction.dims)
        cheap = view.n_rows * view.n_columns * (view.density or 1) <= _CHEAP_PASS
        iterate = partial(_covariance_times, job, name, stream, partition, moments.mean, scales)
        values, vectors = _subspace_iteration(
            iterate, len(scales), width, reduction.dims, cheap, seed
        )
    else:
        values, vectors = np.linalg.eigh(moments.covariance * np.outer(scales, scales))
    values, vectors = values[::-1][: reduction.dims], vectors[:, ::-1][:, : reduction.dims]
    # Rounding in a direction is relative to the variances of the columns that it mixes.
    mixed = (variance * scales**2) @ vectors**2
    noise = (1e-6 if single and not wide else 1e-12) * mixed
    real = values > np.maximum(noise, 1e-15 * len(scales) * values[0])
    values, vectors = values[real], vectors[:, real]
    vectors = vectors * np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(len(values))])
    projection = scales[:, None] * vectors / np.sqrt(values.sum())
    return Reducer(moments.mean, np.ascontiguousarray(projection), reduction.cosine)


def _check_spread(view: View, moments: Moments) -> None:
    if not np.isfinite(moments.scatter).all():
        raise InputError(f"The values of {view.name} are too large to square. Rescale them.")
    if not (moments.variance > (1e-15 * moments.mean) ** 2).any():
        raise InputError(
            f"All rows of {view.name} are the same, to rounding, so there is nothing to "
            "correlate. Check that it is the right array."
        )


def _stream(view: View, cosine: bool, span: tuple[int, int]) -> Iterator[Rows]:
    for rows in batches(view, *span):
        yield unit_length(rows) if cosine else rows


def _measure(stream: partial, wide: bool, single: bool, span: tuple[int, int]) -> Moments:
    if wide:
        return moments_of(stream(span), diagonal=True)
    parts = (part for rows in stream(span) for part in pieces(rows, step_rows(rows.shape[1])))
    return moments_of(parts, single=single)


def _subspace_iteration(
    covariance_times: partial, n_columns: int, width: int, dims: int, cheap: bool, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Randomized PCA: return ascending variances and their directions."""
    product = np.random.default_rng(seed).standard_normal((n_columns, width))
    for _ in range(_MAX_POWER_STEPS if cheap else _POWER_STEPS):
        basis = np.linalg.qr(product)[0]
        product = covariance_times(basis)
        values, rotation = np.linalg.eigh(basis.T @ product)
        kept = rotation[:, -dims:]
        errors = np.linalg.norm(product @ kept - basis @ (kept * values[-dims:]), axis=0)
        if errors.max() <= 1e-6 * values[-1]:
            break
    return values, basis @ rotation


def _covariance_times(
    job: Job,
    name: str,
    stream: partial,
    partition: Partition,
    mean: np.ndarray,
    scales: np.ndarray,
    basis: np.ndarray,
) -> np.ndarray:
    """One pass. The D×width matrices travel as files, one at a time, and not as task results."""
    name = f"{name}/pass-{uuid.uuid4().hex[:8]}"
    folder = job.folder(name)
    write_block(f"{folder}/basis", {"mean": mean, "basis": scales[:, None] * basis})
    groups = min(len(partition), job.runner.resources.slots)
    shares = [list(partition)[group::groups] for group in range(groups)]
    product = total(job, name, partial(_scatter_times, stream, folder), shares, added)["product"]
    storage.remove(folder)
    return np.asarray(product * (scales[:, None] / partition.n_rows))


def _scatter_times(stream: partial, folder: str, spans: list[tuple[int, int]]) -> Arrays:
    stored = Block(f"{folder}/basis")
    mean, basis = stored["mean"], stored["basis"]
    product, offset, sums = np.zeros_like(basis), mean @ basis, np.zeros(basis.shape[1])
    for rows in (rows for span in spans for rows in stream(span)):
        if sparse.issparse(rows):  # Centred implicitly, so that it stays sparse.
            scores = rows @ basis - offset
            product += rows.T @ scores
            sums += scores.sum(axis=0)
        else:
            centred = rows - mean
            product += centred.T @ (centred @ basis)
    product -= np.outer(mean, sums)
    return {"product": product}
