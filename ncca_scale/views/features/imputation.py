"""Each gap as its expected value given the rest of its row, under a Gaussian of low rank."""

from typing import NamedTuple

import numpy as np

from ncca_scale.partition import group_by
from ncca_scale.views.table import PIECE_BYTES, Rows

_RANK = 256
_ROUNDS = 3
_NOISES = (1.0, 0.3, 0.1, 0.03, 0.01, 0.003, 0.001)  # As shares of a column's variance.
_TRIAL_ROWS = 300


class Imputer(NamedTuple):
    """Standardised rows have a precision matrix proportional to ``I - factors @ factors.T``.

    Factors that are zero give each gap its column's mean.
    """

    mean: np.ndarray
    scale: np.ndarray
    factors: np.ndarray

    @classmethod
    def of_means(cls, mean: np.ndarray) -> "Imputer":
        return cls(mean, np.ones(len(mean)), np.zeros((len(mean), 1)))

    @classmethod
    def learned(cls, mean: np.ndarray, sample: np.ndarray) -> "Imputer":
        """Alternate between filling ``sample`` and refitting. Held-out cells choose the noise."""
        z, gaps = sample - mean, np.isnan(sample)
        z[gaps] = 0
        scale = np.sqrt(np.square(z).sum(axis=0) / np.maximum(1, (~gaps).sum(axis=0)))
        scale[scale == 0] = 1
        z /= scale
        random = np.random.default_rng(0)
        trial = random.permutation(len(z)) < min(_TRIAL_ROWS, len(z) // 5)
        hidden = (random.random(z[trial].shape) < 0.1) & ~gaps[trial]
        factors = np.zeros((len(mean), 1))
        if not hidden.any():
            return cls(mean, scale, factors)

        def error(factors: np.ndarray) -> float:
            guess = _filled(z[trial], gaps[trial] | hidden, factors)
            return float(np.square((guess - z[trial])[hidden]).sum())

        for last in np.arange(_ROUNDS if gaps.any() else 1)[::-1] == 0:
            variances, axes = _principal(z[~trial])
            trials = (axes * np.sqrt(variances / (variances + noise)) for noise in _NOISES)
            factors = min([factors, *trials], key=error)
            if not last:
                z = _filled(z, gaps, factors)
        return cls(mean, scale, np.ascontiguousarray(factors))

    def fill(self, rows: Rows) -> Rows:
        """Return ``rows`` without NaN. In sparse rows, a gap gets its column's mean."""
        if not isinstance(rows, np.ndarray):
            rows = rows.copy()
            gaps = np.isnan(rows.data)
            rows.data[gaps] = self.mean[rows.indices[gaps]]
            return rows
        incomplete = np.flatnonzero(np.isnan(rows).any(axis=1))
        rows = rows.copy() if len(incomplete) else rows
        step = max(1, PIECE_BYTES // (8 * rows.shape[1]))
        for first in range(0, len(incomplete), step):
            part = rows[incomplete[first : first + step]]
            z = _filled((part - self.mean) / self.scale, np.isnan(part), self.factors)
            part = np.where(np.isnan(part), z * self.scale + self.mean, part)
            rows[incomplete[first : first + step]] = part
        return rows


def _principal(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the leading variances and their axes, through the smaller Gram matrix."""
    wide = z.shape[1] > len(z)
    values, vectors = np.linalg.eigh(z @ z.T if wide else z.T @ z)
    values, vectors = np.maximum(values[-_RANK:], 1e-9), vectors[:, -_RANK:]
    return values / len(z), z.T @ vectors / np.sqrt(values) if wide else vectors


def _filled(z: np.ndarray, gaps: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """With B the factors' rows at a row's gaps, these are ``(I - B B')⁻¹ B factors' z``."""
    z, rank = np.where(gaps, 0, z), factors.shape[1]
    scores = (z @ factors)[:, :, None]
    counts, which = np.unique(gaps.sum(axis=1), return_inverse=True)
    for group, alike in group_by(which):
        count = int(counts[group])
        if count == 0:
            continue
        for rows in np.array_split(alike, min(len(alike), 1 + len(alike) * count * rank // 2**19)):
            columns = np.nonzero(gaps[rows])[1].reshape(-1, count)
            b = factors[columns]
            if count <= rank:
                values = np.linalg.solve(np.eye(count) - b @ b.mT, b @ scores[rows])
            else:
                values = b @ np.linalg.solve(np.eye(rank) - b.mT @ b, scores[rows])
            z[rows[:, None], columns] = values[:, :, 0]
    return z
