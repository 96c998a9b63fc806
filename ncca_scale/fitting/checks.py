"""Checks on a finished fit. Each doubt becomes a warning that names a remedy."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ncca_scale.errors import InputError
from ncca_scale.linalg.components import component_sizes
from ncca_scale.linalg.panel import Panel
from ncca_scale.methods.ncca import Solution
from ncca_scale.neighbors.affinity import Kernel
from ncca_scale.neighbors.extension import Extension
from ncca_scale.runtime.job import Job

_BALANCE_ERROR = 0.03
_SIZES_KEPT = 100


def supports(job: Job, panels: Sequence[Panel]) -> np.ndarray:
    """Return the effective number of rows that each component lives on: (Σf²)² / Σf⁴."""
    with job.stage("check"):
        sums = [
            job.map_reduce(partial(_powers, each), each.partition.blocks, np.add) for each in panels
        ]
    counts = [
        np.divide(two**2, four, out=np.full_like(two, np.inf), where=four > 0) for two, four in sums
    ]
    return np.asarray(np.min(counts, axis=0))


def handful(kernels: Sequence[Kernel], n_rows: int) -> float:
    """Return the number of rows below which a component describes them, and not the data."""
    return float(min(*(kernel.n_neighbors for kernel in kernels), n_rows / 50))


def few_rows(n_rows: int) -> float:
    """Return the support below which a component is not worth having: an outlier's, a clique's."""
    return min(n_rows / 40, max(30, n_rows / 1000))


def check_dimensions(n_components: int, dims: int, view: str) -> None:
    if n_components > dims:
        raise InputError(
            f"Too many components: n_components is {n_components}, but view {view} is mapped "
            f"linearly and has only {dims} independent dimensions (n_features = {dims}). Ask for "
            "at most that many, or keep more dimensions (pca)."
        )


def check_connected(job: Job, extensions: Sequence[Extension]) -> dict[str, Any]:
    matrices = [each.weights.matrix for each in extensions]

    def largest() -> dict[str, Any]:
        sizes = component_sizes(job, matrices)
        return {"component_sizes": sizes[:_SIZES_KEPT].tolist(), "n_graph_components": len(sizes)}

    with job.stage("check"):
        info: dict[str, Any] = job.at(matrices[0].folder).once("component-sizes", largest)
    if (count := info["n_graph_components"]) > 1:
        sizes = ", ".join(map(str, info["component_sizes"][:10])) + (", ..." if count > 10 else "")
        job.warn(
            f"The neighbour graph is disconnected: it has {count} components, of sizes {sizes}. "
            f"Up to {count - 1} leading values are then 1, and only tell these pieces apart. "
            "If that is not what the views share, raise n_neighbors or the bandwidth."
        )
    return info


def check_solution(job: Job, found: Solution) -> dict[str, Any]:
    s, svd = found.scales, found.spectrum.solve
    if s.error is not None and s.error > _BALANCE_ERROR:
        job.warn(
            f"Balancing did not converge: column sums are off by {s.error:.1%} after {s.steps} "
            "steps. Raise n_neighbors or the bandwidth."
        )
    if not svd.converged:
        job.warn(
            f"The SVD did not converge: its residual is {svd.residual:.1e} after "
            f"{len(svd.history)} steps, against a target of {svd.target:.1e}. The values are "
            "crowded; raise n_neighbors, or ask for fewer components."
        )
    check_rank(job, found.spectrum.divisors > 0)
    return {
        "residual": svd.residual,
        "converged": svd.converged,
        "residuals": list(svd.history),
        "balance_error": s.error,
        "balance_steps": s.steps,
    }


def check_rank(job: Job, usable: np.ndarray) -> None:
    if not usable.all():
        job.warn(
            f"Only {usable.sum()} of {len(usable)} singular values differ from 0; the other "
            "components are all zeros. Ask for fewer components."
        )


def check_spread(job: Job, localised: np.ndarray) -> None:
    if localised.any():
        job.warn(
            f"Components {(np.flatnonzero(localised) + 1).tolist()} (counting from 1) are "
            "localised on a handful of rows, and will not carry over to new ones. Remove outliers, "
            "raise n_neighbors, or ask for fewer components."
        )


def _powers(panel: Panel, index: int) -> np.ndarray:
    squares = np.square(panel.block(index), dtype=np.float64)
    return np.array([squares.sum(axis=0), np.square(squares).sum(axis=0)])
