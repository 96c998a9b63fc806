"""New pairs as further neighbours: each joins its cell, with its partners' embedding as its value.

This is one step of the fit's own iteration, for the new rows alone. It needs no old row's graph.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from ncca_scale.embedding.mapper import InSpace, Mapper
from ncca_scale.embedding.smoother import KEYS, stored_smoother
from ncca_scale.fitting.revising.lineage import has_neighbors
from ncca_scale.linalg.panel import Derived, Panel, Tall, read_range, rowwise
from ncca_scale.methods.affinity import Kernel
from ncca_scale.methods.extension import quotient, weighted
from ncca_scale.model import Model
from ncca_scale.model.arrays import as_tall
from ncca_scale.neighbors.base import ids_of, make_keys, positions_of
from ncca_scale.neighbors.cells import Cells, nearest_cells
from ncca_scale.reduce.rows import pieces
from ncca_scale.runtime.job import Job
from ncca_scale.runtime.plan import BATCH_BYTES
from ncca_scale.storage.blocks import write_block
from ncca_scale.storage.exchange import Exchange, dealt
from ncca_scale.storage.partition import Partition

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


def inserted(job: Job, model: Model, view: str, seen: Mapping[str, Seen]) -> tuple[dict, int]:
    """Return the view's searched arrays with the new rows in them, and its cells' new ``cap``."""
    own, before = seen[view], model.arrays.read(f"{view}/offsets")
    blocks = own.reduced.partition
    counts = np.array(job.map(partial(_count, own["homes"], len(before) - 1), blocks.blocks))
    cells = Cells.of_sizes(np.diff(before) + counts.sum(axis=0))
    old_pages = model.arrays.pages(f"{view}/rows")
    size = old_pages.size(0) if len(old_pages) > 1 else max(old_pages.n_rows, _PAGE_ROWS)
    pages = Partition.of_size(int(cells.offsets[-1]), size)
    merge = _Merge(before, cells.offsets, pages, Exchange(f"{own.folder}/dealt", len(blocks)))

    voices = [each["smooth"] for name, each in seen.items() if name != view]
    table = rowwise(_table, np.array(model.info["singular_values"]), own["mass"], *voices)
    job.at(merge.inbox.folder)
    job.map(partial(merge.send, own, table), enumerate(counts.cumsum(axis=0) - counts))
    job.deliver(merge.inbox, len(pages))
    arrays: dict[str, np.ndarray | Tall] = {f"{view}/offsets": cells.offsets}
    for name in ("rows", "table", KEYS):
        old = as_tall(model.arrays.contents[f"{view}/{name}"])
        arrays[f"{view}/{name}"] = Derived(partial(merge.page, name, old), pages, old.layout)
    return arrays, cells.cap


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
        self.inbox.send(index, dealt(self.pages.block_of(positions), **arrays))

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
    mapper, rows = Mapper.of(model, view), seen.reduced.block(index)
    if not has_neighbors(model, view):
        embedding = mapper.extension(rows)
        write_block(f"{seen.folder}/{index}", {"smooth": embedding, "embedding": embedding})
        return
    rows, search = mapper.space(rows), stored_smoother(model, view).index
    kernel = Kernel(**model.info["kernels"][view])
    found = search.nearest(rows, min(kernel.n_neighbors, search.pages.n_rows))
    sums = np.empty((len(rows), model.info["n_components"] + 1), np.float32)
    # Rows with nearby first neighbours need the same few pages.
    order = np.argsort(positions_of(found.keys[:, 0]))
    for batch in pieces(order, max(1, BATCH_BYTES // (sums[0].nbytes * kernel.n_neighbors))):
        table = search.gather("table", positions_of(found.keys[batch]))
        sums[batch] = np.einsum("ik,ikl->il", kernel(found.distances[batch]), table)
    embedding = smooth = quotient(sums)
    if isinstance(how := mapper.extension, InSpace):
        embedding = how.with_map(smooth, rows)
    arrays = {"smooth": smooth, "embedding": embedding, "coordinates": rows, "mass": sums[:, -1]}
    homes = nearest_cells(rows, search.centroids, 1)[:, 0]
    write_block(f"{seen.folder}/{index}", {**arrays, "homes": homes})


def _count(homes: Panel, n_cells: int, index: int) -> np.ndarray:
    return np.bincount(homes.block(index), minlength=n_cells)


def _table(values: np.ndarray, mass: np.ndarray, *voices: np.ndarray) -> np.ndarray:
    inverse = np.divide(1, values, out=np.zeros(len(values)), where=values > 0)
    return weighted(np.mean(voices, axis=0) * inverse, mass).astype(np.float32)
