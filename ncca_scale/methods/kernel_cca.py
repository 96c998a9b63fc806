"""Ridge CCA between feature maps, from sums that any number of tasks gather."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations_with_replacement, pairwise
from typing import Any

import numpy as np
from scipy import linalg

from ncca_scale.methods.cca import canonical, variances_along
from ncca_scale.stages.base import NamedArrays
from ncca_scale.stages.features import Features, Nystrom, Projection

_STEP_ROWS = 1024
# Added to the diagonal, as a share of the trace: repeated landmarks make the ridge singular.
_JITTER = 1e-13
_SINGLE_JITTER = 3e-6  # Of the diagonal's mean, where the products were float32.
_ROUNDING = 1e-15
_SMALLEST_VALUE = 1e-7


def task_bytes(sizes: Sequence[Sequence[int]]) -> int:
    """Return the most that a task holds, given each map's widths from its input to its output."""
    ranks = [widths[-1] for widths in sizes]
    products = sum(p * q for p, q in combinations_with_replacement(ranks, 2))
    solving = 2 * max(ranks) ** 2 if len(ranks) == 2 else sum(ranks) ** 2
    maps = sum(a * b for widths in sizes for a, b in pairwise(widths))
    return 8 * (products + solving + 2 * maps + 2 * _STEP_ROWS * sum(map(max, sizes)))


def feature_sums(
    maps: Sequence[Features], batches: Iterable[Sequence[np.ndarray]], use_float32: bool = False
) -> NamedArrays:
    """Return the count, sums and products of the features of paired batches of rows.

    ``use_float32`` is for affinities: products in float32, about an origin near their mean.
    """
    ranks, views = [each.widths[-1] for each in maps], range(len(maps))
    origins = [origin(each, use_float32) for each in maps]
    pairs = list(combinations_with_replacement(views, 2))
    sums: dict[str, np.ndarray] = {f"{v}": np.zeros(ranks[v]) for v in views}
    sums["n"] = np.zeros(())
    sums |= {f"{v}-{w}": np.zeros((ranks[v], ranks[w])) for v, w in pairs}
    step = _STEP_ROWS * (2 if use_float32 else 1)
    dtype = np.float32 if use_float32 else np.float64
    for batch in batches:
        for start in range(0, len(batch[0]), step):
            features = [maps[v](batch[v][start : start + step], use_float32) for v in views]
            features = [each.astype(dtype, copy=False) for each in features]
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
    use_float32: bool = False,
) -> tuple[np.ndarray, list[Projection]]:
    """Return the regularised correlations, and each view's map to variates of variance 1.

    ``shares`` are results of `feature_sums`, or their files. Variates that are lost in rounding
    come last, and are 0.
    """
    moments, views = _Moments(shares), range(len(maps))
    whiteners = [partial(_solve, moments.factor(v, maps[v], ridges[v], use_float32)) for v in views]
    dtype = np.float32 if use_float32 else np.float64
    values, directions = canonical(moments.covariance, whiteners, count, dtype)
    whiteners.clear()

    variances = [moments.variances(v, directions[v]) for v in views]
    usable = (values > _SMALLEST_VALUE * values[0]) & (np.min(variances, axis=0) > 0)
    order, projections = np.argsort(~usable, kind="stable"), []
    for v in views:
        scales = np.divide(1, np.sqrt(variances[v]), out=np.zeros(len(values)), where=usable)
        mean = moments.mean(f"{v}") + origin(maps[v], use_float32)
        own = (directions[v] * scales)[:, order]
        projections.append(Projection(maps[v], mean, own, use_float32))
    return np.asarray((values.clip(max=1) * usable)[order], np.float64), projections


def origin(features: Features, use_float32: bool) -> np.ndarray:
    if not (use_float32 and isinstance(features, Nystrom)):
        return np.zeros(features.widths[-1])
    return np.asarray(features.kernel(features.landmarks[:128]).mean(axis=0), np.float32)


def _solve(factor: np.ndarray, operand: np.ndarray, transposed: bool) -> np.ndarray:
    """The `Whitener` of a lower Cholesky factor."""
    how: dict[str, Any] = {"lower": True, "overwrite_b": True, "check_finite": False}
    return np.asarray(linalg.solve_triangular(factor, operand, int(not transposed), **how))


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
        variances = variances_along(directions, covariance)
        size = covariance.trace() + np.square(self.mean(f"{v}")).sum()
        lost = _ROUNDING * size * np.square(directions).sum(axis=0)
        return np.where(variances > lost, variances, 0)

    def factor(self, v: int, features: Features, ridge: float, use_float32: bool) -> np.ndarray:
        """Return the lower Cholesky factor of the view's regularised covariance."""
        matrix = self.covariance(v, v)
        spread = matrix.trace()
        penalty = features.penalty()
        penalty *= ridge
        matrix += penalty
        del penalty
        size = matrix.trace() + np.square(self.mean(f"{v}")).sum()
        jitter = _JITTER * size + use_float32 * _SINGLE_JITTER * spread / len(matrix) + 1e-300
        while True:
            matrix[np.diag_indices_from(matrix)] += jitter
            try:
                return np.asarray(linalg.cholesky(matrix.T, lower=True, check_finite=False))
            except linalg.LinAlgError:  # Rounding has made a direction's variance negative.
                jitter *= 10
