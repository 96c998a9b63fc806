"""From a view's raw rows to their embedding, with only the model at hand."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ncca_scale.embedding.smoother import stored_smoother
from ncca_scale.methods.features import Projection
from ncca_scale.model import Model
from ncca_scale.reduce.reducer import Reducer
from ncca_scale.reduce.rows import batches
from ncca_scale.views.base import Rows, View

RowFunction = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Mapper:
    reducer: Reducer
    extension: RowFunction
    rotation: np.ndarray

    @classmethod
    def of(cls, model: Model, view: str) -> "Mapper":
        mean, projection = (model.arrays.read(f"{view}/{part}") for part in ("mean", "projection"))
        reducer = Reducer(mean, projection, model.info["views"][view]["cosine"])
        return cls(reducer, extension_of(model, view), model.arrays.read("rotation"))

    def __call__(self, rows: Rows) -> np.ndarray:
        return self.embed(self.reducer(rows))

    def embed(self, reduced: np.ndarray) -> np.ndarray:
        return np.asarray(self.extension(reduced) @ self.rotation, np.float32)

    def span(self, view: View, span: tuple[int, int]) -> np.ndarray:
        """Embed a range of a view. Only its reduced rows are held all at once."""
        return self.embed(np.concatenate([self.reducer(rows) for rows in batches(view, *span)]))


@dataclass(frozen=True)
class Linear:
    weights: np.ndarray

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        return np.asarray(rows @ self.weights)


def extension_of(model: Model, view: str) -> RowFunction:
    """Return the function of reduced rows. The arrays that the model holds tell which it is."""
    names = model.arrays.contents
    if f"{view}/table" in names:
        return stored_smoother(model, view)
    if f"{view}/weights" in names:
        return Linear(model.arrays.read(f"{view}/weights"))
    prefix = f"{view}/features/"
    own = [name for name in names if name.startswith(prefix)]
    return Projection({name.removeprefix(prefix): model.arrays.read(name) for name in own})
