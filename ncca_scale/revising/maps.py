"""New pairs for views that are mapped by weights: add their moments to the old pairs', and solve.

The old moments would be many times the model's size, and are rebuilt: each view's covariance from
a sample, and the covariance between views as the one of lowest rank for which the old weights are
the solution.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations

import numpy as np

from ncca_scale.fitting.description import Learned
from ncca_scale.fitting.feature_cca import Sums
from ncca_scale.linalg.panel import Tall
from ncca_scale.methods.cca import inverse_root
from ncca_scale.methods.kernel_cca import feature_sums, origin, task_bytes
from ncca_scale.model import Model
from ncca_scale.revising.insertion import Seen
from ncca_scale.runtime.job import Job
from ncca_scale.runtime.plan import make_plan
from ncca_scale.runtime.problem import Problem, ViewShape
from ncca_scale.stages.base import NamedArrays
from ncca_scale.stages.features import Identity, Linear, Nystrom, Projection
from ncca_scale.stages.listing import chain_of
from ncca_scale.storage.blocks import Block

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


def relearned(job: Job, model: Model, seen: Mapping[str, Seen]) -> Learned:
    sides = [_side(model, at, view, each) for at, (view, each) in enumerate(seen.items())]
    blocks, n_old = sides[0].rows.partition, model.info["n_rows"]
    sizes = [[side.reference.shape[1], *side.old.features.widths] for side in sides]
    shapes = tuple(ViewShape(each[0], each[0], 0) for each in sizes)
    held = (("solve", 3 * task_bytes(sizes) // 2),)
    make_plan(Problem(blocks.n_rows, shapes, model.info["n_components"], extra=held), job.resources)

    share = min(1.0, _ROWS_FOR_A_FEATURE * max(1000, *(each[-1] for each in sizes)) / blocks.n_rows)
    maps, values = [side.old.features for side in sides], np.array(model.info["singular_values"])
    use_float32 = all(isinstance(each, Nystrom) for each in maps)
    sums = Sums.gathered(job, [side.rows for side in sides], maps, share, 0, use_float32)
    prior = partial(_old_sums, sides, values, share * n_old, use_float32)
    values, found = sums.solved_with(job, prior, len(values), "updated")
    return Learned(values, {view: (each,) for view, each in zip(seen, found, strict=True)})


def _side(model: Model, at: int, view: str, seen: Seen) -> _Side:
    [stage], used = chain_of(model, view).learned, model.info["settings"]
    old = Projection.by(stage.weights) if isinstance(stage, Linear) else stage
    assert isinstance(old, Projection)
    is_spent = used.get("space") == "linear" or used.get("space_hidden")  # On an earlier step.
    ridges = np.ravel(0 if is_spent else used.get("space_ridge", used.get("ridge")))
    return _Side(
        old, seen.reduced, model.arrays.read(f"{view}/reference"), ridges[at % len(ridges)] or 0
    )


def _old_sums(
    sides: Sequence[_Side],
    values: np.ndarray,
    n_old: float,
    use_float32: bool,
    new: Sequence[Block],
) -> tuple[NamedArrays, list[float]]:
    maps = [side.old.features for side in sides]
    old: dict[str, np.ndarray] = {"n": np.array(n_old)}
    ridges, loadings, means = [], [], []
    for v, side in enumerate(sides):
        covariance, count = _covariance(
            new, v, feature_sums([maps[v]], [[side.reference]], use_float32)
        )
        if not isinstance(maps[v], Identity):
            ridges.append(max(side.ridge, _KERNEL_RIDGE_ROWS / min(count, n_old)))
        else:
            ridges.append(max(side.ridge, _LINEAR_RIDGE) * covariance.diagonal().mean())
        weights = side.old.directions
        image = covariance @ weights + ridges[v] * (maps[v].penalty() @ weights)
        loadings.append(image @ inverse_root(gram := weights.T @ image, 1e-12 * gram.trace()))
        means.append(side.old.mean - origin(maps[v], use_float32))
        covariance += np.outer(means[v], means[v])
        old |= {
            f"{v}": n_old * means[v],
            f"{v}-{v}": np.multiply(covariance, n_old, out=covariance),
        }
    for v, w in combinations(range(len(sides)), 2):
        left, right = (np.column_stack([loadings[u], means[u]]) for u in (v, w))
        old[f"{v}-{w}"] = left * (n_old * np.append(values, 1)) @ right.T
    return old, ridges


def _covariance(new: Sequence[Block], v: int, kept: NamedArrays) -> tuple[np.ndarray, float]:
    """Return that of a view's features, over the new rows and the old ones that were kept."""
    count = float(kept["n"] + sum(share["n"] for share in new))
    mean, products = kept["0"], kept["0-0"]
    for share in new:
        mean += share[f"{v}"]
        products += share[f"{v}-{v}"]
    products /= count
    products -= np.outer(mean / count, mean / count)
    return products, count
