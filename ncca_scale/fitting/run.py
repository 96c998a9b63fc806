"""The way of the data in every fit: views, plan, reduction, the method, the model."""

import json
import uuid
from collections.abc import Callable, Mapping, Sequence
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
from ncca_scale.fitting.held_out import FEWEST_PAIRS, check_fit, model_so_far, warn_of
from ncca_scale.fitting.orientation import alignment, signs
from ncca_scale.fitting.reducing import Views, problem_of, reduced, settled
from ncca_scale.fitting.splits import Split, make_split
from ncca_scale.linalg.panel import Panel, Tall, name_for, rowwise
from ncca_scale.model import (
    FORMAT_VERSION,
    Model,
    check_destination,
    keep,
    read_model,
    write_model,
)
from ncca_scale.runtime.job import Job, open_job
from ncca_scale.runtime.plan import Plan, make_plan
from ncca_scale.runtime.resources import Resources
from ncca_scale.views import (
    View,
    fingerprint,
    open_new,
    open_training,
    pairing_of,
    read_columns,
)

Tuning = Callable[[Job, Views, Split], tuple[Description, dict[str, Any]]]
"""Chooses the fit to run, and gives JSON values to store with its model."""


def run_fit(wanted: Description, given: Arguments, tune: Tuning | None = None) -> Model:
    if given.out is not None:
        check_destination(given.out, given.overwrite)
    with open_job(wanted.work_dir, workspace_key(wanted, given)) as job:
        views = open_views(job, wanted, given.sources, [given.groups])
        unpaired = {
            name: _unpaired_view(job, wanted, name, rows, views[name])
            for name, rows in given.unpaired.items()
        }
        groups, split, notes = _groups(job, wanted, given, views), None, dict[str, Any]()
        if tune or (wanted.check and next(iter(views.values())).n_rows >= FEWEST_PAIRS):
            with job.stage("tune" if tune else "self-check"):
                split = make_split(job, [*views.values()], groups, wanted.seed)
        if tune and split:
            wanted, notes = tune(job, views, split)
        wanted = settled(wanted, views, job.runner.resources)
        plan = _resumable_plan(job, wanted, views)
        old = given.align_to and _old_mappers(job, wanted, given.align_to, views)
        fit = reduced(job, plan, wanted, views, unpaired)
        learned = wanted.method.learn(fit)
        if split and wanted.check and "held_out" not in notes:
            notes["held_out"] = check_fit(fit, wanted, learned, split)
        if held := notes.pop("held_out", None):
            warn_of(job, held, tuned=bool(tune))
            notes["held_out"] = held
        info = _info(wanted, fit, views, learned) | notes
        with job.stage("orient"):
            embeddings = [_embedding(fit, learned, wanted, name) for name in views]
            if given.align_to and old:
                rotation, info["alignment"] = alignment(job, [*views.values()], embeddings, old)
                info["aligned_to"] = given.align_to.info["id"]
            else:
                rotation = signs(job, embeddings[0])
            contents = _contents(fit, learned, embeddings, rotation)
            for name, view in views.items():
                contents |= {f"{name}/{key}": array for key, array in view.schema.arrays().items()}
        if given.out is not None:
            write_model(job, given.out, info, contents, given.overwrite)
            return read_model(given.out)
        with job.stage("save"):
            return Model(info, keep(job, contents, wanted.work_dir))


def plan_fit(wanted: Description, sources: Mapping[str, Any], resources: Resources | None) -> Plan:
    with open_job(wanted.work_dir) as job:
        views, resources = open_views(job, wanted, sources), resources or job.runner.resources
        problem = problem_of(settled(wanted, views, resources), views)
        return make_plan(problem, resources, wanted.block_rows)


def open_views(
    job: Job, wanted: Description, sources: Mapping[str, Any], aside: Sequence[Any] = ()
) -> Views:
    opened = open_training(sources, job, wanted.read_options, [a for a in aside if a is not None])
    return dict(zip(sources, opened, strict=True))


def _groups(job: Job, wanted: Description, given: Arguments, views: Views) -> np.ndarray | None:
    """Return a number for each row's group: as given, or else its recording's in a list of them."""
    opened = [*views.values()]
    if given.groups is None:
        groups = next((found for view in opened if (found := view.groups()) is not None), None)
        return groups if groups is not None and groups.max() > groups.min() else None
    sources, options = [*given.sources.values()], wanted.read_options
    columns = read_columns(given.groups, "groups", sources, opened, options, job.warn)
    codes = [np.unique(column, return_inverse=True)[1] for column in columns.values()]
    groups = codes[0] if len(codes) == 1 else np.unique(codes, axis=1, return_inverse=True)[1]
    job.workspace = job.folder(f"groups-{name_for(groups)}")
    return np.asarray(groups).ravel()


def workspace_key(wanted: Description, given: Arguments) -> str | None:
    """Return a digest of all that decides the blocks, or None if some of it cannot be told."""
    if wanted.work_dir is None:
        return None
    sources = [*given.sources.values(), *given.unpaired.values()]
    prints = [fingerprint(source, wanted.read_options) for source in sources]
    if None in prints:
        return None
    facts = __version__, wanted.name, wanted.settings, prints, [*given.unpaired], given.tuning
    return xxhash.xxh3_128_hexdigest(json.dumps(facts, sort_keys=True, default=repr).encode())


def _resumable_plan(job: Job, wanted: Description, views: Views) -> Plan:
    """Keep an interrupted job's block size if it still fits, and never mix blocks of two sizes."""
    plan = make_plan(problem_of(wanted, views), job.runner.resources, wanted.block_rows)
    earlier = replace(plan, block_rows=job.once("plan", lambda: plan.block_rows))
    plan = earlier if earlier.fits else plan
    job.workspace = job.folder(f"rows-{plan.block_rows}")
    return plan


def _unpaired_view(job: Job, wanted: Description, name: str, rows: Any, paired: View) -> View:
    schema = replace(paired.schema, owner="the fit")
    return open_new(rows, f"view {name}, unpaired", schema, wanted.read_options, job, complete=True)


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
            **view.schema.describe(),
            "dims": fit.views[name].dims,
            "cosine": fit.views[name].reducer.cosine,
            "normalize": fit.normalizers[name].kind,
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
        "pairing": pairing_of([*views.values()]),
        "block_rows": fit.plan.block_rows,
        "stages": fit.job.stages,
        "warnings": fit.job.warnings,
        **learned.info,
    }


def _embedding(fit: Fit, learned: Learned, wanted: Description, view: str) -> Panel:
    if view in learned.embeddings:
        return learned.embeddings[view]
    extension = extension_of(model_so_far(fit, learned, wanted.settings), view)
    return rowwise(extension, fit.views[view].rows).stored()


def _contents(
    fit: Fit, learned: Learned, embeddings: Sequence[Panel], rotation: np.ndarray
) -> dict[str, np.ndarray | Tall]:
    contents = {**learned.arrays, "rotation": rotation}
    for (name, view), embedding in zip(fit.views.items(), embeddings, strict=True):
        contents[f"{name}/mean"] = view.reducer.mean
        contents[f"{name}/projection"] = view.reducer.projection
        if (idf := fit.normalizers[name].idf) is not None:
            contents[f"{name}/idf"] = idf
        contents[f"{name}/reference"] = reference_rows(fit.job, view.rows, fit.seed)
        contents[f"{name}/embedding"] = rowwise(_single, embedding @ rotation)
    return contents


def _single(rows: np.ndarray) -> np.ndarray:
    return rows.astype(np.float32)
