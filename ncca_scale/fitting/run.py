"""The way of the data in every fit: views, plan, reduction, the method, the model."""

import json
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xxhash

from ncca_scale._version import __version__
from ncca_scale.embedding.drift import reference_rows
from ncca_scale.embedding.driver import Driver
from ncca_scale.embedding.mapper import Mapper, extension_of
from ncca_scale.errors import InputError
from ncca_scale.fitting.description import Arguments, Description, Fit, Learned
from ncca_scale.fitting.orientation import alignment, signs
from ncca_scale.linalg.panel import Panel, Tall, rowwise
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
from ncca_scale.runtime.plan import MIN_BLOCK_ROWS, Plan, Problem, make_plan
from ncca_scale.runtime.resources import Resources
from ncca_scale.storage.partition import Partition
from ncca_scale.views import View, check_columns, fingerprint, open_paired, open_view

Views = Mapping[str, View]


def run_fit(wanted: Description, given: Arguments) -> Model:
    if given.out is not None:
        check_destination(given.out, given.overwrite)
    with open_job(wanted.work_dir, workspace_key(wanted, given)) as job:
        views = open_views(job, wanted, given.sources)
        unpaired = {
            name: _unpaired_view(job, wanted, name, rows, views[name])
            for name, rows in given.unpaired.items()
        }
        plan = _resumable_plan(job, wanted, views)
        old = given.align_to and _old_mappers(job, wanted, given.align_to, views)
        fit = reduced(job, plan, wanted, views, unpaired)
        learned = wanted.method.learn(fit)
        fit = replace(fit, views={**fit.views, **learned.reduced})
        info = _info(wanted, fit, views, learned) | given.notes
        with job.stage("orient"):
            embeddings = [_embedding(fit, learned, info, name) for name in views]
            if given.align_to and old:
                rotation, info["alignment"] = alignment(job, [*views.values()], embeddings, old)
                info["aligned_to"] = given.align_to.info["id"]
            else:
                rotation = signs(job, embeddings[0])
            contents = _contents(fit, learned, embeddings, rotation)
        if given.out is not None:
            write_model(job, given.out, info, contents, given.overwrite)
            return read_model(given.out)
        with job.stage("save"):
            return Model(info, keep(job, contents, wanted.work_dir))


def plan_fit(wanted: Description, sources: Mapping[str, Any], resources: Resources | None) -> Plan:
    with open_job(wanted.work_dir) as job:
        problem = problem_of(wanted, open_views(job, wanted, sources))
        return make_plan(problem, resources or job.runner.resources, wanted.block_rows)


def open_views(job: Job, wanted: Description, sources: Mapping[str, Any]) -> Views:
    return dict(zip(sources, open_paired(sources, job, wanted.read_options), strict=True))


def problem_of(wanted: Description, views: Views) -> Problem:
    n_rows = next(iter(views.values())).n_rows
    if wanted.n_components >= n_rows:
        raise InputError(
            f"Too many components: n_components is {wanted.n_components}, but {n_rows} "
            f"sample(s) allow at most {n_rows - 1}. Ask for fewer, or give more pairs."
        )
    if n_rows >= 2**31:
        raise InputError(f"There are {n_rows:,} pairs; the limit is {2**31 - 1:,}. Fit a sample.")
    shapes = (r.shape_of(view) for r, view in zip(wanted.reductions, views.values(), strict=True))
    return wanted.method.needs(Problem(n_rows, tuple(shapes), wanted.n_components))


def reduced(job: Job, plan: Plan, wanted: Description, views: Views, unpaired: Views) -> Fit:
    def one(at: int) -> Reduced:
        view, reduction = [*views.values()][at], wanted.reductions[at]
        return reduce_view(job, f"reduce/{at}", view, reduction, plan.partition, wanted.seed)

    with job.stage("reduce"):
        paired, others = dict(zip(views, job.overlap(one, range(len(views))), strict=True)), {}
        for at, (name, view) in enumerate(unpaired.items()):
            blocks = Partition.of_size(view.n_rows, max(plan.block_rows, MIN_BLOCK_ROWS))
            others[name] = project(job, f"unpaired/{at}", view, paired[name].reducer_url, blocks)
    return Fit(job, plan, wanted.seed, paired, others)


