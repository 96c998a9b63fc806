"""NCCA of any number of views: each view's function is the mean of the others', given that view.

With ``A_v`` view v's affinities, the functions solve ``λ f_u = Σ_{v≠u} A_u A_vᵀ f_v``, balanced.
That maximises the sum of the correlations of all pairs of views. With two views it is NCCA.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ncca_scale.linalg.coupled import Balanced, balance, stacked, unstacked
from ncca_scale.linalg.panel import Tall, name_for, rowwise
from ncca_scale.methods.affinity import affinity
from ncca_scale.methods.coupling import Effort, Spectrum, decomposed
from ncca_scale.methods.extension import Extension, applied, weighted
from ncca_scale.methods.members import Linked, linked, partners, total
from ncca_scale.methods.ncca import Settings
from ncca_scale.neighbors.graph import Graph
from ncca_scale.runtime.job import current_job, stage
from ncca_scale.runtime.plan import Limits


@dataclass(frozen=True)
class Solution:
    k: Balanced
    spectrum: Spectrum
    extensions: tuple[Extension, ...]


def multiview(graphs: Sequence[Graph], settings: Settings, effort: Effort, seed: int) -> Solution:
    views = [linked(affinity(*each)) for each in zip(graphs, settings.kernels, strict=True)]
    limits = Limits.shared_by([graph.limits for graph in graphs])
    k = _balanced(views, effort, limits)
    spectrum = _leading(k, settings.n_components, effort, seed, limits)
    return Solution(k, spectrum, _extensions(views, k, spectrum))


@stage("balance")
def _balanced(views: Sequence[Linked], effort: Effort, limits: Limits) -> Balanced:
    """A row counts once for each other view that its sample has."""
    matrices = tuple(view.matrix for view in views)
    folder = f"{matrices[0].folder}/coupled-{name_for(*matrices, effort)}"
    stops, whole = (effort.balance_tolerance, effort.balance_steps), limits.lanes > 0
    scale = partial(balance, folder, matrices, stacked(partners(views)), *stops, whole)
    if whole:  # Its receipts are files, so its blocks have to be.
        return current_job().in_one_task(folder, replace(limits, room=0), scale)
    return current_job().iterate(len(matrices[0].routes.owners), scale)


@stage("svd")
def _leading(k: Balanced, rank: int, effort: Effort, seed: int, limits: Limits) -> Spectrum:
    n_blocks = len(k.operator.matrices[0].routes.owners)
    folder = f"{k.constant.folder}/solve-{name_for(rank, seed)}"
    found = decomposed(folder, k.operator, k.constant, rank, effort, seed, limits, n_blocks)
    values = found.values**2
    resolved = values > 100 * np.finfo(k.operator.dtype).eps + 1e-6
    return Spectrum(values, values * resolved, rowwise(np.divide, found.vectors, k.constant), found)


@stage("project")
def _extensions(views: Sequence[Linked], k: Balanced, spectrum: Spectrum) -> tuple[Extension, ...]:
    """A view's table is the sum of ``A_vᵀ [d f, d]`` over the other views."""
    matrices = k.operator.matrices
    terms = unstacked(rowwise(weighted, spectrum.right / spectrum.divisors, k.weights), matrices)
    sums: list[Tall] = [matrix.T @ term for matrix, term in zip(matrices, terms, strict=True)]
    tables = [
        view.own(rowwise(total, *sums[:at], *sums[at + 1 :])) for at, view in enumerate(views)
    ]
    return tuple(
        replace(applied(view.weights, table), weights=replace(view.weights, matrix=view.matrix))
        for view, table in zip(views, tables, strict=True)
    )
