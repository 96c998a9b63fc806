"""The automatic search for settings: the space first, then the kernel, then the extension."""

from collections.abc import Sequence
from itertools import product

from ncca_scale.estimators.settings import AUTO_DIMS
from ncca_scale.estimators.tuning.tuner import GEOMETRY, KERNEL, Candidate, Tuner

_NEIGHBORS = (5, 10, 20, 40, 80, 160, 320)
_BANDWIDTHS = (0.125, 0.25, 0.5, 1.0, "adaptive")
_GRAPH_ENTRIES = 2e7
_SMOOTHERS = ({"extension": "nadaraya-watson"}, {"extension": "local-linear"})
_WINDOWS = (5, 10, 20, 40, 120, 400, 1200)
_PLANE_OPERATIONS = 1.5e6  # For each new row: neighbours × dimensions².
_RIDGES = (0.003, 0.01, 0.03, 0.1, 0.3, 1.0)


def neighbor_counts(n_rows: int) -> list[int]:
    """Strong dependence wants few neighbours, weak dependence many."""
    most = min(n_rows / 4, max(40, _GRAPH_ENTRIES / n_rows))
    return [k for k in _NEIGHBORS if k <= most] or [max(2, n_rows // 4)]


def search(tuner: Tuner, n_rows: int, n_columns: Sequence[int]) -> Candidate:
    counts = neighbor_counts(n_rows)
    # Three kernels far apart, so that no space is judged only by one that does not suit it.
    rough = [
        {"n_neighbors": k, "bandwidth": "adaptive"} for k in sorted({counts[0], *counts[1::2]})[-3:]
    ]
    dims = _dimensions(n_columns)
    spaces: list[Candidate] = [{"space": "pca", "space_power": 0.0}]
    if min(n_columns) > 1:
        spaces += [{"space": "cca", "space_power": power} for power in (0.0, 1.0)]
    scalings = [{"standardize": choice, "pca": dims[0]} for choice in (False, True)]
    best = tuner.best_of(_all(scalings, spaces, rough, _SMOOTHERS))
    kept = [{"standardize": best["standardize"], "pca": count} for count in dims]
    best = tuner.best_of(_all(kept, spaces, [_only(best, KERNEL)], _SMOOTHERS))

    geometry = [_only(best, GEOMETRY)]
    widths: list[Candidate] = [{"bandwidth": h} for h in _BANDWIDTHS]
    best = tuner.best_of(_all(geometry, [_only(best, KERNEL)], widths, _SMOOTHERS))
    sizes = [{"n_neighbors": k} for k in counts]
    best = tuner.best_of(_all(geometry, [_only(best, KERNEL)], sizes, _SMOOTHERS))
    best = tuner.best_of(_all(geometry, [_only(best, KERNEL)], widths, _SMOOTHERS))

    # A plane through many neighbours is how NCCA matches a smooth or nearly linear dependence.
    solved, k = [_only(best, GEOMETRY + KERNEL)], best["n_neighbors"]
    # Far wider than the fit's own kernel, it would average the last components away.
    most = min(n_rows, 10 * k, max(counts[-1], _PLANE_OPERATIONS / tuner.dims(best) ** 2))
    reach = [{"extension_neighbors": count} for count in _WINDOWS if k / 2 <= count <= most]
    widths = [{"extension_bandwidth": h} for h in (None, 0.25, "adaptive")]
    steep = {"extension": "local-linear", "extension_ridge": _RIDGES[1]}
    best = tuner.best_of(_all(solved, reach, widths, [*_SMOOTHERS, steep]))
    return tuner.best_of(
        best | {"extension": "local-linear", "extension_ridge": r} for r in _RIDGES
    )


def _dimensions(n_columns: Sequence[int]) -> list[int]:
    widest = max(n_columns)
    fewer = [count for count in (30, 10) if count < 0.7 * min(widest, AUTO_DIMS)]
    return [AUTO_DIMS, *fewer, *([256] if widest > 2 * AUTO_DIMS else [])]


def _only(candidate: Candidate, names: Sequence[str]) -> Candidate:
    return {name: value for name, value in candidate.items() if name in names}


def _all(*choices: Sequence[Candidate]) -> list[Candidate]:
    return [
        {name: value for part in parts for name, value in part.items()}
        for parts in product(*choices)
    ]
