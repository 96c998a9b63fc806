"""Maps from reduced rows to features, each made of plain arrays, and projections of them."""

from dataclasses import dataclass

import numpy as np

from ncca_scale.reduce.rows import pieces, step_rows
from ncca_scale.storage.blocks import Arrays


@dataclass(frozen=True)
class Features:
    """A map, told apart from the others by the names of its arrays.

    ``frequencies`` and ``phases`` give random Fourier features. ``landmarks`` and ``bandwidth``
    give Gaussian affinities, of the rows times ``metric`` if there is one. ``weights0``,
    ``bias0``, ``weights1``... give a ReLU network. With none of these, the features are the rows.
    """

    arrays: Arrays

    @property
    def widths(self) -> list[int]:
        """The columns of each layer; the last are the features."""
        if "landmarks" in self.arrays:
            return [len(self.arrays["landmarks"])]
        if "phases" in self.arrays:
            return [len(self.arrays["phases"])]
        depth = sum(name.startswith("bias") for name in self.arrays)
        return [len(self.arrays[f"bias{layer}"]) for layer in range(depth)]

    def __call__(self, rows: np.ndarray, single: bool = False) -> np.ndarray:
        """Return a new float64 array; with ``single``, affinities are float32."""
        rows = rows.astype(np.float64)
        if "landmarks" in self.arrays:
            return self._affinities(self.measured(rows), single)
        if "phases" in self.arrays:
            angles = rows @ self.arrays["frequencies"]
            angles += self.arrays["phases"]
            np.cos(angles, out=angles)
            angles *= np.sqrt(2 / angles.shape[1])
            return angles
        for layer in range(len(self.widths)):
            rows = (np.maximum(rows, 0) if layer else rows) @ self.arrays[f"weights{layer}"]
            rows += self.arrays[f"bias{layer}"]
        return rows

    def measured(self, rows: np.ndarray) -> np.ndarray:
        """Return rows in the landmarks' coordinates."""
        return rows @ self.arrays["metric"] if "metric" in self.arrays else rows

    def penalty(self) -> np.ndarray:
        """Return P: ``w @ P @ w`` is the squared norm of the function ``features @ w``."""
        if "landmarks" in self.arrays:
            return self._affinities(self.arrays["landmarks"], single=False)
        return np.eye(self.widths[-1])

    def _affinities(self, rows: np.ndarray, single: bool) -> np.ndarray:
        landmarks, bandwidth = self.arrays["landmarks"], self.arrays["bandwidth"][0]
        # With two more columns, one product gives the whole exponent.
        halves = [-0.5 * np.einsum("ij,ij->i", each, each) for each in (rows, landmarks)]
        left = np.column_stack([rows, halves[0], np.ones(len(rows))])
        right = np.column_stack([landmarks, np.ones(len(landmarks)), halves[1]])
        right *= max(bandwidth, 1e-100) ** -2
        dtype = np.float32 if single else np.float64
        exponents = left.astype(dtype) @ right.T.astype(dtype)
        # The floor keeps products of two affinities out of the slow subnormal range.
        exponents.clip(-40 if single else -300, 0, out=exponents)
        return np.asarray(np.exp(exponents, out=exponents))


@dataclass(frozen=True)
class Projection:
    """Maps reduced rows. ``arrays`` are those of `Features`, with ``mean`` and ``directions``.

    Without ``single``, rounding is too small for a row's result to depend on its batch.
    """

    arrays: Arrays
    single: bool = False

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        features = Features(self.arrays)
        mean, directions = self.arrays["mean"], self.arrays["directions"]
        embedding = np.empty((len(rows), directions.shape[1]), np.float32)
        filled = 0
        for part in pieces(rows, step_rows(max([len(mean), *features.widths]))):
            values = features(part, self.single)
            values -= mean.astype(values.dtype)
            embedding[filled : filled + len(part)] = values @ directions.astype(values.dtype)
            filled += len(part)
        return embedding

    def then(self, matrix: np.ndarray) -> "Projection":
        directions = self.arrays["directions"] @ matrix
        return Projection({**self.arrays, "directions": directions}, self.single)


def fourier(shape: tuple[int, int], bandwidth: float, seed: tuple[int, int]) -> Features:
    """Rahimi and Recht's features, whose inner products estimate the Gaussian kernel."""
    rng = np.random.default_rng(seed)
    frequencies = rng.standard_normal(shape) / bandwidth
    return Features({"frequencies": frequencies, "phases": rng.uniform(0, 2 * np.pi, shape[1])})


def nystrom(rows: np.ndarray, bandwidth: float, metric: np.ndarray | None = None) -> Features:
    """Return the affinities to these rows."""
    more = {} if metric is None else {"metric": metric}
    landmarks = Features(more).measured(rows.astype(np.float64))
    return Features({"landmarks": landmarks, "bandwidth": np.array([bandwidth]), **more})


def linear(dims: int) -> Features:
    return Features({"weights0": np.eye(dims), "bias0": np.zeros(dims)})


def linear_map(matrix: np.ndarray) -> Projection:
    return Projection({"mean": np.zeros(len(matrix)), "directions": matrix})
