"""How far components are functions of something else: of an earlier one, of time, or of groups."""

from collections.abc import Sequence

import numpy as np

_REPEATS = 0.75  # The share of a component's variance that a curve of another has to explain.
_MOST_KNOTS, _ROWS_FOR_A_KNOT = 24, 12


def repeated(embeddings: Sequence[np.ndarray]) -> list[int | None]:
    """Return, for each component, the first earlier one of which it is a curve in every view."""
    found: list[int | None] = [None] * embeddings[0].shape[1]
    knots = int(np.clip(len(embeddings[0]) // _ROWS_FOR_A_KNOT, 2, _MOST_KNOTS))
    for earlier in range(len(found) - 1):
        if found[earlier] is not None:
            continue
        shares = [along(each[:, earlier], each[:, earlier + 1 :], knots) for each in embeddings]
        for later in earlier + 1 + np.flatnonzero(np.mean(shares, axis=0) > _REPEATS):
            found[later] = earlier if found[later] is None else found[later]
    return found


def along(variable: np.ndarray, rows: np.ndarray, pieces: int) -> np.ndarray:
    """Return the share of each column's variance that a broken line in ``variable`` explains."""
    knots = np.unique(np.quantile(variable, np.arange(pieces) / pieces))
    design = (variable[:, None].astype(np.float64) - knots).clip(0)
    design, rows = design - design.mean(axis=0), rows - rows.mean(axis=0, dtype=np.float64)
    slopes = np.linalg.pinv(design.T @ design, 1e-12, hermitian=True) @ (design.T @ rows)
    return _explained(rows, rows - design @ slopes, len(knots) + 1)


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
