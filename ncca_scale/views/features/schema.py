"""What a model remembers of a view."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ncca_scale.views.base import Dimension
from ncca_scale.views.context import Expected
from ncca_scale.views.features.imputation import Imputer
from ncca_scale.views.features.lags import Window
from ncca_scale.views.fields import Field


@dataclass(frozen=True, eq=False)
class Schema:
    """The user's columns, and how they become the model's.

    The model's columns are the user's in their order, without the ``empty`` ones, and with one
    for each level in the place of a category. With a ``window``, they come once for each lag.
    """

    n_columns: int
    columns: tuple[str, ...] | None = None
    empty: tuple[int, ...] = ()  # Missing in every training row.
    levels: Mapping[int, tuple[str, ...]] = field(default_factory=dict)
    dims: tuple[Dimension, ...] = ()
    imputer: Imputer | None = None
    record: Mapping[str, Any] = field(default_factory=dict)  # What was done to the training rows.
    owner: str = "the model"  # For messages.
    fields: tuple[Field, ...] = ()
    window: Window | None = None
    weights: np.ndarray | None = None  # Of the user's columns.
    padding: np.ndarray | None = None  # The row that fills a window which has none of its own.

    def describe(self) -> dict[str, Any]:
        """Return JSON values. With `arrays`, they are all that `restored` needs."""
        return {
            "n_columns": self.n_columns,
            "columns": self.columns and list(self.columns),
            "levels": [{"column": at, "names": list(names)} for at, names in self.levels.items()],
            "dimensions": [[dim.name, dim.size, dim.digest] for dim in self.dims],
            "coordinates": list(self._coordinates),
            "empty_columns": len(self.empty),
            "imputes": self.imputer is not None,
            "fields": [each.describe() for each in self.fields],
            "window": self.window and asdict(self.window),
            "weighted": self.weights is not None,
            "padded": self.padding is not None,
            **self.record,
        }

    def arrays(self) -> dict[str, np.ndarray]:
        arrays = {"empty_columns": np.array(self.empty)} if self.empty else {}
        arrays |= {f"coordinate_{at}": values for at, values in self._coordinates.items()}
        if self.imputer:
            arrays |= {f"imputer_{part}": array for part, array in self.imputer._asdict().items()}
        for at, each in enumerate(self.fields):
            arrays |= each.arrays(f"field_{at}_")
        optional = {"column_weights": self.weights, "padding": self.padding}
        return arrays | {name: each for name, each in optional.items() if each is not None}

    @property
    def _coordinates(self) -> dict[int, np.ndarray]:
        return {at: d.coordinate for at, d in enumerate(self.dims) if d.coordinate is not None}

    @classmethod
    def restored(
        cls,
        described: Mapping[str, Any],
        read: Callable[[str], np.ndarray],
        owner: str = "the model",
    ) -> "Schema":
        """``read`` gives each of `arrays` by name. Older models have only the first two keys."""
        parts = (read(f"imputer_{part}") for part in Imputer._fields)
        dims = [Dimension(*dimension) for dimension in described.get("dimensions", ())]
        for at in described.get("coordinates", ()):
            dims[at] = replace(dims[at], coordinate=np.array(read(f"coordinate_{at}")))
        fields = enumerate(described.get("fields", ()))
        return cls(
            described["n_columns"],
            described["columns"] and tuple(described["columns"]),
            tuple(read("empty_columns").tolist()) if described.get("empty_columns") else (),
            {item["column"]: tuple(item["names"]) for item in described.get("levels", ())},
            tuple(dims),
            Imputer(*parts) if described.get("imputes") else None,
            owner=owner,
            fields=tuple(Field.restored(each, read, f"field_{at}_") for at, each in fields),
            window=Window(**described["window"]) if described.get("window") else None,
            weights=read("column_weights") if described.get("weighted") else None,
            padding=read("padding") if described.get("padded") else None,
        )

    @cached_property
    def expected(self) -> Expected:
        along = self.dims[0].name if self.dims else None
        names = ",".join(str(each.name) for each in self.fields) if self.fields[1:] else None
        columns = self.n_columns, self.columns, frozenset(self.levels)
        return Expected(*columns, sample_dim=along, variables=names)

    @property
    def width(self) -> int:
        """The number of the model's columns, for one lag."""
        return len(self.used) + sum(len(names) - 1 for names in self.levels.values())

    @property
    def model_columns(self) -> tuple[str, ...] | None:
        """The names of the model's columns."""
        return self._names(self.used.tolist())

    @property
    def offsets(self) -> list[int]:
        return list(self.window.offsets) if self.window else [0]

    @property
    def present(self) -> slice:
        """The model's columns for the lag that is nearest to 0."""
        at = self.window.present if self.window else 0
        return slice(at * self.width, (at + 1) * self.width)

    @property
    def model_weights(self) -> np.ndarray | None:
        """Those of all the model's columns, scaled to at most 1."""
        if self.weights is None:
            return None
        weights = np.repeat(self.weights[self.used], self._widths[self.used])
        return np.tile(weights / weights.max(), len(self.offsets))

    def in_window(self, names: Sequence[str] | None) -> tuple[str, ...] | None:
        """Return the names of columns, once for each lag."""
        return None if names is None else self.window.names(names) if self.window else (*names,)

    @cached_property
    def used(self) -> np.ndarray:
        """The positions of the user's columns that are not empty."""
        return np.delete(np.arange(self.n_columns), self.empty)

    @property
    def result_columns(self) -> tuple[str, ...] | None:
        """The names of `put_back`'s columns: the user's, and ``name=level`` for a category."""
        return self._names(range(self.n_columns))

    def _names(self, positions: Iterable[int]) -> tuple[str, ...] | None:
        return self.columns and tuple(
            self.columns[at] + ending
            for at in positions
            for ending in (
                [f"={level}" for level in self.levels[at]] if at in self.levels else [""]
            )
        )

    @property
    def _widths(self) -> np.ndarray:
        widths = np.ones(self.n_columns, int)
        widths[list(self.levels)] = [len(names) for names in self.levels.values()]
        return widths

    def put_back(self, values: np.ndarray, axis: int = -1) -> np.ndarray:
        """Turn an axis over the model's columns into the user's, with NaN for the empty ones.

        A category keeps one entry for each of its levels. The axis may span one lag, or all.
        """
        if not self.empty:
            return values
        known = np.repeat(np.isin(np.arange(self.n_columns), self.used), self._widths)
        known = np.tile(known, values.shape[axis] // self.width)
        values = np.moveaxis(values, axis, -1)
        result = np.full((*values.shape[:-1], len(known)), np.nan, np.result_type(values, "f4"))
        result[..., known] = values
        return np.moveaxis(result, -1, axis)
