"""The k-nearest-neighbour graph of a view, with its recall measured."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ncca_scale.linalg.panel import Panel
from ncca_scale.neighbors import warm
from ncca_scale.neighbors.base import Neighbors, Queries, Search, ids_of, make_keys
from ncca_scale.neighbors.cells import Reach, nearest_cells
from ncca_scale.neighbors.choice import Choice, choose, choose_without_pilot
from ncca_scale.neighbors.nndescent import NNDescent
from ncca_scale.neighbors.pages import Pages, scatter
from ncca_scale.neighbors.pilot import Pilot, run_pilot
from ncca_scale.neighbors.scan import Scan
from ncca_scale.neighbors.twins import settle_ties
from ncca_scale.neighbors.visits import Visits
from ncca_scale.partition import Partition
from ncca_scale.runtime.job import Job
from ncca_scale.runtime.plan import Plan
from ncca_scale.runtime.progress import logger
from ncca_scale.storage.blocks import Arrays, Block, open_block, write_block
from ncca_scale.storage.exchange import Exchange

_ATTEMPTS = 3
# The views deal a cell's rows to pages differently, so that twins in all stay connected.
_STRIDES = (0.618, 0.414, 0.732, 0.236)
_FIRST_STREAM = 120  # Of the random numbers that settle a view's ties.


@dataclass(frozen=True)
class Request:
    """Search a view's reduced ``rows`` for themselves, and for any ``others``."""

    view: str
    position: int
    rows: Panel
    k: int
    search: str
    others: Panel | None = None

    @property
    def name(self) -> str:
        return f"graph/{self.position}"


@dataclass(frozen=True)
class Graph:
    """The neighbours of the training rows, in cell order, then of the others, in their order.

    What is made from the graph is made by ``job``, in its folder, with numbers of type ``dtype``.
    """

    job: Job
    dtype: np.dtype
    pages: Pages
    folders: tuple[str, ...]
    partition: Partition
    k: int
    choice: Choice
    compiled: bool
    recall: float
    has_twin_sets: bool

    @property
    def summary(self) -> dict[str, Any]:
        return {
            "method": self.choice.method,
            "reason": self.choice.reason,
            "cells": len(self.pages.cells.starts),
            "probes": self.choice.new_row_probes,
            "slack": self.choice.new_row_slack,
            "cap": self.pages.cells.cap,
            "compiled": self.compiled,
        }

    def block(self, index: int) -> Block:
        """Return ``distances``, ``keys``, the rows' ``own`` keys and their ``first_twins``."""
        extra = index - len(self.pages.partition)
        return open_block(
            f"{self.folders[0]}/{index}" if extra < 0 else f"{self.folders[1]}/{extra}"
        )

    def neighbors(self, index: int, k: int) -> Neighbors:
        stored = self.block(index)
        return Neighbors(stored["distances"][:, :k], stored["keys"][:, :k])

    def on(self, job: Job) -> "Graph":
        """Return the graph for another job to work with."""
        return replace(self, job=job.at(self.job.workspace))


def find_neighbors(
    job: Job, plan: Plan, requests: Sequence[Request], recall: float, seed: int
) -> list[Graph]:
    """Return each request's graph. Their tasks overlap."""
    with job.stage("cells"):
        trials = job.concurrently(partial(_try_out, job, plan, recall, seed), requests)
    with job.stage("neighbors"):
        if any(choice.method == "nndescent" for choice, _ in trials):
            _compile_pynndescent(job)
        search = partial(_search_until_met, job, plan, recall, seed)
        return job.concurrently(search, list(zip(requests, trials, strict=True)))


def _try_out(
    job: Job, plan: Plan, recall: float, seed: int, request: Request
) -> tuple[Choice, Pilot | None]:
    search, pilot = request.search, None
    choice = choose_without_pilot(search, plan.problem.n_rows, recall)
    if choice is None:
        most = plan.sample_rows(request.rows.layout[1][0])
        pilot = run_pilot(job, f"{request.name}/pilot", request.rows, most, request.k, recall, seed)
        # Kept, because a job that resumes with other workers might choose otherwise.
        chosen = job.once(
            f"{request.name}/choice", lambda: vars(choose(search, pilot, plan, recall))
        )
        choice = Choice(**chosen)
    job.log("view %s: %s search, because %s", request.view, choice.method, choice.reason)
    return choice, None if choice.method == "exact" else pilot


def _compile_pynndescent(job: Job) -> None:
    everywhere = range(job.resources.slots)
    if not all(job.map(_is_cached, everywhere)):
        logger.warning("Compiling pynndescent, once for each installation: about two minutes.")
        job.map(_compile, everywhere)


def _is_cached(_slot: int) -> bool:
    return warm.pynndescent_is_cached()


def _compile(_slot: int) -> None:
    warm.compile_pynndescent_elsewhere()


def _search_until_met(
    job: Job,
    plan: Plan,
    recall: float,
    seed: int,
    task: tuple[Request, tuple[Choice, Pilot | None]],
) -> Graph:
    request, (choice, pilot) = task
    while True:
        graph = _search(job, plan, request, choice, pilot, recall, seed)
        if graph.recall >= recall:
            break
        if choice.attempt + 1 == _ATTEMPTS:
            job.warn(
                f"The search of view {request.view} reached recall {graph.recall:.3f}, below the "
                f"target of {recall}. Use search='exact', or fewer dimensions (pca)."
            )
            break
        job.log("view %s: recall %.3f is too low; searching harder", request.view, graph.recall)
        choice = choice.harder()
    if request.others is None:
        return graph
    return with_others(job, f"{request.name}/others", graph, request.others)


