"""Telling a file's format from its content, and opening it."""

import importlib
import posixpath
import zipfile
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ncca_scale import storage
from ncca_scale.errors import InputError
from ncca_scale.views.base import View
from ncca_scale.views.checks import NoRowsError, is_pickle, listed, pickle_refused
from ncca_scale.views.context import Context, Labels
from ncca_scale.views.formats import folders
from ncca_scale.views.formats.classic_netcdf import ClassicNode
from ncca_scale.views.formats.foreign import refuse_foreign
from ncca_scale.views.formats.hdf5 import Hdf5Node
from ncca_scale.views.formats.hierarchy import tree_dimensions, tree_labels, tree_paths, tree_view
from ncca_scale.views.formats.nodes import Node
from ncca_scale.views.formats.text_lines import first_bytes
from ncca_scale.views.locations import ZARR_MARKS, Location, is_folder, is_web, is_zarr, open_file
from ncca_scale.views.options import DETECT, ReadOptions
from ncca_scale.views.parts import open_parts
from ncca_scale.views.staging import local_copy, staged_copy
from ncca_scale.views.table import reading

_HDF5_OFFSETS = (0, 512, 1024, 2048)
_MAGIC = {
    b"\x93NUMPY": "npy",
    b"PAR1": "parquet",
    b"MATLAB 5.0": "matlab",
    b"MATLAB 7.3": "matlab",
    b"ARROW1": "arrow_ipc",
    b"FEA1": "arrow_ipc",
    b"\xff\xff\xff\xff": "arrow_ipc",
}
_WITH_COLUMNS = ("text", "workbook", "json_lines", "parquet", "arrow_ipc", "delta")

Found = str | Node | list[str]  # The name of a format's module, a tree of arrays, or parts.


def open_path(path: storage.PathLike, context: Context) -> View:
    return _visit(Location.parse(path), context, _view)  # type: ignore[no-any-return]


def path_labels(path: storage.PathLike, context: Context) -> Labels:
    return _visit(Location.parse(path), context, _labels)  # type: ignore[no-any-return]


def path_dimensions(path: storage.PathLike, context: Context) -> tuple[str, ...]:
    location = Location.parse(path)
    with reading(context.name):
        found = _identify(location, replace(context, warn=lambda doubt: None))
        if isinstance(found, list):
            found = _identify(Location(found[0]), context)
        remote = isinstance(found, ClassicNode) and not storage.is_local(found.url)
        if isinstance(found, str | list) or remote:
            return ()
        return tree_dimensions(found, location.member, context)


def arrays_read(path: storage.PathLike, options: ReadOptions = DETECT) -> list[str]:
    """Return the paths, inside a zarr group, of the matrix that would be read and of its ids."""
    location = Location.parse(path)
    context = Context(location.label, options, str, lambda doubt: None)
    with reading(context.name):
        return tree_paths(_zarr(location.url), location.member, context)


def _visit(location: Location, context: Context, read: Callable[..., Any]) -> Any:
    if not context.labels:  # Otherwise it has the name of a view already.
        context = replace(context, name=f"{context.name} ({location.label})")
    with reading(context.name):
        location.check_exists(context.name)
        if is_web(location.url) and not is_zarr(location.url) and not _is_seekable(location.url):
            return _from_local_copy(location, context, read)
        found = _identify(location, context)
        if isinstance(found, ClassicNode) and not storage.is_local(found.url):
            return _from_local_copy(location, context, read)
        return read(found, location, context)


def _from_local_copy(location: Location, context: Context, read: Callable[..., Any]) -> Any:
    fs, path = storage.filesystem(location.url)
    name, streamed = posixpath.basename(path.partition("?")[0]), {"block_size": 0}
    with (
        fs.open(path, "rb", **(streamed if is_web(location.url) else {})) as file,
        local_copy(file, name) as copy,
    ):
        own = replace(location, url=copy)
        result = read(_identify(own, context), own, context)
        return staged_copy(result, context) if read is _view else result


def _view(found: Found, location: Location, context: Context) -> View:
    if isinstance(found, list):
        parts = [Location(url, location.member) for url in found]
        return open_parts(parts, partial(_visit, read=_view), context)[0]
    if isinstance(found, str):
        return _module(found).read_view(location, context)  # type: ignore[no-any-return]
    return tree_view(found, location.member, context)


