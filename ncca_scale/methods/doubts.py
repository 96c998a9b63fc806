"""Checks on a finished fit. Each doubt becomes a warning that names a remedy."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ncca_scale.linalg.components import component_sizes
from ncca_scale.linalg.panel import Panel
from ncca_scale.linalg.svd import Decomposition
from ncca_scale.methods.affinity import Affinity
from ncca_scale.methods.balance import Balanced
from ncca_scale.methods.tables import resolved
from ncca_scale.runtime.job import Job

_BALANCE_ERROR = 0.03
_SIZES_KEPT = 100


def supports(job: Job, embeddings: Sequence[Panel]) -> np.ndarray:
    """Return the effective number of rows that each component lives on: (Σf²)² / Σf⁴."""
    sums = [
        job.fold(partial(_powers, panel), panel.partition.blocks, np.add) for panel in embeddings
    ]
    counts = [
        np.divide(two**2, four, out=np.full_like(two, np.inf), where=four > 0) for two, four in sums
    ]
    return np.asarray(np.min(counts, axis=0))


def check_connected(job: Job, name: str, affinities: Sequence[Affinity]) -> dict[str, Any]:
    def largest() -> dict[str, Any]:
        sizes = component_sizes(job, name, [each.matrix for each in affinities])
        return {"component_sizes": sizes[:_SIZES_KEPT].tolist(), "n_graph_components": len(sizes)}

    info: dict[str, Any] = job.once(f"{name}/sizes", largest)
    if (count := info["n_graph_components"]) > 1:
        sizes = ", ".join(map(str, info["component_sizes"][:10])) + (", ..." if count > 10 else "")
        job.warn(
            f"The neighbour graph is disconnected: it has {count} components, of sizes {sizes}. "
            f"Up to {count - 1} leading values are then 1, and only tell these pieces apart. "
            "If that is not what the views share, raise n_neighbors or the bandwidth."
        )
    return info


def check_solution(job: Job, s: Balanced, svd: Decomposition) -> dict[str, Any]:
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
    check_rank(job, resolved(svd.values, s.operator.dtype))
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
