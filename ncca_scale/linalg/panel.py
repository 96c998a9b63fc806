"""Tall dense arrays in row blocks: one workspace file for each, or made on demand."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ncca_scale.runtime.job import Job
from ncca_scale.storage.blocks import Block, write_block
from ncca_scale.storage.partition import Partition

_STEP_ROWS = 4096

Layout = tuple[np.dtype, tuple[int, ...]]
"""A dtype, and the shape of one row."""
Source = Callable[[int], np.ndarray]
"""Makes one block of a tall array, inside the task that needs it."""


@dataclass(frozen=True)
class Panel:
    """The array called ``name`` in each block file of ``folder``."""

    folder: str
    partition: Partition
    name: str = "values"

    @property
    def layout(self) -> Layout:
        return Block(f"{self.folder}/0").layout(self.name)

    def block(self, index: int) -> np.ndarray:
        return Block(f"{self.folder}/{index}")[self.name]

    def write(self, index: int, values: np.ndarray) -> None:
        write_block(f"{self.folder}/{index}", {self.name: values})

    def read(self, start: int, stop: int) -> np.ndarray:
        return np.require(read_range(self, start, stop), requirements="O")


@dataclass(frozen=True)
class Derived:
    """A tall array whose blocks are computed when they are read."""

    block: Source
    partition: Partition
    layout: Layout


Tall = Panel | Derived


def read_range(tall: Tall, start: int, stop: int) -> np.ndarray:
    parts = [
        tall.block(index)[max(0, start - first) : stop - first]
        for index, (first, last) in enumerate(tall.partition)
        if first < stop and start < last
    ]
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def store(job: Job, name: str, source: Source, partition: Partition) -> Panel:
    """Compute every block of ``source``, and keep it in the workspace."""
    out = Panel(job.folder(name), partition)
    job.map_once(f"{name}/done", partial(_store, source, out), partition.blocks)
    return out


def mapped(
    job: Job, name: str, panel: Panel, function: Callable[[np.ndarray], np.ndarray]
) -> Panel:
    """Store ``function`` of the panel's rows, which it is given a few at a time."""
    return store(job, name, partial(_apply, function, panel), panel.partition)


def times(tall: Tall, matrix: np.ndarray) -> Derived:
    """Return ``tall @ matrix``, in float32."""
    product = partial(_apply, partial(_times, matrix), tall)
    return Derived(product, tall.partition, (np.dtype(np.float32), matrix.shape[1:]))


def sampled(panel: Panel, size: int, seed: int, index: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the numbers and values of one block's share of ``size`` random rows."""
    partition = panel.partition
    first, last = partition.span(index)
    size = min(size, partition.n_rows)
    count = last * size // partition.n_rows - first * size // partition.n_rows
    chosen = np.sort(
        np.random.default_rng([seed, index]).choice(last - first, count, replace=False)
    )
    return first + chosen, panel.block(index)[chosen]


def _store(source: Source, out: Panel, index: int) -> None:
    out.write(index, source(index))


def _apply(function: Callable[[np.ndarray], np.ndarray], tall: Tall, index: int) -> np.ndarray:
    rows = tall.block(index)
    steps = range(0, len(rows), _STEP_ROWS)
    return np.concatenate([function(rows[start : start + _STEP_ROWS]) for start in steps])


def _times(matrix: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return np.asarray(rows @ matrix.astype(rows.dtype), np.float32)
