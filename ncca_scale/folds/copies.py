"""Pairs that occur more than once: exactly, or far nearer to each other than chance allows."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse, special
from scipy.sparse.csgraph import connected_components

from ncca_scale.linalg.sampling import row_hashes

RARE = 0.02
"""Copies of a smaller share of the rows change no figure that matters."""
_PROBES, _STEP = 300, 256
_MOST_COPIES = 12  # Near ones of one row. With more, they are a cluster like any other.
_BY_CHANCE = 0.003
_ROUNDED_BITS = 6


def content_hashes(sketch: np.ndarray) -> np.ndarray:
    """Return a number in [0, 1) for each row, which ignores the last bits of its values."""
    bits = (sketch.astype(np.float32) + np.float32(0)).view(np.uint32) >> _ROUNDED_BITS
    factors = np.random.default_rng(0).integers(2**63, size=bits.shape[1], dtype=np.uint64)
    return row_hashes(bits @ factors, 0)


def exact_copies(hashes: Sequence[np.ndarray]) -> np.ndarray | None:
    """Given each view's hashes, return labels that copies share.

    Views of few distinct rows, such as ratings, repeat by chance. Then mixed-up pairs do too.
    """
    labels = np.unique(np.sum(hashes, axis=0), return_inverse=True)[1]
    rng = np.random.default_rng(0)
    mixed = np.unique(sum(map(rng.permutation, hashes)), return_inverse=True)[1]
    return labels if copied_share(labels) > max(RARE, 3 * copied_share(mixed)) else None


def copied_share(labels: np.ndarray) -> float:
    """Return the share of rows that repeat an earlier one."""
    return 1 - len(np.unique(labels)) / max(1, len(labels)) if len(labels) else 0.0


def near_copies(views: Sequence[np.ndarray]) -> np.ndarray | None:
    """Given distinct pairs, return labels that near copies share.

    In D dimensions, a row's nearest neighbour is within t times the distance of its m-th with a
    chance of about m·t^D. D is estimated from the neighbours beyond the m-th.
    """
    rows = np.hstack([_normal_scores(each) / np.sqrt(each.shape[1]) for each in views])
    n_rows, m = len(rows), min(_MOST_COPIES, len(rows) // 4)
    if m < 3:
        return None
    probes = np.unique(np.linspace(0, n_rows - 1, _PROBES).astype(int))
    distances, _ = _nearest(rows, probes, 2 * m)
    growth = np.median(distances[:, -1] / distances[:, m - 1])
    ratio = (_BY_CHANCE / m) ** (np.log2(growth).clip(1 / 50, 1))
    copied = np.count_nonzero(distances[:, 0] < ratio * distances[:, m - 1])
    if copied < max(4, 2.5 * RARE * len(probes)):
        return None
    distances, others = _nearest(rows, np.arange(n_rows), m)
    own, rank = np.nonzero(distances < ratio * distances[:, -1:])
    links = sparse.coo_array((np.ones(len(own)), (own, others[own, rank])), (n_rows, n_rows))
    return np.asarray(connected_components(links, directed=False)[1])


def _normal_scores(rows: np.ndarray) -> np.ndarray:
    """In a skewed column, the copies of a large value would lie far apart."""
    ranks = [
        np.searchsorted(ordered, own) + np.searchsorted(ordered, own, "right")
        for ordered, own in zip(np.sort(rows.T), rows.T, strict=True)
    ]
    return np.asarray(special.ndtri(np.transpose(ranks) / (2 * len(rows))))


def _nearest(rows: np.ndarray, numbers: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the ascending distances of these rows' nearest others, and those's numbers."""
    lengths, distances, others = np.square(rows).sum(axis=1), [], []
    step = max(1, min(_STEP, 2**21 // len(rows)))
    for own in np.split(numbers, range(step, len(numbers), step)):
        squares = lengths - 2 * rows[own] @ rows.T + lengths[own, None]
        squares[np.arange(len(own)), own] = np.inf
        found = np.argpartition(squares, k - 1, axis=1)[:, :k]
        squares = np.take_along_axis(squares, found, axis=1)
        distances.append(np.sqrt(np.sort(squares, axis=1).clip(1e-12)))
        others.append(np.take_along_axis(found, np.argsort(squares, axis=1), axis=1))
    return np.vstack(distances), np.vstack(others)
