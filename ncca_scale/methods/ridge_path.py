"""Ridge CCA of rows in memory, for many ridges from one decomposition of each view."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations

import numpy as np

from ncca_scale.methods.cca import canonical
from ncca_scale.stages.features import Nystrom

_ROUNDING = 1e-10


@dataclass(frozen=True)
class Axes:
    """A view's training rows and other rows, along the training rows' principal axes."""

    own: np.ndarray
    others: np.ndarray
    variances: np.ndarray

    @classmethod
    def of(cls, own: np.ndarray, others: np.ndarray) -> "Axes":
        own, others = (each - own.mean(axis=0, dtype=np.float64) for each in (own, others))
        variances, vectors = np.linalg.eigh(own.T @ own / len(own))
        real = np.flatnonzero(variances > _ROUNDING * variances[-1])[::-1]
        return cls(own @ vectors[:, real], others @ vectors[:, real], variances[real])

    def leading(self, dims: int) -> "Axes":
        """Return the first dimensions, with a root-mean-square row length of 1."""
        total = self.variances[:dims].sum()
        own, others = (each[:, :dims] / np.sqrt(total) for each in (self.own, self.others))
        return Axes(own, others, self.variances[:dims] / total)

    def in_kernel_space(self, kernel: Nystrom) -> "Axes":
        """Return the axes of features whose squared weights are a function's norm."""
        values, vectors = np.linalg.eigh(kernel.penalty())
        real = values > _ROUNDING * values[-1]
        root = vectors[:, real] / np.sqrt(values[real])
        return Axes.of(kernel(self.own) @ root, kernel(self.others) @ root)


class RidgePath:
    def __init__(self, views: Sequence[Axes]) -> None:
        self.views = views
        self._cross = {
            (v, w): views[v].own.T @ views[w].own / len(views[v].own)
            for v, w in combinations(range(len(views)), 2)
        }

    def directions(self, ridges: Sequence[float], count: int) -> list[np.ndarray]:
        """Return each view's directions, to variates of variance 1."""
        own = zip(self.views, ridges, strict=True)
        whiteners = [partial(_scaled, (view.variances + ridge) ** -0.5) for view, ridge in own]
        count = min(count, *(len(view.variances) for view in self.views))
        _, found = canonical(lambda v, w: self._cross[v, w], whiteners, count)
        return [
            each / np.sqrt(view.variances @ np.square(each)).clip(1e-300)
            for view, each in zip(self.views, found, strict=True)
        ]


def _scaled(factors: np.ndarray, operand: np.ndarray, _transposed: bool) -> np.ndarray:
    return np.asarray(factors[:, None] * operand)
