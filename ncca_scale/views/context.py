"""What opening an input needs from its caller."""

import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import dask
import numpy as np

from ncca_scale.views.limits import MAX_LEVELS
from ncca_scale.views.options import ReadOptions

Labels = tuple[dict[str, np.ndarray], np.ndarray | None]  # Columns of any kind, and their ids.


@dataclass(frozen=True)
class Expected:
    """The columns that an input should have. A reader goes by these, not by its first rows."""

    n_columns: int
    columns: tuple[str, ...] | None
    categories: frozenset[int] = frozenset()
    most_levels: int = MAX_LEVELS
    sample_dim: str | None = None
    variables: str | None = None  # As "u,v", if the columns are the cells of several.
    only: bool = True  # Other columns are ignored.


def _in_turn(function: Callable[[Any], Any], items: Sequence[Any]) -> Iterable[Any]:
    if items and dask.is_dask_collection(items[0]):
        return dask.compute(*map(dask.delayed(function), items))  # type: ignore[no-any-return]
    return map(function, items)


@dataclass(frozen=True)
class Context:
    name: str
    options: ReadOptions
    folder: Callable[[], str]  # Makes a new place to stage the input.
    warn: Callable[[str], None]
    scheduler: Any = None  # For dask collections.
    map: Callable[[Any, Any], Iterable[Any]] = _in_turn  # Runs tasks.
    expected: Expected | None = None
    sample_dim: str | None = None  # The dimension to take, if the input has it and no option says.
    recordings: bool = False  # A list is one of recordings, whatever its items' shapes.
    ignored: set[str] = field(default_factory=set)  # Gathers the `ignore_columns` that were met.
    aside: frozenset[str] = frozenset()  # Those of them that may still be the ids.
    aside_ids: set[str] = field(default_factory=set)  # Gathers the one that was.
    labels: tuple[str, ...] = ()  # Read these columns that go with a view, not the view.
    several: bool = False  # Labels may have more than one column.


class Scratch:
    """Temporary folders that last as long as this object; its pickled copies own nothing."""

    def make(self) -> str:
        parent = dask.config.get("temporary-directory", None)
        folder = tempfile.mkdtemp(prefix="ncca-input-", dir=parent)
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        return folder
