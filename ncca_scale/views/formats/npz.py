"""NumPy's .npz archives, and the sparse matrices that SciPy saves in them."""

import struct
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ncca_scale import storage
from ncca_scale.partition import Partition
from ncca_scale.views.base import View
from ncca_scale.views.checks import check_whole
from ncca_scale.views.context import Context, Labels
from ncca_scale.views.formats.compressed_sparse import Parts, sparse_view
from ncca_scale.views.formats.members import check_no_member, choose
from ncca_scale.views.formats.npy import load_array, npy_view, read_header
from ncca_scale.views.locations import Location, open_file
from ncca_scale.views.objects.arrays import array_view
from ncca_scale.views.reshaping import ENTRIES_AT_ONCE, sparse_from_entries
from ncca_scale.views.staging import local_copy, staged_copy

_ENTRY_HEADER = struct.Struct("<26xHH")  # It ends with the lengths of the two fields that follow.


def read_view(location: Location, context: Context) -> View:
    with _open(location) as archive:
        member = partial(_member_view, archive, url=location.url, context=context)
        if not {"format.npy", "shape.npy", "data.npy"} <= set(archive.namelist()):
            return member(_choose(archive, location, context.name))
        check_no_member(context.name, location.member)
        layout, shape = (_load(archive, key, context.name) for key in ("format", "shape"))
        if layout.astype(str).item() in ("csr", "csc") and len(shape) == 2:
            parts = Parts(member("data"), member("indices"), member("indptr"))
            return sparse_view(parts, shape.tolist(), layout.astype(str).item() == "csr", context)
        if "row.npy" in archive.namelist() and len(shape) == 2:
            data = member("data")
            places = member("row"), member("col")
            spans = Partition.of_size(data.n_rows, ENTRIES_AT_ONCE)
            entries: Any = (tuple(v.raw(*span).ravel() for v in (*places, data)) for span in spans)
            return sparse_from_entries(entries, shape.tolist(), data.n_rows, context)
        size = sum(entry.file_size for entry in archive.infolist()) + 8 * int(shape[0])
        check_whole(context.name, size, "Save it in CSR form, with tocsr().")
    import scipy.sparse

    with open_file(location.url) as file:
        return array_view(scipy.sparse.load_npz(file), context.name)


def open_labels(location: Location, context: Context) -> Labels:
    with _open(location) as archive:
        requested = (
            location.member.split(",") if location.member and context.several else [location.member]
        )
        keys = [_choose(archive, replace(location, member=key), context.name) for key in requested]
        return {key: _load(archive, key, context.name) for key in keys}, None


@contextmanager
def _open(location: Location) -> Iterator[zipfile.ZipFile]:
    with open_file(location.url) as file, zipfile.ZipFile(file) as archive:
        yield archive


def _choose(archive: zipfile.ZipFile, location: Location, name: str) -> str:
    shapes = {}
    for entry in archive.namelist():
        if entry.endswith(".npy"):
            with archive.open(entry) as file:
                shapes[entry.removesuffix(".npy")] = read_header(file, name, objects=True).shape
    return choose(name, location.member, shapes)


def _load(archive: zipfile.ZipFile, key: str, name: str) -> np.ndarray:
    with archive.open(f"{key}.npy") as file:
        return load_array(file, name)


def _member_view(archive: zipfile.ZipFile, key: str, url: str, context: Context) -> View:
    entry = archive.getinfo(f"{key}.npy")
    with archive.open(entry) as file:
        read_header(file, context.name)
        file.seek(0)
        if entry.compress_type != zipfile.ZIP_STORED:
            with local_copy(file, "array.npy") as path:
                return staged_copy(npy_view(path, context.name), context)
    start = entry.header_offset + _ENTRY_HEADER.size
    lengths = _ENTRY_HEADER.unpack(storage.read_bytes(url, entry.header_offset, start))
    return npy_view(url, context.name, start + sum(lengths))
