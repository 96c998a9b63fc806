"""Small ReLU networks in float32 NumPy: one that regresses, and several that correlate.

scikit-learn's ``MLPRegressor`` cannot lower Adam's rate, and the last per cent of accuracy
comes from that.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, count, islice, pairwise

import numpy as np

from ncca_scale.methods.features import Projection
from ncca_scale.reduce.single import in_equal_steps
from ncca_scale.storage.blocks import Arrays

BATCH_ROWS = 256
_RATE = 3e-2  # Over the number of hidden layers, from two on.
_WARM_UP = 0.03
_REGRESSING_DECAY, _CORRELATING_DECAY = 0.1, 0.3
_DECAY_ROWS = 60_000  # With more, that decay is the same for an epoch, and less for a step.
_OUTPUT_RIDGE = 1e-4  # As a share of the mean variance.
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

    def after(self, space: Projection) -> "Network":
        """Return the network of ``space(rows)``, where that is linear or a network itself."""
        (weights, bias), *later = self._layers
        weights = space.arrays["directions"] @ weights
        layers = [(weights, bias - space.arrays["mean"] @ weights), *later]
        if earlier := Network({k: a for k, a in space.arrays.items() if k[-1].isdigit()})._layers:
            last, constant = earlier.pop()
            layers[:1] = [*earlier, (last @ weights, constant @ weights + layers[0][1])]
        return Network.of(layers)

    @classmethod
    def of(cls, layers: Layers) -> "Network":
        arrays: dict[str, np.ndarray] = {}
        for depth, (weights, bias) in enumerate(layers):
            arrays[f"weights{depth}"] = weights.astype(np.float32)
            arrays[f"bias{depth}"] = bias.astype(np.float32)
        return cls(arrays)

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
    """Return a least-squares regression."""
    rng, offset, size = np.random.default_rng(seed), targets.mean(axis=0), targets.std(axis=0)
    learner = _Learner(rows, [*hidden, targets.shape[1]], rng, 0, _REGRESSING_DECAY)
    for batch, rate in _lessons(len(rows), BATCH_ROWS, steps, rng):
        wanted = (targets[batch] - offset) / np.where(size > 0, size, 1)
        learner.improve(learner(batch) - wanted, rate)
    return learner.network(size, offset)


def correlated_networks(
    views: Sequence[np.ndarray],
    sizes: Sequence[int],
    batch_rows: int,
    steps: int,
    seed: int,
    odds: np.ndarray | None = None,
) -> list[Network]:
    """Return a network for each view, whose outputs span the views' most correlated functions.

    They maximise ``tr V⁻¹C``: C is the mean covariance between two views' outputs in a minibatch,
    and V that within one. The outputs have a mean variance of about 1. A row takes part in an
    epoch with the probability in ``odds``.
    """
    rng, variance = np.random.default_rng(seed), 1.0
    epoch_rows = len(views[0]) if odds is None else float(odds.sum() / odds.max())
    decay = _CORRELATING_DECAY * min(1, _DECAY_ROWS / epoch_rows)
    learners = [_Learner(rows, sizes, rng, 0.3, decay) for rows in views]
    for batch, rate in _lessons(len(views[0]), batch_rows, steps, rng, odds):
        outputs = [learner(batch) for learner in learners]
        outputs = [each - each.mean(axis=0) for each in outputs]
        everyone, n_terms = sum(outputs), len(batch) * len(views)
        others = [(everyone - own) / np.float32(len(views) - 1) for own in outputs]
        within = np.asarray(sum(own.T @ own for own in outputs), float) / n_terms
        between = sum(own.T @ rest for own, rest in zip(outputs, others, strict=True)) / n_terms
        variance = float(within.diagonal().mean()) + _TINY
        inverse = np.linalg.inv(within + _OUTPUT_RIDGE * variance * np.eye(len(within)))
        push, pull = (each.astype(np.float32) for each in (inverse @ between @ inverse, inverse))
        for learner, own, rest in zip(learners, outputs, others, strict=True):
            learner.improve(own @ push - rest @ pull, rate)
    return [learner.network(variance**-0.5, 0) for learner in learners]


class _Learner:
    """A network in training. ``spread`` is about that of its outputs at the start."""

    def __init__(
        self,
        rows: np.ndarray,
        sizes: Sequence[int],
        rng: np.random.Generator,
        spread: float,
        decay: float,
    ) -> None:
        # Half whitened: small directions are then learnt soon, and their noise is not blown up.
        roots = np.sqrt(rows.std(axis=0, dtype=np.float64))
        scales = (roots > 0) / np.maximum(roots * np.linalg.norm(roots), 1e-30)
        self._rows, self._centre, self._scales = rows, rows.mean(axis=0), scales.astype(np.float32)
        values, self._layers = _laid_out([rows.shape[1], *sizes])
        self._slopes, self._gradients = _laid_out([rows.shape[1], *sizes])
        for depth, (weights, _) in enumerate(self._layers):
            weights[:] = rng.normal(0, np.sqrt(2 / len(weights)) if depth else 1, weights.shape)
        weights *= spread
        self._optimiser, self._inputs = _Adam(values, decay), list[np.ndarray]()

    def __call__(self, batch: np.ndarray) -> np.ndarray:
        rows, self._inputs = (self._rows[batch] - self._centre) * self._scales, []
        for depth, (weights, bias) in enumerate(self._layers):
            self._inputs.append(np.maximum(rows, 0, out=rows) if depth else rows)
            rows = self._inputs[-1] @ weights
            rows += bias
        return np.asarray(rows)

    def improve(self, errors: np.ndarray, rate: float) -> None:
        """Take a step, given the loss's gradient for each row of the last batch."""
        errors = errors / np.float32(len(errors))
        for depth in reversed(range(len(self._layers))):
            np.matmul(self._inputs[depth].T, errors, out=self._gradients[depth][0])
            errors.sum(axis=0, out=self._gradients[depth][1])
            if depth:
                errors = errors @ self._layers[depth][0].T
                errors *= self._inputs[depth] > 0
        self._optimiser.step(self._slopes, rate / max(2, len(self._layers) - 1))

    def network(self, size: np.ndarray | float, offset: np.ndarray | float) -> Network:
        """End the training. The result gives ``outputs * size + offset``, from the plain rows."""
        (first, bias), (last, constant) = self._layers[0], self._layers[-1]
        first *= self._scales[:, None]
        bias -= self._centre @ first
        last *= size
        constant[:] = constant * size + offset
        return Network.of(self._layers)


