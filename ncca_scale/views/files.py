"""Telling a file's format from its content, and opening it."""

from dataclasses import replace

from ncca_scale.errors import InputError, MissingInputError
from ncca_scale.runtime import storage
from ncca_scale.views.formats.npy import npy_table
from ncca_scale.views.locations import Location, is_folder
from ncca_scale.views.staging import Context
from ncca_scale.views.table import Table, reading

_TEXT = tuple(
    f".{kind}{packed}" for kind in ("csv", "tsv") for packed in ("", ".gz", ".bz2", ".xz")
)
SUFFIXES = (
    *(".zarr", ".zip", ".npy", ".npz", ".h5", ".hdf5", ".h5ad", ".mat", ".parquet", ".pq"),
    *_TEXT,
)


def open_path(path: storage.PathLike, context: Context) -> Table:
    location = Location.parse(path)
    context = replace(context, name=f"{context.name} ({location.label})")
    with reading(context.name):
        if not storage.exists(location.url):
            raise MissingInputError(f"{context.name} does not exist. Check the path.")
        if not is_folder(location.url):
            return npy_table(location.url, context.name)
        from ncca_scale.views.formats.zarr_store import ZarrNode, zarr_table

        node = ZarrNode(location.url, location.member or "")
        with node.open() as opened:
            if not hasattr(opened, "shape"):
                raise InputError(f"{context.name} is a group. Name one of {sorted(opened)}.")
        return zarr_table(node, context.name, context.warn)
