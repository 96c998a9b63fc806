"""New pairs for views that are mapped by weights: add their moments to the old pairs', and solve.

The old moments would be many times the model's size, and are rebuilt: each view's covariance from
a sample, and the covariance between views as the one of lowest rank for which the old weights are
the solution.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations

import numpy as np

from ncca_scale.embedding.mapper import Linear, extension_of
from ncca_scale.fitting.revising.insertion import Seen
from ncca_scale.fitting.splits import lots
from ncca_scale.linalg.panel import Tall
from ncca_scale.methods.features import Features, Projection, linear, linear_map
from ncca_scale.methods.kernel_cca import feature_sums, origin, task_bytes, variates
from ncca_scale.model import Model
from ncca_scale.runtime.job import Job
from ncca_scale.runtime.plan import Problem, ViewShape, make_plan
from ncca_scale.storage.blocks import Arrays, Block, write_block

_ROWS_FOR_A_FEATURE = 100
_KERNEL_RIDGE_ROWS = 0.03
_LINEAR_RIDGE = 1e-6


@dataclass(frozen=True)
class _Side:
    """A view's map, its new rows, and some old ones."""

    old: Projection
    rows: Tall
    reference: np.ndarray
    ridge: float

    @property
    def features(self) -> Features:
        own = Features(self.old.arrays)
        return own if own.widths else linear(len(self.old.arrays["mean"]))


def relearned(
    job: Job, model: Model, seen: Mapping[str, Seen]
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return the singular values, and each view's new map by the names that a model gives it."""
    sides = [_side(model, at, view, each) for at, (view, each) in enumerate(seen.items())]
    blocks, n_old = sides[0].rows.partition, model.info["n_rows"]
    sizes = [[side.reference.shape[1], *side.features.widths] for side in sides]
    shapes = tuple(ViewShape(each[0], each[0], 0) for each in sizes)
    held = (("solve", 3 * task_bytes(sizes) // 2),)
    make_plan(
        Problem(blocks.n_rows, shapes, model.info["n_components"], extra=held), job.runner.resources
    )

    share = min(1.0, _ROWS_FOR_A_FEATURE * max(1000, *(each[-1] for each in sizes)) / blocks.n_rows)
    count = min(len(blocks), job.runner.resources.slots)
    tasks = [(f"{job.folder('sums')}/{at}", blocks.blocks[at::count]) for at in range(count)]
    job.map(partial(_gather, sides, share), tasks)
    solve = partial(_solve, sides, np.array(model.info["singular_values"]), share * n_old)
    [(values, learned)] = job.map(solve, [[url for url, _ in tasks]])
    arrays: dict[str, np.ndarray] = {}
    for view, side, new in zip(seen, sides, learned, strict=True):
        arrays |= {f"{view}/features/{k}": a for k, a in {**side.old.arrays, **new}.items()}
    return values, arrays


def _side(model: Model, at: int, view: str, seen: Seen) -> _Side:
    extension, used = extension_of(model, view), model.info["settings"]
    old = linear_map(extension.weights) if isinstance(extension, Linear) else extension
    assert isinstance(old, Projection)
    is_spent = used.get("space") == "linear" or used.get("space_hidden")  # On an earlier step.
    ridges = np.ravel(0 if is_spent else used.get("space_ridge", used.get("ridge")))
    return _Side(
        old, seen.reduced, model.arrays.read(f"{view}/reference"), ridges[at % len(ridges)] or 0
    )


def _is_single(sides: Sequence[_Side]) -> bool:
    return all("landmarks" in side.old.arrays for side in sides)


def _gather(sides: Sequence[_Side], share: float, task: tuple[str, range]) -> None:
    def batches() -> Iterator[list[np.ndarray]]:
        for index in task[1]:
            chosen = lots(np.arange(*sides[0].rows.partition.span(index)), 0) < share
            yield [side.rows.block(index)[chosen] for side in sides]

    write_block(task[0], feature_sums([s.features for s in sides], batches(), _is_single(sides)))


def _solve(
    sides: Sequence[_Side], values: np.ndarray, n_old: float, files: Sequence[str]
) -> tuple[np.ndarray, list[Arrays]]:
    new, single = [Block(url) for url in files], _is_single(sides)
    maps = [side.features for side in sides]
    old: dict[str, np.ndarray] = {"n": np.array(n_old)}
    ridges, loadings, means = [], [], []
    for v, side in enumerate(sides):
        covariance, count = _covariance(new, v, feature_sums([maps[v]], [[side.reference]], single))
        if Features(side.old.arrays).widths:
            ridges.append(max(side.ridge, _KERNEL_RIDGE_ROWS / min(count, n_old)))
        else:
            ridges.append(max(side.ridge, _LINEAR_RIDGE) * covariance.diagonal().mean())
        weights = side.old.arrays["directions"]
        image = covariance @ weights + ridges[v] * (maps[v].penalty() @ weights)
        loadings.append(image @ _inverse_root(weights.T @ image))
        means.append(side.old.arrays["mean"] - origin(maps[v], single))
        covariance += np.outer(means[v], means[v])
        old |= {
            f"{v}": n_old * means[v],
            f"{v}-{v}": np.multiply(covariance, n_old, out=covariance),
        }
    for v, w in combinations(range(len(sides)), 2):
        left, right = (np.column_stack([loadings[u], means[u]]) for u in (v, w))
        old[f"{v}-{w}"] = left * (n_old * np.append(values, 1)) @ right.T
    values, found = variates([old, *new], maps, ridges, len(values), single)
    return values, [{part: each.arrays[part] for part in ("mean", "directions")} for each in found]


def _covariance(new: Sequence[Block], v: int, kept: Arrays) -> tuple[np.ndarray, float]:
    """Return that of a view's features, over the new rows and the old ones that were kept."""
    count = float(kept["n"] + sum(share["n"] for share in new))
    mean, products = kept["0"], kept["0-0"]
    for share in new:
        mean += share[f"{v}"]
        products += share[f"{v}-{v}"]
    products /= count
    products -= np.outer(mean / count, mean / count)
    return products, count


def _inverse_root(matrix: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    real = values > 1e-12 * values[-1]
    return np.asarray(vectors[:, real] / np.sqrt(values[real]) @ vectors[:, real].T)
