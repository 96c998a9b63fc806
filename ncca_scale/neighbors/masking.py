"""A graph in which some training rows are no row's neighbour. It takes no new search."""

from dataclasses import replace
from functools import partial

import numpy as np

from ncca_scale.neighbors.base import ids_of
from ncca_scale.neighbors.graph import Graph
from ncca_scale.runtime.job import Job
from ncca_scale.storage.blocks import write_block
from ncca_scale.views.selection import Keep


def masked(job: Job, graph: Graph, gone: Keep) -> Graph:
    """A row that is gone stands in as a copy of another, so that every block keeps its shape."""
    job = job.at(graph.job.folder("masked"))
    out = job.folder("neighbors")
    job.map_once("done", partial(_mask, graph, gone, out), graph.pages.partition.blocks)
    return replace(graph, job=job, folders=(out,), partition=graph.pages.partition)


def _mask(graph: Graph, gone: Keep, out: str, index: int) -> None:
    arrays = graph.block(index).read_all()
    keys, distances = arrays["keys"], arrays["distances"]
    for start in range(0, len(keys), 2**14):
        part = slice(start, start + 2**14)
        distances[part][gone(ids_of(keys[part]))] = np.inf
    lost = gone(ids_of(arrays["own"]))
    if len(others := np.flatnonzero(~lost)):
        sources = np.random.default_rng(index).choice(others, lost.sum())
        keys[lost], distances[lost] = keys[sources], distances[sources]
    else:  # The whole page is gone, and its rows stand for themselves.
        distances[:, 0] = 0
    write_block(f"{out}/{index}", arrays)
