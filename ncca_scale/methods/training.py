"""Training ReLU networks in float32 NumPy: one that regresses, and several that correlate.

scikit-learn's ``MLPRegressor`` cannot lower Adam's rate, and the last per cent of accuracy
comes from that.
"""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import chain, count, islice, pairwise

import numpy as np
from dask.system import CPU_COUNT

from ncca_scale.stages.network import Layers, Network, forward

BATCH_ROWS = 256
_RATE = 3e-2  # Over the number of hidden layers, from two on.
_WARM_UP = 0.03
_REGRESSING_DECAY, _CORRELATING_DECAY = 0.1, 0.3
_DECAY_ROWS = 60_000  # With more, that decay is the same for an epoch, and less for a step.
_OUTPUT_RIDGE = 1e-4  # As a share of the mean variance.
# Keeps the moments of a unit that has died out of the slow subnormal range.
_TINY = 1e-15


def fit_network(
    rows: np.ndarray, targets: np.ndarray, hidden: Sequence[int], steps: int, seed: int
) -> Network:
    """Return a least-squares regression."""
    rng, offset, size = np.random.default_rng(seed), targets.mean(axis=0), targets.std(axis=0)
    learner = _OnRows(rows, [*hidden, targets.shape[1]], rng, 0, _REGRESSING_DECAY)
    for batch, rate in _minibatches(len(rows), BATCH_ROWS, steps, rng):
        expected = (targets[batch] - offset) / np.where(size > 0, size, 1)
        learner.improve(learner(batch) - expected, rate)
    return learner.network(size, offset)


def correlated_networks(
    views: Sequence[np.ndarray],
    sizes: Sequence[int],
    batch_rows: int,
    steps: int,
    seed: int,
    sampling_weights: np.ndarray | None = None,
) -> list[Network]:
    """Return a network for each view, whose outputs span the views' most correlated functions.

    They maximise ``tr V⁻¹C``: C is the mean covariance between two views' outputs in a minibatch,
    and V that within one. The outputs have a mean variance of about 1. A row takes part in an
    epoch with the probability in ``sampling_weights``.
    """
    rng, variance = np.random.default_rng(seed), 1.0
    epoch_rows = (
        len(views[0])
        if sampling_weights is None
        else float(sampling_weights.sum() / sampling_weights.max())
    )
    decay = _CORRELATING_DECAY * min(1, _DECAY_ROWS / epoch_rows)
    learners = [_OnRows(rows, sizes, rng, 0.3, decay) for rows in views]
    # A step is too short to be a task, so the views' networks take it on threads.
    with ThreadPoolExecutor(max(1, min(len(views), CPU_COUNT) - 1)) as pool:
        for batch, rate in _minibatches(len(views[0]), batch_rows, steps, rng, sampling_weights):
            others = [pool.submit(learner, batch) for learner in learners[1:]]
            outputs = [learners[0](batch), *(each.result() for each in others)]
            errors, variance = _correlation_errors(outputs)
            for learner, own in zip(learners, errors, strict=True):
                learner.pending = own, rate
    return [learner.network(variance**-0.5, 0) for learner in learners]


def _correlation_errors(outputs: Sequence[np.ndarray]) -> tuple[list[np.ndarray], float]:
    """Return the loss's gradient for each view's outputs, and their mean variance."""
    outputs = [each - each.mean(axis=0) for each in outputs]
    everyone, n_terms = sum(outputs), len(outputs[0]) * len(outputs)
    pairs = [(own, (everyone - own) / np.float32(len(outputs) - 1)) for own in outputs]
    within = np.asarray(sum(own.T @ own for own in outputs), float) / n_terms
    between = sum(own.T @ rest for own, rest in pairs) / n_terms
    variance = float(within.diagonal().mean()) + _TINY
    inverse = np.linalg.inv(within + _OUTPUT_RIDGE * variance * np.eye(len(within)))
    push, pull = (each.astype(np.float32) for each in (inverse @ between @ inverse, inverse))
    return [own @ push - rest @ pull for own, rest in pairs], variance


