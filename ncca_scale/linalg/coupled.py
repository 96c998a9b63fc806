"""The symmetric matrix K whose block (u, v) is ``A_u A_vᵀ``, and 0 where u is v. Never formed."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial, reduce
from operator import add
from typing import Any

import numpy as np

from ncca_scale.linalg.csr import BlockCSR
from ncca_scale.linalg.operators import NewFolder, Sink
from ncca_scale.linalg.panel import Derived, Source, Tall
from ncca_scale.partition import Partition
from ncca_scale.runtime.job import Job

_Place = tuple[int, tuple[int, int]]
"""A block's number in the stack; its matrix, and its number there."""


@dataclass(frozen=True)
class Coupled:
    """``diag(scale) K diag(scale)``. The matrices share their columns; their rows are stacked.

    It is symmetric, so the solver may take it for ``SᵀS``: what that calls singular values are
    the roots of the largest eigenvalues.
    """

    matrices: tuple[BlockCSR, ...]
    scale: Tall

    @property
    def columns(self) -> Partition:
        return self.scale.partition

    @property
    def dtype(self) -> np.dtype:
        return self.matrices[0].dtype

    def gram(self, job: Job, source: Source, sink: Sink, new_folder: NewFolder) -> Any:
        sent = [new_folder() for _ in self.matrices]
        returned = [new_folder() for _ in self.matrices]
        places = [(at, block) for at, m in enumerate(self.matrices) for block in m.rows.blocks]
        job.map(partial(self._start, source, sent), enumerate(places))
        job.map(partial(self._cross, sent, returned), self.matrices[0].routes.owners.blocks)
        return job.map_reduce(partial(self._finish, sink, returned), enumerate(places), np.add)

    def _start(self, source: Source, outboxes: list[str], task: _Place) -> None:
        number, (at, index) = task
        values = source(number) * self.scale.block(number)[:, None]
        self.matrices[at].block(index).push(values, outboxes[at])

    def _cross(self, inboxes: list[str], outboxes: list[str], owner: int) -> None:
        routes = [matrix.routes for matrix in self.matrices]
        sums = [each.collect(owner, inbox) for each, inbox in zip(routes, inboxes, strict=True)]
        total = reduce(add, sums)
        for each, own, outbox in zip(routes, sums, outboxes, strict=True):
            each.distribute(owner, total - own, outbox)

    def _finish(self, sink: Sink, inboxes: list[str], task: _Place) -> Any:
        number, (at, index) = task
        values = self.matrices[at].block(index).pull(inboxes[at])
        return sink(number, values * self.scale.block(number)[:, None])


def stacked(talls: Sequence[Tall]) -> Derived:
    """Return tall arrays one below the other."""
    places = [(tall, index) for tall in talls for index in tall.partition.blocks]
    partition = reduce(add, (tall.partition for tall in talls))
    return Derived(partial(_placed, places), partition, talls[0].layout, talls[0].folder)


def unstacked(tall: Tall, matrices: tuple[BlockCSR, ...]) -> list[Derived]:
    """Return the part of a stacked array that goes with each matrix's rows."""
    firsts = np.cumsum([0, *(len(each.rows) for each in matrices[:-1])]).tolist()
    return [
        Derived(partial(_shifted, tall, first), each.rows, tall.layout, f"{tall.folder}/{first}")
        for first, each in zip(firsts, matrices, strict=True)
    ]


def _placed(places: list[tuple[Tall, int]], index: int) -> np.ndarray:
    tall, block = places[index]
    return tall.block(block)


def _shifted(tall: Tall, first: int, index: int) -> np.ndarray:
    return tall.block(first + index)
