"""The steps of block Krylov: extend a basis by a product, restart it, and save its state."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ncca_scale.linalg.basis import Basis, Combination
from ncca_scale.linalg.chebyshev import Chebyshev
from ncca_scale.linalg.operators import Operator, Sink
from ncca_scale.linalg.panel import Panel, Source
from ncca_scale.runtime.job import Job
from ncca_scale.storage.iteration import Iteration

_RUN_ROWS = 512


@dataclass(frozen=True)
class State:
    """``spanning @ weights`` is the next block, orthonormal to ``basis``.

    But for rounding, its product has a part in only the last panel of the basis.
    """

    basis: Basis
    projected: np.ndarray
    spanning: Basis
    weights: np.ndarray
    history: tuple[float, ...]


@dataclass(frozen=True)
class Krylov:
    job: Job
    operator: Operator
    iteration: Iteration
    known: Basis
    cubic: Chebyshev | None

    def start(self, width: int, seed: int, by_runs: bool) -> State:
        noise = self._new_panel()
        width = min(width, noise.partition.n_rows - self.known.size)
        draw = partial(_draw, noise, width, self.operator.dtype, seed, by_runs, self.known)
        overlaps = self.job.map_reduce(draw, noise.partition.blocks, np.add)
        spanning, weights, _, _ = self._orthonormalise(self.known, self.known, noise, overlaps)
        return State(Basis(), np.zeros((0, 0)), spanning, weights, ())

    def extend(self, state: State) -> tuple[State, np.ndarray]:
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
        return State(basis, projected, spanning, weights, state.history), coupling

    def restart(self, state: State, squares: np.ndarray, ritz: np.ndarray) -> State:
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

    def save(self, state: State) -> None:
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
        self.iteration.save(arrays, list(needed))

    def resume(self) -> State | None:
        if (saved := self.iteration.load()) is None:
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
        return State(basis, saved["projected"], spanning, saved["weights"], history)

    def _apply(self, source: Source, operand: Panel, sink: Sink) -> np.ndarray:
        """Multiply by ``SᵀS``, or by its cubic. ``source`` stores its blocks in ``operand``."""
        gram = partial(self.operator.gram, self.job, new_folder=self.iteration.folder)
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
            overlaps = self.job.map_reduce(measure, block.partition.blocks, np.add)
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
        return Panel(self.iteration.folder(), self.operator.columns)


def _draw(
    out: Panel, width: int, dtype: np.dtype, seed: int, by_runs: bool, known: Basis, index: int
) -> np.ndarray:
    rng = np.random.default_rng([seed, index])
    size = out.partition.size(index)
    values = rng.random((size, width), dtype) - dtype.type(0.5)
    if by_runs:
        # Where nearby rows are alike, noise that is constant over runs is a head start of a step.
        runs = rng.standard_normal((size // _RUN_ROWS + 1, width), dtype)
        values += np.repeat(runs, _RUN_ROWS, axis=0)[:size]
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
