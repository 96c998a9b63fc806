"""A matrix S as the solver sees it: something that applies ``SᵀS`` to a tall panel."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from operator import add
from typing import Any, Protocol

import numpy as np

from ncca_scale.linalg.csr import BlockCSR
from ncca_scale.linalg.panel import Panel, Source
from ncca_scale.linalg.routes import LocalTransport, Transport
from ncca_scale.partition import Partition
from ncca_scale.runtime.job import Job, serial_job
from ncca_scale.storage.blocks import Block, write_block

Sink = Callable[[int, np.ndarray], Any]
"""Takes one block of the product, inside the task that finishes it."""
NewTransport = Callable[[], Transport]


class Operator(Protocol):
    @property
    def columns(self) -> Partition:
        """How operands and products are cut into blocks."""

    @property
    def dtype(self) -> np.dtype: ...

    def gram(self, job: Job, source: Source, sink: Sink, new_transport: NewTransport) -> Any:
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

    def gram(self, job: Job, source: Source, sink: Sink, new_transport: NewTransport) -> Any:
        sent, returned = new_transport(), new_transport()
        job.map(partial(self._start, source, sent), self.right.rows.blocks)
        across = pass_on(job, [(self.right, sent)], self.left, new_transport)
        job.map(partial(self._turn, across, returned), self.left.rows.blocks)
        back = pass_on(job, [(self.left, returned)], self.right, new_transport)
        return job.fold(partial(self._finish, sink, back), self.right.rows.blocks, np.add)

    def _start(self, source: Source, outbox: Transport, index: int) -> None:
        values = source(index) * self.right_scale.block(index)[:, None]
        self.right.block(index).push(values, outbox)

    def _turn(self, inbox: Transport, outbox: Transport, index: int) -> None:
        block = self.left.block(index)
        values = block.pull(inbox)
        values *= self.left_scale.block(index)[:, None] ** 2
        block.push(values, outbox)

    def _finish(self, sink: Sink, inbox: Transport, index: int) -> Any:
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

    def gram(self, job: Job, source: Source, sink: Sink, new_transport: NewTransport) -> Any:
        sent, returned = new_transport(), new_transport()
        job.map(partial(self._start, source, sent), self.columns.blocks)
        self.matrix.routes.to_clients(job, sent)
        job.map(partial(self._turn, sent, returned), self.matrix.rows.blocks)
        self.matrix.routes.to_owners(job, returned)
        return job.fold(partial(self._finish, sink, returned), self.columns.blocks, np.add)

    def _start(self, source: Source, outbox: Transport, index: int) -> None:
        self.matrix.routes.distribute(index, source(index), outbox)

    def _turn(self, inbox: Transport, outbox: Transport, index: int) -> None:
        block = self.matrix.block(index)
        block.push(block.pull(inbox), outbox)

    def _finish(self, sink: Sink, inbox: Transport, index: int) -> Any:
        return sink(index, self.matrix.routes.collect(index, inbox))


@dataclass(frozen=True)
class InStrips:
    """An operator whose tasks take columns in place of blocks, and so exchange nothing.

    A task holds two arrays of all the rows and at most ``strip_width`` columns, and reads every
    block. With ``alone``, the job is inside one task, and the operand is a single strip.
    """

    operator: Operator
    strip_width: int
    alone: bool = False

    @property
    def columns(self) -> Partition:
        return self.operator.columns

    @property
    def dtype(self) -> np.dtype:
        return self.operator.dtype

    def gram(self, job: Job, source: Source, sink: Sink, new_transport: NewTransport) -> Any:
        if self.alone:
            return self.operator.gram(job, source, sink, LocalTransport)
        folder, blocks = str(new_transport()), self.columns.blocks
        share = partial(_cut_strips, source, folder, self.strip_width, job.runner.resources.slots)
        strips = range(job.map(share, blocks)[0])
        job.map(partial(self._apply, folder), strips)
        return job.fold(partial(_join_strips, sink, folder, strips), blocks, np.add)

    def _apply(self, folder: str, strip: int) -> None:
        def keep(index: int, values: np.ndarray) -> int:
            write_block(f"{folder}/{index}-{strip}", {"values": values})
            return 0

        source = Panel(folder, self.columns, str(strip)).block
        self.operator.gram(serial_job(folder), source, keep, LocalTransport)


def _cut_strips(source: Source, folder: str, strip_width: int, slots: int, index: int) -> int:
    values = source(index)
    width = values.shape[1]
    step = min(strip_width, 8 * -(-width // (8 * slots)))  # Whole vector registers.
    strips = [values[:, first : first + step] for first in range(0, width, step)]
    write_block(f"{folder}/{index}", ((str(at), strip) for at, strip in enumerate(strips)))
    return len(strips)


def _join_strips(sink: Sink, folder: str, strips: range, index: int) -> Any:
    return sink(index, np.hstack([Block(f"{folder}/{index}-{at}")["values"] for at in strips]))


def pass_on(
    job: Job,
    sources: Sequence[tuple[BlockCSR, Transport]],
    target: BlockCSR,
    new_transport: NewTransport,
) -> Transport:
    """Sum what the blocks of some matrices pushed, for those of ``target`` to pull."""
    if len(sources) == 1 and isinstance(sources[0][1], LocalTransport):
        return sources[0][1]
    outbox = new_transport()
    for source, inbox in sources:
        source.routes.to_owners(job, inbox)
    job.map(partial(_relay, sources, target, outbox), target.routes.owners.blocks)
    target.routes.to_clients(job, outbox)
    return outbox


def _relay(
    sources: Sequence[tuple[BlockCSR, Transport]], target: BlockCSR, outbox: Transport, owner: int
) -> None:
    sums = (source.routes.collect(owner, inbox) for source, inbox in sources)
    target.routes.distribute(owner, reduce(add, sums), outbox)
