"""A small model: a network for each view, fitted to a model's own embedding."""

from collections.abc import Mapping
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from ncca_scale.embedding.drift import mean_distance
from ncca_scale.embedding.explanation import training_loadings
from ncca_scale.embedding.needs import Needs, sample_bytes
from ncca_scale.embedding.sample import has_sample
from ncca_scale.fitting.revising.lessons import Course, lesson_bytes
from ncca_scale.fitting.revising.lineage import successor
from ncca_scale.methods.lookalikes import group_means
from ncca_scale.methods.network import Network
from ncca_scale.model import MemoryArrays, Model
from ncca_scale.model.arrays import size_of
from ncca_scale.reduce.reducer import ARRAYS
from ncca_scale.runtime.job import Job

_KEEPS_ENOUGH = 0.99
_AGREES_ENOUGH = 0.9
_SINGLE_RANGE = 1e-15, 1e15
# Nothing else is copied, so that no training row can slip through.
_KEPT = (*ARRAYS, "idf", "empty_columns", "imputer_")
_MAP = ("weights", "features/", "network/")
_WORTH_A_NETWORK = ("table", "features/landmarks", "features/phases")
_OF_THE_FULL_MODEL = ("held_out", "recall", "search", "kernels")


def compacting_needs(model: Model, hidden: tuple[int, ...]) -> Needs:
    training = 2 * max(lesson_bytes(model, view) for view in model.info["views"])
    training += 32 * sum(a * b for a, b in pairwise([100, *hidden]))
    return Needs("compact", training, sample_bytes(model))


def compacted(job: Job, model: Model, portable: Model, hidden: tuple[int, ...], seed: int) -> Model:
    """``portable`` is the model in a form that the job's tasks can read."""
    views, names = list(model.info["views"]), model.arrays.contents
    courses = [
        Course.of(job, model, portable, view, seed)
        for view in views
        if any(f"{view}/{part}" in names for part in _WORTH_A_NETWORK)
    ]
    with job.stage("transform"):
        job.map(_write, [(course, *part) for course in courses for part in course.parts])
    with job.stage("compact"):
        found = job.map(partial(_learn, hidden), courses)
    learned = {course.view: each for course, each in zip(courses, found, strict=True)}
    arrays, described, agreements = {"rotation": model.arrays.read("rotation")}, {}, {}
    for view in views:
        network, agreements[view] = learned.get(view, (None, 1.0))
        own = _map_of(model, view, network)
        own["reference"], distance = _summary(model.arrays.read(f"{view}/reference"), seed)
        if has_sample(model):
            own["loadings"] = training_loadings(model, view).astype(np.float32)
        arrays |= {f"{view}/{name}": array for name, array in own.items()}
        described[view] = model.info["views"][view] | {"own_distance": distance}
    record = {"bytes": size_of(arrays), "agreement": agreements, "hidden": list(hidden)}
    record["full_held_out"] = model.info.get("held_out")
    info = successor(job, model, _OF_THE_FULL_MODEL) | {"views": described, "compacted": record}
    return Model(info, MemoryArrays(arrays))


def doubts(record: Mapping[str, Any]) -> list[str]:
    """Return the warnings that a ``compacted`` record calls for."""
    remedy = "Give the network more units (hidden), or keep the full model."
    if "kept" in record:
        lost = f"The small model keeps only {record['kept']:.1%} of the total correlation. {remedy}"
        return [lost] if record["kept"] < _KEEPS_ENOUGH else []
    return [
        f"The small model's embedding of view {view} correlates only {value:.2f} with the full "
        f"model's. That may be just the full model's noise: give held-out pairs to tell. {remedy}"
        for view, value in record["agreement"].items()
        if value < _AGREES_ENOUGH
    ]


def _map_of(model: Model, view: str, network: Network | None) -> dict[str, np.ndarray]:
    kept = tuple(f"{view}/{start}" for start in (*_KEPT, *(() if network else _MAP)))
    names = [name for name in model.arrays.contents if name.startswith(kept)]
    arrays = {name.removeprefix(f"{view}/"): model.arrays.read(name) for name in names}
    if _SINGLE_RANGE[0] < np.abs(arrays["projection"]).max() < _SINGLE_RANGE[1]:
        arrays["projection"] = arrays["projection"].astype(np.float32)
    return arrays | {f"network/{k}": a for k, a in (network.arrays if network else {}).items()}


def _summary(reference: np.ndarray, seed: int) -> tuple[np.ndarray, float]:
    """Return means of groups of rows, for `drift`, and other training rows' distance to them."""
    rows = reference[np.random.default_rng(seed).permutation(len(reference))]
    others = max(1, len(rows) // 4)
    means = group_means(rows[others:], seed)
    return means, mean_distance(rows[:others], means)


def _write(task: tuple[Course, str, int]) -> None:
    task[0].write(*task[1:])


def _learn(hidden: tuple[int, ...], course: Course) -> tuple[Network, float]:
    return course.learn(hidden)
