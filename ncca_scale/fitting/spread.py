"""Passing over components that live on a few rows: an outlier's, or a small clique's."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ncca_scale.fitting import checks
from ncca_scale.linalg.panel import rowwise
from ncca_scale.methods.ncca import Solution
from ncca_scale.neighbors.extension import Extension


def most_spare(n_components: int) -> int:
    return max(8, n_components // 2)


def widely_spread(solve: Callable[[int], Solution], rank: int, n_rows: int) -> Solution:
    """Return a solution whose ``rank`` components are the first that are not localised.

    ``solve`` takes a rank. Where too few are found, localised ones come last.
    """
    most, found = min(rank + most_spare(rank), n_rows - 1), solve(rank)
    while True:
        embeddings, job = (
            [each.embedding for each in found.extensions],
            found.extensions[0].weights.job,
        )
        localised = checks.supports(job, embeddings) < checks.few_rows(n_rows)
        if (~localised).sum() >= rank or len(localised) >= most:
            break
        found = solve(min(most, rank + 2 * int(localised.sum()) + 2))
    if not localised.any() and len(localised) == rank:
        return found
    kept, old = np.argsort(localised, kind="stable")[:rank], found.spectrum
    right = rowwise(_columns, old.right, kept)
    spectrum = replace(old, values=old.values[kept], divisors=old.divisors[kept], right=right)
    return replace(
        found, spectrum=spectrum, extensions=tuple(_of(e, kept) for e in found.extensions)
    )


def _of(extension: Extension, kept: np.ndarray) -> Extension:
    table = rowwise(_columns, extension.table, np.append(kept, -1)).stored(extension.weights.job)
    return Extension(
        extension.weights,
        table,
        rowwise(_columns, extension.embedding, kept).stored(extension.weights.job),
    )


def _columns(rows: np.ndarray, kept: np.ndarray) -> np.ndarray:
    return rows.take(kept, axis=1)
