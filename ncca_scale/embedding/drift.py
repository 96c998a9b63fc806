"""How far new rows are from the training rows, in the directions that are kept and in the rest."""

from functools import partial

import numpy as np
from scipy import sparse

from ncca_scale.embedding.driver import block_rows
from ncca_scale.model import Model
from ncca_scale.neighbors.base import make_keys
from ncca_scale.neighbors.scan import Scan
from ncca_scale.runtime.job import Job
from ncca_scale.stages.listing import chain_of
from ncca_scale.stages.reducer import FARTHEST, Reducer
from ncca_scale.views.base import Rows, View
from ncca_scale.views.batching import batches

REFERENCE_ROWS = 2048
"""The sample of reduced training rows that a model keeps."""
_MEASURED_ROWS = 4096
_NEIGHBORS = 5
_SHORTEST = 1e-3  # In reduced units. Discrete data has an own distance of 0.
_LEAST_LOST = 1e-3  # Of the total variance.
_HUDDLED = 0.2  # Of the distance between neighbours.
_FEWEST_HUDDLED, _BY_CHANCE, _MOST_NARROWNESS = 4, 1e-3, 1000


def drift(job: Job, model: Model, name: str, view: View, start: int, stop: int) -> float:
    """Return the largest of three ratios between the new rows and the training rows.

    They are of the distance to the nearest reference rows, of the length that the projection
    drops, and of how closely the rows huddle.
    """
    reducer, reference = chain_of(model, name).reducer, model.arrays.read(f"{name}/reference")
    share = min(1, _MEASURED_ROWS / (stop - start))
    step = block_rows(view.n_columns, density=view.density)
    blocks = [(first, min(first + step, stop)) for first in range(start, stop, step)]
    new, lost = map(
        np.concatenate, zip(*job.map(partial(_sample, reducer, view, share), blocks), strict=True)
    )
    if (own := model.info["views"][name].get("own_distance")) is None:
        own = _distances(reference, reference, _count(reference) + 1)[:, 1:].mean()
    among_kept = max(mean_distance(new, reference), _SHORTEST) / max(own, _SHORTEST)
    if (narrowness := _narrowness(new, reference, own)) > 1:
        job.warn(
            f"Most rows of {view.name} are the same, or far closer together than the training rows "
            "are to their neighbours. Check that its source has not failed."
        )
    among_kept = max(among_kept, narrowness)
    # Axes fit their own rows better than new ones, the more so the fewer the rows.
    free = 1 - new.shape[1] / model.info["n_rows"]
    if reducer.lost is None or free < 0.5:
        return float(among_kept)
    return float(
        max(among_kept, np.sqrt(lost.mean() / max(reducer.lost[0] / free**2, _LEAST_LOST)))
    )


def _narrowness(new: np.ndarray, reference: np.ndarray, own: float) -> float:
    """Rows of one kind are no fault, so the yardstick is the distance between neighbours."""
    commonest = (np.unique(reference, axis=0, return_counts=True)[1].max() - 1) / len(reference)
    repeats = len(new) // 2  # What makes the median distance 0. Discrete data may have so many.
    if len(new) < _FEWEST_HUDDLED or min(1, 4 * commonest) ** repeats > _BY_CHANCE:
        return 0.0
    spread = np.median(np.linalg.norm(new - np.median(new, axis=0), axis=1))
    return float(1 / max(spread / (_HUDDLED * max(own, _SHORTEST)), 1 / _MOST_NARROWNESS))


def mean_distance(rows: np.ndarray, reference: np.ndarray) -> float:
    return float(_distances(rows, reference, _count(reference)).mean())


def _count(reference: np.ndarray) -> int:
    return max(1, min(_NEIGHBORS, len(reference) - 1))


def _sample(
    reducer: Reducer, view: View, share: float, span: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray]:
    rng, reduced, lost = np.random.default_rng(span[0]), [], []
    for rows in batches(view, *span):
        some = rows[rng.permutation(rows.shape[0])[: int(np.ceil(share * rows.shape[0]))]]
        reduced.append(reducer(some))
        lost += [_lost(reducer, reducer.prepared(reducer.parted(some)[0]))]
    return np.concatenate(reduced), np.concatenate(lost)


def _lost(reducer: Reducer, rows: Rows) -> np.ndarray:
    """Return each row's squared distance from the plane of the projection."""
    if (scales := reducer.scales) is None:
        return np.zeros(rows.shape[0])
    axes, centre = reducer.projection / scales[:, None], reducer.mean * scales
    if sparse.issparse(rows):
        rows = rows @ sparse.diags_array(scales)
        squares = rows.power(2).sum(axis=1) - 2 * (rows @ centre) + centre @ centre
        along = rows @ axes - centre @ axes
    else:
        rows = ((rows - reducer.mean) * scales).clip(-FARTHEST, FARTHEST)
        squares, along = np.square(rows).sum(axis=1), rows @ axes
    kept = (along @ np.linalg.pinv(axes.T @ axes, hermitian=True) * along).sum(axis=1)
    return np.asarray((squares - kept).clip(0))


def _distances(queries: np.ndarray, rows: np.ndarray, k: int) -> np.ndarray:
    numbers = np.arange(len(rows))
    found = Scan(compiled=False).nearest_of_all(queries, rows, make_keys(numbers, numbers), k)
    return np.sqrt(found.distances.astype(np.float64))
