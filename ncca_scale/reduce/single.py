"""Reducing new rows in float32, for a small model, whose map is smooth enough to allow it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ncca_scale.reduce.reducer import FARTHEST, Reducer
from ncca_scale.views.base import Rows

_STEP_ROWS = 128


@dataclass(frozen=True)
class SingleReducer(Reducer):
    """Its ``projection`` is float32. Sparse and normalised rows gain nothing from that."""

    def __call__(self, rows: Rows, single: bool = False) -> np.ndarray:
        if sparse.issparse(rows) or self.cosine or self.normalizer.kind or self.removal is not None:
            return super().__call__(rows)
        mean = self.mean.astype(np.promote_types(rows.dtype, np.float32))
        with np.errstate(over="ignore", invalid="ignore"):
            reduced = in_equal_steps(lambda step: step @ self.projection, rows, mean)
        if len(far := np.flatnonzero(~(np.abs(reduced).max(axis=1) < FARTHEST))):
            reduced[far] = super().__call__(rows[far])
        return reduced


def in_equal_steps(
    function: Callable[[np.ndarray], np.ndarray], rows: np.ndarray, less: np.ndarray | int = 0
) -> np.ndarray:
    """Apply a function to float32 ``rows - less``, always in batches of one shape.

    BLAS chooses its kernel by the shape, and with the kernel the rounding. So a row's result does
    not depend on how many others came with it.
    """
    step, parts = np.zeros((_STEP_ROWS, rows.shape[1]), np.float32), []
    for start in range(0, max(len(rows), 1), _STEP_ROWS):
        part = rows[start : start + _STEP_ROWS]
        np.subtract(part, less, out=step[: len(part)], casting="unsafe")
        parts.append(function(step)[: len(part)])
    return np.concatenate(parts)
