"""A matrix S as the solver sees it: something that applies ``SᵀS`` to a tall panel."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np

from ncca_scale.linalg.csr import BlockCSR
from ncca_scale.linalg.panel import Panel, Source
from ncca_scale.linalg.routes import Way, Whole, relay
from ncca_scale.runtime.job import Job, serial_job
from ncca_scale.storage.blocks import Block, write_block
from ncca_scale.storage.partition import Partition

Sink = Callable[[int, np.ndarray], Any]
"""Takes one block of the product, inside the task that finishes it."""
NewWay = Callable[[], Way]


class Operator(Protocol):
    @property
    def columns(self) -> Partition:
        """How operands and products are cut into blocks."""

    @property
    def dtype(self) -> np.dtype: ...

    def gram(self, job: Job, source: Source, sink: Sink, new_way: NewWay) -> Any:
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

    def gram(self, job: Job, source: Source, sink: Sink, new_way: NewWay) -> Any:
        sent, returned = new_way(), new_way()
        job.map(partial(self._start, source, sent), self.right.rows.blocks)
        across = pass_on(job, self.right, self.left, sent, new_way)
        job.map(partial(self._turn, across, returned), self.left.rows.blocks)
        back = pass_on(job, self.left, self.right, returned, new_way)
        return job.fold(partial(self._finish, sink, back), self.right.rows.blocks, np.add)

    def _start(self, source: Source, outbox: Way, index: int) -> None:
        values = source(index) * self.right_scale.block(index)[:, None]
        self.right.block(index).push(values, outbox)

    def _turn(self, inbox: Way, outbox: Way, index: int) -> None:
        block = self.left.block(index)
        values = block.pull(inbox)
        values *= self.left_scale.block(index)[:, None] ** 2
        block.push(values, outbox)

    def _finish(self, sink: Sink, inbox: Way, index: int) -> Any:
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

    def gram(self, job: Job, source: Source, sink: Sink, new_way: NewWay) -> Any:
        sent, returned = new_way(), new_way()
        job.map(partial(self._start, source, sent), self.columns.blocks)
        self.matrix.routes.to_clients(job, sent)
        job.map(partial(self._turn, sent, returned), self.matrix.rows.blocks)
        self.matrix.routes.to_owners(job, returned)
        return job.fold(partial(self._finish, sink, returned), self.columns.blocks, np.add)

    def _start(self, source: Source, outbox: Way, index: int) -> None:
        self.matrix.routes.distribute(index, source(index), outbox)

    def _turn(self, inbox: Way, outbox: Way, index: int) -> None:
        block = self.matrix.block(index)
        block.push(block.pull(inbox), outbox)

    def _finish(self, sink: Sink, inbox: Way, index: int) -> Any:
        return sink(index, self.matrix.routes.collect(index, inbox))


@dataclass(frozen=True)
class InStrips:
    """An operator whose tasks take columns in place of blocks, and so exchange nothing.

    A task holds two arrays of all the rows and at most ``lanes`` columns, and reads every block.
    With ``alone``, the job is inside one task, and the operand is a single strip.
    """

    operator: Operator
    lanes: int
    alone: bool = False

    @property
    def columns(self) -> Partition:
        return self.operator.columns

    @property
    def dtype(self) -> np.dtype:
        return self.operator.dtype

    def gram(self, job: Job, source: Source, sink: Sink, new_way: NewWay) -> Any:
        if self.alone:
            return self.operator.gram(job, source, sink, Whole)
        folder, blocks = str(new_way()), self.columns.blocks
        share = partial(_cut_strips, source, folder, self.lanes, job.runner.resources.slots)
        strips = range(job.map(share, blocks)[0])
        job.map(partial(self._apply, folder), strips)
        return job.fold(partial(_join_strips, sink, folder, strips), blocks, np.add)

    def _apply(self, folder: str, strip: int) -> None:
        def keep(index: int, values: np.ndarray) -> int:
            write_block(f"{folder}/{index}-{strip}", {"values": values})
            return 0

        source = Panel(folder, self.columns, str(strip)).block
        self.operator.gram(serial_job(folder), source, keep, Whole)


def _cut_strips(source: Source, folder: str, lanes: int, slots: int, index: int) -> int:
    values = source(index)
    width = values.shape[1]
    step = min(lanes, 8 * -(-width // (8 * slots)))  # Whole vector registers.
    strips = [values[:, first : first + step] for first in range(0, width, step)]
    write_block(f"{folder}/{index}", ((str(at), strip) for at, strip in enumerate(strips)))
    return len(strips)


def _join_strips(sink: Sink, folder: str, strips: range, index: int) -> Any:
    return sink(index, np.hstack([Block(f"{folder}/{index}-{at}")["values"] for at in strips]))


def pass_on(job: Job, source: BlockCSR, target: BlockCSR, inbox: Way, new_way: NewWay) -> Way:
    """Turn what the blocks of ``source`` pushed into what those of ``target`` can pull."""
    if isinstance(inbox, Whole):
        return inbox
    outbox, owners = str(new_way()), source.routes.owners
    source.routes.to_owners(job, inbox)
    job.map(partial(relay, source.routes, target.routes, inbox, outbox), owners.blocks)
    target.routes.to_clients(job, outbox)
    return outbox
