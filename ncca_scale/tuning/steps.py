"""From a candidate to those beside it, and the climb along such steps."""

from collections.abc import Callable, Collection, Iterable, Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from ncca_scale.settings.checks import AUTO_DIMS
from ncca_scale.tuning.families import PLAIN, family
from ncca_scale.tuning.tuner import (
    NEW_ROWS,
    Candidate,
    Tuner,
)

NEIGHBORS = (5, 10, 20, 40, 80, 160, 320)
WINDOWS = (5, 10, 20, 40, 100, 250, 600)
PLANE_RIDGES = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0)
BLENDS = (0.0, 0.25, 0.5, 0.75)
_DIMS = (10, 20, 30, 50, AUTO_DIMS)
_GRAPH_ENTRIES = 3e7
_PLANE_OPERATIONS = 1.6e6  # For each new row: neighbours × dimensions².
_MOST_VARIATES = 200
_MANY_ROWS = 20_000
_GAIN = 2e-4


def climb(
    tuner: Tuner, best: Candidate, steps: Callable[[Candidate], Iterable[Candidate]]
) -> Candidate:
    """Take the best of a candidate's ``steps`` for as long as that gains anything."""
    while True:
        ahead = tuner.best_of([best, *steps(best)])
        if not tuner.score(ahead) > tuner.score(best) + _GAIN * abs(tuner.score(ahead)):
            return ahead
        best = ahead


def clearly_better(tuner: Tuner, one: Candidate, other: Candidate, deviations: float) -> bool:
    ours, theirs = tuner.result(one).agreement, tuner.result(other).agreement
    if ours is None or theirs is None:
        return ours is not None
    lead, error = ours.lead_over(theirs)
    return lead > deviations * error + 1e-6


def along(name: str, values: Sequence[Any], candidate: Candidate) -> list[Candidate]:
    """Return the candidate with the values on either side of its own."""
    if (own := candidate.get(name)) is None:
        return []
    below, above = [v for v in values if v < own][-1:], [v for v in values if v > own][:1]
    return [candidate | {name: value} for value in (*below, *above)]


def ridged(candidate: Candidate, *factors: float) -> list[Candidate]:
    """Return the candidate with multiples of its space's ridge."""
    ridges = [np.multiply(candidate["space_ridge"], factor) for factor in factors]
    rounded = [[float(f"{each:.2g}") for each in ridge.ravel()] for ridge in ridges]
    usable = [each for each in rounded if min(each) >= 1e-10 and max(each) <= 1e5]
    return [candidate | {"space_ridge": tuple(r) if len(r) > 1 else r[0]} for r in usable]


def ridge_steps(candidate: Candidate) -> list[Candidate]:
    return ridged(candidate, 1 / 5, 5)


def blends(candidates: Iterable[Candidate]) -> list[Candidate]:
    """A blend costs nothing more to score."""
    return [each | {"blend": blend} for each, blend in product(candidates, BLENDS)]


def neighbor_counts(n_rows: int) -> list[int]:
    """Strong dependence wants few neighbours, weak dependence many."""
    most = min(n_rows / 4, max(40, _GRAPH_ENTRIES / n_rows))
    return [k for k in NEIGHBORS if k <= most] or [max(2, n_rows // 4)]


def count_steps(tuner: Tuner, candidate: Candidate) -> list[Candidate]:
    return blends(along("n_neighbors", neighbor_counts(tuner.n_training), candidate))


def dim_steps(tuner: Tuner, candidate: Candidate) -> list[Candidate]:
    """Weak variates still tell near rows apart."""
    counts = [round(factor * tuner.n_components) for factor in (1.25, 2, 4, 8)]
    most = min(_MOST_VARIATES, candidate.get("space_rank", 2 * _MOST_VARIATES) / 2)
    return blends(along("space_dims", [count for count in counts if count <= most], candidate))


def for_more_rows(tuner: Tuner, candidate: Candidate) -> list[Candidate]:
    """Return the candidate with more principal components if it can use them, or a larger k."""
    widest = max(view.n_columns for view in tuner.views.values())
    if family(candidate) == PLAIN and candidate["pca"] < min(widest, AUTO_DIMS):
        return along("pca", [d for d in _DIMS if d > 1.5 * candidate["pca"]], candidate)
    counts = [k for k in neighbor_counts(tuner.n_training) if k > candidate["n_neighbors"]]
    return along("n_neighbors", counts, candidate)


def new_row_steps(tuner: Tuner, candidate: Candidate) -> list[Candidate]:
    """A plane through many neighbours is how NCCA matches a smooth dependence."""
    most = _widest_window(tuner, candidate) if candidate["extension"] == "local-linear" else 250
    steps = along("extension_neighbors", [k for k in WINDOWS if k <= most], candidate)
    if candidate["extension"] == "local-linear":
        steps += along("extension_ridge", PLANE_RIDGES, candidate)
        steps.append(only(candidate, candidate.keys() - {"extension_ridge"}) | by_mean(20))
    else:
        steps.append(candidate | by_plane(tuner, candidate, 0.01))
    steps += [
        candidate | {"extension_bandwidth": h} for h in _sharper(candidate["extension_bandwidth"])
    ]
    return blends([candidate, *steps])


def view_by_view(tuner: Tuner, best: Candidate) -> Candidate:
    """Refine how each view embeds new rows: a plane may suit a clean view, and not a noisy one."""
    count = len(tuner.views)

    def steps(at: int, candidate: Candidate) -> list[Candidate]:
        each: Candidate = {"extension_ridge": PLANE_RIDGES[0]} | only(candidate, NEW_ROWS)
        each = {name: v if isinstance(v, tuple) else (v,) * count for name, v in each.items()}
        own = candidate | {name: values[at] for name, values in each.items()}
        return [
            step | {name: with_one(v, at, step.get(name, v[at])) for name, v in each.items()}
            for step in new_row_steps(tuner, own)
        ]

    for at in range(count):
        best = climb(tuner, best, partial(steps, at))
    return best


def by_mean(window: int) -> Candidate:
    return {"extension": "nadaraya-watson", "extension_neighbors": window}


def by_plane(tuner: Tuner, candidate: Candidate, ridge: float) -> Candidate:
    window = max(k for k in WINDOWS[:5] if k <= max(5, _widest_window(tuner, candidate)))
    return {"extension": "local-linear", "extension_neighbors": window, "extension_ridge": ridge}


def _sharper(bandwidth: Any) -> list[Any]:
    widths: list[Any] = ["adaptive", 0.25, 0.17, 0.12, 0.08, 0.05]
    at = widths.index(bandwidth)
    return [*widths[max(0, at - 1) : at], *widths[at + 1 : at + 3]]


def _widest_window(tuner: Tuner, candidate: Candidate) -> float:
    dims = min(candidate.get("pca") or AUTO_DIMS, max(v.n_columns for v in tuner.views.values()))
    if candidate.get("space") in ("kernel", "linear") or candidate.get("space_hidden"):
        dims = candidate.get("space_dims") or 2 * tuner.n_components
    most = 250 if tuner.n_training > _MANY_ROWS else tuner.n_training / 2
    return min(most, max(100, _PLANE_OPERATIONS / dims**2))


def with_one(values: Sequence[Any], at: int, value: Any) -> tuple[Any, ...]:
    return (*values[:at], value, *values[at + 1 :])


def only(candidate: Candidate, names: Collection[str]) -> Candidate:
    return {name: value for name, value in candidate.items() if name in names}
