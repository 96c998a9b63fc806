"""Ridge CCA between feature maps, from sums that any number of tasks gather.

With more than two views it is the generalised CCA that maximises the sum of the correlations.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations, combinations_with_replacement, pairwise
from typing import Any

import numpy as np
from scipy import linalg

from ncca_scale.methods.features import Features, Projection
from ncca_scale.storage.blocks import Arrays

_STEP_ROWS = 1024
# Added to the diagonal, as a share of the trace: repeated landmarks make the ridge singular.
_JITTER = 1e-13
_SINGLE_JITTER = 3e-6  # Of the diagonal's mean, where the products were float32.
_ROUNDING = 1e-15
_SMALLEST_VALUE = 1e-7

_solve = partial(linalg.solve_triangular, lower=True, overwrite_b=True, check_finite=False)


def task_bytes(sizes: Sequence[Sequence[int]]) -> int:
    """Return the most that a task holds, given each map's widths from its input to its output."""
    ranks = [widths[-1] for widths in sizes]
    products = sum(p * q for p, q in combinations_with_replacement(ranks, 2))
    solving = 2 * max(ranks) ** 2 if len(ranks) == 2 else sum(ranks) ** 2
    maps = sum(a * b for widths in sizes for a, b in pairwise(widths))
    return 8 * (products + solving + 2 * maps + 2 * _STEP_ROWS * sum(map(max, sizes)))


def feature_sums(
    maps: Sequence[Features], batches: Iterable[Sequence[np.ndarray]], single: bool = False
) -> Arrays:
    """Return the count, sums and products of the features of paired batches of rows.

    ``single`` is for affinities: products in float32, about an origin near their mean.
    """
    ranks, views = [each.widths[-1] for each in maps], range(len(maps))
    origins = [origin(each, single) for each in maps]
    pairs = list(combinations_with_replacement(views, 2))
    sums: dict[str, np.ndarray] = {f"{v}": np.zeros(ranks[v]) for v in views}
    sums["n"] = np.zeros(())
    sums |= {f"{v}-{w}": np.zeros((ranks[v], ranks[w])) for v, w in pairs}
    step = _STEP_ROWS * (2 if single else 1)
    for batch in batches:
        for start in range(0, len(batch[0]), step):
            features = [maps[v](batch[v][start : start + step], single) for v in views]
            sums["n"] += len(features[0])
            for v in views:
                features[v] -= origins[v]
                sums[f"{v}"] += features[v].sum(axis=0, dtype=np.float64)
            for v, w in pairs:
                sums[f"{v}-{w}"] += features[v].T @ features[w]
    return sums


def variates(
    shares: Sequence[Any],
    maps: Sequence[Features],
    ridges: Sequence[float],
    count: int,
    single: bool = False,
) -> tuple[np.ndarray, list[Projection]]:
    """Return the regularised correlations, and each view's map to variates of variance 1.

    ``shares`` are results of `feature_sums`, or their files. Variates that are lost in rounding
    come last, and are 0.
    """
    moments, views = _Moments(shares), range(len(maps))
    factors = [moments.factor(v, maps[v], ridges[v], single) for v in views]

    def whitened(v: int, w: int) -> np.ndarray:
        block = _solve(factors[v], _solve(factors[w], moments.covariance(v, w).T).T)
        return np.asarray(block, np.float32 if single else np.float64)

    if len(maps) == 2:
        values, vectors = _singular(whitened(0, 1), count)
    else:
        blocks = (((v, w), whitened(v, w)) for v, w in combinations(views, 2))
        values, vectors = leading_of_blocks(blocks, [len(each) for each in factors], count)
    directions = [_solve(factors[v], vectors[v].astype(np.float64), trans="T") for v in views]
    factors.clear()

    variances = [moments.variances(v, directions[v]) for v in views]
    usable = (values > _SMALLEST_VALUE * values[0]) & (np.min(variances, axis=0) > 0)
    order, projections = np.argsort(~usable, kind="stable"), []
    for v in views:
        scales = np.divide(1, np.sqrt(variances[v]), out=np.zeros(count), where=usable)
        mean = moments.mean(f"{v}") + origin(maps[v], single)
        learned = {"mean": mean, "directions": (directions[v] * scales)[:, order]}
        projections.append(Projection({**maps[v].arrays, **learned}, single))
    return np.asarray((values.clip(max=1) * usable)[order], np.float64), projections


def leading_of_blocks(
    blocks: Iterable[tuple[tuple[int, int], np.ndarray]], sizes: Sequence[int], count: int
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Given each pair of views' whitened covariance, return mean correlations and directions."""
    bounds = np.cumsum([0, *sizes])
    matrix = np.zeros((bounds[-1], bounds[-1]))
    for (v, w), block in blocks:
        matrix[bounds[v] : bounds[v + 1], bounds[w] : bounds[w + 1]] = block
    top = len(matrix) - count, len(matrix) - 1
    values, vectors = linalg.eigh(matrix.T, subset_by_index=top, overwrite_a=True)
    return values[::-1] / (len(sizes) - 1), np.split(vectors[:, ::-1], bounds[1:-1])


def _singular(whitened: np.ndarray, count: int) -> tuple[np.ndarray, list[np.ndarray]]:
    top = len(whitened) - count, len(whitened) - 1
    left = linalg.eigh((whitened @ whitened.T).T, subset_by_index=top, overwrite_a=True)[1]
    # A second, small SVD restores the accuracy that squaring took from the small values.
    right, values, rotation = np.linalg.svd(whitened.T @ left, full_matrices=False)
    return values, [left @ rotation.T, right]


def origin(features: Features, single: bool) -> np.ndarray:
    if not single:
        return np.zeros(features.widths[-1])
    arrays = {name: features.arrays[name] for name in ("landmarks", "bandwidth")}
    return np.asarray(Features(arrays)(arrays["landmarks"][:128]).mean(axis=0), np.float32)


@dataclass(frozen=True)
class _Moments:
    shares: Sequence[Any]

    def mean(self, name: str) -> np.ndarray:
        total = self.shares[0][name].copy()
        for share in self.shares[1:]:
            total += share[name]
        total /= sum(share["n"] for share in self.shares)
        return np.asarray(total)

    def covariance(self, v: int, w: int) -> np.ndarray:
        matrix = self.mean(f"{v}-{w}")
        matrix -= np.outer(self.mean(f"{v}"), self.mean(f"{w}"))
        return matrix

    def variances(self, v: int, directions: np.ndarray) -> np.ndarray:
        """Return the variance along each direction, or 0 where it is lost in rounding."""
        covariance = self.covariance(v, v)
        variances = np.einsum("ij,ij->j", directions, covariance @ directions)
        size = covariance.trace() + np.square(self.mean(f"{v}")).sum()
        lost = _ROUNDING * size * np.square(directions).sum(axis=0)
        return np.where(variances > lost, variances, 0)

    def factor(self, v: int, features: Features, ridge: float, single: bool) -> np.ndarray:
        """Return the lower Cholesky factor of the view's regularised covariance."""
        matrix = self.covariance(v, v)
        spread = matrix.trace()
        penalty = features.penalty()
        penalty *= ridge
        matrix += penalty
        del penalty
        size = matrix.trace() + np.square(self.mean(f"{v}")).sum()
        jitter = _JITTER * size + single * _SINGLE_JITTER * spread / len(matrix) + 1e-300
        while True:
            matrix[np.diag_indices_from(matrix)] += jitter
            try:
                return np.asarray(linalg.cholesky(matrix.T, lower=True, check_finite=False))
            except linalg.LinAlgError:  # Rounding has made a direction's variance negative.
                jitter *= 10
