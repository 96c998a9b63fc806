"""Deep CCA's training: one task an epoch, with the networks and Adam's state in a file between."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from types import ModuleType
from typing import Any

import numpy as np

from ncca_scale import storage
from ncca_scale.baselines._pairs import Pairs
from ncca_scale.errors import InputError, require
from ncca_scale.methods.features import Features
from ncca_scale.runtime.job import Job
from ncca_scale.storage.blocks import Arrays, Block, write_block

TORCH_BYTES = 300 * 2**20  # Resident size of the CPU build, with its optimisers loaded.
_ADAM_STATE = ("step", "exp_avg", "exp_avg_sq")


@dataclass(frozen=True)
class Training:
    """``sizes`` holds each view's layer widths, from its input to its output."""

    sizes: Sequence[Sequence[int]]
    ridges: Sequence[float]
    epochs: int
    batch_size: int
    learning_rate: float
    weight_decay: float
    seed: int


def training_bytes(training: Training) -> int:
    weights = sum((a + 1) * b for sizes in training.sizes for a, b in pairwise(sizes))
    # An even split of a bucket makes batches of up to twice the size asked for.
    activations = 2 * training.batch_size * sum(map(sum, training.sizes))
    return 4 * (6 * weights + 2 * activations)


def load_torch() -> ModuleType:
    return require("torch", "torch", "Fitting DCCA")


def train(job: Job, pairs: Pairs, training: Training) -> tuple[list[partial], list[float]]:
    """Return what reads each view's network, and each epoch's mean minibatch correlation."""
    folder = job.folder("network")
    run = partial(_run_epoch, pairs, training, folder, job.runner.resources.threads)
    history = []
    for epoch in range(training.epochs):
        history.append(float(job.map_once(f"network/done-{epoch}", run, [epoch])[0]["correlation"]))
        storage.remove(f"{folder}/{epoch - 1}")
    last = f"{folder}/{training.epochs - 1}"
    views = zip("xy", training.sizes, strict=True)
    return [
        partial(_read_network, last, letter, len(sizes) - 1) for letter, sizes in views
    ], history


def _read_network(url: str, letter: str, depth: int) -> Features:
    state = Block(url)
    names = [f"{kind}{layer}" for layer in range(depth) for kind in ("weights", "bias")]
    return Features({name: state[f"{letter}/{name}"].copy() for name in names})


def _initial_weights(training: Training) -> Iterator[tuple[str, np.ndarray]]:
    rng = np.random.default_rng([training.seed, 0])
    for letter, sizes in zip("xy", training.sizes, strict=True):
        for layer, shape in enumerate(pairwise(sizes)):
            # He's scale. A reduced row has length 1, like a single input of variance 1.
            scale = np.sqrt(2 / shape[0]) if layer else 1.0
            yield f"{letter}/weights{layer}", rng.normal(0, scale, shape).astype(np.float32)
            yield f"{letter}/bias{layer}", rng.normal(0, 0.1, shape[1]).astype(np.float32)


def _run_epoch(pairs: Pairs, training: Training, folder: str, threads: int, epoch: int) -> Arrays:
    torch = load_torch()
    state = Block(f"{folder}/{epoch - 1}").read_all() if epoch else dict(_initial_weights(training))
    weights = {
        name: torch.from_numpy(array).requires_grad_()
        for name, array in state.items()
        if name.startswith(("x/", "y/"))
    }
    # Half a cosine, so that the last epochs settle.
    rate = training.learning_rate * (1 + np.cos(np.pi * epoch / training.epochs)) / 2
    optimizer = torch.optim.AdamW(weights.values(), rate, weight_decay=training.weight_decay)
    for name, tensor in weights.items() if epoch else ():
        optimizer.state[tensor] = {k: torch.from_numpy(state[f"{k}/{name}"]) for k in _ADAM_STATE}

    correlations = []
    callers_threads = torch.get_num_threads()
    torch.set_num_threads(threads)
    try:
        with torch.enable_grad():
            for batch in _minibatches(pairs, training, epoch):
                outputs = [
                    _forward(weights, letter, len(sizes) - 1, torch.from_numpy(rows))
                    for letter, sizes, rows in zip("xy", training.sizes, batch, strict=True)
                ]
                correlation = _total_correlation(outputs, training.ridges)
                optimizer.zero_grad()
                (-correlation).backward()
                optimizer.step()
                correlations.append(correlation.item())
    except torch.linalg.LinAlgError:
        raise InputError(
            f"DCCA's training diverged in epoch {epoch + 1}. Lower learning_rate, or raise ridge."
        ) from None
    finally:
        torch.set_num_threads(callers_threads)

    for name, tensor in weights.items():  # The weights share their memory with ``state``.
        state |= {f"{key}/{name}": optimizer.state[tensor][key].numpy() for key in _ADAM_STATE}
    write_block(f"{folder}/{epoch}", state)
    return {"correlation": np.array(np.mean(correlations))}


def _minibatches(pairs: Pairs, training: Training, epoch: int) -> Iterator[tuple[np.ndarray, ...]]:
    rng = np.random.default_rng([training.seed, 1, epoch])
    for index in rng.permutation(pairs.n_buckets):
        x, y = pairs.bucket(index)
        for chosen in np.array_split(
            rng.permutation(len(x)), max(1, len(x) // training.batch_size)
        ):
            yield x[chosen], y[chosen]


def _forward(weights: dict[str, Any], letter: str, depth: int, rows: Any) -> Any:
    for layer in range(depth):
        inputs = rows.relu() if layer else rows
        rows = weights[f"{letter}/bias{layer}"].addmm(inputs, weights[f"{letter}/weights{layer}"])
    return rows


def _total_correlation(outputs: Sequence[Any], ridges: Sequence[float]) -> Any:
    """Return the trace of the whitened cross-covariance.

    Its trace norm has the same maximum, since a last layer can rotate. But the norm also rewards a
    minibatch's chance correlations, of either sign, so training settles on heavy-tailed noise.
    """
    torch = load_torch()
    whitened = []
    for rows, ridge in zip(outputs, ridges, strict=True):
        rows = rows.double()
        rows = (rows - rows.mean(dim=0)) / len(rows) ** 0.5
        factor = torch.linalg.cholesky(rows.T @ rows + ridge * torch.eye(rows.shape[1]).double())
        whitened.append(torch.linalg.solve_triangular(factor, rows.T, upper=False))
    return (whitened[0] * whitened[1]).sum()
