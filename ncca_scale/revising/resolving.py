"""New pairs by a new solve, on the rows that a model searches together with theirs."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from ncca_scale.fitting.description import Fit, Learned
from ncca_scale.fitting.incomplete import among_members
from ncca_scale.fitting.ncca import NCCAMethod
from ncca_scale.linalg.panel import Panel, Tall, store, stored_panel, width
from ncca_scale.model import Model
from ncca_scale.model.arrays import as_tall
from ncca_scale.neighbors.base import ids_of
from ncca_scale.partition import Partition
from ncca_scale.reduce.projecting import Reduced
from ncca_scale.revising.insertion import Seen
from ncca_scale.runtime.job import Job
from ncca_scale.runtime.plan import make_plan
from ncca_scale.runtime.problem import Problem, ViewShape
from ncca_scale.stages.listing import chain_of
from ncca_scale.stages.smoother import KEYS, Smoother
from ncca_scale.storage.exchange import Exchange, split_by_block


def solved_again(
    job: Job,
    model: Model,
    method: NCCAMethod,
    seen: Mapping[str, Seen],
    n_rows: int,
    members: Mapping[str, np.ndarray],
) -> Learned:
    """The space stays the model's. There are now ``n_rows`` samples, which may lack some views."""
    method, info = method.in_place(), model.info
    new = {view: each["coordinates"] for view, each in seen.items()}
    shapes = tuple(ViewShape(width(rows), width(rows), 0) for rows in new.values())
    plan = make_plan(method.needs(Problem(n_rows, shapes, info["n_components"])), job.resources)
    job.engine.resize(plan.resident_bytes)
    chains, views, numbers = {view: chain_of(model, view) for view in seen}, {}, {}
    with job.stage("reduce"):
        for at, (view, rows) in enumerate(new.items()):
            own, smoother = job.at(job.folder(f"rows/{at}")), chains[view].smoother
            assert smoother is not None
            ordered = _in_order(own, smoother, rows, plan.block_rows)
            views[view] = Reduced(ordered, width(rows), "")
            if members:
                numbers[view] = stored_panel(
                    own.folder("numbers"), members[view], ordered.partition
                )
    fit = Fit(job.at(job.folder("solve")), plan, info["settings"]["random_state"], views)
    learned = among_members(method, fit, numbers) if members else method.learn(fit)
    stages = {v: (*chains[v].learned[:-1], *own) for v, own in learned.stages.items()}
    return replace(learned, stages=stages)


def _in_order(job: Job, smoother: Smoother, new: Panel, block_rows: int) -> Panel:
    """Return the stored rows in their original order, followed by the new ones."""
    rows, keys = (as_tall(smoother.arrays[name]) for name in ("rows", KEYS))
    senders = rows.partition + new.partition
    blocks = Partition.of_size(senders.n_rows, block_rows)
    inbox = Exchange(job.folder("dealt"), len(senders))
    job.map(partial(_send, rows, keys, new, blocks, inbox), senders.blocks)
    ordered = store(job, job.folder("ordered"), partial(_received, inbox), blocks)
    inbox.remove()
    return ordered


def _send(old: Tall, keys: Tall, new: Panel, blocks: Partition, out: Exchange, index: int) -> None:
    if (later := index - len(old.partition)) < 0:
        rows, ids = old.block(index), ids_of(keys.block(index))
    else:
        rows, ids = new.block(later), old.partition.n_rows + np.arange(*new.partition.span(later))
    out.send(index, split_by_block(blocks.block_of(ids), ids=ids, rows=rows))


def _received(inbox: Exchange, index: int) -> np.ndarray:
    ids, rows = inbox.joined(index, "ids", "rows")
    return np.asarray(rows[np.argsort(ids)])
