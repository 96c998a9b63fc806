"""More knots for a confound, where a view shows that its effect bends.

What a broken line misses of a curve stays in both views, and passes for something that they share.
This is the forward pass of MARS (Friedman, 1991). It judges one column at a time, so it never sees
the pairing.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import special

from ncca_scale.folds.dependence import sketcher
from ncca_scale.folds.series import with_leading_axes
from ncca_scale.folds.split import SCORED_ROWS
from ncca_scale.runtime.job import Job
from ncca_scale.views import Confounds, View, spread_rows, take_rows
from ncca_scale.views.batching import pieces, step_rows
from ncca_scale.views.features.confounds import FEW_VALUES, Columns

_LEVEL = 0.05  # Of the test that any knot helps any column.
_MOST_KNOTS, _ROWS_FOR_A_COLUMN = 20, 4
_FEW_TURNS = 0.02
_END_ROWS = 4  # At least so many lie on each side of a knot.
_FEWEST_CHUNKS, _MOST_DESIGN_COLUMNS = 12, 200


def with_bends(
    job: Job,
    confounds: Confounds,
    columns: Columns,
    views: Sequence[View],
    groups: np.ndarray | None,
) -> Confounds:
    curved = [t["name"] for t in confounds.terms if "knots" in t and _may_bend(columns[t["name"]])]
    if not curved or confounds.width > _MOST_DESIGN_COLUMNS:
        return confounds
    chunk_rows = max(view.chunk_rows for view in views)
    numbers = spread_rows(views[0].n_rows, chunk_rows, SCORED_ROWS, _FEWEST_CHUNKS, 0)
    if groups is not None:
        _, firsts, codes = np.unique(groups[numbers], return_index=True, return_inverse=True)
        own = np.column_stack([columns[name][numbers] for name in curved])
        if (own == own[firsts[codes]]).all():  # As a subject's age: its rows count as one.
            numbers = numbers[np.sort(firsts)]
    sketches = job.map(partial(_sketch, numbers), views)
    sample = {name: values[numbers] for name, values in columns.items()}
    room = min(_MOST_KNOTS, len(numbers) // _ROWS_FOR_A_COLUMN - confounds.width)
    for _ in range(room):
        design = confounds.design(sample, None).read(0, len(numbers))
        if not (bend := _clearest_bend(design, {n: sample[n] for n in curved}, sketches)):
            break
        confounds = confounds.with_knot(*bend, columns[bend[0]])
    return confounds


def _may_bend(values: np.ndarray) -> bool:
    """One that follows the rows' order may be time, and its bends the very signal."""
    rises = np.diff(values.astype(float))
    is_ordered = min(np.sum(rises > 0), np.sum(rises < 0)) <= _FEW_TURNS * np.count_nonzero(rises)
    return not is_ordered and len(np.unique(values)) > FEW_VALUES


def _sketch(numbers: np.ndarray, view: View) -> np.ndarray:
    sketch, parts = sketcher(view), pieces(numbers, step_rows(view.n_columns, view.density))
    return np.vstack([sketch(take_rows(view, part)) for part in parts])


def _clearest_bend(
    design: np.ndarray, columns: Columns, sketches: Sequence[np.ndarray]
) -> tuple[str, float] | None:
    """Return the confound and the knot that explain most of some column, if beyond chance."""
    axes, lengths, _ = np.linalg.svd(np.c_[np.ones(len(design)), design], full_matrices=False)
    axes = axes[:, lengths > 1e-8 * lengths[0]]

    def unexplained(rows: np.ndarray) -> np.ndarray:
        left = rows - axes @ (axes.T @ rows)
        sizes = np.linalg.norm(left, axis=0)
        return np.asarray(
            left / np.where(sizes > 1e-6 * np.linalg.norm(rows, axis=0), sizes, np.inf)
        )

    residuals = unexplained(np.hstack([with_leading_axes(unexplained(s)) for s in sketches]))
    knots = [(name, knot) for name, values in columns.items() for knot in _places(values)]
    hinges = np.column_stack([(columns[name] - knot).clip(min=0) for name, knot in knots])
    shares = np.square(unexplained(hinges).T @ residuals).max(axis=1)
    # A confound's neighbouring knots are so alike that they count as a few tests.
    n_tests, dof = 4 * len(columns) * residuals.shape[1], len(design) - axes.shape[1] - 1
    by_chance = 1 - special.betaincinv(dof / 2, 1 / 2, _LEVEL / n_tests)
    return knots[shares.argmax()] if shares.max() > by_chance else None


def _places(values: np.ndarray) -> list[float]:
    """Quantiles, which crowd towards both ends."""
    ranks = np.geomspace(_END_ROWS, len(values) / 2, 16).astype(int)
    ranks = np.r_[ranks, np.linspace(_END_ROWS, len(values) / 2, 10).astype(int)]
    return np.unique(np.sort(values)[np.r_[ranks, -1 - ranks]]).astype(float).tolist()  # type: ignore[no-any-return]
