"""The compiled scan: GEMM shortlists, a vector compare filters, and direct distances decide.

Because the float32 product is only a filter with a margin for its rounding, the result is exact
within the probed cells and does not depend on the batch.
"""

import numpy as np

from ncca_scale.neighbors.base import EMPTY
from ncca_scale.runtime.compiled import helper, kernel
from ncca_scale.runtime.simd import (
    MASK_LANES,
    count_bits,
    lower_to,
    lowest_bit,
    mask_at_most,
    row_distance,
)

_TILE_QUERIES = 192
_TILE_ROWS = 768
_FEW_QUERIES = 2  # Up to here, packing a tile for GEMM costs more than it saves.


@kernel
def scan(
    queries: np.ndarray,
    probes: np.ndarray,
    first_rank: int,
    last_rank: int,
    starts: np.ndarray,
    stops: np.ndarray,
    rows: np.ndarray,
    labels: np.ndarray,
    distances: np.ndarray,
    found: np.ndarray,
) -> None:
    """Improve each query's sorted ``distances`` and ``found`` from its probes of these ranks."""
    offsets, members = _queries_by_cell(probes, first_rank, last_rank, starts, stops)
    dims, last = rows.shape[1], distances.shape[1] - 1
    margin = np.float32((dims + 8) * 2.0**-23)
    left = np.empty((_TILE_QUERIES, dims + 1), np.float32)
    right = np.empty((_TILE_ROWS, dims + 1), np.float32)
    scores = np.empty(_TILE_QUERIES * _TILE_ROWS + MASK_LANES, np.float32)
    norms = np.empty(_TILE_QUERIES, np.float32)
    minima = np.empty(MASK_LANES, np.float32)
    for cell in range(len(starts)):
        begin, end = offsets[cell], offsets[cell + 1]
        if end - begin <= _FEW_QUERIES:
            for member in range(begin, end):
                for row in range(starts[cell], stops[cell]):
                    _offer(queries, members[member], rows, row, labels, distances, found)
            continue
        for top in range(starts[cell], stops[cell], _TILE_ROWS):
            width = min(_TILE_ROWS, stops[cell] - top)
            longest = _pack_rows(rows, top, width, margin, right)
            for first in range(begin, end, _TILE_QUERIES):
                height = min(_TILE_QUERIES, end - first)
                for i in range(height):
                    norms[i] = _pack_query(queries, members[first + i], left, i)
                np.dot(
                    left[:height], right[:width].T, scores[: height * width].reshape(height, width)
                )
                for i in range(height):
                    query, at = members[first + i], i * width
                    shift = norms[i] * (np.float32(1) - margin)
                    limit = distances[query, last] - shift
                    if limit == np.inf and last < MASK_LANES <= width:
                        limit = _kth_bound(scores, at, width, last, minima)
                        limit += np.float32(3) * margin * (norms[i] + longest)
                    for lane in range(0, width, MASK_LANES):
                        mask = mask_at_most(scores, at + lane, limit)
                        while mask:
                            column = lane + lowest_bit(mask)
                            mask &= mask - np.uint64(1)
                            if column < width and scores[at + column] <= limit:
                                _offer(queries, query, rows, top + column, labels, distances, found)
                                limit = min(limit, distances[query, last] - shift)


