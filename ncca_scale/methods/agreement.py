"""How well views' embeddings agree on rows that did not shape them."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from ncca_scale.methods.cca import inverse_root

# Embeddings are float32, so a direction with less of the variance than this is rounding.
_ROUNDING = 1e-10
_STRETCHES = 40


@dataclass(frozen=True)
class Agreement:
    """Means over the pairs of views.

    Attributes
    ----------
    correlations : each component's own.
    total : their sum, once each side is decorrelated, so that a repeated component counts once.
    errors : what each of some stretches of the rows adds to ``total``'s sampling error.
    """

    correlations: np.ndarray
    total: float
    errors: np.ndarray

    def lead_over(self, other: "Agreement") -> tuple[float, float]:
        """Return the difference of two totals on the same rows, and its standard error."""
        return self.total - other.total, float(np.linalg.norm(self.errors - other.errors))


def agreement(embeddings: Sequence[np.ndarray]) -> Agreement:
    n_rows = len(embeddings[0])
    plain = combinations(map(_standardized, embeddings), 2)
    correlations = np.mean([(f * g).mean(axis=0) for f, g in plain], axis=0)
    totals, influences = [], []
    for f, g in combinations(map(decorrelated, embeddings), 2):
        cross = (f.T @ g + g.T @ f) / (2 * n_rows)
        totals.append(cross.trace())
        influences.append((f * g - (f @ cross * f + g @ cross * g) / 2).sum(axis=1))
    influence = np.mean(influences, axis=0)
    # Neighbouring rows may be near copies, so they are summed in stretches.
    starts = np.linspace(0, n_rows, min(_STRETCHES, n_rows), endpoint=False).astype(int)
    errors = np.add.reduceat(influence - influence.mean(), starts) / n_rows
    return Agreement(correlations, float(np.mean(totals)), errors)


def decorrelated(rows: np.ndarray) -> np.ndarray:
    """Return centred rows times the inverse square root of their covariance."""
    centred = _centred(rows)
    covariance = centred.T @ centred / len(rows)
    return np.asarray(centred @ inverse_root(covariance, _ROUNDING * covariance.trace()))


def _centred(rows: np.ndarray) -> np.ndarray:
    shifted = rows.astype(np.float64) - rows[0]  # So that a constant column is exactly 0.
    return np.asarray(shifted - shifted.mean(axis=0))


def _standardized(rows: np.ndarray) -> np.ndarray:
    centred = _centred(rows)
    return np.asarray(centred / np.maximum(centred.std(axis=0), 1e-300))
