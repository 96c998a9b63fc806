"""The principal axes of a covariance matrix, without those that are only rounding."""

import numpy as np
from scipy.linalg import lapack

_GRADED = 1e-8  # Below this ratio of two columns' variances, eigh blurs the smaller.


def principal_axes(covariance: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray]:
    """Return descending variances and their axes. ``noise`` is the entries' relative error."""
    variances = covariance.diagonal()
    varying = np.flatnonzero(variances > 0)
    if noise > _GRADED or variances[varying].min() > _GRADED * variances.max():
        return without_rounding(*np.linalg.eigh(covariance), variances, noise)
    # The correlations give the rank, and Jacobi's SVD keeps each column's own precision.
    spreads = np.sqrt(variances[varying])
    correlations = covariance[np.ix_(varying, varying)] / np.outer(spreads, spreads)
    values, vectors = without_rounding(*np.linalg.eigh(correlations), np.ones(len(spreads)), noise)
    factor = spreads[:, None] * vectors * np.sqrt(values)
    roots, own, _, scale, _, _ = lapack.dgejsv(factor, joba=2, jobu=0, jobv=3, jobr=0, jobp=1)
    axes = np.zeros((len(variances), len(values)))
    axes[varying] = own
    return np.square(roots * scale[0] / scale[1]), axes


def without_rounding(
    values: np.ndarray, vectors: np.ndarray, variances: np.ndarray, noise: float
) -> tuple[np.ndarray, np.ndarray]:
    """Given ascending eigenvalues and the columns' variances, return the real ones, descending."""
    values, vectors = values[::-1], vectors[:, ::-1]
    # Rounding in a direction is relative to the variances of the columns that it mixes.
    real = values > np.maximum(noise * (variances @ vectors**2), 1e-15 * len(vectors) * values[0])
    return values[real], vectors[:, real]
