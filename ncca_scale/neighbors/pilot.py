"""A small trial of the data: cells, and the true neighbours of a sample of rows."""

import math
from bisect import bisect_left
from dataclasses import dataclass
from functools import partial

import numpy as np

from ncca_scale.kernels import EMPTY
from ncca_scale.linalg.panel import Panel
from ncca_scale.linalg.sampling import sampled
from ncca_scale.neighbors.base import Neighbors, ids_of, make_keys, positions_of, squared_distances
from ncca_scale.neighbors.cells import Reach
from ncca_scale.neighbors.centroids import probable_cells, train_centroids
from ncca_scale.neighbors.scan import Scan
from ncca_scale.runtime.job import Job
from ncca_scale.storage.blocks import open_block, write_block

MAX_PROBES = 64
MAX_RANKED = Reach(MAX_PROBES, slack=0).most
_FEWEST_WITH_SLACK = 4
_CELL_ROWS = 400
_SAMPLED_PER_CELL, _FEWEST_PER_CELL = 48, 16
_QUERIES = 1000
_COARSER = 4


@dataclass(frozen=True)
class Pilot:
    """``folder/cells`` holds the centroids. The rest describes the sampled queries.

    ``ids`` ascend; ``bounds`` is each query's distance to its last true neighbour; ``probes`` are
    its nearest cells, at the squared ``distances``; ``homes`` are the cells of its true neighbours;
    ``sizes`` estimates the rows in each cell.
    """

    folder: str
    ids: np.ndarray
    bounds: np.ndarray
    probes: np.ndarray
    homes: np.ndarray
    sizes: np.ndarray
    distances: np.ndarray

    def probes_for(self, recall: float, groups: np.ndarray | None = None) -> int | None:
        """Return the fewest probes that reach ``recall`` with two standard errors to spare.

        With ``groups``, one for each cell, a probe covers its cell's whole group.
        """
        groups = np.arange(len(self.sizes)) if groups is None else groups
        homes, met = groups[self.homes], np.zeros(self.homes.shape, bool)
        for count, cells in enumerate(groups[self.probes[:, :MAX_PROBES]].T, 1):
            met |= homes == cells[:, None]
            if _sure_recall(met) >= recall:
                return count
        return None

    def slack_for(self, recall: float, usual: int) -> float | None:
        """Return the least slack of a `Reach` with that recall, if it saves any probes."""
        if usual < _FEWEST_WITH_SLACK:
            return None
        reach = Reach(usual, slack=0)
        remoteness = reach.remoteness(self.distances[:, : reach.most])
        is_home = self.homes[:, :, None] == self.probes[:, None, : reach.most]
        needed = np.where(is_home.any(axis=2), np.einsum("ikp,ip->ik", is_home, remoteness), np.inf)
        slacks = np.unique(needed[np.isfinite(needed)])
        at = bisect_left(slacks, recall, key=lambda slack: _sure_recall(needed <= slack))
        if at == len(slacks):
            return None
        slack = float(slacks[at]) * (1 + 1e-4)  # The scan rounds its distances otherwise.
        return slack if (remoteness <= slack).sum(axis=1).mean() < usual else None


def _sure_recall(met: np.ndarray) -> float:
    shares = met.mean(axis=1)
    return float(shares.mean() - 2 * shares.std() / np.sqrt(len(shares)))


