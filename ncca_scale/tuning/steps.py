"""From a candidate to those beside it. Each function is an axis that a family may climb along."""

from collections.abc import Callable, Iterable, Sequence
from itertools import product
from typing import Any

import numpy as np

from ncca_scale.fitting.wide import usual_ridge
from ncca_scale.reduce.normalize import looks_like_counts
from ncca_scale.reduce.pca import COVARIANCE_COLUMNS
from ncca_scale.settings.checks import AUTO_DIMS
from ncca_scale.tuning.candidates import NEW_ROWS, Candidate, only, with_one
from ncca_scale.tuning.tuner import Tuner
from ncca_scale.views.base import View
from ncca_scale.views.batching import dense, step_rows

Steps = Callable[[Tuner, Candidate], Iterable[Candidate]]

HIDDEN_UNITS = 256
RIDGE_STEP = 4
DIMS = (10, 30, 50, AUTO_DIMS, 256)
WIDTHS = (0.25, 0.35, 0.5, 0.7, 1.0, 1.5, 2.5, 5.0, 10.0)
NEIGHBORS = (5, 10, 20, 40, 80, 160, 320)
WINDOWS = (5, 10, 20, 40, 100, 250, 600)
WINDOW_WIDTHS = ("adaptive", 0.25, 0.17, 0.12, 0.08, 0.05)
PLANE_RIDGES = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0)
BLENDS = (0.0, 0.25, 0.5, 0.75)
VARIATES = (1.25, 2, 4, 8)  # For each component.
_USUAL_NEIGHBORS, _USUAL_WINDOW, _USUAL_PLANE_RIDGE = 20, 100, 0.03
_RIDGES = 1e-10, 1e5
_MOST_ROUNDS, _MOST_VARIATES = 8, 200
_WIDE_COLUMNS, _WIDE_ROWS = 1024, 400
_SPARSE_ENOUGH = 0.3
_GRAPH_ENTRIES = 3e7
_PLANE_OPERATIONS = 1.6e6  # For each new row: neighbours × dimensions².
_MANY_ROWS = 20_000


def along(name: str, values: Sequence[Any], candidate: Candidate) -> list[Candidate]:
    """Return the candidate with the values on either side of its own."""
    own = candidate[name]
    below, above = [v for v in values if v < own][-1:], [v for v in values if v > own][:1]
    return [candidate | {name: value} for value in (*below, *above)]


def ridged(candidate: Candidate, *powers: Any) -> list[Candidate]:
    """Return the candidate with its space's ridge so many steps away: in all views, or in each."""
    ridges = [
        np.multiply(candidate["space_ridge"], RIDGE_STEP ** np.array(p, float)) for p in powers
    ]
    rounded = [[float(f"{each:.2g}") for each in ridge.ravel()] for ridge in ridges]
    usable = [each for each in rounded if min(each) >= _RIDGES[0] and max(each) <= _RIDGES[1]]
    return [candidate | {"space_ridge": tuple(r) if len({*r}) > 1 else r[0]} for r in usable]


def with_ridges(candidates: Iterable[Candidate]) -> list[Candidate]:
    """Other features want another ridge, and one more ridge costs little."""
    return [r for each in candidates for r in ridged(each, -1, 0, 1)]


def blends(candidates: Iterable[Candidate]) -> list[Candidate]:
    """A blend costs nothing more to score."""
    return [each | {"blend": blend} for each, blend in product(candidates, BLENDS)]


def ridges(tuner: Tuner, candidate: Candidate) -> list[Candidate]:
    return ridged(candidate, -1, 1)


def own_ridges(tuner: Tuner, candidate: Candidate) -> list[Candidate]:
    """A narrow, clean view wants a smaller ridge than a wide, noisy one."""
    each = np.eye(len(tuner.views)) * (candidate["space"] != "linear")
    return ridged(candidate, *(2 * each), *(-2 * each))


