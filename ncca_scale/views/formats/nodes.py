"""What zarr, HDF5 and NetCDF have in common: groups of arrays with attributes."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any, Protocol

import numpy as np

from ncca_scale.views.base import View
from ncca_scale.views.conventions import text_of

_DEEPEST = 8
_GROUPED = ("csr_matrix", "csc_matrix", "categorical", "nullable")


class Node(Protocol):
    """A place in a store. What `open` yields has ``attrs``, and a ``shape`` or else members."""

    @property
    def path(self) -> str: ...

    @property
    def name(self) -> str:
        """What its parent calls it."""

    def at(self, member: str) -> "Node": ...

    def parent(self) -> "Node | None": ...

    def open(self) -> AbstractContextManager[Any]: ...

    def values(self, start: int = 0, stop: int | None = None) -> np.ndarray: ...

    def view(self, name: str, warn: Callable[[str], None]) -> View: ...

    def dimensions(self) -> tuple[str, ...]:
        """The names of an array's axes, if all have one."""

    def attributes(self) -> dict[str, Any]:
        """An array's attributes, with ``_FillValue`` as a number wherever the format keeps it."""


def encoding_of(opened: Any) -> str:
    if "h5sparse_format" in opened.attrs:  # Before anndata 0.7.
        return f"{text_of(opened.attrs['h5sparse_format'])}_matrix"
    return text_of(opened.attrs.get("encoding-type", ""))


def is_group(opened: Any) -> bool:
    return hasattr(opened, "keys")


def is_leaf(opened: Any) -> bool:
    return not is_group(opened) or encoding_of(opened).startswith(_GROUPED)


def is_matrix(opened: Any, path: str) -> bool:
    return is_leaf(opened) or (encoding_of(opened) == "dataframe" and "obsm/" in path)


def shape_of(opened: Any) -> tuple[int, ...] | None:
    attributes = opened.attrs
    shape = getattr(opened, "shape", attributes.get("shape", attributes.get("h5sparse_shape")))
    return None if shape is None else tuple(shape)


def members(group: Any) -> list[tuple[str, Any]]:
    found = group.members() if hasattr(group, "members") else group.items()
    return [(key, item) for key, item in found if item is not None]  # None is a broken link.


def leaves(group: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, item in members(group):
        if is_matrix(item, prefix + key):
            yield prefix + key, item
        elif prefix.count("/") < _DEEPEST:
            yield from leaves(item, f"{prefix}{key}/")
