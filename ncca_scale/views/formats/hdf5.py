"""HDF5 datasets. Each read opens the file afresh, so that a view pickles and holds no lock."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from ncca_scale import storage
from ncca_scale.errors import InputError, require
from ncca_scale.views.base import View
from ncca_scale.views.checks import report_absent
from ncca_scale.views.conventions import ATTRIBUTES, with_default_fill
from ncca_scale.views.locations import open_file
from ncca_scale.views.table import PIECE_BYTES, band_rows


@dataclass(frozen=True)
class Hdf5Node:
    """A dataset or group. MATLAB's datasets are ``transposed``: their last axis is the rows."""

    url: str
    path: str = ""
    transposed: bool = False

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]

    def at(self, member: str) -> "Hdf5Node":
        return replace(self, path=f"{self.path}/{member}".strip("/"))

    def parent(self) -> "Hdf5Node | None":
        return replace(self, path=self.path.rpartition("/")[0]) if self.path else None

    def dimensions(self) -> tuple[str, ...]:
        """NetCDF-4 stores them as HDF5's dimension scales."""
        with self.open() as dataset:
            if hasattr(dataset, "keys") or not dataset.shape:
                return ()
            if dataset.is_scale:
                names = [dataset.name, *[""] * (dataset.ndim - 1)]
            else:
                names = [axis[0].name for axis in dataset.dims if len(axis)]
            return tuple(name.rpartition("/")[2] for name in names) * (len(names) == dataset.ndim)

    def attributes(self) -> dict[str, Any]:
        with self.open() as dataset:
            found = {key: dataset.attrs[key] for key in ATTRIBUTES if key in dataset.attrs}
            netcdf = "DIMENSION_LIST" in dataset.attrs
            return with_default_fill(found, dataset.dtype) if netcdf else found

    @contextmanager
    def open(self) -> Iterator[Any]:
        h5py = require("h5py", "hdf5", "Reading HDF5, NetCDF-4, .h5ad or MATLAB v7.3")
        _register_filters()
        with ExitStack() as held:
            source = self.url
            if not storage.is_local(self.url):
                source = held.enter_context(open_file(self.url))  # type: ignore[assignment]
            yield held.enter_context(h5py.File(source, "r"))[self.path or "/"]

    def values(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        """Read rows of any kind, text included."""
        with self.open() as dataset:
            return dataset[..., start:stop].T if self.transposed else dataset[start:stop]

    def view(self, name: str, warn: Callable[[str], None]) -> View:
        order = slice(None, None, -1 if self.transposed else 1)
        with self.open() as dataset:
            table = View.of(name, (dataset.shape or ())[order], dataset.dtype, self.values)
            _survey(dataset, name, warn)
            chunks = dataset.chunks
        copies = 2 * PIECE_BYTES if self.transposed or not storage.is_local(self.url) else 0
        if chunks is None:
            return replace(table, read_overhead=copies)
        itemsize = table.dtype.itemsize
        return replace(
            table,
            chunk_rows=band_rows(min(chunks[order][0], table.n_rows), table.n_columns * itemsize),
            read_overhead=copies + PIECE_BYTES + 2 * math.prod(chunks) * itemsize,
        )


@cache
def _register_filters() -> None:
    with suppress(ImportError):
        import hdf5plugin  # noqa: F401


def _survey(dataset: Any, name: str, warn: Callable[[str], None]) -> None:
    import h5py

    pipeline = dataset.id.get_create_plist()
    for code, *_, label in map(pipeline.get_filter, range(pipeline.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            raise InputError(
                f"{name} is compressed by the HDF5 filter {code} {label.decode()[:40]!r}, which "
                "is not installed. Run pip install hdf5plugin, or save it with gzip."
            )
    if dataset.is_virtual or dataset.external:
        warn(f"{name} refers to other files. Any of them that is missing is read as a fill value.")
        return
    expected, stored = 1, int(dataset.id.get_storage_size() > 0)
    if dataset.chunks:
        sizes = zip(dataset.shape, dataset.chunks, strict=True)
        expected = math.prod(-(-size // chunk) for size, chunk in sizes)
        stored = dataset.id.get_num_chunks()
    if stored < expected:
        report_absent(name, expected - stored, expected, dataset.fillvalue, warn)
