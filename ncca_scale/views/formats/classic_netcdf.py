"""NetCDF before version 4, which is not HDF5, through Unidata's library."""

import math
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from ncca_scale.errors import require
from ncca_scale.views.base import View
from ncca_scale.views.conventions import with_default_fill
from ncca_scale.views.table import PIECE_BYTES

_LIBRARY = threading.RLock()  # It is not safe to call from two threads.


class _Group(dict):
    attrs: dict[str, Any]


@dataclass(frozen=True)
class ClassicNode:
    """``url`` has to be local before anything is read."""

    url: str
    path: str = ""

    @property
    def name(self) -> str:
        return self.path

    def at(self, member: str) -> "ClassicNode":
        return replace(self, path=member or self.path)

    def parent(self) -> "ClassicNode | None":
        return replace(self, path="") if self.path else None

    @contextmanager
    def open(self) -> Iterator[Any]:
        with self._dataset() as dataset:
            group = _Group(
                (key, SimpleNamespace(attrs=vars(item), shape=item.shape, dtype=item.dtype))
                for key, item in dataset.variables.items()
            )
            group.attrs = vars(dataset)
        yield group[self.path] if self.path else group

    def values(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        with self._dataset() as dataset:
            return np.asarray(dataset[self.path][start:stop])

    def view(self, name: str, warn: Callable[[str], None]) -> View:
        with self.open() as array:
            return View.of(name, array.shape, array.dtype, self.values, read_overhead=PIECE_BYTES)

    def dimensions(self) -> tuple[str, ...]:
        with self._dataset() as dataset:
            return tuple(dataset[self.path].dimensions) if self.path else ()

    def attributes(self) -> dict[str, Any]:
        with self.open() as array:
            return with_default_fill(array.attrs, array.dtype)

    @contextmanager
    def _dataset(self) -> Iterator[Any]:
        netcdf = require("netCDF4", "netcdf", "Reading classic NetCDF")
        with _LIBRARY, netcdf.Dataset(self.url) as dataset:
            # The library reads zeros past the end of a file.
            if os.path.getsize(self.url) < _least_size(dataset):
                raise EOFError("the file ends early")
            dataset.set_auto_maskandscale(False)
            dataset.set_auto_chartostring(False)
            yield dataset


def _least_size(dataset: Any) -> int:
    """Return the bytes of the values and of the header, which the specification lays out."""

    def padded(value: Any) -> int:
        size = len(value) if isinstance(value, str | bytes) else np.asarray(value).nbytes
        return 4 + size + -size % 4

    def attributes(item: Any) -> int:
        return 8 + sum(padded(key) + 4 + padded(value) for key, value in vars(item).items())

    size = 24 + sum(padded(name) + 4 for name in dataset.dimensions) + attributes(dataset)
    for name, array in dataset.variables.items():
        size += padded(name) + 4 * array.ndim + attributes(array) + 16
        size += math.prod(array.shape) * array.dtype.itemsize
    return size
