"""Linear and kernel maps of few rows, tried in this process: a whole path of ridges at once."""

from collections.abc import Sequence
from functools import partial
from typing import cast

import numpy as np

from ncca_scale.fitting.checks import few_rows
from ncca_scale.fitting.ncca import NCCAMethod
from ncca_scale.fitting.spaces import Space, usual_rank
from ncca_scale.methods.metric import refined, unit_metric
from ncca_scale.methods.ridge_path import Axes, RidgePath
from ncca_scale.settings.checks import AUTO_DIMS
from ncca_scale.stages.features import Nystrom
from ncca_scale.tuning.candidates import FEATURES, REDUCTION, Candidate, is_map, only
from ncca_scale.tuning.fold_fits import FoldFits
from ncca_scale.validation.cross_fitting import whole

_MOST_ROWS, _MOST_DIMS = 2500, 400


def suits(fits: FoldFits, candidate: Candidate) -> bool:
    views, is_plain = [*fits.views.values()], not candidate.get("space_hidden")
    if not (is_map(candidate) and is_plain and fits.rung.n_training <= _MOST_ROWS):
        return False
    sizes = zip(fits.describe(candidate).reductions, views, strict=True)
    dims = max(min(how.dims, view.n_columns, view.n_rows) for how, view in sizes)
    return dims <= _MOST_DIMS and candidate.get("space") in ("cca", "kernel")


def embeddings(fits: FoldFits, batch: Sequence[Candidate], fold: int) -> list[list[np.ndarray]]:
    """Return each candidate's embeddings by view. They differ only in their variates."""
    spaces = [cast(NCCAMethod, fits.describe(each).method).space for each in batch]
    path, rank = _path(fits, batch[0], fold), fits.base.n_components
    dims, n_rows, found = [len(v.variances) for v in path.views], len(path.views[0].own), []
    for space in spaces:
        directions = path.directions(space.absolute_ridges(dims, n_rows), space.count(rank))
        pairs = [*zip(path.views, directions, strict=True)]
        is_spread = _supports([view.own @ each for view, each in pairs]) >= few_rows(n_rows)
        leading = np.eye(len(is_spread))[:, np.argsort(~is_spread, kind="stable")[:rank]]
        own = [view.others @ (each * is_spread @ leading) for view, each in pairs]
        found.append(own if leading.shape[1] == rank else [])
    return found


def _path(fits: FoldFits, candidate: Candidate, fold: int) -> RidgePath:
    """A fold keeps its last path, since the next batch often has other ridges for it."""
    last, key = (
        fits.once(("path", fold, candidate["space"]), dict[str, RidgePath]),
        fits.key(candidate, REDUCTION + FEATURES),
    )
    if (path := last.get(key)) is None:
        spec, columns = (
            fits.describe(candidate),
            only(candidate, REDUCTION) | {"pca": _dims(fits, candidate)},
        )
        axes = fits.once((fits.key(columns, REDUCTION), fold), partial(_axes, fits, columns, fold))
        views = [view.leading(how.dims) for view, how in zip(axes, spec.reductions, strict=True)]
        if (space := cast(NCCAMethod, spec.method).space).kind == "kernel":
            views = _kernel_axes(fits, (fits.key(candidate, REDUCTION), fold), views, space)
        last.clear()
        last[key] = path = RidgePath(views)
    return path


def _dims(fits: FoldFits, candidate: Candidate) -> int:
    """Fewer than usual are the leading ones of those."""
    return int(
        np.clip(max(how.dims for how in fits.describe(candidate).reductions), AUTO_DIMS, _MOST_DIMS)
    )


def _axes(fits: FoldFits, columns: Candidate, fold: int) -> list[Axes]:
    """The training rows come in random order, so that the first few serve as landmarks."""
    fit = fits.of_fold(columns | {"space": "cca", "blend": 1.0}, fold)
    order = np.random.default_rng(fit.seed).permutation(fit.n_rows)
    own = [whole(rows)[order].astype(np.float64) for rows in fit.rows]
    views = zip(own, fit.unpaired.values(), strict=True)
    return [
        Axes(rows, whole(others).astype(np.float64), rows.var(axis=0)) for rows, others in views
    ]


def _kernel_axes(fits: FoldFits, key: object, views: Sequence[Axes], space: Space) -> list[Axes]:
    rows, count = [view.own for view in views], 2 * fits.base.n_components
    metrics = [unit_metric(each, np.eye(each.shape[1])) for each in rows]
    for done in range(1, space.rounds + 1):
        seed = fits.base.random_state + done
        metrics = fits.once((key, done), partial(refined, rows, metrics, count, seed))
    rank = space.rank or usual_rank(len(rows[0]))
    return [
        view.in_kernel_space(Nystrom.at(view.own[:rank], space.bandwidth, metric))
        for view, metric in zip(views, metrics, strict=True)
    ]


def _supports(variates: Sequence[np.ndarray]) -> np.ndarray:
    """As `checks.supports`, for variates of variance 1."""
    fourth = np.max([np.square(np.square(each)).mean(axis=0) for each in variates], axis=0)
    return np.asarray(len(variates[0]) / fourth.clip(1))
