"""Identical rows.

Ties go to the earliest row, so every row of a large set of twins would name the same few
neighbours, and balancing could not undo such hubs. Each twin gets a window of its own instead.
"""

import numpy as np

from ncca_scale.neighbors.base import Neighbors, ids_of
from ncca_scale.partition import group_by


def settle_ties(found: Neighbors, own: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Put each row first among its neighbours. Return the id of the first row of its twin set.

    A twin set is at least as many twins as there are neighbours; other rows get their own id.
    """
    k = found.keys.shape[1]
    in_set = (found.distances[:, -1] == 0) & (k > 1)
    first_twins = ids_of(np.where(in_set, found.keys[:, 0], own))

    displaced = np.flatnonzero(found.keys[:, 0] != own)
    is_self = found.keys[displaced] == own[displaced, None]
    slot = np.where(is_self.any(axis=1), is_self.argmax(axis=1), k - 1)
    sources = np.arange(k) - (np.arange(k) <= slot[:, None])
    for array, value in ((found.keys, own[displaced]), (found.distances, 0)):
        array[displaced] = np.take_along_axis(array[displaced], sources, axis=1)
        array[displaced, 0] = value

    twins = np.flatnonzero(in_set)
    for _, members in group_by(first_twins[twins]):
        if len(members) > k:
            ring = rng.permutation(twins[members])
            windows = (np.arange(len(ring))[:, None] + np.arange(k)) % len(ring)
            found.keys[ring] = own[ring][windows]
    return first_twins
