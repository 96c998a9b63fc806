"""The affine map from a view's columns to its reduced rows."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy import sparse

from ncca_scale.linalg.panel import Panel
from ncca_scale.reduce.normalize import Normalizer
from ncca_scale.reduce.rows import batches, pieces, step_rows, unit_length
from ncca_scale.runtime.job import Job
from ncca_scale.storage.blocks import Block, write_block
from ncca_scale.storage.partition import Partition
from ncca_scale.views.base import Rows, View

_CACHE_BYTES = 2**21
# Reduced training rows have length about 1. Squares of this bound still fit in float32.
_FARTHEST = 1e15


@dataclass(frozen=True)
class Reducer:
    mean: np.ndarray
    projection: np.ndarray
    cosine: bool = False
    normalizer: Normalizer = field(default_factory=Normalizer)
    """For new rows. A fit reads its rows normalised already."""

    @classmethod
    def load(cls, url: str) -> "Reducer":
        block = Block(url)
        return cls(block["mean"], block["projection"], bool(block["cosine"]))

    def save(self, url: str) -> None:
        arrays = {"mean": self.mean, "projection": self.projection}
        write_block(url, {**arrays, "cosine": np.asarray(self.cosine)})

    def __call__(self, rows: Rows, single: bool = False) -> np.ndarray:
        """Return float32 rows. Without ``single``, rounding does not depend on the batch."""
        if self.normalizer.kind == "clr" and rows.shape[0] > (step := step_rows(rows.shape[1])):
            return np.concatenate([self(part, single) for part in pieces(rows, step)])
        rows = self.normalizer(rows)
        if self.cosine:
            rows = unit_length(rows)
        if sparse.issparse(rows):
            reduced = rows @ self.projection - self.mean @ self.projection
        else:
            dtype = np.promote_types(rows.dtype, np.float32 if single else np.float64)
            mean, projection = self.mean.astype(dtype), self.projection.astype(dtype, copy=False)
            step = max(256, step_rows(rows.shape[1], size=_CACHE_BYTES))
            reduced = np.concatenate([(part - mean) @ projection for part in pieces(rows, step)])
            if dtype == np.float32:
                reduced -= ((self.mean - mean) @ self.projection).astype(dtype)
        return np.asarray(reduced.clip(-_FARTHEST, _FARTHEST), np.float32)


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
    reduced = np.empty((out.partition.size(index), reducer.projection.shape[1]), np.float32)
    filled = 0
    for rows in batches(view, *out.partition.span(index)):
        reduced[filled : filled + rows.shape[0]] = reducer(rows, single)
        filled += rows.shape[0]
    out.write(index, reduced)
