"""Sorting a view's rows into cell order, one page for each block."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ncca_scale.linalg.panel import Panel
from ncca_scale.neighbors.base import Page, Queries, make_keys, positions_of
from ncca_scale.neighbors.cells import Cells, Reach
from ncca_scale.neighbors.centroids import probable_cells
from ncca_scale.partition import Partition
from ncca_scale.runtime.job import Job
from ncca_scale.storage.blocks import Arrays, open_block, remove_blocks, write_block
from ncca_scale.storage.exchange import Exchange, split_by_block

FIELDS = ("rows", "probes", "keys")


@dataclass(frozen=True)
class Pages:
    """The training rows in cell order. ``centroids_url`` is a block that holds ``centroids``."""

    folder: str
    partition: Partition
    cells: Cells
    centroids_url: str

    @property
    def centroids(self) -> np.ndarray:
        return open_block(self.centroids_url)["centroids"]

    def panel(self, name: str) -> Panel:
        return Panel(self.folder, self.partition, name)

    @property
    def positions(self) -> Panel:
        """Where each row is in cell order. The panel itself is in their original order."""
        return Panel(f"{self.folder}/positions", self.partition)

    def page(self, index: int) -> Page:
        stored = open_block(f"{self.folder}/{index}")
        return self.cells.page(self.partition.bounds[index], stored["rows"], stored["keys"])

    def gather(self, inbox: Exchange, index: int) -> Queries:
        """Store the page that `scatter` sent here, and return its rows."""
        first, last = self.partition.span(index)
        arrays: dict[str, np.ndarray] = {}
        for _, parcel in inbox.receive(index, "keys"):
            slots = positions_of(parcel["keys"]) - first
            for field in FIELDS:
                values = parcel[field]
                if field not in arrays:
                    arrays[field] = np.empty((last - first, *values.shape[1:]), values.dtype)
                arrays[field][slots] = values
        write_block(f"{self.folder}/{index}", {key: arrays[key] for key in ("rows", "keys")})
        return Queries(**arrays)


def scatter(
    job: Job, name: str, rows: Panel, centroids_url: str, reach: Reach, stride: float
) -> tuple[Pages, Exchange]:
    """Send each row, with its probes, to its page. Return the pages-to-be and their inbox."""
    partition = rows.partition
    probes = Panel(job.folder(f"{name}/probes"), partition)
    assign = partial(_assign, rows, centroids_url, reach, probes)
    assigned = job.map_once(f"{name}/assigned", assign, partition.blocks)
    counts = np.array([part["counts"] for part in assigned])
    cells = Cells.of_sizes(counts.sum(axis=0))
    inbox = Exchange(job.folder(f"{name}/scattered"), len(partition))
    earlier = counts.cumsum(axis=0, dtype=counts.dtype) - counts
    pages = Pages(job.folder(f"{name}/pages"), partition, cells, centroids_url)
    send = partial(_send, rows, probes, pages, stride, inbox)
    job.map_once(f"{name}/sent", send, enumerate(earlier))
    remove_blocks(probes.folder)
    return pages, inbox


def _assign(rows: Panel, centroids_url: str, reach: Reach, out: Panel, index: int) -> Arrays:
    centroids = open_block(centroids_url)["centroids"]
    probes = probable_cells(rows.block(index), centroids, reach)
    out.write(index, probes)
    return {"counts": np.bincount(probes[:, 0], minlength=len(centroids)).astype(np.int32)}


def _send(
    rows: Panel,
    probes: Panel,
    pages: Pages,
    stride: float,
    inbox: Exchange,
    task: tuple[int, np.ndarray],
) -> None:
    index, earlier = task
    nearest = probes.block(index)
    positions = pages.cells.positions(nearest[:, 0], earlier, stride)
    pages.positions.write(index, positions.astype(np.int32))
    keys = make_keys(np.arange(*rows.partition.span(index)), positions)
    homes = rows.partition.block_of(positions)
    inbox.send(index, split_by_block(homes, rows=rows.block(index), probes=nearest, keys=keys))
