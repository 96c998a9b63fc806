"""Reducing wide views together: the passes over their rows that `methods.wide_cca` asks for."""

import uuid
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from ncca_scale.fitting.confounding import variates_without
from ncca_scale.fitting.description import Wide, WideFit
from ncca_scale.linalg.csr import add_product
from ncca_scale.linalg.totals import added, total
from ncca_scale.methods.wide_cca import Matrices, wide_cca
from ncca_scale.partition import Partition
from ncca_scale.reduce.moments import moments_of, summed
from ncca_scale.reduce.pca import Reduction, check_spread, warn_of_units, weighted_scales
from ncca_scale.reduce.projecting import Reduced, project, save_reducer
from ncca_scale.runtime.job import Job
from ncca_scale.runtime.plan import BATCH_BYTES, Plan
from ncca_scale.runtime.problem import ViewShape
from ncca_scale.stages.reducer import Reducer, unit_scales
from ncca_scale.storage.blocks import Arrays, open_block, remove_blocks, write_block
from ncca_scale.views import Rows, View
from ncca_scale.views.batching import batches, step_rows, unit_length
from ncca_scale.views.staging import pack, unpack

_PIECE_ROWS = 8192
_RIDGE_ROWS = 3
_CONFOUNDED_VARIATES = 32


def usual_ridge(view: View) -> float:
    """Return the ridge, as a share of the mean variance, that equals three rows' variance."""
    return _RIDGE_ROWS * view.n_columns / view.n_rows


def wide_shapes(views: Sequence[View], wide: Wide) -> list[ViewShape]:
    """Tell the memory plan. A process holds about three spans of every view's directions."""
    count = _count(wide, views)
    matrices = 4 * 10 * count * sum(view.n_columns for view in views)
    held = matrices + len(views) * (2 * BATCH_BYTES + 24 * count * _PIECE_ROWS)
    return [
        ViewShape(v.n_columns, count, 0, 4, v.read_overhead, v.density, held, 60) for v in views
    ]


def reduce_together(
    job: Job,
    plan: Plan,
    views: Mapping[str, View],
    reductions: Sequence[Reduction],
    wide: Wide,
    seed: int,
) -> tuple[dict[str, Reduced], WideFit]:
    """Return each view's variates, all of one variance, with a root-mean-square row length of 1."""
    urls = [f"{job.folder(str(at))}/reducer" for at in range(len(views))]
    ridges = [r or usual_ridge(view) for r, view in zip(wide.ridges, views.values(), strict=True)]
    count = _count(wide, [*views.values()])

    def solve() -> dict[str, Any]:
        rows = _stage(job, plan, [*views.values()], reductions)
        variances = [np.square(each.scales) * each.variance for each in rows.columns]
        absolute = [ridge * each.mean() for ridge, each in zip(ridges, variances, strict=True)]
        found = wide_cca(rows, variances, absolute, count, plan.problem.n_components, seed)
        for url, own, weights, how in zip(
            urls, rows.columns, found.directions, reductions, strict=True
        ):
            projection = own.scales[:, None] * weights / np.sqrt(len(found.values))
            spread = np.eye(len(found.values)) / len(found.values)
            reducer = Reducer(own.mean, projection, how.cosine)
            save_reducer(reducer.measured(unit_scales(own.scales, own.variance), spread), url)
        remove_blocks(rows.folder)
        return {"values": found.values.tolist(), "converged": found.converged}

    solved = job.once("solved", solve)
    if not solved["converged"]:
        job.warn("Ridge CCA on all columns did not converge. Raise its ridge, or standardize.")
    values, reduced = np.array(solved["values"]), {}
    for at, (name, view) in enumerate(views.items()):
        rows = project(job, f"{at}/rows", view, urls[at], plan.partition)
        reduced[name] = Reduced(rows, len(values), urls[at])
    if design := next(iter(views.values())).confounds:
        reduced, values = variates_without(job, reduced, design, wide.count)
    return reduced, WideFit(wide, views, reductions, values, ridges)


def _count(wide: Wide, views: Sequence[View]) -> int:
    """Confounds may take up variates, which are found and then left out."""
    design = views[0].confounds
    return wide.count + (min(design.n_columns, _CONFOUNDED_VARIATES) if design else 0)


@dataclass(frozen=True)
class _Columns:
    """Staged rows are scaled. Dense ones are centred too; sparse ones after each product."""

    mean: np.ndarray
    variance: np.ndarray
    scales: np.ndarray
    is_sparse: bool

    @property
    def offset(self) -> np.ndarray:
        return (self.mean * self.scales * self.is_sparse).astype(np.float32)


