"""A small model: a network for each view, fitted to a model's own embedding."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from itertools import pairwise
from operator import call
from typing import Any

import numpy as np

from ncca_scale.embedding.drift import mean_distance
from ncca_scale.embedding.driver import Driver
from ncca_scale.embedding.explanation import training_loadings
from ncca_scale.embedding.needs import Needs, sample_bytes
from ncca_scale.embedding.sample import has_sample
from ncca_scale.methods.augmentation import group_means
from ncca_scale.model import MemoryArrays, Model
from ncca_scale.model.arrays import size_of
from ncca_scale.revising.distillation import DistillationSet, distillation_bytes, is_bulky
from ncca_scale.revising.lineage import successor
from ncca_scale.runtime.job import Job
from ncca_scale.stages.chain import Chain
from ncca_scale.stages.listing import chain_of, listed
from ncca_scale.stages.reducer import Float32Reducer, Reducer

_KEEPS_ENOUGH = 0.99
_AGREES_ENOUGH = 0.9
_FLOAT32_RANGE = 1e-15, 1e15
_OF_THE_FULL_MODEL = ("held_out", "recall", "search", "kernels")


def compacting_needs(model: Model, hidden: tuple[int, ...]) -> Needs:
    training = 2 * max(distillation_bytes(model, view) for view in model.info["views"])
    training += 32 * sum(a * b for a, b in pairwise([100, *hidden]))
    return Needs("compact", training, training + sample_bytes(model))


def compacted(job: Job, model: Model, portable: Model, hidden: tuple[int, ...], seed: int) -> Model:
    """``portable`` is the model in a form that the job's tasks can read."""
    chains = {view: chain_of(model, view) for view in model.info["views"]}
    bulky = [view for view, chain in chains.items() if is_bulky(chain.learned[-1])]
    with job.stage("transform"):
        sets = [DistillationSet.of(job, model, portable, view, seed) for view in bulky]
        job.map(call, [partial(each.write, start) for each in sets for start in each.starts])
    with job.stage("compact"):
        found = job.map(call, [partial(each.learn, hidden) for each in sets])
    stages, agreements = (
        {v: chain.learned for v, chain in chains.items()},
        dict.fromkeys(chains, 1.0),
    )
    for view, each, (network, match) in zip(bulky, sets, found, strict=True):
        stages[view], agreements[view] = (*each.kept, network), match
    rotation = model.arrays.read("rotation")
    small = {v: Chain.of(_in_float32(c.reducer), stages[v], rotation) for v, c in chains.items()}
    # Nothing is copied but what is named here, so that no training row can slip through.
    (entries, arrays), described = listed(small), {}
    for view, old in model.info["views"].items():
        own = Driver(model, view).stored_schema.arrays()
        own["reference"], distance = _summary(model.arrays.read(f"{view}/reference"), seed)
        if has_sample(model):
            own["loadings"] = training_loadings(model, view).astype(np.float32)
        arrays |= {f"{view}/{name}": array for name, array in own.items()}
        described[view] = old | {"own_distance": distance}
    record = {"bytes": size_of(arrays), "agreement": agreements, "hidden": list(hidden)}
    record["full_held_out"] = model.info.get("held_out")
    info = successor(job, model, _OF_THE_FULL_MODEL) | {"views": described, "compacted": record}
    return Model(info | {"chains": entries}, MemoryArrays(arrays))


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


def _in_float32(reducer: Reducer) -> Reducer:
    if not _FLOAT32_RANGE[0] < np.abs(reducer.projection).max() < _FLOAT32_RANGE[1]:
        return reducer
    return replace(Float32Reducer(**vars(reducer)), projection=reducer.projection.astype("f4"))


def _summary(reference: np.ndarray, seed: int) -> tuple[np.ndarray, float]:
    """Return means of groups of rows, for `drift`, and other training rows' distance to them."""
    rows = reference[np.random.default_rng(seed).permutation(len(reference))]
    others = max(1, len(rows) // 4)
    means = group_means(rows[others:], seed)
    return means, mean_distance(rows[:others], means)
