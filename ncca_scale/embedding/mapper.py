"""From a view's raw rows to their embedding, with only the model at hand."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ncca_scale.embedding.smoother import Smoother, stored_smoother
from ncca_scale.methods.features import Projection
from ncca_scale.model import Model
from ncca_scale.reduce.normalize import Normalizer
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
        described, own = model.info["views"][view], f"{view}/idf"
        idf = model.arrays.read(own) if own in model.arrays.contents else None
        normalizer = Normalizer(described.get("normalize"), idf)
        reducer = Reducer(mean, projection, described["cosine"], normalizer)
        return cls(reducer, extension_of(model, view), model.arrays.read("rotation"))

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


@dataclass(frozen=True)
class Linear:
    weights: np.ndarray

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        return np.asarray(rows @ self.weights)


@dataclass(frozen=True)
class InSpace:
    """A smoother of rows' coordinates in a space, with a share of a linear map of those."""

    space: RowFunction
    smoother: Smoother
    weights: np.ndarray | None
    blend: float

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        coordinates = self.space(rows)
        smooth = self.smoother(coordinates)
        return (
            smooth
            if self.weights is None
            else blended(smooth, coordinates @ self.weights, self.blend)
        )


def blended(smooth: np.ndarray, linear: np.ndarray, share: float) -> np.ndarray:
    return np.asarray((1 - share) * smooth + share * linear)


def extension_of(model: Model, view: str) -> RowFunction:
    """Return the function of reduced rows. The arrays that the model holds tell which it is."""
    names = model.arrays.contents
    weights = model.arrays.read(f"{view}/weights") if f"{view}/weights" in names else None
    if f"{view}/table" not in names:
        return (
            Projection(_under(model, f"{view}/features/")) if weights is None else Linear(weights)
        )
    smoother, space = stored_smoother(model, view), _under(model, f"{view}/space/")
    if weights is None and not space:
        return smoother
    blend = model.info["settings"].get("blend", 0.0)
    return InSpace(Projection(space) if space else np.asarray, smoother, weights, blend)


def _under(model: Model, prefix: str) -> dict[str, np.ndarray]:
    own = [name for name in model.arrays.contents if name.startswith(prefix)]
    return {name.removeprefix(prefix): model.arrays.read(name) for name in own}
