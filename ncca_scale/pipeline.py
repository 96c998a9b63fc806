"""Private: the one way from views to a model, which every estimator takes. See `run_fit`."""

import json
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import xxhash

from ncca_scale._version import __version__
from ncca_scale.embedding.drift import REFERENCE_ROWS
from ncca_scale.embedding.driver import Driver, view_name
from ncca_scale.embedding.sample import RUNS, draw_sample, sample_size
from ncca_scale.errors import InputError
from ncca_scale.fitting.description import Fit, FitArguments, FitSpec, Learned, Views
from ncca_scale.fitting.inputs import Inputs, open_inputs
from ncca_scale.fitting.orientation import alignment, signs
from ncca_scale.fitting.outliers import warn_of_outliers
from ncca_scale.fitting.reducing import fold_sources, problem_of, reduced, resolved
from ncca_scale.folds.dependence import make_split
from ncca_scale.folds.split import Split
from ncca_scale.linalg.panel import Panel, rowwise
from ncca_scale.linalg.sampling import sample_of
from ncca_scale.model import (
    FORMAT_VERSION,
    Model,
    check_destination,
    keep,
    write_model,
)
from ncca_scale.model.arrays import Contents
from ncca_scale.runtime.job import Job, open_job
from ncca_scale.runtime.memory import check_driver
from ncca_scale.runtime.plan import Plan, make_plan
from ncca_scale.runtime.progress import logger
from ncca_scale.runtime.resources import Resources
from ncca_scale.stages.base import through
from ncca_scale.stages.chain import Chain, Rotation
from ncca_scale.stages.listing import listed
from ncca_scale.validation.cross_fitting import folds_of, masked_for_check
from ncca_scale.validation.judging import Judge, Tuned
from ncca_scale.validation.noise_floor import noise_floor
from ncca_scale.views import View, encoded, fingerprint, pairing_of, with_confounds

_TINY_ROWS, _TINY_CELLS = 1200, 2**19

Tuning = Callable[[Job, Views, Split], tuple[FitSpec, Tuned]]
"""Chooses the fit to run."""


def run_fit(spec: FitSpec, arguments: FitArguments, tune: Tuning | None = None) -> Model:
    if arguments.out is not None:
        check_destination(arguments.out, arguments.overwrite)
    with open_job(spec.work_dir, workspace_key(spec, arguments), checkpointed=True) as job:
        # 1. Open and pair the views, and settle the settings and the block size.
        inputs = open_inputs(job, spec, arguments)
        if _are_tiny(inputs) and not job.is_remote:
            job.run_serially()
        split, search = None, Tuned()
        if tune:
            split = _split(job, "folds", spec, inputs, inputs.views)
            spec, search = tune(job, inputs.views, split)
        spec = resolved(spec, inputs.views, job.resources)
        plan = _resumable_plan(job, spec, inputs.views)
        old = arguments.align_to and _under_old_model(job, spec, arguments, inputs)

        # 2. Learn the reducers, then the method's stages on the rows that those give.
        fit = reduced(job, plan, spec, inputs.views, inputs.unpaired)
        judge = None
        if spec.check and inputs.is_paired:
            split = split or _split(
                job, "self-check", spec, inputs, _quick_to_read(fit, inputs.views)
            )
            judge = Judge(spec, inputs, split, folds_of(split), search)
        with _inputs_inspected(spec, fit, inputs.views):
            is_masked = judge and not (inputs.samples or search.cross)
            masked = masked_for_check(fit, judge.folds) if judge and is_masked else fit
            learned = inputs.learn(spec.method, masked)

        # 3. End each chain with a rotation.
        info = _info(spec, fit, inputs, learned) | search.info
        with job.stage("orient"):
            embeddings = [_embedding(fit, learned, view) for view in fit.views]
            if arguments.align_to and old:
                rotation, info["alignment"] = alignment(job, embeddings, *old)
                info["aligned_to"] = arguments.align_to.info["id"]
            else:
                rotation = signs(job, embeddings[0])

        # 4. Learn again without each fold, and on shuffled pairs.
        if judge:
            with job.stage("self-check"):
                info |= judge(fit, learned, embeddings, rotation)
        if spec.significance:
            with job.stage("significance"):
                info |= noise_floor(fit, spec.method, inputs, learned, split)
            info.setdefault("n_significant", int((learned.values > info["noise_floor"]).sum()))

        # 5. Store the chains with the training rows.
        with job.stage("orient"):
            info["chains"], contents = listed(_chains(fit, learned, rotation))
            contents |= learned.arrays
            contents |= _training_rows(fit, inputs, split, embeddings, rotation)
        if arguments.out is not None:
            return write_model(job, arguments.out, info, contents, arguments.overwrite)
        with job.stage("save"):
            return Model(info, keep(job, contents, spec.work_dir))