def _search(
    job: Job,
    plan: Plan,
    request: Request,
    choice: Choice,
    pilot: Pilot | None,
    recall: float,
    seed: int,
) -> Graph:
    name, k, blocks = f"{request.name}/search-{choice.attempt}", request.k, plan.partition.blocks
    centroids_url = f"{pilot.folder if pilot else job.folder(name)}/cells"
    if pilot is None:
        write_block(centroids_url, {"centroids": np.zeros((1, *request.rows.layout[1]), "f4")})
    search: Search = Scan(compiled=plan.compiled or pilot is not None)
    reach = Reach(choice.probes, choice.slack)
    if choice.method == "nndescent":
        missed = 0.9 * (1 - recall) / 3**choice.attempt
        search, reach = NNDescent(1 - missed, max(10, k + 1), seed), Reach(choice.joins)
    stride = _STRIDES[request.position % len(_STRIDES)]
    pages, inbox = scatter(job, name, request.rows, centroids_url, reach, stride)
    visits = _new_visits(job, name, pages, len(blocks), search, k)
    job.map_once(f"{name}/asked", partial(_ask_for_page, visits, inbox), blocks)
    inbox.remove()
    _answer(job, name, visits)
    out = job.folder(f"{name}/neighbors")
    check = (pilot.ids, pilot.bounds) if pilot else None
    finish = partial(_finish_page, visits, check, [seed, _FIRST_STREAM + request.position], out)
    done = job.map_once(f"{name}/merged", finish, blocks)
    visits.requests.remove()
    visits.replies.remove()
    measured = sum(int(part["hits"]) for part in done) / (k * len(pilot.ids)) if pilot else 1.0
    has_twin_sets = any(part["has_twin_sets"] for part in done)
    return Graph(
        job.at(job.folder(name)),
        plan.dtype,
        pages,
        (out,),
        pages.partition,
        k,
        choice,
        search.compiled,
        measured,
        has_twin_sets,
    )


def with_others(job: Job, name: str, graph: Graph, others: Panel) -> Graph:
    """Add the neighbours, among the training rows, of rows that are not training rows."""
    blocks = others.partition.blocks
    visits = _new_visits(job, name, graph.pages, len(blocks), Scan(graph.compiled), graph.k)
    choice, least = graph.choice, graph.pages.cells.probes_to_find(graph.k)
    reach = Reach(choice.new_row_probes, choice.new_row_slack, least)
    job.map_once(f"{name}/asked", partial(_ask_for_block, visits, others, reach), blocks)
    _answer(job, name, visits)
    out = job.folder(f"{name}/neighbors")
    job.map_once(f"{name}/merged", partial(_finish_block, visits, others.partition, out), blocks)
    return replace(
        graph, folders=(graph.folders[0], out), partition=graph.pages.partition + others.partition
    )


def _new_visits(
    job: Job, name: str, pages: Pages, n_senders: int, search: Search, k: int
) -> Visits:
    requests = Exchange(job.folder(f"{name}/requests"), n_senders)
    replies = Exchange(job.folder(f"{name}/replies"), len(pages.partition))
    return Visits(requests, replies, pages, search, k)


def _answer(job: Job, name: str, visits: Visits) -> None:
    pages = visits.pages.partition
    job.map_once(f"{name}/answered", visits.answer_queries, pages.blocks)


def _ask_for_page(visits: Visits, inbox: Exchange, index: int) -> None:
    visits.send_queries(index, visits.pages.gather(inbox, index), at_home=True)


def _ask_for_block(visits: Visits, others: Panel, reach: Reach, index: int) -> None:
    rows = others.block(index)
    probes = nearest_cells(rows, visits.pages.centroids, reach)
    visits.send_queries(index, Queries(rows, probes, np.arange(len(rows))), at_home=False)


def _finish_page(
    visits: Visits,
    check: tuple[np.ndarray, np.ndarray] | None,
    seed: list[int],
    out: str,
    index: int,
) -> Arrays:
    found, own = visits.merge(index), visits.pages.panel("keys").block(index)
    first_twins = settle_ties(found, own, np.random.default_rng([*seed, index]))
    hits = 0
    if check is not None:
        _, rows, queries = np.intersect1d(
            ids_of(own), check[0], assume_unique=True, return_indices=True
        )
        hits = int(np.count_nonzero(found.distances[rows] <= check[1][queries, None]))
    # A row whose cells held too few others keeps an infinite distance there, and so no weight.
    np.copyto(found.keys, own[:, None], where=np.isinf(found.distances))
    write_block(f"{out}/{index}", {**vars(found), "own": own, "first_twins": first_twins})
    return {"hits": np.array(hits), "has_twin_sets": (first_twins != ids_of(own)).any()}


def _finish_block(visits: Visits, partition: Partition, out: str, index: int) -> None:
    ids = visits.pages.partition.n_rows + np.arange(*partition.span(index))
    write_block(f"{out}/{index}", {**vars(visits.merge(index)), "own": make_keys(ids, ids)})
