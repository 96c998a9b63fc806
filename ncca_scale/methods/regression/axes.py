"""Principal axes of a table in memory, dense or sparse."""

import numpy as np
from scipy import sparse

from ncca_scale.reduce.axes import principal_axes
from ncca_scale.reduce.moments import moments_of
from ncca_scale.reduce.randomized import scatter_times, subspace_iteration
from ncca_scale.stages.reducer import Reducer
from ncca_scale.views.base import Rows
from ncca_scale.views.batching import pieces, step_rows

_EXACT_COLUMNS, _AXES = 512, 256
_POWER_STEPS = 4
_NOISE = 1e-12


def principal_spaces(rows: Rows) -> list[Reducer]:
    """Return the maps onto the principal axes of the columns as they are, and standardised."""
    maps = [scaled_axes(rows, floor) for floor in (0.0, 1.0)]
    return [Reducer(mean, scales[:, None] * axes[:, :_AXES]) for mean, scales, axes in maps]


def reduced(space: Reducer, rows: Rows) -> np.ndarray:
    return np.concatenate([space(part) for part in pieces(rows, 8192)])


def scaled_axes(rows: Rows, floor: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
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
        if not scales.any():
            return mean, scales, np.eye(n_columns)[:, :1]
        return mean, scales, principal_axes(covariance * np.outer(scales, scales), _NOISE)[1]

    def times(basis: np.ndarray) -> np.ndarray:
        product = scatter_times(pieces(rows, step), mean, scales[:, None] * basis)
        return np.asarray(scales[:, None] * product / n_rows)

    shape = n_columns, min(_AXES, n_rows)
    axes = subspace_iteration(times, shape, shape[1], _POWER_STEPS, seed=0)[1]
    return mean, scales, np.ascontiguousarray(axes[:, ::-1])
