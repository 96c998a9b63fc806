"""What came in labelled goes out labelled."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ncca_scale import storage
from ncca_scale.embedding.driver import Driver
from ncca_scale.outputs import check_output, column_names, write_table
from ncca_scale.outputs.labelled import along, on_fields, renamed
from ncca_scale.outputs.netcdf import write_dataset
from ncca_scale.views import ReadOptions, is_instance
from ncca_scale.views.fields import Field
from ncca_scale.views.objects.annotated import is_xarray, samples_first, variables_of
from ncca_scale.views.sources import memory_context


def column_labels(driver: Driver) -> list[str]:
    """Return a name for each of a view's columns, and for each level of a category."""
    schema = driver.schema
    count = schema.width + len(schema.empty)
    return [*(schema.result_columns or (f"{driver.view}_{at}" for at in range(count)))]


def lagged_labels(driver: Driver) -> list[str]:
    """Like `column_labels`, once for each lag."""
    return [*(driver.schema.in_window(column_labels(driver)) or ())]


def is_gridded(driver: Driver) -> bool:
    """An array that only names its two dimensions is a plain table."""
    fields = driver.schema.fields
    return len(fields) > 1 or any(each.coordinates or len(each.sizes) > 1 for each in fields)


def fields_of(driver: Driver) -> list[Field]:
    """Return a view's fields, each with a name. A table is one, along its columns."""
    fields = driver.schema.fields or [along(driver.view, "column", column_labels(driver))]
    return [replace(each, name=each.name or driver.view) for each in fields]


def gets_labels(driver: Driver, source: Any) -> bool:
    """Models of earlier releases go on giving plain arrays."""
    return is_xarray(source) and "fields" in driver.model.info["views"][driver.view]


def by_sample(
    values: Any, fields: Sequence[Field], driver: Driver, source: Any, options: ReadOptions
) -> Any:
    """Return a row of ``values`` for each sample of ``source``, with the labels of those."""
    dimension = driver.schema.dims[0].name if driver.schema.dims else "sample"
    coordinates: Any = {}
    if is_xarray(source):
        context = replace(memory_context(driver.name, options, driver.schema.expected), warn=_quiet)
        array = samples_first(variables_of(source, context)[0], context)
        dimension = array.dims[0]
        if len(array) == len(values):
            others = [name for name, each in array.coords.items() if each.dims != (dimension,)]
            coordinates = array.coords.to_dataset().drop_vars(others).coords
    elif is_instance(source, "pandas", "DataFrame", "Series") and len(source) == len(values):
        dimension = source.index.name or dimension
        coordinates = {dimension: source.index.to_flat_index().rename(dimension)}
    return on_fields(values, fields, [dimension], {}).assign_coords(coordinates)


def by_column(driver: Driver, values: np.ndarray, name: str) -> Any:
    """Label a number, or one for each component, for each of the user's columns and lags."""
    if is_gridded(driver):
        return as_fields(driver, values, name)
    import pandas

    index = driver.schema.result_columns or range(len(values) // len(driver.schema.offsets))
    if driver.schema.window:
        index = pandas.MultiIndex.from_product([driver.schema.offsets, index], names=("lag", None))
    if values.ndim == 1:
        return pandas.Series(values, index, name=name)
    return pandas.DataFrame(values, index, column_names(values.shape[1]), copy=True)


def with_limits(driver: Driver, tables: Sequence[np.ndarray]) -> Any:
    """Like `by_column`, for loadings and their two limits."""
    names, endings = ("loading", "low", "high"), ("", "_low", "_high")
    if is_gridded(driver):
        import xarray

        return xarray.merge(map(partial(as_fields, driver), tables, names, endings))
    import pandas

    return pandas.concat(map(partial(by_column, driver), tables, names), axis=1, keys=names)


def as_fields(driver: Driver, values: np.ndarray, name: str, ending: str = "") -> Any:
    """Like `by_column`, always as xarray. Several variables keep their names, with ``ending``."""
    values, axes = np.array(values.T), dict[str, Any]()
    if values.ndim == 2:
        axes["component"] = np.arange(1, len(values) + 1)
    if driver.schema.window:
        axes["lag"] = driver.schema.offsets
    taken = {name for field in driver.schema.fields for name in field.sizes}
    axes = {f"ncca_{axis}" if axis in taken else axis: labels for axis, labels in axes.items()}
    values = values.reshape(*map(len, axes.values()), -1)
    return on_fields(values, renamed(fields_of(driver), name, ending), [*axes], axes)


def write_explanation(
    driver: Driver, loadings: np.ndarray, importance: np.ndarray | None, out: str, overwrite: bool
) -> None:
    """Write a table with a row for each column, or NetCDF on the view's grid."""
    url, origin = storage.locate(out), {"model": driver.model.info["id"], "view": driver.view}
    more = {} if importance is None else {"importance": importance}
    if url.lower().endswith(".nc"):
        import xarray

        parts = [as_fields(driver, values, name, f"_{name}") for name, values in more.items()]
        dataset = xarray.merge([as_fields(driver, loadings, "loading"), *parts])
        write_dataset(url, dataset, origin, partial(check_output, url, overwrite))
    else:
        names = ["column", *more, *column_names(loadings.shape[1])]
        columns = [np.array(lagged_labels(driver), object), *more.values(), *loadings.T.copy()]
        write_table(url, names, [columns], origin, overwrite)


def _quiet(doubt: str) -> None:
    """Opening the rows has raised it."""
