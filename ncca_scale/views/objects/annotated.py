"""Arrays that come with names for their rows and columns: xarray and AnnData."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from ncca_scale.errors import InputError
from ncca_scale.views.checks import listed
from ncca_scale.views.columns import given_names
from ncca_scale.views.objects.arrays import MemoryIds, is_instance
from ncca_scale.views.staging import Context, as_ids


@dataclass(frozen=True, eq=False)
class AnnDataPart:
    """One matrix of an AnnData, named as in a file: ``X``, ``layers/counts``, ``obsm/X_pca``."""

    adata: Any
    member: str = "X"


class Annotated(NamedTuple):
    matrix: Any
    ids: MemoryIds | None
    columns: tuple[str, ...] | None


def is_annotated(source: Any) -> bool:
    return (
        isinstance(source, AnnDataPart)
        or is_instance(source, "anndata", "AnnData")
        or is_instance(source, "xarray", "DataArray", "Dataset")
    )


def take_apart(source: Any, context: Context) -> Annotated:
    if is_instance(source, "xarray", "DataArray", "Dataset"):
        return _from_xarray(source, context)
    part = source if isinstance(source, AnnDataPart) else AnnDataPart(source)
    adata, member = part.adata, part.member
    group, _, key = member.partition("/")
    matrix = None
    if member in ("X", "raw/X"):
        matrix = getattr(adata if member == "X" else adata.raw, "X", None)
    elif group in ("layers", "obsm"):
        matrix = getattr(adata, group).get(key)
    if matrix is None:
        choices = ["X"] * (adata.X is not None) + ["raw/X"] * (adata.raw is not None)
        choices += [f"{g}/{k}" for g in ("layers", "obsm") for k in getattr(adata, g) if k]
        raise InputError(f"{context.name} has no matrix {member!r}. It has {listed(choices, 30)}.")
    wanted = context.options.id_column
    ids = adata.obs[wanted].array if wanted in adata.obs else adata.obs_names
    columns = None
    if group != "obsm":
        names = (adata.raw if group == "raw" else adata).var_names
        columns = given_names(as_ids(names, context.name).tolist())
    return Annotated(matrix, MemoryIds(ids, context.name), columns)


def _from_xarray(array: Any, context: Context) -> Annotated:
    if is_instance(array, "xarray", "Dataset"):
        if len(array.data_vars) != 1:
            raise InputError(
                f"{context.name} is a Dataset. Pass one of its variables: "
                f"{listed(list(array.data_vars), 30)}."
            )
        (array,) = array.data_vars.values()
    ids = columns = None
    for key in (context.options.id_column, *array.dims[:1]):
        if ids is None and key in array.coords and array[key].dims == array.dims[:1]:
            ids = MemoryIds(array[key].variable.to_index(), context.name)
    if array.ndim == 2 and array.dims[1] in array.coords:
        names = array[array.dims[1]].values.tolist()
        columns = tuple(names) if all(isinstance(name, str) for name in names) else None
    # A variable that is still in its file is read slice by slice; `data` would load it whole.
    in_file = array.chunks is None and not getattr(array.variable, "_in_memory", True)
    return Annotated(array.variable if in_file else array.data, ids, columns)
