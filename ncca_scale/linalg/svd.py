"""Randomized SVD in the block Krylov form of Halko, Martinsson, Shkolnisky and Tygert (2011).

The basis grows by one block of ``SᵀS`` products a step, and restarts from its best vectors when
it is full. Panels are blocks of the workspace; the driver holds only matrices of the basis's size.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ncca_scale.linalg.basis import Basis
from ncca_scale.linalg.chebyshev import Chebyshev
from ncca_scale.linalg.krylov import Krylov
from ncca_scale.linalg.operators import Operator
from ncca_scale.linalg.panel import Derived, Panel, name_for
from ncca_scale.linalg.tolerances import Tolerances
from ncca_scale.runtime.job import Job
from ncca_scale.runtime.plan import krylov_width, panel_width
from ncca_scale.storage.iteration import Iteration

_MAX_BLOCKS = 8
_KEPT_BLOCKS = 3
_MAX_SPANS = 3
_PLAIN_STEPS = 6  # They show where the wanted values end.
# When the values crowd together, a small residual still allows a mixture of their vectors. So the
# residual must also be small beside the spread of the leading block of values.
_SPREAD_SHARE = 0.005


@dataclass(frozen=True)
class Decomposition:
    """Leading singular values and right vectors; ``S @ vectors / values`` gives the left ones.

    ``residual`` is the largest ``|Sᵀu - σv|``, relative to the largest value.
    """

    values: np.ndarray
    vectors: Panel
    residual: float
    target: float
    history: tuple[float, ...]

    @property
    def converged(self) -> bool:
        return bool(self.residual <= self.target)


@dataclass(frozen=True)
class _Goal:
    rank: int
    width: int
    span: int
    tolerance: float
    max_steps: int
    seed: int
    known: Panel | None
    separate: bool


def decomposed(
    job: Job,
    folder: str,
    operator: Operator,
    constant: Derived | None,
    rank: int,
    tolerances: Tolerances,
    seed: int,
    n_blocks: int,
) -> Decomposition:
    """Run `randomized_svd` as a stage. With no ``constant`` to leave out, it finds one more vector.

    A step of a product has at most ``n_blocks`` tasks.
    """
    with job.stage("svd"):
        solve = partial(
            randomized_svd,
            folder=folder,
            operator=operator,
            rank=rank + (constant is None),
            width=krylov_width(rank, operator.columns.n_rows),
            span=panel_width(rank),
            tolerance=tolerances.svd_tolerance,
            max_steps=tolerances.svd_steps,
            seed=seed,
            known=constant.stored(job) if constant else None,
            separate=tolerances.separate,
        )
        return job.iterate(n_blocks, solve)


def randomized_svd(
    job: Job,
    folder: str,
    operator: Operator,
    rank: int,
    *,
    width: int,
    tolerance: float,
    max_steps: int,
    seed: int,
    known: Panel | None = None,
    separate: bool = True,
    span: int | None = None,
) -> Decomposition:
    """Return the ``rank`` leading values, apart from that of the unit vector ``known``.

    ``span`` is the rank with a margin, where that is more than a block's ``width``.
    Without ``separate``, the vectors of crowded values may stay mixed.
    """
    goal = _Goal(rank, width, span or width, tolerance, max_steps, seed, known, separate)
    may_filter = goal.span > 2 * width and len(operator.columns) > 1
    return _solve(job, folder, operator, goal, may_filter=may_filter)


def _solve(
    job: Job,
    folder: str,
    operator: Operator,
    goal: _Goal,
    cubic: Chebyshev | None = None,
    may_filter: bool = False,
) -> Decomposition:
    iteration = Iteration(folder)
    if (done := iteration.load()) is not None and "values" in done:
        # Blocks of later stages may be kept already, so the signs must be the very same.
        vectors = Panel(done["folder"].item(), operator.columns)
        history = tuple(done["history"].tolist())
        return Decomposition(done["values"], vectors, history[-1], done["target"].item(), history)
    rank, width, span = goal.rank, goal.width, goal.span
    known = Basis((goal.known,), (1,)) if goal.known else Basis()
    solver = Krylov(job, operator, iteration, known, cubic)
    state = solver.resume() or solver.start(width, goal.seed, by_runs=not may_filter)
    floor, products = 30 * float(np.finfo(operator.dtype).eps), len(cubic.factors) if cubic else 1
    kept = max(_KEPT_BLOCKS, -(-span // width) + 1) * width
    while True:
        state, coupling = solver.extend(state)
        found, ritz = (each[..., ::-1] for each in np.linalg.eigh(state.projected))
        errors = np.linalg.norm(coupling @ ritz[-coupling.shape[1] :, :rank], axis=0)
        squares, errors = cubic.undone(found, errors) if cubic else (found, errors)
        values = np.sqrt(squares.clip(0))
        top = max(values[0], 1.0 if goal.known else 0.0)
        residual = float((errors / np.maximum(values[:rank], 1e-2 * top)).max() / top)
        spread = (values[0] - values[: span + 1][-1]) / top
        target = goal.tolerance
        target = min(target, max(_SPREAD_SHARE * spread, floor)) if goal.separate else target
        state = replace(state, history=(*state.history, residual))
        finished = residual <= target or not len(coupling)
        is_over = len(state.history) * width * products >= goal.max_steps * span
        is_full = state.basis.size + width > max(_MAX_BLOCKS * width, _MAX_SPANS * span)
        if cubic and (finished or is_over or is_full) and found[:rank][-1] <= 1:
            return _solve(job, f"{folder}/plain", operator, goal)  # The cut was too high.
        if finished and width < span and _may_lack_copies(values, rank, width, target * top):
            return _solve(job, f"{folder}/wide", operator, replace(goal, width=span))
        if finished or (is_over and len(values) >= rank):
            vectors = solver.rotate(state.basis, ritz[:, :rank])
            result = {"values": values[:rank], "history": state.history, "target": target}
            arrays = {key: np.array(v) for key, v in {**result, "folder": vectors.folder}.items()}
            iteration.save(arrays, [vectors.folder])
            return Decomposition(values[:rank], vectors, residual, target, state.history)
        if may_filter and len(state.history) == _PLAIN_STEPS:
            # The first block is noise, so its share of a vector tells how many lie near that one.
            weights = np.square(ritz[:width]).mean(axis=0) * operator.columns.n_rows
            if better := Chebyshev.below(span, found, weights):
                return _solve(job, f"{folder}/{name_for(better)}", operator, goal, better)
        if is_full:
            state = solver.restart(state, found, ritz[:, :kept])
        solver.save(state)


def _may_lack_copies(values: np.ndarray, rank: int, width: int, error: float) -> bool:
    """A block finds no more copies of a repeated value than it has columns."""
    if len(values) < rank:
        return True
    high, low = values[: rank - width + 1], values[width - 1 : rank]
    return bool(rank > width and np.any((high - low <= error) & (low > values[rank - 1] + error)))
