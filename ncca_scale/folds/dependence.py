"""Finding which rows depend on each other, and so what a fit has to hold out together."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ncca_scale.errors import InputError
from ncca_scale.folds.copies import RARE, content_hashes, copied_share, exact_copies, near_copies
from ncca_scale.folds.series import series_gap
from ncca_scale.folds.split import Split
from ncca_scale.partition import Partition
from ncca_scale.runtime.job import Job
from ncca_scale.storage.blocks import Arrays
from ncca_scale.views.base import Rows, View
from ncca_scale.views.batching import batches, dense

_SKETCH_COLUMNS = 48
_WHOLE_ROWS = 32_768  # With more, only stretches are read, and only exact copies are sought.
_STRETCHES = 4
_FEWEST_STEPS, _STEP_ROWS = 12, 32  # Longer groups are recordings, each a series of its own.
_HASHED_ROWS = 2**16
_MANY_COPIES = 0.1


def make_split(
    job: Job, views: Sequence[View], groups: np.ndarray | None, seed: int, least_gap: int = 0
) -> Split:
    """Groups that the user gives are trusted, unless copies or a drift link them.

    Without groups, no row within ``least_gap`` of a held-out one is trained on.
    """
    n_rows, folder = views[0].n_rows, job.folder("split")
    if groups is not None and groups.min() == groups.max():
        raise InputError(
            "All rows are in one group, so none can be held out. Give at least two groups, or none."
        )
    [found] = job.map_once("split/sketched", partial(_survey, _group_bounds(groups)), [views])
    gap = max(int(found["gap"]), least_gap)
    exact = found.get("exact") if n_rows <= _WHOLE_ROWS else _exact_copies(job, views)
    if exact is not None and (share := copied_share(exact)) > _MANY_COPIES:
        job.warn(
            f"{share:.0%} of the pairs are duplicates of others. Copies are held out together, but "
            "count several times in the model. If they come from a join, remove them."
        )
    if groups is not None and not (found["gap"] and exact is None):
        merged = _joined(groups, exact)
        if exact is None or merged.min() < merged.max():
            return Split.by_labels("groups", merged, seed, folder)
        job.warn(
            "Copies of pairs link all the groups, so copies are held out together, and groups are "
            "not. The summary may be too good. Remove the copies."
        )
        return Split.by_labels("copies", exact, seed, folder)
    copies = found.get("near", exact)
    if copies is not None and not (gap and _are_all_adjacent(copies, gap)):
        merged = _joined(copies, np.arange(n_rows) // (2 * gap) if gap else None)
        split = Split.by_labels("copies", merged if merged.max() else copies, seed, folder)
        return replace(split, gap=least_gap)
    return Split.by_runs(n_rows, gap, seed)


def sketcher(view: View) -> Callable[[Rows], np.ndarray]:
    """Return a map to few columns: each a sum of some of the view's, with random signs."""
    rng, width = np.random.default_rng(0), min(view.n_columns, _SKETCH_COLUMNS)
    columns = np.arange(view.n_columns)
    weights = rng.choice([-1.0, 1.0], view.n_columns) * rng.uniform(1, 2, view.n_columns)
    summing = sparse.csr_array((weights, (columns, rng.permutation(columns) % width)))
    origin = dense(view.read(0, 1)).astype(np.float64) @ summing
    return lambda rows: dense(rows.astype(np.float64) @ summing) - origin


def _sketch(view: View, span: tuple[int, int]) -> np.ndarray:
    return np.vstack([*map(sketcher(view), batches(view, *span))])


def _group_bounds(groups: np.ndarray | None) -> np.ndarray | None:
    """Return where each group starts and the last ends, if they could be the steps of a series."""
    if groups is None:
        return None
    bounds = np.r_[0, np.flatnonzero(np.diff(groups)) + 1, len(groups)]
    count = len(bounds) - 1
    is_series = _FEWEST_STEPS <= count < len(groups) <= min(_WHOLE_ROWS, _STEP_ROWS * count)
    return bounds if is_series and count == len(np.unique(groups)) else bounds[:0]