def _laid_out(sizes: Sequence[int]) -> tuple[np.ndarray, Layers]:
    """Return one vector of zeros, and each layer's weights and bias as views of it."""
    counts = [(inputs + 1) * outputs for inputs, outputs in pairwise(sizes)]
    values = np.zeros(sum(counts), np.float32)
    parts = np.split(values, np.cumsum(counts)[:-1])
    tables = [part.reshape(-1, outputs) for part, outputs in zip(parts, sizes[1:], strict=True)]
    return values, [(table[:-1], table[-1]) for table in tables]


def _lessons(
    n_rows: int, size: int, steps: int, rng: np.random.Generator, odds: np.ndarray | None = None
) -> Iterator[tuple[np.ndarray, float]]:
    """Yield each step's rows, and its learning rate."""

    def epoch() -> list[np.ndarray]:
        rows = rng.permutation(n_rows)
        if odds is not None:
            rows = rows[rng.random(n_rows) * odds.max() < odds[rows]]
        return np.array_split(rows, max(1, len(rows) // size))

    for step, batch in enumerate(islice(chain.from_iterable(epoch() for _ in count()), steps), 1):
        yield batch, _RATE * min(step / steps / _WARM_UP, (1 - step / steps) / (1 - _WARM_UP))


class _Adam:
    """With decoupled weight decay. It changes ``values`` in place."""

    def __init__(self, values: np.ndarray, decay: float) -> None:
        self._values, self._decay, self._count = values, decay, 0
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
        self._values *= 1 - rate * self._decay
        self._values -= change
