"""Ridge regression on the rows and on a kernel at landmarks (Nyström), validated by folds."""

from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.spatial.distance import pdist

from ncca_scale.stages.features import Nystrom
from ncca_scale.views.batching import pieces

_RIDGES = 10.0 ** np.arange(-4, 4)
_STEP_ROWS = 1024


class HeldOut(NamedTuple):
    """Some rows' numbers, and their predictions by a regression that did not see their fold."""

    rows: np.ndarray
    scores: np.ndarray


def squared_distances(rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    squares = rows @ (-2 * others.T)
    squares += np.einsum("ij,ij->i", rows, rows)[:, None]
    squares += np.einsum("ij,ij->i", others, others)
    return np.asarray(squares.clip(min=0, out=squares))


def median_distance(rows: np.ndarray) -> float:
    """Of distinct rows, from the first few. They have to be in random order."""
    distances = pdist(rows[:200])
    return float(np.median(distances[distances > 0])) if distances.any() else 1.0


def distinct(rows: np.ndarray, count: int) -> np.ndarray:
    """Return the first ``count`` distinct rows, or as many as are soon found."""
    _, first = np.unique(rows[: 4 * count], axis=0, return_index=True)
    return rows[np.sort(first)[:count]].astype(np.float64)


@dataclass(frozen=True)
class Basis:
    """A constant, the rows themselves, and a kernel at each landmark, if there are any."""

    kernel: Nystrom

    @classmethod
    def at(cls, landmarks: np.ndarray, bandwidth: float) -> "Basis":
        return cls(Nystrom.at(landmarks, bandwidth, matern=True))

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        return np.hstack([np.ones((len(rows), 1)), rows, self.kernel(rows)])

    def times(self, rows: np.ndarray, weights: np.ndarray, dtype: type = np.float64) -> np.ndarray:
        parts = [(self(part) @ weights).astype(dtype) for part in pieces(rows, _STEP_ROWS)]
        return np.concatenate(parts)

    def penalty(self) -> np.ndarray:
        """Return P: ``w @ P @ w`` is the squared norm of a function, whose constant is free."""
        linear = np.eye(self.kernel.landmarks.shape[1])
        return np.asarray(linalg.block_diag(0.0, linear, self.kernel.penalty()))


class Validated:
    """The normal equations, and each target's best ridge on folds with ``enough`` rows in all."""

    def __init__(
        self, basis: Basis, rows: np.ndarray, targets: np.ndarray, folds: np.ndarray, enough: int
    ) -> None:
        self._penalty = basis.penalty()
        counts = np.bincount(folds)
        tried = np.flatnonzero((counts > 0) & (counts.cumsum() - counts < enough))
        held = [np.flatnonzero(folds == fold) for fold in tried]
        first = np.setdiff1d(np.arange(len(rows)), held[0])
        self._gram, self._cross = _sums(basis, rows[first], targets[first])
        guesses = []
        for own in held:
            gram, cross = _sums(basis, rows[own], targets[own])
            if own is held[0]:  # The commonest case needs no other fold, and so no second pass.
                self._gram += gram
                self._cross += cross
            gram, cross = np.subtract(self._gram, gram, out=gram), self._cross - cross
            weights = np.hstack([self._solve(gram, cross, ridge) for ridge in _RIDGES])
            guesses.append(basis.times(rows[own], weights, np.float32))
        numbers = np.concatenate(held)
        guess = np.concatenate(guesses).reshape(len(numbers), len(_RIDGES), -1)
        errors = np.array(
            [np.square(guess[:, at] - targets[numbers]).sum(axis=0) for at in range(len(_RIDGES))]
        )
        self._choice = errors.argmin(axis=0)
        self.error = float(errors.min(axis=0).sum())
        chosen = guess[:, self._choice, np.arange(targets.shape[1])]
        self.held_out = HeldOut(numbers, chosen.astype(np.float64))

    def weights(self) -> np.ndarray:
        weights = np.empty_like(self._cross)
        for at in np.unique(self._choice):
            own = self._choice == at
            weights[:, own] = self._solve(self._gram, self._cross[:, own], float(_RIDGES[at]))
        return weights

    def _solve(self, gram: np.ndarray, cross: np.ndarray, ridge: float) -> np.ndarray:
        # Near copies among the landmarks make the system singular, to rounding.
        for jitter in (1e-12, 1e-9, 1e-6, 1e-3):
            system = ridge * self._penalty
            system += gram
            system.flat[:: len(system) + 1] += jitter * (system.diagonal() + 1e-12)
            with suppress(linalg.LinAlgError):
                factor = linalg.cho_factor(system.T, overwrite_a=True, check_finite=False)
                return np.asarray(linalg.cho_solve(factor, cross, check_finite=False))
        # An outlier has crushed the other rows together, so that their kernel is rounding.
        return np.asarray(linalg.lstsq(ridge * self._penalty + gram, cross, cond=1e-10)[0])


def _sums(basis: Basis, rows: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    size = 1 + sum(basis.kernel.landmarks.shape)
    gram, cross = np.zeros((size, size), order="F"), np.zeros((size, targets.shape[1]))
    for part, expected in zip(pieces(rows, _STEP_ROWS), pieces(targets, _STEP_ROWS), strict=True):
        features = basis(part)
        gram = linalg.blas.dsyrk(1.0, features.T, 1.0, gram, overwrite_c=True)
        cross += features.T @ expected
    gram += np.triu(gram, 1).T
    return gram.T, cross
