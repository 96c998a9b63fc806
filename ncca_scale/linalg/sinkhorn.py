"""Sinkhorn's scales d, which give the matrix with blocks ``diag(d_u) A_u A_vᵀ diag(d_v)`` its sums.

Its diagonal blocks are 0, so with two views it is S, with ``A_0`` as A and ``A_1`` as B.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ncca_scale.linalg.csr import BlockCSR
from ncca_scale.linalg.operators import exchange_sums
from ncca_scale.linalg.panel import Panel, Tall, store
from ncca_scale.linalg.tolerances import Tolerances
from ncca_scale.runtime.job import Job
from ncca_scale.storage.blocks import write_block
from ncca_scale.storage.iteration import Iteration

_PLAIN_STEPS = 3
_MOST_RELAXATION = 1.6
_STATE = "folders", "errors", "last", "total"


@dataclass(frozen=True)
class Scales:
    """Each view's panels: the ``scales`` d, the row ``sums``, and d over the root of those.

    The first view's sums are exact; ``error`` is the RMS relative error of the others'. With
    ``normalised`` in place of d, as in correspondence analysis, the leading singular vector is the
    root of the sums whatever that error.
    """

    scales: Sequence[Panel]
    sums: Sequence[Panel]
    normalised: Sequence[Panel]
    error: float | None = None
    steps: int = 0
    total: float = 0.0
    """Of all the views' sums."""


def unscaled(job: Job, folder: str, matrices: Sequence[BlockCSR]) -> Scales:
    with job.stage("balance"):
        ones = [
            store(job, f"{folder}/{v}", partial(_ones, m), m.rows) for v, m in enumerate(matrices)
        ]
    return Scales(ones, (), ones)


def sinkhorn(
    job: Job,
    folder: str,
    matrices: Sequence[BlockCSR],
    targets: Sequence[Tall | float],
    tolerances: Tolerances,
) -> Scales:
    """``targets`` are each view's row sums."""
    iterate = partial(_iterate, f"{folder}/steps", matrices, targets, tolerances)
    with job.stage("balance"):
        return job.iterate(max(len(matrix.rows) for matrix in matrices), iterate)


@dataclass(frozen=True)
class _Update:
    """One view's part of a step. With no ``relaxation`` it only measures its sums."""

    matrix: BlockCSR
    target: Tall | float
    old: str
    out: str
    relaxation: float | None

    def __call__(self, inbox: str, outbox: str, index: int) -> np.ndarray:
        """Return the sum of the squared errors, and that of the new sums."""
        block, scales = self.matrix.block(index), _previous(self.matrix, self.old, index)
        sums = scales * block.pull(inbox)
        relative = sums / (
            self.target.block(index) if isinstance(self.target, Tall) else self.target
        )
        if self.relaxation is not None:
            factors = relative.clip(0.5, 2) ** (1 - self.relaxation) / relative
            scales, sums = (np.asarray(v * factors, scales.dtype) for v in (scales, sums))
        arrays = {"values": scales, "sums": sums, "normalised": scales / np.sqrt(sums)}
        write_block(f"{self.out}/{index}", arrays)
        block.push(scales, outbox)
        return np.array([np.square(relative - 1), sums]).sum(axis=1, dtype=np.float64)


def _iterate(
    folder: str,
    matrices: Sequence[BlockCSR],
    targets: Sequence[Tall | float],
    tolerances: Tolerances,
    job: Job,
) -> Scales:
    iteration, views = Iteration(folder), range(len(matrices))
    folders, errors, last, total = [""] * len(matrices), [], False, 0.0
    if (saved := iteration.load()) is not None:
        folders, errors, last, total = (saved[name].tolist() for name in _STATE)
    sent = {v: iteration.folder() for v in views[1:] if not last}
    for v, outbox in sent.items():
        job.map(partial(_start, matrices[v], folders[v], outbox), matrices[v].rows.blocks)
    while not last:
        last = len(errors) + 1 >= tolerances.balance_steps
        last |= bool(errors) and errors[-1] <= tolerances.balance_tolerance
        squares, total = 0.0, 0.0
        for v, matrix in enumerate(matrices):
            relaxation = (None if v else 1.0) if last else _relaxation(errors)
            update = _Update(matrix, targets[v], folders[v], iteration.folder(), relaxation)
            others = [(matrices[w], outbox) for w, outbox in sent.items() if w != v]
            inbox = exchange_sums(job, others, matrix, iteration.folder)
            folders[v], sent[v] = update.out, iteration.folder()
            found = np.sum(job.map(partial(update, inbox, sent[v]), matrix.rows.blocks), axis=0)
            squares, total = squares + found[0] * (v > 0), total + found[1]
        errors.append(float(np.sqrt(squares / sum(m.rows.n_rows for m in matrices[1:]))))
        state = dict(zip(_STATE, (folders, errors, last, total), strict=True))
        needed = [*folders, *(() if last else (sent[v] for v in views[1:]))]
        iteration.save({name: np.array(value) for name, value in state.items()}, needed)
    scales, sums, normalised = (
        [Panel(folders[v], matrices[v].rows, name) for v in views]
        for name in ("values", "sums", "normalised")
    )
    return Scales(scales, sums, normalised, errors[-1], len(errors), float(total))


def _relaxation(errors: list[float]) -> float:
    """Over-relax as far as the plain steps' rate suggests, unless that has made things worse."""
    if len(errors) < _PLAIN_STEPS or errors[-1] > 2 * min(errors):
        return 1.0
    rate = errors[_PLAIN_STEPS - 1] / errors[_PLAIN_STEPS - 2]
    rate = max(rate, (errors[-1] / errors[-2]) ** 0.5)
    return float(min(_MOST_RELAXATION, 2 / (1 + np.sqrt(max(0, 1 - rate)))))


def _ones(matrix: BlockCSR, index: int) -> np.ndarray:
    return np.ones(matrix.rows.size(index), matrix.dtype)


def _previous(matrix: BlockCSR, folder: str, index: int) -> np.ndarray:
    return Panel(folder, matrix.rows).block(index) if folder else _ones(matrix, index)


def _start(matrix: BlockCSR, old: str, outbox: str, index: int) -> None:
    matrix.block(index).push(_previous(matrix, old, index), outbox)
