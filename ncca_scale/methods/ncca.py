"""Nonparametric CCA: Algorithm 1 of Michaeli, Wang and Livescu (2016), with balancing."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ncca_scale.linalg.svd import Decomposition
from ncca_scale.methods import doubts
from ncca_scale.methods.affinity import Affinity, Kernel, affinity
from ncca_scale.methods.balance import Balanced
from ncca_scale.methods.base import LETTERS, FitContext, Learned
from ncca_scale.methods.extension import graph_arrays
from ncca_scale.methods.graphs import graph_info, neighbor_graphs
from ncca_scale.methods.significance import significance
from ncca_scale.methods.spectrum import AssembledS, Effort, assembled, effort_for, leading, scaled
from ncca_scale.methods.tables import Projection, ncca_tables, projection
from ncca_scale.neighbors.graph import Graph
from ncca_scale.runtime.job import Job
from ncca_scale.runtime.plan import Plan

_NEARLY_APART = 0.9


@dataclass(frozen=True)
class Settings:
    kernels: tuple[Kernel, ...]
    recall: float
    balance: bool = True
    keep_operator: bool = False
    significance: bool = False


@dataclass(frozen=True)
class Solution:
    affinities: Sequence[Affinity]
    s: Balanced
    formed: AssembledS | None
    svd: Decomposition
    projections: Sequence[Projection]


def solve(
    job: Job,
    name: str,
    plan: Plan,
    graphs: Sequence[Graph],
    settings: Settings,
    effort: Effort,
    seed: int,
) -> Solution:
    # Steps 1 and 2: Gaussian affinities in each view, normalised. A is Wx, and Bᵀ is Wy.
    with job.stage("affinity"):
        a = affinity(job, f"{name}/a", graphs[0], settings.kernels[0], plan.is_large)
        b = affinity(job, f"{name}/b", graphs[1], settings.kernels[1], plan.is_large)

    # Step 3: S = diag(r) A Bᵀ diag(c), and its leading singular values and vectors.
    with job.stage("balance"):
        s = scaled(job, name, a.matrix, b.matrix, settings.balance, effort)
    formed = None
    if plan.problem.assembled:
        with job.stage("assemble"):
            formed = assembled(job, name, plan, s, a, b)
    with job.stage("svd"):
        rank, width = plan.problem.n_components, plan.panel_width
        svd = leading(
            job, name, s, rank, width, effort, seed, (formed, b.order) if formed else None
        )

    # Step 4: the projections f and g, of training rows and of any new row.
    with job.stage("project"):
        for_x, for_y = ncca_tables(job, name, s, svd)
        f, g = projection(job, f"{name}/x", a, for_x), projection(job, f"{name}/y", b, for_y)
    return Solution((a, b), s, formed, svd, (f, g))


def learn(fit: FitContext, settings: Settings) -> Learned:
    """Search, solve, and check the solution."""
    job, n_rows = fit.job, fit.plan.problem.n_rows
    graphs = neighbor_graphs(
        fit, dict(zip(LETTERS, settings.kernels, strict=True)), settings.recall
    )
    handful = min(*(kernel.n_neighbors for kernel in settings.kernels), n_rows / 50)
    for name in ("ncca", "floored"):
        found = solve(job, name, fit.plan, graphs, settings, effort_for(fit.plan), fit.seed)
        with job.stage("check"):
            supports = doubts.supports(job, [each.embedding for each in found.projections])
        # Under a fixed bandwidth an outlier weights only itself. A pair that does so in both views
        # is nearly a graph component of its own, and takes a singular value near 1.
        collapsed = (supports < handful) & (found.svd.values > _NEARLY_APART)
        adaptive = all(kernel.bandwidth == "adaptive" for kernel in settings.kernels)
        if name == "floored" or adaptive or not settings.balance or not collapsed.any():
            break
        job.warn(
            f"{collapsed.sum()} of the components were localised on outlying rows, so the fit was "
            "repeated with each row's bandwidth at least half the distance to its last neighbour."
        )
        settings = replace(
            settings, kernels=tuple(replace(k, floored=True) for k in settings.kernels)
        )

    info = graph_info(LETTERS, found.affinities)
    with job.stage("check"):
        info |= doubts.check_connected(job, f"{name}/components", found.affinities)
    info |= doubts.check_solution(job, found.s, found.svd)
    doubts.check_spread(job, supports < handful / 2)
    if settings.significance:
        with job.stage("significance"):
            a, b = (each.matrix for each in found.affinities)
            info |= significance(
                job, f"{name}/shuffled", a, b, settings.balance, found.svd.values, fit.seed
            )
    return _learned(found, info, settings.keep_operator)


def _learned(found: Solution, info: dict, keep_operator: bool) -> Learned:
    learned = Learned(np.asarray(found.svd.values), {}, info)
    for letter, weights, projected in zip(
        LETTERS, found.affinities, found.projections, strict=True
    ):
        learned.arrays.update(graph_arrays(letter, weights.graph, projected))
        learned.embeddings[letter] = projected.embedding
    if keep_operator and found.formed:
        learned.arrays.update(found.formed.arrays)
    return learned
