"""The way of the data in every fit: views, plan, reduction, the method, the model."""

import json
import uuid
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import xxhash

from ncca_scale import storage
from ncca_scale._version import __version__
from ncca_scale.errors import InputError
from ncca_scale.estimators import settings
from ncca_scale.linalg.panel import Panel, Tall, mapped, times
from ncca_scale.methods.base import LETTERS, FitContext, Learned
from ncca_scale.methods.drift import reference_rows
from ncca_scale.methods.mapper import Mapper
from ncca_scale.methods.orientation import alignment, signs
from ncca_scale.model import (
    FORMAT_VERSION,
    MemoryArrays,
    Model,
    check_destination,
    keep,
    read_model,
    write_model,
)
from ncca_scale.reduce.pca import Reduced, reduce_view
from ncca_scale.reduce.reducer import project
from ncca_scale.runtime.job import Job, open_job
from ncca_scale.runtime.plan import MIN_BLOCK_ROWS, Plan, make_plan
from ncca_scale.storage.partition import Partition
from ncca_scale.views import View, check_columns, fingerprint, open_pair, open_view

if TYPE_CHECKING:
    from ncca_scale.estimators.base import TwoViewEstimator


@dataclass(frozen=True)
class Order:
    """What `fit` was asked to do."""

    X: Any
    Y: Any
    align_to: "TwoViewEstimator | None" = None
    out: storage.PathLike | None = None
    overwrite: bool = False
    unpaired: dict[str, Any] = field(default_factory=dict)
    notes: dict[str, Any] = field(default_factory=dict)
    """JSON values to store with the model."""


def fit_model(estimator: "TwoViewEstimator", order: Order) -> Model:
    estimator._check_settings()
    if order.out is not None:
        check_destination(order.out, order.overwrite)
    seed = settings.seed_of(estimator.random_state)
    used = settings.to_json(estimator.get_params() | {"random_state": seed})
    with open_job(estimator.work_dir, workspace_key(estimator, order, used)) as job:
        views = open_pair(order.X, order.Y, job, estimator._read_options)
        others = {
            v: _unpaired_view(job, estimator, rows, v, views) for v, rows in order.unpaired.items()
        }
        plan = _resumable_plan(job, estimator, views)
        old = _old_mappers(job, order.align_to, views, plan) if order.align_to else None
        fit = reduced(job, plan, seed, estimator, views, others)
        learned = estimator._learn(fit)
        info = _info(estimator, used, fit, views, learned) | order.notes
        with job.stage("orient"):
            embeddings = [_embedding(fit, estimator, learned, info, letter) for letter in LETTERS]
            if old is None:
                rotation = signs(job, embeddings[0])
            else:
                rotation, info["alignment"] = alignment(job, views, embeddings, old)
                info["aligned_to"] = order.align_to and order.align_to.info_["id"]
            contents = _contents(fit, learned, embeddings, rotation)
        if order.out is not None:
            write_model(job, order.out, info, contents, order.overwrite)
            return read_model(order.out)
        with job.stage("save"):
            return Model(info, keep(job, contents, estimator.work_dir))


def reduced(
    job: Job,
    plan: Plan,
    seed: int,
    estimator: "TwoViewEstimator",
    views: Sequence[View],
    others: dict[str, View],
) -> FitContext:
    def one(side: int) -> Reduced:
        reduction = estimator._reduction(side, views[side])
        return reduce_view(
            job, f"reduce/{LETTERS[side]}", views[side], reduction, plan.partition, seed
        )

    with job.stage("reduce"):
        x, y = job.overlap(one, (0, 1))
        fit = FitContext(job, plan, seed, x, y)
        for letter, view in others.items():
            blocks = Partition.of_size(view.n_rows, max(plan.block_rows, MIN_BLOCK_ROWS))
            url = fit.view(letter).reducer_url
            fit.unpaired[letter] = project(job, f"reduce/{letter}/unpaired", view, url, blocks)
    return fit


