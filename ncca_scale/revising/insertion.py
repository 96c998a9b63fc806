"""New pairs as further neighbours: each joins its cell, with its partners' embedding as its value.

This is one step of the fit's own iteration, for the new rows alone. It needs no old row's graph.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ncca_scale.linalg.panel import Derived, Panel, Tall, read_range, rowwise
from ncca_scale.model import Model
from ncca_scale.model.arrays import as_tall
from ncca_scale.neighbors.affinity import Kernel
from ncca_scale.neighbors.base import ids_of, make_keys, positions_of
from ncca_scale.neighbors.cells import Cells, nearest_cells
from ncca_scale.neighbors.extension import quotient, weighted
from ncca_scale.partition import Partition
from ncca_scale.runtime.job import Job
from ncca_scale.runtime.plan import BATCH_BYTES
from ncca_scale.stages.base import through
from ncca_scale.stages.listing import chain_of
from ncca_scale.stages.smoother import KEYS, Smoother
from ncca_scale.storage.blocks import write_block
from ncca_scale.storage.exchange import Exchange, split_by_block
from ncca_scale.views.batching import pieces

_PAGE_ROWS = 2**15
_STRIDE = 0.618


@dataclass(frozen=True)
class Seen:
    """A view's new rows, as the old model sees them. Embeddings are those before its rotation.

    Every view has ``smooth`` and ``embedding``, which differ under a blend. A view with neighbours
    also has ``coordinates``, ``homes`` (cells), and ``mass``: the divisors around each row.
    """

    reduced: Tall
    folder: str

    def __getitem__(self, name: str) -> Panel:
        return Panel(self.folder, self.reduced.partition, name)


def look_up(job: Job, model: Model, reduced: Mapping[str, Tall]) -> dict[str, Seen]:
    seen = {v: Seen(rows, job.folder(f"seen/{at}")) for at, (v, rows) in enumerate(reduced.items())}
    tasks = [
        (v, each, index) for v, each in seen.items() for index in each.reduced.partition.blocks
    ]
    job.map(partial(_look_up, model), tasks)
    return seen


def inserted(
    job: Job, smoother: Smoother, values: np.ndarray, view: str, seen: Mapping[str, Seen]
) -> Smoother:
    """Return a view's smoother with the new rows in it. ``values`` are the singular values."""
    own, before = seen[view], smoother.index.cells.offsets
    blocks = own.reduced.partition
    counts = np.array(job.map(partial(_count, own["homes"], len(before) - 1), blocks.blocks))
    cells = Cells.of_sizes(np.diff(before) + counts.sum(axis=0))
    old_pages = smoother.index.pages
    size = old_pages.size(0) if len(old_pages) > 1 else max(old_pages.n_rows, _PAGE_ROWS)
    pages = Partition.of_size(int(cells.offsets[-1]), size)
    merge = _Merge(before, cells.offsets, pages, Exchange(f"{own.folder}/dealt", len(blocks)))

    partners = [each["smooth"] for name, each in seen.items() if name != view]
    table = rowwise(_table, values, own["mass"], *partners)
    job.map(partial(merge.send, own, table), enumerate(counts.cumsum(axis=0) - counts))
    old = {name: as_tall(smoother.arrays[name]) for name in ("rows", "table", KEYS)}
    new = {k: Derived(partial(merge.page, k, tall), pages, tall.layout) for k, tall in old.items()}
    search = smoother.search | {"cap": cells.cap}
    return replace(smoother.with_arrays(offsets=cells.offsets, **new), search=search)


@dataclass(frozen=True)
class _Merge:
    """Each cell keeps its rows, and its new ones follow. ``before`` and ``after`` are offsets."""

    before: np.ndarray
    after: np.ndarray
    pages: Partition
    inbox: Exchange

    def send(self, own: Seen, table: Tall, task: tuple[int, np.ndarray]) -> None:
        index, earlier = task
        homes = own["homes"].block(index)
        among_new = Cells(self.after - self.before, 0).positions(homes, earlier, _STRIDE)
        positions = among_new + self.before[1:][homes]
        ids = self.before[-1] + np.arange(*table.partition.span(index))
        arrays = {"rows": own["coordinates"].block(index), "table": table.block(index)}
        arrays[KEYS] = make_keys(ids, positions)
        self.inbox.send(index, split_by_block(self.pages.block_of(positions), **arrays))

    def page(self, name: str, old: Tall, index: int) -> np.ndarray:
        first, last = self.pages.span(index)
        page, kept = (
            np.empty((last - first, *old.layout[1]), old.layout[0]),
            np.ones(last - first, bool),
        )
        for _, parcel in self.inbox.receive(index, KEYS):
            slots = positions_of(parcel[KEYS]) - first
            page[slots], kept[slots] = parcel[name], False
        if count := int(kept.sum()):
            cell = np.searchsorted(self.after, first, side="right") - 1
            start = int(min(self.before[cell] + first - self.after[cell], self.before[cell + 1]))
            page[kept] = read_range(old, start, start + count)
        return make_keys(ids_of(page), np.arange(first, last)) if name == KEYS else page


def _look_up(model: Model, task: tuple[str, Seen, int]) -> None:
    view, seen, index = task
    chain, rows = chain_of(model, view), seen.reduced.block(index)
    if (smoother := chain.smoother) is None:
        embedding = through(chain.learned, rows)
        write_block(f"{seen.folder}/{index}", {"smooth": embedding, "embedding": embedding})
        return
    rows, search, kernel = (
        through(chain.learned[:-1], rows),
        smoother.index,
        Kernel(**smoother.trained),
    )
    found = search.nearest(rows, min(kernel.n_neighbors, search.pages.n_rows))
    sums = np.empty((len(rows), model.info["n_components"] + 1), np.float32)
    # Rows with nearby first neighbours need the same few pages.
    order = np.argsort(positions_of(found.keys[:, 0]))
    for batch in pieces(order, max(1, BATCH_BYTES // (sums[0].nbytes * kernel.n_neighbors))):
        table = search.gather("table", positions_of(found.keys[batch]))
        sums[batch] = np.einsum("ik,ikl->il", kernel(found.distances[batch]), table)
    embedding = smoother.with_blend(smooth := quotient(sums), rows)
    arrays = {"smooth": smooth, "embedding": embedding, "coordinates": rows, "mass": sums[:, -1]}
    homes = nearest_cells(rows, search.centroids, 1)[:, 0]
    write_block(f"{seen.folder}/{index}", {**arrays, "homes": homes})


def _count(homes: Panel, n_cells: int, index: int) -> np.ndarray:
    return np.bincount(homes.block(index), minlength=n_cells)


def _table(values: np.ndarray, mass: np.ndarray, *partners: np.ndarray) -> np.ndarray:
    inverse = np.divide(1, values, out=np.zeros(len(values)), where=values > 0)
    return weighted(np.mean(partners, axis=0) * inverse, mass).astype(np.float32)
