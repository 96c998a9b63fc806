"""pandas data frames and series."""

from copy import deepcopy
from dataclasses import dataclass, replace
from numbers import Number
from typing import Any

import numpy as np

from ncca_scale.views.base import Rows, View
from ncca_scale.views.checks import ragged_vector, real_dtype, table_shape
from ncca_scale.views.columns import (
    SAMPLE_ROWS,
    Column,
    Roles,
    explicit_names,
    feature_roles,
    label_roles,
)
from ncca_scale.views.context import Context, Labels
from ncca_scale.views.objects.arrays import MemoryIds, array_view
from ncca_scale.views.staging import as_ids, as_texts
from ncca_scale.views.table import as_csr


def frame_view(frame: Any, context: Context) -> View:
    if frame.ndim == 1:
        frame = frame.to_frame(0)  # A series is one feature, whatever it is called.
    table_shape(context.name, frame.shape)
    return FrameLayout.of(frame, context, names_its_rows(frame.index)).view(frame, context.name)


def frame_labels(frame: Any, context: Context) -> Labels:
    frame = frame.to_frame(0) if frame.ndim == 1 else frame
    indexed = names_its_rows(frame.index)
    roles = label_roles(_describe(frame, context.name), context, None, _outranks(frame.index))
    ids = FrameLayout(roles, indexed, False).ids(frame)
    labels = {str(frame.columns[at]): series_labels(frame.iloc[:, at]) for at in roles.values}
    return labels, None if ids is None else as_ids(ids, context.name)


def series_labels(series: Any) -> np.ndarray:
    """Return a column with None for gaps. A categorical one is text, even if it holds numbers."""
    values: np.ndarray = series.astype(object).to_numpy(na_value=None)
    return np.array(as_texts(values), object) if series.dtype.name == "category" else values


def names_its_rows(index: Any) -> bool:
    """A plain range only numbers the rows."""
    return index.name is not None or getattr(index, "step", None) != 1


@dataclass(frozen=True)
class FrameLayout:
    """How to read a frame, or each partition of one."""

    roles: Roles
    indexed: bool
    vectors: bool

    @classmethod
    def of(
        cls, frame: Any, context: Context, indexed: bool, outranks: bool = False
    ) -> "FrameLayout":
        columns = _describe(frame, context.name)
        roles = feature_roles(
            columns, context, None, outranks or (indexed and _outranks(frame.index))
        )
        return cls(roles, indexed, columns[roles.values[0]].kind == "vector")

    def names(self, frame: Any) -> tuple[str, ...] | None:
        names = None if self.vectors else explicit_names(frame.columns[self.roles.values].tolist())
        return names and tuple(name.strip() for name in names)

    def ids(self, frame: Any) -> Any:
        if self.roles.id is not None:
            return frame.iloc[:, self.roles.id].array
        return frame.index if self.indexed else None

    def view(self, frame: Any, name: str) -> View:
        ids = self.ids(frame)
        whole = self.roles.values == list(range(frame.shape[1]))
        features = frame if whole else frame.iloc[:, self.roles.values]
        levels = deepcopy(self.roles.levels)
        if levels:
            features = features.copy(deep=False)
        for position, found in levels.items():
            cells = features.iloc[:, position].astype(object).to_numpy(na_value=None)
            features.isetitem(position, found.encode(as_texts(cells)))
        unnamed = not self.vectors and not self.names(frame) and names_its_rows(frame.columns)
        return array_view(
            _vectors(features, name) if self.vectors else _values(features),
            name,
            columns=self.names(frame),
            ids=None if ids is None else MemoryIds(ids, name),
            headings=tuple(as_texts(features.columns)) if unnamed else None,
            tabular=True,
            levels=levels,
        )


def _outranks(index: Any) -> bool:
    """Whether the index names the rows better than a column that looks like ids would."""
    return names_its_rows(index) and (index.name is not None or index.dtype.kind not in "iu")


def _describe(frame: Any, name: str) -> list[Column]:
    columns = []
    for position, (label, dtype) in enumerate(zip(frame.columns, frame.dtypes, strict=True)):
        label = str(label).strip()
        if dtype.kind == "c":
            real_dtype(name, dtype)
        if dtype.kind in "biuf":
            columns.append(Column(label, "integer" if dtype.kind in "iu" else "real"))
        else:
            column = _describe_objects(label, frame.iloc[:SAMPLE_ROWS, position])
            columns.append(replace(column, declared=dtype.name == "category"))
    return columns


def _describe_objects(label: str, sample: Any) -> Column:
    values = sample.dropna().tolist()
    if not values or isinstance(values[0], Number | np.bool_):
        return Column(label, "real")
    if isinstance(values[0], np.ndarray | list | tuple):
        numeric = not any(isinstance(item, str) for item in values[0][:1])
        return Column(label, "vector" if numeric else "other", "lists of text")
    is_text = isinstance(values[0], str | bytes)
    return Column.of_text(label, "text" if is_text else "other", as_texts(values))


def _values(features: Any) -> Rows:
    dtypes = set(features.dtypes)
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in dtypes):
        return features.to_numpy(np.result_type(*dtypes))
    if any(getattr(dtype, "fill_value", None) == 0 for dtype in dtypes):
        return _sparse(features)
    if all(dtype.kind in "biuf" for dtype in dtypes):
        return features.to_numpy(np.float64, na_value=np.nan)
    return features.astype(object).to_numpy(na_value=None)


def _sparse(features: Any) -> Rows:
    import pandas

    dense = [getattr(dtype, "fill_value", None) != 0 for dtype in features.dtypes]
    casts = dict.fromkeys(np.flatnonzero(dense), pandas.SparseDtype(float, 0))
    features = features.set_axis(range(len(dense)), axis=1)
    return as_csr((features.astype(casts) if casts else features).sparse.to_coo())


def _vectors(features: Any, name: str) -> np.ndarray:
    cells, absent = features.iloc[:, 0].tolist(), features.iloc[:, 0].isna().to_numpy()
    first = np.shape(cells[absent.argmin()])
    for row, cell in enumerate(cells):
        length = len(cell) if hasattr(cell, "__len__") else 0
        if absent[row]:
            cells[row] = np.full(first, np.nan)
        elif length == 0 or (length,) != first[:1]:
            raise ragged_vector(name, length, row, features.columns[0])
    return np.asarray(cells)
