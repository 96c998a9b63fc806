"""The symmetric matrix K whose block (u, v) is ``A_u A_vᵀ``, and 0 where u is v. Never formed."""

from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import count
from operator import add
from typing import Any

import numpy as np

from ncca_scale import storage
from ncca_scale.linalg.csr import BlockCSR
from ncca_scale.linalg.operators import NewWay, Sink
from ncca_scale.linalg.panel import Derived, Panel, Source, Tall
from ncca_scale.linalg.routes import Way, Whole
from ncca_scale.runtime.job import Job, current_job
from ncca_scale.storage.blocks import write_block
from ncca_scale.storage.partition import Partition

# A step's error is multiplied by 1 - _DAMPING · (1 + λ), and K's eigenvalues λ are in [-1, 1].
_DAMPING = 2 / 3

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

    def gram(self, job: Job, source: Source, sink: Sink, new_way: NewWay) -> Any:
        sent = [new_way() for _ in self.matrices]
        returned = [way if isinstance(way, Whole) else new_way() for way in sent]
        places = [(at, block) for at, m in enumerate(self.matrices) for block in m.rows.blocks]
        job.map(partial(self._start, source, sent), enumerate(places))
        for matrix, way in zip(self.matrices, sent, strict=True):
            matrix.routes.to_owners(job, way)
        job.map(partial(self._cross, sent, returned), self.matrices[0].routes.owners.blocks)
        for matrix, way in zip(self.matrices, returned, strict=True):
            matrix.routes.to_clients(job, way)
        return job.fold(partial(self._finish, sink, returned), enumerate(places), np.add)

    def _start(self, source: Source, outboxes: list[Way], task: _Place) -> None:
        number, (at, index) = task
        values = source(number) * self.scale.block(number)[:, None]
        self.matrices[at].block(index).push(values, outboxes[at])

    def _cross(self, inboxes: list[Way], outboxes: list[Way], owner: int) -> None:
        routes = [matrix.routes for matrix in self.matrices]
        sums = [each.collect(owner, inbox) for each, inbox in zip(routes, inboxes, strict=True)]
        total = reduce(add, sums)
        for each, own, outbox in zip(routes, sums, outboxes, strict=True):
            each.distribute(owner, total - own, outbox)

    def _finish(self, sink: Sink, inboxes: list[Way], task: _Place) -> Any:
        number, (at, index) = task
        values = self.matrices[at].block(index).pull(inboxes[at])
        return sink(number, values * self.scale.block(number)[:, None])


@dataclass(frozen=True)
class Balanced:
    """``diag(weights) K diag(weights)`` has the wanted row sums, to an RMS relative ``error``.

    ``operator`` also divides its rows and columns by the roots of those sums. So its leading
    eigenvalue is exactly 1, with the unit vector ``constant``, whatever the error.
    """

    operator: Coupled
    weights: Panel
    constant: Panel
    error: float
    steps: int


def stacked(talls: list[Tall]) -> Derived:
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


def balance(
    folder: str,
    matrices: tuple[BlockCSR, ...],
    wanted: Tall,
    tolerance: float,
    max_steps: int,
    whole: bool,
) -> Balanced:
    """Sinkhorn's iteration for a symmetric matrix. ``wanted`` are the stacked row sums.

    With ``whole`` it must run as one task, which holds a vector of all the rows for each matrix.
    """
    job, rows, weights = current_job(folder), wanted.partition, wanted
    for step in count(1):
        out = Panel(job.folder(str(step)), rows)
        sweep = partial(_sweep, job, Coupled(matrices, weights), wanted, out, whole)
        squares, total = job.once(f"sums/{step}", sweep)
        if (error := float(np.sqrt(squares / rows.n_rows))) <= tolerance or step >= max_steps:
            break
        weights = out
    constant = Panel(job.folder("constant"), rows)
    job.map_once("constant/done", partial(_write_constant, out, total, constant), rows.blocks)
    operator = Coupled(matrices, replace(out, name="normalised"))
    return Balanced(operator, replace(out, name="used"), constant, error, step)


def _sweep(job: Job, operator: Coupled, wanted: Tall, out: Panel, whole: bool) -> list[float]:
    scratch, names = f"{out.folder}/exchange", count()
    ones, sink = partial(_ones, operator), partial(_rescale, operator.scale, wanted, out)

    def new_way() -> Way:
        return Whole() if whole else storage.make_folder(f"{scratch}/{next(names)}")

    sums = operator.gram(job, ones, sink, new_way)
    storage.remove(scratch)
    return list(sums.tolist())


def _ones(operator: Coupled, index: int) -> np.ndarray:
    return np.ones((operator.columns.size(index), 1), operator.dtype)


def _rescale(weights: Tall, wanted: Tall, out: Panel, index: int, sums: np.ndarray) -> np.ndarray:
    used, sums = weights.block(index), sums[:, 0]
    relative = sums / wanted.block(index)
    arrays = {
        "values": used / relative**_DAMPING,
        "used": used,
        "normalised": used / np.sqrt(sums),
        "sums": sums,
    }
    write_block(f"{out.folder}/{index}", arrays)
    return np.array([np.square(relative - 1).sum(dtype=np.float64), sums.sum(dtype=np.float64)])


def _write_constant(last: Panel, total: float, out: Panel, index: int) -> None:
    out.write(index, np.sqrt(replace(last, name="sums").block(index) / total)[:, None])


def _placed(places: list[tuple[Tall, int]], index: int) -> np.ndarray:
    tall, block = places[index]
    return tall.block(block)


def _shifted(tall: Tall, first: int, index: int) -> np.ndarray:
    return tall.block(first + index)