def scalings(tuner: Tuner, candidate: Candidate) -> list[Candidate]:
    """Sparse columns are left alone: a rare one would be blown up."""
    own = np.broadcast_to(candidate["standardize"], len(tuner.views)).tolist()
    free = [at for at, view in enumerate(tuner.views) if (view.density or 1) > _SPARSE_ENOUGH / 10]
    flags = [tuple(not any(own) and at in free for at in range(len(own)))]
    flags += [with_one(own, at, not own[at]) for at in free if len(own) == 2]
    return with_ridges(candidate | {"standardize": f if len({*f}) > 1 else f[0]} for f in flags)


def normalizations(tuner: Tuner, candidate: Candidate) -> list[Candidate]:
    """Only for counts, since a normalisation changes the units of predictions and loadings."""
    kinds, found = candidate.get("normalize", (None,) * len(tuner.views)), []
    for at, view in enumerate(tuner.views):
        own = tuner.fits.once(("counts", at), lambda view=view: _for_counts(view))  # type: ignore[misc]
        found += [candidate | {"normalize": with_one(kinds, at, kind)} for kind in own]
    return with_ridges(found)


def dimensions(tuner: Tuner, candidate: Candidate) -> list[Candidate]:
    widest = max(view.n_columns for view in tuner.views)
    most = min(widest, tuner.n_training)
    counts = [d for d in DIMS if tuner.n_components <= d < 0.7 * most or d == AUTO_DIMS]
    counts = [d for d in counts if d <= AUTO_DIMS or widest <= COVARIANCE_COLUMNS]
    if "space_ridge" not in candidate:
        return blends(along("pca", [d for d in counts if d <= AUTO_DIMS], candidate))
    if candidate["space"] == "kernel":
        counts = [d for d in counts if d <= AUTO_DIMS and d != 50]
    elif AUTO_DIMS < widest <= _WIDE_COLUMNS:
        counts = [*(d for d in counts if d <= AUTO_DIMS), widest]
    return with_ridges(candidate | {"pca": count} for count in counts)


def all_columns(tuner: Tuner, candidate: Candidate) -> list[Candidate]:
    """PCA of very wide views drops what matters."""
    widest = max(view.n_columns for view in tuner.views)
    if widest <= _WIDE_COLUMNS or tuner.n_training <= _WIDE_ROWS:
        return []
    ridges = tuple(map(usual_ridge, tuner.views))
    return ridged(candidate | {"space": "linear", "pca": AUTO_DIMS, "space_ridge": ridges}, 0)


def widths(tuner: Tuner, candidate: Candidate) -> list[Candidate]:
    """A wider kernel has smaller features, and so wants a smaller ridge."""
    own, steps = candidate["space_bandwidth"], along("space_bandwidth", WIDTHS, candidate)
    return [r for c in steps for r in ridged(c, 0, 1 if c["space_bandwidth"] < own else -1)]


def rounds(tuner: Tuner, candidate: Candidate) -> list[Candidate]:
    """A learned distance makes good use of dimensions that only confuse the plain one."""
    more = candidate | {"space_rounds": min(_MOST_ROUNDS, candidate["space_rounds"] + 1)}
    wider = [] if candidate["space_rounds"] else [more | {"pca": AUTO_DIMS}]
    return [r for each in (more, *wider) for r in ridged(each, -1, 0)]


def neighbors(tuner: Tuner, candidate: Candidate) -> list[Candidate]:
    return blends(along("n_neighbors", _neighbor_counts(tuner), candidate))


def bandwidths(tuner: Tuner, candidate: Candidate) -> list[Candidate]:
    return blends(candidate | {"bandwidth": h} for h in (0.5, 0.2))


def variates(tuner: Tuner, candidate: Candidate) -> list[Candidate]:
    """Weak variates still tell near rows apart."""
    if candidate["space"] == "cca":
        return []
    counts = [round(factor * tuner.n_components) for factor in VARIATES]
    most = min(_MOST_VARIATES, candidate.get("space_rank", 2 * _MOST_VARIATES) / 2)
    own = {"space_dims": 2 * tuner.n_components} | candidate
    return blends(along("space_dims", [count for count in counts if count <= most], own))


