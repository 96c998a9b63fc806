"""Linear CCA from streamed covariances, and the search space that it gives NCCA."""

from collections.abc import Sequence

import numpy as np

from ncca_scale.linalg.panel import Tall, width
from ncca_scale.reduce.moments import Moments, moments

_SPACE_RIDGE = 1e-3
_HIGHEST_CORRELATION = 0.99


def cca(x: Tall, y: Tall, ridges: Sequence[float]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the correlations, and each view's weights."""
    return canonical(moments(x, y).covariance, width(x), ridges)


def whitener(covariance: np.ndarray, ridge: float) -> np.ndarray:
    """Return W with ``Wᵀ (C + ridge · mean variance · I) W = I``, without null directions."""
    covariance = covariance + ridge * covariance.diagonal().mean() * np.eye(len(covariance))
    scales = 1 / np.sqrt(covariance.diagonal())
    values, vectors = np.linalg.eigh(covariance * np.outer(scales, scales))
    real = values > 1e-10 * values[-1]
    return np.asarray(scales[:, None] * vectors[:, real] / np.sqrt(values[real]))


def canonical(
    covariance: np.ndarray, split: int, ridges: Sequence[float]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the correlations and each view's weights; view x is the first ``split`` columns."""
    x, y = slice(split), slice(split, None)
    left, right = whitener(covariance[x, x], ridges[0]), whitener(covariance[y, y], ridges[1])
    u, values, vt = np.linalg.svd(left.T @ covariance[x, y] @ right, full_matrices=False)
    return values.clip(max=1), left @ u, right @ vt.T


def shared_space(x: Tall, y: Tall, fewest: int, power: float) -> list[np.ndarray]:
    """Return each view's map to its canonical variates, times ``(ρ / √(1 - ρ²)) ** power``."""
    n_rows, dims = x.partition.n_rows, (width(x), width(y))
    covariance = moments(x, y).covariance
    values, *weights = canonical(covariance, dims[0], [max(_SPACE_RIDGE, d / n_rows) for d in dims])
    # Whitening makes directions of pure noise as long as real ones, so those are left out.
    by_chance = np.sqrt(dims).sum() / np.sqrt(n_rows)
    rho = values[: max(int((values > by_chance).sum()), fewest)].clip(1e-6, _HIGHEST_CORRELATION)
    maps = [each[:, : len(rho)] * (rho / np.sqrt(1 - rho**2)) ** power for each in weights]
    own = covariance[: dims[0], : dims[0]], covariance[dims[0] :, dims[0] :]
    return [m / np.sqrt(np.trace(m.T @ c @ m)) for m, c in zip(maps, own, strict=True)]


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
