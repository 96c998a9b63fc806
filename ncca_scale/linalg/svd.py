"""Randomized SVD in the block Krylov form of Halko, Martinsson, Shkolnisky and Tygert (2011).

The basis grows by one block of ``SᵀS`` products a step, and restarts from its best vectors when
it is full. Panels are blocks of the workspace; the driver holds only matrices of the basis's size.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ncca_scale.linalg.basis import Basis, Combination
from ncca_scale.linalg.chebyshev import Chebyshev
from ncca_scale.linalg.operators import InStrips, Operator, Sink
from ncca_scale.linalg.panel import Panel, Source, name_for
from ncca_scale.runtime.job import Job, current_job
from ncca_scale.storage.checkpoint import Checkpoint

_MAX_BLOCKS = 8
_KEPT_BLOCKS = 3
_MAX_SPANS = 3
_RUN_ROWS = 512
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


@dataclass(frozen=True)
class _State:
    """``spanning @ weights`` is the next block, orthonormal to ``basis``.

    But for rounding, its product has a part in only the last panel of the basis.
    """

    basis: Basis
    projected: np.ndarray
    spanning: Basis
    weights: np.ndarray
    history: tuple[float, ...]


def randomized_svd(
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
    return _solve(folder, operator, goal, may_filter=goal.span > 2 * width)


def _solve(
    folder: str,
    operator: Operator,
    goal: _Goal,
    cubic: Chebyshev | None = None,
    may_filter: bool = False,
) -> Decomposition:
    job, checkpoint = current_job(folder), Checkpoint(folder)
    if (done := checkpoint.load()) is not None and "values" in done:
        # Blocks of later stages may be kept already, so the signs must be the very same.
        vectors = Panel(done["folder"].item(), operator.columns)
        history = tuple(done["history"].tolist())
        return Decomposition(done["values"], vectors, history[-1], done["target"].item(), history)
    rank, width, span = goal.rank, goal.width, goal.span
    known = Basis((goal.known,), (1,)) if goal.known else Basis()
    solver = _Solver(job, operator, checkpoint, known, cubic)
    state = solver.resume() or solver.start(width, goal.seed, 0 if may_filter else 1)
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
            return _solve(f"{folder}/plain", operator, goal)  # The cut was too high.
        if finished and width < span and _may_lack_copies(values, rank, width, target * top):
            if isinstance(operator, InStrips) and len(operator.columns) > 1:
                operator = replace(operator, alone=False)
            return _solve(f"{folder}/wide", operator, replace(goal, width=span))
        if finished or (is_over and len(values) >= rank):
            vectors = solver.rotate(state.basis, ritz[:, :rank])
            result = {"values": values[:rank], "history": state.history, "target": target}
            arrays = {key: np.array(v) for key, v in {**result, "folder": vectors.folder}.items()}
            checkpoint.save(arrays, [vectors.folder])
            return Decomposition(values[:rank], vectors, residual, target, state.history)
        if may_filter and len(state.history) == _PLAIN_STEPS and len(operator.columns) > 1:
            # The first block is noise, so its share of a vector tells how many lie near that one.
            weights = np.square(ritz[:width]).mean(axis=0) * operator.columns.n_rows
            if better := Chebyshev.below(span, found, weights):
                return _solve(f"{folder}/{name_for(better)}", operator, goal, better)
        if is_full:
            state = solver.restart(state, found, ritz[:, :kept])
        solver.save(state)


def _may_lack_copies(values: np.ndarray, rank: int, width: int, error: float) -> bool:
    """A block finds no more copies of a repeated value than it has columns."""
    if len(values) < rank:
        return True
    high, low = values[: rank - width + 1], values[width - 1 : rank]
    return bool(rank > width and np.any((high - low <= error) & (low > values[rank - 1] + error)))


@dataclass(frozen=True)
class _Solver:
    job: Job
    operator: Operator
    checkpoint: Checkpoint
    known: Basis
    cubic: Chebyshev | None

    def start(self, width: int, seed: int, by_runs: int) -> _State:
        noise = self._new_panel()
        width = min(width, noise.partition.n_rows - self.known.size)
        draw = partial(_draw, noise, width, self.operator.dtype, seed, by_runs, self.known)
        overlaps = self.job.fold(draw, noise.partition.blocks, np.add)
        spanning, weights, _, _ = self._orthonormalise(self.known, self.known, noise, overlaps)
        return _State(Basis(), np.zeros((0, 0)), spanning, weights, ())

    def extend(self, state: _State) -> tuple[_State, np.ndarray]:
        """Add the pending block. Also return the part of its product that the basis lacks."""
        newest, product = self._new_panel(), self._new_panel()
        width = state.weights.shape[1]
        basis = state.basis + Basis((newest,), (width,))
        near = self.known + basis.last(2)
        source = state.spanning.combine(state.weights, newest)
        overlaps = self._apply(source, newest, partial(_store, product, near))
        against = self.known + basis
        spanning, weights, coupling, rest = self._orthonormalise(near, against, product, overlaps)
        column = rest[self.known.size :]
        column[self.known.size - near.size :] += overlaps[self.known.size : near.size]
        projected = np.pad(state.projected, (0, width))
        projected[-width:] = column.T  # eigh reads this triangle.
        return _State(basis, projected, spanning, weights, state.history), coupling

    def restart(self, state: _State, squares: np.ndarray, ritz: np.ndarray) -> _State:
        """Shrink the basis to its best vectors. The pending block is still orthogonal to them."""
        kept = Basis((self.rotate(state.basis, ritz),), (ritz.shape[1],))
        pending = state.weights.shape[1]
        return replace(
            state,
            basis=kept,
            projected=np.diag(squares[: kept.size]),
            spanning=Basis((self.rotate(state.spanning, state.weights),), (pending,)),
            weights=np.eye(pending),
        )

    def rotate(self, basis: Basis, weights: np.ndarray) -> Panel:
        combination = basis.combine(weights, self._new_panel())
        self.job.map(combination.store, self.operator.columns.blocks)
        return combination.out

    def save(self, state: _State) -> None:
        arrays = {
            "projected": state.projected,
            "weights": state.weights,
            "history": np.array(state.history),
        }
        known = self.known.panels
        for name, basis in (("basis", state.basis), ("spanning", state.spanning)):
            # The known vector belongs to the caller, who may have it elsewhere after a resume.
            arrays[name] = np.array(["" if p in known else p.folder for p in basis.panels])
            arrays[f"{name}_widths"] = np.array(basis.widths)
        needed = {*arrays["basis"].tolist(), *arrays["spanning"].tolist()} - {""}
        self.checkpoint.save(arrays, list(needed))

    def resume(self) -> _State | None:
        if (saved := self.checkpoint.load()) is None:
            return None
        basis, spanning = (
            Basis(
                tuple(
                    Panel(folder, self.operator.columns) if folder else self.known.panels[0]
                    for folder in saved[name].tolist()
                ),
                tuple(saved[f"{name}_widths"].tolist()),
            )
            for name in ("basis", "spanning")
        )
        history = tuple(saved["history"].tolist())
        return _State(basis, saved["projected"], spanning, saved["weights"], history)

    def _apply(self, source: Source, operand: Panel, sink: Sink) -> np.ndarray:
        """Multiply by ``SᵀS``, or by its cubic. ``source`` stores its blocks in ``operand``."""
        gram = partial(self.operator.gram, self.job, new_way=self.checkpoint.folder)
        if self.cubic:
            *factors, last = self.cubic.factors
            for factor in factors:
                out = self._new_panel()
                gram(source, partial(_shift, operand, *factor, partial(_keep, out)))
                source, operand = out.block, out
            sink = partial(_shift, operand, *last, sink)
        return np.asarray(gram(source, sink))

    def _orthonormalise(
        self, near: Basis, against: Basis, block: Panel, overlaps: np.ndarray
    ) -> tuple[Basis, np.ndarray, np.ndarray, np.ndarray]:
        """Block Gram-Schmidt, repeated until rounding cannot matter; null directions are dropped.

        The first pass takes out only ``near``, whose ``overlaps`` are given. Returns ``spanning,
        weights, coupling, rest``: the block's part outside ``against`` is ``(spanning @ weights) @
        coupling``, and ``rest`` is what the first pass left inside.
        """
        size, width = against.size, overlaps.shape[1]
        eps = float(np.finfo(self.operator.dtype).eps)
        noise = (3 * eps) ** 2 * overlaps[near.size :].diagonal().max()
        weights = np.vstack([-overlaps[: near.size], np.eye(width)])
        coupling, source, rest = np.eye(width), near + Basis((block,), (width,)), None
        while True:
            combination = source.combine(weights, self._new_panel())
            measure = partial(_measure, combination, against)
            overlaps = self.job.fold(measure, block.partition.blocks, np.add)
            inside, gram = overlaps[:size], overlaps[size:]
            source = against + Basis((combination.out,), (len(gram),))
            rest = inside.copy() if rest is None else rest
            squares, directions = np.linalg.eigh(gram - inside.T @ inside)
            real = squares > max(noise, 1e-14 * squares[-1])
            lengths, directions = np.sqrt(squares[real]), directions[:, real]
            weights = np.vstack([-inside, np.eye(len(gram))]) @ (directions / lengths)
            coupling = (directions * lengths).T @ coupling
            if not real.any() or gram.diagonal().max() < (1e-5 / eps * lengths[0]) ** 2:
                return source, weights, coupling, rest
            noise = 0.25  # The next pass sees unit vectors; one that halves was rounding error.

    def _new_panel(self) -> Panel:
        return Panel(self.checkpoint.folder(), self.operator.columns)


def _draw(
    out: Panel, width: int, dtype: np.dtype, seed: int, by_runs: int, known: Basis, index: int
) -> np.ndarray:
    rng = np.random.default_rng([seed, index])
    size = out.partition.size(index)
    values = rng.random((size, width), dtype) - dtype.type(0.5)
    # Where nearby rows are alike, noise that is constant over runs is a head start of a step.
    runs = rng.standard_normal((size // _RUN_ROWS + 1, width), dtype)
    values += np.repeat(by_runs * runs, _RUN_ROWS, axis=0)[:size]
    return _store(out, known, index, values)


def _store(out: Panel, against: Basis, index: int, values: np.ndarray) -> np.ndarray:
    out.write(index, values)
    return against.overlaps(index, values, precise=False)


def _shift(
    operand: Panel, root: float, scale: float, sink: Sink, index: int, values: np.ndarray
) -> Any:
    shifted = operand.block(index) * -root
    shifted += values
    shifted *= scale
    return sink(index, shifted)


def _keep(out: Panel, index: int, values: np.ndarray) -> int:
    out.write(index, values)
    return 0


def _measure(combination: Combination, against: Basis, index: int) -> np.ndarray:
    return against.overlaps(index, combination(index))
