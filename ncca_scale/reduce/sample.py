"""Axes from a sample of a tall view, so that its rows are decoded about once, and not twice.

The pass that projects every row also measures what the axes leave out. If some part of the view
holds a direction that they should have kept, or their centre or scale is off, they are not used.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ncca_scale.linalg.panel import Panel
from ncca_scale.reduce.projecting import load_reducer
from ncca_scale.runtime.job import Job
from ncca_scale.storage.blocks import Arrays
from ncca_scale.views import spread_rows
from ncca_scale.views.base import Rows, View
from ncca_scale.views.batching import pieces

Span = tuple[int, int]
Stream = Callable[[Span], Iterator[Rows]]

_LEAST_ROWS, _ROWS_PER_COLUMN = 2**15, 50
_LEAST_RUNS, _RUN_ROWS = 16, 256
_MOST_SHARE = 0.25
_TASKS = 4
_CACHE_VALUES = 2**18
_USUAL = 0.9  # What a tenth of the batches hold, evenly spaced runs have met.
_SCALE_ERROR, _CENTRE_ERROR = 0.05, 0.01  # Of the reduced rows' mean square, which should be 1.


@dataclass(frozen=True)
class Sample:
    """Every ``step``-th row of some runs of whole chunks."""

    runs: tuple[Span, ...]
    step: int

    @classmethod
    def of(cls, view: View, seed: int) -> "Sample | None":
        """Return runs that are evenly spread, or None if they would be much of the view."""
        size = max(_LEAST_ROWS, _ROWS_PER_COLUMN * view.n_columns)
        length = view.chunk_rows * -(-_RUN_ROWS // view.chunk_rows)
        count = max(_LEAST_RUNS, -(-size // length))
        if view.density is not None or count * length > _MOST_SHARE * view.n_rows:
            return None
        starts = (length * spread_rows(view.n_rows // length, 1, count, count, seed)).tolist()
        return cls(tuple((start, start + length) for start in starts), count * length // size)

    @property
    def shares(self) -> list[Sequence[Span]]:
        return [self.runs[first::_TASKS] for first in range(_TASKS)]


def project_checking(
    job: Job, name: str, stream: Stream, reducer_url: str, out: Panel, dims: int
) -> bool:
    """Write the reduced rows, and return whether the axes suit them all."""
    project = partial(_project, stream, reducer_url, out)
    parts = job.map_once(f"{name}/done", project, out.partition.blocks)
    counts, lost, kept, sums = (np.concatenate([part[key] for part in parts]) for key in parts[0])
    n_rows, variances = counts.sum(), kept.sum(axis=0) / counts.sum()
    if not np.isfinite(lost).all():
        return False
    # A missed direction cannot have more variance than some batches lose beyond the usual.
    unusual = (lost - counts * np.quantile(lost / counts, _USUAL)).clip(0).sum() / n_rows
    least_kept = variances.min() if len(variances) == dims else 0
    return bool(
        unusual <= max(least_kept / 2, 1e-5)
        and abs(variances.sum() - 1) <= _SCALE_ERROR
        and np.square(sums.sum(axis=0) / n_rows).sum() <= _CENTRE_ERROR
    )


def _project(stream: Stream, reducer_url: str, out: Panel, index: int) -> Arrays:
    reducer = load_reducer(reducer_url)
    projection, unit = reducer.projection, np.square(reducer.projection[:, 0]).sum()
    reduced = np.empty((out.partition.size(index), projection.shape[1]), np.float32)
    filled, batches = 0, []
    with np.errstate(over="ignore", invalid="ignore"):
        for rows in stream(out.partition.span(index)):
            dtype = np.promote_types(rows.dtype, np.float32)
            mean, axes = reducer.mean.astype(dtype), projection.astype(dtype)
            first, squares = filled, 0.0
            for part in pieces(rows, max(256, _CACHE_VALUES // len(mean))):
                centred = part - mean
                squares += float(np.vdot(centred, centred))
                reduced[filled : filled + len(part)] = centred @ axes
                filled += len(part)
            new = reduced[first:filled]
            kept = np.einsum("ij,ij->j", new, new).astype(np.float64)
            batches.append((len(new), unit * squares - kept.sum(), kept, new.sum(axis=0)))
            new -= ((reducer.mean - mean) @ projection).astype(np.float32)
    out.write(index, reduced)
    columns = map(np.array, zip(*batches, strict=True))
    return dict(zip(("counts", "lost", "kept", "sums"), columns, strict=True))
