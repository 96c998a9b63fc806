"""The compiled scan: a product scores rows, a vector compare filters, and direct distances decide.

The product is of 8-bit codes, or of float32 rows where codes are too coarse. Either is only a
filter, with a margin for its rounding. So the result is exact within the probed cells, and depends
neither on the batch nor on the filter.
"""

import numpy as np

from ncca_scale.kernels import EMPTY
from ncca_scale.kernels.codes import CODE_WIDTH, LARGEST, code_product, encode
from ncca_scale.kernels.compiled import helper, kernel, routine
from ncca_scale.kernels.shortlist import Arrays, insert, kth_score, new_room, offer, offer_scored
from ncca_scale.kernels.simd import (
    LANES,
    MASK_LANES,
    TILE_HEIGHT,
    TILE_WIDTH,
    prefetch,
    row_distance,
    tile_product,
)

_PACKED_VALUES = 2**17  # Rows packed at once stay near the second-level cache.
_FEW_QUERIES = 4  # Up to here, packing rows for a product costs more than it saves.
_CODED_DIMS = 12, 2048  # Fewer gain nothing. With more, a code's squared length would be rounded.
_SAMPLED_PAIRS = 32
_FARTHEST_CODE = 340.0  # Half the square of 362 wraps around in 16 bits.
_NONE = np.float32(np.nan)


