"""From one query's scores against some rows to its sorted list of neighbours.

``sought`` is ``(queries, distances, found)``, ``stored`` is ``(rows, keys)``, and ``room`` is
what `new_room` returns.
"""

from typing import Any

import numpy as np

from ncca_scale.kernels.compiled import helper, kernel, routine
from ncca_scale.kernels.simd import (
    MASK_LANES,
    count_bits,
    lower_to,
    lowest_bit,
    mask_at_most,
    row_distance,
)

Arrays = tuple[np.ndarray, ...]

_AT_ONCE = 3 * MASK_LANES  # Rows that are measured, sorted and merged together.
_SORTED_BY_INSERTION = 6


@kernel
def new_room() -> Arrays:
    size = _AT_ONCE + 2 * MASK_LANES
    return (
        np.empty(size, np.int64),
        np.empty(size, np.float32),
        np.empty(size, np.int64),
        np.empty(size, np.float32),
    )


@helper
def kth_score(scores: np.ndarray, width: int, k: int, minima: np.ndarray, highest: float) -> Any:
    """Return a score that ``k`` rows reach, and not many more. No score exceeds ``highest``."""
    for column in range(width, width + (-width) % MASK_LANES):
        scores[np.uint64(column)] = highest
    for lane in range(MASK_LANES):
        minima[lane] = scores[np.uint64(lane)]
    for first in range(MASK_LANES, width, MASK_LANES):
        lower_to(minima, scores, first)
    lanes = minima if k <= MASK_LANES <= width else scores[:width]
    least = most = lanes[0]
    for lane in range(len(lanes)):
        least, most = min(least, lanes[lane]), max(most, lanes[lane])
    if k == 1:
        return np.float32(least)
    if k > MASK_LANES:
        return _halved(scores, width, k, least, most, 8)
    bound = _halved(minima, MASK_LANES, k, least, most, 7)
    # The more neighbours are wanted, the more of them share a lane, and the looser that bound is.
    return _halved(scores, width, k, least, bound, 4) if 2 * k > MASK_LANES else bound


@helper
def _halved(scores: np.ndarray, width: int, k: int, least: Any, most: Any, times: int) -> Any:
    low, high = np.float32(least), np.float32(most)
    for _ in range(times):
        middle, count = (low + high) * np.float32(0.5), 0
        for first in range(0, width, MASK_LANES):
            count += count_bits(mask_at_most(scores, first, middle))
        low, high = (low, middle) if count >= k else (middle, high)
    return high


@helper
def offer_scored(
    sought: Arrays,
    query: int,
    stored: Arrays,
    top: int,
    width: int,
    scores: np.ndarray,
    done: float,
    limit: float,
    room: Arrays,
) -> int:
    """Offer the rows that score above ``done``, unless that is NaN, and at most ``limit``.

    Return how many of them were too far.
    """
    shortlist, count, wasted = room[0], 0, 0
    for first in range(0, width, MASK_LANES):
        mask = mask_at_most(scores, first, limit)
        if mask:
            if done == done:
                mask &= ~mask_at_most(scores, first, done)
            if width - first < MASK_LANES:
                mask &= (np.uint64(1) << np.uint64(width - first)) - np.uint64(1)
            while mask:
                shortlist[np.uint64(count)] = top + first + lowest_bit(mask)
                count += 1
                mask &= mask - np.uint64(1)
            if count >= _AT_ONCE:
                wasted += offer(sought, query, stored, count, room)
                count = 0
    return wasted + offer(sought, query, stored, count, room) if count else wasted


@routine
def offer(sought: Arrays, query: int, stored: Arrays, count: int, room: Arrays) -> Any:
    """Measure the rows ``room[0][:count]`` and keep the nearest. Return how many were too far."""
    (queries, distances, found), (rows, keys) = sought, stored
    shortlist, measured, names, ordered = room
    bound, near = distances[query, -1], np.uint64(0)
    for i in range(count):
        row = shortlist[i]
        measured[near] = distance = row_distance(queries, query, rows, row)
        shortlist[near] = row
        near += np.uint64(distance <= bound)
    if near <= _SORTED_BY_INSERTION and distances.shape[1] <= MASK_LANES:
        for i in range(near):
            insert(distances, found, query, measured[i], keys[shortlist[i]])
    elif near:
        _sort(measured, shortlist, np.int64(near), keys, ordered, names)
        _merge(distances[query], found[query], ordered, names, np.int64(near))
    return count - np.int64(near)


@helper
def _sort(
    measured: np.ndarray,
    shortlist: np.ndarray,
    count: int,
    keys: np.ndarray,
    ordered: np.ndarray,
    names: np.ndarray,
) -> None:
    """Place each row by counting those that are no farther, which branches only on ties."""
    for i in range(count):
        ordered[i] = -1
    for i in range(count, count + (-count) % MASK_LANES):
        measured[np.uint64(i)] = np.nan
    for i in range(count):
        slot, key = -1, keys[np.uint64(shortlist[i])]
        for first in range(0, count, MASK_LANES):
            slot += count_bits(mask_at_most(measured, first, measured[i]))
        while ordered[np.uint64(slot)] >= 0:
            if key > names[slot]:
                key, names[slot] = names[slot], key
            slot -= 1
        ordered[np.uint64(slot)], names[np.uint64(slot)] = measured[i], key


@helper
def _merge(
    distances: np.ndarray, found: np.ndarray, more: np.ndarray, names: np.ndarray, count: int
) -> None:
    """Merge two sorted lists in place, from the far end."""
    k = len(distances)
    old, new = np.int64(k - 1), np.int64(count - 1)
    while new >= 0 and old >= 0:
        at, other = np.uint64(old), np.uint64(new)
        stays = np.int64(
            (distances[at] > more[other])
            | ((distances[at] == more[other]) & (found[at] > names[other]))
        )
        last = old + new + 1
        if last < k:
            distances[np.uint64(last)] = max(distances[at], more[other])
            found[np.uint64(last)] = found[at] if stays else names[other]
        old -= stays
        new -= 1 - stays
    for slot in range(min(int(new) + 1, k)):
        distances[slot], found[slot] = more[slot], names[slot]


@helper
def insert(distances: np.ndarray, found: np.ndarray, query: int, distance: float, key: int) -> None:
    slot = distances.shape[1]
    while slot > 0 and (
        distance < distances[query, slot - 1]
        or (distance == distances[query, slot - 1] and key < found[query, slot - 1])
    ):
        slot -= 1
        if slot + 1 < distances.shape[1]:
            distances[query, slot + 1] = distances[query, slot]
            found[query, slot + 1] = found[query, slot]
    if slot < distances.shape[1]:
        distances[query, slot], found[query, slot] = distance, key
