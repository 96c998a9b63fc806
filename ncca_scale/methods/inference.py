"""Estimates, intervals and tests of correlations, from embeddings of held-out rows.

Each fold's model learns from the other folds' held-out rows, so the folds are not independent.
Where the views are unrelated, the pooled correlation is a degenerate U-statistic: each pair of rows
counts once in either's fold, and its variance is twice that of independent folds.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.special import ndtri, stdtr, stdtrit

from ncca_scale.methods.agreement import Agreement, agreement

LEVEL = 0.05
_SEQUENCE_SHARE = 0.8  # Of the level, for testing in order. The rest is Bonferroni's.
_LEAST_ERROR = 0.85  # Of normal theory's. An estimate from few rows may be far too small.
# With normal theory's errors, tests at 5% fired in 5.6% of pipelines/calibration's runs (seed 1).
_SKEW = 1.12
_HIGHEST = 1 - 1e-7
_DRAWS = 2000
_WITHIN_A_STRETCH = 0.8  # The share of a series' variance that its stretches' sums show.
# What a refit changes, on Fisher's scale: a little by chance, and for each e-fold of rows at most
# so much as if 1 - correlation fell with their square root.
_REFIT_ERROR, _GAIN_OF_MORE_ROWS = 0.02, 0.25


@dataclass(frozen=True)
class Scored:
    """A fold's held-out ``rows``, and each view's embedding of them."""

    rows: np.ndarray
    embeddings: Sequence[np.ndarray]


Repeats = Sequence[Sequence[Scored]]
"""Each holds disjoint folds, whose components have the same signs."""


@dataclass(frozen=True)
class Dependence:
    """``clusters`` labels rows, given their numbers. Stretches of a series are not quite apart."""

    clusters: Callable[[np.ndarray], np.ndarray]
    is_series: bool = False


@dataclass(frozen=True)
class SelectionBias:
    """What being the best of many adds by chance: to the total, and to a test's statistic."""

    optimism: float = 0.0
    shift: float = 0.0

    @classmethod
    def of(cls, scores: np.ndarray, errors: np.ndarray, share: float) -> "SelectionBias":
        """Simulate the choice. A row of ``errors`` is a candidate's `Agreement.errors`.

        The candidates were scored on a ``share`` of the rows that the winner is measured on.
        """
        signs = np.random.default_rng(0).standard_normal((errors.shape[1], _DRAWS))
        noise, spreads = errors @ signs, np.linalg.norm(errors, axis=1, keepdims=True)
        winners = (scores[:, None] + np.sqrt(2) * noise).argmax(axis=0)
        optimism = np.sqrt(2) * noise[winners, np.arange(_DRAWS)].mean()
        largest = np.quantile((noise / spreads.clip(1e-300)).max(axis=0), 1 - LEVEL)
        shift = np.sqrt(share) * (largest - ndtri(1 - LEVEL))
        return cls(float(max(0, share * optimism)), float(max(0, shift)))


@dataclass(frozen=True)
class Correlations:
    """Each component's mean over the pairs of views, and its standard error on Fisher's scale."""

    values: np.ndarray
    errors: np.ndarray
    dof: float
    null_error: float
    """The first one's, if the views were unrelated."""

    def corrected(self, bias: SelectionBias) -> np.ndarray:
        """Return the values without the optimism, of which a noisier one has more."""
        noise = self.errors * (1 - self.values**2)
        return np.asarray(self.values - bias.optimism * noise / noise.sum().clip(1e-300)).clip(-1)

    def interval(self, trained_share: float, bias: SelectionBias) -> tuple[np.ndarray, np.ndarray]:
        """Return the 95% limits for a model of all the rows, of which a fold's had that share."""
        reach = stdtrit(self.dof, 1 - LEVEL / 2) * np.hypot(self.errors, _REFIT_ERROR)
        gain = -_GAIN_OF_MORE_ROWS * np.log(trained_share) * (3 * self.values).clip(0, 1)
        low, high = fisher(self.corrected(bias)) - reach, fisher(self.values) + reach + gain
        return np.tanh(low), np.tanh(high)

    def p_values(self, bias: SelectionBias) -> np.ndarray:
        """One-sided, each on its own."""
        return np.asarray(stdtr(self.dof, bias.shift - fisher(self.values) / self.errors))

    def chance(self, bias: SelectionBias) -> float:
        """Return the correlation that the first component seldom reaches by chance."""
        level = LEVEL * (_SEQUENCE_SHARE if len(self.values) > 1 else 1)
        return float(np.tanh((stdtrit(self.dof, 1 - level) + bias.shift) * self.null_error))


def fisher(correlations: np.ndarray) -> np.ndarray:
    return np.asarray(np.arctanh(np.clip(correlations, -_HIGHEST, _HIGHEST)))


def estimated(repeats: Repeats, dependence: Dependence) -> Correlations:
    """Return the components' own correlations."""
    return _correlations([_pooled(folds, False) for folds in repeats], repeats, dependence)


