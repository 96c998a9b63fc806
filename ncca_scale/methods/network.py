"""Least-squares regression by a small ReLU network, in float32 NumPy.

scikit-learn's ``MLPRegressor`` cannot lower Adam's rate, and the last per cent of accuracy
comes from that.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice, pairwise

import numpy as np

from ncca_scale.reduce.single import in_equal_steps
from ncca_scale.storage.blocks import Arrays

BATCH_ROWS = 256
_RATE = 4e-3
_WARM_UP = 0.03
_WEIGHT_DECAY = 0.05
_MOMENTA = 0.9, 0.99
# Keeps the moments of a unit that has died out of the slow subnormal range.
_TINY = 1e-15

Layers = list[tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class Network:
    """``arrays`` are ``weights0``, ``bias0``, ``weights1`` and so on. The last layer is linear."""

    arrays: Arrays

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        return in_equal_steps(self._forward, rows)

    def after(self, mean: np.ndarray, matrix: np.ndarray) -> "Network":
        """Return the network of ``(rows - mean) @ matrix``."""
        weights = matrix @ self.arrays["weights0"]
        first = {"weights0": weights, "bias0": self.arrays["bias0"] - mean @ weights}
        return Network({**self.arrays, **{k: a.astype(np.float32) for k, a in first.items()}})

    @cached_property
    def _layers(self) -> Layers:
        depths = range(len(self.arrays) // 2)
        return [(self.arrays[f"weights{at}"], self.arrays[f"bias{at}"]) for at in depths]

    def _forward(self, rows: np.ndarray) -> np.ndarray:
        for depth, (weights, bias) in enumerate(self._layers):
            rows = (np.maximum(rows, 0, out=rows) if depth else rows) @ weights
            rows += bias
        return rows


def fit_network(
    rows: np.ndarray, targets: np.ndarray, hidden: Sequence[int], steps: int, seed: int
) -> Network:
    rng = np.random.default_rng(seed)
    # Half whitened: small directions are then learnt soon, and their noise is not blown up.
    centre, spread = rows.mean(axis=0), np.sqrt(rows.std(axis=0, dtype=np.float64))
    scales = 1 / np.maximum(spread * np.linalg.norm(spread), 1e-30)
    scales = (scales * (spread > 0)).astype(np.float32)
    offset, size = targets.mean(axis=0), targets.std(axis=0)
    units = np.where(size > 0, size, 1)

    sizes = [rows.shape[1], *hidden, targets.shape[1]]
    values, layers = _laid_out(sizes)
    for depth, (weights, _) in enumerate(layers[:-1]):
        weights[:] = rng.normal(0, np.sqrt(2 / len(weights)) if depth else 1, weights.shape)
    slopes, gradients = _laid_out(sizes)
    optimiser = _Adam(values)
    for step, batch in enumerate(islice(_batches(len(rows), rng), steps)):
        inputs, wanted = (rows[batch] - centre) * scales, (targets[batch] - offset) / units
        _backpropagate(layers, inputs, wanted, gradients)
        done = (step + 1) / steps
        optimiser.step(slopes, _RATE * min(done / _WARM_UP, (1 - done) / (1 - _WARM_UP)))

    (first, bias), (last, constant) = layers[0], layers[-1]
    first *= scales[:, None]
    bias -= centre @ first
    last *= size
    constant[:] = constant * size + offset
    arrays: Arrays = {}
    for depth, (weights, bias) in enumerate(layers):
        arrays |= {f"weights{depth}": weights.copy(), f"bias{depth}": bias.copy()}
    return Network(arrays)


def _laid_out(sizes: Sequence[int]) -> tuple[np.ndarray, Layers]:
    """Return one vector of zeros, and each layer's weights and bias as views of it."""
    counts = [(inputs + 1) * outputs for inputs, outputs in pairwise(sizes)]
    values = np.zeros(sum(counts), np.float32)
    parts = np.split(values, np.cumsum(counts)[:-1])
    tables = [part.reshape(-1, outputs) for part, outputs in zip(parts, sizes[1:], strict=True)]
    return values, [(table[:-1], table[-1]) for table in tables]


def _batches(n_rows: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    while True:
        yield from np.array_split(rng.permutation(n_rows), max(1, n_rows // BATCH_ROWS))


def _backpropagate(layers: Layers, rows: np.ndarray, targets: np.ndarray, out: Layers) -> None:
    """Write the gradient of half the mean squared error of a row to ``out``."""
    inputs = []
    for depth, (weights, bias) in enumerate(layers):
        inputs.append(np.maximum(rows, 0, out=rows) if depth else rows)
        rows = inputs[-1] @ weights
        rows += bias
    errors = (rows - targets) / np.float32(len(rows))
    for depth in reversed(range(len(layers))):
        np.matmul(inputs[depth].T, errors, out=out[depth][0])
        errors.sum(axis=0, out=out[depth][1])
        if depth:
            errors = errors @ layers[depth][0].T
            errors *= inputs[depth] > 0


class _Adam:
    """With decoupled weight decay. It changes ``values`` in place."""

    def __init__(self, values: np.ndarray) -> None:
        self._values, self._count = values, 0
        self._first, self._second = np.zeros_like(values), np.zeros_like(values)

    def step(self, slopes: np.ndarray, rate: float) -> None:
        """``slopes`` is used as scratch space."""
        self._count += 1
        slopes += _TINY
        self._first *= _MOMENTA[0]
        self._first += slopes
        self._second *= _MOMENTA[1]
        self._second += np.square(slopes, out=slopes)
        first, second = ((1 - keep**self._count) / (1 - keep) for keep in _MOMENTA)
        change = np.divide(self._first, np.sqrt(self._second, out=slopes), out=slopes)
        change *= rate * second**0.5 / first
        self._values *= 1 - rate * _WEIGHT_DECAY
        self._values -= change
