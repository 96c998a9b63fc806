"""pynndescent on a page and its visitors: one of the overlapping, size-capped cells."""

import threading
import warnings
from dataclasses import dataclass

import numpy as np

from ncca_scale.kernels import EMPTY
from ncca_scale.neighbors.base import Neighbors, Page, Queries
from ncca_scale.neighbors.cells import nearest_cells
from ncca_scale.neighbors.scan import Scan

_CHECKED_ROWS = 400
_SMALLEST_CELL = 2048
_FIRST_PROBES = 6
_GROWTH = 1.4
_SETTLED = 0.02  # Share of entries changed by an iteration. Later ones add little recall.
# Concurrent calls can abort the process under numba's workqueue threading layer.
_one_at_a_time = threading.Lock()


@dataclass(frozen=True)
class NNDescent:
    """Widens pynndescent's lists, from ``width``, until a sample of a cell reaches ``recall``."""

    recall: float
    width: int
    seed: int
    compiled = True

    def at_home(self, page: Page, probes: np.ndarray, k: int) -> Neighbors:
        return Neighbors.empty(len(page.rows), k)

    def for_visitors(self, page: Page, visitors: Queries, found: Neighbors) -> Neighbors:
        rows = np.concatenate([page.rows, visitors.rows])
        keys = np.concatenate([page.keys, visitors.keys])
        k, own = found.keys.shape[1], len(page.rows)
        if len(rows) < max(_SMALLEST_CELL, 4 * widest_list(k)):
            nearest = Scan().nearest_of_all(rows, rows, keys, k)
        else:
            nearest = _keyed(self._descend(rows, keys, page, k), rows, keys)
        found[:] = nearest[own:]
        return nearest[:own]

    def _descend(self, rows: np.ndarray, keys: np.ndarray, page: Page, k: int) -> np.ndarray:
        checked = np.random.default_rng(self.seed).permutation(len(page.rows))[:_CHECKED_ROWS]
        truth = Scan().nearest_of_all(rows[checked], rows, keys, k).distances[:, -1:]
        width = min(self.width, widest_list(k))
        graph = _first_guess(rows, page, width)
        while True:
            graph = neighbor_graph(rows, width, graph, self.seed)
            reached = np.square(rows[graph[checked, :k]] - rows[checked, None]).sum(axis=2)
            if (reached <= truth * (1 + 1e-5)).mean() >= self.recall or width == widest_list(k):
                return np.ascontiguousarray(graph[:, :k])
            width = min(widest_list(k), int(_GROWTH * width))


def widest_list(n_neighbors: int) -> int:
    """The longest lists that pynndescent may keep."""
    return 2 * n_neighbors + 30


def _first_guess(rows: np.ndarray, page: Page, width: int) -> np.ndarray:
    """Scan a few cells. That is quicker than pynndescent's own trees, and a better start."""
    cells = np.flatnonzero(page.starts < page.stops)
    graph = np.full((len(rows), width), -1, np.int32)
    if len(cells):
        starts, stops = page.starts[cells], page.stops[cells]
        middles = np.array(
            [page.rows[a:b].mean(axis=0) for a, b in zip(starts, stops, strict=True)]
        )
        numbered = Page(page.rows, np.arange(len(page.rows)), starts, stops)
        found = Scan().nearest(rows, nearest_cells(rows, middles, _FIRST_PROBES), numbered, width)
        np.copyto(graph, found.keys, casting="unsafe", where=found.keys != EMPTY)
    return graph


def neighbor_graph(rows: np.ndarray, width: int, start: np.ndarray, seed: int) -> np.ndarray:
    """Return row numbers, nearest first, with -1 where none was found."""
    with _one_at_a_time, warnings.catch_warnings():
        from ncca_scale.kernels.compiled import ensure_cache

        ensure_cache()
        import pynndescent

        warnings.filterwarnings("ignore", "Failed to correctly find n_neighbors")
        start = np.pad(start, ((0, 0), (0, width - start.shape[1])), constant_values=-1)
        # One thread: the task has one core, and results depend on the thread count.
        index = pynndescent.NNDescent(
            rows,
            n_neighbors=width,
            max_candidates=min(60, 2 * width),
            delta=_SETTLED,
            init_graph=start,
            random_state=seed % 2**32,
            n_jobs=1,
        )
        return np.asarray(index.neighbor_graph[0])


def _keyed(nearest: np.ndarray, rows: np.ndarray, keys: np.ndarray) -> Neighbors:
    """Measure and order the neighbours as the scan does, and redo short lists exactly."""
    from ncca_scale.kernels.scan import pair_distances

    k = nearest.shape[1]
    raw = Neighbors(np.empty(nearest.shape, np.float32), keys[nearest])
    pair_distances(rows, nearest.clip(0), raw.distances)
    raw.keys[nearest < 0] = EMPTY
    found = Neighbors.empty(len(rows), k)
    found.absorb(np.arange(len(rows)), raw, compiled=True)
    short = np.flatnonzero(found.keys[:, -1] == EMPTY)
    found[short] = Scan().nearest_of_all(rows[short], rows, keys, k)
    return found