@dataclass(frozen=True)
class _StagedRows:
    """The views' rows in float32 pieces, which cost far less to read again than their sources."""

    job: Job
    folder: str
    pieces: Partition
    columns: Sequence[_Columns]
    compiled: bool

    def covariance(self, directions: Matrices) -> np.ndarray:
        return np.asarray(self._pass(directions, None)["products"] / self.pieces.n_rows)

    def residuals(self, directions: Matrices, values: np.ndarray) -> list[np.ndarray]:
        sums, n_rows = self._pass(directions, values.astype(np.float32)), self.pieces.n_rows
        return [
            (sums[f"{v}"] - np.outer(own.offset, sums[f"sum-{v}"])) / np.float32(n_rows)
            for v, own in enumerate(self.columns)
        ]

    def _pass(self, directions: Matrices, values: np.ndarray | None) -> Arrays:
        """The matrices travel as blocks, not with the tasks."""
        job = self.job.at(f"{self.folder}/pass-{uuid.uuid4().hex[:8]}")
        arrays = {f"{v}": each for v, each in enumerate(directions)}
        arrays |= {f"shift-{v}": own.offset @ directions[v] for v, own in enumerate(self.columns)}
        write_block(url := f"{job.workspace}/directions", arrays)
        widths = [len(own.mean) if own.is_sparse else None for own in self.columns]
        count = min(len(self.pieces), job.resources.slots)
        shares = [self.pieces.blocks[first::count] for first in range(count)]
        task = partial(_sums, self.folder, widths, url, values, self.compiled)
        sums = total(job, "sums", task, shares, added)
        job.clear()
        return sums


def _stage(
    job: Job, plan: Plan, views: Sequence[View], reductions: Sequence[Reduction]
) -> _StagedRows:
    step = min(_PIECE_ROWS, *(2 * step_rows(view.n_columns, view.density) for view in views))
    pieces, folder, columns = Partition.of_size(views[0].n_rows, step), job.folder("staged"), []
    count = min(len(pieces), 2 * job.resources.slots)
    shares = [each.tolist() for each in np.array_split(np.arange(len(pieces)), count)]
    for at, (view, how) in enumerate(zip(views, reductions, strict=True)):
        found = summed(job, f"{at}/moments", partial(_measure, view, how.cosine), [*plan.partition])
        variance = found.variance * (found.variance > (1e-15 * found.mean) ** 2)
        check_spread(view, found)
        if not how.standardize:
            warn_of_units(job, view, found)
        spread = variance if how.standardize else np.full_like(variance, variance.sum())
        scales = np.divide(1, np.sqrt(spread), out=np.zeros_like(spread), where=variance > 0)
        scales = weighted_scales(view, scales, found)
        columns.append(_Columns(found.mean, variance, scales, view.density is not None))
        job.map(partial(_write, view, how.cosine, columns[at], pieces, f"{folder}/{at}"), shares)
    return _StagedRows(job, folder, pieces, columns, plan.is_large)


def _stream(view: View, cosine: bool, span: tuple[int, int]) -> Iterator[Rows]:
    return map(unit_length, batches(view, *span)) if cosine else batches(view, *span)


def _measure(view: View, cosine: bool, span: tuple[int, int]) -> Any:
    return moments_of(_stream(view, cosine, span), diagonal=True)


def _write(
    view: View, cosine: bool, own: _Columns, pieces: Partition, stem: str, share: Sequence[int]
) -> None:
    for index in share:
        parts = list(_stream(view, cosine, pieces.span(index)))
        if own.is_sparse:
            rows = sparse.vstack(parts, format="csr") @ sparse.diags_array(own.scales)
        else:
            rows = (np.vstack(parts) - own.mean) * own.scales
        write_block(f"{stem}-{index}", pack(rows.astype(np.float32)))


def _sums(
    folder: str,
    widths: Sequence[int | None],
    url: str,
    values: np.ndarray | None,
    compiled: bool,
    share: Sequence[int],
) -> Arrays:
    stored, views = open_block(url), range(len(widths))
    directions, shifts = ([stored[f"{part}{v}"] for v in views] for part in ("", "shift-"))
    sums: dict[str, Any] = {"products": 0.0}
    if values is not None:
        sums = {f"{v}": np.zeros_like(directions[v]) for v in views}
        sums |= {f"sum-{v}": np.zeros_like(shifts[v]) for v in views}
    for index in share:
        rows = [unpack(open_block(f"{folder}/{v}-{index}"), widths[v]) for v in views]
        scores = [np.tile(-shifts[v], (rows[v].shape[0], 1)) for v in views]
        for v in views:
            _add(scores[v], rows[v], directions[v], compiled)
        if values is None:
            side_by_side = np.hstack(scores)
            sums["products"] += (side_by_side.T @ side_by_side).astype(np.float64)
            continue
        everyone = sum(scores)
        for v in views:
            targets = (everyone - scores[v]) / np.float32(len(widths) - 1) - scores[v] * values
            _add(sums[f"{v}"], rows[v], targets, compiled, transposed=True)
            sums[f"sum-{v}"] += targets.sum(axis=0)
    return sums


def _add(
    out: np.ndarray, rows: Rows, values: np.ndarray, compiled: bool, transposed: bool = False
) -> None:
    if compiled and sparse.issparse(rows):
        add_product(out, rows, values, transposed)
    else:
        out += (rows.T if transposed else rows) @ values