def workspace_key(estimator: "TwoViewEstimator", order: Order, used: dict[str, Any]) -> str | None:
    """Return a digest of all that decides the blocks, or None if some of it cannot be told."""
    if estimator.work_dir is None:
        return None
    sources = {"X": order.X, "Y": order.Y, **order.unpaired}
    prints = {
        name: fingerprint(source, estimator._read_options) for name, source in sources.items()
    }
    if None in prints.values():
        return None
    facts = __version__, type(estimator).__name__, used, prints
    return xxhash.xxh3_128_hexdigest(json.dumps(facts, sort_keys=True, default=repr).encode())


def _resumable_plan(job: Job, estimator: "TwoViewEstimator", views: Sequence[View]) -> Plan:
    """Keep an interrupted job's block size if it still fits, and never mix blocks of two sizes."""
    plan = make_plan(estimator._checked_problem(views), job.runner.resources, estimator._block_rows)
    earlier = Plan(plan.problem, plan.resources, job.once("plan", lambda: plan.block_rows))
    plan = earlier if earlier.fits else plan
    job.workspace = job.folder(f"rows-{plan.block_rows}")
    return plan


def _unpaired_view(
    job: Job, estimator: "TwoViewEstimator", rows: Any, letter: str, views: Sequence[View]
) -> View:
    view = open_view(rows, f"view {letter}, unpaired", job, estimator._read_options)
    paired = views[LETTERS.index(letter)]
    check_columns(
        view.name, view.n_columns, view.columns, paired.n_columns, paired.columns, "the fit"
    )
    return view


def _old_mappers(
    job: Job, old: "TwoViewEstimator", views: Sequence[View], plan: Plan
) -> list[Mapper]:
    if (count := old.info_["n_components"]) != plan.problem.n_components:
        raise InputError(
            f"The model to align to has {count} components, and this fit "
            f"{plan.problem.n_components}. Ask for the same number."
        )
    return [
        old._mapper_for(view, letter, job.runner.remote)
        for view, letter in zip(views, LETTERS, strict=True)
    ]


def _info(
    estimator: "TwoViewEstimator",
    used: dict[str, Any],
    fit: FitContext,
    views: Sequence[View],
    learned: Learned,
) -> dict[str, Any]:
    described = {}
    for letter, view in zip(LETTERS, views, strict=True):
        rows = learned.reduced.get(letter, fit.view(letter))
        described[letter] = {
            "n_columns": view.n_columns,
            "columns": view.columns and list(view.columns),
            "dims": rows.dims,
            "cosine": rows.reducer.cosine,
        }
    return {
        "method": estimator._method,
        "id": uuid.uuid4().hex,
        "format_version": FORMAT_VERSION,
        "package_version": __version__,
        "n_rows": views[0].n_rows,
        "n_components": len(learned.values),
        "singular_values": np.asarray(learned.values, np.float64).tolist(),
        "settings": used,
        "views": described,
        "block_rows": fit.plan.block_rows,
        "stages": fit.job.stages,
        "warnings": fit.job.warnings,
        **learned.info,
    }


def _embedding(
    fit: FitContext,
    estimator: "TwoViewEstimator",
    learned: Learned,
    info: dict[str, Any],
    letter: str,
) -> Panel:
    if letter in learned.embeddings:
        return learned.embeddings[letter]
    small = {name: array for name, array in learned.arrays.items() if isinstance(array, np.ndarray)}
    extension = estimator._extension(Model(info, MemoryArrays(small)), letter)
    rows = learned.reduced.get(letter, fit.view(letter)).rows
    return mapped(fit.job, f"embedding/{letter}-{info['id']}", rows, extension)


def _contents(
    fit: FitContext, learned: Learned, embeddings: Sequence[Panel], rotation: np.ndarray
) -> dict[str, np.ndarray | Tall]:
    contents = {**learned.arrays, "rotation": rotation}
    for letter, embedding in zip(LETTERS, embeddings, strict=True):
        view = learned.reduced.get(letter, fit.view(letter))
        contents[f"{letter}/mean"] = view.reducer.mean
        contents[f"{letter}/projection"] = view.reducer.projection
        contents[f"{letter}/reference"] = reference_rows(fit.job, view.rows, fit.seed)
        contents[f"{letter}/embedding"] = times(embedding, rotation)
    return contents
