"""New pairs by a new solve, on the rows that a model searches together with theirs."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from ncca_scale.embedding.smoother import KEYS
from ncca_scale.fitting.description import Fit, Learned
from ncca_scale.fitting.ncca import NCCAMethod
from ncca_scale.fitting.revising.insertion import Seen
from ncca_scale.linalg.panel import Panel, Tall, store, width
from ncca_scale.model import Model
from ncca_scale.model.arrays import as_tall
from ncca_scale.neighbors.base import ids_of
from ncca_scale.reduce.pca import Reduced
from ncca_scale.runtime.job import Job
from ncca_scale.runtime.plan import Problem, ViewShape, make_plan
from ncca_scale.storage.exchange import Exchange, dealt
from ncca_scale.storage.partition import Partition


def resolved(job: Job, model: Model, method: NCCAMethod, seen: Mapping[str, Seen]) -> Learned:
    """The space stays the model's."""
    method, info = replace(method.in_place(), significance=False), model.info
    new = {view: each["coordinates"] for view, each in seen.items()}
    n_new = next(iter(new.values())).partition.n_rows
    shapes = tuple(ViewShape(width(rows), width(rows), 0) for rows in new.values())
    problem = method.needs(Problem(info["n_rows"] + n_new, shapes, info["n_components"]))
    plan = make_plan(problem, job.runner.resources)
    views = {}
    with job.stage("reduce"):
        for at, (view, rows) in enumerate(new.items()):
            own = job.at(job.folder(f"rows/{at}"))
            views[view] = Reduced(
                _in_order(own, model, view, rows, plan.block_rows), width(rows), ""
            )
    return method.learn(Fit(job.folder("solve"), plan, info["settings"]["random_state"], views))


def _in_order(job: Job, model: Model, view: str, new: Panel, block_rows: int) -> Panel:
    """Return the stored rows in their original order, followed by the new ones."""
    rows, keys = (as_tall(model.arrays.contents[f"{view}/{name}"]) for name in ("rows", KEYS))
    senders = rows.partition + new.partition
    blocks = Partition.of_size(senders.n_rows, block_rows)
    inbox = Exchange(job.folder("dealt"), len(senders))
    job.map(partial(_send, rows, keys, new, blocks, inbox), senders.blocks)
    job.deliver(inbox, len(blocks))
    ordered = store(job.folder("ordered"), partial(_received, inbox), blocks)
    inbox.remove()
    return ordered


def _send(old: Tall, keys: Tall, new: Panel, blocks: Partition, out: Exchange, index: int) -> None:
    if (later := index - len(old.partition)) < 0:
        rows, ids = old.block(index), ids_of(keys.block(index))
    else:
        rows, ids = new.block(later), old.partition.n_rows + np.arange(*new.partition.span(later))
    out.send(index, dealt(blocks.block_of(ids), ids=ids, rows=rows))


def _received(inbox: Exchange, index: int) -> np.ndarray:
    ids, rows = inbox.joined(index, "ids", "rows")
    return np.asarray(rows[np.argsort(ids)])
