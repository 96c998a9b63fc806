"""Principal axes of a table in memory, dense or sparse."""

import numpy as np
from scipy import linalg, sparse

from ncca_scale.reduce.moments import moments_of
from ncca_scale.reduce.reducer import Reducer
from ncca_scale.reduce.rows import pieces, step_rows
from ncca_scale.views.base import Rows

_EXACT_COLUMNS, _AXES = 512, 256


def principal_spaces(rows: Rows) -> list[Reducer]:
    """Return the maps onto the principal axes of the columns as they are, and standardised."""
    maps = [principal_axes(rows, floor) for floor in (0.0, 1.0)]
    return [Reducer(mean, scales[:, None] * axes[:, :_AXES]) for mean, scales, axes in maps]


def reduced(space: Reducer, rows: Rows) -> np.ndarray:
    return np.concatenate([space(part) for part in pieces(rows, 8192)])


def principal_axes(rows: Rows, floor: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the mean, the columns' scales, and the scaled rows' leading axes, as columns.

    The scales lift each column's spread to at least ``floor`` times the largest, and give the
    rows a root-mean-square length of 1.
    """
    n_rows, n_columns = rows.shape
    step = n_rows if sparse.issparse(rows) else step_rows(n_columns)
    moments = moments_of(pieces(rows, step), diagonal=True)
    mean, spread = moments.mean, np.sqrt(moments.variance)
    lifted = np.where(spread > 1e-15 * np.abs(mean), np.maximum(spread, floor * spread.max()), 0)
    scales = lifted / np.where(lifted > 0, spread, 1) / (np.linalg.norm(lifted) or 1)
    if n_columns <= _EXACT_COLUMNS:
        covariance = moments_of(pieces(rows, step_rows(n_columns))).covariance
        return mean, scales, np.linalg.eigh(covariance * np.outer(scales, scales))[1][:, ::-1]
    axes = np.random.default_rng(0).standard_normal((n_columns, min(_AXES, n_rows)))
    for _ in range(3):  # Subspace iteration, which never makes sparse rows dense.
        scores = reduced(Reducer(mean, scales[:, None] * axes), rows).astype(np.float64)
        scores = linalg.qr(scores - scores.mean(axis=0), mode="economic")[0]
        axes = rows.T @ scores - np.outer(mean, scores.sum(axis=0))
        axes *= scales[:, None]
    return mean, scales, np.ascontiguousarray(linalg.svd(axes, full_matrices=False)[0])
