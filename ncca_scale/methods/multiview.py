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
from ncca_scale.methods.coupling import Effort, Limits, Spectrum, decomposed
from ncca_scale.methods.extension import Extension, applied, weighted
from ncca_scale.methods.members import Linked, linked, partners, total
from ncca_scale.methods.ncca import Settings
from ncca_scale.neighbors.graph import Graph
from ncca_scale.runtime.job import current_job, stage


@dataclass(frozen=True)
class Solution:
    k: Balanced
    spectrum: Spectrum
    extensions: tuple[Extension, ...]


def multiview(graphs: Sequence[Graph], settings: Settings, effort: Effort, seed: int) -> Solution:
    views = [linked(affinity(*each)) for each in zip(graphs, settings.kernels, strict=True)]
    lanes = 2 * min(graph.lanes for graph in graphs) // len(graphs)  # The plan counts two views.
    k = _balanced(views, effort, whole=lanes > 0)
    room = 2 * min(graph.room for graph in graphs) // len(graphs)
    spectrum = _leading(k, settings.n_components, effort, seed, lanes, room)
    return Solution(k, spectrum, _extensions(views, k, spectrum))


@stage("balance")
def _balanced(views: Sequence[Linked], effort: Effort, whole: bool) -> Balanced:
    """A row counts once for each other view that its sample has."""
    matrices = tuple(view.matrix for view in views)
    folder = f"{matrices[0].folder}/coupled-{name_for(*matrices, effort)}"
    limits = effort.balance_tolerance, effort.balance_steps
    scale = partial(balance, folder, matrices, stacked(partners(views)), *limits, whole)
    return current_job().iterate(1 if whole else len(matrices[0].routes.owners), scale)


@stage("svd")
def _leading(k: Balanced, rank: int, effort: Effort, seed: int, lanes: int, room: int) -> Spectrum:
    limits = Limits(lanes, room, len(k.operator.matrices[0].routes.owners))
    folder = f"{k.constant.folder}/solve-{name_for(rank, seed)}"
    found = decomposed(folder, k.operator, k.constant, rank, effort, seed, limits)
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
