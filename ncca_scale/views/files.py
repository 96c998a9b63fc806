"""Telling a file's format from its content, and opening it."""

from dataclasses import replace

from ncca_scale.errors import InputError, MissingInputError, NCCAError
from ncca_scale.runtime import storage
from ncca_scale.views.formats.npy import npy_table
from ncca_scale.views.locations import Location, is_folder
from ncca_scale.views.staging import Context
from ncca_scale.views.table import Table, unreadable


def open_path(path: storage.PathLike, context: Context) -> Table:
    location = Location.parse(path)
    context = replace(context, name=f"{context.name} ({location.label})")
    try:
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
    except (NCCAError, MemoryError):
        raise
    except Exception as error:  # Each file format has exceptions of its own.
        raise unreadable(context.name, error) from error
