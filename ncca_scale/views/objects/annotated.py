"""Arrays that come with names for their rows and columns: xarray, AnnData and MuData."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ncca_scale.errors import InputError
from ncca_scale.views.base import Dimension, RowIds
from ncca_scale.views.checks import listed
from ncca_scale.views.columns import explicit_names
from ncca_scale.views.context import Context, Labels
from ncca_scale.views.conventions import PACKING, REFERENCES, coordinate_ids, seconds_in
from ncca_scale.views.dimensions import sample_axis
from ncca_scale.views.fields import Field
from ncca_scale.views.grids import Coordinate, dimension, is_degrees
from ncca_scale.views.objects.arrays import MemoryIds, is_instance
from ncca_scale.views.objects.frames import series_labels
from ncca_scale.views.staging import as_ids, pack


@dataclass(frozen=True, eq=False)
class AnnDataPart:
    """One matrix of an AnnData, named as in a file: ``X``, ``layers/counts``, ``obsm/X_pca``."""

    adata: Any
    member: str = "X"


class Annotated(NamedTuple):
    matrix: Any
    ids: RowIds | None
    columns: tuple[str, ...] | None
    dims: tuple[Dimension, ...] = ()
    fields: tuple[Field, ...] = ()


def is_annotated(source: Any) -> bool:
    return (
        isinstance(source, AnnDataPart)
        or is_instance(source, "anndata", "AnnData")
        or is_instance(source, "mudata", "MuData")
        or is_xarray(source)
    )


def is_xarray(source: Any) -> bool:
    return is_instance(source, "xarray", "DataArray", "Dataset")


def variables_of(source: Any, context: Context) -> list[Any]:
    """Return a Dataset's variables along the samples, with the samples first; else the source."""
    if not is_instance(source, "xarray", "Dataset"):
        return [source]
    described = {
        name
        for each in source.variables.values()
        for key in REFERENCES
        for name in str({**each.encoding, **each.attrs}.get(key, "")).split()
    }
    aside = *(context.options.ignore_columns or ()), context.options.id_column
    ignored = [name for name in source if name in aside]
    context.ignored.update(ignored)
    source = source.set_coords(ignored)
    found = [each for name, each in source.items() if name not in described and each.ndim]
    if not found:
        raise InputError(f"{context.name} is a Dataset that has no variable with dimensions.")
    widest = max(found, key=lambda each: each.ndim)
    along = widest.dims[sample_axis(widest.dims, context)]
    if static := [each.name for each in found if along not in each.dims]:
        context.warn(f"{context.name}: left out {listed(static)}, which lack {along!r}.")
    return [each.transpose(along, ...) for each in found if along in each.dims]


def with_owner(source: Any, name: str) -> Any:
    """Return the matrix of a sliced AnnData as a part of it, and anything else as it is."""
    if is_instance(source, "anndata", "Raw"):
        raise InputError(f"{name} is the raw of an AnnData. Pass adata.raw.to_adata().")
    reference = getattr(source, "__dict__", {}).get("_view_args")
    if reference is None or is_instance(source, "pandas", "DataFrame"):
        return source
    part = AnnDataPart(
        reference.parent, "/".join([reference.attrname, *filter(None, reference.keys)])
    )
    if reference.attrname == "layers" and part.member == "layers":  # Where anndata 0.13 keeps X.
        part = AnnDataPart(reference.parent)
    # A slice of the matrix inherits the reference, though its rows are others.
    whole = _matrix(part.adata, part.member)
    if type(whole) is not type(source) or whole.shape != source.shape:
        return source
    if is_instance(source, "dask.array", "Array"):
        return part if whole.name == source.name else source
    pairs = zip(pack(whole).values(), pack(source).values(), strict=True)
    return part if all(np.array_equal(a, b, a.dtype.kind == "f") for a, b in pairs) else source


def _matrix(adata: Any, member: str) -> Any:
    group, _, key = member.partition("/")
    if member in ("X", "raw/X"):
        return getattr(adata if member == "X" else adata.raw, "X", None)
    return getattr(adata, group).get(key) if group in ("layers", "obsm") else None


