"""Arrays and sparse matrices in this process's memory, wrapped without a copy."""

import sys
from functools import partial
from typing import Any

import numpy as np

from ncca_scale.errors import InputError
from ncca_scale.views.base import RowIds, Rows, View
from ncca_scale.views.checks import NotNumberError, cell, real_dtype
from ncca_scale.views.staging import as_ids
from ncca_scale.views.table import as_csr


def is_instance(source: Any, module: str, *classes: str) -> bool:
    """Test for a library's classes without importing it: if it is not loaded, it made nothing."""
    loaded = sys.modules.get(module)
    return loaded is not None and any(
        isinstance(source, getattr(loaded, name, ())) for name in classes
    )


def is_sparse(source: Any) -> bool:
    return is_instance(source, "scipy.sparse", "sparray", "spmatrix")


class MemoryIds(RowIds):
    def __init__(self, values: Any, name: str = "the input") -> None:
        seconds = None
        if getattr(getattr(values, "dtype", None), "kind", "") == "m":
            values, seconds = np.asarray(values) / np.timedelta64(1, "s"), 1.0
        super().__init__(partial(_ids, values, name), seconds)


def array_view(source: Any, name: str, **details: Any) -> View:
    """Wrap an array, anything that NumPy makes one of, or a SciPy sparse matrix."""
    if is_sparse(source):
        return _sparse_view(source, name, **details)
    array = numbers(source, name)
    if is_instance(source, "numpy.ma", "MaskedArray") and source.ndim and np.ma.is_masked(source):
        row, column = divmod(int(source.mask.argmax()), source.size // len(source))
        details["gaps"] = {column: f"{name} has a masked value at {cell(row, column)}."}
    return View.of(name, array.shape, array.dtype, partial(_rows, array), portable=False, **details)


def numbers(source: Any, name: str) -> np.ndarray:
    """Return ``source`` as a plain array, with Python numbers made float64."""
    if source is None:
        raise InputError(f"{name} is None. Pass an array, a data frame or a path.")
    if is_instance(source, "numpy.ma", "MaskedArray") and np.ma.is_masked(source):
        if source.dtype.kind in "biu":
            source = source.astype(np.float64)
        source = source.filled(np.nan)
    try:
        array = np.asarray(source)
    except ValueError as error:
        raise InputError(f"{name} is not a table: its rows differ in length.") from error
    if array.dtype != object:
        return array
    if array.ndim == 0:
        raise NotNumberError(
            f"{name} is a {type(source).__name__}. Pass an array, a data frame or a path."
        )
    return _from_objects(array, name)


def _from_objects(array: np.ndarray, name: str) -> np.ndarray:
    if array.ndim == 1 and len(array) and isinstance(array[0], np.ndarray | list | tuple):
        return numbers(array.tolist(), name)
    if any(issubclass(kind, complex | np.complexfloating) for kind in set(map(type, array.flat))):
        real_dtype(name, complex)
    result = np.empty(array.size)
    for position, value in enumerate(array.flat):
        try:
            if isinstance(value, str | bytes):
                raise ValueError(f"it is text, {value[:40]!r}")
            result[position] = np.nan if value is None else float(value)
        except (TypeError, ValueError, OverflowError) as error:
            where = cell(*divmod(position, array.size // len(array)))
            kind = NotNumberError if isinstance(error, TypeError) else InputError
            raise kind(f"{name} has no number at {where}: {error}.") from error
    return result.reshape(array.shape)


def _sparse_view(matrix: Any, name: str, **details: Any) -> View:
    if matrix.ndim != 2:
        matrix = matrix.reshape((matrix.shape[0], -1))
    matrix = as_csr(matrix)
    density = matrix.nnz / max(1, matrix.shape[0] * matrix.shape[1])
    reader = partial(_sparse_rows, matrix)
    return View.of(
        name, matrix.shape, matrix.dtype, reader, density=density, portable=False, **details
    )


def _ids(values: Any, name: str, start: int, stop: int) -> np.ndarray:
    return as_ids(values[start:stop], name)


def _rows(array: np.ndarray, start: int, stop: int) -> np.ndarray:
    return array[start:stop]


def _sparse_rows(matrix: Rows, start: int, stop: int) -> Rows:
    rows = matrix[start:stop]
    if not rows.has_canonical_format:
        rows = rows.copy()
        rows.sum_duplicates()
    return rows
