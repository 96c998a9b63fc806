"""Maps from reduced rows to features, and linear maps of those."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ncca_scale.stages.base import Stage
from ncca_scale.views.batching import pieces, step_rows


class Features(Stage):
    def __call__(self, rows: np.ndarray, use_float32: bool = False) -> np.ndarray:
        """Return a new array. ``use_float32`` allows rounding that depends on the batch."""
        raise NotImplementedError

    @property
    def widths(self) -> list[int]:
        """The columns of each layer; the last are the features."""
        raise NotImplementedError

    def penalty(self) -> np.ndarray:
        """Return P: ``w @ P @ w`` is the squared norm of the function ``features @ w``."""
        return np.eye(self.widths[-1])


@dataclass(frozen=True)
class Identity(Features):
    kind = "identity"

    dims: int

    def __call__(self, rows: np.ndarray, use_float32: bool = False) -> np.ndarray:
        return rows.astype(np.float64)

    @property
    def widths(self) -> list[int]:
        return [self.dims]


@dataclass(frozen=True)
class Fourier(Features):
    """Rahimi and Recht's features, whose inner products estimate the Gaussian kernel."""

    kind = "fourier"

    frequencies: np.ndarray
    phases: np.ndarray

    @classmethod
    def drawn(cls, shape: tuple[int, int], bandwidth: float, seed: tuple[int, int]) -> "Fourier":
        rng = np.random.default_rng(seed)
        return cls(rng.standard_normal(shape) / bandwidth, rng.uniform(0, 2 * np.pi, shape[1]))

    def __call__(self, rows: np.ndarray, use_float32: bool = False) -> np.ndarray:
        angles = rows @ self.frequencies
        angles += self.phases
        np.cos(angles, out=angles)
        angles *= np.sqrt(2 / angles.shape[1])
        return np.asarray(angles)

    @property
    def widths(self) -> list[int]:
        return [len(self.phases)]


@dataclass(frozen=True)
class Nystrom(Features):
    """A kernel at each landmark, of the rows times ``metric`` if there is one.

    It is Gaussian, or ``matern``: Matérn's of order 3/2, which depends less on its bandwidth.
    """

    kind = "nystrom"

    landmarks: np.ndarray
    bandwidth: np.ndarray
    metric: np.ndarray | None = None
    matern: bool = False

    @classmethod
    def at(
        cls,
        rows: np.ndarray,
        bandwidth: float,
        metric: np.ndarray | None = None,
        matern: bool = False,
    ) -> "Nystrom":
        landmarks = rows.astype(np.float64)
        landmarks = landmarks if metric is None else landmarks @ metric
        return cls(landmarks, np.array([bandwidth]), metric, matern)

    def __call__(self, rows: np.ndarray, use_float32: bool = False) -> np.ndarray:
        return self.kernel(self.measured(rows.astype(np.float64)), use_float32)

    @property
    def widths(self) -> list[int]:
        return [len(self.landmarks)]

    def penalty(self) -> np.ndarray:
        return self.kernel(self.landmarks)

    def measured(self, rows: np.ndarray) -> np.ndarray:
        """Return rows in the landmarks' coordinates."""
        return rows if self.metric is None else rows @ self.metric

    def kernel(self, measured: np.ndarray, use_float32: bool = False) -> np.ndarray:
        # With two more columns, one product gives the whole exponent.
        halves = [-0.5 * np.einsum("ij,ij->i", each, each) for each in (measured, self.landmarks)]
        left = np.column_stack([measured, halves[0], np.ones(len(measured))])
        right = np.column_stack([self.landmarks, np.ones(len(self.landmarks)), halves[1]])
        right *= max(self.bandwidth[0], 1e-100) ** -2 * (-6 if self.matern else 1)
        dtype = np.float32 if use_float32 else np.float64
        exponents = left.astype(dtype) @ right.T.astype(dtype)
        # The floors keep products of two values out of the slow subnormal range.
        if self.matern:
            distances = np.sqrt(exponents.clip(0, 40**2, out=exponents), out=exponents)
            return np.asarray(np.exp(-distances) * np.add(distances, 1, out=distances))
        exponents.clip(-40 if use_float32 else -300, 0, out=exponents)
        return np.asarray(np.exp(exponents, out=exponents))


@dataclass(frozen=True)
class Projection(Stage):
    """``(features(rows) - mean) @ directions``. Only a fit's own rows may ``use_float32``."""

    kind = "features"
    prefix = "features/"

    features: Features
    mean: np.ndarray
    directions: np.ndarray
    use_float32: bool = False

    @classmethod
    def by(cls, matrix: np.ndarray) -> "Projection":
        return cls(Identity(len(matrix)), np.zeros(len(matrix)), matrix)

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        dtype: Any = np.float32 if self.use_float32 else np.float64
        mean, directions = (each.astype(dtype, copy=False) for each in (self.mean, self.directions))
        embedding, filled = np.empty((len(rows), directions.shape[1]), np.float32), 0
        for part in pieces(rows, step_rows(max(self.features.widths))):
            values = self.features(part, self.use_float32).astype(dtype, copy=False)
            values -= mean
            embedding[filled : filled + len(part)] = values @ directions
            filled += len(part)
        return embedding

    def then(self, matrix: np.ndarray) -> "Projection":
        return replace(self, directions=self.directions @ matrix)


@dataclass(frozen=True)
class Linear(Stage):
    kind = "linear"

    weights: np.ndarray

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        return np.asarray(rows @ self.weights)
