"""Ridge CCA of any number of views, from their covariances.

With more than two views it is the generalised CCA that maximises the sum of the correlations.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import combinations, pairwise

import numpy as np
from scipy import linalg

from ncca_scale.reduce.moments import Moments

_SPACE_RIDGE = 1e-3
_HIGHEST_CORRELATION = 0.99
_DEPENDENT = 1e-10

Whitener = Callable[[np.ndarray, bool], np.ndarray]
"""Multiplies by W, or if asked by Wᵀ, where Wᵀ (covariance + ridge) W is the identity."""


def canonical(
    covariance: Callable[[int, int], np.ndarray],
    whiteners: Sequence[Whitener],
    count: int,
    dtype: type = np.float64,
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return up to ``count`` mean correlations, and each view's directions.

    ``covariance(v, w)`` is that between two views. The small eigenproblem is solved in ``dtype``.
    """

    def whitened(v: int, w: int) -> np.ndarray:
        return np.asarray(whiteners[v](whiteners[w](covariance(v, w).T, True).T, True), dtype)

    if len(whiteners) == 2:
        values, vectors = _singular(whitened(0, 1), count)
    else:
        values, vectors = _eigen(whitened, len(whiteners), count)
    return values, [w(v.astype(np.float64), False) for w, v in zip(whiteners, vectors, strict=True)]


def ridge_cca(
    covariance: np.ndarray,
    sizes: Sequence[int],
    penalties: Sequence[np.ndarray | float],
    count: int,
    dependent: float = _DEPENDENT,
) -> tuple[np.ndarray, list[np.ndarray]]:
    """`canonical`, given the covariance of the views side by side. See `whitener` for the rest."""
    parts = side_by_side(sizes)
    own = zip(parts, penalties, strict=True)
    matrices = [whitener(covariance[part, part], penalty, dependent) for part, penalty in own]
    whiteners = [partial(_times, matrix) for matrix in matrices]
    return canonical(lambda v, w: covariance[parts[v], parts[w]], whiteners, count)


def whitener(
    covariance: np.ndarray, penalty: np.ndarray | float, dependent: float = _DEPENDENT
) -> np.ndarray:
    """Return W with ``Wᵀ (covariance + penalty) W = I``, without null directions.

    A number as ``penalty`` stands for that share of the mean variance, in every direction.
    """
    if np.ndim(penalty) == 0:
        penalty = penalty * covariance.diagonal().mean() * np.eye(len(covariance))
    covariance = covariance + penalty
    scales = 1 / np.sqrt(covariance.diagonal().clip(1e-150))
    values, vectors = np.linalg.eigh(covariance * np.outer(scales, scales))
    real = values > dependent * values[-1]
    return np.asarray(scales[:, None] * vectors[:, real] / np.sqrt(values[real]))


def inverse_root(covariance: np.ndarray, least: float) -> np.ndarray:
    """Return the symmetric whitener, without directions whose variance is at most ``least``."""
    values, vectors = np.linalg.eigh(covariance)
    real = values > max(least, 0)
    return np.asarray(vectors[:, real] / np.sqrt(values[real]) @ vectors[:, real].T)


def side_by_side(sizes: Sequence[int]) -> list[slice]:
    return [slice(*span) for span in pairwise(np.cumsum([0, *sizes]).tolist())]


def variances_along(directions: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    return np.asarray(np.einsum("ij,ij->j", directions, covariance @ directions))


def shared_space(
    joint: Moments, dims: Sequence[int], fewest: int, power: float
) -> list[np.ndarray]:
    """Return each view's map to its canonical variates, times ``(ρ / √(1 - ρ²)) ** power``."""
    covariance, ridges = joint.covariance, [max(_SPACE_RIDGE, d / joint.count) for d in dims]
    values, weights = ridge_cca(covariance, dims, ridges, min(dims))
    # Whitening makes directions of pure noise as long as real ones, so those are left out.
    by_chance = np.sqrt(dims).sum() / np.sqrt(joint.count)
    rho = values[: max(int((values > by_chance).sum()), fewest)].clip(1e-6, _HIGHEST_CORRELATION)
    maps = [each[:, : len(rho)] * (rho / np.sqrt(1 - rho**2)) ** power for each in weights]
    own = zip(maps, side_by_side(dims), strict=True)
    return [m / np.sqrt(variances_along(m, covariance[part, part]).sum()) for m, part in own]


def paired_correlations(embeddings: Moments, n_views: int = 2) -> np.ndarray:
    """Given embeddings side by side, return each component's mean correlation between two.

    A constant one gives 0.
    """
    count, spreads = len(embeddings.mean) // n_views, np.sqrt(embeddings.variance)
    inverse = np.divide(1, spreads, out=np.zeros_like(spreads), where=spreads > 0)
    blocks = (embeddings.covariance * inverse * inverse[:, None]).reshape(
        n_views, count, n_views, -1
    )
    return np.asarray(np.einsum("uivi->uvi", blocks)[np.triu_indices(n_views, 1)].mean(axis=0))


def emphasis(values: np.ndarray) -> np.ndarray:
    """Return each variate's signal-to-noise ratio, bounded where a correlation nears 1."""
    return np.asarray(values / np.sqrt(1.05 - values**2))


def _times(matrix: np.ndarray, operand: np.ndarray, transposed: bool) -> np.ndarray:
    return np.asarray((matrix.T if transposed else matrix) @ operand)


def _singular(whitened: np.ndarray, count: int) -> tuple[np.ndarray, list[np.ndarray]]:
    if 2 * count >= min(whitened.shape):
        left, values, right = np.linalg.svd(whitened, full_matrices=False)
        return values[:count], [left[:, :count], right[:count].T]
    top = len(whitened) - count, len(whitened) - 1
    left = linalg.eigh((whitened @ whitened.T).T, subset_by_index=top, overwrite_a=True)[1]
    # A second, small SVD restores the accuracy that squaring took from the small values.
    right, values, rotation = np.linalg.svd(whitened.T @ left, full_matrices=False)
    return values, [left @ rotation.T, right]


def _eigen(
    whitened: Callable[[int, int], np.ndarray], n_views: int, count: int
) -> tuple[np.ndarray, list[np.ndarray]]:
    blocks = {(0, w): whitened(0, w) for w in range(1, n_views)}
    sizes = [len(blocks[0, 1]), *(block.shape[1] for block in blocks.values())]
    parts, matrix = side_by_side(sizes), np.zeros((sum(sizes), sum(sizes)))
    for v, w in combinations(range(n_views), 2):
        matrix[parts[v], parts[w]] = whitened(v, w) if v else blocks.pop((v, w))
    top = len(matrix) - min(count, *sizes), len(matrix) - 1
    values, vectors = linalg.eigh(matrix.T, subset_by_index=top, overwrite_a=True)
    return values[::-1] / (n_views - 1), [vectors[part, ::-1] for part in parts]
