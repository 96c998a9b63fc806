"""Ridge CCA on all the columns of wide views, by products with their rows. No D×D matrix is formed.

It is LOBPCG (Knyazev, 2001) with a diagonal preconditioner. Each step solves a small CCA among
each view's directions, their residuals, and their last change.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ncca_scale.methods.cca import ridge_cca, side_by_side, variances_along

_MOST_STEPS = 150
_TOLERANCE = 3e-4  # The gain in the leading values' sum over _PATIENCE steps, as a share of it.
_PATIENCE = 3
_DEPENDENT = 1e-5  # Products are float32.

Matrices = Sequence[np.ndarray]


class Products(Protocol):
    """Passes over the centred rows X of all views. Each view has a matrix of directions."""

    def covariance(self, directions: Matrices) -> np.ndarray:
        """Return that of the views' ``X @ directions``, side by side."""

    def residuals(self, directions: Matrices, values: np.ndarray) -> list[np.ndarray]:
        """Return ``Xᵀ (mean of the other views' scores - values · own scores) / N``."""


@dataclass(frozen=True)
class WideSolution:
    """The regularised correlations, and directions that give variates of variance 1."""

    values: np.ndarray
    directions: list[np.ndarray]
    converged: bool


def wide_cca(
    rows: Products, variances: Matrices, ridges: Sequence[float], count: int, needed: int, seed: int
) -> WideSolution:
    """Return up to ``count`` variates, of which the first ``needed`` have converged."""
    rng, views = np.random.default_rng(seed), range(len(variances))
    steps = [
        ((v > 0) / (v + r))[:, None].astype("f4") for v, r in zip(variances, ridges, strict=True)
    ]
    spans = [np.sqrt(step) * rng.standard_normal((len(step), count), "f4") for step in steps]
    history: list[float] = []
    while True:
        values, mixtures, spreads = _best_in(spans, rows.covariance(spans), ridges, count)
        directions = [spans[v] @ mixtures[v] for v in views]
        history.append(float(values[:needed].sum()))
        gain = history[-1] - history[-1 - _PATIENCE] if len(history) > _PATIENCE else np.inf
        if (converged := gain <= _TOLERANCE * history[-1]) or len(history) >= _MOST_STEPS:
            unit = [directions[v] / np.sqrt(spreads[v].clip(1e-30)) for v in views]
            return WideSolution(values.clip(0, 1), unit, bool(converged))
        residuals, count = rows.residuals(directions, values), len(values)
        for v in views:
            residuals[v] -= directions[v] * (ridges[v] * values).astype("f4")
            change = [spans[v][:, count:] @ mixtures[v][count:]] if len(history) > 1 else []
            spans[v] = np.hstack([directions[v], steps[v] * residuals[v], *change])


def _best_in(
    spans: Matrices, covariance: np.ndarray, ridges: Sequence[float], count: int
) -> tuple[np.ndarray, list[np.ndarray], list[np.ndarray]]:
    """Return the best correlations within the spans, their mixtures, and those's variances."""
    sizes = [span.shape[1] for span in spans]
    penalties = [ridge * (span.T @ span) for ridge, span in zip(ridges, spans, strict=True)]
    values, mixtures = ridge_cca(covariance, sizes, penalties, count, _DEPENDENT)
    own = zip(mixtures, side_by_side(sizes), strict=True)
    spreads = [variances_along(mixture, covariance[part, part]) for mixture, part in own]
    return values, [each.astype("f4") for each in mixtures], spreads
