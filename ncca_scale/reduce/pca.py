"""Centre, project by PCA, and scale to a root-mean-square row norm of 1."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ncca_scale.errors import InputError
from ncca_scale.linalg.panel import Panel
from ncca_scale.partition import Partition
from ncca_scale.reduce.axes import principal_axes, without_rounding
from ncca_scale.reduce.moments import Moments, moments_of, summed
from ncca_scale.reduce.projecting import Reduced, project, save_reducer
from ncca_scale.reduce.randomized import Covariance, leading_directions, pca_width, suits_float32
from ncca_scale.reduce.sample import Sample, Span, Stream, project_checking
from ncca_scale.runtime.job import Job
from ncca_scale.runtime.plan import SMALL_ROWS
from ncca_scale.runtime.problem import ViewShape
from ncca_scale.stages.reducer import Reducer, unit_scales
from ncca_scale.storage.blocks import remove_blocks
from ncca_scale.views.base import Rows, View
from ncca_scale.views.batching import batches, dense, pieces, step_rows, unit_length

COVARIANCE_COLUMNS = 2048
"""Wider views get a randomized PCA, with no D×D matrix."""
_SHOWN_ROWS, _RARE = 500, 0.05
_SHORT_CELLS = 2**20
_FLOAT32_NOISE, _FLOAT64_NOISE = 1e-6, 1e-12
_NEGLIGIBLE = 1e-12  # Of the largest column's variance.


@dataclass(frozen=True)
class Reduction:
    """Keep at most ``dims`` directions. ``exact`` is for a method that whitens them."""

    dims: int
    standardize: bool = False
    cosine: bool = False
    exact: bool = False

    def shape_of(self, view: View) -> ViewShape:
        """Tell the memory plan of a view that is reduced so."""
        columns, dims = view.n_columns, min(self.dims, view.n_columns, view.n_rows)
        matrices, passes = 6 * 8 * columns**2, 2
        if columns > COVARIANCE_COLUMNS:
            matrices, passes = 5 * 8 * columns * pca_width(view.n_rows, columns, dims), 8
        read = view.dtype.itemsize, view.read_overhead, view.density
        return ViewShape(columns, dims, 0, *read, matrices, passes)


def reduce_view(
    job: Job, name: str, view: View, reduction: Reduction, partition: Partition, seed: int
) -> Reduced:
    reduction = replace(reduction, dims=min(reduction.dims, view.n_columns, view.n_rows))
    # float32 is safe where PCA discards the small directions that its rounding would blur.
    use_float32 = (
        not reduction.exact and view.n_rows > SMALL_ROWS and view.n_columns > reduction.dims
    )
    # A sample says too little of a rare column's spread to divide by it.
    is_scaled = reduction.standardize or view.column_weights is not None
    if use_float32 and not is_scaled and view.n_columns <= COVARIANCE_COLUMNS:
        sample = Sample.of(view, seed)
        quick = sample and _from_sample(job, f"{name}/sampled", view, reduction, partition, sample)
        if quick:
            return quick
    url = f"{job.folder(name)}/reducer"

    def fit() -> tuple[int, bool]:
        reducer = fit_pca(job, name, view, reduction, partition, seed, use_float32)
        save_reducer(reducer, url)
        return reducer.projection.shape[1], use_float32 and _in_range(reducer)

    dims, in_single = job.once(f"{name}/pca", fit)
    return Reduced(project(job, f"{name}/rows", view, url, partition, in_single), dims, url)


def _from_sample(
    job: Job, name: str, view: View, reduction: Reduction, partition: Partition, sample: Sample
) -> Reduced | None:
    url, rows = f"{job.folder(name)}/reducer", Panel(job.folder(f"{name}/rows"), partition)
    stream = partial(_stream, view, reduction.cosine)

    def attempt() -> int:
        measure = partial(_measure_runs, stream, sample.step)
        moments = summed(job, f"{name}/moments", measure, sample.shares)
        if not (np.isfinite(moments.scatter).all() and _varies(moments).any()):
            return 0
        warn_of_units(job, view, moments)
        axes = principal_axes(moments.covariance, _FLOAT32_NOISE)
        reducer = _reducer(moments, np.ones(view.n_columns), *axes, reduction)
        save_reducer(reducer, url)
        if _in_range(reducer) and project_checking(job, name, stream, url, rows, reduction.dims):
            return int(reducer.projection.shape[1])
        job.log("%s: a sample of its rows did not stand for all of them", view.name)
        return 0

    if dims := job.once(f"{name}/dims", attempt):
        return Reduced(rows, dims, url)
    remove_blocks(rows.folder)
    return None


def fit_pca(
    job: Job,
    name: str,
    view: View,
    reduction: Reduction,
    partition: Partition,
    seed: int,
    use_float32: bool,
) -> Reducer:
    wide = view.n_columns > COVARIANCE_COLUMNS
    stream = partial(_stream, view, reduction.cosine)
    is_short = view.n_rows < view.n_columns <= _SHORT_CELLS / view.n_rows and view.density is None
    measure = partial(_measure, stream, wide or is_short, use_float32)
    moments = summed(job, f"{name}/moments", measure, list(partition))
    check_spread(view, moments)
    variance = moments.variance
    scales = np.ones_like(variance)
    if reduction.standardize:
        scales = np.divide(1, np.sqrt(variance), out=np.zeros_like(scales), where=_varies(moments))
    elif (
        wide or is_short or not reduction.exact or reduction.dims < min(view.n_columns, view.n_rows)
    ):
        warn_of_units(job, view, moments)
    scales = weighted_scales(view, scales, moments)
    if wide:
        use_float32 = use_float32 and view.density is not None and suits_float32(moments)
    noise = _FLOAT32_NOISE if use_float32 else _FLOAT64_NOISE
    if is_short:
        [axes] = job.map(partial(_axes_by_rows, stream, moments, scales), [(0, view.n_rows)])
    elif wide:
        covariance = Covariance(job, name, stream, partition, moments.mean, scales, use_float32)
        found = leading_directions(covariance, reduction.dims, view.density, seed)
        axes = without_rounding(*found, variance * scales**2, noise)
    else:
        kept = scales * _varies(moments)
        axes = principal_axes(moments.covariance * np.outer(kept, kept), noise)
    return _reducer(moments, scales, *axes, reduction)


def weighted_scales(view: View, scales: np.ndarray, moments: Moments) -> np.ndarray:
    if view.column_weights is None:
        return scales
    if not view.column_weights[_varies(moments)].any():
        raise InputError(f"The column_weights of {view.name} are 0 for every column that varies.")
    return np.asarray(scales * view.column_weights)


def _axes_by_rows(
    stream: Stream, moments: Moments, scales: np.ndarray, span: Span
) -> tuple[np.ndarray, np.ndarray]:
    """With fewer rows than columns, their Gram matrix is the smaller one."""
    rows = (np.vstack([*stream(span)]) - moments.mean) * (scales * _varies(moments))
    squares, vectors = (each[..., ::-1] for each in np.linalg.eigh(rows @ rows.T))
    rank = min(len(rows) - 1, np.count_nonzero(squares > _FLOAT64_NOISE * squares[0]))
    return squares[:rank] / len(rows), rows.T @ vectors[:, :rank] / np.sqrt(squares[:rank])


def warn_of_units(job: Job, view: View, moments: Moments) -> None:
    """Distances and ridges weigh each column by its spread."""
    if view.column_weights is not None:  # The user has said how much each counts.
        return
    variances = moments.variance
    small = np.flatnonzero(_varies(moments) & (variances < _NEGLIGIBLE * variances.max()))
    if len(small):  # One that is nearly always the same is rare, and not in other units.
        rows = dense(view.read(0, min(_SHOWN_ROWS, step_rows(view.n_columns)))[:, small])
        small = small[(rows != np.median(rows, axis=0)).mean(axis=0) > _RARE]
    if len(small):
        job.warn(
            f"In {view.name}, {len(small):,} of the columns, such as {view.label(small[0])}, vary "
            f"less than a millionth as much as column {view.label(int(variances.argmax()))}, and "
            "count for nothing beside it. If they are in other units, set standardize."
        )


def _reducer(
    moments: Moments,
    scales: np.ndarray,
    values: np.ndarray,
    vectors: np.ndarray,
    reduction: Reduction,
) -> Reducer:
    values, vectors = values[: reduction.dims], vectors[:, : reduction.dims]
    vectors = vectors * np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(len(values))])
    projection = scales[:, None] * vectors / np.sqrt(values.sum())
    reducer = Reducer(moments.mean, np.ascontiguousarray(projection), reduction.cosine)
    lost = np.array([max(0.0, 1 - values.sum() / (moments.variance @ scales**2))])
    return replace(reducer, scales=unit_scales(scales, moments.variance), lost=lost)


def _in_range(reducer: Reducer) -> bool:
    """Whether float32 can hold the projection."""
    return bool(1e-15 < np.abs(reducer.projection).max() < 1e15)


def _varies(moments: Moments) -> np.ndarray:
    return moments.variance > (1e-15 * moments.mean) ** 2


def check_spread(view: View, moments: Moments) -> None:
    if not np.isfinite(moments.scatter).all():
        raise InputError(f"The values of {view.name} are too large to square. Rescale them.")
    if not _varies(moments).any():
        raise InputError(
            f"All rows of {view.name} are the same, to rounding, so there is nothing to "
            "correlate. Check that it is the right array."
        )


def _stream(view: View, cosine: bool, span: tuple[int, int]) -> Iterator[Rows]:
    for rows in batches(view, *span):
        yield unit_length(rows) if cosine else rows


def _measure(stream: partial, wide: bool, use_float32: bool, span: tuple[int, int]) -> Moments:
    if wide:
        return moments_of(stream(span), diagonal=True)
    parts = (part for rows in stream(span) for part in pieces(rows, step_rows(rows.shape[1])))
    return moments_of(parts, use_float32=use_float32)


def _measure_runs(stream: Stream, step: int, runs: Sequence[Span]) -> Moments:
    thinned = (rows[::step] for run in runs for rows in stream(run))
    return moments_of(_joined(thinned), use_float32=True)


def _joined(parts: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
    """Each batch costs some passes over a D×D matrix, so short ones go together."""
    held: list[np.ndarray] = []
    for part in parts:
        held.append(part)
        if sum(map(len, held)) >= step_rows(part.shape[1]):
            yield np.concatenate(held)
            held = []
    if held:
        yield np.concatenate(held)
