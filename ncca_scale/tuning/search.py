"""The automatic search: how to prepare the columns, then each family of candidates in turn."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import sparse

from ncca_scale.fitting.wide import usual_ridge
from ncca_scale.reduce.pca import COVARIANCE_COLUMNS
from ncca_scale.runtime.job import current_job
from ncca_scale.settings.checks import AUTO_DIMS
from ncca_scale.tuning.steps import (
    along,
    blends,
    by_mean,
    by_plane,
    clearly_better,
    climb,
    count_steps,
    dim_steps,
    neighbor_counts,
    new_row_steps,
    only,
    ridge_steps,
    ridged,
    with_one,
)
from ncca_scale.tuning.tuner import (
    GEOMETRY,
    KERNEL,
    REDUCTION,
    Candidate,
    Tuner,
)
from ncca_scale.views import View
from ncca_scale.views.batching import step_rows

HIDDEN_UNITS = 256
_WIDTHS = (0.25, 0.35, 0.5, 0.7, 1.0, 1.5, 2.5, 5.0, 10.0)
_HOPELESS = 0.9  # A family that starts below this share of the best is not pursued.


def search(tuner: Tuner, rank: int, effort: float, is_sample: bool = False) -> list[Candidate]:
    """Return the best of each family, the linear and the kernel map first.

    Kernels are tried with ``rank`` landmarks. What is found on a sample will be refined.
    """
    prepared = _prepared(tuner, rank)
    maps, starts = current_job().together(
        partial(_maps, tuner, prepared, rank), partial(_plain_starts, tuner, prepared)
    )
    spaces = [each | {"space_power": 1.0} for each in maps if tuner.score(each) > 0]
    floor = _HOPELESS * max(map(tuner.score, [*maps, *starts]))
    spaces = [
        each
        for each in spaces
        if each["space"] != "cca" and tuner.score(each | {"space_power": 0.0}) > floor
    ]
    starts += [_first_look(tuner, [each]) for each in spaces]
    ranked = sorted(starts, key=tuner.score, reverse=True)[: 2 if effort >= 1 else 1]
    floor = max(map(tuner.score, [*maps, *starts])) * (1 - (1 - _HOPELESS) / 2)
    pursued = [each for each in ranked if tuner.score(each) >= floor]
    found = current_job().overlap(partial(_neighbors, tuner, is_sample), pursued) if pursued else []
    return [*maps, *found]


def _prepared(tuner: Tuner, rank: int) -> Candidate:
    """Choose each view's normalisation, then the scaling and the dimensions, by two quick maps."""
    views = [*tuner.views.values()]
    best: Candidate = {"standardize": False, "pca": AUTO_DIMS}

    def choose(options: Sequence[Candidate]) -> Candidate:
        """A change has to show more than noise, since it may fail on other rows."""
        probes = [_probes(tuner, each, min(rank, 300)) for each in (best, *options)]
        tuner.best_of(each for probe in probes for each in probe)
        old, *new = (max(probe, key=tuner.score) for probe in probes)
        ahead = max(new, key=tuner.score, default=old)
        return only(ahead, REDUCTION) if clearly_better(tuner, ahead, old, 0.5) else best

    best = choose([best | {"standardize": True}])
    for at, view in enumerate(views):
        kinds = best.get("normalize", (None,) * len(views))
        changed = [{"normalize": with_one(kinds, at, kind)} for kind in _normalizations(view)]
        scaled = np.broadcast_to(best["standardize"], len(views)).tolist()
        flags = {scaled[at]} | ({False} if changed else set())
        options = [
            best | c | {"standardize": with_one(scaled, at, f)}
            for c in changed
            for f in sorted(flags)
        ]
        best = choose(options) if options else best
    if len(views) == 2:
        scaled = np.broadcast_to(best["standardize"], 2).tolist()
        best = choose(
            [best | {"standardize": with_one(scaled, at, not scaled[at])} for at in (0, 1)]
        )
    widest = max(view.n_columns for view in views)
    dims = [d for d in (30, 10) if tuner.n_components <= d < 0.7 * min(widest, AUTO_DIMS)]
    dims += (
        [256]
        if min(widest, tuner.n_training) > 1.5 * AUTO_DIMS and widest <= COVARIANCE_COLUMNS
        else []
    )
    return choose([best | {"pca": count} for count in dims])


def _probes(tuner: Tuner, prepared: Candidate, rank: int) -> list[Candidate]:
    linear = prepared | {"space": "cca", "blend": 1.0, "space_ridge": 30 / tuner.n_training}
    return [*ridged(linear, 1), *ridged(_kernel(tuner, prepared, rank), 1, 25)]


def _kernel(tuner: Tuner, prepared: Candidate, rank: int) -> Candidate:
    rank = max(rank, min(4 * tuner.n_components, tuner.n_training), tuner.n_components)
    kernel = {"space": "kernel", "space_rank": rank, "space_rounds": 0, "space_bandwidth": 1.0}
    return prepared | kernel | {"space_ridge": 0.05 / tuner.n_training, "blend": 1.0}


