"""What components follow that the user may not be after: depth, drift, groups, or each other."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ncca_scale.fitting.description import Views
from ncca_scale.methods import curves
from ncca_scale.reduce.normalize import looks_like_counts
from ncca_scale.runtime.job import Job
from ncca_scale.views import spread_rows, take_rows
from ncca_scale.views.base import View
from ncca_scale.views.batching import pieces, step_rows

_ROWS, _FEWEST_CHUNKS = 1500, 12
# Shares of a component's variance.
_DEPTH, _TREND, _GROUPS = 0.33, 0.5, 0.7
_UNEQUAL_TOTALS = 0.1


def check_artefacts(
    job: Job,
    views: Views,
    embeddings: Sequence[View],
    correlations: np.ndarray,
    groups: np.ndarray | None,
    seed: int,
) -> list[int | None]:
    """Warn of each, and return the earlier component that each one repeats, counting from 1."""
    listed = [*views.values()]
    chunk_rows = max(view.chunk_rows for view in listed)
    numbers = spread_rows(listed[0].n_rows, chunk_rows, _ROWS, _FEWEST_CHUNKS, seed)
    found = job.map(partial(_sampled, numbers), zip(listed, embeddings, strict=True))
    rows = [each for each, _ in found]

    def following(shares: Sequence[np.ndarray], least: float) -> str | None:
        which = (np.flatnonzero(np.mean(shares, axis=0) > least) + 1).tolist()
        return f"Components {which} (counting from 1) follow" if which else None

    for name, (own, depth) in zip(views, found, strict=True):
        if depth is not None and (which := following([curves.along(depth, own, 1)], _DEPTH)):
            job.warn(
                f"{which} the rows' totals in view {name}, such as sequencing depth. To remove "
                "that, give the log totals as confounds. normalize='log' alone may not be enough."
            )
    if which := following([curves.along(numbers, each, 3) for each in rows], _TREND):
        job.warn(
            f"{which} a trend in the order of the rows. Unless they are sorted by something that "
            "you study, remove it with confounds=np.arange(n), or with the time or the batch."
        )
    if groups is not None and (
        which := following([curves.between(groups[numbers], each) for each in rows], _GROUPS)
    ):
        job.warn(
            f"{which} the groups' identity: they hardly vary within a group. To find what the "
            "views share within groups, give the groups as confounds too, as text."
        )
    return [None if each is None else each + 1 for each in curves.repeated(rows, correlations)]


def _sampled(numbers: np.ndarray, task: tuple[View, View]) -> tuple[np.ndarray, np.ndarray | None]:
    """Return these rows' embedding, and their log totals if they are counts."""
    view, embedding = task
    rows = take_rows(embedding, numbers)
    if not looks_like_counts(view):
        return rows, None
    parts = pieces(numbers, step_rows(view.n_columns, view.density))
    totals = np.concatenate([take_rows(view, part).sum(axis=1, dtype=float) for part in parts])
    depth = np.log(totals.clip(0) + 1e-3 * np.abs(totals).mean() + 1e-300)
    return rows, depth if depth.std() > _UNEQUAL_TOTALS else None
