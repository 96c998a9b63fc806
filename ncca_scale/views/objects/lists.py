"""Lists: of rows, of a table's parts, or of recordings."""

import os
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ncca_scale.views.base import View
from ncca_scale.views.context import Context
from ncca_scale.views.locations import Location, is_path, natural, slashed
from ncca_scale.views.objects.arrays import array_view, is_instance
from ncca_scale.views.parts import open_parts

_FILE = re.compile(r".*(/|::).*|.*\.[a-zA-Z]\w*")


def is_list_of_parts(source: Any) -> bool:
    """Whether a list holds paths, or tables that NumPy would not make one array of."""
    if not isinstance(source, list | tuple) or not source:
        return False
    if is_path(source[0]):
        return all(is_path(item) and _FILE.fullmatch(slashed(os.fspath(item))) for item in source)
    if not all(len(getattr(item, "shape", ())) > 1 for item in source):
        return False
    plain = isinstance(source[0], np.ndarray) or is_instance(source[0], "pandas", "DataFrame")
    return not plain or len({item.shape for item in source}) > 1


def is_recordings(source: Any) -> bool:
    return is_list_of_parts(source) and not is_path(source[0])


def list_view(
    items: Sequence[Any], open_one: Callable[[Any, Context], View], context: Context
) -> View:
    if not (is_list_of_parts(items) or _are_recordings(items, context)):
        shape: Any = getattr(items[0], "shape", ()) if items else ()
        if len(shape) > 1 and len(items) < shape[0] and context.expected is None:
            context.warn(
                f"{context.name} is a list of {len(items)} arrays of the same shape, and each was "
                "read as one sample. If they are recordings, join them with numpy.concatenate."
            )
        return array_view(items, context.name)
    view, lengths = open_parts(items, open_one, context)
    if is_path(items[0]):
        _report_order([os.fspath(item) for item in items], context)
        if len(set(lengths[:-1])) < 2 or max(lengths) - min(lengths) < 2:
            return view  # Cut by size, so they are no recordings.
    return replace(view, recordings=(0, *np.cumsum(lengths).tolist()))


def _are_recordings(items: Sequence[Any], context: Context) -> bool:
    """Whether arrays that could be one sample each are recordings, by what else is known."""
    if not items or not all(getattr(item, "shape", ()) for item in items):
        return False
    shape, expected = items[0].shape, context.expected
    if expected and len(shape) > 1 and np.prod(shape[1:]) == expected.n_columns != np.prod(shape):
        return True
    return context.recordings and (len(shape) > 1 or len({item.shape for item in items}) > 1)


def _report_order(paths: list[str], context: Context) -> None:
    if len({*map(Location.parse, paths)}) < len(paths):
        context.warn(f"{context.name} names a file twice, so its rows are there twice.")
    numbered = len({re.sub(r"\d+", "", path) for path in paths}) == 1
    if numbered and paths != sorted(paths, key=natural):
        context.warn(
            f"{context.name}: the files were read in the order of the list, which is not that of "
            "their numbers. Sort it, or pass a pattern such as 'part_*.npy', unless that is meant."
        )
