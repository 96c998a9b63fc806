"""The conventions, written out with dense float64 matrices and nothing from the package."""

import numpy as np
from scipy.spatial.distance import cdist


def curved_pairs(n, seed=0, noise=0.15):
    """Two views of a point on a square."""
    rng = np.random.default_rng(seed)
    s, t = rng.uniform(-1, 1, (2, n))
    X = np.column_stack([np.sin(2 * s), np.cos(2 * s), 0.8 * t, s * t])
    Y = np.column_stack([s**3 + s, np.tanh(t), t**2])
    return X + noise * rng.standard_normal(X.shape), Y + noise * rng.standard_normal(Y.shape)


def reducer(X, dims=100):
    mean = X.mean(axis=0)
    basis = np.linalg.svd(X - mean, full_matrices=False)[2][:dims].T
    scale = np.sqrt(np.square((X - mean) @ basis).sum(axis=1).mean())
    return lambda rows: (rows - mean) @ basis / scale


def weights(queries, rows, k, h):
    squared = cdist(queries, rows, "sqeuclidean")
    last = np.sort(squared, axis=1)[:, [k - 1]]
    scale = last if h == "adaptive" else 2 * h**2
    matrix = np.exp((squared.min(axis=1, keepdims=True) - squared) / scale) * (squared <= last)
    return matrix / matrix.sum(axis=1, keepdims=True)


class DenseNCCA:
    def __init__(
        self, X, Y, rank, k=(20, 20), h=(0.5, 0.5), balance=True, more_x=None, more_y=None
    ):
        self.k, self.h, self.balance = k, h, balance
        self.reducers = reducer(X), reducer(Y)
        self.rows = self.reducers[0](X), self.reducers[1](Y)
        self.A = self.weights(X if more_x is None else np.vstack([X, more_x]), 0)
        self.B = self.weights(Y if more_y is None else np.vstack([Y, more_y]), 1)
        S = self.A @ self.B.T
        m, n = S.shape
        self.r, self.c = np.ones(m), np.ones(n)
        for _ in range(500 * balance):
            self.r = 1 / (S @ self.c)
            self.c = (m / n) / (self.r @ S)
        self.S = self.r[:, None] * S * self.c * np.sqrt(n / m) ** balance
        u, values, vt = np.linalg.svd(self.S - balance / np.sqrt(m * n), full_matrices=False)
        kept = slice(0, rank) if balance else slice(1, rank + 1)
        self.values, self.F, self.G = values[kept], np.sqrt(m) * u[:, kept], np.sqrt(n) * vt[kept].T

    def weights(self, rows, side):
        return weights(self.reducers[side](rows), self.rows[side], self.k[side], self.h[side])

    def transform(self, rows, side):
        other, scale, embedding = (self.A, self.r, self.F) if side else (self.B, self.c, self.G)
        joint = self.weights(rows, side) @ other.T * scale
        divisor = joint.sum(axis=1, keepdims=True) if self.balance else 1
        return joint @ embedding / (self.values * divisor)


def assert_same_columns(found, expected, tolerance):
    """Equal up to each column's sign, in root-mean-square error."""
    found = np.asarray(found) * np.sign((np.asarray(found) * expected).sum(axis=0))
    errors = np.sqrt(np.square(found - expected).mean(axis=0))
    assert errors.max() < tolerance, errors


def in_blocks(estimator, rows):
    estimator._block_rows = rows
    return estimator
