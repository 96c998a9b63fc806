"""A gridded view's loadings, as maps."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ncca_scale.evaluation.pictures.figures import Figure, picture
from ncca_scale.views.fields import Field
from ncca_scale.views.grids import is_latitude, is_longitude

_MOST_LAYERS = 4
_MASKED, _DOTS = "#d9dce1", "#22262d"


class _Layer(NamedTuple):
    """Two dimensions of a field, upward and across. ``columns`` are its cells' in the view."""

    title: str
    field: Field
    plane: tuple[str, str]
    columns: np.ndarray


def has_maps(fields: Sequence[Field]) -> bool:
    return any(map(_plane, fields))


@picture
def maps(
    values: np.ndarray, fields: Sequence[Field], lags: Sequence[int], limits: np.ndarray | None
) -> Figure:
    """A column of maps for each column of ``values``, and a row for each variable, lag and level.

    Only the strongest few rows are drawn. Cells whose ``limits`` leave out 0 are dotted.
    """
    layers, count = [*_layers(fields, lags)], values.shape[1]
    strengths = [np.square(np.nan_to_num(values[each.columns])).mean() for each in layers]
    layers = [layers[at] for at in np.sort(np.argsort(strengths)[::-1][:_MOST_LAYERS])]
    figure = Figure(figsize=(max(5.0, 0.9 + 2.9 * count), 0.3 + 2.0 * len(layers)))
    panels = figure.subplots(len(layers), count, squeeze=False)
    for layer, row in zip(layers, panels, strict=True):
        up, across = (_positions(layer.field, name) for name in layer.plane)
        order = np.ix_(np.argsort(up), np.argsort(across))
        up, across, cells = np.sort(up), np.sort(across), layer.columns[order]
        for index, axes in enumerate(row):
            style: Any = {"cmap": "RdBu_r", "vmin": -1, "vmax": 1, "rasterized": True}
            mesh = axes.pcolormesh(across, up, values[cells, index], shading="nearest", **style)
            if limits is not None:
                step = max(1, max(cells.shape) // 30)
                is_stable = limits[:, cells[::step, ::step], index].prod(axis=0) > 0
                rows, columns = np.nonzero(is_stable)
                axes.scatter(across[::step][columns], up[::step][rows], 1.5, _DOTS, linewidths=0)
            title = ", ".join(filter(None, [f"Component {index + 1}", layer.title]))
            axes.set(title=title, facecolor=_MASKED, ylabel="" if index else layer.plane[0])
            axes.locator_params(nbins=4)
            if layer.plane[0] not in layer.field.coordinates:  # An image's first row is its top.
                axes.invert_yaxis()
    for axes in panels[-1]:
        axes.set_xlabel(layers[-1].plane[1])
    figure.colorbar(mesh, ax=panels, label="correlation", ticks=(-1, 0, 1), aspect=15 * len(layers))
    return figure


def _plane(field: Field) -> tuple[str, str] | None:
    """Return latitude and longitude, or else the last two dimensions that have several steps."""
    names = [name for name, size in field.sizes.items() if size > 1]
    if len(names) < 2:
        return None
    up = next((name for name in names if is_latitude(name, {})), None)
    across = next((name for name in names if is_longitude(name)), None)
    return (up, across) if up and across else (names[-2], names[-1])


def _layers(fields: Sequence[Field], lags: Sequence[int]) -> Iterator[_Layer]:
    starts = np.cumsum([0, *(field.size for field in fields)])
    for field, start in zip(fields, starts, strict=False):
        if (plane := _plane(field)) is None:
            continue
        names, others = [*field.sizes], [name for name in field.sizes if name not in plane]
        cells = np.arange(field.size).reshape([*field.sizes.values()])
        cells = cells.transpose([names.index(name) for name in (*others, *plane)])
        for at, lag in enumerate(lags):
            for place in np.ndindex(cells.shape[:-2]):
                words = [str(field.name)] * (len(fields) > 1) + [f"lag {lag}"] * (lags != [0])
                words += [
                    f"{name} {_positions(field, name)[step]:g}"
                    for name, step in zip(others, place, strict=True)
                    if field.sizes[name] > 1
                ]
                yield _Layer(", ".join(words), field, plane, at * starts[-1] + start + cells[place])


def _positions(field: Field, name: str) -> np.ndarray:
    values = field.coordinates[name].values if name in field.coordinates else None
    if values is None or values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        return np.arange(field.sizes[name])
    return np.unwrap(values, period=360) if is_longitude(name) else values