class Learner:
    """A network in training, by Adam with decoupled weight decay.

    ``state`` has three rows: the weights of all its ``layers``, and Adam's two moments.
    """

    def __init__(
        self, sizes: Sequence[int], decay: float, second_momentum: float = 0.99, epsilon: float = 0
    ) -> None:
        count = sum((inputs + 1) * outputs for inputs, outputs in pairwise(sizes))
        self.state, self.n_steps = np.zeros((3, count), np.float32), 0
        self._slopes, self._inputs = np.zeros(count, np.float32), list[np.ndarray]()
        self.layers, self._gradients = (_laid_out(v, sizes) for v in (self.state[0], self._slopes))
        self._decay, self._momenta, self._epsilon = decay, (0.9, second_momentum), epsilon

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        self._inputs = []
        return forward(self.layers, rows, self._inputs)

    def improve(self, errors: np.ndarray, rate: float) -> None:
        """Take a step, given the loss's gradient for each output of the last batch."""
        for depth in reversed(range(len(self.layers))):
            np.matmul(self._inputs[depth].T, errors, out=self._gradients[depth][0])
            errors.sum(axis=0, out=self._gradients[depth][1])
            if depth:
                errors = errors @ self.layers[depth][0].T
                errors *= self._inputs[depth] > 0
        (values, first, second), slopes = self.state, self._slopes
        self.n_steps += 1
        slopes += _TINY
        first *= self._momenta[0]
        first += slopes
        second *= self._momenta[1]
        second += np.square(slopes, out=slopes)
        weights = [(1 - keep**self.n_steps) / (1 - keep) for keep in self._momenta]
        spread = np.sqrt(second, out=slopes)
        if self._epsilon:
            spread += self._epsilon * weights[1] ** 0.5
        change = np.divide(first, spread, out=slopes)
        change *= rate * weights[1] ** 0.5 / weights[0]
        values *= 1 - rate * self._decay
        values -= change


class _OnRows(Learner):
    """Learns from batches of ``rows``. ``spread`` is about that of its outputs at the start."""

    def __init__(
        self,
        rows: np.ndarray,
        sizes: Sequence[int],
        rng: np.random.Generator,
        spread: float,
        decay: float,
    ) -> None:
        super().__init__([rows.shape[1], *sizes], decay)
        # Half whitened: small directions are then learnt soon, and their noise is not blown up.
        roots = np.sqrt(rows.std(axis=0, dtype=np.float64))
        scales = (roots > 0) / np.maximum(roots * np.linalg.norm(roots), 1e-30)
        self._rows, self._centre, self._scales = rows, rows.mean(axis=0), scales.astype(np.float32)
        for depth, (weights, _) in enumerate(self.layers):
            weights[:] = rng.normal(0, np.sqrt(2 / len(weights)) if depth else 1, weights.shape)
        weights *= spread
        self.pending: tuple[np.ndarray, float] | None = None
        """The arguments of `improve`, left for the next call so that its thread takes the step."""

    def __call__(self, batch: np.ndarray) -> np.ndarray:
        self._catch_up()
        return super().__call__((self._rows[batch] - self._centre) * self._scales)

    def improve(self, errors: np.ndarray, rate: float) -> None:
        super().improve(errors / np.float32(len(errors)), rate / max(2, len(self.layers) - 1))

    def network(self, size: np.ndarray | float, offset: np.ndarray | float) -> Network:
        """End the training. The result gives ``outputs * size + offset``, from the plain rows."""
        self._catch_up()
        (first, bias), (last, constant) = self.layers[0], self.layers[-1]
        first *= self._scales[:, None]
        bias -= self._centre @ first
        last *= size
        constant[:] = constant * size + offset
        return Network.of(Network(self.layers).arrays)

    def _catch_up(self) -> None:
        if self.pending:
            self.improve(*self.pending)
            self.pending = None


def _laid_out(values: np.ndarray, sizes: Sequence[int]) -> Layers:
    """Return each layer's weights and bias, as views of one vector."""
    counts = [(inputs + 1) * outputs for inputs, outputs in pairwise(sizes)]
    parts = np.split(values, np.cumsum(counts)[:-1])
    tables = [part.reshape(-1, outputs) for part, outputs in zip(parts, sizes[1:], strict=True)]
    return [(table[:-1], table[-1]) for table in tables]


def _minibatches(
    n_rows: int,
    size: int,
    steps: int,
    rng: np.random.Generator,
    sampling_weights: np.ndarray | None = None,
) -> Iterator[tuple[np.ndarray, float]]:
    """Yield each step's rows, and its learning rate."""

    def epoch() -> list[np.ndarray]:
        rows = rng.permutation(n_rows)
        if sampling_weights is not None:
            rows = rows[rng.random(n_rows) * sampling_weights.max() < sampling_weights[rows]]
        return np.array_split(rows, max(1, len(rows) // size))

    for step, batch in enumerate(islice(chain.from_iterable(epoch() for _ in count()), steps), 1):
        yield batch, _RATE * min(step / steps / _WARM_UP, (1 - step / steps) / (1 - _WARM_UP))
