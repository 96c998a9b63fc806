"""Partially linear CCA: linear CCA between a view and its Nadaraya-Watson prediction."""

import numpy as np

from ncca_scale.linalg.panel import Tall, width
from ncca_scale.methods.affinity import Affinity
from ncca_scale.methods.cca import whitener
from ncca_scale.methods.extension import Extension, regression
from ncca_scale.reduce.moments import Moments, moments
from ncca_scale.runtime.job import stage
from ncca_scale.runtime.plan import panel_width

SMALLEST_VALUE = 1e-6


def plcca(
    x: Tall, weights: Affinity, rank: int, ridge: float
) -> tuple[np.ndarray, np.ndarray, Extension]:
    """Return the correlations, the linear view's map W, and g. ``weights`` are the other view's."""
    own, predicted = _moments(x, weights, panel_width(rank))
    whiten = whitener(own.covariance, ridge)
    squares, directions = np.linalg.eigh(whiten.T @ predicted.covariance @ whiten)
    values, w = np.sqrt(squares[::-1][:rank].clip(0)), whiten @ directions[:, ::-1][:, :rank]
    g = regression(weights, (x - predicted.mean) @ w / (values * (values > SMALLEST_VALUE)))
    return values, w, g


@stage("svd")
def _moments(x: Tall, weights: Affinity, step: int) -> tuple[Moments, Moments]:
    """Of X, and of its prediction from Y, which is made in strips as narrow as an SVD's panels."""
    strips = [weights.matrix @ x.columns(at, at + step) for at in range(0, width(x), step)]
    return moments(x), moments(*strips)
