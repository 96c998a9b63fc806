"""How far components are functions of something else: of an earlier one, of time, or of groups."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

# A component with correlation r is that share signal, and the rest noise. Curves of earlier ones
# have to explain most of the signal, which counts as no less than half.
_REPEATS, _LEAST_SIGNAL = 0.75, 0.5
_MOST_KNOTS, _ROWS_FOR_A_KNOT = 24, 12
_JOINT_COMPONENTS, _JOINT_PIECES = 3, 4


def repeated(embeddings: Sequence[np.ndarray], correlations: np.ndarray) -> list[int | None]:
    """Return, for each component, the earlier one of which it is a curve, on average over views.

    If it is a function of the leading few together, that is the one which explains most of it.
    """
    least = _REPEATS * np.maximum(correlations, _LEAST_SIGNAL)
    knots = int(np.clip(len(embeddings[0]) // _ROWS_FOR_A_KNOT, 2, _MOST_KNOTS))
    found: list[int | None] = []
    alone: dict[int, np.ndarray] = {}
    for at in range(len(least)):
        shares = {earlier: each[at] for earlier, each in alone.items()}
        source = next((earlier for earlier in shares if shares[earlier] > least[at]), None)
        if source is None and len(leading := [*shares][:_JOINT_COMPONENTS]) > 1:
            joint = np.mean([_jointly(each[:, leading], each[:, [at]]) for each in embeddings])
            source = max(leading, key=shares.__getitem__) if joint > least[at] else None
        if source is None:
            alone[at] = np.mean([along(each[:, at], each, knots) for each in embeddings], axis=0)
        found.append(source)
    return found


def along(variable: np.ndarray, rows: np.ndarray, pieces: int) -> np.ndarray:
    """Return the share of each column's variance that a broken line in ``variable`` explains."""
    return _regressed(_broken_line(variable, pieces), rows)


def _jointly(variables: np.ndarray, rows: np.ndarray) -> np.ndarray:
    lines = [_broken_line(each, _JOINT_PIECES) for each in variables.T]
    products = [a * b for a, b in combinations(variables.T, 2)]
    return _regressed(np.column_stack([*lines, *products]), rows)


def _broken_line(variable: np.ndarray, pieces: int) -> np.ndarray:
    knots = np.unique(np.quantile(variable, np.arange(pieces) / pieces))
    return np.asarray((variable[:, None].astype(np.float64) - knots).clip(0))


def _regressed(design: np.ndarray, rows: np.ndarray) -> np.ndarray:
    design, rows = design - design.mean(axis=0), rows - rows.mean(axis=0, dtype=np.float64)
    slopes = np.linalg.pinv(design.T @ design, 1e-12, hermitian=True) @ (design.T @ rows)
    return _explained(rows, rows - design @ slopes, design.shape[1] + 1)


def between(labels: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return the share of each column's variance that lies between these classes."""
    _, codes, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    rows, sums = rows - rows.mean(axis=0, dtype=np.float64), np.zeros((len(sizes), rows.shape[1]))
    np.add.at(sums, codes, rows)
    return _explained(rows, rows - (sums / sizes[:, None])[codes], len(sizes))


def _explained(centred: np.ndarray, residuals: np.ndarray, n_parameters: int) -> np.ndarray:
    """R², adjusted for what so many parameters explain by chance."""
    if (spare := len(centred) - n_parameters) < _ROWS_FOR_A_KNOT:
        return np.zeros(centred.shape[1])
    before = np.square(centred).sum(axis=0) / (len(centred) - 1)
    after = np.square(residuals).sum(axis=0) / spare
    return np.asarray(1 - np.divide(after, before, out=np.ones(len(before)), where=before > 0))
