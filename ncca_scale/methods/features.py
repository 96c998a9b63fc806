"""Maps from reduced rows to features, each made of plain arrays, and projections of them."""

from dataclasses import dataclass

import numpy as np

from ncca_scale.reduce.rows import pieces, step_rows
from ncca_scale.storage.blocks import Arrays


@dataclass(frozen=True)
class Features:
    """One of three maps, told apart by the names of its arrays.

    ``frequencies`` and ``phases`` give random Fourier features. ``landmarks`` and ``bandwidth``
    give Gaussian affinities. ``weights0``, ``bias0``, ``weights1``... give a ReLU network.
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

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        rows = rows.astype(np.float64)
        if "landmarks" in self.arrays:
            return _affinities(rows, self.arrays["landmarks"], self.arrays["bandwidth"][0])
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

    def penalty(self) -> np.ndarray:
        """Return P: ``w @ P @ w`` is the squared norm of the function ``features @ w``."""
        if "landmarks" in self.arrays:
            return self(self.arrays["landmarks"])
        return np.eye(self.widths[-1])


@dataclass(frozen=True)
class Projection:
    """Embeds reduced rows. ``arrays`` are those of `Features`, with ``mean`` and ``directions``."""

    arrays: Arrays

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        features = Features(self.arrays)
        mean, directions = self.arrays["mean"], self.arrays["directions"]
        embedding = np.empty((len(rows), directions.shape[1]), np.float32)
        filled = 0
        for part in pieces(rows, step_rows(max(features.widths))):
            values = features(part)
            values -= mean
            embedding[filled : filled + len(part)] = values @ directions
            filled += len(part)
        return embedding


def fourier(shape: tuple[int, int], bandwidth: float, seed: tuple[int, int]) -> Features:
    """Rahimi and Recht's features, whose inner products estimate the Gaussian kernel."""
    rng = np.random.default_rng(seed)
    frequencies = rng.standard_normal(shape) / bandwidth
    return Features({"frequencies": frequencies, "phases": rng.uniform(0, 2 * np.pi, shape[1])})


def nystrom(landmarks: np.ndarray, bandwidth: float) -> Features:
    return Features({"landmarks": landmarks.astype(np.float64), "bandwidth": np.array([bandwidth])})


def linear(dims: int) -> Features:
    return Features({"weights0": np.eye(dims), "bias0": np.zeros(dims)})


def _affinities(rows: np.ndarray, landmarks: np.ndarray, bandwidth: float) -> np.ndarray:
    exponents = rows @ landmarks.T
    exponents -= 0.5 * np.einsum("ij,ij->i", rows, rows)[:, None]
    exponents -= 0.5 * np.einsum("ij,ij->i", landmarks, landmarks)
    exponents *= max(bandwidth, 1e-100) ** -2
    # The floor keeps products of two affinities out of the slow subnormal range.
    return np.asarray(np.exp(exponents.clip(-300, 0, out=exponents), out=exponents))