@helper
def _queries_by_cell(
    probes: np.ndarray, first_rank: int, last_rank: int, starts: np.ndarray, stops: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A counting sort: the queries of cell c are ``members[offsets[c] : offsets[c + 1]]``."""
    offsets = np.zeros(len(starts) + 2, np.int64)
    for query in range(len(probes)):
        for rank in range(first_rank, last_rank):
            cell = np.int64(probes[query, rank])
            offsets[cell + 2] += starts[cell] < stops[cell]
    for cell in range(2, len(offsets)):
        offsets[cell] += offsets[cell - 1]
    members = np.empty(offsets[-1], np.int64)
    for query in range(len(probes)):
        for rank in range(first_rank, last_rank):
            cell = np.int64(probes[query, rank])
            if starts[cell] < stops[cell]:
                members[offsets[cell + 1]] = query
                offsets[cell + 1] += 1
    return offsets, members


@helper
def _pack_rows(rows: np.ndarray, top: int, width: int, margin: float, right: np.ndarray) -> float:
    """Write ``[-2 row, |row|²]``, a little low, and return the largest squared length."""
    dims = rows.shape[1]
    longest = np.float32(0)
    for j in range(width):
        norm = np.float32(0)
        for d in range(dims):
            value = rows[top + j, d]
            norm += value * value
            right[j, d] = np.float32(-2) * value
        right[j, dims] = norm * (np.float32(1) - margin)
        longest = max(longest, norm)
    return longest  # type: ignore[return-value]


@helper
def _pack_query(queries: np.ndarray, query: int, left: np.ndarray, i: int) -> float:
    """Write ``[query, 1]``, and return its squared length."""
    dims = queries.shape[1]
    norm = np.float32(0)
    for d in range(dims):
        value = queries[query, d]
        norm += value * value
        left[i, d] = value
    left[i, dims] = 1
    return norm  # type: ignore[return-value]


@helper
def _kth_bound(scores: np.ndarray, at: int, width: int, last: int, minima: np.ndarray) -> float:
    """Return a score that ``last + 1`` others reach, so that a first tile inserts few rows."""
    for lane in range(MASK_LANES):
        minima[lane] = scores[np.uint64(at + lane)]
    for first in range(at + MASK_LANES, at + width - MASK_LANES + 1, MASK_LANES):
        lower_to(minima, scores, first)
    bound = np.float32(np.inf)
    for lane in range(MASK_LANES):
        enough = count_bits(mask_at_most(minima, 0, minima[lane])) > last
        bound = min(bound, minima[lane] if enough else bound)
    return bound  # type: ignore[return-value]


@helper
def _offer(
    queries: np.ndarray,
    query: int,
    rows: np.ndarray,
    row: int,
    labels: np.ndarray,
    distances: np.ndarray,
    found: np.ndarray,
) -> None:
    """Insert a row among the query's neighbours, if it is nearer than the last."""
    _insert(distances, found, query, row_distance(queries, query, rows, row), labels[row])


@helper
def _insert(
    distances: np.ndarray, found: np.ndarray, query: int, distance: float, label: int
) -> None:
    slot = distances.shape[1]
    while slot > 0 and (
        distance < distances[query, slot - 1]
        or (distance == distances[query, slot - 1] and label < found[query, slot - 1])
    ):
        slot -= 1
        if slot + 1 < distances.shape[1]:
            distances[query, slot + 1] = distances[query, slot]
            found[query, slot + 1] = found[query, slot]
    if slot < distances.shape[1]:
        distances[query, slot], found[query, slot] = distance, label


@kernel
def pair_distances(rows: np.ndarray, partners: np.ndarray, out: np.ndarray) -> None:
    """Distances from each row to its partners, rounded as `scan` rounds them."""
    for i in range(len(partners)):
        for slot in range(partners.shape[1]):
            out[i, slot] = row_distance(rows, i, rows, partners[i, slot])


@kernel
def absorb(
    distances: np.ndarray,
    found: np.ndarray,
    queries: np.ndarray,
    more: np.ndarray,
    labels: np.ndarray,
) -> None:
    """Insert row ``i`` of ``more`` among the neighbours of ``queries[i]``, without repeats."""
    for i, query in enumerate(queries):
        for slot in range(more.shape[1]):
            if labels[i, slot] != EMPTY and more[i, slot] <= distances[query, -1]:
                repeats = 0
                for label in found[query]:
                    repeats += label == labels[i, slot]
                if repeats == 0:
                    _insert(distances, found, query, more[i, slot], labels[i, slot])