def _labels(found: Found, location: Location, context: Context) -> Labels:
    if isinstance(found, list):
        parts = []
        for url in found:
            try:
                parts.append(_visit(Location(url, location.member), context, _labels))
            except NoRowsError:
                continue
        if len({len(columns) for columns, _ in parts}) != 1:
            raise InputError(f"The parts of {context.name} do not all have the same columns.")
        by_column = zip(*(columns.values() for columns, _ in parts), strict=True)
        ids = [ids for _, ids in parts]
        named = all(each is not None for each in ids) and len({each[0] for each in ids}) == len(ids)
        joined = dict(zip(parts[0][0], map(np.concatenate, by_column), strict=True))
        return joined, np.concatenate(ids) if named else None
    if not isinstance(found, str):
        return tree_labels(found, location.member, context)
    module = _module(found)
    if not hasattr(module, "open_labels") or (context.labels and found not in _WITH_COLUMNS):
        raise InputError(f"{context.name} has no columns of labels.")
    return module.open_labels(location, context)  # type: ignore[no-any-return]


def _module(name: str) -> Any:
    return importlib.import_module(f"{__package__}.{name}")


def _zarr(url: str, path: str = "", zipped: bool = False) -> Node:
    return _module("zarr_store").ZarrNode(url, path, zipped)  # type: ignore[no-any-return]


def _is_seekable(url: str) -> bool:
    """Whether its server sends parts of a file."""
    fs, path = storage.filesystem(url)
    try:
        with fs.open(path, "rb", cache_type="none") as file:
            file.seek(1)
            file.read(1)
    except ValueError:
        return False
    return True


def _identify(location: Location, context: Context) -> Found:
    url, name = location.url, context.name
    if not location.matches() and not is_folder(url):
        return _identify_file(url, name)
    if is_zarr(url):
        return _zarr(url)
    if layout := folders.layout_of(url, name):
        return layout
    parts = folders.parts_of(location, name, context.warn)
    return "parquet" if folders.is_parquet(parts[0]) else parts


def _identify_file(url: str, name: str) -> str | Node:
    with open_file(url) as file:
        head = file.read(4096)
    if not head:
        # A writer of text leaves such a part when it has no rows; any other writer has failed.
        kind = InputError if folders.ending_of(url) in folders.BINARY else NoRowsError
        raise kind(f"{name} is empty: the file has no bytes.")
    for magic, module in _MAGIC.items():
        if head.startswith(magic):
            return module
    if any(head.startswith(b"\x89HDF", offset) for offset in _HDF5_OFFSETS):
        return Hdf5Node(url)
    if head.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05")):
        return ClassicNode(url)
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _identify_archive(url, name)
    if head[4:9] == b"\0\0\0\0{":
        return "safetensors"
    ending = folders.ending_of(url)
    if ending == ".mat" and b"\0" in head[:4]:
        return "matlab"  # Version 4 has no mark.
    inside = first_bytes(url)
    if inside[:14].lower() == b"%%matrixmarket":
        return "matrix_market"
    refuse_foreign(name, inside, ending)
    if ending in folders.BINARY and not is_pickle(head):
        if inside != head:
            raise InputError(f"{name} is a compressed {ending} file. Unpack it first.")
        raise ValueError(f"it does not begin as a {ending} file does")
    return "json_lines" if folders.is_json(inside, ending) else "text"


def _identify_archive(url: str, name: str) -> str | Node:
    with open_file(url) as file, zipfile.ZipFile(file) as archive:
        entries = [entry for entry in archive.namelist() if not entry.startswith("__MACOSX/")]
    roots = [posixpath.dirname(e) for e in entries if posixpath.basename(e) in ZARR_MARKS]
    if roots:
        # Zipping the store's folder, rather than its content, puts the root one level down.
        root = posixpath.commonpath(roots)
        if root in roots:
            return _zarr(url, root, zipped=True)
    elif any(entry.endswith(".npy") for entry in entries):
        return "npz"
    if any(entry.endswith((".pkl", ".pickle")) for entry in entries):
        raise pickle_refused(name)
    if any(entry.startswith("xl/workbook") and entry.endswith(".xml") for entry in entries):
        return "workbook"
    if {"[Content_Types].xml", "mimetype"} & set(entries):
        raise InputError(
            f"{name} is an office document, such as an .ods or .xlsb workbook, which ncca-scale "
            "does not read. Save the sheet as CSV or .xlsx."
        )
    raise InputError(
        f"{name} is a zip archive, but not one zarr store or a .npz. Unpack it and name a file "
        f"inside. It holds {listed(entries) or 'nothing'}."
    )
