"""Telling a file's format from its content, and opening it."""

import importlib
import posixpath
import zipfile
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ncca_scale import storage
from ncca_scale.errors import InputError
from ncca_scale.views.base import View
from ncca_scale.views.checks import is_pickle, listed, pickle_refused
from ncca_scale.views.formats.hdf5 import Hdf5Node
from ncca_scale.views.formats.hierarchy import Node, tree_labels, tree_view
from ncca_scale.views.locations import Location, is_folder, open_file
from ncca_scale.views.staging import Context, Labels
from ncca_scale.views.table import reading

_BINARY = (".zarr", ".zip", ".npy", ".npz", ".h5", ".hdf5", ".h5ad", ".mat", ".parquet", ".pq")
_WORKBOOK = "is a spreadsheet workbook. Save the sheet as CSV."
_ZARR_MARKS = ("zarr.json", ".zarray", ".zgroup")
_HDF5_OFFSETS = (0, 512, 1024, 2048)
_MAGIC = {b"\x93NUMPY": "npy", b"PAR1": "parquet", b"MATLAB 5.0": "matlab", b"MATLAB 7.3": "matlab"}


def open_path(path: storage.PathLike, context: Context) -> View:
    return _open(path, context, tree_view, "read_view")  # type: ignore[no-any-return]


def path_labels(path: storage.PathLike, context: Context) -> Labels:
    return _open(path, context, tree_labels, "open_labels")  # type: ignore[no-any-return]


def _open(
    path: storage.PathLike, context: Context, from_tree: Callable[..., Any], entry: str
) -> Any:
    location = Location.parse(path)
    context = replace(context, name=f"{context.name} ({location.label})")
    with reading(context.name):
        location.check_exists(context.name)
        found = _identify(location, context.name)
        if not isinstance(found, str):
            return from_tree(found, location.member, context)
        module = importlib.import_module(f"ncca_scale.views.formats.{found}")
        return getattr(module, entry)(location, context)


def _identify(location: Location, name: str) -> str | Node:
    """Return the name of the format's module, or the root of a tree of arrays."""
    url = location.url
    if is_folder(url):
        return _identify_folder(url, name)
    with open_file(url) as file:
        head = file.read(4096)
    if not head:
        raise InputError(f"{name} is empty: the file has no bytes.")
    for magic, module in _MAGIC.items():
        if head.startswith(magic):
            return module
    if any(head.startswith(b"\x89HDF", offset) for offset in _HDF5_OFFSETS):
        return Hdf5Node(url)
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _identify_archive(url, name)
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} {_WORKBOOK}")
    if url.lower().endswith(".mat") and b"\0" in head[:4]:
        return "matlab"  # Version 4 has no mark.
    if url.lower().endswith(_BINARY) and not is_pickle(head):
        raise ValueError(f"it does not begin as a {posixpath.splitext(url)[1]} file does")
    return "text"


def _identify_folder(url: str, name: str) -> str | Node:
    if any(storage.exists(f"{url}/{mark}") for mark in _ZARR_MARKS):
        from ncca_scale.views.formats.zarr_store import ZarrNode

        return ZarrNode(url)
    from ncca_scale.views.formats.parquet import parquet_files

    names = storage.children(url)
    if not url.endswith(".zarr") and parquet_files(url):
        return "parquet"
    holds = f"It holds {listed(names, 10)}" if names else "It is empty"
    raise InputError(
        f"{name} is a folder with neither zarr metadata nor Parquet files. {holds}. "
        "Name a file inside it, or finish writing the store."
    )


def _identify_archive(url: str, name: str) -> str | Node:
    with open_file(url) as file, zipfile.ZipFile(file) as archive:
        entries = [entry for entry in archive.namelist() if not entry.startswith("__MACOSX/")]
    roots = [posixpath.dirname(e) for e in entries if posixpath.basename(e) in _ZARR_MARKS]
    if roots:
        from ncca_scale.views.formats.zarr_store import ZarrNode

        # Zipping the store's folder, rather than its content, puts the root one level down.
        root = posixpath.commonpath(roots)
        if root in roots:
            return ZarrNode(url, root, zipped=True)
    elif any(entry.endswith(".npy") for entry in entries):
        return "npz"
    if any(entry.endswith((".pkl", ".pickle")) for entry in entries):
        raise pickle_refused(name)
    if {"[Content_Types].xml", "mimetype"} & set(entries):
        raise InputError(f"{name} {_WORKBOOK}")
    raise InputError(
        f"{name} is a zip archive, but not one zarr store or a .npz. Unpack it and name a file "
        f"inside. It holds {listed(entries) or 'nothing'}."
    )
