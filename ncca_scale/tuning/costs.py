"""Rough seconds for each part of a fit, on one core of the machine in docs/performance.md.

They only have to be right within a factor of two or so: `Budget` corrects them as it goes.
"""

from collections.abc import Collection, Sequence

import numpy as np

from ncca_scale.fitting.networks import correlating_steps, regressing_steps
from ncca_scale.fitting.spaces import usual_rank
from ncca_scale.methods.metric import MOST_LANDMARKS
from ncca_scale.reduce.pca import COVARIANCE_COLUMNS
from ncca_scale.tuning.candidates import (
    FEATURES,
    GEOMETRY,
    KERNEL,
    NEW_ROWS,
    REDUCTION,
    Candidate,
    is_map,
    only,
)
from ncca_scale.views import View

_STAGE = 0.015
_CELL, _PRODUCT, _EIGEN = 1.5e-8, 3e-11, 2e-10  # To read a cell; a term of XᵀX; and of a cube.
_WIDE_COLUMN, _WIDE_CELL = 1.2e-4, 1.5e-6
_NETWORK_STEP, _BLEND_STEP = 2.2e-3, 1.2e-3  # For each view.
_GRAPH_ROW, _SMOOTHED_ROW = 2e-5, 4e-5
_ROUND_ROWS = 32_000


def costs(
    candidate: Candidate, views: Sequence[View], n_rows: int, n_components: int, cores: float
) -> dict[str, float]:
    """Return the parts, by names that candidates share if they share the work."""

    def name(part: str, settings: Collection[str]) -> str:
        return f"{part} {sorted(only(candidate, settings).items())}"

    space, count = candidate.get("space"), len(views)
    is_wide = space == "linear"
    reducing = name("reduce", (*REDUCTION, "space_ridge") if is_wide else {*REDUCTION} - {"pca"})
    found = {reducing: sum(_reducing(view, n_rows, is_wide) for view in views) / cores}
    if space == "kernel":
        rank = min(n_rows, candidate.get("space_rank") or usual_rank(n_rows))
        gathering = count * min(n_rows, 100 * max(rank, 1000)) * rank**2 * _PRODUCT
        found[name("kernel", REDUCTION + FEATURES)] = _STAGE + gathering / cores
        found[name("ridge", GEOMETRY)] = count * rank**3 * _EIGEN
        landmarks = min(n_rows, MOST_LANDMARKS, max(200, n_rows // 8))
        each = count * (_STAGE + min(n_rows, _ROUND_ROWS) * landmarks**2 * _PRODUCT)
        rounds = range(candidate.get("space_rounds", 0))
        found |= {name(f"round {done}", REDUCTION): each for done in rounds}
    if candidate.get("space_hidden"):
        steps = correlating_steps(n_rows, 2 * n_components)
        found[name("network", REDUCTION + FEATURES)] = count * steps * _NETWORK_STEP
    if not is_map(candidate):
        size = (1 + np.max(candidate.get("n_neighbors", 20)) / 40) * (1 + n_components / 40)
        solving = count * (2 * _STAGE + n_rows * size * _GRAPH_ROW / cores)
        found[name("solve", GEOMETRY + KERNEL)] = solving
        smoothing = count * min(n_rows / 4, 3000) * size * _SMOOTHED_ROW / cores
        found[name("smooth", GEOMETRY + KERNEL + NEW_ROWS)] = smoothing
    if candidate.get("blend_hidden"):
        found[name("blend", GEOMETRY + KERNEL)] = count * regressing_steps(n_rows) * _BLEND_STEP
    return found


def reading(views: Sequence[View], n_rows: int) -> float:
    return sum(_STAGE + n_rows * view.n_columns * (view.density or 1) * _CELL for view in views)


def _reducing(view: View, n_rows: int, is_wide: bool) -> float:
    cells, columns = n_rows * view.n_columns * (view.density or 1), view.n_columns
    if (
        is_wide
        or min(n_rows, columns) > COVARIANCE_COLUMNS
        or (view.density and columns > COVARIANCE_COLUMNS)
    ):
        return (
            _STAGE + columns * _WIDE_COLUMN + cells * (_WIDE_CELL if view.density else 10 * _CELL)
        )
    side = min(n_rows, columns)
    return (
        reading([view], n_rows) + min(n_rows, 50_000) * columns * side * _PRODUCT + side**3 * _EIGEN
    )
