"""The affine map from a view's columns to its reduced rows."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from ncca_scale.stages.base import Stage
from ncca_scale.stages.network import in_equal_steps
from ncca_scale.stages.normalize import Normalizer
from ncca_scale.views import Rows
from ncca_scale.views.batching import dense, pieces, step_rows, unit_length

_CACHE_BYTES = 2**21
# Reduced training rows have length about 1. Squares of this bound still fit in float32.
FARTHEST = 1e15


@dataclass(frozen=True)
class Reducer(Stage):
    """Normalise, scale to unit length if ``cosine``, project, and remove confounds."""

    kind = "reduce"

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

    def parted(self, rows: Rows) -> tuple[Rows, np.ndarray]:
        """Return the view's own columns, and the confounds' design."""
        if self.removal is None:
            return rows, np.empty((rows.shape[0], 0))
        return rows[:, : len(self.mean)], dense(rows[:, len(self.mean) :])

    def prepared(self, rows: Rows) -> Rows:
        """Return the view's own columns as they are projected."""
        rows = self.normalizer(rows)
        return unit_length(rows) if self.cosine else rows

    def __call__(self, rows: Rows, use_float32: bool = False) -> np.ndarray:
        """Return float32 rows. Without ``use_float32``, rounding does not depend on the batch."""
        if self.removal is not None:
            own, design = self.parted(rows)
            reduced = replace(self, removal=None)(own, use_float32) - design @ self.removal
            return np.asarray(reduced, np.float32)
        if self.normalizer.method == "clr" and rows.shape[0] > (step := step_rows(rows.shape[1])):
            return np.concatenate([self(part, use_float32) for part in pieces(rows, step)])
        rows = self.prepared(rows)
        if sparse.issparse(rows):
            reduced = rows @ self.projection - self.mean @ self.projection
        else:
            dtype = np.promote_types(rows.dtype, np.float32 if use_float32 else np.float64)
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


@dataclass(frozen=True)
class Float32Reducer(Reducer):
    """For a small model, whose map is smooth enough. Only plain dense rows gain from float32."""

    kind = "reduce-float32"

    @property
    def is_plain(self) -> bool:
        return not (self.cosine or self.normalizer.method) and self.removal is None

    def __call__(self, rows: Rows, use_float32: bool = False) -> np.ndarray:
        if sparse.issparse(rows) or not self.is_plain:
            return super().__call__(rows)
        mean = self.mean.astype(np.promote_types(rows.dtype, np.float32))
        with np.errstate(over="ignore", invalid="ignore"):
            reduced = in_equal_steps(lambda step: step @ self.projection, rows, mean)
        if len(far := np.flatnonzero(~(np.abs(reduced).max(axis=1) < FARTHEST))):
            reduced[far] = super().__call__(rows[far])
        return reduced


def unit_scales(scales: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Return `Reducer.scales`. A constant column has no unit, and takes the others' usual one."""
    scales = np.where(scales > 0, scales, np.median(scales[scales > 0]))
    return np.asarray(scales / np.sqrt(np.square(scales * np.sqrt(variance)).sum()))
