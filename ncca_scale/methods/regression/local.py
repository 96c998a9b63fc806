"""Exact kernel ridge regression inside each k-means cell, for detail that landmarks miss."""

from typing import NamedTuple

import numpy as np
from scipy import linalg
from threadpoolctl import threadpool_limits

from ncca_scale.methods.regression.ridge import distinct, median_distance, squared_distances
from ncca_scale.partition import group_by
from ncca_scale.stages.features import Nystrom
from ncca_scale.views.batching import pieces

_CELL_ROWS, _MOST_CELL_ROWS = 1400, 3000
_SHARES = np.array([0.5, 0.3, 0.2])  # Of a row's nearest cells, which smooths their borders.
_RIDGES = (0.01, 0.04, 0.15, 0.6)
_TRIAL_CELLS = 6
_LEAST_GAIN = 0.002


class Local(NamedTuple):
    """Cell ``i`` has the ``rows``, less its centre, and the ``weights`` from ``bounds[i]`` on."""

    centres: np.ndarray
    bandwidths: np.ndarray
    bounds: np.ndarray
    rows: np.ndarray
    weights: np.ndarray

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        result = np.zeros((len(rows), self.weights.shape[1]))
        nearest = _nearest_cells(rows, self.centres, len(_SHARES))
        for cell, slots in group_by(nearest.ravel()):
            own = slice(*self.bounds[cell : cell + 2])
            features = Nystrom.at(self.rows[own], self.bandwidths[cell], matern=True)
            weights = self.weights[own].astype(float)
            for part in pieces(slots, 1024):
                asking, rank = np.divmod(part, len(_SHARES))
                kernel = features(rows[asking] - self.centres[cell])
                result[asking] += _SHARES[rank, None] * (kernel @ weights)
        return result


def fit_local(
    rows: np.ndarray, residuals: np.ndarray, hidden: np.ndarray, asked: np.ndarray, left: np.ndarray
) -> tuple[Local, np.ndarray] | None:
    """Fit the residuals of rows in random order, unless that does not help.

    The rows numbered ``asked`` are among the ``hidden``, and have the held-out errors ``left``.
    Also returns their corrections, made without any hidden row.
    """
    from sklearn.cluster import KMeans

    count = len(rows) // _CELL_ROWS
    seeds = distinct(rows, 100 * count)
    if len(seeds) < 10 * count:
        return None
    with threadpool_limits(1):  # The sums' order, and so the cells, would depend on the threads.
        centres = KMeans(count, n_init=1, max_iter=20, random_state=0).fit(seeds).cluster_centers_
    found = dict(group_by(_nearest_cells(rows, centres, 1)[:, 0]))
    if len(found) < len(_SHARES):
        return None
    centres, cells = centres[list(found)], [own[:_MOST_CELL_ROWS] for own in found.values()]
    bandwidths = np.array([median_distance(rows[own]) for own in cells])
    # With the hidden rows last, one factorisation gives the weights with and without them.
    cells = [own[np.argsort(hidden[own], kind="stable")] for own in cells]
    members = [(rows[own] - at).astype(np.float32) for own, at in zip(cells, centres, strict=True)]

    def kernel_at(cell: int, offsets: np.ndarray) -> np.ndarray:
        return Nystrom.at(members[cell], bandwidths[cell], matern=True)(offsets, use_float32=True)

    def solve(cell: int, ridge: float) -> tuple[np.ndarray, np.ndarray]:
        kernel = kernel_at(cell, members[cell])
        return _weights(kernel, ridge, residuals[cells[cell]], int((~hidden[cells[cell]]).sum()))

    homes = _nearest_cells(rows[asked], centres, 1)[:, 0]
    errors = np.zeros(len(_RIDGES))
    tried = np.argsort(-np.bincount(homes, minlength=len(cells)), kind="stable")[:_TRIAL_CELLS]
    for cell in tried:
        kernel = kernel_at(cell, rows[asked[homes == cell]] - centres[cell])
        errors += [
            np.square(left[homes == cell] - kernel @ solve(cell, r)[1]).sum() for r in _RIDGES
        ]
    if errors.min() >= (1 - _LEAST_GAIN) * np.square(left[np.isin(homes, tried)]).sum():
        return None
    # Averaging over cells damps noise, so the ridge may be half of what suits one alone.
    solved = [solve(cell, _RIDGES[errors.argmin()] / 2) for cell in range(len(cells))]
    whole, blind = map(np.concatenate, zip(*solved, strict=True))
    bounds = np.cumsum([0, *map(len, cells)])
    local = Local(centres, bandwidths, bounds, np.concatenate(members), blind)
    corrections = local(rows[asked])
    gains = (corrections * left).sum(axis=0) / (np.square(corrections).sum(axis=0) + 1e-300)
    gains = gains.clip(0, 1.5).astype(np.float32)
    return local._replace(weights=whole * gains), corrections * gains


def _weights(
    kernel: np.ndarray, ridge: float, targets: np.ndarray, first: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the weights from all rows, and those from the ``first`` alone, padded with zeros."""
    kernel.flat[:: len(kernel) + 1] += ridge
    try:
        factor = linalg.cholesky(kernel.T, lower=True, overwrite_a=True, check_finite=False)
    except linalg.LinAlgError:  # Far outliers can swamp float32. The cell then corrects nothing.
        return np.zeros_like(targets), np.zeros_like(targets)
    half = linalg.solve_triangular(factor, targets, lower=True, check_finite=False)
    both = np.hstack([half, half * (np.arange(len(half)) < first)[:, None]])
    both = linalg.solve_triangular(factor, both, trans="T", lower=True, check_finite=False)
    whole, blind = np.hsplit(both, 2)
    return whole, blind


def _nearest_cells(rows: np.ndarray, centres: np.ndarray, count: int) -> np.ndarray:
    distances = (squared_distances(part.astype(float), centres) for part in pieces(rows, 4096))
    return np.concatenate([each.argsort(axis=1)[:, :count].copy() for each in distances])
