"""Deep CCA's training: one task an epoch, with the networks and Adam's state in a file between."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np
from threadpoolctl import threadpool_limits

from ncca_scale.baselines._feature_cca import feature_cca
from ncca_scale.baselines._pairs import Pairs, bucket_bytes, deal
from ncca_scale.errors import InputError
from ncca_scale.fitting import checks
from ncca_scale.fitting.description import Fit, Learned, Method
from ncca_scale.methods.kernel_cca import task_bytes
from ncca_scale.methods.training import Learner
from ncca_scale.runtime.problem import Problem
from ncca_scale.stages.base import NamedArrays
from ncca_scale.stages.network import Network
from ncca_scale.storage.blocks import open_block, remove_blocks, write_block

_SECOND_MOMENTUM, _EPSILON = 0.999, 1e-8  # Adam's usual ones.


@dataclass(frozen=True)
class DeepMethod(Method):
    """``layers`` holds each view's widths, up to its output."""

    layers: Sequence[Sequence[int]]
    ridges: Sequence[float]
    epochs: int
    batch_size: int
    learning_rate: float
    weight_decay: float

    def needs(self, problem: Problem) -> Problem:
        dims, batch = [view.dims for view in problem.views], min(self.batch_size, problem.n_rows)
        sizes = self._sizes(dims)
        weights = sum((a + 1) * b for widths in sizes for a, b in pairwise(widths))
        # An even split of a bucket makes batches of up to twice the size asked for.
        training = 4 * (8 * weights + 4 * batch * sum(map(sum, sizes))) + bucket_bytes(
            dims, 2 * batch
        )
        return replace(problem, extra=(("train", training), ("features", task_bytes(sizes))))

    def learn(self, fit: Fit) -> Learned:
        job, sizes = fit.job, self._sizes([view.dims for view in fit.views.values()])
        for view, widths in zip(fit.views, sizes, strict=True):
            if len(widths) == 2:
                checks.check_dimensions(fit.n_components, widths[0], view)
        pairs, folder, history = deal(fit, 2 * self.batch_size), job.folder("network"), []
        run = partial(self._run_epoch, pairs, sizes, fit.seed, folder, job.resources.threads)
        with job.stage("train"):
            for epoch in range(self.epochs):
                [done] = job.map_once(f"network/done-{epoch}", run, [epoch])
                history.append(float(done["correlation"]))
                remove_blocks(f"{folder}/{epoch - 1}")
        learners = self._learners(sizes, fit.seed, folder, self.epochs)
        learned = feature_cca(fit, [Network(each.layers) for each in learners], self.ridges)
        if stuck := int(np.sum(learned.values < self.batch_size**-0.5)):
            job.warn(
                f"{stuck} of the {len(learned.values)} components correlate less than chance does "
                "in a minibatch, so training cannot have shaped them. If the views share that "
                "many, raise batch_size or epochs, or train more components and keep the first."
            )
        return replace(learned, info={"training_correlations": history})

    def _sizes(self, dims: Sequence[int]) -> list[Sequence[int]]:
        return [(count, *rest) for count, rest in zip(dims, self.layers, strict=True)]

    def _learners(
        self, sizes: Sequence[Sequence[int]], seed: int, folder: str, epoch: int
    ) -> list[Learner]:
        """Return the networks as they are before an epoch."""
        learners = [Learner(each, self.weight_decay, _SECOND_MOMENTUM, _EPSILON) for each in sizes]
        rng, saved = (
            np.random.default_rng([seed, 0]),
            open_block(f"{folder}/{epoch - 1}") if epoch else None,
        )
        for at, learner in enumerate(learners):
            if saved is not None:
                learner.state[:], learner.n_steps = saved[f"{at}"], saved["n_steps"].item()
                continue
            for depth, (weights, bias) in enumerate(learner.layers):
                # He's scale. A reduced row has length 1, like a single input of variance 1.
                weights[:] = rng.normal(0, np.sqrt(2 / len(weights)) if depth else 1, weights.shape)
                bias[:] = rng.normal(0, 0.1, bias.shape)
        return learners

    def _run_epoch(
        self,
        pairs: Pairs,
        sizes: Sequence[Sequence[int]],
        seed: int,
        folder: str,
        threads: int,
        epoch: int,
    ) -> NamedArrays:
        learners, correlations = self._learners(sizes, seed, folder, epoch), []
        # Half a cosine, so that the last epochs settle.
        rate = float(self.learning_rate * (1 + np.cos(np.pi * epoch / self.epochs)) / 2)
        try:
            with threadpool_limits(threads, "blas"), np.errstate(over="raise", invalid="raise"):
                for batch in _minibatches(pairs, self.batch_size, seed, epoch):
                    outputs = [learner(rows) for learner, rows in zip(learners, batch, strict=True)]
                    correlation, gradients = total_correlation(outputs, self.ridges)
                    correlations.append(correlation)
                    for learner, gradient in zip(learners, gradients, strict=True):
                        learner.improve(-gradient.astype(np.float32), rate)
        except (np.linalg.LinAlgError, FloatingPointError):
            raise InputError(
                f"DCCA's training diverged in epoch {epoch + 1}. "
                "Lower learning_rate, or raise ridge."
            ) from None
        state = {f"{at}": learner.state for at, learner in enumerate(learners)}
        write_block(f"{folder}/{epoch}", state | {"n_steps": np.array(learners[0].n_steps)})
        return {"correlation": np.array(np.mean(correlations))}


def total_correlation(
    outputs: Sequence[np.ndarray], ridges: Sequence[float]
) -> tuple[float, list[np.ndarray]]:
    """Return the trace of the whitened cross-covariance, and its gradient for each view's outputs.

    Its trace norm has the same maximum, since a last layer can rotate. But the norm also rewards a
    minibatch's chance correlations, of either sign, so training settles on heavy-tailed noise.
    """
    root, inverses, whitened = len(outputs[0]) ** 0.5, [], []
    for rows, ridge in zip(outputs, ridges, strict=True):
        rows = (rows - rows.mean(axis=0, dtype=np.float64)) / root
        factor = np.linalg.cholesky(rows.T @ rows + ridge * np.eye(rows.shape[1]))
        inverses.append(np.linalg.inv(factor))
        whitened.append(rows @ inverses[-1].T)
    gradients = []
    for own, other, inverse in zip(whitened, whitened[::-1], inverses, strict=True):
        lower = np.tril(other.T @ own)  # Through the Cholesky factor.
        gradients.append((other - own @ (lower + np.tril(lower, -1).T)) @ inverse / root)
    return float(np.vdot(*whitened)), gradients


def _minibatches(
    pairs: Pairs, size: int, seed: int, epoch: int
) -> Iterator[tuple[np.ndarray, ...]]:
    rng = np.random.default_rng([seed, 1, epoch])
    for index in rng.permutation(pairs.n_buckets):
        x, y = pairs.bucket(index)
        for chosen in np.array_split(rng.permutation(len(x)), max(1, len(x) // size)):
            yield x[chosen], y[chosen]