@kernel
def scan(
    queries: np.ndarray,
    probes: np.ndarray,
    starts: np.ndarray,
    stops: np.ndarray,
    rows: np.ndarray,
    keys: np.ndarray,
    distances: np.ndarray,
    found: np.ndarray,
) -> None:
    """Improve each query's sorted ``distances`` and ``found`` from its probed cells."""
    offsets, members = _queries_by_cell(probes, starts, stops)
    sought, stored, room = (queries, distances, found), (rows, keys), new_room()
    dims = rows.shape[1]
    most = MASK_LANES * min(32, 1 + _PACKED_VALUES // (MASK_LANES * dims))
    strips = np.empty(most * (dims + LANES + 1) + 16, np.float32)
    strips = strips[(64 - np.int64(strips.ctypes.data % 64)) // 4 :]  # On a cache line.
    for_floats = (
        strips,
        np.empty((TILE_HEIGHT, most), np.float32),
        np.empty(MASK_LANES, np.float32),
        np.empty(TILE_HEIGHT, np.int64),
        np.zeros((1, dims), np.float32),
    )
    for_codes = (
        strips.view(np.uint16),
        np.empty((TILE_HEIGHT, most), np.uint16),
        np.empty(MASK_LANES, np.uint16),
        np.empty((TILE_HEIGHT, dims + (-dims) % LANES + 2), np.uint16),
        np.zeros((2, dims + LANES), np.float32),
        np.empty((TILE_HEIGHT, 2), np.float32),
    )
    for cell in range(len(starts)):
        everyone = members[offsets[cell] : offsets[cell + 1]]
        for top in range(starts[cell], stops[cell] if len(everyone) else 0, most):
            asking, width = everyone, min(most, stops[cell] - top)
            if len(asking) > _FEW_QUERIES and _CODED_DIMS[0] <= dims <= _CODED_DIMS[1]:
                asking = asking[_by_codes(sought, asking, stored, top, width, room, for_codes) :]
            if len(asking) > _FEW_QUERIES:
                _by_floats(sought, asking, stored, top, width, room, for_floats)
            else:
                _unfiltered(sought, asking, stored, top, width, room)


@helper
def _unfiltered(
    sought: Arrays, asking: np.ndarray, stored: Arrays, top: int, width: int, room: Arrays
) -> None:
    for i in range(len(asking)):
        for first in range(top, top + width, MASK_LANES):
            count = min(MASK_LANES, top + width - first)
            for j in range(count):
                room[0][j] = first + j
            offer(sought, asking[i], stored, count, room)


@routine
def _by_codes(
    sought: Arrays,
    asking: np.ndarray,
    stored: Arrays,
    top: int,
    width: int,
    room: Arrays,
    scratch: Arrays,
) -> int:
    """Offer ``width`` rows, from ``top`` on, to the queries whose numbers are ``asking``.

    Stop if the codes let too many far rows pass. Return how many queries were served.
    """
    (queries, distances, _), rows = sought, stored[0]
    strips, tile, minima, codes, origin, errors = scratch
    dims, k = rows.shape[1], distances.shape[1]
    scale = _frame(queries, asking, rows, top, width, origin)
    if not 1e-12 < scale < 1e12:
        return 0
    pairs = (dims + 1) // 2
    row_error = _pack_codes(rows, top, width, origin, scale, codes, strips)
    margin, wasted = (dims + 16) * 2.0**-22, 0
    for first in range(0, len(asking), TILE_HEIGHT):
        # A row that is measured in vain costs about as much as this many save.
        if wasted * (3 + 300 // dims) > (first + 4 * TILE_HEIGHT) * width:
            return first
        for i in range(TILE_HEIGHT):
            _prefetch(sought, asking[min(first + i + TILE_HEIGHT, len(asking) - 1)])
            query = asking[min(first + i, len(asking) - 1)]
            squared, error, outside = encode(queries, query, origin, scale, codes, i)
            codes[i, -2] = np.int64(squared) // 2
            errors[i, 0], errors[i, 1] = np.sqrt(error) + row_error, min(outside, 1e30)
        for column in range(0, width, CODE_WIDTH):
            code_product(codes, pairs, strips, column * (pairs + 1), tile, column)
        for i in range(min(TILE_HEIGHT, len(asking) - first)):
            query, scores, done = asking[first + i], tile[i], _NONE
            if distances[query, -1] == np.inf and k < width:
                done = kth_score(scores, width, k, minima, 2**16 - 1)
                offer_scored(sought, query, stored, top, width, scores, _NONE, done, room)
            # The rows are inside the box, so a query is at least as far as its nearest point there.
            reach = distances[query, -1] * np.float64(scale) ** 2 * (1 + margin) - errors[i, 1]
            if reach > -1:
                limit = np.float32(min((np.sqrt(reach + 1) + errors[i, 0]) ** 2 / 2 + 1, 2**16 - 1))
                wasted += offer_scored(sought, query, stored, top, width, scores, done, limit, room)
    return len(asking)


@helper
def _frame(
    queries: np.ndarray, asking: np.ndarray, rows: np.ndarray, top: int, width: int, box: np.ndarray
) -> np.float32:
    """Put the middle of the rows in ``box[0]``, and return the finest scale that codes can hold."""
    low, high, dims = box[0], box[1], rows.shape[1]
    for d in range(dims):
        low[d] = high[d] = rows[top, d]
    for row in range(top, top + width):
        values = rows[row]
        for d in range(dims):
            low[d], high[d] = min(low[d], values[d]), max(high[d], values[d])
    widest = farthest = np.float32(0)
    for d in range(dims):
        middle = (low[d] + high[d]) * np.float32(0.5)
        widest, low[d] = max(widest, high[d] - middle, middle - low[d]), middle
    for i in range(_SAMPLED_PAIRS):
        query, row = asking[i * len(asking) // _SAMPLED_PAIRS], top + i * 7919 % width
        farthest = max(farthest, row_distance(queries, query, rows, row))
    return np.float32(min((LARGEST - 0.01) / widest, _FARTHEST_CODE / np.sqrt(farthest)))


@helper
def _pack_codes(
    rows: np.ndarray,
    top: int,
    width: int,
    origin: np.ndarray,
    scale: float,
    codes: np.ndarray,
    strips: np.ndarray,
) -> float:
    """Write the rows as `code_product` reads them. Return a bound on the length of their errors."""
    pairs, worst = (rows.shape[1] + 1) // 2, np.float32(0)
    for j in range(width):
        squared, error, _ = encode(rows, top + j, origin, scale, codes, 0)
        at, total = (j - j % CODE_WIDTH) * (pairs + 1) + j % CODE_WIDTH, np.int64(0)
        for pair in range(pairs):
            both = np.int64(codes[0, 2 * pair])
            even, odd = LARGEST - (both & 255), LARGEST - (both >> 8)
            strips[np.uint64(at + pair * CODE_WIDTH)] = (even & 255) | (odd << 8)
            total += even + odd
        strips[at + pairs * CODE_WIDTH] = (np.int64(squared) + 1) // 2 - LARGEST * total
        worst = max(worst, error)
    return np.sqrt(worst) + np.float32(0.02)  # type: ignore[no-any-return]


@routine
def _by_floats(
    sought: Arrays,
    asking: np.ndarray,
    stored: Arrays,
    top: int,
    width: int,
    room: Arrays,
    scratch: Arrays,
) -> None:
    """Like `_by_codes`, and for every query."""
    (queries, distances, _), rows = sought, stored[0]
    strips, tile, minima, chosen, origin = scratch
    dims, k = rows.shape[1], distances.shape[1]
    margin = np.float32((dims + 8) * 2.0**-23)
    _pack_rows(rows, top, width, origin, margin, strips)
    for first in range(0, len(asking), TILE_HEIGHT):
        for i in range(TILE_HEIGHT):
            chosen[i] = asking[min(first + i, len(asking) - 1)]
            _prefetch(sought, asking[min(first + i + TILE_HEIGHT, len(asking) - 1)])
        for column in range(0, width, TILE_WIDTH):
            tile_product(queries, chosen, strips, column * (dims + 1), tile, column)
        for i in range(min(TILE_HEIGHT, len(asking) - first)):
            query, scores, done = chosen[i], tile[i], _NONE
            if distances[query, -1] == np.inf and k < width:
                done = kth_score(scores, width, k, minima, np.inf)
                offer_scored(sought, query, stored, top, width, scores, _NONE, done, room)
            shift = row_distance(queries, query, origin, 0) * (np.float32(1) - margin)
            limit = distances[query, -1] - shift
            offer_scored(sought, query, stored, top, width, scores, done, limit, room)


@helper
def _prefetch(sought: Arrays, query: int) -> None:
    queries, distances, _ = sought
    prefetch(distances, (query + 1) * distances.shape[1] - 1)
    for d in range(0, queries.shape[1] + 15, 16):
        prefetch(queries, query * queries.shape[1] + d)


@helper
def _pack_rows(
    rows: np.ndarray, top: int, width: int, origin: np.ndarray, margin: float, strips: np.ndarray
) -> None:
    """Write each ``[-2 row, |row|²]``, a little low, as a column."""
    dims = rows.shape[1]
    for j in range(width + (-width) % TILE_WIDTH):
        row, at = top + min(j, width - 1), (j - j % TILE_WIDTH) * (dims + 1) + j % TILE_WIDTH
        for d in range(dims):
            strips[np.uint64(at + d * TILE_WIDTH)] = np.float32(-2) * rows[row, d]
        norm = row_distance(origin, 0, rows, row)
        strips[at + dims * TILE_WIDTH] = norm * (np.float32(1) - margin)


@kernel
def _queries_by_cell(
    probes: np.ndarray, starts: np.ndarray, stops: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A counting sort: the queries of cell c are ``members[offsets[c] : offsets[c + 1]]``."""
    offsets = np.zeros(len(starts) + 2, np.int64)
    for query in range(len(probes)):
        for rank in range(probes.shape[1]):
            cell = np.int64(probes[query, rank])
            if cell >= len(starts):  # The query probes no more.
                break
            offsets[cell + 2] += starts[cell] < stops[cell]
    for at in range(2, len(offsets)):
        offsets[at] += offsets[at - 1]
    members = np.empty(offsets[-1], np.int64)
    for query in range(len(probes)):
        for rank in range(probes.shape[1]):
            cell = np.int64(probes[query, rank])
            if cell >= len(starts):
                break
            if starts[cell] < stops[cell]:
                members[offsets[cell + 1]] = query
                offsets[cell + 1] += 1
    return offsets, members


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
                    insert(distances, found, query, more[i, slot], keys[i, slot])
