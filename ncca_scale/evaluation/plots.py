"""A model's pictures, as matplotlib figures. Each shows in a notebook, and has ``savefig``."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ncca_scale import settings
from ncca_scale.embedding.labels import column_labels, lagged_labels
from ncca_scale.embedding.prediction import prediction
from ncca_scale.errors import InputError
from ncca_scale.evaluation.pictures import figures
from ncca_scale.evaluation.pictures.colours import colour_by
from ncca_scale.evaluation.pictures.maps import has_maps, maps
from ncca_scale.evaluation.pictures.sample import chosen_rows, opened
from ncca_scale.linalg.panel import read_range
from ncca_scale.methods.inference import LEVEL
from ncca_scale.model.arrays import Arrays, as_tall
from ncca_scale.views import View, read_labels, take_rows
from ncca_scale.views.batching import dense, step_rows

_PLOTTED_ROWS, _PREDICTED_ROWS = 4000, 2000


def plot_embedding(
    model: Any, X: Any = None, labels: Any = None, *, view: str | int = "x", confounds: Any = None
) -> Figure:
    """Draw the first two components of up to 4,000 rows.

    Parameters
    ----------
    model : fitted estimator
    X : array-like or path, optional
        Rows of ``view``. By default, its training rows.
    labels : array-like or path, optional
        Numbers or text that colour the points: one for each row.
    """
    driver, options = model._driver(view), model._read_options
    with model._job(in_process=True) as job:
        if X is not None:
            rows = driver.open(X, options, job, confounds, complete=True)
        elif "compacted" in model.info_:
            raise InputError("A small model holds no training rows to show. Give it X.")
        else:
            rows = _stored(driver.model.arrays, f"{driver.view}/embedding")
        numbers = chosen_rows([rows], _PLOTTED_ROWS)
        points = take_rows(rows, numbers) if X is None else driver.chain().of_rows(rows, numbers)
        labels = None if labels is None else read_labels(labels, options, rows_of=rows)[numbers]
    colouring, order = (
        colour_by(labels, len(points)),
        np.random.default_rng(0).permutation(len(points)),
    )
    return figures.with_key(figures.embedding(points[order], colouring.rows[order]), colouring)


def plot_held_out(model: Any) -> Figure:
    """Draw each component's held-out correlation and its limits, beside linear CCA's."""
    if not (held := (info := model._fitted().info).get("held_out")):
        raise InputError(
            "This model has not checked itself. Fit it with check=True, on at least 15 pairs."
        )
    return figures.held_out(held, info.get("summary"))


def plot_loadings(
    model: Any,
    view: str | int = "x",
    *,
    components: int = 4,
    top: int = 8,
    interval: float | None = None,
) -> Figure:
    """Draw the ``top`` columns of a view for each of the first ``components``.

    With an ``interval``, a column of a real component is starred if its limits leave out 0. A
    view that was a field is drawn as maps, with dots for stars: of the four strongest of its
    variables, lags and levels.
    """
    count, top = settings.whole("components", components), settings.whole("top", top)
    found, driver = (
        np.array(model._loadings(view, interval=interval))[..., :count],
        model._driver(view),
    )
    values, limits = found[0], None if interval is None else found[1:]
    if limits is not None and "summary" in model.info_:
        limits[:, :, model.summary().p_value.to_numpy()[:count] >= LEVEL] = np.nan
    if has_maps(driver.schema.fields):
        return maps(values, driver.schema.fields, driver.schema.offsets, limits)
    return figures.loadings(values, lagged_labels(driver), top, limits)


def plot_predictions(
    model: Any, X: Any, Y: Any, columns: Sequence[str | int] | None = None, *, confounds: Any = None
) -> Figure:
    """Draw predicted against true values of view y, on up to 2,000 held-out pairs.

    Parameters
    ----------
    model : fitted estimator
    X, Y : array-like or path
    columns : names or numbers, optional
        By default four, evenly spaced from the best predicted to the worst.
    """
    with model._job(in_process=True) as job:
        (source, target), views = opened(model, X, Y, confounds, job)
        size = min(_PREDICTED_ROWS, max(100, step_rows(views[1].n_columns)))
        x, y = (take_rows(view, chosen_rows(views, size)) for view in views)
    reducer, names = target.chain().reducer, column_labels(target)
    true = dense(reducer.normalizer(reducer.parted(y)[0]))[:, target.schema.present]
    true = target.schema.put_back(true.astype(float))
    predicted, variances = prediction(source, target, False, False)(x), true.var(axis=0)
    errors = np.square(true - predicted).mean(axis=0)
    fits = 1 - np.divide(errors, variances, out=np.full(len(names), np.nan), where=variances > 0)
    if columns is None:
        ranked = np.argsort(-fits)[: max(1, np.isfinite(fits).sum())]
        shown = ranked[np.unique(np.linspace(0, len(ranked) - 1, 4).round().astype(int))].tolist()
    else:
        places: dict[str | int, int] = {
            key: at for at, name in enumerate(names) for key in (name, at)
        }
        if unknown := [each for each in columns if each not in places] or not len(columns):
            raise InputError(f"View {target.view} has no columns {unknown}. Give names or numbers.")
        shown = [places[each] for each in columns]
    return figures.predictions(
        true[:, shown], predicted[:, shown], [names[at] for at in shown], fits[shown]
    )


def _stored(arrays: Arrays, name: str) -> View:
    tall = as_tall(arrays.contents[name])
    shape, reader = (tall.partition.n_rows, *tall.layout[1]), partial(read_range, tall)
    return View.of(
        "the training rows", shape, np.float32, reader, chunk_rows=tall.partition.size(0)
    )
