"""A view's whole map, from its rows to their embedding."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from ncca_scale.stages.base import Stage, through
from ncca_scale.stages.features import Identity, Linear, Projection
from ncca_scale.stages.reducer import Reducer
from ncca_scale.stages.smoother import Smoother
from ncca_scale.views import Rows, View, take_rows
from ncca_scale.views.batching import batches
from ncca_scale.views.table import piece_rows


@dataclass(frozen=True)
class Rotation(Stage):
    """Signs, or an alignment with another model. All the views share it."""

    kind = "rotate"

    rotation: np.ndarray

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        return np.asarray(rows @ self.rotation, np.float32)


@dataclass(frozen=True)
class Chain:
    """A `Reducer`, then what the method learned, then a `Rotation`."""

    stages: tuple[Stage, ...]

    @classmethod
    def of(cls, reducer: Reducer, learned: Sequence[Stage], rotation: np.ndarray) -> "Chain":
        return cls((reducer, *learned, Rotation(rotation)))

    @property
    def reducer(self) -> Reducer:
        return cast(Reducer, self.stages[0])

    @property
    def learned(self) -> tuple[Stage, ...]:
        return self.stages[1:-1]

    @property
    def smoother(self) -> Smoother | None:
        """The last learned stage, if the view is embedded by its neighbours."""
        return last if isinstance(last := self.learned[-1], Smoother) else None

    @property
    def weights(self) -> np.ndarray | None:
        """What centred rows are multiplied by, if the map is linear."""
        matrix = self.reducer.projection
        for stage in self.stages[1:]:
            if isinstance(stage, Projection) and isinstance(stage.features, Identity):
                matrix = matrix @ stage.directions
            elif isinstance(stage, Linear | Rotation):
                matrix = matrix @ (stage.weights if isinstance(stage, Linear) else stage.rotation)
            else:
                return None
        return matrix

    def __call__(self, rows: Rows) -> np.ndarray:
        return through(self.stages, rows)

    def embed(self, reduced: np.ndarray) -> np.ndarray:
        return through(self.stages[1:], reduced)

    def reduce_span(self, view: View, span: tuple[int, int]) -> np.ndarray:
        return np.concatenate([self.reducer(rows) for rows in batches(view, *span)])

    def span(self, view: View, span: tuple[int, int]) -> np.ndarray:
        """Embed a range of a view. Only its reduced rows are held all at once."""
        return self.embed(self.reduce_span(view, span))

    def of_rows(self, view: View, numbers: np.ndarray) -> np.ndarray:
        """Like `span`, for the rows with these ascending numbers."""
        runs = np.split(numbers, np.flatnonzero(np.diff(numbers // piece_rows(view))) + 1)
        return self.embed(np.concatenate([self.reducer(take_rows(view, run)) for run in runs]))
