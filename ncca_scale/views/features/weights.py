"""A weight for each of a view's columns, from what the user gave."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ncca_scale.errors import InputError
from ncca_scale.views.base import View
from ncca_scale.views.checks import listed, warn_now
from ncca_scale.views.context import Context
from ncca_scale.views.features.schema import Schema
from ncca_scale.views.fields import Field
from ncca_scale.views.formats.detection import path_labels
from ncca_scale.views.grids import Coordinate, cell_order, dimension, is_latitude
from ncca_scale.views.locations import is_path
from ncca_scale.views.objects.arrays import is_instance, numbers
from ncca_scale.views.options import DETECT
from ncca_scale.views.selection import places_of
from ncca_scale.views.sources import memory_view


def weighted(view: View, given: Any) -> View:
    """Return a training view with its ``column_weights``, which its schema keeps too."""
    schema, what = view.schema, f"The column_weights of {view.name}"
    weights = np.array(_by_column(given, schema, what), np.float64)
    weights[list(schema.empty)] = 0
    if not (np.isfinite(weights).all() and weights.min() >= 0 and weights.any()):
        raise InputError(f"{what} must be finite, none below 0, and not all 0. Correct them.")
    schema = replace(schema, weights=weights)
    return replace(view, schema=schema, column_weights=schema.model_weights)


def _by_column(given: Any, schema: Schema, what: str) -> np.ndarray:
    if isinstance(given, str) and given == "coslat":
        if not schema.fields:
            raise _no_latitude(what)
        return np.concatenate([_coslat(field, what) for field in schema.fields])
    if is_path(given):
        given = _read(given, what)
    if is_instance(given, "xarray", "DataArray", "Dataset") and schema.fields:
        return np.concatenate([_on_grid(given, field, what) for field in schema.fields])
    if is_instance(given, "xarray", "DataArray") and given.ndim == 1 and given.indexes:
        given = given.to_series()
    if isinstance(given, Mapping) or is_instance(given, "pandas", "Series"):
        return _by_name(given, schema, what)
    weights = numbers(given, what)
    shapes = [(schema.n_columns,), *(tuple(f.sizes.values()) for f in schema.fields[:1])]
    if weights.dtype.kind not in "biuf" or weights.size != schema.n_columns:
        shapes = []
    if weights.shape not in shapes:
        raise InputError(
            f"{what} have the shape {weights.shape}, and it has {schema.n_columns:,} columns. Give "
            "a number for each column, and None for a view that has no weights."
        )
    return weights.ravel()


def _read(path: Any, what: str) -> Any:
    """A file has a field on the view's grid, or one column of numbers, with names or without."""
    if str(path).lower().endswith(".nc"):
        import xarray

        memory_view(path, what)  # It says what is wrong with a file.
        with xarray.open_dataset(path) as opened:
            found = opened.load()
        return next(iter(found.values())) if len(found) == 1 else found
    columns, names = path_labels(path, Context(what, DETECT, str, warn_now))
    values = next(iter(columns.values()))
    return values if names is None else dict(zip(names.tolist(), values, strict=True))


def _by_name(given: Any, schema: Schema, what: str) -> np.ndarray:
    names, values = [str(key) for key, _ in given.items()], [each for _, each in given.items()]
    variables = [str(field.name) for field in schema.fields] if len(schema.fields) > 1 else None
    known = variables or schema.columns or [*map(str, range(schema.n_columns))]
    places = places_of(known, names)
    lacking = [name for name, place in zip(known, places, strict=True) if place < 0]
    if lacking:
        raise InputError(
            f"{what} are for other columns: they lack {listed(lacking, 10)}, and have "
            f"{listed(names, 10)}. Give a weight for each of its columns."
        )
    weights = numbers(np.array(values, object)[places], what)
    return np.repeat(weights, [field.size for field in schema.fields]) if variables else weights


def _on_grid(given: Any, field: Field, what: str) -> np.ndarray:
    """The weights may lack some of the field's dimensions, and are the same along those."""
    if is_instance(given, "xarray", "Dataset"):
        if field.name not in given:
            raise InputError(f"{what} lack the variable {field.name!r}. Give weights for each.")
        given = given[field.name]
    if others := [name for name in given.dims if name not in field.sizes]:
        raise InputError(
            f"{what} have the dimensions {listed(others)}, and its cells have "
            f"{listed([*field.sizes])}. Give weights along some of those."
        )
    coordinates = {k: Coordinate(c.dims, c.values, c.attrs) for k, c in given.coords.items()}
    found = [dimension(name, size, coordinates) for name, size in given.sizes.items()]
    known = [dim for dim in field.dims if dim.name in given.dims]
    values = given.values.ravel()[cell_order(found, known, what, "the view")]
    return _spread(values.reshape([dim.size for dim in known]), [d.name for d in known], field)


def _coslat(field: Field, what: str) -> np.ndarray:
    """A cell's variance then counts by its area."""
    for name, (dims, values, attributes) in field.coordinates.items():
        if is_latitude(name, attributes) and values.dtype.kind in "iuf":
            if np.nanmax(np.abs(values)) > 90.001:
                raise InputError(f"{what}: the coordinate {name!r} is not a latitude in degrees.")
            return _spread(np.sqrt(np.cos(np.deg2rad(values, dtype="f8")).clip(0)), dims, field)
    raise _no_latitude(what)


def _no_latitude(what: str) -> InputError:
    return InputError(
        f"{what} are 'coslat', but it has no coordinate of latitudes. Give None for a view that "
        "has none, as in column_weights=('coslat', None)."
    )


def _spread(values: np.ndarray, dims: Any, field: Field) -> np.ndarray:
    import xarray

    return np.ravel(xarray.Variable(dims, values).set_dims(dict(field.sizes)).values)
