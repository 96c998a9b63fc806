"""A distance for kernel CCA in which what the views share counts, and private noise does not.

Each round fits a small kernel CCA, and stretches each view along its variates' gradients: the
average gradient outer product of Radhakrishnan, Beaglehole, Pandit and Belkin (2024).
"""

from collections.abc import Sequence

import numpy as np

from ncca_scale.methods.cca import emphasis
from ncca_scale.methods.kernel_cca import feature_sums, variates
from ncca_scale.stages.features import Nystrom, Projection
from ncca_scale.views.batching import pieces

MOST_LANDMARKS = 800
_BANDWIDTH = 1.2
_RIDGE_ROWS = 0.1
_GRADIENTS, _GRADIENTS_OF_A_ROW = 12_000, 12


def unit_metric(rows: np.ndarray, metric: np.ndarray) -> np.ndarray:
    """Scale a metric so that the median row has length 1. Outliers would inflate the mean."""
    measured = rows @ metric
    lengths = np.linalg.norm(measured - np.median(measured, axis=0), axis=1)
    return np.asarray(metric / (np.median(lengths[lengths > 0]) if lengths.any() else 1))


def refined(
    views: Sequence[np.ndarray], metrics: Sequence[np.ndarray], count: int, seed: int
) -> list[np.ndarray]:
    """Return the next round's metrics, from paired rows in random order."""
    n_rows = len(views[0])
    rank = min(n_rows, MOST_LANDMARKS, max(200, 2 * count, n_rows // 8))
    maps = [Nystrom.at(v[:rank], _BANDWIDTH, m) for v, m in zip(views, metrics, strict=True)]
    sums, ridges = (
        feature_sums(maps, [views], use_float32=True),
        [_RIDGE_ROWS / n_rows] * len(views),
    )
    values, projections = variates([sums], maps, ridges, min(count, rank), use_float32=True)
    if not values.any():
        return list(metrics)
    weights, result = np.diag(emphasis(values)), []
    for rows, projection in zip(views, projections, strict=True):
        squares, axes = np.linalg.eigh(gradient_products(rows, projection.then(weights), seed))
        result.append(unit_metric(rows, axes * np.sqrt(squares.clip(0))))
    return result


def gradient_products(rows: np.ndarray, projection: Projection, seed: int) -> np.ndarray:
    """Estimate the mean over rows of ``Jᵀ J``, with J the projection's Jacobian.

    Each row takes the gradient of one sum of the variates, with random signs, which has that mean.
    """
    features, directions, rng = (
        projection.features,
        projection.directions,
        np.random.default_rng(seed),
    )
    assert isinstance(features, Nystrom)
    total = np.zeros((rows.shape[1], rows.shape[1]))
    count = min(_GRADIENTS, _GRADIENTS_OF_A_ROW * len(rows))
    for part in pieces(rows[np.arange(count) % len(rows)], 1024):
        terms = rng.choice([-1.0, 1.0], (len(part), directions.shape[1])) @ directions.T
        terms *= features(part, use_float32=True)
        slopes = terms @ features.landmarks - terms.sum(axis=1)[:, None] * features.measured(part)
        total += slopes.T @ slopes
    metric = features.metric / features.bandwidth[0] ** 2
    return np.asarray(metric @ total @ metric.T / count)