def _survey(group_bounds: np.ndarray | None, views: Sequence[View]) -> Arrays:
    n_rows = views[0].n_rows
    spans = [(0, n_rows)]
    if n_rows > _WHOLE_ROWS:
        length = _WHOLE_ROWS // _STRETCHES
        starts = np.linspace(0, n_rows - length, _STRETCHES).astype(int).tolist()
        spans = [(start, start + length) for start in starts]
    sketches = [np.vstack([_sketch(view, span) for span in spans]) for view in views]
    sketches = [each / np.abs(each).max(axis=0).clip(1e-300) for each in sketches]
    found, distinct = {"gap": np.array(0)}, np.arange(len(sketches[0]))
    hashes = [*map(content_hashes, sketches)]
    if (exact := exact_copies(hashes)) is not None:
        found["exact"], distinct = exact, np.sort(np.unique(exact, return_index=True)[1])
    if group_bounds is not None and not len(group_bounds):
        return found
    sketches = [_less_confounds(each, v, spans) for each, v in zip(sketches, views, strict=True)]
    if group_bounds is not None:
        return found | {"gap": np.array(_gap_across_groups(sketches, group_bounds))}
    found["gap"] = np.array(series_gap([each[distinct] for each in sketches]))
    found["gap"] = found["gap"] * len(sketches[0]) // len(distinct)
    is_discrete = exact is None and copied_share(np.sum(hashes, axis=0)) > RARE
    if n_rows <= _WHOLE_ROWS and not (found["gap"] or is_discrete):
        near = near_copies([each[distinct] for each in sketches])
        if near is not None:
            found["near"] = near if exact is None else near[np.argsort(exact[distinct])][exact]
    return found


def _gap_across_groups(sketches: Sequence[np.ndarray], bounds: np.ndarray) -> int:
    """No group is longer than the gap, so none lies on both sides of it."""
    sizes = np.diff(bounds)
    steps = series_gap([np.add.reduceat(each, bounds[:-1]) / sizes[:, None] for each in sketches])
    return steps and int(max(np.ceil(steps * sizes.mean()), sizes.max()))


def _less_confounds(rows: np.ndarray, view: View, spans: Sequence[tuple[int, int]]) -> np.ndarray:
    """A drift that the confounds take out makes no series.

    Nor do the residuals of one subject, which sum to 0. So noise fills in for what is taken out.
    """
    if view.confounds is None or len(rows) * view.confounds.n_columns > 2**23:
        return rows
    design = np.vstack([view.confounds.read(*span) for span in spans])
    design, rows = design - design.mean(axis=0), rows - rows.mean(axis=0)
    inverse = np.linalg.pinv(design, 1e-8)
    left = rows - design @ (inverse @ rows)
    kept_share = max(1 - (inverse * design.T).sum() / len(rows), 0.1)
    noise = np.random.default_rng(0).permutation(left) / np.sqrt(kept_share)
    return np.asarray(left + design @ (inverse @ noise))


def _exact_copies(job: Job, views: Sequence[View]) -> np.ndarray | None:
    """A sample by content has all the copies of its rows, and so tells whether to gather more."""
    spans = Partition.of_size(views[0].n_rows, max(2**15, *(view.chunk_rows for view in views)))

    def gathered(share: float) -> np.ndarray:
        return np.hstack(job.map(partial(_hashes, views, share), spans))

    sample = gathered(share := _HASHED_ROWS / views[0].n_rows)
    if share < 1 and copied_share(sample.sum(axis=0)) <= RARE:
        return None
    return exact_copies([*(sample if share >= 1 else gathered(1))])


def _hashes(views: Sequence[View], share: float, span: tuple[int, int]) -> np.ndarray:
    hashes = np.array([content_hashes(_sketch(view, span)) for view in views])
    return np.asarray(hashes[:, hashes.sum(axis=0) % 1 < share])


def _are_all_adjacent(labels: np.ndarray, gap: int) -> bool:
    """Whether nearly all copies are so close in a series that its gap parts none from the rest."""
    order = np.argsort(labels, kind="stable")
    apart = (np.diff(labels[order]) == 0) & (np.diff(order) > gap)
    return bool(apart.mean() <= RARE)


def _joined(labels: np.ndarray, others: np.ndarray | None) -> np.ndarray:
    """Merge the sets that ``others`` link."""
    if others is None:
        return labels
    own, theirs = (np.unique(each, return_inverse=True)[1] for each in (labels, others))
    size = int(own.max() + theirs.max()) + 2
    links = sparse.coo_array((np.ones(len(own)), (own, size - 1 - theirs)), (size, size))
    return np.asarray(connected_components(links, directed=False)[1][own])
