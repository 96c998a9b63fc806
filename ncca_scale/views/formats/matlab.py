"""MATLAB's .mat files. Fields of a struct and cells of a cell array are named ``s/f``, ``c/1``."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ncca_scale.errors import InputError
from ncca_scale.views.base import View
from ncca_scale.views.context import Context, Labels
from ncca_scale.views.formats.compressed_sparse import Parts, sparse_view
from ncca_scale.views.formats.hdf5 import Hdf5Node
from ncca_scale.views.formats.members import choose
from ncca_scale.views.locations import Location, open_file
from ncca_scale.views.objects.arrays import array_view, is_sparse

_NUMERIC = {"double", "single", "logical", "sparse"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_NESTED = ("struct", "cell")
_DEEPEST = 4
_MOST_CELLS = 100  # A longer cell array is a list of labels, not a list of views.


def read_view(location: Location, context: Context) -> View:
    if not _is_hdf5(location.url):
        return array_view(_load(location, context.name, _NUMERIC), context.name)
    node, kind = _find(location, context.name, _NUMERIC)
    if kind not in _NUMERIC:
        raise InputError(
            f"{context.name} is a MATLAB {kind}, not a matrix of numbers. Save it as one, such as "
            "with table2array or double."
        )
    with node.open() as opened:
        n_rows = opened.attrs.get("MATLAB_sparse")
        if "MATLAB_empty" in opened.attrs or (n_rows is not None and "data" not in opened):
            raise InputError(f"{context.name} is empty.")
    if n_rows is None:
        return node.view(context.name, context.warn)
    parts = Parts(*(node.at(key).view(context.name, context.warn) for key in ("data", "ir", "jc")))
    return sparse_view(parts, (int(n_rows), parts.indptr.n_rows - 1), False, context)


def open_labels(location: Location, context: Context) -> Labels:
    return {location.member or context.name: _labels(location, context)}, None


def _labels(location: Location, context: Context) -> np.ndarray:
    kinds = _NUMERIC | {"char", "cell"}
    if not _is_hdf5(location.url):
        values = _load(location, context.name, kinds)
        if values.dtype == object:
            values = np.array([cell.item() if cell.size else None for cell in values.ravel()])
        return np.char.rstrip(values) if values.dtype.kind == "U" else values
    node, kind = _find(location, context.name, kinds)
    if kind not in kinds:
        raise InputError(f"{context.name} is a MATLAB {kind}. Save it with double or cellstr.")
    values = node.values()
    if kind == "cell":
        with node.open() as opened:
            cells = [opened.file[reference] for reference in values.ravel()]
            values = np.array([_text(c[()]) if _kind(c) == "char" else c[()].item() for c in cells])
    return np.array([_text(row) for row in values]) if kind == "char" else values


def _text(codes: np.ndarray) -> str:
    return codes.astype("<u2").tobytes().decode("utf-16-le").rstrip(" \0")


def _is_hdf5(url: str) -> bool:
    with open_file(url) as file:
        return file.read(516)[512:] == b"\x89HDF"


def _load(location: Location, name: str, kinds: set[str]) -> Any:
    """Read one variable of a file older than v7.3, whole: these have no chunks."""
    import scipy.io

    with open_file(location.url) as file:
        variables = {key: (shape, kind) for key, shape, kind in scipy.io.whosmat(file)}
        requested = (location.member or "").partition("/")[0]
        found: dict[str, Any] = {}
        choices = {}
        for key, (shape, kind) in variables.items():
            if requested in variables and key != requested:
                continue
            if kind in kinds or (key == location.member and kind not in _NESTED):
                choices[key] = shape
            if kind in _NESTED:
                file.seek(0)
                inside = dict(_unfold(key, scipy.io.loadmat(file, variable_names=[key])[key]))
                found |= inside
                choices |= {path: value.shape for path, value in inside.items()}
        member = choose(name, location.member, choices)
        file.seek(0)
        if member in found:
            return found[member]
        return scipy.io.loadmat(file, variable_names=[member])[member]


def _unfold(path: str, value: Any) -> Iterator[tuple[str, Any]]:
    if is_sparse(value) or value.dtype.kind in "biufc":
        yield path, value
    elif value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _unfold(f"{path}/{field}", value[field].item())
    elif value.dtype == object and value.size <= _MOST_CELLS:
        for number, cell in enumerate(value.ravel(order="F"), 1):
            if cell is not None:
                yield from _unfold(f"{path}/{number}", cell)


def _find(location: Location, name: str, kinds: set[str]) -> tuple[Hdf5Node, str]:
    with Hdf5Node(location.url).open() as root:
        found = {
            path: item
            for key in root
            if not key.startswith("#")
            for path, item in _walk(key, root[key])
            if _kind(item) in kinds or (path == location.member and _kind(item) not in _NESTED)
        }
        item = found[choose(name, location.member, {k: _shape(v) for k, v in found.items()})]
        return Hdf5Node(location.url, item.name, transposed=True), _kind(item)


def _walk(path: str, item: Any) -> Iterator[tuple[str, Any]]:
    yield path, item
    if path.count("/") >= _DEEPEST or "MATLAB_empty" in item.attrs:
        return
    if _kind(item) == "struct":
        for field in item:
            yield from _walk(f"{path}/{field}", item[field])
    elif _kind(item) == "cell" and item.size <= _MOST_CELLS:
        for number, reference in enumerate(item[()].ravel(), 1):
            yield from _walk(f"{path}/{number}", item.file[reference])


def _kind(item: Any) -> str:
    kind = item.attrs.get("MATLAB_class", "")
    return kind.decode() if isinstance(kind, bytes) else str(kind)


def _shape(item: Any) -> tuple[int, ...] | None:
    if "MATLAB_sparse" in item.attrs:
        return int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1
    return item.shape[::-1] if hasattr(item, "shape") else None
