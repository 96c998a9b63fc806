"""The affine map from a view's columns to its reduced rows."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from ncca_scale.linalg.panel import Panel
from ncca_scale.reduce.normalize import Normalizer
from ncca_scale.reduce.rows import batches, dense, pieces, step_rows, unit_length
from ncca_scale.runtime.job import Job
from ncca_scale.storage.blocks import Block, write_block
from ncca_scale.storage.partition import Partition
from ncca_scale.views import Rows, View, with_confounds

_CACHE_BYTES = 2**21
# Reduced training rows have length about 1. Squares of this bound still fit in float32.
FARTHEST = 1e15
ARRAYS = ("mean", "projection", "removal", "scales", "lost")


@dataclass(frozen=True)
class Reducer:
    mean: np.ndarray
    projection: np.ndarray
    cosine: bool = False
    normalizer: Normalizer = field(default_factory=Normalizer)
    """For new rows. A fit reads its rows normalised already."""
    removal: np.ndarray | None = None
    """What each column of the confounds' design takes off. Rows then end with that design."""
    scales: np.ndarray | None = None
    """They give the columns a total variance of 1, of which the projection drops ``lost``."""
    lost: np.ndarray | None = None

    @classmethod
    def load(cls, url: str) -> "Reducer":
        arrays: dict[str, Any] = Block(url).read_all()
        return cls(cosine=bool(arrays.pop("cosine")), **arrays)

    def save(self, url: str) -> None:
        write_block(url, {**self.arrays, "cosine": np.asarray(self.cosine)})

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        return {name: each for name in ARRAYS if (each := getattr(self, name)) is not None}

    def parted(self, rows: Rows) -> tuple[Rows, np.ndarray]:
        """Return the view's own columns, and the confounds' design."""
        if self.removal is None:
            return rows, np.empty((rows.shape[0], 0))
        return rows[:, : len(self.mean)], dense(rows[:, len(self.mean) :])

    def prepared(self, rows: Rows) -> Rows:
        """Return the view's own columns as they are projected."""
        rows = self.normalizer(rows)
        return unit_length(rows) if self.cosine else rows

    def __call__(self, rows: Rows, single: bool = False) -> np.ndarray:
        """Return float32 rows. Without ``single``, rounding does not depend on the batch."""
        if self.removal is not None:
            own, design = self.parted(rows)
            reduced = replace(self, removal=None)(own, single) - design @ self.removal
            return np.asarray(reduced, np.float32)
        if self.normalizer.kind == "clr" and rows.shape[0] > (step := step_rows(rows.shape[1])):
            return np.concatenate([self(part, single) for part in pieces(rows, step)])
        rows = self.prepared(rows)
        if sparse.issparse(rows):
            reduced = rows @ self.projection - self.mean @ self.projection
        else:
            dtype = np.promote_types(rows.dtype, np.float32 if single else np.float64)
            mean, projection = self.mean.astype(dtype), self.projection.astype(dtype, copy=False)
            step = max(256, step_rows(rows.shape[1], size=_CACHE_BYTES))
            reduced = np.concatenate([(part - mean) @ projection for part in pieces(rows, step)])
            if dtype == np.float32:
                reduced -= ((self.mean - mean) @ self.projection).astype(dtype)
        return np.asarray(reduced.clip(-FARTHEST, FARTHEST), np.float32)

    def measured(self, scales: np.ndarray, covariance: np.ndarray) -> "Reducer":
        """Add `scales` and `lost`, given the covariance of the projected training rows."""
        axes = self.projection / scales[:, None]
        kept = np.trace(np.linalg.pinv(axes.T @ axes, hermitian=True) @ covariance)
        return replace(self, scales=scales, lost=np.array([max(0.0, 1 - kept)]))


def unit_scales(scales: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Return `Reducer.scales`. A constant column has no unit, and takes the others' usual one."""
    scales = np.where(scales > 0, scales, np.median(scales[scales > 0]))
    return np.asarray(scales / np.sqrt(np.square(scales * np.sqrt(variance)).sum()))


def project(
    job: Job, name: str, view: View, reducer_url: str, partition: Partition, single: bool = False
) -> Panel:
    """Write the view's reduced rows to the workspace."""
    out = Panel(job.folder(name), partition)
    job.map_once(
        f"{name}/done", partial(_project, view, reducer_url, single, out), partition.blocks
    )
    return out


def _project(view: View, reducer_url: str, single: bool, out: Panel, index: int) -> None:
    reducer = Reducer.load(reducer_url)
    view = view if reducer.removal is None else with_confounds(view)
    reduced = np.empty((out.partition.size(index), reducer.projection.shape[1]), np.float32)
    filled = 0
    for rows in batches(view, *out.partition.span(index)):
        reduced[filled : filled + rows.shape[0]] = reducer(rows, single)
        filled += rows.shape[0]
    out.write(index, reduced)