def plan_fit(spec: FitSpec, sources: Mapping[str, Any], resources: Resources | None) -> Plan:
    with open_job(spec.work_dir) as job:
        views = open_inputs(job, spec, FitArguments(sources)).views
        resources = resources or job.resources
        problem = problem_of(resolved(spec, views, resources), views)
        return make_plan(problem, resources, spec.block_rows)


def _are_tiny(inputs: Inputs) -> bool:
    views = [*(inputs.samples or inputs).views.values(), *inputs.unpaired.values()]
    return all(v.n_rows <= _TINY_ROWS and v.n_rows * v.n_columns <= _TINY_CELLS for v in views)


def _split(job: Job, stage: str, spec: FitSpec, inputs: Inputs, views: Views) -> Split:
    if not inputs.is_paired:
        raise InputError(
            "Too few samples have every view to choose settings on. Use MultiNCCA, or fewer views."
        )
    with job.stage(stage):
        return make_split(job, [*views.values()], inputs.groups, spec.seed, inputs.overlap)


def _quick_to_read(fit: Fit, views: Views) -> Views:
    """Many rows are read as they were reduced, which saves a pass over the input."""
    return fold_sources(replace(fit, wide=None)) if fit.plan.is_large else views


def workspace_key(spec: FitSpec, arguments: FitArguments) -> str | None:
    """Return a digest of all that decides the blocks, or None if some of it cannot be told."""
    if spec.work_dir is None:
        return None
    sources = [*arguments.sources.values(), *arguments.unpaired.values()]
    prints = [fingerprint(each, spec.read_options) for each in sources if arguments.resumable]
    if not prints or None in prints:
        cause = "an input may change unseen" if prints else "its search may go another way"
        logger.info("This fit cannot resume if it is interrupted, since %s.", cause)
        return None
    facts = __version__, spec.name, spec.settings, prints, [*arguments.unpaired], arguments.tuning
    return xxhash.xxh3_128_hexdigest(json.dumps(facts, sort_keys=True, default=repr).encode())


def _resumable_plan(job: Job, spec: FitSpec, views: Views) -> Plan:
    """Keep an interrupted job's block size if it still fits, and never mix blocks of two sizes."""
    plan = make_plan(problem_of(spec, views), job.resources, spec.block_rows)
    # The driver solves for each view's axes.
    check_driver("reduce", sum(view.reduce_bytes for view in plan.problem.views))
    earlier = replace(plan, block_rows=job.once("plan", lambda: plan.block_rows))
    plan = earlier if earlier.fits else plan
    job.workspace = job.folder(f"rows-{plan.block_rows}")
    job.engine.resize(plan.resident_bytes)
    return plan


