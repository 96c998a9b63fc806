"""pandas data frames and series."""

from dataclasses import dataclass
from numbers import Number
from typing import Any

import numpy as np

from ncca_scale.views.base import Rows, View
from ncca_scale.views.checks import ragged_vector, real_dtype, table_shape
from ncca_scale.views.columns import (
    SAMPLE_ROWS,
    Column,
    Roles,
    feature_roles,
    given_names,
    label_roles,
)
from ncca_scale.views.numerals import is_word
from ncca_scale.views.objects.arrays import MemoryIds, array_view
from ncca_scale.views.staging import Context, Labels, as_ids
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
    labels = frame.iloc[:, roles.values[0]].astype(object).to_numpy(na_value=None)
    return labels, None if ids is None else as_ids(ids, context.name)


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
    def of(cls, frame: Any, context: Context, indexed: bool) -> "FrameLayout":
        columns = _describe(frame, context.name)
        roles = feature_roles(columns, context, None, indexed and _outranks(frame.index))
        return cls(roles, indexed, columns[roles.values[0]].kind == "vector")

    def names(self, frame: Any) -> tuple[str, ...] | None:
        names = None if self.vectors else given_names(frame.columns[self.roles.values].tolist())
        return names and tuple(name.strip() for name in names)

    def ids(self, frame: Any) -> Any:
        if self.roles.id is not None:
            return frame.iloc[:, self.roles.id].array
        return frame.index if self.indexed else None

    def view(self, frame: Any, name: str) -> View:
        ids = self.ids(frame)
        whole = self.roles.values == list(range(frame.shape[1]))
        features = frame if whole else frame.iloc[:, self.roles.values]
        return array_view(
            _vectors(features, name) if self.vectors else _values(features),
            name,
            columns=self.names(frame),
            ids=None if ids is None else MemoryIds(ids, name),
            tabular=True,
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
            columns.append(_describe_objects(label, frame.iloc[:SAMPLE_ROWS, position]))
    return columns


def _describe_objects(label: str, sample: Any) -> Column:
    values = sample.dropna().tolist()
    if not values or isinstance(values[0], Number | np.bool_):
        return Column(label, "real")
    if isinstance(values[0], np.ndarray | list | tuple):
        numeric = not any(isinstance(item, str) for item in values[0][:1])
        return Column(label, "vector" if numeric else "other", "lists of text")
    texts = list(map(str, values))
    # Numbers that were read as text, for one bad cell among them, are no ids.
    words = [text for text in texts if is_word(text)]
    distinct = len(set(texts)) == len(texts) and 2 * len(words) > len(texts)
    kind = "text" if isinstance(values[0], str | bytes) else "other"
    return Column(label, kind, f"such as {(words or texts)[0][:60]!r}", distinct)  # type: ignore[arg-type]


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
    cells = features.iloc[:, 0].tolist()
    lengths = [len(cell) if hasattr(cell, "__len__") else 0 for cell in cells]
    for row, length in enumerate(lengths):
        if length != lengths[0] or length == 0:
            raise ragged_vector(name, length, row, features.columns[0])
    return np.asarray(cells)