def _normalizations(view: View) -> list[str]:
    """Only for counts, since a normalisation changes the units of predictions and loadings.

    They are never negative, are whole or often 0, and have a long tail or very many columns.
    """
    rows = view.read(0, min(2000, step_rows(view.n_columns, view.density)))
    values = rows.data if sparse.issparse(rows) else rows[rows != 0]
    if view.n_columns < 3 or not len(values) or values.min() < 0:
        return []
    filled, narrow = len(values) / np.prod(rows.shape), view.n_columns <= COVARIANCE_COLUMNS
    is_whole, tail = not (values % 1).any(), values.max() / np.median(values)
    if not ((tail >= 3 or not narrow) if is_whole else (tail >= 30 and filled < 0.9)):
        return []
    return ["log", *(["clr"] if narrow else []), *(["tfidf"] if filled < 0.3 else [])]


def _maps(tuner: Tuner, prepared: Candidate, rank: int) -> list[Candidate]:
    linear, *_ = _probes(tuner, prepared, rank)
    views = [*tuner.views.values()]
    widest = max(view.n_columns for view in views)
    if AUTO_DIMS < widest <= 1024 and tuner.n_training > 4 * widest:
        linear = tuner.best_of([linear, linear | {"pca": None}])
    linear = climb(tuner, linear, ridge_steps)
    if widest > 1024:
        ridges = tuple(usual_ridge(view) for view in views)
        [wide] = ridged(linear | {"space": "linear", "pca": AUTO_DIMS, "space_ridge": ridges}, 1)
        tuner.best_of([wide])
        if tuner.score(wide) > _HOPELESS * tuner.score(linear):
            linear = tuner.best_of([linear, climb(tuner, wide, ridge_steps)])

    # A wider kernel has smaller features, and so wants a smaller ridge.
    def wider(candidate: Candidate) -> list[Candidate]:
        own, steps = candidate["space_bandwidth"], along("space_bandwidth", _WIDTHS, candidate)
        return [r for c in steps for r in ridged(c, 1, 5 if c["space_bandwidth"] < own else 1 / 5)]

    def longer(candidate: Candidate) -> list[Candidate]:
        more = candidate | {"space_rounds": min(8, candidate["space_rounds"] + 1)}
        return ridged(more, 1, 1 / 5)

    kernel = climb(tuner, tuner.best_of(ridged(_kernel(tuner, prepared, rank), 1, 25)), ridge_steps)
    kernel = climb(tuner, kernel, longer)
    if kernel["space_rounds"] and kernel["pca"] < min(AUTO_DIMS, widest):
        # A learned distance makes good use of dimensions that only confused the plain one.
        kernel = tuner.best_of(
            [kernel, climb(tuner, tuner.best_of([kernel | {"pca": AUTO_DIMS}]), longer)]
        )
    for steps in (wider, ridge_steps):
        kernel = climb(tuner, kernel, steps)
    return [linear, kernel]


def _plain_starts(tuner: Tuner, prepared: Candidate) -> list[Candidate]:
    widths = [view.n_columns for view in tuner.views.values()]
    dims = [
        min(prepared["pca"], AUTO_DIMS),
        AUTO_DIMS,
        *(d for d in (50, 20) if d < 0.7 * max(widths)),
    ]
    spaces = [prepared | {"pca": count} for count in dict.fromkeys(dims)]
    linear = [spaces[0] | {"space": "cca", "space_power": 1.0}] if min(widths) > 1 else []
    return [_first_look(tuner, each) for each in (spaces, linear) if each]


def network_maps(linear: Candidate) -> list[Candidate]:
    """Return networks on principal components, and on the linear variates of wide views."""
    network = linear | {"space_hidden": HIDDEN_UNITS}
    on_axes = only(network, network.keys() - {"space_ridge"}) | {"space": "cca"}
    on_axes["pca"] = max(linear["pca"] or 0, AUTO_DIMS)
    return [on_axes, network] if linear["space"] == "linear" else [on_axes]


def among(tuner: Tuner, variates: Candidate) -> Candidate:
    """Return a first choice of neighbours among a map's variates."""
    return _first_look(tuner, [variates | {"space_power": 1.0}])


def _first_look(tuner: Tuner, spaces: Sequence[Candidate]) -> Candidate:
    counts = neighbor_counts(tuner.n_training)
    kernel = {"n_neighbors": min(20, counts[-1]), "bandwidth": "adaptive", "skip_localised": True}
    return tuner.best_of(each for space in spaces for each in _smoothers(tuner, space | kernel))


def _smoothers(tuner: Tuner, solved: Candidate) -> list[Candidate]:
    solved = only(solved, GEOMETRY + KERNEL) | {"extension_bandwidth": "adaptive"}
    plane = by_plane(tuner, solved, 0.03)
    return blends([solved | by_mean(min(20, plane["extension_neighbors"])), solved | plane])


def _neighbors(tuner: Tuner, is_sample: bool, best: Candidate) -> Candidate:
    best = climb(tuner, best, partial(count_steps, tuner))
    if best.get("space") in ("kernel", "linear"):
        best = climb(
            tuner, best | {"space_dims": 2 * tuner.n_components}, partial(dim_steps, tuner)
        )
    else:
        best = tuner.best_of(blends([best, *(best | {"bandwidth": h} for h in (0.5, 0.2))]))
    if is_sample:
        quick = [c for c in new_row_steps(tuner, best) if c["extension_neighbors"] <= 100]
        return tuner.best_of([best, *quick])
    return climb(tuner, best, partial(new_row_steps, tuner))