def smoothers(tuner: Tuner, candidate: Candidate) -> list[Candidate]:
    """A plane through many neighbours is how NCCA matches a smooth dependence."""
    is_plane = candidate["extension"] == "local-linear"
    most = _widest_window(tuner, candidate) if is_plane else WINDOWS[-2]
    steps = along("extension_neighbors", [k for k in WINDOWS if k <= most], candidate)
    steps += along("extension_ridge", PLANE_RIDGES, candidate) if is_plane else []
    steps.append(candidate | (_by_mean(tuner) if is_plane else _by_plane(tuner, candidate)))
    at = WINDOW_WIDTHS.index(candidate["extension_bandwidth"])
    sharper = (*WINDOW_WIDTHS[max(0, at - 1) : at], *WINDOW_WIDTHS[at + 1 : at + 3])
    return blends([*steps, *(candidate | {"extension_bandwidth": h} for h in sharper)])


def own_smoothers(tuner: Tuner, candidate: Candidate) -> list[Candidate]:
    """A plane may suit a clean view, and not a noisy one."""
    count, shared = len(tuner.views), only(candidate, NEW_ROWS)
    other = (
        _by_mean(tuner) if shared["extension"] == "local-linear" else _by_plane(tuner, candidate)
    )
    return blends(
        candidate | {name: with_one([shared[name]] * count, at, v) for name, v in other.items()}
        for at in range(count)
    )


def network_blends(tuner: Tuner, candidate: Candidate) -> list[Candidate]:
    is_worth_it = tuner.rung.is_last and tuner.n_training >= _MANY_ROWS
    return blends([candidate | {"blend_hidden": HIDDEN_UNITS}])[1:] if is_worth_it else []


def first_smoothers(tuner: Tuner, space: Candidate) -> list[Candidate]:
    """Return where a search among the neighbours in a space starts."""
    k = min(_USUAL_NEIGHBORS, _neighbor_counts(tuner)[-1])
    solved = space | {"n_neighbors": k, "bandwidth": "adaptive", "skip_localised": True}
    solved |= {"extension_bandwidth": "adaptive", "extension_ridge": _USUAL_PLANE_RIDGE}
    return blends([solved | _by_mean(tuner), solved | _by_plane(tuner, solved)])


def _for_counts(view: View) -> list[str]:
    if not looks_like_counts(view):
        return []
    rows = dense(view.read(0, min(200, step_rows(view.n_columns))))
    is_narrow, is_sparse = view.n_columns <= COVARIANCE_COLUMNS, np.mean(rows != 0) < _SPARSE_ENOUGH
    return ["log", *["clr"] * is_narrow, *["tfidf"] * bool(is_sparse)]


def _neighbor_counts(tuner: Tuner) -> list[int]:
    """Strong dependence wants few neighbours, weak dependence many."""
    n_rows = next(iter(tuner.budget.views.values())).n_rows
    most = min(tuner.n_training / 4, max(2 * _USUAL_NEIGHBORS, _GRAPH_ENTRIES / n_rows))
    return [k for k in NEIGHBORS if k <= most] or [max(2, tuner.n_training // 4)]


def _by_mean(tuner: Tuner) -> Candidate:
    window = min(_USUAL_NEIGHBORS, _neighbor_counts(tuner)[-1])
    return {"extension": "nadaraya-watson", "extension_neighbors": window}


def _by_plane(tuner: Tuner, candidate: Candidate) -> Candidate:
    most = np.clip(_widest_window(tuner, candidate), WINDOWS[0], _USUAL_WINDOW)
    return {
        "extension": "local-linear",
        "extension_neighbors": max(k for k in WINDOWS if k <= most),
    }


def _widest_window(tuner: Tuner, candidate: Candidate) -> float:
    dims = min(candidate.get("pca") or AUTO_DIMS, max(view.n_columns for view in tuner.views))
    if candidate.get("space") in ("kernel", "linear") or candidate.get("space_hidden"):
        dims = candidate.get("space_dims") or 2 * tuner.n_components
    most = WINDOWS[-2] if tuner.n_training > _MANY_ROWS else tuner.n_training / 2
    return min(most, max(_USUAL_WINDOW, _PLANE_OPERATIONS / dims**2))
