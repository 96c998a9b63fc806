"""Results as xarray objects, on the dimensions and coordinates of the input."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ncca_scale.views.fields import Field
from ncca_scale.views.grids import Coordinate


def along(name: str, dimension: str, labels: Any) -> Field:
    """Return a field of one dimension."""
    coordinate = Coordinate((dimension,), np.asarray(labels), {})
    return Field(name, {dimension: len(labels)}, {dimension: coordinate}, {})


def components(count: int) -> Field:
    """They count from 1, as in a summary."""
    return along("embedding", "component", np.arange(1, count + 1))


def renamed(fields: Sequence[Field], lone: str, ending: str = "") -> list[Field]:
    """Return fields of values that are not in the input's units. A single one is ``lone``."""
    names = [lone] if len(fields) == 1 else [f"{field.name}{ending}" for field in fields]
    return [replace(f, name=name, attributes={}) for f, name in zip(fields, names, strict=True)]


def coordinates_of(field: Field) -> dict[str, Any]:
    return {name: (dims, values, dict(a)) for name, (dims, values, a) in field.coordinates.items()}


def on_fields(
    values: Any, fields: Sequence[Field], dims: Sequence[str], coordinates: Mapping[str, Any]
) -> Any:
    """Return a DataArray, or a Dataset of several fields. Their cells are the last axis.

    ``dims`` name the axes before it. ``values`` may be a dask array.
    """
    import xarray

    arrays, start = [], 0
    for field in fields:
        cells = values[..., start : start + field.size]
        cells = cells.reshape(*values.shape[:-1], *field.sizes.values())
        labels = {**coordinates, **coordinates_of(field)}
        arrays.append(xarray.DataArray(cells, labels, (*dims, *field.sizes), "_", field.attributes))
        arrays[-1].name, start = field.name, start + field.size
    return arrays[0] if len(arrays) == 1 else xarray.Dataset({each.name: each for each in arrays})
