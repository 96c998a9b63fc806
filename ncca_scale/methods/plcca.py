"""Partially linear CCA: linear CCA between a view and its Nadaraya-Watson prediction."""

from functools import partial

import numpy as np

from ncca_scale.linalg.panel import Panel, mapped
from ncca_scale.linalg.products import multiply
from ncca_scale.methods import doubts
from ncca_scale.methods.affinity import Kernel, affinity
from ncca_scale.methods.base import FitContext, Learned
from ncca_scale.methods.cca import check_dimensions, joint_moments, whitener
from ncca_scale.methods.extension import graph_arrays
from ncca_scale.methods.graphs import graph_info, neighbor_graphs
from ncca_scale.methods.tables import projection


def learn(fit: FitContext, linear: str, kernel: Kernel, recall: float, ridge: float) -> Learned:
    """In the paper's letters, view ``linear`` is X and the other is Y."""
    job, plan, rank = fit.job, fit.plan, fit.plan.problem.n_components
    smooth, x = "y" if linear == "x" else "x", fit.view(linear)
    check_dimensions(rank, x.dims, linear)
    [graph] = neighbor_graphs(fit, {smooth: kernel}, recall)
    with job.stage("affinity"):
        weights = affinity(job, "plcca/weights", graph, kernel, plan.is_large)

    with job.stage("svd"):
        # The prediction of X from Y, in strips as narrow as the plan's panels.
        strips = [
            multiply(
                job,
                f"plcca/strip-{at}",
                weights.matrix,
                partial(_strip, x.rows, at, plan.panel_width),
            )
            for at in range(0, x.dims, plan.panel_width)
        ]
        predicted = joint_moments(job, strips)
        whiten = whitener(joint_moments(job, [x.rows]).covariance, ridge)
        squares, directions = np.linalg.eigh(whiten.T @ predicted.covariance @ whiten)
    values = np.sqrt(squares[::-1][:rank].clip(0))
    w = whiten @ directions[:, ::-1][:, :rank]

    usable = values > 1e-6
    doubts.check_rank(job, usable)
    with job.stage("project"):
        scaled = w * np.divide(1, values, out=np.zeros(rank), where=usable)
        table = mapped(job, "plcca/table", x.rows, partial(_table, predicted.mean, scaled))
        g = projection(job, "plcca/g", weights, table)
    arrays = {f"{linear}/weights": w, **graph_arrays(smooth, graph, g)}
    return Learned(values, arrays, graph_info(smooth, [weights]), {smooth: g.embedding})


def _strip(rows: Panel, first: int, width: int, index: int) -> np.ndarray:
    return rows.block(index)[:, first : first + width].copy()


def _table(mean: np.ndarray, weights: np.ndarray, rows: np.ndarray) -> np.ndarray:
    values = rows @ weights.astype(rows.dtype) - (mean @ weights).astype(rows.dtype)
    return np.pad(values, ((0, 0), (0, 1)), constant_values=1)
