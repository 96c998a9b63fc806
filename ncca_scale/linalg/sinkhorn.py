"""Sinkhorn's scales, which make ``diag(r) A Bᵀ diag(c)`` doubly stochastic."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ncca_scale.linalg.csr import BlockCSR
from ncca_scale.linalg.operators import Factored, NewWay, pass_on
from ncca_scale.linalg.panel import Panel, store
from ncca_scale.linalg.routes import Way, Whole
from ncca_scale.runtime.job import current_job
from ncca_scale.storage.blocks import write_block
from ncca_scale.storage.checkpoint import Checkpoint

_PLAIN_STEPS = 3
_MOST_RELAXATION = 1.6


@dataclass(frozen=True)
class Scaled:
    """The operator S, its constant right vector if that is known, and the scales c.

    Rows sum to 1 exactly, and ``error`` is the RMS relative error of the column sums. S divides
    each column by the root of its sum, as correspondence analysis does, so that the leading
    singular pair is known exactly however small the error is.
    """

    operator: Factored
    constant: Panel | None
    column_scale: Panel
    error: float | None = None
    steps: int = 0


def unscaled(folder: str, a: BlockCSR, b: BlockCSR) -> Scaled:
    r, c = (store(f"{folder}/{v}", partial(_ones, m), m.rows) for v, m in (("r", a), ("c", b)))
    return Scaled(Factored(a, b, r, c), None, c)


def sinkhorn(
    folder: str, a: BlockCSR, b: BlockCSR, tolerance: float, max_steps: int, whole: bool = False
) -> Scaled:
    """With ``whole``, this has to run as one task, which holds three vectors of all the rows."""
    job, checkpoint = current_job(folder), Checkpoint(folder)
    new_way: NewWay = Whole if whole else checkpoint.folder
    folders, errors, last = ["", ""], [], False
    if (saved := checkpoint.load()) is not None:
        folders, errors, last = (saved[name].tolist() for name in ("folders", "errors", "last"))
    if not last:
        job.map(partial(_start, b, folders[1], sent := new_way()), b.rows.blocks)
    while not last:
        (old_r, old_c), folders = folders, [checkpoint.folder() for _ in "rc"]
        last = len(errors) + 1 >= max_steps or (bool(errors) and errors[-1] <= tolerance)
        relaxation = 1.0 if last else _relaxation(errors)
        r, c, returned = Panel(folders[0], a.rows), Panel(folders[1], b.rows), new_way()
        across = pass_on(job, b, a, sent, new_way)
        job.map(partial(_scale_rows, a, across, old_r, relaxation, r, returned), a.rows.blocks)
        back, sent = pass_on(job, a, b, returned, new_way), new_way()
        scale = partial(_scale_columns, b, a.rows.n_rows, back, old_c, relaxation, c, sent)
        errors.append(float(np.sqrt(sum(job.map(scale, b.rows.blocks)) / b.rows.n_rows)))
        state = {"folders": folders, "errors": errors, "last": last}
        needed = folders if whole or last else [*folders, str(sent)]
        checkpoint.save({name: np.array(value) for name, value in state.items()}, needed)
    normalised, constant, used = (
        Panel(folders[1], b.rows, name) for name in ("normalised", "constant", "used")
    )
    operator = Factored(a, b, Panel(folders[0], a.rows), normalised)
    return Scaled(operator, constant, used, errors[-1], len(errors))


def _relaxation(errors: list[float]) -> float:
    """Over-relax as far as the plain steps' rate suggests, unless that has made things worse."""
    if len(errors) < _PLAIN_STEPS or errors[-1] > 2 * min(errors):
        return 1.0
    rate = errors[_PLAIN_STEPS - 1] / errors[_PLAIN_STEPS - 2]
    rate = max(rate, (errors[-1] / errors[-2]) ** 0.5)
    return float(min(_MOST_RELAXATION, 2 / (1 + np.sqrt(max(0, 1 - rate)))))


def _corrected(scale: np.ndarray, sums: np.ndarray, relaxation: float) -> np.ndarray:
    return np.asarray(scale / sums * sums.clip(0.5, 2) ** (1 - relaxation))


def _ones(matrix: BlockCSR, index: int) -> np.ndarray:
    return np.ones(matrix.rows.size(index), matrix.dtype)


def _previous(matrix: BlockCSR, folder: str, index: int) -> np.ndarray:
    return Panel(folder, matrix.rows).block(index) if folder else _ones(matrix, index)


def _start(b: BlockCSR, old: str, outbox: Way, index: int) -> None:
    b.block(index).push(_previous(b, old, index), outbox)


def _scale_rows(
    a: BlockCSR, inbox: Way, old: str, relaxation: float, out: Panel, outbox: Way, index: int
) -> None:
    block, r = a.block(index), _previous(a, old, index)
    r = _corrected(r, r * block.pull(inbox), relaxation)
    out.write(index, r)
    block.push(r, outbox)


def _scale_columns(
    b: BlockCSR,
    total: int,
    inbox: Way,
    old: str,
    relaxation: float,
    out: Panel,
    outbox: Way,
    index: int,
) -> float:
    block, c = b.block(index), _previous(b, old, index)
    sums = c * block.pull(inbox)
    relative = sums * (b.rows.n_rows / total)
    arrays = {
        "values": _corrected(c, relative, relaxation),
        "used": c,
        "normalised": c / np.sqrt(sums),
        "constant": np.sqrt(sums / total)[:, None],
    }
    write_block(f"{out.folder}/{index}", arrays)
    block.push(arrays["values"], outbox)
    return float(np.square(relative - 1).sum(dtype=np.float64))
