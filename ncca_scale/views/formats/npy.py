"""NumPy's .npy files, read by byte range: mapped pages would count against a worker's memory."""

import math
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from ncca_scale import storage
from ncca_scale.errors import InputError
from ncca_scale.views.base import View
from ncca_scale.views.checks import pickle_refused
from ncca_scale.views.context import Context, Labels
from ncca_scale.views.formats.members import check_no_member
from ncca_scale.views.locations import Location, open_file
from ncca_scale.views.table import PIECE_BYTES


@dataclass(frozen=True)
class Header:
    shape: tuple[int, ...]
    fortran: bool
    dtype: np.dtype

    @property
    def n_bytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


def read_header(file: IO[bytes], name: str, objects: bool = False) -> Header:
    """Parse the header, and leave ``file`` at the first value. Refuse ``objects`` by default."""
    npy = np.lib.format
    first_version = npy.read_magic(file) == (1, 0)
    header = Header(
        *(npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0)(file)
    )
    if header.dtype.hasobject and not objects:
        raise pickle_refused(name)
    return header


def load_array(file: IO[bytes], name: str) -> np.ndarray:
    read_header(file, name)
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def read_view(location: Location, context: Context) -> View:
    check_no_member(context.name, location.member)
    return npy_view(location.url, context.name)


def open_labels(location: Location, context: Context) -> Labels:
    check_no_member(context.name, location.member)
    with open_file(location.url) as file:
        return {context.name: load_array(file, context.name)}, None


def npy_view(url: str, name: str, offset: int = 0) -> View:
    """Open the array that starts ``offset`` bytes into a file."""
    with open_file(url) as file:
        file.seek(offset)
        header = read_header(file, name)
        return raw_view(url, name, file.tell(), header)


def raw_view(url: str, name: str, start: int, header: Header) -> View:
    """Open plain values that start ``start`` bytes into a file."""
    with open_file(url) as file:
        if file.seek(0, 2) < start + header.n_bytes:
            raise InputError(
                f"{name} is cut short: its header promises shape {header.shape}. "
                "Copy or write it again."
            )
    overhead = 0 if storage.is_local(url) and not header.fortran else 2 * PIECE_BYTES
    reader = _NpyRows(url, start, header)
    return View.of(name, header.shape, header.dtype, reader, read_overhead=overhead)


@dataclass(frozen=True)
class _NpyRows:
    url: str
    offset: int
    header: Header

    def __call__(self, start: int, stop: int) -> np.ndarray:
        (n_rows, *rest), dtype = self.header.shape, self.header.dtype
        width = math.prod(rest)
        rows = np.empty((stop - start, width), dtype)
        with open_file(self.url) as file:
            if not self.header.fortran:
                self._fill(file, rows, start * width)
            else:
                stored_order = np.arange(width).reshape(rest).ravel(order="F")
                step = max(1, PIECE_BYTES // (len(rows) * dtype.itemsize))
                for first in range(0, width, step):
                    columns = np.empty((min(step, width - first), len(rows)), dtype)
                    for position, column in enumerate(columns, first):
                        self._fill(file, column, position * n_rows + start)
                    rows[:, stored_order[first : first + step]] = columns.T
        return rows if dtype.isnative else rows.byteswap(inplace=True).view(dtype.newbyteorder())

    def _fill(self, file: Any, target: np.ndarray, first_value: int) -> None:
        raw = target.reshape(-1).view(np.uint8)
        position = self.offset + first_value * target.itemsize
        for done in range(0, len(raw), PIECE_BYTES):
            part = raw[done : done + PIECE_BYTES]
            if storage.is_local(self.url):
                file.seek(position + done)
                count = file.readinto(part.data)
            else:  # A buffered remote file would read megabytes ahead of every column.
                data = storage.read_bytes(self.url, position + done, position + done + len(part))
                count = len(data)
                part[:count] = np.frombuffer(data, np.uint8)
            if count < len(part):
                raise EOFError("the file ends early")