def workspace_key(wanted: Description, given: Arguments, *more: Any) -> str | None:
    """Return a digest of all that decides the blocks, or None if some of it cannot be told."""
    if wanted.work_dir is None:
        return None
    sources = [*given.sources.values(), *given.unpaired.values()]
    prints = [fingerprint(source, wanted.read_options) for source in sources]
    if None in prints:
        return None
    facts = __version__, wanted.name, wanted.settings, prints, [*given.unpaired], more
    return xxhash.xxh3_128_hexdigest(json.dumps(facts, sort_keys=True, default=repr).encode())


def _resumable_plan(job: Job, wanted: Description, views: Views) -> Plan:
    """Keep an interrupted job's block size if it still fits, and never mix blocks of two sizes."""
    plan = make_plan(problem_of(wanted, views), job.runner.resources, wanted.block_rows)
    earlier = replace(plan, block_rows=job.once("plan", lambda: plan.block_rows))
    plan = earlier if earlier.fits else plan
    job.workspace = job.folder(f"rows-{plan.block_rows}")
    return plan


def _unpaired_view(job: Job, wanted: Description, name: str, rows: Any, paired: View) -> View:
    view = open_view(rows, f"view {name}, unpaired", job, wanted.read_options)
    check_columns(
        view.name, view.n_columns, view.columns, paired.n_columns, paired.columns, "the fit"
    )
    return view


def _old_mappers(job: Job, wanted: Description, old: Model, views: Views) -> list[Mapper]:
    if (count := old.info["n_components"]) != wanted.n_components:
        raise InputError(
            f"The model to align to has {count} components, and this fit "
            f"{wanted.n_components}. Ask for the same number."
        )
    return [
        Driver(old, name, "the model to align to", wanted.work_dir).mapper(view, job.runner.remote)
        for name, view in views.items()
    ]


def _info(wanted: Description, fit: Fit, views: Views, learned: Learned) -> dict[str, Any]:
    described = {
        name: {
            "n_columns": view.n_columns,
            "columns": view.columns and list(view.columns),
            "dims": fit.views[name].dims,
            "cosine": fit.views[name].reducer.cosine,
        }
        for name, view in views.items()
    }
    return {
        "method": wanted.name,
        "id": uuid.uuid4().hex,
        "format_version": FORMAT_VERSION,
        "package_version": __version__,
        "n_rows": fit.n_rows,
        "n_components": len(learned.values),
        "singular_values": np.asarray(learned.values, np.float64).tolist(),
        "settings": wanted.settings,
        "views": described,
        "block_rows": fit.plan.block_rows,
        "stages": fit.job.stages,
        "warnings": fit.job.warnings,
        **learned.info,
    }


def _embedding(fit: Fit, learned: Learned, info: dict[str, Any], view: str) -> Panel:
    if view in learned.embeddings:
        return learned.embeddings[view]
    small = {name: array for name, array in learned.arrays.items() if isinstance(array, np.ndarray)}
    extension = extension_of(Model(info, MemoryArrays(small)), view)
    return rowwise(extension, fit.views[view].rows).stored()


def _contents(
    fit: Fit, learned: Learned, embeddings: Sequence[Panel], rotation: np.ndarray
) -> dict[str, np.ndarray | Tall]:
    contents = {**learned.arrays, "rotation": rotation}
    for (name, view), embedding in zip(fit.views.items(), embeddings, strict=True):
        contents[f"{name}/mean"] = view.reducer.mean
        contents[f"{name}/projection"] = view.reducer.projection
        contents[f"{name}/reference"] = reference_rows(fit.job, view.rows, fit.seed)
        contents[f"{name}/embedding"] = rowwise(_single, embedding @ rotation)
    return contents


def _single(rows: np.ndarray) -> np.ndarray:
    return rows.astype(np.float32)
