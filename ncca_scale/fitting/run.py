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
from ncca_scale.embedding.driver import Driver, view_name
from ncca_scale.embedding.mapper import Mapper, extension_of
from ncca_scale.embedding.sample import RUNS, draw_sample, sample_size
from ncca_scale.errors import InputError
from ncca_scale.fitting.description import Arguments, Description, Fit, Learned
from ncca_scale.fitting.held_out import FEWEST_PAIRS, check_fit, marked, model_so_far, warn_of
from ncca_scale.fitting.inputs import Inputs, open_inputs
from ncca_scale.fitting.orientation import alignment, signs
from ncca_scale.fitting.outliers import warn_of_outliers
from ncca_scale.fitting.reducing import Views, problem_of, reduced, settled
from ncca_scale.fitting.splits import Split, make_split
from ncca_scale.linalg.panel import Panel, Tall, rowwise
from ncca_scale.model import (
    FORMAT_VERSION,
    Model,
    check_destination,
    keep,
    write_model,
)
from ncca_scale.runtime.job import Job, open_job
from ncca_scale.runtime.memory import check_driver
from ncca_scale.runtime.plan import Plan, make_plan
from ncca_scale.runtime.resources import Resources
from ncca_scale.views import View, encoded, fingerprint, pairing_of, with_confounds

Tuning = Callable[[Job, Views, Split], tuple[Description, dict[str, Any]]]
"""Chooses the fit to run, and gives JSON values to store with its model."""


def run_fit(wanted: Description, given: Arguments, tune: Tuning | None = None) -> Model:
    if given.out is not None:
        check_destination(given.out, given.overwrite)
    with open_job(wanted.work_dir, workspace_key(wanted, given)) as job:
        inputs = open_inputs(job, wanted, given)
        views, split, notes = (
            inputs.views,
            _split(job, wanted, inputs, bool(tune)),
            dict[str, Any](),
        )
        if tune and split:
            wanted, notes = tune(job, views, split)
        wanted = settled(wanted, views, job.runner.resources)
        plan = _resumable_plan(job, wanted, views)
        old = given.align_to and _under_old_model(job, wanted, given, views)
        fit = reduced(job, plan, wanted, views, inputs.unpaired)
        _warn_of_inputs(wanted, fit, views)
        checked = split if wanted.check and "held_out" not in notes else None
        try:
            if inputs.samples:
                learned = inputs.samples.learn(wanted.method, fit)
            else:
                learned = wanted.method.learn(marked(fit, checked) if checked else fit)
        except InputError as error:  # An outlier may be why a view has too few dimensions.
            error.args = (" ".join([str(error), *(w for w in job.warnings if "outlier" in w)]),)
            raise
        if checked:
            notes["held_out"] = check_fit(fit, wanted, learned, checked)
        if held := notes.pop("held_out", None):
            warn_of(job, held, tuned=bool(tune))
            notes["held_out"] = held
        info = _info(wanted, fit, inputs, learned) | notes
        with job.stage("orient"):
            embeddings = [_embedding(fit, learned, wanted, name) for name in views]
            if given.align_to and old:
                rotation, info["alignment"] = alignment(job, embeddings, *old)
                info["aligned_to"] = given.align_to.info["id"]
            else:
                rotation = signs(job, embeddings[0])
            contents = _contents(fit, learned, embeddings, rotation) | _of_inputs(fit, inputs)
        if given.out is not None:
            return write_model(job, given.out, info, contents, given.overwrite)
        with job.stage("save"):
            return Model(info, keep(job, contents, wanted.work_dir))


def plan_fit(wanted: Description, sources: Mapping[str, Any], resources: Resources | None) -> Plan:
    with open_job(wanted.work_dir) as job:
        views = open_inputs(job, wanted, Arguments(sources)).views
        resources = resources or job.runner.resources
        problem = problem_of(settled(wanted, views, resources), views)
        return make_plan(problem, resources, wanted.block_rows)


def _split(job: Job, wanted: Description, inputs: Inputs, tuned: bool) -> Split | None:
    views = [*inputs.views.values()]
    if tuned and not inputs.is_paired:
        raise InputError(
            "Too few samples have every view to choose settings on. Use MultiNCCA, or fewer views."
        )
    if not (tuned or (wanted.check and inputs.is_paired and views[0].n_rows >= FEWEST_PAIRS)):
        return None
    with job.stage("tune" if tuned else "self-check"):
        return make_split(job, views, inputs.groups, wanted.seed)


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
    # The driver solves for each view's axes.
    check_driver("reduce", sum(view.reduce_bytes for view in plan.problem.views))
    earlier = replace(plan, block_rows=job.once("plan", lambda: plan.block_rows))
    plan = earlier if earlier.fits else plan
    job.workspace = job.folder(f"rows-{plan.block_rows}")
    return plan


def _under_old_model(
    job: Job, wanted: Description, given: Arguments, views: Views
) -> tuple[list[View], list[Mapper]]:
    """Return the views as the model to align to takes them, and its mappers."""
    old, owner = given.align_to, "the model to align to"
    assert old is not None
    if (count := old.info["n_components"]) != wanted.n_components:
        raise InputError(
            f"The model to align to has {count} components, and this fit "
            f"{wanted.n_components}. Ask for the same number."
        )
    drivers = [
        Driver(old, view_name([*old.info["views"]], v), owner, wanted.work_dir) for v in views
    ]
    rows = [
        encoded(v, d.schema, "error", job.warn)
        for v, d in zip(views.values(), drivers, strict=True)
    ]
    confounds = given.confounds if old.info.get("confounds") else None
    rows = drivers[0].confounded(
        rows, [*given.sources.values()], confounds, wanted.read_options, job
    )
    return rows, [driver.mapper(remote=job.runner.remote) for driver in drivers]


def _warn_of_inputs(wanted: Description, fit: Fit, views: Views) -> None:
    for at, (name, view) in enumerate(views.items()):
        is_rescaled = wanted.reductions[at].cosine or fit.normalizers[name].kind is not None
        warn_of_outliers(fit.job, view, fit.views[name].rows, is_rescaled)
        if min(view.n_columns, fit.views[name].dims) == 1 < wanted.n_components:
            fit.job.warn(
                f"View {name} has only one independent column, so all {wanted.n_components} of its "
                "components are curves of that one. Ask for one component."
            )


def _info(wanted: Description, fit: Fit, inputs: Inputs, learned: Learned) -> dict[str, Any]:
    views = inputs.views
    described = {
        name: {
            **view.schema.describe(),
            "flat": name in inputs.flat,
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
        **({"confounds": inputs.confounds.terms} if inputs.confounds else {}),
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
        contents |= {f"{name}/{key}": array for key, array in view.reducer.arrays.items()}
        if (idf := fit.normalizers[name].idf) is not None:
            contents[f"{name}/idf"] = idf
        contents[f"{name}/reference"] = reference_rows(fit.job, view.rows, fit.seed)
        contents[f"{name}/embedding"] = rowwise(_single, embedding @ rotation)
    return contents


def _of_inputs(fit: Fit, inputs: Inputs) -> dict[str, np.ndarray | Tall]:
    views = {name: with_confounds(view) for name, view in inputs.views.items()}
    size = sample_size([*views.values()], fit.n_rows)
    contents = draw_sample(fit.job, views, inputs.groups, size, fit.seed)
    if not inputs.is_paired:
        del contents[RUNS]
    for name, view in inputs.views.items():
        contents |= {f"{name}/{key}": array for key, array in view.schema.arrays().items()}
    return contents


def _single(rows: np.ndarray) -> np.ndarray:
    return rows.astype(np.float32)