def cell_count(n_rows: int, n_neighbors: int, sample_rows: float = math.inf) -> int:
    """About 2√N cells balance ranking them against scanning them, until ranking has two levels.

    From there on cells keep their size, so that the search is near linear.
    """
    of_fixed_size = min(n_rows / _CELL_ROWS, sample_rows / _FEWEST_PER_CELL)
    count = int(max(2 * math.sqrt(n_rows), of_fixed_size))
    return max(1, min(count, n_rows // (8 * n_neighbors), 60_000))


def cell_sample_rows(n_rows: int) -> int:
    """Return the rows to train centroids on, if they fit in memory."""
    return min(n_rows, _SAMPLED_PER_CELL * cell_count(n_rows, 1))


def run_pilot(
    job: Job, name: str, rows: Panel, most_rows: int, k: int, recall: float, seed: int
) -> Pilot:
    """Return a pilot with the finest cells in which a bounded scan can reach ``recall``."""
    n_rows, blocks = rows.partition.n_rows, rows.partition.blocks
    sample = job.folder(f"{name}/sample")
    size = job.once(f"{name}/size", lambda: min(most_rows, cell_sample_rows(n_rows)))
    job.map_once(f"{name}/sample/done", partial(_draw, rows, size, seed, sample), blocks)
    n_cells = cell_count(n_rows, k, size)
    while True:
        level = f"{name}/cells-{n_cells}"
        folder = job.folder(level)
        train = partial(_train, sample, len(blocks), n_rows, n_cells, seed)
        [arrays] = job.map_once(f"{level}/ranked", train, [folder])
        job.once(f"{level}/searched", partial(_find_truth, job, rows, folder, k))
        pilot = Pilot(folder, **arrays, **open_block(f"{folder}/truth").read_all())
        if pilot.probes_for(recall) is not None or n_cells == 1:
            return pilot
        n_cells = max(1, n_cells // _COARSER)


def _draw(rows: Panel, size: int, seed: int, folder: str, index: int) -> None:
    chosen = sampled(rows.partition, index, size / rows.partition.n_rows, seed)
    ids = rows.partition.bounds[index] + chosen
    write_block(f"{folder}/{index}", {"ids": ids, "rows": rows.block(index)[chosen]})


def _train(
    sample: str, n_blocks: int, n_rows: int, n_cells: int, seed: int, folder: str
) -> dict[str, np.ndarray]:
    files = [open_block(f"{sample}/{index}") for index in range(n_blocks)]
    ids, rows = (np.concatenate([file[key] for file in files]) for key in ("ids", "rows"))
    # The queries are kept out of the centroids, which would otherwise favour them.
    order = np.random.default_rng(seed).permutation(len(rows))
    chosen = np.sort(order[:_QUERIES])
    others = rows[order[_QUERIES:]] if len(rows) > 2 * _QUERIES else rows
    centroids = train_centroids(others, n_cells, seed)
    some = others[: 8 * len(centroids)]
    counts = np.bincount(probable_cells(some, centroids, 1)[:, 0], minlength=len(centroids))
    write_block(f"{folder}/cells", {"centroids": centroids, "queries": rows[chosen]})
    probes = probable_cells(rows[chosen], centroids, MAX_RANKED)
    distances = np.transpose(
        [squared_distances(rows[chosen], centroids[each]) for each in probes.T]
    )
    sizes = counts * (n_rows / len(some))
    return {"ids": ids[chosen], "probes": probes, "sizes": sizes, "distances": distances}


def _find_truth(job: Job, rows: Panel, folder: str, k: int) -> None:
    truth = job.map_reduce(
        partial(_search_block, rows, folder, k), rows.partition.blocks, Neighbors.merged
    )
    arrays = {"bounds": truth.distances[:, -1], "homes": positions_of(truth.keys)}
    write_block(f"{folder}/truth", arrays)


def _search_block(rows: Panel, folder: str, k: int, index: int) -> Neighbors:
    """Exact search in one block. Each key carries the neighbour's cell in place of a position."""
    stored, block = open_block(f"{folder}/cells"), rows.block(index)
    first, last = rows.partition.span(index)
    ids = np.arange(first, last)
    found = Scan().nearest_of_all(stored["queries"], block, make_keys(ids, 0 * ids), k)
    real = found.keys != EMPTY
    met, inverse = np.unique(ids_of(found.keys[real]) - first, return_inverse=True)
    found.keys[real] |= probable_cells(block[met], stored["centroids"], 1)[inverse, 0]
    return found
