"""Partially linear CCA: linear CCA between a view and its Nadaraya-Watson prediction."""

import numpy as np

from ncca_scale.linalg.panel import Tall, width
from ncca_scale.methods.cca import whitener
from ncca_scale.neighbors.affinity import Affinity
from ncca_scale.neighbors.extension import Extension, regression
from ncca_scale.reduce.moments import moments

SMALLEST_VALUE = 1e-6


def plcca(
    x: Tall, weights: Affinity, rank: int, ridge: float, strip_width: int
) -> tuple[np.ndarray, np.ndarray, Extension]:
    """Return the correlations, the linear view's map W, and g. ``weights`` are the other view's."""
    starts = range(0, width(x), strip_width)
    job, strips = weights.job, (x.columns(at, at + strip_width) for at in starts)
    predicted = moments(job, *(weights.matrix.times(job, strip) for strip in strips))
    whiten = whitener(moments(job, x).covariance, ridge)
    squares, directions = np.linalg.eigh(whiten.T @ predicted.covariance @ whiten)
    values, w = np.sqrt(squares[::-1][:rank].clip(0)), whiten @ directions[:, ::-1][:, :rank]
    g = regression(weights, (x - predicted.mean) @ w / (values * (values > SMALLEST_VALUE)))
    return values, w, g
