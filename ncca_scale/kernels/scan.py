"""The compiled scan: GEMM shortlists, a vector compare filters, and direct distances decide.

Because the float32 product is only a filter with a margin for its rounding, the result is exact
within the probed cells and does not depend on the batch. Nor does it depend on how many leading
columns the filter reads, since a distance over those is a lower bound.
"""

import numpy as np

from ncca_scale.kernels import EMPTY
from ncca_scale.kernels.compiled import helper, kernel
from ncca_scale.kernels.simd import (
    MASK_LANES,
    TILE_HEIGHT,
    TILE_WIDTH,
    count_bits,
    lower_to,
    lowest_bit,
    mask_at_most,
    prefetch,
    row_distance,
    tile_product,
)

_PACKED_VALUES = 2**17  # Rows packed at once stay near the second-level cache.
_HALVINGS = 6
_FEW_QUERIES = 4  # Up to here, packing rows for GEMM costs more than it saves.


@kernel
def scan(
    queries: np.ndarray,
    leading: np.ndarray,
    probes: np.ndarray,
    starts: np.ndarray,
    stops: np.ndarray,
    rows: np.ndarray,
    keys: np.ndarray,
    distances: np.ndarray,
    found: np.ndarray,
) -> None:
    """Improve each query's sorted ``distances`` and ``found`` from its probed cells.

    ``leading`` are the queries' leading columns, for the filter.
    """
    offsets, members = _queries_by_cell(probes, starts, stops)
    dims = leading.shape[1]
    most = MASK_LANES * min(32, 1 + _PACKED_VALUES // (MASK_LANES * dims))
    strips = np.empty(most * (dims + 1) + 16, np.float32)
    strips = strips[(64 - np.int64(strips.ctypes.data % 64)) // 4 :]  # On a cache line.
    tile, chosen = np.empty((TILE_HEIGHT, most), np.float32), np.empty(TILE_HEIGHT, np.int64)
    origin, minima = np.zeros((1, dims), np.float32), np.empty(MASK_LANES, np.float32)
    scratch = leading, strips, tile, chosen, origin, minima
    for cell in range(len(starts)):
        if offsets[cell] < offsets[cell + 1]:
            asking = members[offsets[cell] : offsets[cell + 1]]
            for top in range(starts[cell], stops[cell], most):
                width = min(most, stops[cell] - top)
                _scan_rows(queries, asking, rows, keys, top, width, distances, found, scratch)


@helper
def _scan_rows(
    queries: np.ndarray,
    asking: np.ndarray,
    rows: np.ndarray,
    keys: np.ndarray,
    top: int,
    width: int,
    distances: np.ndarray,
    found: np.ndarray,
    scratch: tuple[np.ndarray, ...],
) -> None:
    """Offer ``width`` rows, from ``top`` on, to the queries whose numbers are ``asking``."""
    if len(asking) <= _FEW_QUERIES:
        for i in range(len(asking)):
            for row in range(top, top + width):
                _offer(queries, asking[i], rows, row, keys, distances, found)
        return
    leading, strips, tile, chosen, origin, minima = scratch
    dims, last = leading.shape[1], distances.shape[1] - 1
    margin = np.float32((rows.shape[1] + 8) * 2.0**-23)
    can_bound = dims == rows.shape[1] and last < MASK_LANES <= width
    longest = _pack_rows(rows, top, width, origin, margin, strips)
    for first in range(0, len(asking), TILE_HEIGHT):
        for i in range(TILE_HEIGHT):
            chosen[i] = asking[min(first + i, len(asking) - 1)]
            coming = asking[min(first + i + TILE_HEIGHT, len(asking) - 1)]
            prefetch(distances, coming * (last + 1) + last)
            for d in range(0, dims + 15, 16):
                prefetch(leading, coming * dims + d)
        for column in range(0, width, TILE_WIDTH):
            tile_product(leading, chosen, strips, column * (dims + 1), tile, column)
        for i in range(min(TILE_HEIGHT, len(asking) - first)):
            query, scores = chosen[i], tile[i]
            norm = row_distance(leading, query, origin, 0)
            shift = norm * (np.float32(1) - margin)
            limit = distances[query, last] - shift
            if limit == np.inf and can_bound:
                limit = _kth_bound(scores, width, last, minima)
                limit += np.float32(3) * margin * (norm + longest)
            for lane in range(0, width, MASK_LANES):
                mask = mask_at_most(scores, lane, limit)
                while mask:
                    column = lane + lowest_bit(mask)
                    mask &= mask - np.uint64(1)
                    if column < width and scores[column] <= limit:
                        _offer(queries, query, rows, top + column, keys, distances, found)
                        limit = min(limit, distances[query, last] - shift)


@kernel
def _queries_by_cell(
    probes: np.ndarray, starts: np.ndarray, stops: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A counting sort: the queries of cell c are ``members[offsets[c] : offsets[c + 1]]``."""
    offsets = np.zeros(len(starts) + 2, np.int64)
    for query in range(len(probes)):
        for rank in range(probes.shape[1]):
            cell = np.int64(probes[query, rank])
            offsets[cell + 2] += starts[cell] < stops[cell]
    for at in range(2, len(offsets)):
        offsets[at] += offsets[at - 1]
    members = np.empty(offsets[-1], np.int64)
    for query in range(len(probes)):
        for rank in range(probes.shape[1]):
            cell = np.int64(probes[query, rank])
            if starts[cell] < stops[cell]:
                members[offsets[cell + 1]] = query
                offsets[cell + 1] += 1
    return offsets, members


@helper
def _pack_rows(
    rows: np.ndarray, top: int, width: int, origin: np.ndarray, margin: float, strips: np.ndarray
) -> float:
    """Write each ``[-2 row, |row|²]``, a little low, as a column. Return the largest ``|row|²``.

    Rows are cut to the width of ``origin``.
    """
    dims = origin.shape[1]
    longest = np.float32(0)
    for j in range(width + (-width) % TILE_WIDTH):
        row, at = top + min(j, width - 1), (j - j % TILE_WIDTH) * (dims + 1) + j % TILE_WIDTH
        for d in range(dims):
            strips[np.uint64(at + d * TILE_WIDTH)] = np.float32(-2) * rows[row, d]
        norm = row_distance(origin, 0, rows[row : row + 1], 0)
        strips[at + dims * TILE_WIDTH] = norm * (np.float32(1) - margin)
        longest = max(longest, norm)
    return longest  # type: ignore[return-value]


@helper
def _kth_bound(scores: np.ndarray, width: int, last: int, minima: np.ndarray) -> float:
    """Return a score that ``last + 1`` others reach, so that a first tile inserts few rows."""
    for lane in range(MASK_LANES):
        minima[lane] = scores[np.uint64(lane)]
    for first in range(MASK_LANES, width - MASK_LANES + 1, MASK_LANES):
        lower_to(minima, scores, first)
    bound = low = np.float32(np.inf)
    for lane in range(MASK_LANES):
        enough = count_bits(mask_at_most(minima, 0, minima[lane])) > last
        bound, low = min(bound, minima[lane] if enough else bound), min(low, minima[lane])
    # The more neighbours are wanted, the more of them share a lane, and the looser that bound is.
    for _ in range(_HALVINGS if 3 * last > MASK_LANES else 0):
        middle, count = (low + bound) * np.float32(0.5), 0
        for first in range(0, width - MASK_LANES + 1, MASK_LANES):
            count += count_bits(mask_at_most(scores, first, middle))
        low, bound = (low, middle) if count > last else (middle, bound)
    return bound  # type: ignore[return-value]


@helper
def _offer(
    queries: np.ndarray,
    query: int,
    rows: np.ndarray,
    row: int,
    keys: np.ndarray,
    distances: np.ndarray,
    found: np.ndarray,
) -> None:
    """Insert a row among the query's neighbours, if it is nearer than the last."""
    _insert(distances, found, query, row_distance(queries, query, rows, row), keys[row])


@helper
def _insert(
    distances: np.ndarray, found: np.ndarray, query: int, distance: float, key: int
) -> None:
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
    keys: np.ndarray,
) -> None:
    """Insert row ``i`` of ``more`` among the neighbours of ``queries[i]``, without repeats."""
    for i, query in enumerate(queries):
        for slot in range(more.shape[1]):
            if keys[i, slot] != EMPTY and more[i, slot] <= distances[query, -1]:
                repeats = 0
                for key in found[query]:
                    repeats += key == keys[i, slot]
                if repeats == 0:
                    _insert(distances, found, query, more[i, slot], keys[i, slot])
