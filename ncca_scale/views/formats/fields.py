"""Arrays with named dimensions and coordinates, as NetCDF and xarray store them."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ncca_scale.errors import InputError
from ncca_scale.views.base import Dimension, RowIds, View
from ncca_scale.views.checks import check_whole, real_dtype, table_shape
from ncca_scale.views.context import Context, Labels
from ncca_scale.views.conventions import REFERENCES, coordinate_ids, seconds_in, text_of, unpacked
from ncca_scale.views.dimensions import sample_axis
from ncca_scale.views.fields import Field
from ncca_scale.views.formats.nodes import Node, is_group
from ncca_scale.views.grids import Coordinate, dimension, is_degrees
from ncca_scale.views.limits import MAX_COLUMNS
from ncca_scale.views.reshaping import along_axis
from ncca_scale.views.staging import stage
from ncca_scale.views.table import reading

_ONLY_A_DIMENSION = "This is a netCDF dimension but not a netCDF variable"


def field_view(node: Node, context: Context) -> View:
    """Return any array, unpacked, and along its samples if its dimensions have names."""
    names, attributes = node.dimensions(), node.attributes()
    if not names:
        return unpacked(node.view(context.name, context.warn), attributes)
    with node.open() as array:
        shape, dtype = tuple(array.shape), array.dtype
    axis = sample_axis(names, context)
    table = (
        _turned(node, shape, dtype, axis, context)
        if axis
        else node.view(context.name, context.warn)
    )
    grid = {
        name: size for at, (name, size) in enumerate(zip(names, shape, strict=True)) if at != axis
    }
    coordinates, columns = _coordinates(node, [*grid], attributes), None
    dims = [Dimension(names[axis], shape[axis], calendar=_calendar(node, names[axis], context))]
    dims += [dimension(name, size, coordinates) for name, size in grid.items()]
    labels = coordinates.get(dims[-1].name) if len(names) == 2 else None
    if labels and labels.values.dtype.kind not in "biuf":
        columns = tuple(coordinate_ids(labels.values, {}, context.name).tolist())
    ids = _ids(node, names[axis], context)
    field = Field.of(node.name or None, grid, coordinates, attributes)
    table = unpacked(table, attributes)
    return replace(table, ids=ids, columns=columns, dims=tuple(dims), fields=(field,))


def field_labels(node: Node, context: Context) -> Labels:
    """Return an array with its coordinate as ids, or the named arrays along its samples."""
    names = node.dimensions()
    if not names:
        if context.labels:
            raise InputError(f"{context.name} has no named columns.")
        return {node.path: node.values()}, None
    along = names[sample_axis(names, context)]
    requested = {key: _along(node, key, along) for key in context.labels} or {node.path: node}
    columns = {}
    for key, found in requested.items():
        if found is None:
            raise InputError(f"{context.name} has no variable {key!r} along {along!r}.")
        values, attributes = found.values(), found.attributes()
        if values.dtype.kind not in "biuf" or " since " in text_of(attributes.get("units")):
            columns[key] = coordinate_ids(values, attributes, context.name)
        else:
            view = field_view(found, context)
            columns[key] = view.raw(0, view.n_rows)
    ids = _ids(node, along, context)
    return columns, ids.read(0, len(next(iter(columns.values())))) if ids else None


def id_node(node: Node, dimension: str, context: Context) -> Node | None:
    requested = context.options.id_column
    return (requested and _along(node, requested, dimension)) or _along(node, dimension, dimension)


def data_variables(root: Node, found: dict[str, Any]) -> dict[str, Any]:
    """Leave out the arrays that only describe others: coordinates, their bounds, projections."""
    auxiliary = {
        name
        for array in found.values()
        for key in REFERENCES
        for name in text_of(array.attrs.get(key, "")).split()
    }
    data = {}
    for path, array in found.items():
        name = path.rpartition("/")[2]
        short = not is_group(array) and len(array.shape or ()) in (1, 2)
        if name not in auxiliary and not (short and root.at(path).dimensions()[:1] == (name,)):
            data[path] = array
    return data or found


def _coordinates(node: Node, grid: list[str], attributes: Any) -> dict[str, Coordinate]:
    """Return those of the grid's dimensions, and its latitudes and longitudes."""
    found = {name: own for name in grid if (own := _along(node, name, name))}
    if group := node.parent():
        with group.open() as opened:
            named = text_of(attributes.get("coordinates", "")).split()
            found |= {key: group.at(key) for key in named if is_degrees(key) and key in opened}
    return {
        key: Coordinate(dims, own.values(), own.attributes())
        for key, own in found.items()
        if (dims := own.dimensions()) and (key in grid or {*dims} <= {*grid})
    }


def _calendar(node: Node, dimension: str, context: Context) -> str | None:
    times = id_node(node, dimension, context)
    calendar = text_of(times.attributes().get("calendar", "")).lower() if times else ""
    return f"{calendar}_day" if calendar.isdigit() else calendar or None


def _ids(node: Node, dimension: str, context: Context) -> RowIds | None:
    coordinate = id_node(node, dimension, context)
    if coordinate is None:
        return None
    attributes = coordinate.attributes()
    read = partial(_read_ids, coordinate, attributes, context.name)
    return RowIds(read, seconds_in(attributes))


def _read_ids(node: Node, attributes: Any, name: str, start: int, stop: int) -> np.ndarray:
    with reading(f"the coordinate {node.path} of {name}"):
        return coordinate_ids(node.values(start, stop), attributes, name)


def _along(node: Node, name: str, dimension: str) -> Node | None:
    """Return the array with one value for each step of a dimension, from the nearest group."""
    group = node.parent()
    while group is not None:
        with group.open() as opened:
            found = name in opened and _is_column(opened[name])
        if found and group.at(name).dimensions()[:1] == (dimension,):
            return group.at(name)
        group = group.parent()
    return None


def _is_column(array: Any) -> bool:
    if is_group(array) or text_of(array.attrs.get("NAME", "")).startswith(_ONLY_A_DIMENSION):
        return False
    return len(array.shape) == 1 or (len(array.shape) == 2 and array.dtype == "S1")


def _turned(node: Node, shape: tuple[int, ...], dtype: Any, axis: int, context: Context) -> View:
    """Stage it, since every range of samples would touch the whole file."""
    table_shape(context.name, (shape[axis], *shape[:axis], *shape[axis + 1 :]))
    size = math.prod(shape) * real_dtype(context.name, dtype).itemsize
    fix = "Save it with the samples as its first dimension."
    check_whole(f"Each step of the first dimension of {context.name}", size // shape[0], fix)
    if math.prod(shape[1:]) <= MAX_COLUMNS:
        node.view(context.name, context.warn)  # It reports absent chunks.
    return stage(context, along_axis(node.values, shape, axis, size, context))
