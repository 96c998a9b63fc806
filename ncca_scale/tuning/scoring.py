"""A candidate's score on held-out rows, and the one test of whether it is better than another."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import permutations
from typing import Any

import numpy as np

from ncca_scale.errors import InputError
from ncca_scale.methods.agreement import Agreement
from ncca_scale.methods.inference import Scored
from ncca_scale.methods.pairs import Evidence
from ncca_scale.tuning.candidates import Candidate

_DEVIATIONS, _LEAST_GAIN = 1.5, 1e-3
_PARTS = 10  # Of the scored rows, whose differences give a score's error.
_RANKED_ROWS = 1000
_HIGHEST = 0.99


@dataclass(frozen=True)
class Score:
    """``errors`` are what each part of the rows adds to the ``value``'s sampling error."""

    value: float = -np.inf
    errors: np.ndarray = field(default_factory=lambda: np.zeros(1))

    def beats(self, other: "Score", by: float = _LEAST_GAIN, errors: float = _DEVIATIONS) -> bool:
        """Whether it leads by more than the share ``by``, and than ``errors`` standard errors."""
        if not np.isfinite([self.value, other.value]).all():
            return self.value > other.value
        noise = errors * np.linalg.norm(self.errors - other.errors)
        return bool(self.value - other.value > max(noise, by * abs(other.value)))


@dataclass(frozen=True)
class Result:
    """``agreement`` is None if the candidate was not fitted, as when it does not fit in memory.

    Only a batch's winner keeps its ``folds``, and its embedding of the ``reserved`` rows.
    """

    candidate: Candidate
    score: Score = field(default_factory=Score)
    agreement: Agreement | None = None
    cut_short: bool = False
    folds: Sequence[Scored] = ()
    reserved: Scored | None = None


Scorer = Callable[[Sequence[Scored], Agreement], Score]


def scorer_of(scoring: Any) -> Scorer:
    if callable(scoring):
        return partial(_by_function, scoring)
    if not isinstance(scoring, str) or scoring not in ("correlation", "retrieval"):
        raise InputError(
            f"scoring is {scoring!r}; use 'correlation' or 'retrieval', or in Python a function of "
            "the views' embeddings."
        )
    return retrieval if scoring == "retrieval" else _correlation


def _correlation(_folds: Sequence[Scored], agreement: Agreement) -> Score:
    return Score(agreement.total, agreement.errors)


def retrieval(folds: Sequence[Scored], agreement: Agreement) -> Score:
    """Return the mean reciprocal rank of a row's true partner in its fold, as `match` ranks."""
    correlations = agreement.correlations.clip(0, _HIGHEST)
    evidence, found = Evidence(correlations, np.eye(len(correlations))), []
    for fold in folds:
        some = [each[:: -(-len(each) // _RANKED_ROWS)] for each in fold.embeddings]
        ranks = [
            _ranks(evidence.queries(f), evidence.candidates(g)) for f, g in permutations(some, 2)
        ]
        found.append(np.mean(1 / np.array(ranks), axis=0))
    values = np.concatenate(found)
    parts = np.array_split(values - values.mean(), _PARTS)
    return Score(float(values.mean()), np.array([each.sum() for each in parts]) / len(values))


def _ranks(queries: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """A tie counts against the partner."""
    nearness = 2 * queries @ candidates.T - np.square(candidates).sum(axis=1)
    return np.asarray((nearness >= nearness.diagonal()[:, None]).sum(axis=1))


def _by_function(function: Callable[..., Any], folds: Sequence[Scored], _: Agreement) -> Score:
    """The errors are the jackknife's."""

    def value(fold: Scored, rows: np.ndarray) -> float:
        try:
            return float(np.reshape(function(*(each[rows] for each in fold.embeddings)), ()))
        except (TypeError, ValueError) as error:
            raise InputError(
                f"scoring has to take each view's embedding, and return one number. {error}"
            ) from error

    values, errors = [], []
    for fold in folds:
        rows = np.arange(len(fold.rows))
        values.append(value(fold, rows))
        parts = np.array_split(rows, min(len(rows), max(3, _PARTS // len(folds))))
        without = np.array([value(fold, np.delete(rows, part)) for part in parts])
        errors.append(np.nan_to_num(without.mean() - without))
    if not np.isfinite(values).all():
        return Score()
    return Score(float(np.mean(values)), np.concatenate(errors) / len(folds))
