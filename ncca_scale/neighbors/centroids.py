"""K-means centroids, and a second level over them where they are too many to rank them all."""

import numpy as np

from ncca_scale.neighbors.cells import Cells, Reach, nearest_cells
from ncca_scale.neighbors.scan import Scan
from ncca_scale.partition import group_by

_BRANCHES = 32
_SPLIT_STEPS = 5
_POLISH_STEPS = 3
_ALL_RANKED = 3000
_GROUP_SIZE, _GROUPS_RANKED = 128, 10
_RANKED_AT_ONCE = 2**14


def probable_cells(rows: np.ndarray, centroids: np.ndarray, reach: int | Reach) -> np.ndarray:
    """Like `nearest_cells`, but of many cells only those in a row's nearest groups are ranked."""
    if len(centroids) <= _ALL_RANKED:
        return nearest_cells(rows, centroids, reach)
    reach = Reach(reach) if isinstance(reach, int) else reach
    middles = centroids[_GROUP_SIZE // 2 :: _GROUP_SIZE]
    for _ in range(_SPLIT_STEPS):
        middles = _means(centroids, nearest_cells(centroids, middles, 1), smallest=1)
    homes = nearest_cells(centroids, middles, 1)[:, 0]
    order = np.argsort(homes, kind="stable")
    groups = Cells(np.searchsorted(homes[order], np.arange(len(middles) + 1)), len(centroids))
    page, count = groups.page(0, centroids[order], order), groups.probes_to_find(reach.most)
    probes = np.empty((len(rows), reach.most), np.uint16)
    for start in range(0, len(rows), _RANKED_AT_ONCE):
        batch = slice(start, start + _RANKED_AT_ONCE)
        near = nearest_cells(rows[batch], middles, max(count, _GROUPS_RANKED))
        probes[batch] = reach.probes(Scan().nearest(rows[batch], near, page, reach.most))
    return probes


def train_centroids(sample: np.ndarray, n_cells: int, seed: int) -> np.ndarray:
    """Return about ``n_cells`` centroids with similar shares of the sample, near ones adjacent.

    Splitting recursively gives dense regions their share of cells, whatever the skew.
    """
    rng = np.random.default_rng(seed)
    share = len(sample) / n_cells
    leaves = []
    pending = [np.arange(len(sample))]
    while pending:
        members = pending.pop()
        rows = sample if len(members) == len(sample) else sample[members]
        branches = min(_BRANCHES, round(len(members) / share))
        groups = _split(rows, branches, rng) if branches > 1 else []
        if len(groups) > 1:
            pending += [members[group] for group in reversed(groups)]
        else:
            leaves.append(rows.mean(axis=0, dtype=np.float64))
    centroids = np.array(leaves[: 2**16 - 1], np.float32)
    for _ in range(_POLISH_STEPS):
        centroids = _means(sample, probable_cells(sample, centroids, 1), max(1, int(share / 8)))
    return centroids


def _split(rows: np.ndarray, branches: int, rng: np.random.Generator) -> list[np.ndarray]:
    """Return k-means groups, each followed by its nearest; one group if all rows are the same."""
    some = rows[rng.permutation(len(rows))[: 256 * branches]]
    centroids = some[:branches]
    if (centroids == some[0]).all():
        centroids = np.vstack([some[0], rows[np.abs(rows - some[0]).sum(axis=1).argmax()]])
    for _ in range(_SPLIT_STEPS if branches > 3 else 2):
        centroids = _means(some, nearest_cells(some, centroids, 1), smallest=1)
    gaps = np.linalg.norm(centroids[:, None] - centroids, axis=2)
    tour = [int(gaps.sum(axis=1).argmax())]
    while len(tour) < len(centroids):
        gaps[:, tour[-1]] = np.inf
        tour.append(int(gaps[tour[-1]].argmin()))
    return [group for _, group in group_by(nearest_cells(rows, centroids[tour], 1)[:, 0])]


def _means(rows: np.ndarray, probes: np.ndarray, smallest: int) -> np.ndarray:
    """Return the means of those cells that are home to enough of the rows."""
    from ncca_scale.kernels.sparse import add_rows

    homes = probes[:, 0].astype(np.int32)
    counts = np.bincount(homes)
    sums = np.zeros((len(counts), rows.shape[1]), np.float32)
    add_rows(sums, homes, np.ascontiguousarray(rows))
    kept = counts >= smallest
    return np.asarray(sums[kept] / counts[kept, None], np.float32)
