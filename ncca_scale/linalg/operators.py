"""A matrix S as the solver sees it: something that applies ``SᵀS`` to a tall panel."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from operator import add
from typing import Any, Protocol

import numpy as np

from ncca_scale.linalg.csr import BlockCSR
from ncca_scale.linalg.panel import Panel, Source
from ncca_scale.partition import Partition
from ncca_scale.runtime.job import Job
from ncca_scale.storage.blocks import remove_blocks

Sink = Callable[[int, np.ndarray], Any]
"""Takes one block of the product, inside the task that finishes it."""
NewFolder = Callable[[], str]
"""Names the folder of one more exchange."""


class Operator(Protocol):
    @property
    def columns(self) -> Partition:
        """How operands and products are cut into blocks."""

    @property
    def dtype(self) -> np.dtype: ...

    def gram(self, job: Job, source: Source, sink: Sink, new_folder: NewFolder) -> Any:
        """Apply ``SᵀS``, and return the sum of what ``sink`` returns."""


@dataclass(frozen=True)
class Factored:
    """``S = diag(left_scale) @ left @ right.T @ diag(right_scale)``, never formed."""

    left: BlockCSR
    right: BlockCSR
    left_scale: Panel
    right_scale: Panel

    @property
    def columns(self) -> Partition:
        return self.right.rows

    @property
    def dtype(self) -> np.dtype:
        return self.right.dtype

    def gram(self, job: Job, source: Source, sink: Sink, new_folder: NewFolder) -> Any:
        sent, returned = new_folder(), new_folder()
        job.map(partial(self._start, source, sent), self.right.rows.blocks)
        across = exchange_sums(job, [(self.right, sent)], self.left, new_folder)
        remove_blocks(sent)  # At once, so that a worker has room for the next.
        job.map(partial(self._there_and_back, across, returned), self.left.rows.blocks)
        remove_blocks(across)
        back = exchange_sums(job, [(self.left, returned)], self.right, new_folder)
        remove_blocks(returned)
        total = job.map_reduce(partial(self._finish, sink, back), self.right.rows.blocks, np.add)
        remove_blocks(back)
        return total

    def _start(self, source: Source, outbox: str, index: int) -> None:
        values = source(index) * self.right_scale.block(index)[:, None]
        self.right.block(index).push(values, outbox)

    def _there_and_back(self, inbox: str, outbox: str, index: int) -> None:
        block = self.left.block(index)
        values = block.pull(inbox)
        values *= self.left_scale.block(index)[:, None] ** 2
        block.push(values, outbox)

    def _finish(self, sink: Sink, inbox: str, index: int) -> Any:
        values = self.right.block(index).pull(inbox)
        values *= self.right_scale.block(index)[:, None]
        return sink(index, values)


@dataclass(frozen=True)
class Assembled:
    """S as one distributed CSR matrix."""

    matrix: BlockCSR

    @property
    def columns(self) -> Partition:
        return self.matrix.routes.owners

    @property
    def dtype(self) -> np.dtype:
        return self.matrix.dtype

    def gram(self, job: Job, source: Source, sink: Sink, new_folder: NewFolder) -> Any:
        sent, returned = new_folder(), new_folder()
        job.map(partial(self._start, source, sent), self.columns.blocks)
        job.map(partial(self._there_and_back, sent, returned), self.matrix.rows.blocks)
        return job.map_reduce(partial(self._finish, sink, returned), self.columns.blocks, np.add)

    def _start(self, source: Source, outbox: str, index: int) -> None:
        self.matrix.routes.distribute(index, source(index), outbox)

    def _there_and_back(self, inbox: str, outbox: str, index: int) -> None:
        block = self.matrix.block(index)
        block.push(block.pull(inbox), outbox)

    def _finish(self, sink: Sink, inbox: str, index: int) -> Any:
        return sink(index, self.matrix.routes.collect(index, inbox))


def exchange_sums(
    job: Job,
    sources: Sequence[tuple[BlockCSR, str]],
    target: BlockCSR,
    new_folder: NewFolder,
) -> str:
    """Sum what the blocks of some matrices pushed, for those of ``target`` to pull."""
    outbox = new_folder()
    job.map(partial(_relay, sources, target, outbox), target.routes.owners.blocks)
    return outbox


def _relay(
    sources: Sequence[tuple[BlockCSR, str]], target: BlockCSR, outbox: str, owner: int
) -> None:
    sums = (source.routes.collect(owner, inbox) for source, inbox in sources)
    target.routes.distribute(owner, reduce(add, sums), outbox)