def _under_old_model(
    job: Job, spec: FitSpec, arguments: FitArguments, inputs: Inputs
) -> tuple[list[View], list[Chain]]:
    """Return the views as the model to align to takes them, and its chains."""
    old, owner = arguments.align_to, "the model to align to"
    views = inputs.samples.views if inputs.samples else inputs.views
    assert old is not None
    if (count := old.info["n_components"]) != spec.n_components:
        raise InputError(
            f"The model to align to has {count} components, and this fit "
            f"{spec.n_components}. Ask for the same number."
        )
    drivers = [Driver(old, view_name([*old.info["views"]], v), owner, spec.work_dir) for v in views]
    rows = [
        encoded(v, d.schema, "error", job.warn)
        for v, d in zip(views.values(), drivers, strict=True)
    ]
    confounds = arguments.confounds if old.info.get("confounds") else None
    sources, are_paired = [*arguments.sources.values()], inputs.samples is None
    rows = drivers[0].confounded(rows, sources, confounds, spec.read_options, job, are_paired)
    return rows, [driver.chain(remote=job.is_remote) for driver in drivers]


@contextmanager
def _inputs_inspected(spec: FitSpec, fit: Fit, views: Views) -> Iterator[None]:
    for at, (name, view) in enumerate(views.items()):
        is_rescaled = spec.reductions[at].cosine or fit.normalizers[name].method is not None
        warn_of_outliers(fit.job, view, fit.views[name].rows, is_rescaled)
        if min(view.n_columns, fit.views[name].dims) == 1 < spec.n_components:
            fit.job.warn(
                f"View {name} has only one independent column, so all {spec.n_components} of its "
                "components are curves of that one. Ask for one component."
            )
    try:
        yield
    except InputError as error:  # An outlier may be why a view has too few dimensions.
        error.args = (" ".join([str(error), *(w for w in fit.job.warnings if "outlier" in w)]),)
        raise


def _info(spec: FitSpec, fit: Fit, inputs: Inputs, learned: Learned) -> dict[str, Any]:
    views = inputs.views
    described = {
        name: {
            **view.schema.describe(),
            "flat": name in inputs.flat,
            "dims": fit.views[name].dims,
            "cosine": fit.views[name].reducer.cosine,
            "normalize": fit.normalizers[name].method,
        }
        for name, view in views.items()
    }
    return {
        "method": spec.name,
        "id": uuid.uuid4().hex,
        "format_version": FORMAT_VERSION,
        "package_version": __version__,
        "n_rows": fit.n_rows,
        "n_components": len(learned.values),
        "singular_values": np.asarray(learned.values, np.float64).tolist(),
        "settings": spec.settings,
        "views": described,
        "pairing": pairing_of([*views.values()]),
        **({"confounds": inputs.confounds.terms} if inputs.confounds else {}),
        "block_rows": fit.plan.block_rows,
        "stages": fit.job.stages,
        "warnings": fit.job.warnings,
        **learned.info,
    }


def _embedding(fit: Fit, learned: Learned, view: str) -> Panel:
    if view in learned.embeddings:
        return learned.embeddings[view]
    return rowwise(through, learned.stages[view], fit.views[view].rows).stored(fit.job)


def _chains(fit: Fit, learned: Learned, rotation: np.ndarray) -> dict[str, Chain]:
    return {
        name: Chain.of(
            replace(view.reducer, normalizer=fit.normalizers[name]), learned.stages[name], rotation
        )
        for name, view in fit.views.items()
    }


def _training_rows(
    fit: Fit, inputs: Inputs, split: Split | None, embeddings: Sequence[Panel], rotation: np.ndarray
) -> Contents:
    """Return what a model keeps of them: their embedding, and samples, reduced and as they were."""
    views = {name: with_confounds(view) for name, view in inputs.views.items()}
    size = sample_size([*views.values()], fit.n_rows)
    units = split.clusters(np.arange(fit.n_rows)) if split and split.kind == "copies" else None
    groups = None if split and split.kind == "runs" else inputs.groups
    contents = draw_sample(fit.job, views, groups if units is None else units, size, fit.seed)
    if not inputs.is_paired:
        del contents[RUNS]
    references = sample_of(fit.job, fit.rows, REFERENCE_ROWS, fit.seed)
    for at, (name, view) in enumerate(inputs.views.items()):
        contents |= {f"{name}/{key}": array for key, array in view.schema.arrays().items()}
        contents[f"{name}/reference"] = references[at]
        contents[f"{name}/embedding"] = rowwise(Rotation(rotation), embeddings[at])
    return contents