def beyond_earlier(repeats: Repeats, dependence: Dependence) -> Correlations:
    """Return those of what each component adds to the earlier ones, with every fold alike."""
    pooled = [[*map(_orthogonal, _pooled(folds, True))] for folds in repeats]
    return _correlations(pooled, repeats, dependence)


def agreement_of(
    folds: Sequence[Scored], clusters: Callable[[np.ndarray], np.ndarray]
) -> Agreement:
    """Return that of the folds' rows together. Its errors keep each cluster's rows side by side."""
    order = np.argsort(clusters(rows_of(folds)), kind="stable")
    return agreement([each[order] for each in _pooled(folds, False)])


def rows_of(folds: Sequence[Scored]) -> np.ndarray:
    return np.concatenate([fold.rows for fold in folds])


def adjusted(p_values: np.ndarray) -> np.ndarray:
    """Bound the chance of any false alarm, by testing in order, with a fallback for a weak one."""
    if len(p_values) == 1:
        return p_values
    in_order = np.maximum.accumulate(p_values) / _SEQUENCE_SHARE
    return np.asarray(
        np.minimum(in_order, p_values * len(p_values) / (1 - _SEQUENCE_SHARE)).clip(max=1)
    )


def effective_count(labels: np.ndarray) -> float:
    """Return how many clusters of one size are worth as much as these (Kish)."""
    sizes = np.unique(labels, return_counts=True)[1].astype(float)
    return float(sizes.sum() ** 2 / np.square(sizes).sum())


def _pooled(folds: Sequence[Scored], standardize: bool) -> list[np.ndarray]:
    """Each fold's model has offsets of its own, which both views share, so each is centred."""

    def prepared(rows: np.ndarray) -> np.ndarray:
        rows = rows.astype(np.float64) - rows[0]
        rows -= rows.mean(axis=0)
        return _unit(rows) if standardize else rows

    views = zip(*(fold.embeddings for fold in folds), strict=True)
    return [np.vstack([*map(prepared, own)]) for own in views]


def _unit(rows: np.ndarray) -> np.ndarray:
    return np.asarray(rows / np.sqrt(np.square(rows).mean(axis=0)).clip(1e-300))


def _orthogonal(rows: np.ndarray) -> np.ndarray:
    """Gram-Schmidt. What is left of a component only in rounding becomes 0."""
    rows = np.asfortranarray(_unit(rows))
    for at in range(1, rows.shape[1]):
        rows[:, at] -= rows[:, :at] @ (rows[:, at] @ rows[:, :at]) / len(rows)
        spread = np.sqrt(np.square(rows[:, at]).mean())
        rows[:, at] *= 1 / spread if spread > 1e-4 else 0
    return rows


def _correlations(
    pooled: Sequence[Sequence[np.ndarray]], repeats: Repeats, dependence: Dependence
) -> Correlations:
    """The error is a sandwich estimate: each row's influence, summed within its cluster."""
    clusters = [dependence.clusters(rows_of(folds)) for folds in repeats]
    labels, width = np.unique(np.concatenate(clusters)), pooled[0][0].shape[1]
    values, design_effects, sums = [], [], np.zeros((len(labels), width))
    for views, own in zip(pooled, clusters, strict=True):
        cells = np.ones(len(own)), (np.searchsorted(labels, own), np.arange(len(own)))
        summing = sparse.csr_array(cells, (len(labels), len(own)))
        for f, g in combinations(map(_unit, views), 2):
            values.append(r := (f * g).mean(axis=0))
            sums += summing @ (f * g - r * (f**2 + g**2) / 2) / len(f)
            design_effects.append(_design_effect(summing, f, g))
    mean, sums = np.mean(values, axis=0), sums / len(values)
    n_folds, n_pairs, n_rows = len(repeats[0]), len(values) // len(pooled), len(clusters[0])
    count = effective_count(clusters[0])
    centring = count / max(count - n_folds, count / 2)
    sandwich = np.square(sums).sum(axis=0) / (1 - mean**2).clip(1e-7) ** 2
    normal = np.mean(design_effects, axis=0) / (n_rows * n_pairs)
    inflation = _SKEW**2 * centring * (2 if n_folds > 1 else 1)
    inflation /= _WITHIN_A_STRETCH if dependence.is_series else 1
    errors = np.sqrt(inflation * np.maximum(sandwich, _LEAST_ERROR**2 * normal))
    null_error = max(np.sqrt(inflation * normal[0]), errors[0] * (1 - mean[0] ** 2))
    return Correlations(mean, errors, max(1.0, count - 1), float(null_error))


def _design_effect(summing: sparse.csr_array, f: np.ndarray, g: np.ndarray) -> np.ndarray:
    """Return how clusters inflate the variance of a correlation of unrelated f and g."""
    pairs = np.square(summing.sum(axis=1)).sum() - len(f)
    alike = [(np.square(summing @ each).sum(axis=0) - len(f)).clip(0) for each in (f, g)]
    return np.asarray(1 + alike[0] * alike[1] / (max(pairs, 1) * len(f)))