def take_apart(source: Any, context: Context) -> Annotated:
    if is_xarray(source):
        return _from_xarray(source, context)
    part = source if isinstance(source, AnnDataPart) else AnnDataPart(source)
    adata, member = part.adata, part.member
    if is_instance(adata, "mudata", "MuData") and not member.startswith("obsm/"):
        modality, _, inside = member.removeprefix("mod/").partition("/")
        if modality in adata.mod:
            adata, member = adata.mod[modality], inside or "X"
        elif len(adata.mod) == 1:
            (adata,) = adata.mod.values()
        else:
            raise InputError(
                f"{context.name} is a MuData. Pass one of its modalities, as mdata[NAME]: "
                f"{listed(list(adata.mod), 30)}."
            )
    group, matrix = member.partition("/")[0], _matrix(adata, member)
    if matrix is None:
        choices = ["X"] * (adata.X is not None) + ["raw/X"] * (adata.raw is not None)
        choices += [f"{g}/{k}" for g in ("layers", "obsm") for k in getattr(adata, g) if k]
        raise InputError(f"{context.name} has no matrix {member!r}. It has {listed(choices, 30)}.")
    columns = None
    if group != "obsm":
        names = (adata.raw if group == "raw" else adata).var_names
        columns = explicit_names(as_ids(names, context.name).tolist())
    return Annotated(matrix, MemoryIds(_obs_ids(adata, context), context.name), columns)


def annotated_labels(source: Any, context: Context) -> Labels:
    """Return columns of ``obs``, or coordinates along the samples."""
    if is_xarray(source):
        if context.labels and is_instance(source, "xarray", "Dataset"):
            source = source.set_coords([name for name in context.labels if name in source])
            source = variables_of(source, replace(context, warn=lambda doubt: None))[0]
        array = samples_first(source, context)
        found = _from_xarray(array, context).ids
        ids = found.read(0, len(array)) if found else None
        if not context.labels:
            return {str(array.name): array.values}, ids
        along = {key: c.to_series() for key, c in array.coords.items() if c.dims == array.dims[:1]}
    else:
        adata = source.adata if isinstance(source, AnnDataPart) else source
        along, ids = adata.obs, as_ids(_obs_ids(adata, context), context.name)
    if not context.labels or not all(name in along for name in context.labels):
        raise InputError(
            f"{context.name} has no column {listed(context.labels) or 'by default'}. It has "
            f"{listed(list(along), 20) or 'none'}."
        )
    return {name: series_labels(along[name]) for name in context.labels}, ids


def _obs_ids(adata: Any, context: Context) -> Any:
    requested = context.options.id_column
    return adata.obs[requested].array if requested in adata.obs else adata.obs_names


def samples_first(array: Any, context: Context) -> Any:
    if is_instance(array, "xarray", "Dataset"):
        if len(array.data_vars) != 1:
            raise InputError(
                f"{context.name} is a Dataset. Pass one of its variables: "
                f"{listed(list(array.data_vars), 30)}."
            )
        (array,) = array.data_vars.values()
    axis = sample_axis(array.dims, context)
    return array.transpose(array.dims[axis], ...) if axis else array


def _coordinate(variable: Any, name: str) -> RowIds:
    if variable.dtype.kind not in "iuf":
        return MemoryIds(variable.to_index(), name)
    return RowIds(partial(_stored_ids, variable, name), seconds_in(variable.attrs))


def _stored_ids(variable: Any, name: str, start: int, stop: int) -> np.ndarray:
    return coordinate_ids(variable[start:stop].values, variable.attrs, name)


def _from_xarray(array: Any, context: Context) -> Annotated:
    array = samples_first(array, context)
    name = array.name
    if any(key in array.attrs for key in PACKING):  # It was opened without decoding.
        import xarray

        array = xarray.decode_cf(array.to_dataset(name="_"), decode_timedelta=False)["_"]
    ids = columns = None
    for key in (context.options.id_column, *array.dims[:1]):
        if ids is None and key in array.coords and array[key].dims == array.dims[:1]:
            ids = _coordinate(array[key].variable, context.name)
    if array.ndim == 2 and array.dims[1] in array.coords:
        names = array[array.dims[1]].values.tolist()
        columns = tuple(names) if all(isinstance(name, str) for name in names) else None
    grid = array.dims[1:]
    coordinates = {
        str(key): Coordinate(each.dims, each.values, each.attrs)
        for key, each in array.coords.items()
        if key in grid or (is_degrees(str(key)) and each.dims and {*each.dims} <= {*grid})
    }
    dims = tuple(dimension(str(key), size, coordinates) for key, size in array.sizes.items())
    if calendar := dims and getattr(array.indexes.get(array.dims[0]), "calendar", None):
        dims = (replace(dims[0], calendar=calendar), *dims[1:])
    coordinates |= {
        str(key): Coordinate(each.dims, each.values, each.attrs)
        for key, each in array.coords.items()
        if each.dims and {*each.dims} <= {*grid}
    }
    field = Field.of(name, {dim.name: dim.size for dim in dims[1:]}, coordinates, array.attrs)
    # A variable that is still in its file is read slice by slice; `data` would load it whole.
    in_file = array.chunks is None and not getattr(array.variable, "_in_memory", True)
    return Annotated(array.variable if in_file else array.data, ids, columns, dims, (field,))
