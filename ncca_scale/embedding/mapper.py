"""From a view's raw rows to their embedding, with only the model at hand."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ncca_scale.embedding.smoother import Smoother, stored_smoother
from ncca_scale.methods.features import Projection
from ncca_scale.methods.network import Network
from ncca_scale.model import Model
from ncca_scale.reduce.normalize import Normalizer
from ncca_scale.reduce.reducer import ARRAYS, Reducer
from ncca_scale.reduce.rows import batches
from ncca_scale.reduce.single import SingleReducer
from ncca_scale.views import Rows, View, take_rows
from ncca_scale.views.table import piece_rows

RowFunction = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Mapper:
    reducer: Reducer
    extension: RowFunction
    rotation: np.ndarray

    @classmethod
    def of(cls, model: Model, view: str) -> "Mapper":
        return cls(
            reducer_of(model, view), extension_of(model, view), model.arrays.read("rotation")
        )

    def space(self, reduced: np.ndarray) -> np.ndarray:
        """Return the coordinates in which a model with neighbours seeks them."""
        return self.extension.space(reduced) if isinstance(self.extension, InSpace) else reduced

    def __call__(self, rows: Rows) -> np.ndarray:
        return self.embed(self.reducer(rows))

    def embed(self, reduced: np.ndarray) -> np.ndarray:
        return np.asarray(self.extension(reduced) @ self.rotation, np.float32)

    def span(self, view: View, span: tuple[int, int]) -> np.ndarray:
        """Embed a range of a view. Only its reduced rows are held all at once."""
        return self.embed(np.concatenate([self.reducer(rows) for rows in batches(view, *span)]))

    def of_rows(self, view: View, numbers: np.ndarray) -> np.ndarray:
        """Like `span`, for the rows with these ascending numbers."""
        runs = np.split(numbers, np.flatnonzero(np.diff(numbers // piece_rows(view))) + 1)
        return self.embed(np.concatenate([self.reducer(take_rows(view, run)) for run in runs]))


@dataclass(frozen=True)
class Linear:
    weights: np.ndarray

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        return np.asarray(rows @ self.weights)


@dataclass(frozen=True)
class InSpace:
    """A smoother of rows' coordinates in a space, with a share of a smooth ``map`` of those."""

    space: RowFunction
    smoother: Smoother
    map: RowFunction | None
    blend: float

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        coordinates = self.space(rows)
        return self.with_map(self.smoother(coordinates), coordinates)

    def with_map(self, averages: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
        return blended(averages, self.map(coordinates), self.blend) if self.map else averages


def blended(averages: np.ndarray, mapped: np.ndarray, share: float) -> np.ndarray:
    return np.asarray((1 - share) * averages + share * mapped)


def reducer_of(model: Model, view: str) -> Reducer:
    names = [name for name in (*ARRAYS, "idf") if f"{view}/{name}" in model.arrays.contents]
    arrays: dict[str, Any] = {name: model.arrays.read(f"{view}/{name}") for name in names}
    described = model.info["views"][view]
    normalizer = Normalizer(described.get("normalize"), arrays.pop("idf", None))
    kind = (
        SingleReducer
        if "compacted" in model.info and arrays["projection"].itemsize == 4
        else Reducer
    )
    return kind(**arrays, cosine=described["cosine"], normalizer=normalizer)


def extension_of(model: Model, view: str) -> RowFunction:
    """Return the function of reduced rows. The arrays that the model holds tell which it is."""
    names = model.arrays.contents
    if network := _under(model, f"{view}/network/"):
        return Network(network)
    weights = model.arrays.read(f"{view}/weights") if f"{view}/weights" in names else None
    if f"{view}/table" not in names:
        return (
            Projection(_under(model, f"{view}/features/")) if weights is None else Linear(weights)
        )
    smoother, space = stored_smoother(model, view), _under(model, f"{view}/space/")
    network = _under(model, f"{view}/blend/")
    smooth = Network(network) if network else None if weights is None else Linear(weights)
    if not (smooth or space):
        return smoother
    blend = model.info["settings"].get("blend", 0.0)
    return InSpace(Projection(space) if space else np.asarray, smoother, smooth, blend)


def _under(model: Model, prefix: str) -> dict[str, np.ndarray]:
    own = [name for name in model.arrays.contents if name.startswith(prefix)]
    return {name.removeprefix(prefix): model.arrays.read(name) for name in own}
